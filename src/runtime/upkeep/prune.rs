//! Removing old revisions. The oldest one that is kept becomes a baseline, which holds the whole document.

use std::sync::Arc;

use bson::Bson;
use futures_util::TryStreamExt;

use super::erase::{check_erasable, collect_ids_in_history};
use super::redact_history::repeat_redactions;
use super::unused_files::{ErasedFiles, ObjectIds};
use crate::codec::dates;
use crate::revision::{RevisionKind, RevisionRecord};
use crate::runtime::context::batch::{BATCH_DOCUMENTS, is_full};
use crate::runtime::context::{CollectionContext, fetch};
use crate::runtime::past::ledger::Ledger;
use crate::runtime::past::lives::{self, Covered, Lives};
use crate::runtime::past::read_ahead::read_ahead;
use crate::runtime::past::trace::trace;
use crate::runtime::write::outside::end_replaced_lives;
use crate::schema::Retention;
use crate::store::{Baseline, Batches, StoredDocument};
use crate::value::{Edit, Value};
use crate::{Error, Result};

/// The options of [`Collection::prune`](crate::Collection::prune).
#[derive(Debug, Default)]
pub struct Prune {
    pub(crate) before: Option<i64>,
    pub(crate) keep: Option<u64>,
    pub(crate) id: Option<Bson>,
    pub(crate) is_dry_run: bool,
}

/// What to keep of one document's history.
#[derive(Clone, Copy)]
struct Bounds {
    before: Option<i64>,
    keep: Option<u64>,
}

impl Prune {
    /// `None` if the caller leaves it to the schema.
    fn bounds(&self) -> Option<Bounds> {
        let bounds = Bounds {
            before: self.before,
            keep: self.keep,
        };
        (self.before.is_some() || self.keep.is_some()).then_some(bounds)
    }
}

impl Bounds {
    fn retained(retention: Retention, now: i64) -> Bounds {
        const MILLIS_IN_A_DAY: i64 = 24 * 60 * 60 * 1000;
        Bounds {
            before: retention
                .days
                .map(|days| now - i64::from(days) * MILLIS_IN_A_DAY),
            keep: retention.versions,
        }
    }
}

/// What [`Collection::prune`](crate::Collection::prune) removed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pruned {
    /// How many documents lost revisions.
    pub documents: u64,
    /// How many revisions went.
    pub revisions: u64,
}

pub(crate) async fn prune(collection: &CollectionContext, options: Prune) -> Result<Pruned> {
    check_erasable(collection.db())?;
    if options.bounds().is_none() && !collection.schema().has_retention() {
        return Err(Error::Usage(
            "say what to prune: revisions before a date, or all but the newest few; or give the type a `retain`".into(),
        ));
    }

    collection.check_moved().await?;

    let mut pruner = Pruner {
        collection,
        options: &options,
        pruned: Pruned::default(),
        files: ErasedFiles::default(),
    };
    match &options.id {
        Some(id) => pruner.prune_id(id).await?,
        None => pruner.prune_all().await?,
    }

    pruner.files.delete_unused(collection.db()).await?;
    Ok(pruner.pruned)
}

/// What one request is to prune.
#[derive(Default)]
struct Cuts {
    baselines: Vec<Baseline>,
    /// The history of each, and the version of its baseline.
    ledgers: Vec<(Ledger, u64)>,
    bytes: usize,
    /// How many revisions go.
    revisions: u64,
    /// The ObjectIds in those.
    named_ids: ObjectIds,
}

struct Pruner<'a> {
    collection: &'a CollectionContext,
    options: &'a Prune,
    pruned: Pruned,
    files: ErasedFiles,
}

impl Pruner<'_> {
    async fn prune_id(&mut self, id: &Bson) -> Result<()> {
        let collection = self.collection;
        let mut covered = Covered::default();
        let stored_id = if fetch::find_stored(collection, id).await?.is_some() {
            let stored = fetch::load_any(collection, id).await?.stored;
            self.prune_stored(std::slice::from_ref(&stored), &mut covered)
                .await?;
            stored.id().to_value()
        } else {
            let vanished = lives::of_vanished(collection, id).await?;
            let ledger = vanished.ok_or_else(|| collection.not_found(id))?;
            ledger.document().id().to_value()
        };
        self.prune_cut_off(covered.rest_of_ids(collection, &[stored_id]).await?)
            .await
    }

    async fn prune_all(&mut self) -> Result<()> {
        let mut covered = Covered::default();
        let mut batches = fetch::everything(self.collection).await?;
        while let Some(batch) = batches.try_next().await? {
            let mut documents = Vec::with_capacity(batch.len());
            for stored in batch {
                // A tombstone does not say its type, so it goes only with the whole family.
                let is_of_type = match stored.body() {
                    Some(body) => self.collection.includes(body),
                    None => self.collection.schema().parent_name().is_none(),
                };
                if is_of_type {
                    documents.push(Arc::new(stored));
                }
            }
            for batch in documents.chunks(BATCH_DOCUMENTS) {
                self.prune_stored(batch, &mut covered).await?;
            }
        }

        // So do the documents that another program deleted.
        if self.collection.schema().parent_name().is_none() {
            self.prune_cut_off(covered.rest_of(self.collection).await?)
                .await?;
        }
        Ok(())
    }

    async fn prune_stored(
        &mut self,
        documents: &[Arc<StoredDocument>],
        covered: &mut Covered,
    ) -> Result<()> {
        let traced = trace(self.collection, documents).await?;
        let ledgers: Vec<Ledger> = traced
            .into_iter()
            .filter_map(|found| found.ledger)
            .collect();
        for ledger in &ledgers {
            covered.add_life(ledger.lineage());
        }
        self.prune_batch(ledgers).await
    }

    async fn prune_cut_off(&mut self, mut batches: Batches<Lives>) -> Result<()> {
        while let Some(batch) = batches.try_next().await? {
            // A life that never ends would keep its last values for good.
            let ledgers = end_replaced_lives(self.collection, batch).await?;
            self.prune_batch(ledgers).await?;
        }
        Ok(())
    }

    async fn prune_batch(&mut self, mut ledgers: Vec<Ledger>) -> Result<()> {
        // A history that is no longer than what is kept need not be read.
        let kept = self.options.keep.unwrap_or(1);
        ledgers.retain(|ledger| ledger.head.version > kept);
        let from_the_start = vec![1; ledgers.len()];
        read_ahead(self.collection.store(), &mut ledgers, &from_the_start).await?;

        let mut cuts = Cuts::default();
        for ledger in ledgers {
            self.plan(ledger, &mut cuts).await?;
            if is_full(cuts.baselines.len(), cuts.bytes) {
                self.cut(std::mem::take(&mut cuts)).await?;
            }
        }
        self.cut(cuts).await
    }

    async fn plan(&self, ledger: Ledger, cuts: &mut Cuts) -> Result<()> {
        let Some(bounds) = self.bounds_for(&ledger).await? else {
            return Ok(());
        };
        let oldest = ledger.oldest().await?;
        let floor = bounds.oldest_to_keep(&ledger, &oldest).await?;
        if floor <= oldest.version() {
            return Ok(());
        }

        let revision = baseline(&ledger, floor, &oldest).await?.encode();
        collect_ids_in_history(&ledger, floor, &mut cuts.named_ids).await?;
        cuts.bytes += revision.bytes.len();
        cuts.revisions += floor - oldest.version();
        cuts.baselines.push(Baseline {
            id: ledger.document().id().to_value(),
            key: ledger.lineage().at(floor),
            revision,
        });
        cuts.ledgers.push((ledger, floor));
        Ok(())
    }

    async fn cut(&mut self, cuts: Cuts) -> Result<()> {
        self.pruned.documents += cuts.ledgers.len() as u64;
        self.pruned.revisions += cuts.revisions;
        if cuts.baselines.is_empty() || self.options.is_dry_run {
            return Ok(());
        }
        let collection = self.collection;

        // Afterwards nothing tells of the attachments that the old revisions named.
        self.files.note(collection.db(), cuts.named_ids).await?;
        collection
            .store()
            .prune(collection.target(), cuts.baselines)
            .await?;
        // The baselines were built from values that a rival may have redacted meanwhile.
        repeat_redactions(collection, &cuts.ledgers, &mut self.files).await
    }

    /// The caller's, or else those of the document's own type.
    async fn bounds_for(&self, ledger: &Ledger) -> Result<Option<Bounds>> {
        if let Some(bounds) = self.options.bounds() {
            return Ok(Some(bounds));
        }

        let schema = self.collection.schema();
        let class = match ledger.document().body() {
            Some(body) => schema.class_of(body),
            None if schema.def().descendants.is_empty() => schema.clone(),
            // Only its history says what a deleted document was.
            None => {
                let newest = ledger.revision(ledger.head.version).await?;
                let schemas = self.collection.db().schemas();
                schemas
                    .of_revision(&newest.type_name, &newest.collection)
                    .unwrap_or_else(|| schema.clone())
            }
        };
        Ok(class
            .def()
            .retention
            .map(|retention| Bounds::retained(retention, dates::now())))
    }
}

impl Bounds {
    /// Each option names something to keep, so with both the older version wins.
    async fn oldest_to_keep(self, ledger: &Ledger, oldest: &RevisionRecord) -> Result<u64> {
        let by_count = (ledger.head.version + 1).saturating_sub(self.keep.unwrap_or(1));
        let Some(moment) = self.before else {
            return Ok(by_count);
        };

        let in_force = if moment < oldest.date {
            None
        } else {
            ledger.revision_at(moment).await?
        };
        Ok(by_count.min(in_force.as_ref().unwrap_or(oldest).version()))
    }
}

/// The revision of `version`, made to stand for all before it too.
async fn baseline(
    ledger: &Ledger,
    version: u64,
    oldest: &RevisionRecord,
) -> Result<RevisionRecord> {
    let revision = ledger.revision(version).await?;
    let state = ledger.state_after(&revision).await?;

    // Before its creation a document is known to have been absent. Before an adoption nothing is known.
    let unknown_since = match oldest.pruned_since {
        Some(since) => since,
        None if oldest.kind == RevisionKind::Create => oldest.date,
        None => i64::MIN,
    };
    Ok(RevisionRecord {
        edits: vec![Edit::new(Vec::new(), None, state.as_ref().map(Value::view))],
        snapshot: None,
        is_reframed: false,
        base: version,
        pruned_since: Some(unknown_since),
        ..revision
    })
}
