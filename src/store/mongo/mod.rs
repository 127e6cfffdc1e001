//! The MongoDB store. A change and its revision are one write to the document; `docs/storage.md`
//! gives the protocol.

mod commit;
mod copier;
mod fences;
mod indexes;
mod layout;
mod reads;
mod revisions;
mod server;
mod statement;

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bson::oid::ObjectId;
use futures_util::{StreamExt, stream};
use mongodb::error::UNKNOWN_TRANSACTION_COMMIT_RESULT;
use mongodb::options::{Acknowledgment, ReadConcern, WriteConcern};
use tokio::sync::{Mutex, OnceCell};

use self::copier::Copier;
use self::layout::{COLLECTIONS, QUEUED, among, delete, find, in_batches, list, object, upsert};
use self::server::{CONCERN_TIMEOUT, Refusal, Server, uncancellable, write_errors};
use super::*;
use crate::Error;
use crate::value::Builder;

#[derive(Clone)]
pub(crate) struct Mongo {
    server: Server,
    copier: Arc<Copier>,
    prepared: Arc<Prepared>,
    /// Held through each write of a transaction, so that it cannot end between a change and its revision.
    /// It keeps the error of one that failed, after which the transaction must not commit.
    writing: Arc<Mutex<Option<Error>>>,
}

#[derive(Default)]
struct Prepared {
    revisions: OnceCell<()>,
    python: OnceCell<()>,
    files: OnceCell<()>,
}

impl Mongo {
    pub async fn connect(url: &str, is_read_only: bool) -> Result<Mongo> {
        Self::start(Server::connect(url).await?, is_read_only).await
    }

    pub async fn on(database: mongodb::Database, is_read_only: bool) -> Result<Mongo> {
        let name = format!("the MongoDB database `{}`", database.name());
        Self::start(Server::on(database, name).await?, is_read_only).await
    }

    async fn start(server: Server, is_read_only: bool) -> Result<Mongo> {
        let store = Mongo {
            copier: Copier::new(server.clone()),
            server,
            prepared: Arc::default(),
            writing: Arc::default(),
        };
        // Also the first command that needs a login, so a wrong or missing one fails the open.
        let collections = store.collections().await?;
        if !is_read_only && let Err(error) = store.recover(&collections).await {
            // Nothing is lost meanwhile: readers see pending revisions and honour fences.
            tracing::warn!(%error, "could not finish what an earlier writer left");
        }
        Ok(store)
    }

    async fn recover(&self, collections: &[String]) -> Result<()> {
        let mut outcome = Ok(());
        for collection in collections {
            outcome = outcome.and(self.copier.drain(collection, object(QUEUED, true)).await);
        }
        fences::resume(&self.server).await.and(outcome)
    }

    async fn fetch_newest(&self, target: &Target, ids: Vec<Value>) -> Result<Vec<StoredDocument>> {
        let mut found = Vec::with_capacity(ids.len());
        for batch in in_batches(&ids, |id| id.bytes.len()).collect::<Vec<_>>() {
            let command = match batch {
                // A bare value takes the server's shortest path, but a document might be read as operators.
                [id] if !id.view().is_container() => find(&target.name, object("_id", id.clone())),
                _ => find(&target.name, object("_id", among(batch.iter().cloned())))
                    .with("batchSize", batch.len() as i32 + 1),
            };
            found.extend(gather(self.server.cursor(command, None, layout::read).await?).await?);
        }
        Ok(found)
    }

    /// Attachments and indexes take no part in a transaction.
    fn direct(&self) -> Server {
        self.server.outside_transaction()
    }
}

#[async_trait]
impl Store for Mongo {
    async fn fetch(&self, target: &Target, mut ids: Vec<Value>) -> Result<Vec<StoredDocument>> {
        // None of these can be an id, and `$in` would take them for patterns and operators.
        let is_operator = |id: View<'_>| {
            id.entries()
                .next()
                .is_some_and(|(key, _)| key.starts_with(b"$") && key != b"$ref")
        };
        ids.retain(|id| {
            !matches!(
                id.tag,
                crate::value::Tag::RegularExpression | crate::value::Tag::Undefined
            ) && !is_operator(id.view())
        });
        self.fetch_newest(target, ids).await
    }

    async fn select(&self, target: &Target, select: Select) -> Result<Batches<StoredDocument>> {
        if select.limit == Some(0) {
            return Ok(stream::empty().boxed());
        }
        self.server
            .cursor(
                reads::find(target, &select),
                reads::concerns(target, &select),
                layout::read,
            )
            .await
    }

    async fn count(&self, target: &Target, select: Select) -> Result<u64> {
        if select.limit == Some(0) {
            return Ok(0);
        }
        let read = |total: View<'_>| Ok(total.get("n").and_then(View::as_int).unwrap_or(0) as u64);
        Ok(gather(
            self.server
                .cursor(
                    reads::count(target, &select),
                    reads::concerns(target, &select),
                    read,
                )
                .await?,
        )
        .await?
        .iter()
        .sum())
    }

    async fn distinct(&self, target: &Target, select: Select, path: Path) -> Result<Vec<Value>> {
        let command = Builder::doc()
            .with("distinct", &*target.name)
            .with("key", path.parts().join(".").as_str())
            .with("query", reads::filter(&select));
        let reply = self
            .server
            .ask(reads::with_collation(command, &select), target.concerns)
            .await?;
        reply
            .get_array("values")
            .into_iter()
            .flatten()
            .map(|value| Ok(Value::from_stored_bson(value)?))
            .collect()
    }

    async fn explain(&self, target: &Target, select: Select) -> Result<Explanation> {
        let command = Builder::doc()
            .with("explain", reads::find(target, &select))
            .with("verbosity", "queryPlanner");
        Ok(reads::explanation(
            &self.direct().ask(command, target.concerns).await?,
        ))
    }

    async fn aggregate(&self, target: &Target, stages: Vec<Value>) -> Result<Batches<Value>> {
        let stages = reads::over_live(
            reads::hiding_graph_keys(&stages)
                .iter()
                .map(Value::view)
                .collect(),
        );
        self.server
            .cursor(
                reads::aggregate(target, stages),
                Some(target.concerns),
                layout::plain,
            )
            .await
    }

    async fn commit(
        &self,
        target: &Target,
        writes: Arc<Vec<DocumentWrite>>,
    ) -> Result<Vec<Outcome>> {
        let (store, target) = (self.clone(), target.clone());
        uncancellable(async move { store.commit_writes(&target, &writes).await }).await
    }

    async fn revisions(
        &self,
        keys: KeyRange,
        order: Order,
        limit: Option<u64>,
    ) -> Result<Batches<Value>> {
        revisions::read(&self.server, &keys, order, limit).await
    }

    async fn log(&self, filter: LogFilter) -> Result<Batches<Value>> {
        revisions::log(&self.server, self.collections().await?, filter).await
    }

    async fn python_revisions(&self, target: &Target, id: View<'_>) -> Result<Vec<Value>> {
        let server = self.direct();
        self.prepared
            .python
            .get_or_try_init(|| indexes::prepare_python(&server))
            .await?;
        fences::python_records(&server, &target.name, id).await
    }

    async fn graft_revisions(&self, records: Vec<Value>) -> Result<()> {
        revisions::insert(
            &self.direct(),
            &records.iter().map(Value::view).collect::<Vec<_>>(),
        )
        .await
    }

    async fn graft_documents(&self, target: &Target, documents: Vec<StoredDocument>) -> Result<()> {
        for batch in
            in_batches(&documents, |stored| 2 * stored.fields.bytes.len() + 400).collect::<Vec<_>>()
        {
            let statements = batch.iter().map(|stored| {
                let replacement = list([object(
                    "$replaceWith",
                    object("$literal", layout::whole(stored)),
                )]);
                Builder::doc()
                    .with(
                        "q",
                        object("_id", Builder::doc().with_view("$eq", stored.id())),
                    )
                    .with("u", replacement)
                    .with("upsert", true)
            });
            let reply = self
                .server
                .write(
                    Builder::doc()
                        .with("update", &*target.name)
                        .with("updates", list(statements)),
                )
                .await?;
            if let Some(error) = write_errors(&reply).next() {
                return Err(Error::Refused(Refusal::from_reply(error).message));
            }
        }
        Ok(())
    }

    async fn erase(&self, target: &Target, erasure: Erasure) -> Result<()> {
        let (store, target) = (self.clone(), target.clone());
        uncancellable(async move {
            store
                .copier
                .drain(
                    &target.name,
                    Builder::doc()
                        .with("_id", Builder::doc().with_view("$eq", erasure.id.view()))
                        .with(QUEUED, true)
                        .finish(),
                )
                .await?;
            // Another document's rival revision is no reason to stop.
            store.copier.flush().await.or_else(|error| {
                if matches!(error, Error::Corrupt { .. }) {
                    Ok(())
                } else {
                    Err(error)
                }
            })?;
            store
                .prepared
                .python
                .get_or_try_init(|| indexes::prepare_python(&store.server))
                .await?;
            fences::erase(&store.server, &target.name, erasure).await
        })
        .await
    }

    async fn prepare(&self, target: &Target, declared: &[IndexSpec]) -> Result<()> {
        let server = self.direct();
        self.prepared
            .revisions
            .get_or_try_init(|| indexes::prepare_revisions(&server))
            .await?;
        indexes::prepare(&server, &target.name, declared).await
    }

    async fn indexes(&self, target: &Target, declared: &[IndexSpec]) -> Result<Vec<IndexStatus>> {
        indexes::statuses(&self.direct(), &target.name, declared).await
    }

    async fn drop_index(&self, target: &Target, name: &str) -> Result<()> {
        self.direct()
            .write(
                Builder::doc()
                    .with("dropIndexes", &*target.name)
                    .with("index", list([name])),
            )
            .await
            .map(drop)
    }

    async fn collections(&self) -> Result<Vec<String>> {
        let read = |listed: View<'_>| {
            Ok(listed
                .get("_id")
                .and_then(View::as_str)
                .unwrap_or_default()
                .to_owned())
        };
        gather(
            self.direct()
                .cursor(find(COLLECTIONS, Builder::doc()), None, read)
                .await?,
        )
        .await
    }

    async fn put_chunk(&self, file: ObjectId, number: u32, data: Vec<u8>) -> Result<()> {
        let server = self.direct();
        self.prepared
            .files
            .get_or_try_init(|| indexes::prepare_files(&server))
            .await?;
        let place = Builder::doc()
            .with("files_id", file)
            .with("n", number as i32);
        server
            .write(upsert(
                "fs.chunks",
                place.clone().finish(),
                place.with("data", layout::bytes(&data)),
            ))
            .await
            .map(drop)
    }

    async fn chunk(&self, file: ObjectId, number: u32) -> Result<Option<Vec<u8>>> {
        let command = find(
            "fs.chunks",
            Builder::doc()
                .with("files_id", file)
                .with("n", number as i32),
        );
        let read = |chunk: View<'_>| {
            Ok(chunk
                .get("data")
                .and_then(View::as_binary)
                .map(|(_, data)| data.to_vec()))
        };
        Ok(gather(self.direct().cursor(command, None, read).await?)
            .await?
            .pop()
            .flatten())
    }

    async fn put_file(&self, file: ObjectId, description: Value) -> Result<()> {
        self.direct()
            .write(upsert("fs.files", object("_id", file), description))
            .await
            .map(drop)
    }

    async fn files(&self, ids: Option<Vec<ObjectId>>) -> Result<Vec<Value>> {
        let filter = object(
            "_id",
            ids.map_or_else(|| object("$type", "objectId"), among),
        );
        gather(
            self.direct()
                .cursor(find("fs.files", filter), None, layout::plain)
                .await?,
        )
        .await
    }

    async fn delete_file(&self, file: ObjectId) -> Result<()> {
        self.direct()
            .write(delete("fs.chunks", object("files_id", file)))
            .await?;
        self.direct()
            .write(delete("fs.files", object("_id", file)))
            .await
            .map(drop)
    }

    async fn begin(&self) -> Result<Option<Arc<dyn Store>>> {
        if !self.server.is_replicated {
            return Ok(None);
        }
        // A copier that met this transaction's writes would be held up until it ends, and with it every
        // writer that waits for the copier. If this fails, the transaction takes those revisions over.
        let _ = self.copier.flush().await;
        let client = self.server.database.client().clone();
        let starting = uncancellable(async move {
            let mut session = client.start_session().await?;
            let primary = mongodb::options::ReadPreference::Primary.into();
            session
                .start_transaction()
                .read_concern(ReadConcern::snapshot())
                .write_concern(
                    WriteConcern::builder()
                        .w(Acknowledgment::Majority)
                        .w_timeout(CONCERN_TIMEOUT)
                        .build(),
                )
                .selection_criteria(primary)
                .await?;
            Ok::<_, Refusal>(session)
        });
        let session = starting
            .await
            .map_err(|refusal| self.server.explain(refusal))?;
        let mut server = self.server.clone();
        server.session = Some(Arc::new(Mutex::new(Some(session))));
        Ok(Some(Arc::new(Mongo {
            server,
            writing: Arc::default(),
            ..self.clone()
        })))
    }

    async fn finish(&self, ending: Ending) -> Result<()> {
        const PATIENCE: Duration = Duration::from_secs(30);
        let (Some(shared), store) = (self.server.session.clone(), self.clone()) else {
            return Ok(());
        };
        uncancellable(async move {
            let mut failure = store.writing.lock().await;
            let Some(mut session) = shared.lock().await.take() else {
                return Ok(());
            };
            if ending == Ending::Abort || failure.is_some() {
                // The server aborts it by itself if this does not arrive.
                let _ = session.abort_transaction().await;
                return failure
                    .take()
                    .filter(|_| ending == Ending::Commit)
                    .map_or(Ok(()), Err);
            }
            let (started, mut was_in_doubt) = (Instant::now(), false);
            while let Err(error) = session.commit_transaction().await {
                let is_in_doubt = error.contains_label(UNKNOWN_TRANSACTION_COMMIT_RESULT);
                let refusal = Refusal::from(error);
                if refusal.is_transient || !is_in_doubt && !was_in_doubt {
                    return Err(store.server.explain(Refusal {
                        is_interruption: false,
                        ..refusal
                    }));
                }
                if !is_in_doubt || started.elapsed() > PATIENCE {
                    return Err(store.server.unknown_outcome(&refusal));
                }
                was_in_doubt = true;
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            Ok(())
        })
        .await
    }

    async fn check(&self) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    async fn flush(&self) -> Result<()> {
        self.copier.flush().await
    }

    async fn close(&self) -> Result<()> {
        self.copier.flush().await?;
        self.server.disconnect().await;
        Ok(())
    }
}
