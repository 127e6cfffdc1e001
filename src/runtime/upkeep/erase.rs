//! What redact, prune and purge share.

use super::unused_files::{ErasedFiles, ObjectIds, collect_object_ids};
use crate::runtime::context::{CollectionContext, DatabaseContext};
use crate::runtime::past::ledger::Ledger;
use crate::store::{Erasure, ErasureKind, Order};
use crate::{Error, Result};

pub(super) fn check_erasable(db: &DatabaseContext) -> Result<()> {
    db.check_writable()?;
    if db.is_in_transaction() {
        return Err(Error::Usage(
            "history cannot be erased inside a transaction".into(),
        ));
    }
    Ok(())
}

/// Has the store erase among the versions up to `through`. The attachments that those name are
/// noted first, since afterwards nothing tells of them.
pub(super) async fn erase(
    collection: &CollectionContext,
    ledger: &Ledger,
    through: u64,
    kind: ErasureKind,
    files: &mut ErasedFiles,
) -> Result<()> {
    let mut ids = ObjectIds::default();
    collect_ids_in_history(ledger, through, &mut ids).await?;
    files.note(collection.db(), ids).await?;

    let erasure = Erasure {
        id: ledger.document().id().to_value(),
        lineage: ledger.lineage(),
        kind,
    };
    collection.store().erase(collection.target(), erasure).await
}

pub(super) async fn collect_ids_in_history(
    ledger: &Ledger,
    through: u64,
    ids: &mut ObjectIds,
) -> Result<()> {
    let mut walk = ledger.walk(1..=through, Order::OldestFirst);
    while let Some(revision) = walk.next_despite_gaps().await? {
        for edit in &revision.edits {
            for value in edit.before.iter().chain(&edit.after) {
                collect_object_ids(value.view(), ids);
            }
        }
    }
    Ok(())
}
