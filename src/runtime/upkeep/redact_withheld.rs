//! Erasing what history recorded of a field before the schema masked it or left it out.
//!
//! It is a redaction whose own revision leaves the document as it is. That revision is the first to
//! hold the document under today's options, so no later one needs the values.

use std::collections::BTreeSet;
use std::sync::Arc;

use bson::Bson;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::erase::check_erasable;
use super::redact::{in_every_version, load_with_history};
use super::redact_history::{RedactionExtent, count_in_every_life, redact_history};
use super::unused_files::ErasedFiles;
use crate::revision::{RevisionKind, State, is_mark};
use crate::runtime::context::batch::BATCH_DOCUMENTS;
use crate::runtime::context::{CollectionContext, Erased, Operation, Retries, Written, fetch};
use crate::runtime::past::ledger::{ALL_VERSIONS, Ledger};
use crate::runtime::past::lives::Covered;
use crate::runtime::past::policy::Policy;
use crate::runtime::past::python;
use crate::runtime::write::commit::commit;
use crate::runtime::write::send::Attempt;
use crate::runtime::write::stage::StagedChange;
use crate::schema::Recording;
use crate::store::{Order, StoredDocument};
use crate::value::{Path, View};
use crate::{Error, Result, Schema};

const HISTORIES_AT_ONCE: usize = 16;

/// The options of [`Collection::redact_withheld`](crate::Collection::redact_withheld).
#[derive(Debug, Default)]
pub struct RedactWithheld {
    pub(crate) id: Option<Bson>,
}

pub(crate) async fn redact_withheld(
    collection: &CollectionContext,
    options: RedactWithheld,
) -> Result<Written> {
    let db = collection.db();
    check_erasable(db)?;
    if !collection
        .model()
        .containing(|node| node.recording != Recording::Full)[collection.root()]
    {
        let name = collection.schema().name();
        return Err(Error::Usage(format!(
            "{name} has no field with `history: masked` or `history: false`"
        )));
    }

    collection.check_moved().await?;

    let mut run = Run {
        collection,
        operation: Operation::begin(db)?,
        erased: Erased::default(),
        files: ErasedFiles::default(),
    };
    let matched = match &options.id {
        Some(id) => run.erase_in(vec![id.clone()]).await.map(|()| 1),
        None => run.erase_in_all().await,
    };
    let written = run.operation.conclude(db, matched)?;
    run.files.delete_unused(db).await?;
    // A value that was never in history may still lie where its document did.
    db.store.request_scrub().await?;
    Ok(Written {
        erased: run.erased,
        ..written
    })
}

struct Run<'a> {
    collection: &'a CollectionContext,
    operation: Operation,
    erased: Erased,
    files: ErasedFiles,
}

/// The redaction of one document.
struct Plan {
    change: StagedChange,
    paths: Vec<Path>,
    /// How many revisions hold a value.
    revisions: u64,
}

impl Run<'_> {
    async fn erase_in_all(&mut self) -> Result<u64> {
        let mut matched = 0;
        let mut covered = Covered::default();
        let mut batches = fetch::everything(self.collection).await?;
        while let Some(mut batch) = batches.try_next().await? {
            for stored in &batch {
                covered.add_document(self.collection, stored.id());
            }
            // A tombstone does not say its type, and its history is as much in need.
            batch.retain(|stored| {
                stored
                    .body()
                    .is_none_or(|body| self.collection.includes(body))
            });
            matched += batch.len() as u64;

            for batch in batch.chunks(BATCH_DOCUMENTS) {
                let ids = batch.iter().map(|stored| stored.id().to_bson());
                self.erase_in(ids.collect()).await?;
            }
        }

        // So is that of a document which another program deleted.
        let mut batches = covered.rest_of(self.collection).await?;
        while let Some(batch) = batches.try_next().await? {
            matched += batch.len() as u64;
            let ids = batch.iter().map(|lives| lives[0].document().id().to_bson());
            self.erase_in(ids.collect()).await?;
        }
        Ok(matched)
    }

    async fn erase_in(&mut self, mut ids: Vec<Bson>) -> Result<()> {
        let collection = self.collection;
        let mut retries = Retries::new();
        loop {
            let planning: Vec<_> = ids.iter().map(|id| plan(collection, id)).collect();
            let plans: Vec<_> = stream::iter(planning)
                .buffered(HISTORIES_AT_ONCE)
                .try_collect()
                .await?;
            let stale = self
                .carry_out(plans.into_iter().flatten().collect())
                .await?;

            let Some(first) = stale.first() else {
                return Ok(());
            };
            retries.after(collection.conflict(first)).await?;
            ids = stale.iter().map(|stored| stored.id().to_bson()).collect();
        }
    }

    /// Returns the documents that a rival changed first.
    async fn carry_out(&mut self, plans: Vec<Plan>) -> Result<Vec<Arc<StoredDocument>>> {
        let collection = self.collection;
        let (mut changes, findings): (Vec<_>, Vec<_>) = plans
            .into_iter()
            .map(|plan| (plan.change, (plan.paths, plan.revisions)))
            .unzip();
        let outcomes = commit(collection, &mut self.operation, &mut changes).await?;

        let mut stale = Vec::new();
        let mut rewrites = Vec::new();
        for ((change, (paths, revisions)), outcome) in
            changes.into_iter().zip(findings).zip(outcomes)
        {
            match outcome.or_refusal()? {
                Attempt::Stored(saved) => {
                    rewrites.push(rewrite_history(
                        collection,
                        saved.stored,
                        paths,
                        self.files.clone(),
                    ));
                    self.erased.revisions += revisions;
                }
                Attempt::Stale => stale.extend(change.prior.map(|prior| prior.stored)),
            }
        }

        let rewrites = stream::iter(rewrites).buffered(HISTORIES_AT_ONCE);
        rewrites.try_collect::<()>().await?;
        Ok(stale)
    }
}

/// `None` if the document's history holds nothing that it should not.
async fn plan(collection: &CollectionContext, id: &Bson) -> Result<Option<Plan>> {
    let current = load_with_history(collection, id).await?;
    let mut paths = BTreeSet::new();
    for ledger in
        Ledger::of_every_life(collection, current.stored.id(), Some(&current.stored)).await?
    {
        collect_from_history(collection.schema(), &ledger, &mut paths).await?;
    }
    let python_records = collect_from_python(collection, &current.stored, &mut paths).await?;
    if paths.is_empty() {
        return Ok(None);
    }

    let extent = RedactionExtent {
        paths: paths.into_iter().collect(),
        schema_version: collection.type_version(),
        through: 0,
    };
    let revisions = count_in_every_life(collection, &current.stored, &extent).await?;

    let body = current
        .stored
        .is_live
        .then(|| current.current_fields().clone());
    let change = StagedChange {
        redactions: in_every_version(extent.paths.clone()),
        ..StagedChange::unchecked(collection.schema(), &current, body, RevisionKind::Redact)
    };
    Ok(Some(Plan {
        change,
        paths: extent.paths,
        revisions: revisions + python_records,
    }))
}

async fn rewrite_history(
    collection: &CollectionContext,
    redacted: Arc<StoredDocument>,
    paths: Vec<Path>,
    mut files: ErasedFiles,
) -> Result<()> {
    let extent = RedactionExtent {
        paths,
        schema_version: collection.type_version(),
        through: redacted.version(),
    };
    redact_history(collection, &redacted, &extent, &mut files).await
}

/// Adds today's stored paths, without indexes, at which some version holds what today's schema withholds.
async fn collect_from_history(
    schema: &Schema,
    ledger: &Ledger,
    paths: &mut BTreeSet<Path>,
) -> Result<()> {
    let mut state = State::default();
    let mut walk = ledger.walk(ALL_VERSIONS, Order::OldestFirst);
    while let Some(revision) = walk.next().await? {
        state.advance(&revision)?;
        if let Some(fields) = state.to_value() {
            paths.extend(uncovered(schema, fields.view(), revision.schema));
        }
    }
    Ok(())
}

/// The same for Python Coconut's records, which stay beside ours. Returns how many hold a value.
async fn collect_from_python(
    collection: &CollectionContext,
    stored: &StoredDocument,
    paths: &mut BTreeSet<Path>,
) -> Result<u64> {
    let mut count = 0;
    for record in collection
        .store()
        .python_revisions(collection.target(), stored.id())
        .await?
    {
        let found = uncovered(
            collection.schema(),
            python::changes(record.view(), "set"),
            1,
        );
        count += u64::from(!found.is_empty());
        paths.extend(found);
    }
    Ok(count)
}

/// Today's names for what `fields`, which are of `version` of the type, should not hold.
fn uncovered(schema: &Schema, fields: View<'_>, version: u32) -> Vec<Path> {
    let recorded = Policy::of(schema, version).recorded(fields);
    let mut found = Vec::new();
    collect_uncovered(fields, recorded.view(), &Path::default(), &mut found);
    found
        .iter()
        .map(|path| schema.def().path_today(path, version))
        .collect()
}

/// The paths at which `recorded` has a mark and `fields` have a value.
fn collect_uncovered(fields: View<'_>, recorded: View<'_>, path: &Path, found: &mut Vec<Path>) {
    if fields == recorded || is_mark(fields) {
        return;
    }
    if is_mark(recorded) {
        found.push(path.clone());
    } else if fields.is_list() {
        for (item, recorded) in fields.items().zip(recorded.items()) {
            collect_uncovered(item, recorded, path, found);
        }
    } else {
        for (key, child) in fields.fields() {
            if let Some(recorded) = recorded.get(&*key) {
                collect_uncovered(child, recorded, &path.join(key), found);
            }
        }
    }
}
