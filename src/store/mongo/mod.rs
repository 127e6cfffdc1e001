//! The MongoDB store.
//!
//! A standalone server has no transactions, and changes only one document at a time atomically. So
//! a change and its revision are one write to the document, and the revision moves out afterwards:
//!
//! 1. [`statement`] builds that write. It is conditional on the document's head, replaces the head,
//!    and appends the revision to a pending list inside the document.
//! 2. [`commit`] sends it, and finds out what became of it if the reply does not say.
//! 3. [`copier`] copies pending revisions to the collection `Revision`, and then trims the list.
//!
//! A revision is therefore always in its document, in `Revision`, or in both, and moves only that
//! way. Whoever reads the document first and `Revision` second cannot miss it. Erasure has to reckon
//! with a copier that runs late, which is what [`fences`] are for. A bulk creation keeps its revisions in one of the
//! [`intents`] instead of in its documents. `docs/storage.md` has the bytes.

mod catalog;
mod chores;
mod command;
mod commit;
mod copier;
mod erase;
mod fences;
mod files;
mod filter;
mod indexes;
mod intents;
mod layout;
mod log;
mod merge;
mod pipeline;
mod prepared;
mod prune;
mod python;
mod reads;
mod reserved;
mod revisions;
mod server;
mod shape;
mod sharding;
mod statement;
mod transaction;

use std::sync::Arc;

use async_trait::async_trait;
use tokio::sync::OnceCell;

use self::command::object;
use self::commit::Lanes;
use self::copier::Copier;
use self::intents::Fulfiller;
use self::layout::QUEUED;
use self::prepared::Prepared;
use self::server::Server;
use self::shape::Capped;
use self::sharding::Sharded;
use self::transaction::WriteGate;
use super::{Catalog, Ending, Store};
use crate::Result;

#[derive(Clone)]
pub(crate) struct Mongo {
    server: Server,
    copier: Arc<Copier>,
    fulfiller: Arc<Fulfiller>,
    lanes: Arc<Lanes>,
    own_indexes: Arc<OwnIndexes>,
    sharded: Arc<Sharded>,
    capped: Arc<Capped>,
    prepared: Arc<Prepared>,
    /// Used only by a store that is a transaction.
    write_gate: Arc<WriteGate>,
}

/// Which indexes of our own collections have been seen to. Each is made when it is first needed.
#[derive(Default)]
struct OwnIndexes {
    revisions: OnceCell<()>,
    python: OnceCell<()>,
    files: OnceCell<()>,
}

impl Mongo {
    pub async fn connect(url: &str, is_read_only: bool) -> Result<Mongo> {
        Self::start(Server::connect(url).await?, is_read_only).await
    }

    /// On a client that the program lends us.
    pub async fn on(database: mongodb::Database, is_read_only: bool) -> Result<Mongo> {
        let name = format!("the MongoDB database `{}`", database.name());
        Self::start(Server::on(database, name).await?, is_read_only).await
    }

    async fn start(server: Server, is_read_only: bool) -> Result<Mongo> {
        let store = Mongo {
            copier: Copier::new(server.clone()),
            fulfiller: Fulfiller::new(server.clone()),
            lanes: Arc::default(),
            server,
            own_indexes: Arc::default(),
            sharded: Arc::default(),
            capped: Arc::default(),
            prepared: Arc::default(),
            write_gate: Arc::default(),
        };

        // Also the first command that needs a login, so a wrong or missing one fails the open.
        let collections = store.collections().await?;
        if !is_read_only && let Err(error) = store.recover(&collections).await {
            // Nothing is lost meanwhile: readers see pending revisions and honour fences.
            tracing::warn!(%error, "could not finish what an earlier writer left");
        }
        Ok(store)
    }

    /// Finishes the copies and erasures that a writer left as it died. One failure stops no other part.
    async fn recover(&self, collections: &[String]) -> Result<()> {
        let mut outcome = intents::recover(&self.server).await;
        for collection in collections {
            let drained = self.copier.drain(collection, object(QUEUED, true)).await;
            outcome = outcome.and(drained);
        }
        erase::resume(&self.server).await.and(outcome)
    }

    /// Attachments and indexes take no part in a transaction.
    fn direct(&self) -> Server {
        self.server.outside_transaction()
    }
}

#[async_trait]
impl Store for Mongo {
    async fn begin(&self) -> Result<Option<Arc<dyn Store>>> {
        if !self.server.is_replicated {
            return Ok(None);
        }
        Ok(Some(Arc::new(transaction::begin(self).await?)))
    }

    async fn finish(&self, ending: Ending) -> Result<()> {
        transaction::finish(self, ending).await
    }

    fn was_cut_off(&self) -> bool {
        self.server.first_abort.get() == Some(&server::codes::NO_SUCH_TRANSACTION)
    }

    /// The server looks after its own files and indexes.
    async fn check(&self) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    async fn flush(&self) -> Result<()> {
        let fulfilled = self.fulfiller.flush().await;
        self.copier.finish().await.and(fulfilled)
    }

    async fn close(&self) -> Result<()> {
        self.flush().await?;
        self.server.disconnect().await;
        Ok(())
    }
}
