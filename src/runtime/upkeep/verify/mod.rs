//! Replaying all history against the live documents, and repairing what can be.

mod references;
mod repair;
mod replay;
pub(crate) mod report;

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};

use self::references::dangling_references;
use self::repair::{Repair, Repairs, Unrecorded};
use self::replay::{Replayed, replay};
use self::report::{Fault, FaultKind, Verification};
use super::erase::check_erasable;
use super::redact_history::{RedactionExtent, redact_history};
use super::unused_files::{ErasedFiles, unused_among};
use crate::runtime::context::{CollectionContext, DatabaseContext, fetch};
use crate::runtime::past::lives::{Covered, Lives};
use crate::runtime::past::trace::{Traced, trace, trace_thoroughly, with_documents};
use crate::runtime::read::attachments::files_among;
use crate::store::{Chore, StoredDocument};
use crate::{Error, Result};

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

    let db = db.at_present();
    let chores = db.store.chores().await?;
    let mut repairs = Repairs::default();
    for collection in db.root_collections() {
        collection.check_moved().await?;

        // A repair would start a history of its own, which the copy could not go on with.
        let is_being_copied = chores.contains(&Chore::Copy(collection.name().to_owned()));
        if is_being_copied {
            report.faults.push(Fault::of_unfinished_copy(&collection));
        }

        let refusal = refusal_to_repair(&collection, &options).await?;
        let may_repair = options.repairs && !is_being_copied && refusal.is_none();
        let first_fault = report.faults.len();

        let mut check = CollectionCheck {
            collection: &collection,
            repairs: may_repair.then_some(&mut repairs),
            is_being_copied,
            report: &mut report,
        };
        let covered = check.documents().await?;
        if !is_being_copied {
            check.cut_off_lives(covered).await?;
        }
        if let Some(refusal) = refusal
            && let Some(fault) = report.faults.get_mut(first_fault)
        {
            fault.message += &format!("; nothing here was repaired, since {refusal}");
        }
    }
    report.operation = repairs.operation();

    settle_attachments(&db, &chores, &options, &mut report).await?;
    Ok(report)
}

/// A collection that cannot be written is only checked, and keeps no other from being repaired.
async fn refusal_to_repair(
    collection: &CollectionContext,
    options: &Verify,
) -> Result<Option<String>> {
    if !options.repairs {
        return Ok(None);
    }
    match collection.ensure_writable().await {
        Err(Error::Unsupported(refusal)) => Ok(Some(refusal)),
        outcome => outcome.map(|()| None),
    }
}

/// Reports or deletes those that an erasure was about to delete when its program died.
async fn settle_attachments(
    db: &DatabaseContext,
    chores: &[Chore],
    options: &Verify,
    report: &mut Verification,
) -> Result<()> {
    let unused = Vec::from_iter(unused_among(db, chores).await?);
    let mut left: Vec<_> = files_among(db, &unused).await?.into_keys().collect();
    left.sort_unstable();

    if options.repairs && !unused.is_empty() {
        check_erasable(db)?;
        ErasedFiles::default().delete_unused(db).await?;
        report.repaired += left.len() as u64;
    } else {
        report
            .faults
            .extend(left.into_iter().map(Fault::of_unused_attachment));
    }
    Ok(())
}

struct CollectionCheck<'a> {
    collection: &'a CollectionContext,
    /// `None` if faults are only reported.
    repairs: Option<&'a mut Repairs>,
    is_being_copied: bool,
    report: &'a mut Verification,
}

impl CollectionCheck<'_> {
    /// Returns the lives that the documents are in.
    async fn documents(&mut self) -> Result<Covered> {
        let mut covered = Covered::default();
        let mut batches = fetch::everything(self.collection).await?;

        while let Some(batch) = batches.try_next().await? {
            let batch: Vec<Arc<StoredDocument>> = batch.into_iter().map(Arc::new).collect();
            let mut replays =
                replay_all(self.collection, trace(self.collection, &batch).await?).await?;
            replay_without_stray_heads(self.collection, &mut replays).await?;
            self.record(&mut replays).await?;

            for found in replays {
                if let Some(lineage) = found.lineage {
                    covered.add_life(lineage);
                }
                self.settle(found).await?;
            }
            let dangling = dangling_references(self.collection, &batch).await?;
            self.report.faults.extend(dangling);
        }
        Ok(covered)
    }

    /// Repairs what is `unrecorded` in each, if it may.
    async fn record(&mut self, replays: &mut [Replayed]) -> Result<()> {
        let Some(repairs) = &mut self.repairs else {
            return Ok(());
        };
        let faulty = replays
            .iter_mut()
            .filter(|found| found.unrecorded.is_some());
        let (edited, created): (Vec<_>, Vec<_>) = faulty.partition(|found| found.lineage.is_some());

        let documents: Vec<_> = edited.iter().map(|found| found.stored.clone()).collect();
        let mut outcomes = repairs
            .record(self.collection, Unrecorded::Edits(&documents))
            .await?;
        let documents: Vec<_> = created.iter().map(|found| found.stored.clone()).collect();
        outcomes.extend(
            repairs
                .record(self.collection, Unrecorded::Creations(&documents))
                .await?,
        );

        for (found, repair) in edited.into_iter().chain(created).zip(outcomes) {
            let Some(fault) = found.unrecorded.take() else {
                continue;
            };
            let had_forked = fault.kind == FaultKind::Fork;
            found.unrecorded = repair.leaves(fault);

            if let Repair::Done(mended) = repair {
                self.report.repaired += 1;
                found.lineage = mended
                    .head
                    .map(|head| head.lineage(self.collection.name(), mended.id()));
                found.stored = mended.clone();
                // A fork hides all else, so the document is replayed again once that is mended.
                if had_forked {
                    *found =
                        replay(self.collection, Traced::by_head(self.collection, &mended)).await?;
                }
            }
        }
        Ok(())
    }

    /// Reports what is left of a document's faults.
    async fn settle(&mut self, mut found: Replayed) -> Result<()> {
        self.report.documents += 1;
        self.report.revisions += found.revisions;
        for extent in &found.unfinished_redactions {
            self.settle_redaction(&found.stored, extent).await?;
        }

        // There history arrives before its document, and is ahead of it meanwhile.
        if self.is_being_copied {
            found
                .unrecorded
                .take_if(|fault| fault.kind == FaultKind::Fork);
        }
        self.report.faults.extend(found.faults);
        self.report.faults.extend(found.unrecorded);
        Ok(())
    }

    async fn settle_redaction(
        &mut self,
        stored: &Arc<StoredDocument>,
        extent: &RedactionExtent,
    ) -> Result<()> {
        if self.repairs.is_some() {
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

    /// Looks among the histories that no document leads to. One that a later life has replaced is no fault.
    async fn cut_off_lives(&mut self, covered: Covered) -> Result<()> {
        let mut batches = covered.rest_of(self.collection).await?;
        while let Some(batch) = batches.try_next().await? {
            self.settle_cut_off(batch).await?;
        }
        Ok(())
    }

    async fn settle_cut_off(&mut self, batch: Vec<Lives>) -> Result<()> {
        let mut vanished = Vec::new();
        let mut put_back = Vec::new();
        for (mut lives, document) in with_documents(self.collection, batch).await? {
            let newest = lives.swap_remove(0);
            match document {
                None => vanished.push(newest),
                // Recorded without its head, it goes on from the newest life.
                Some(Traced {
                    stored,
                    ledger: Some(own),
                    ..
                }) if own.lineage() < newest.lineage() => {
                    put_back.push(Arc::new(stored.without_head(false)));
                }
                Some(_) => {}
            }
        }

        let mut faults = Vec::new();
        for ledger in &vanished {
            let message = format!(
                "another program deleted it after version {}",
                ledger.head.version
            );
            let id = ledger.document().id();
            faults.push(Fault::of_document(
                self.collection,
                id,
                FaultKind::OutsideDelete,
                message,
            ));
        }
        for stored in &put_back {
            let message =
                "an earlier copy was put back, from before its id was deleted and used again";
            faults.push(Fault::of_document(
                self.collection,
                stored.id(),
                FaultKind::Fork,
                message,
            ));
        }

        let Some(repairs) = &mut self.repairs else {
            self.report.faults.extend(faults);
            return Ok(());
        };
        let mut outcomes = repairs
            .record(self.collection, Unrecorded::Deletions(&vanished))
            .await?;
        outcomes.extend(
            repairs
                .record(self.collection, Unrecorded::Edits(&put_back))
                .await?,
        );
        for (fault, repair) in faults.into_iter().zip(outcomes) {
            match repair.leaves(fault) {
                Some(fault) => self.report.faults.push(fault),
                None => self.report.repaired += 1,
            }
        }
        Ok(())
    }
}

async fn replay_all(collection: &CollectionContext, traced: Vec<Traced>) -> Result<Vec<Replayed>> {
    let mut replays = Vec::with_capacity(traced.len());
    for found in traced {
        replays.push(replay(collection, found));
    }
    stream::iter(replays)
        .buffered(REPLAYS_AT_ONCE)
        .try_collect()
        .await
}

/// A document that looks untouched was taken at its word. If its history does not lead to its head,
/// that may not be its own.
async fn replay_without_stray_heads(
    collection: &CollectionContext,
    replays: &mut [Replayed],
) -> Result<()> {
    let doubtful: Vec<_> = replays
        .iter_mut()
        .filter(|found| found.is_head_in_doubt)
        .collect();
    let documents: Vec<_> = doubtful.iter().map(|found| found.stored.clone()).collect();

    let traced = trace_thoroughly(collection, &documents).await?;
    for (found, traced) in doubtful.into_iter().zip(traced) {
        if traced.stored.head.is_none() {
            *found = replay(collection, traced).await?;
        }
    }
    Ok(())
}
