//! The three steps by which pending revisions leave their documents: settle, copy and trim.
//!
//! Each does no harm when it runs twice, or in two programs at once. A crash between two of them
//! leaves the revision in its document, for the next writable open to find.

use std::sync::Arc;

use foldhash::HashSet;

use crate::Result;
use crate::revision::{Head, RevisionKey, Token};
use crate::store::mongo::command::{
    among, bytes, changing, find, id_index, in_batches, list, object, update, update_many,
};
use crate::store::mongo::layout::{self, HEAD, PENDING, QUEUED};
use crate::store::mongo::server::{Reading, Server, written_count};
use crate::store::mongo::{fences, revisions};
use crate::store::{PendingRevision, StoredDocument, rival_revision, token_of};
use crate::value::{Builder, Value, View};

/// A document's pending revisions, oldest first, under the head that they lead to.
#[derive(Clone, Copy)]
pub(super) struct PendingList<'a> {
    pub id: View<'a>,
    pub head: Head,
    pub entries: &'a [Arc<PendingRevision>],
}

impl<'a> PendingList<'a> {
    pub fn of(stored: &'a StoredDocument) -> Option<Self> {
        Some(PendingList {
            id: stored.id(),
            head: stored.head?,
            entries: &stored.pending,
        })
    }

    pub fn is_settled(&self) -> bool {
        self.entries.iter().all(|entry| entry.is_settled())
    }

    fn is_copied(&self) -> bool {
        self.entries.iter().all(|entry| entry.is_copied())
    }
}

fn those<'a>(
    lists: &[PendingList<'a>],
    is_wanted: fn(&PendingList<'a>) -> bool,
) -> Vec<PendingList<'a>> {
    lists.iter().copied().filter(is_wanted).collect()
}

fn with_ids(lists: &[PendingList<'_>]) -> Builder {
    let ids = Value::list(lists.iter().map(|list| list.id));
    Builder::doc().with("_id", object("$in", ids))
}

/// Marks as settled each list that no crash or rollback can take away any more.
///
/// Without this step, a copy could outlive the change that it records. A list that stays unsettled
/// is no longer in its document: it was rolled back, or it has been copied and trimmed.
pub(super) async fn settle(
    server: &Server,
    collection: &str,
    lists: &[PendingList<'_>],
) -> Result<()> {
    let doubtful = those(lists, |list| !list.is_settled());
    for batch in in_batches(&doubtful, |list| list.id.bytes.len()) {
        let ids = Value::list(batch.iter().map(|list| list.id));
        await_durability(server, collection, &ids).await?;

        // What we saw before the barrier is now durable or gone. The documents say which.
        let only_tokens = Builder::doc()
            .with(HEAD, true)
            .with(&format!("{PENDING}.token"), true);
        let command = find(collection, with_ids(batch)).with("projection", only_tokens);
        let found = server
            .all(command, Reading::Durable, layout::tokens)
            .await?;
        let durable: HashSet<Token> = found.into_iter().flatten().collect();

        for list in batch {
            if durable.contains(&list.head.token) {
                for entry in list.entries {
                    entry.mark_settled();
                }
            }
        }
    }
    Ok(())
}

/// Returns once every write to these documents so far is durable, or has been rolled back.
pub(in crate::store::mongo) async fn await_durability(
    server: &Server,
    collection: &str,
    ids: &Value,
) -> Result<()> {
    // No head is `false`, so this matches nothing. But a durable write waits for all that came
    // before it, even then. The ids take it to their shards.
    let nothing = Builder::doc()
        .with("_id", object("$in", ids.clone()))
        .with(HEAD, false);
    let barrier = update_many(collection, nothing, object("$set", object(QUEUED, true)));
    server.write(barrier).await?;
    Ok(())
}

/// Copies the settled lists to `Revision`, and marks those that may now be trimmed.
///
/// If another revision holds the key of one, that document's history has forked. The other lists are
/// still copied, and then the fork is the error.
pub(super) async fn copy(
    server: &Server,
    collection: &str,
    lists: &[PendingList<'_>],
) -> Result<()> {
    let settled = those(lists, PendingList::is_settled);
    let mut records = Vec::new();
    let mut keys_to_check = Vec::new();
    for entry in settled.iter().flat_map(|list| list.entries) {
        if !entry.is_copied() {
            records.push(entry.revision.view());
            keys_to_check.extend(key_to_check(entry));
        }
    }

    // An eraser raises its fence and then deletes; we insert and then look. One of us sees the other.
    let refused = revisions::insert_up_to_rivals(server, &records).await?;
    let floors = fences::enforce(server, &keys_to_check).await?;

    let forked: HashSet<_> = refused
        .iter()
        .filter_map(|record| RevisionKey::of(*record))
        .map(|key| key.lineage())
        .collect();
    for list in &settled {
        let lineage = list.head.lineage(collection, list.id);
        // Such a head is an old reading, or else a document that was put back from a backup. Its
        // list is then all the history that it has, and must stay.
        let is_below_floor = floors
            .get(&lineage)
            .is_some_and(|&floor| list.head.version < floor);
        if !is_below_floor && !forked.contains(&lineage) {
            for entry in list.entries {
                entry.mark_copied();
            }
        }
    }

    match refused.first() {
        Some(record) => Err(rival_revision(*record)),
        None => Ok(()),
    }
}

/// The lowest key at which this entry may have led to a copy that a fence forbids.
fn key_to_check(entry: &PendingRevision) -> Option<RevisionKey> {
    let key = RevisionKey::of(entry.revision.view())?;
    if entry.was_read {
        // Whoever copied this list before may have died between inserting and looking.
        Some(key.lineage().at(0))
    } else {
        Some(key)
    }
}

/// Removes each list that is copied and still under its head. Returns how many those were.
///
/// Under another head the list may hold revisions that we have not seen. The writer that moved the
/// head has then taken the list over.
pub(super) async fn trim(
    server: &Server,
    collection: &str,
    lists: &[PendingList<'_>],
) -> Result<usize> {
    let copied = those(lists, PendingList::is_copied);
    let mut trimmed = 0;
    for batch in in_batches(&copied, |list| list.id.bytes.len() + 128) {
        // No two heads are equal, so one statement can serve the whole batch.
        let heads = among(batch.iter().map(|list| bytes(&list.head.to_bytes())));
        let filter = with_ids(batch).with(HEAD, heads);
        let keys = Builder::doc().with(PENDING, true).with(QUEUED, true);
        let statement = changing(filter, object("$unset", keys))
            .with("multi", true)
            .with("hint", id_index());

        let reply = server.write(update(collection, list([statement]))).await?;
        trimmed += written_count(&reply);
    }
    Ok(trimmed)
}

/// Takes the copied revisions out of their lists one by one, under any head. An erasure cannot leave
/// its values to the writer who took a list over.
pub(super) async fn take_out_copied(
    server: &Server,
    collection: &str,
    lists: &[PendingList<'_>],
) -> Result<()> {
    let copied = those(lists, PendingList::is_copied);
    for batch in in_batches(&copied, |list| list.id.bytes.len() + 1024) {
        let entries = batch.iter().flat_map(|list| list.entries);
        let tokens = among(entries.map(|entry| token_of(entry.revision.view())));
        let pull = object("$pull", object(PENDING, object("token", tokens)));
        let command = update_many(collection, with_ids(batch), pull);
        server.write(command).await?;
    }
    Ok(())
}
