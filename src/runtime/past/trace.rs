//! Finding the histories of documents whose heads cannot be taken on trust.
//!
//! Another program may have removed a head, mangled it, or copied it from another document. A head
//! is its document's own only if history has the revision that it names. Otherwise the document goes
//! on from the newest life of its id, or has no history. A batch takes a few requests in all.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use futures_util::TryStreamExt;

use super::ledger::Ledger;
use super::lives::{Covered, Lives};
use crate::Result;
use crate::revision::{Head, RevisionKey};
use crate::runtime::context::CollectionContext;
use crate::store::{LogPosition, StoredDocument, gather};
use crate::value::key_of;

/// A document, and where its history is.
pub(crate) struct Traced {
    /// Without its head, if that is not its own.
    pub stored: Arc<StoredDocument>,
    /// `None` if it has no history.
    pub ledger: Option<Ledger>,
    /// If not, the history is known to end no later than the document's head.
    pub may_have_forked: bool,
}

impl Traced {
    /// For a document whose head is trusted.
    pub fn by_head(collection: &CollectionContext, stored: &Arc<StoredDocument>) -> Traced {
        let ledger = |head| Ledger::at(collection, stored.clone(), head);
        Traced {
            stored: stored.clone(),
            ledger: stored.head.map(ledger),
            may_have_forked: stored.head.is_some(),
        }
    }
}

/// Asks the store only about those that another program may have made or changed.
pub(crate) async fn trace(
    collection: &CollectionContext,
    documents: &[Arc<StoredDocument>],
) -> Result<Vec<Traced>> {
    // A fingerprint covers the id, so a copy never has the right one. A tombstone has none.
    trace_those(collection, documents, |stored| {
        !stored.is_live || !stored.is_untouched()
    })
    .await
}

/// Asks about all of them.
pub(crate) async fn trace_thoroughly(
    collection: &CollectionContext,
    documents: &[Arc<StoredDocument>],
) -> Result<Vec<Traced>> {
    trace_those(collection, documents, |_| true).await
}

async fn trace_those(
    collection: &CollectionContext,
    documents: &[Arc<StoredDocument>],
    is_suspect: fn(&StoredDocument) -> bool,
) -> Result<Vec<Traced>> {
    let mut traced = Vec::with_capacity(documents.len());
    for stored in documents {
        traced.push(Traced::by_head(collection, stored));
    }

    // Pending revisions are history enough, and Python Coconut's is not among ours.
    let mut doubtful: Vec<&mut Traced> = traced
        .iter_mut()
        .filter(|found| found.stored.pending.is_empty() && !found.stored.is_from_python)
        .filter(|found| is_suspect(&found.stored))
        .collect();
    confirm_heads(collection, &mut doubtful).await?;
    look_among_lives(collection, &mut doubtful).await?;
    mark_copies(collection, doubtful).await?;
    Ok(traced)
}

fn position_of(head: Head) -> LogPosition {
    LogPosition {
        date: head.date,
        token: head.token,
    }
}

/// Takes out of `doubtful` each one whose head names a revision that is there, as nearly all do.
async fn confirm_heads(
    collection: &CollectionContext,
    doubtful: &mut Vec<&mut Traced>,
) -> Result<()> {
    let mut keys = Vec::new();
    for ledger in doubtful.iter().filter_map(|found| found.ledger.as_ref()) {
        let version = ledger.head.version;
        keys.extend([version, version + 1].map(|version| ledger.lineage().at(version)));
    }
    if keys.is_empty() {
        return Ok(());
    }
    keys.sort_unstable();
    keys.dedup();

    let mut stored = HashMap::default();
    let mut batches = collection.store().revisions_by_key(keys).await?;
    while let Some(batch) = batches.try_next().await? {
        for record in batch {
            if let Some(key) = RevisionKey::of(record.view()) {
                stored.insert(key, LogPosition::of(record.view()));
            }
        }
    }

    doubtful.retain_mut(|found| {
        let Some(ledger) = &found.ledger else {
            return true;
        };
        let version = ledger.head.version;
        if stored.get(&ledger.lineage().at(version)) != Some(&position_of(ledger.head)) {
            return true;
        }
        found.may_have_forked = stored.contains_key(&ledger.lineage().at(version + 1));
        false
    });
    Ok(())
}

/// Takes out each one whose id has any history.
async fn look_among_lives(
    collection: &CollectionContext,
    doubtful: &mut Vec<&mut Traced>,
) -> Result<()> {
    let ids: Vec<_> = doubtful
        .iter()
        .map(|found| found.stored.id().to_value())
        .collect();
    let found = Covered::default().rest_of_ids(collection, &ids).await?;
    let mut by_id = HashMap::default();
    for lives in gather(found).await? {
        by_id.insert(key_of(lives[0].document().id()), lives);
    }

    doubtful.retain_mut(|found| {
        let Some(lives) = by_id.get(&key_of(found.stored.id())) else {
            return true;
        };
        if !found
            .ledger
            .as_ref()
            .is_some_and(|own| is_plausible(own, lives))
        {
            let stored = Arc::new(found.stored.without_head(false));
            found.ledger = Some(Ledger::at(collection, stored.clone(), lives[0].head));
            found.stored = stored;
            found.may_have_forked = false;
        }
        false
    });
    Ok(())
}

/// Whether a head that was not confirmed is still its document's: history has gone on past it, or
/// has a gap at its end, or the revision has only now been copied.
fn is_plausible(own: &Ledger, lives: &Lives) -> bool {
    let lineage = own.lineage();
    let Some(life) = lives.iter().find(|life| life.lineage() == lineage) else {
        return false;
    };
    if life.head.version == own.head.version {
        position_of(life.head) == position_of(own.head)
    } else {
        life.head.token != own.head.token
    }
}

/// These have no history. One whose head names a revision of another document is a copy of that.
async fn mark_copies(
    collection: &CollectionContext,
    without_history: Vec<&mut Traced>,
) -> Result<()> {
    let heads = without_history.iter().filter_map(|found| found.stored.head);
    let named: Vec<LogPosition> = heads.map(position_of).collect();
    if named.is_empty() {
        return Ok(());
    }
    let elsewhere = collection.store().tokens_at(named).await?;
    let elsewhere: HashSet<_> = elsewhere.into_iter().collect();

    for found in without_history {
        if let Some(head) = found.stored.head {
            *found = Traced {
                stored: Arc::new(found.stored.without_head(elsewhere.contains(&head.token))),
                ledger: None,
                may_have_forked: false,
            };
        }
    }
    Ok(())
}

/// Each id's lives, with the document that has that id now, if any does.
pub(crate) async fn with_documents(
    collection: &CollectionContext,
    batch: Vec<Lives>,
) -> Result<Vec<(Lives, Option<Traced>)>> {
    let ids = batch
        .iter()
        .map(|lives| lives[0].document().id().to_value());
    let stored = collection.store().fetch(collection.target(), ids.collect());
    let stored: Vec<_> = stored.await?.into_iter().map(Arc::new).collect();

    let mut by_id = HashMap::default();
    for found in trace(collection, &stored).await? {
        by_id.insert(key_of(found.stored.id()), found);
    }
    let paired = batch.into_iter().map(|lives| {
        let found = by_id.remove(&key_of(lives[0].document().id()));
        (lives, found)
    });
    Ok(paired.collect())
}
