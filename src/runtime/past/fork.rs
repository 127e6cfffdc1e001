//! Noticing that a document and its stored history have parted.
//!
//! Another program can put a document back as it once was, head and all: by restoring one
//! collection from a backup, or by replacing it with a copy read earlier. The history then holds
//! versions beyond the head, and the document's next revisions would claim numbers that are taken.

use crate::Result;
use crate::revision::RevisionRecord;
use crate::runtime::context::{CollectionContext, fetch};
use crate::store::{Order, StoredDocument, gather};

pub(crate) struct Fork {
    /// The newest revision of the stored history.
    pub newest: RevisionRecord,
    /// The document's pending revisions that are not part of that history, oldest first.
    pub strays: Vec<RevisionRecord>,
    /// An interrupted repair has already added some of the strays to the history.
    pub is_partly_rejoined: bool,
}

pub(crate) async fn find_fork(
    collection: &CollectionContext,
    stored: &StoredDocument,
) -> Result<Option<Fork>> {
    let Some(head) = stored.head else {
        return Ok(None);
    };
    let mut pending = Vec::new();
    for revision in &stored.pending {
        pending.push(RevisionRecord::decode(revision.revision.view())?);
    }

    // From the first pending version on, the store should hold only copies of the pending list.
    let first_pending = pending
        .first()
        .map_or(head.version + 1, RevisionRecord::version);
    let lineage = head.lineage(collection.name(), stored.id());
    let keys = lineage.versions(first_pending..=u64::MAX);
    let batches = collection.store().revisions(keys, Order::OldestFirst, None);
    let mut copies = Vec::new();
    for record in gather(batches.await?).await? {
        copies.push(RevisionRecord::decode(record.view())?);
    }

    let shared = copies
        .iter()
        .take_while(|copy| is_among(copy, &pending))
        .count();
    if shared == copies.len() {
        return Ok(None);
    }

    // If the document has moved on, this was only an old reading of it.
    let now = fetch::stored_by_id(collection, stored.id()).await?;
    if now.and_then(|now| now.head) != Some(head) {
        return Ok(None);
    }

    let parted_at = match copies[..shared].last() {
        Some(last_shared) => last_shared.version() + 1,
        None => first_pending,
    };
    let mut strays = Vec::new();
    let mut is_partly_rejoined = false;
    for revision in pending {
        if revision.version() < parted_at {
            continue;
        }
        // A repair gives a stray a new version, and leaves it its token.
        if copies.iter().any(|copy| copy.token == revision.token) {
            is_partly_rejoined = true;
        } else {
            strays.push(revision);
        }
    }

    Ok(copies.pop().map(|newest| Fork {
        newest,
        strays,
        is_partly_rejoined,
    }))
}

fn is_among(copy: &RevisionRecord, pending: &[RevisionRecord]) -> bool {
    pending
        .iter()
        .any(|revision| revision.key == copy.key && revision.token == copy.token)
}
