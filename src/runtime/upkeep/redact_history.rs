//! The second step of a redaction: rewriting the revisions that came before it.

use std::sync::Arc;

use super::erase::erase;
use super::unused_files::ErasedFiles;
use crate::Result;
use crate::revision::{Redaction, RevisionRecord, redact};
use crate::runtime::context::CollectionContext;
use crate::runtime::past::ledger::Ledger;
use crate::store::{ErasureKind, Order, StoredDocument};
use crate::value::{Path, key_of};

/// What one redaction covers.
pub(super) struct RedactionExtent {
    pub paths: Vec<Path>,
    /// The version of the type whose names the paths have.
    pub schema_version: u32,
    /// The version of the document that it made. Values that were set later stay.
    pub through: u64,
}

impl RedactionExtent {
    /// `None` unless `revision` records a redaction.
    pub fn of(revision: &RevisionRecord) -> Option<RedactionExtent> {
        if revision.redacted.is_empty() {
            return None;
        }
        Some(RedactionExtent {
            paths: revision.redacted.clone(),
            schema_version: revision.schema,
            through: revision.version(),
        })
    }
}

/// Reaches every life of the document's id. Running it again does no harm.
pub(super) async fn redact_history(
    collection: &CollectionContext,
    stored: &Arc<StoredDocument>,
    extent: &RedactionExtent,
    files: &mut ErasedFiles,
) -> Result<()> {
    let ledgers = Ledger::of_every_life(collection, stored.id(), Some(stored)).await?;
    redact_lives(collection, stored, ledgers, extent, files).await
}

/// The same for a document that is gone. Lives that its id began later keep their values.
pub(super) async fn redact_up_to_its_life(
    collection: &CollectionContext,
    stored: &Arc<StoredDocument>,
    extent: &RedactionExtent,
    files: &mut ErasedFiles,
) -> Result<()> {
    let mut ledgers = Ledger::of_every_life(collection, stored.id(), Some(stored)).await?;
    let own = stored.head.map(|head| head.incarnation);
    ledgers.retain(|ledger| Some(ledger.head.incarnation) <= own);
    redact_lives(collection, stored, ledgers, extent, files).await
}

async fn redact_lives(
    collection: &CollectionContext,
    stored: &Arc<StoredDocument>,
    mut ledgers: Vec<Ledger>,
    extent: &RedactionExtent,
    files: &mut ErasedFiles,
) -> Result<()> {
    // The document's own history goes last: it is the one in which `verify` looks for unfinished work.
    while let Some(ledger) = ledgers.pop() {
        let is_own = Some(ledger.head) == stored.head;
        let through = if is_own {
            extent.through
        } else {
            ledger.head.version
        };

        let redactions = under_every_name(collection, &ledger, extent, through).await?;
        let kind = ErasureKind::Redact(redactions);
        erase(collection, &ledger, through, kind, files).await?;
    }
    Ok(())
}

/// Finishes any redaction that has missed a value in these histories, each from the version given.
/// Their documents are read again, to see the redactions made since.
pub(super) async fn repeat_redactions(
    collection: &CollectionContext,
    histories: &[(Ledger, u64)],
    files: &mut ErasedFiles,
) -> Result<()> {
    let mut ids = Vec::with_capacity(histories.len());
    let mut by_id = foldhash::HashMap::default();
    for history @ (ledger, _) in histories {
        ids.push(ledger.document().id().to_value());
        by_id.insert(key_of(ledger.document().id()), history);
    }

    for stored in collection.store().fetch(collection.target(), ids).await? {
        let Some((earlier, first)) = by_id.get(&key_of(stored.id())) else {
            continue;
        };
        if stored.head != Some(earlier.head) || has_redaction(earlier, *first).await? {
            repeat_redactions_from(collection, Arc::new(stored), *first, files).await?;
        }
    }
    Ok(())
}

async fn has_redaction(ledger: &Ledger, first: u64) -> Result<bool> {
    let mut walk = ledger.walk(first..=u64::MAX, Order::OldestFirst);
    while let Some(revision) = walk.next_despite_gaps().await? {
        if RedactionExtent::of(&revision).is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}

async fn repeat_redactions_from(
    collection: &CollectionContext,
    stored: Arc<StoredDocument>,
    first: u64,
    files: &mut ErasedFiles,
) -> Result<()> {
    let Some(head) = stored.head else {
        return Ok(());
    };

    let ledger = Ledger::at(collection, stored.clone(), head);
    let mut walk = ledger.walk(first..=u64::MAX, Order::OldestFirst);
    while let Some(revision) = walk.next_despite_gaps().await? {
        if let Some(extent) = RedactionExtent::of(&revision)
            && is_unfinished(collection, &ledger, &extent).await?
        {
            redact_history(collection, &stored, &extent, files).await?;
        }
    }
    Ok(())
}

/// Whether a revision still holds a value that the redaction should have erased.
pub(super) async fn is_unfinished(
    collection: &CollectionContext,
    ledger: &Ledger,
    extent: &RedactionExtent,
) -> Result<bool> {
    Ok(count_holders(collection, ledger, extent, extent.through).await? > 0)
}

/// How many revisions, in every life of the document's id, hold a value that `extent` covers.
pub(super) async fn count_in_every_life(
    collection: &CollectionContext,
    stored: &Arc<StoredDocument>,
    extent: &RedactionExtent,
) -> Result<u64> {
    let mut count = 0;
    for ledger in Ledger::of_every_life(collection, stored.id(), Some(stored)).await? {
        count += count_holders(collection, &ledger, extent, ledger.head.version).await?;
    }
    Ok(count)
}

async fn count_holders(
    collection: &CollectionContext,
    ledger: &Ledger,
    extent: &RedactionExtent,
    through: u64,
) -> Result<u64> {
    let redactions = under_every_name(collection, ledger, extent, through).await?;

    let mut count = 0;
    let mut walk = ledger.walk(1..=through, Order::OldestFirst);
    while let Some(mut revision) = walk.next_despite_gaps().await? {
        count += u64::from(redact(&mut revision, &redactions));
    }
    Ok(count)
}

/// Consecutive versions of a document that are in one version of its type.
struct Era {
    schema_version: u32,
    first: u64,
}

/// The names that the paths had in each era, up to version `through`.
async fn under_every_name(
    collection: &CollectionContext,
    ledger: &Ledger,
    extent: &RedactionExtent,
    through: u64,
) -> Result<Vec<Redaction>> {
    let mut eras: Vec<Era> = Vec::new();
    let mut walk = ledger.walk(1..=through, Order::OldestFirst);
    while let Some(revision) = walk.next_despite_gaps().await? {
        if eras.last().map(|era| era.schema_version) != Some(revision.schema) {
            eras.push(Era {
                schema_version: revision.schema,
                first: revision.version(),
            });
        }
    }

    let schema = collection.schema();
    let mut redactions = Vec::new();
    for (index, era) in eras.iter().enumerate() {
        // The migration that starts the next era holds the values under both names.
        let last = eras.get(index + 1).map_or(through, |next| next.first);
        for path in &extent.paths {
            for path in schema.former_paths(path, extent.schema_version, era.schema_version) {
                let versions = era.first..=last;
                redactions.push(Redaction { path, versions });
            }
        }
    }
    Ok(redactions)
}
