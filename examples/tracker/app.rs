//! The tracker's routes. A ticket's version is its `ETag`.

use axum::extract::{Path, State};
use axum::http::header::{ETAG, FROM, IF_MATCH};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use coconut::bson::doc;
use coconut::{Collection, Database, Document, Error, Hooks, Revision, Schemas};
use serde_json::Value;
use tokio::sync::mpsc::Sender;

pub fn schemas() -> coconut::Result<Schemas> {
    Schemas::from_yaml(include_str!("schemas.yaml"))
}

/// `outbox` gets every revision, also if its client has hung up.
pub fn router(db: &Database, outbox: Sender<Revision>) -> coconut::Result<Router> {
    let hooks = Hooks::new()
        .before_write(|write| async move {
            let closes = write
                .changes()
                .iter()
                .any(|change| change.path() == "state" && change.after() == Some(&"closed".into()));
            if closes && write.author().is_none() {
                return Err(write.violation("state", "a `From` header to close a ticket"));
            }
            Ok(())
        })
        .after_write(move |write| {
            let outbox = outbox.clone();
            async move {
                if outbox.send(write.revision().clone()).await.is_err() {
                    eprintln!("the mailer has stopped");
                }
            }
        });

    Ok(Router::new()
        .route("/tickets", get(list).post(create))
        .route(
            "/tickets/{id}",
            get(read).put(replace).patch(patch).delete(delete),
        )
        .route("/tickets/{id}/restore", post(restore))
        .route("/tickets/{id}/history", get(revisions))
        .route("/tickets/{id}/history/{path}", get(values))
        .with_state(db.with_hooks("Ticket", hooks)?))
}

struct Failure(Error);

type Reply = Result<Response, Failure>;

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        Failure(error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let status = match self.0.root_cause() {
            Error::Invalid { .. } => StatusCode::UNPROCESSABLE_ENTITY,
            Error::NotFound { .. } => StatusCode::NOT_FOUND,
            Error::Conflict { .. } => StatusCode::PRECONDITION_FAILED,
            Error::Duplicate { .. } | Error::Refused(_) => StatusCode::CONFLICT,
            Error::Usage(_) => StatusCode::BAD_REQUEST,
            other => {
                // Its message may name a file or a server.
                eprintln!("{other}");
                return StatusCode::INTERNAL_SERVER_ERROR.into_response();
            }
        };
        (status, Json(self.0)).into_response()
    }
}

/// A real service would take the author from its login.
fn tickets_for(db: &Database, headers: &HeaderMap) -> coconut::Result<Collection> {
    match headers.get(FROM).and_then(|name| name.to_str().ok()) {
        Some(name) => db.with_author(name).collection("Ticket"),
        None => db.collection("Ticket"),
    }
}

/// The version that `If-Match` demands. A tag that is not ours matches none.
fn demanded_version(headers: &HeaderMap) -> Option<u64> {
    let tag = headers.get(IF_MATCH).filter(|tag| *tag != "*")?;
    let digits = tag.to_str().unwrap_or_default().trim_matches('"');
    Some(digits.parse().unwrap_or(u64::MAX))
}

fn tagged(ticket: Document) -> Response {
    ([(ETAG, format!("\"{}\"", ticket.version()))], Json(ticket)).into_response()
}

async fn list(State(db): State<Database>) -> Reply {
    let newest = db.collection("Ticket")?.all().sort(doc! { "opened": -1 });
    Ok(Json(newest.limit(100).await?).into_response())
}

async fn create(State(db): State<Database>, headers: HeaderMap, Json(body): Json<Value>) -> Reply {
    let ticket = tickets_for(&db, &headers)?.create_from(&body).await?;
    Ok((StatusCode::CREATED, tagged(ticket)).into_response())
}

async fn read(State(db): State<Database>, Path(id): Path<String>) -> Reply {
    Ok(tagged(db.collection("Ticket")?.get(id).await?))
}

async fn replace(
    State(db): State<Database>,
    Path(id): Path<String>,
    headers: HeaderMap,
    Json(body): Json<Value>,
) -> Reply {
    modify(&db, id, &headers, |ticket| ticket.replace(&body)).await
}

async fn patch(
    State(db): State<Database>,
    Path(id): Path<String>,
    headers: HeaderMap,
    Json(body): Json<Value>,
) -> Reply {
    modify(&db, id, &headers, |ticket| ticket.merge_patch(&body)).await
}

/// Without `If-Match`, the change is made again if a rival saves first.
async fn modify(
    db: &Database,
    id: String,
    headers: &HeaderMap,
    change: impl FnMut(&mut Document) -> coconut::Result<()> + Send,
) -> Reply {
    let mut write = tickets_for(db, headers)?.modify(id, change);
    if let Some(version) = demanded_version(headers) {
        write = write.if_version(version);
    }
    Ok(tagged(write.await?))
}

async fn delete(State(db): State<Database>, Path(id): Path<String>, headers: HeaderMap) -> Reply {
    let mut write = tickets_for(&db, &headers)?.delete(id);
    if let Some(version) = demanded_version(&headers) {
        write = write.if_version(version);
    }
    write.await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

async fn restore(State(db): State<Database>, Path(id): Path<String>, headers: HeaderMap) -> Reply {
    Ok(tagged(tickets_for(&db, &headers)?.restore(id).await?))
}

async fn revisions(State(db): State<Database>, Path(id): Path<String>) -> Reply {
    Ok(Json(db.log().of_document("Ticket", id).limit(100).await?).into_response())
}

async fn values(State(db): State<Database>, Path((id, path)): Path<(String, String)>) -> Reply {
    let history = db.collection("Ticket")?.history(id, &path).strict();
    Ok(Json(history.limit(100).all().await?).into_response())
}
