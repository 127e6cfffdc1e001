//! What the runtime asks of a store. A store knows bytes, ids, versions and indexes, but no schema.
//!
//! Any future of these traits may be dropped at any await. Its work is then done whole or not at all.

mod chores;
mod data;
mod holding;
mod index;
mod indexer;
#[cfg(feature = "mongodb")]
pub(crate) mod mongo;
pub(crate) mod sqlite;
mod uncancellable;

use std::sync::Arc;

use async_trait::async_trait;
use bson::oid::ObjectId;
pub(crate) use chores::{Chore, Chores};
pub(crate) use data::*;
use futures_util::TryStreamExt;
use futures_util::stream::BoxStream;
pub(crate) use holding::{WriterId, holding};
pub use index::{Explanation, IndexState, IndexStatus};
pub(crate) use index::{Obstacle, UnbuiltIndex, UniqueIndex};
pub(crate) use indexer::Indexer;
pub(crate) use uncancellable::uncancellable;

use crate::Result;
use crate::revision::{KeyRange, RevisionKey, Token};
use crate::schema::IndexSpec;
use crate::value::{Path, Value, View};

/// An answer that arrives in parts, so that a long one is never held whole.
pub(crate) type Batches<T> = BoxStream<'static, Result<Vec<T>>>;

pub(crate) async fn gather<T>(batches: Batches<T>) -> Result<Vec<T>> {
    batches.try_concat().await
}

/// Reads documents as they are now.
#[async_trait]
pub(crate) trait Reads {
    /// The documents with these ids, tombstones too, in any order, as the newest write left them.
    async fn fetch(&self, target: &Target, ids: Vec<Value>) -> Result<Vec<StoredDocument>>;

    async fn select(&self, target: &Target, select: Select) -> Result<Batches<StoredDocument>>;

    async fn count(&self, target: &Target, select: Select) -> Result<u64>;

    /// The values at `path`, in any order, perhaps with repeats.
    async fn distinct(&self, target: &Target, select: Select, path: Path) -> Result<Vec<Value>>;

    async fn explain(&self, target: &Target, select: Select) -> Result<Explanation>;

    /// Runs over live documents without reserved keys.
    async fn aggregate(&self, target: &Target, stages: Vec<Value>) -> Result<Batches<Value>>;
}

/// Changes documents.
#[async_trait]
pub(crate) trait Writes {
    /// Stores each change with its revision, or neither. Goes in order and stops at the first
    /// write that is neither stored nor stale, so there may be fewer outcomes than writes. On a
    /// sharded collection the writes that were sent along with that one have outcomes too.
    async fn commit(
        &self,
        target: &Target,
        writes: Arc<Vec<DocumentWrite>>,
    ) -> Result<Vec<Outcome>>;

    /// Stores documents as they are, heads included, in place of any with the same id.
    async fn graft_documents(&self, target: &Target, documents: Vec<StoredDocument>) -> Result<()>;

    /// Takes away documents that were grafted elsewhere, without a tombstone. One whose head has
    /// moved since it was read stays.
    async fn remove_documents(&self, target: &Target, documents: Vec<StoredDocument>)
    -> Result<()>;
}

/// Reads and erases history. New revisions come in through [`Writes::commit`].
#[async_trait]
pub(crate) trait Revisions {
    /// Encoded revisions in key order. Those still pending in their documents may be missing.
    async fn revisions(
        &self,
        keys: KeyRange,
        order: Order,
        limit: Option<u64>,
    ) -> Result<Batches<Value>>;

    /// Those of `keys`, which are in order, that have a revision. The same may be missing.
    async fn revisions_by_key(&self, keys: Vec<RevisionKey>) -> Result<Batches<Value>>;

    /// The keys alone, in order, from `ranges` that are in order too. Pending revisions may be
    /// missing, and some that are being erased may be there.
    async fn revision_keys(&self, ranges: Vec<KeyRange>) -> Result<Batches<RevisionKey>>;

    /// The tokens of those of `positions` at which there is a revision, of whatever document.
    async fn tokens_at(&self, positions: Vec<LogPosition>) -> Result<Vec<Token>>;

    /// Encoded revisions, pending ones too, newest first by date and then token.
    async fn log(&self, filter: LogFilter) -> Result<Batches<Value>>;

    /// Python Coconut's records of a document, oldest first.
    async fn python_revisions(&self, _target: &Target, _id: View<'_>) -> Result<Vec<Value>> {
        Ok(Vec::new())
    }

    /// Adds revisions that were made elsewhere. One that is here already is left alone.
    async fn graft_revisions(&self, revisions: Vec<Value>) -> Result<()>;

    /// Takes away revisions that were grafted under other keys.
    async fn remove_revisions(&self, keys: Vec<RevisionKey>) -> Result<()>;

    async fn erase(&self, target: &Target, erasure: Erasure) -> Result<()>;

    /// Makes a scrub due, as an erasure does, for what ordinary writes have left in free space.
    async fn request_scrub(&self) -> Result<()> {
        Ok(())
    }

    /// Puts each baseline in place of the revision of its version, and removes the earlier ones.
    /// Each document is pruned whole or not at all.
    async fn prune(&self, target: &Target, baselines: Vec<Baseline>) -> Result<()>;
}

/// Keeps collections and their indexes.
#[async_trait]
pub(crate) trait Catalog {
    /// Fails as [`prepare`](Self::prepare) would for a collection that cannot be written, and changes nothing.
    async fn ensure_writable(&self, _target: &Target, _indexes: &[IndexSpec]) -> Result<()> {
        Ok(())
    }

    /// Makes a collection ready for writes, creating those of `indexes` that it lacks. Returns those
    /// that could not be built. One that this store cannot write at all is `Unsupported`.
    async fn prepare(&self, target: &Target, indexes: &[IndexSpec]) -> Result<Vec<UnbuiltIndex>>;

    /// How each declared index stands, in their order, and then each other that exists.
    async fn indexes(&self, target: &Target, declared: &[IndexSpec]) -> Result<Vec<IndexStatus>>;

    /// The unique indexes that exist and that are none of the declared ones.
    async fn undeclared_unique_indexes(
        &self,
        target: &Target,
        declared: &[IndexSpec],
    ) -> Result<Vec<UniqueIndex>>;

    /// Removes an index that [`indexes`](Self::indexes) gave as undeclared or obstructing. What an
    /// obstructing one does, beyond the `declared` indexes, goes on being done.
    async fn remove_index(
        &self,
        target: &Target,
        index: &IndexStatus,
        declared: &[IndexSpec],
    ) -> Result<()>;

    /// The collections that were ever prepared.
    async fn collections(&self) -> Result<Vec<String>>;
}

/// Keeps attachments. A file is its numbered chunks, and a description that is written last.
#[async_trait]
pub(crate) trait Files {
    async fn put_chunk(&self, file: ObjectId, number: u32, data: Vec<u8>) -> Result<()>;

    async fn chunk(&self, file: ObjectId, number: u32) -> Result<Option<Vec<u8>>>;

    /// Makes a file visible. `description` is a document of GridFS's `fs.files`.
    async fn put_file(&self, file: ObjectId, description: Value) -> Result<()>;

    /// The descriptions of these files, or of all.
    async fn files(&self, ids: Option<Vec<ObjectId>>) -> Result<Vec<Value>>;

    async fn delete_file(&self, file: ObjectId) -> Result<()>;
}

/// All of the above, with transactions and the store's own upkeep.
#[async_trait]
pub(crate) trait Store:
    Reads + Writes + Revisions + Catalog + Files + Chores + Send + Sync
{
    /// A store whose work is one transaction, or `None` where there are no transactions. Dropped
    /// unfinished, it rolls back; once finished, it acts as this store does.
    async fn begin(&self) -> Result<Option<Arc<dyn Store>>>;

    /// Ends the transaction that [`begin`](Self::begin) gave. Outside one it does nothing.
    async fn finish(&self, ending: Ending) -> Result<()>;

    /// Its writer, if it has just one, so that a transaction keeps all other writes waiting.
    fn sole_writer(&self) -> Option<WriterId> {
        None
    }

    /// Whether this is a transaction that the server ended for no fault that it named, as it does with
    /// one that has run out of time.
    fn was_cut_off(&self) -> bool {
        false
    }

    /// Damage below the level of documents.
    async fn check(&self) -> Result<Vec<String>>;

    /// Removes what erasures left in free space, where that is in our hands. Returns `false` if it
    /// must wait for another process.
    async fn scrub(&self) -> Result<bool> {
        Ok(true)
    }

    /// Waits until no revision that this store wrote is pending.
    async fn flush(&self) -> Result<()>;

    async fn close(&self) -> Result<()>;
}
