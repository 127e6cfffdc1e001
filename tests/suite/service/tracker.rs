//! The example service, over HTTP.

#[path = "../../../examples/tracker/app.rs"]
mod app;

use std::net::SocketAddr;
use std::time::Duration;

use coconut::{Database, Revision};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

use crate::support::{Site, TestResult};

on_every_store!(
    the_tracker_speaks_http,
    each_revision_has_one_notification_though_clients_hang_up
);

struct Tracker {
    db: Database,
    client: Client,
    stop: oneshot::Sender<()>,
    server: JoinHandle<std::io::Result<()>>,
    mailer: JoinHandle<Vec<Revision>>,
}

impl Tracker {
    async fn start(site: &Site) -> TestResult<Tracker> {
        let db = Database::open(&site.location, app::schemas()?).await?;
        // A slow mailer keeps requests waiting in their hooks, which is when clients hang up.
        let (outbox, mut notifications) = mpsc::channel(1);
        let mailer = tokio::spawn(async move {
            let mut heard = Vec::new();
            while let Some(revision) = notifications.recv().await {
                heard.push(revision);
                tokio::time::sleep(Duration::from_millis(3)).await;
            }
            heard
        });

        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let client = Client(listener.local_addr()?);
        let (stop, stopped) = oneshot::channel();
        let serving = axum::serve(listener, app::router(&db, outbox)?)
            .with_graceful_shutdown(async { drop(stopped.await) });
        let server = tokio::spawn(serving.into_future());
        Ok(Tracker {
            db,
            client,
            stop,
            server,
            mailer,
        })
    }

    /// The revisions that are stored, and those that the mailer heard of.
    async fn stop(self) -> TestResult<[Vec<Revision>; 2]> {
        drop(self.stop);
        self.server.await??;
        self.db.flush().await?;
        Ok([self.db.log().await?, self.mailer.await?])
    }
}

#[derive(Clone, Copy)]
struct Client(SocketAddr);

struct Answer {
    status: u16,
    head: String,
    body: Value,
}

impl Client {
    async fn send(self, line: &str, headers: &[&str], body: Value) -> TestResult<TcpStream> {
        let body = body.to_string();
        let headers: String = headers
            .iter()
            .map(|header| format!("{header}\r\n"))
            .collect();
        let request = format!(
            "{line} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n{headers}\
             Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
        let mut stream = TcpStream::connect(self.0).await?;
        stream.write_all(request.as_bytes()).await?;
        Ok(stream)
    }

    async fn ask(self, line: &str, headers: &[&str], body: Value) -> TestResult<Answer> {
        let mut text = String::new();
        self.send(line, headers, body)
            .await?
            .read_to_string(&mut text)
            .await?;
        let (head, body) = text.split_once("\r\n\r\n").ok_or("no answer")?;
        Ok(Answer {
            status: head.split(' ').nth(1).ok_or("no status")?.parse()?,
            head: head.to_owned(),
            body: serde_json::from_str(body).unwrap_or_default(),
        })
    }

    /// Returns its path.
    async fn open_ticket(self) -> TestResult<String> {
        let created = self
            .ask("POST /tickets", &[], json!({ "title": "It leaks" }))
            .await?;
        assert_eq!(created.status, 201);
        Ok(format!(
            "/tickets/{}",
            created.body["_id"].as_str().ok_or("no id")?
        ))
    }
}

async fn the_tracker_speaks_http(site: Site) -> TestResult {
    let tracker = Tracker::start(&site).await?;
    let client = tracker.client;
    let ticket = client.open_ticket().await?;
    let get = async |path: &str| {
        client
            .ask(&format!("GET {ticket}{path}"), &[], json!({}))
            .await
    };
    let patch = format!("PATCH {ticket}");

    let unchanged = client
        .ask(&format!("PUT {ticket}"), &[], get("").await?.body)
        .await?;
    assert!(unchanged.head.contains("etag: \"1\""), "{}", unchanged.head);

    let invalid = client
        .ask(&patch, &[], json!({ "title": null, "due": "soon" }))
        .await?;
    assert_eq!(invalid.status, 422);
    assert_eq!(invalid.body["violations"].as_array().map(Vec::len), Some(2));
    let close = json!({ "state": "closed" });
    let anonymous = client.ask(&patch, &[], close.clone()).await?;
    assert_eq!(anonymous.body["violations"][0]["path"], "state");

    let first = ["If-Match: \"1\"", "From: ann"];
    assert_eq!(
        client.ask(&patch, &first, close.clone()).await?.body["state"],
        "closed"
    );
    assert_eq!(client.ask(&patch, &first, close).await?.status, 412);
    assert_eq!(get("/history/state").await?.body[0]["author"], "ann");
    assert_eq!(get("/history/stat").await?.status, 400);

    let delete = format!("DELETE {ticket}");
    assert_eq!(client.ask(&delete, &first, json!({})).await?.status, 412);
    assert_eq!(client.ask(&delete, &[], json!({})).await?.status, 204);
    assert_eq!(get("").await?.status, 404);
    assert_eq!(get("/history").await?.body[0]["kind"], "delete");
    let restored = client
        .ask(&format!("POST {ticket}/restore"), &["From: ann"], json!({}))
        .await?;
    assert_eq!(restored.body["title"], "It leaks");
    assert_eq!(
        client
            .ask("GET /tickets/nonsense", &[], json!({}))
            .await?
            .status,
        404
    );

    let [stored, heard] = tracker.stop().await?;
    assert_eq!((stored.len(), heard.len()), (4, 4));
    Ok(())
}

const ROUNDS: u64 = 5;

async fn stay(client: Client, line: String, number: u64) -> TestResult {
    for round in 0..ROUNDS {
        let change = json!({ "title": format!("{number} {round}") });
        assert_eq!(client.ask(&line, &[], change).await?.status, 200);
    }
    Ok(())
}

async fn hang_up(client: Client, db: Database, line: String, number: u64) -> TestResult {
    for round in 0..ROUNDS {
        let change = json!({ "title": format!("{number} {round}") });
        let _connection = client.send(&line, &[], change).await?;
        tokio::time::sleep(Duration::from_millis(round * number / 4)).await;
    }

    // The last is certainly stored, and nobody reads its answer.
    let title = number.to_string();
    let _connection = client
        .send("POST /tickets", &[], json!({ "title": title }))
        .await?;
    let created = db.collection("Ticket")?.all().eq("title", title);
    while created.clone().count().await? == 0 {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    Ok(())
}

async fn each_revision_has_one_notification_though_clients_hang_up(site: Site) -> TestResult {
    let tracker = Tracker::start(&site).await?;
    let client = tracker.client;

    let mut clients = Vec::new();
    let mut line = String::new();
    for number in 0..16 {
        // Four clients to a ticket.
        if number % 4 == 0 {
            line = format!("PATCH {}", client.open_ticket().await?);
        }
        clients.push(if number % 2 == 0 {
            tokio::spawn(stay(client, line.clone(), number))
        } else {
            tokio::spawn(hang_up(client, tracker.db.clone(), line.clone(), number))
        });
    }
    for client in clients {
        client.await??;
    }

    let [stored, heard] = tracker.stop().await?.map(|revisions| {
        let mut told: Vec<_> = revisions.iter().map(|one| json!(one).to_string()).collect();
        told.sort();
        told
    });
    assert!(stored.len() as u64 >= 4 + 8 * ROUNDS + 8);
    assert_eq!(heard, stored);
    Ok(())
}
