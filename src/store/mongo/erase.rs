//! Redacts and purges. [Pruning](super::prune) takes the same steps for many documents at once.
//!
//! Raising the [fence](super::fences) is the moment at which an erasure happens. What comes after it
//! is finished by the next writable open if this program dies. Nothing comes back for what the fence
//! does not list, so that is done first: Python Coconut's records, and a prune's baseline.

use futures_util::TryStreamExt;

use super::command::{delete, find, object, update_one, with_id};
use super::copier::needs_repair;
use super::fences::{self, Fence, NO_FLOOR};
use super::layout::{self, HEAD, QUEUED, REVISIONS};
use super::revisions::unfenced;
use super::server::{Reading, Server, written_count};
use super::{Mongo, intents, python};
use crate::Result;
use crate::store::{Erasure, ErasureKind, Order};
use crate::value::{Builder, Value, View};

/// Counts how often erasures have rewritten a revision.
pub(super) const REWRITES: &str = "rewrites";

pub(super) async fn run(store: &Mongo, collection: &str, erasure: Erasure) -> Result<()> {
    let server = &store.server;
    let id = erasure.id.view();
    let lineage = erasure.lineage;
    empty_pending_lists(store, collection, Value::list([id])).await?;
    store.ensure_python_index(server).await?;

    let mut work = Vec::new();
    let floor = match erasure.kind {
        ErasureKind::Redact(redactions) => {
            for record in python::records(server, collection, id).await? {
                rewrite(server, record, |record| {
                    Ok(python::redacted(record, &redactions))
                })
                .await?;
            }
            work.extend(redactions.iter().map(fences::redaction_work));
            NO_FLOOR
        }
        ErasureKind::Purge { through, tombstone } => {
            python::delete_all(server, collection, id).await?;
            if let Some(head) = tombstone {
                work.push(fences::tombstone_work(collection, id, head));
            }
            through + 1
        }
    };

    if let Some(fence) = fences::raise(server, lineage, floor, work).await? {
        finish(server, fence).await?;
    }
    Ok(())
}

/// Finishes every erasure that was cut short.
pub(super) async fn resume(server: &Server) -> Result<()> {
    for fence in fences::still_open(server).await? {
        finish(server, fence).await?;
    }
    Ok(())
}

/// Only `Revision` is erased, so the documents' revisions must all be there and nowhere else.
pub(super) async fn empty_pending_lists(store: &Mongo, collection: &str, ids: Value) -> Result<()> {
    intents::empty_of(&store.server, collection, ids.view()).await?;

    let with_ids = Builder::doc().with("_id", object("$in", ids));
    let filter = with_ids.with(QUEUED, true).finish();
    store.copier.drain(collection, filter).await?;

    // Our own copier may still hold some of them in memory.
    match store.copier.flush().await {
        // Another document's rival revision is no reason to stop.
        Err(error) if needs_repair(&error) => Ok(()),
        outcome => outcome,
    }
}

/// Does the work of an open fence, and closes it. Each step does no harm when it runs twice.
async fn finish(server: &Server, fence: Fence) -> Result<()> {
    fences::clear_below(server, &[fence.lineage.at(fence.floor)]).await?;

    // Under another head the id has come back to life, and the document stays.
    for tombstone in &fence.tombstones {
        let filter = with_id(tombstone.id.view()).with_view(HEAD, tombstone.head.view());
        let command = delete(&tombstone.collection, [filter]);
        server.write(command).await?;
    }

    let last_redacted = fence
        .redactions
        .iter()
        .map(|redaction| *redaction.versions.end())
        .max();
    let keys = fence.lineage.versions(0..=last_redacted.unwrap_or(0));
    let mut batches = unfenced(server, &keys, Order::OldestFirst, None).await?;
    while let Some(batch) = batches.try_next().await? {
        for record in batch {
            rewrite(server, record, |record| fence.redacted(record)).await?;
        }
    }

    fences::close(server, fence).await
}

/// Replaces a revision with what `change` makes of it, if anything.
///
/// Two erasers that each read the revision and wrote it back would put back each other's values. So
/// the write is conditional on the count of rewrites, and the loser starts again from the winner's.
async fn rewrite(
    server: &Server,
    mut record: Value,
    change: impl Fn(&Value) -> Result<Option<Value>>,
) -> Result<()> {
    while let Some(changed) = change(&record)? {
        let id = record.view().get("_id").unwrap_or(View::NULL);
        let same_record = Builder::doc().with_view("_id", id);
        // As a condition, null also matches a revision that has no count yet.
        let rewrites = record.view().get(REWRITES).unwrap_or(View::NULL);
        let if_unchanged = same_record.clone().with_view(REWRITES, rewrites);
        let replacement = with_rewrites(&changed, rewrites.as_int().unwrap_or(0) + 1);

        let command = update_one(REVISIONS, if_unchanged, replacement);
        if written_count(&server.write(command).await?) > 0 {
            break;
        }

        let command = find(REVISIONS, same_record);
        let mut found = server.all(command, Reading::Newest, layout::plain).await?;
        match found.pop() {
            Some(newer) => record = newer,
            None => break,
        }
    }
    Ok(())
}

fn with_rewrites(record: &Value, count: i64) -> Builder {
    let mut counted = Builder::like(record.view());
    for (key, value) in record.view().entries() {
        if key != REWRITES.as_bytes() {
            counted.put(key, value);
        }
    }
    counted.with(REWRITES, count)
}
