//! Removing a document and all its history.

use std::sync::Arc;

use bson::Bson;

use super::erase::{check_erasable, erase};
use super::unused_files::ErasedFiles;
use crate::Result;
use crate::runtime::context::{CollectionContext, Operation, Written, fetch};
use crate::runtime::edit::condition::VersionCondition;
use crate::runtime::edit::delete::delete_by_id;
use crate::runtime::past::ledger::Ledger;
use crate::runtime::write::outside::record_one_as_found;
use crate::store::{ErasureKind, StoredDocument};

/// What [`Collection::purge`](crate::Collection::purge) did beside erasing.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Purged {
    /// If the document was live: its deletion, with all that the delete rules changed.
    pub deletion: Option<Written>,
}

pub(crate) async fn purge(collection: &CollectionContext, id: &Bson) -> Result<Purged> {
    check_erasable(collection.db())?;
    let mut purged = Purged::default();
    let mut files = ErasedFiles::default();
    let mut has_erased = false;

    // A rival may bring the document back at any step, so each round looks again, until nothing is left.
    loop {
        match fetch::find_stored(collection, id).await? {
            Some(stored) if stored.is_live => {
                let any_version = VersionCondition::default();
                purged.deletion = Some(delete_by_id(collection, id, any_version).await?);
            }
            // Python Coconut deleted it. Its records must become revisions to be within reach.
            // Or else another program has mangled the head, by which the tombstone is removed.
            Some(stored) if stored.head.is_none() || stored.tampering.is_some() => {
                let operation = Operation::begin(collection.db())?;
                record_one_as_found(collection, operation, &stored).await?;
            }
            tombstone => {
                let ledgers = remaining_histories(collection, id, tombstone.as_ref()).await?;
                if ledgers.is_empty() {
                    break;
                }
                for ledger in ledgers {
                    erase_whole(collection, &ledger, &mut files).await?;
                }
                has_erased = true;
            }
        }
    }

    // Also if there was nothing to erase: an earlier run may have died just before this.
    files.delete_unused(collection.db()).await?;
    if !has_erased {
        return Err(collection.not_found(id));
    }
    Ok(purged)
}

async fn remaining_histories(
    collection: &CollectionContext,
    id: &Bson,
    tombstone: Option<&Arc<StoredDocument>>,
) -> Result<Vec<Ledger>> {
    if let Some(stored) = tombstone {
        return Ledger::of_every_life(collection, stored.id(), tombstone).await;
    }

    let mut ledgers = Vec::new();
    for id in fetch::spellings(collection, id)? {
        ledgers.extend(Ledger::of_every_life(collection, id.view(), None).await?);
    }
    Ok(ledgers)
}

async fn erase_whole(
    collection: &CollectionContext,
    ledger: &Ledger,
    files: &mut ErasedFiles,
) -> Result<()> {
    let through = ledger.head.version;
    let kind = ErasureKind::Purge {
        through,
        tombstone: Some(ledger.head),
    };
    erase(collection, ledger, through, kind, files).await
}
