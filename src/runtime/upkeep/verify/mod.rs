//! Replaying all history against the live documents, and repairing what can be.

mod orphans;
mod references;
mod replay;
pub(crate) mod report;

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};

use self::orphans::{Orphans, SeenDocuments};
use self::references::dangling_references;
use self::replay::{Replayed, replay};
use self::report::{Fault, FaultKind, Verification};
use super::erase::check_erasable;
use super::redact_history::{RedactionExtent, redact_history};
use super::unused_files::ErasedFiles;
use crate::Result;
use crate::runtime::context::{CollectionContext, DatabaseContext, Operation, fetch};
use crate::runtime::write::outside::{record_deletion, record_one_as_found};
use crate::runtime::write::send::Attempt;
use crate::store::StoredDocument;

const REPLAYS_AT_ONCE: usize = 8;

/// The options of [`Database::verify`](crate::Database::verify).
#[derive(Debug, Default)]
pub struct Verify {
    pub(crate) repairs: bool,
}

pub(crate) async fn verify(db: DatabaseContext, options: Verify) -> Result<Verification> {
    let mut report = Verification::default();
    let damage = db.store.check().await?;
    report
        .faults
        .extend(damage.into_iter().map(Fault::of_store));

    for collection in db.at_present().root_collections() {
        let mut check = CollectionCheck {
            collection: &collection,
            repairs: options.repairs,
            report: &mut report,
        };
        let seen = check.documents().await?;
        check.orphans(seen).await?;
    }
    Ok(report)
}

struct CollectionCheck<'a> {
    collection: &'a CollectionContext,
    repairs: bool,
    report: &'a mut Verification,
}

impl CollectionCheck<'_> {
    async fn documents(&mut self) -> Result<SeenDocuments> {
        let mut seen = SeenDocuments::default();
        let mut batches = fetch::everything(self.collection).await?;

        while let Some(batch) = batches.try_next().await? {
            let batch: Vec<Arc<StoredDocument>> = batch.into_iter().map(Arc::new).collect();
            let mut replays = Vec::with_capacity(batch.len());
            for stored in &batch {
                seen.insert(self.collection, stored.id());
                replays.push(replay(self.collection, stored.clone()));
            }
            let replays = stream::iter(replays).buffered(REPLAYS_AT_ONCE);
            let replays: Vec<Replayed> = replays.try_collect().await?;

            for (stored, replayed) in batch.iter().zip(replays) {
                self.settle(stored.clone(), replayed).await?;
            }
            let dangling = dangling_references(self.collection, &batch).await?;
            self.report.faults.extend(dangling);
        }
        Ok(seen)
    }

    /// Repairs or reports each thing that a document's replay found.
    async fn settle(&mut self, mut stored: Arc<StoredDocument>, mut found: Replayed) -> Result<()> {
        // A document of a newer version is left to the schemas that know it.
        let repairs = self.repairs && stored.schema_version() <= self.collection.type_version();

        // A fork hides all else, so the document is replayed again once that is mended.
        let has_forked = found.faults.iter().any(|any| any.kind == FaultKind::Fork);
        if repairs
            && has_forked
            && let Attempt::Stored(mended) = self.record_as_found(&stored).await?
        {
            self.report.repaired += 1;
            found = replay(self.collection, mended.clone()).await?;
            stored = mended;
        }
        self.report.documents += 1;
        self.report.revisions += found.revisions;

        for extent in &found.unfinished_redactions {
            self.settle_redaction(&stored, extent).await?;
        }
        for fault in found.faults {
            let is_unrecorded = matches!(fault.kind, FaultKind::OutsideEdit | FaultKind::Unadopted);
            if repairs
                && is_unrecorded
                && let Attempt::Stored(_) = self.record_as_found(&stored).await?
            {
                self.report.repaired += 1;
            } else {
                self.report.faults.push(fault);
            }
        }
        Ok(())
    }

    /// Each repair is an operation of its own, so that it can be undone alone.
    async fn record_as_found(
        &self,
        stored: &Arc<StoredDocument>,
    ) -> Result<Attempt<Arc<StoredDocument>>> {
        let operation = Operation::begin(self.collection.db())?;
        record_one_as_found(self.collection, operation, stored).await
    }

    async fn settle_redaction(
        &mut self,
        stored: &Arc<StoredDocument>,
        extent: &RedactionExtent,
    ) -> Result<()> {
        if self.repairs {
            check_erasable(self.collection.db())?;
            let mut files = ErasedFiles::default();
            redact_history(self.collection, stored, extent, &mut files).await?;
            files.delete_unused(self.collection.db()).await?;
            self.report.repaired += 1;
            return Ok(());
        }

        let paths: Vec<String> = extent.paths.iter().map(|at| format!("`{at}`")).collect();
        let message = format!(
            "the redaction of {} did not reach every revision",
            paths.join(", ")
        );
        let kind = FaultKind::UnfinishedRedaction;
        let fault = Fault::of_document(self.collection, stored.id(), kind, message);
        self.report.faults.push(fault);
        Ok(())
    }

    async fn orphans(&mut self, seen: SeenDocuments) -> Result<()> {
        let mut orphans = Orphans::search(self.collection, seen).await?;
        while let Some(newest) = orphans.next().await? {
            if self.repairs
                && let Attempt::Stored(_) = record_deletion(self.collection, &newest).await?
            {
                self.report.repaired += 1;
                continue;
            }

            let version = newest.version();
            let message = format!("another program deleted it after version {version}");
            let kind = FaultKind::OutsideDelete;
            let fault = Fault::of_document(self.collection, newest.id.view(), kind, message);
            self.report.faults.push(fault);
        }
        Ok(())
    }
}
