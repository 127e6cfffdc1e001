//! Taking back a whole operation, as new revisions.
//!
//! Every document is planned before any is written, so an undo that is refused changes nothing.
//! Each of its revisions names the operation that it undoes. A document that has one is passed
//! over, so an undo that was interrupted can be run again.

use std::ops::RangeInclusive;

use futures_util::TryStreamExt;
use indexmap::IndexMap;

use super::apply::{Applied, apply_plan, rehearse_plan};
use super::dangling::{NewReferences, check_deletions};
use super::delete_rules::PlannedChange;
use super::reversal::{Obstacle, Reversal, reverse};
use crate::codec::json;
use crate::revision::{Lineage, Mark, RevisionKind, RevisionRecord};
use crate::runtime::context::batch::BATCH_DOCUMENTS;
use crate::runtime::context::{
    CollectionContext, DatabaseContext, Listener, Notice, NoticeKind, Operation, Retries, Written,
    fetch,
};
use crate::runtime::past::read_ahead::read_ahead_to_rebuild;
use crate::runtime::past::trace::trace;
use crate::runtime::write::transaction::atomically_if_possible;
use crate::schema::Naming;
use crate::store::LogFilter;
use crate::value::{Step, Value, key_of, show_steps};
use crate::{Error, OperationId, Result};

/// How many of the documents that are in the way a refusal names.
const MOST_NAMED: usize = 20;

/// What an operation did to one document.
struct Touched {
    collection: String,
    type_name: String,
    id: Value,
    lineage: Lineage,
    /// From the first version that it made to the last.
    versions: RangeInclusive<u64>,
    /// The masked values that it set or removed, which no undo can take back.
    secrets: Vec<Vec<Step>>,
}

impl Touched {
    fn blocked_by(&self, obstacle: &Obstacle) -> String {
        format!(
            "{} {} ({obstacle})",
            self.type_name,
            json::show(self.id.view())
        )
    }
}

/// The options of [`Database::undo`](crate::Database::undo).
#[derive(Debug, Default)]
pub struct Undo {
    pub(crate) listener: Listener,
    pub(crate) is_dry_run: bool,
}

pub(crate) async fn undo(
    db: DatabaseContext,
    undone: OperationId,
    mut options: Undo,
) -> Result<Written> {
    let (written, notices) = if options.is_dry_run {
        rehearse_undo(&db, undone).await?
    } else {
        atomically_if_possible(&db, |db| undo_as_one_operation(db, undone)).await?
    };
    // Told only now, since a transaction may be run again.
    options.listener.tell(notices);
    Ok(written)
}

async fn rehearse_undo(
    db: &DatabaseContext,
    undone: OperationId,
) -> Result<(Written, Vec<Notice>)> {
    let mut operation = Operation::begin(db)?;
    for collection in db.root_collections() {
        collection.check_moved().await?;
    }

    let touched = touched_by(db, undone).await?;
    let mut plan = plan_undo(db, undone, &touched).await?;
    let mut notices = secrets_left(db, &touched)?;
    notices.extend(check_references(db, &mut plan).await?);
    rehearse_plan(&mut operation, plan).await?;
    Ok((operation.report(touched.len() as u64), notices))
}

async fn undo_as_one_operation(
    db: DatabaseContext,
    undone: OperationId,
) -> Result<(Written, Vec<Notice>)> {
    let mut operation = Operation::begin(&db)?;
    operation.undoes = Some(undone);

    let touched = touched_by(&db, undone).await?;
    let mut notices = secrets_left(&db, &touched)?;
    let outcome = plan_and_apply(&db, &mut operation, undone, &touched, &mut notices).await;
    let written = operation.conclude(&db, outcome.map(|()| touched.len() as u64))?;
    Ok((written, notices))
}

async fn plan_and_apply(
    db: &DatabaseContext,
    operation: &mut Operation,
    undone: OperationId,
    touched: &[Touched],
    notices: &mut Vec<Notice>,
) -> Result<()> {
    let mut retries = Retries::new();
    loop {
        let mut plan = plan_undo(db, undone, touched).await?;
        let found = check_references(db, &mut plan).await?;

        // A plan that is made again finds much of it again.
        let known: foldhash::HashSet<String> = notices.iter().map(Notice::to_string).collect();
        notices.extend(
            found
                .into_iter()
                .filter(|notice| !known.contains(&notice.to_string())),
        );

        match apply_plan(operation, plan).await? {
            Applied::Whole => return Ok(()),
            Applied::UpToConflict(conflict) => retries.after(conflict).await?,
        }
    }
}

/// Refuses a plan that a `deny` rule forbids, and gives all that there is to say of another.
async fn check_references(db: &DatabaseContext, plan: &mut [PlannedChange]) -> Result<Vec<Notice>> {
    let mut notices = check_deletions(db, plan).await?;
    let mut references = NewReferences::default();
    for PlannedChange { collection, change } in plan {
        references.note(collection, change);
        notices.append(&mut change.notices);
    }
    notices.extend(references.dangling(db).await?);
    Ok(notices)
}

fn secrets_left(db: &DatabaseContext, touched: &[Touched]) -> Result<Vec<Notice>> {
    let mut notices = Vec::new();
    for document in touched {
        for stored in &document.secrets {
            let collection = collection_of(db, document)?;
            let (steps, _) = collection
                .model()
                .follow(collection.root(), stored, Naming::Declared);
            let what = "is masked, so it stays as it is";
            notices.push(Notice::new(
                NoticeKind::NotInHistory,
                &collection,
                document.id.view(),
                show_steps(&steps),
                what,
            ));
        }
    }
    Ok(notices)
}

/// Newest first, so that unique values are given up before they are taken back.
async fn touched_by(db: &DatabaseContext, operation: OperationId) -> Result<Vec<Touched>> {
    let filter = LogFilter {
        operation: Some(operation),
        ..LogFilter::default()
    };
    let mut touched: IndexMap<Lineage, Touched> = IndexMap::new();

    let mut batches = db.store.log(filter).await?;
    while let Some(batch) = batches.try_next().await? {
        for record in batch {
            let revision = RevisionRecord::decode(record.view())?;
            check_undoable(&revision)?;

            let version = revision.version();
            let known = touched.entry(revision.key.lineage()).or_insert(Touched {
                collection: revision.collection,
                type_name: revision.type_name,
                id: revision.id,
                lineage: revision.key.lineage(),
                versions: version..=version,
                secrets: Vec::new(),
            });
            for edit in revision.edits {
                let is_masked = edit
                    .before
                    .iter()
                    .chain(&edit.after)
                    .any(|value| value.view() == Mark::Masked.view());
                if is_masked && !known.secrets.contains(&edit.path) {
                    known.secrets.push(edit.path);
                }
            }
            let first = version.min(*known.versions.start());
            let last = version.max(*known.versions.end());
            known.versions = first..=last;
        }
    }

    if touched.is_empty() {
        return Err(Error::no_history(format!(
            "no revision belongs to operation {operation}"
        )));
    }
    Ok(touched.into_values().collect())
}

/// What came before these is erased, no longer fits the schema, or was never seen.
fn check_undoable(revision: &RevisionRecord) -> Result<()> {
    match revision.kind {
        RevisionKind::Redact | RevisionKind::Migrate | RevisionKind::Adopt => {
            Err(Error::Refused(format!(
                "operation {} is of the kind `{}`, which cannot be undone",
                revision.operation,
                revision.kind.as_str()
            )))
        }
        _ => Ok(()),
    }
}

async fn plan_undo(
    db: &DatabaseContext,
    undone: OperationId,
    touched: &[Touched],
) -> Result<Vec<PlannedChange>> {
    let mut plan = Vec::new();
    let mut obstacles = Vec::new();

    for batch in batches_of_one_collection(touched) {
        let collection = collection_of(db, &batch[0])?;
        let ids = batch.iter().map(|document| document.id.clone()).collect();
        let found = fetch::load_many(&collection, ids).await?;
        let stored: Vec<_> = found.values().map(|found| found.stored.clone()).collect();
        let mut histories = foldhash::HashMap::default();
        for traced in trace(&collection, &stored).await? {
            histories.extend(
                traced
                    .ledger
                    .map(|ledger| (key_of(traced.stored.id()), ledger)),
            );
        }

        let mut with_history = Vec::with_capacity(batch.len());
        let mut ledgers = Vec::with_capacity(batch.len());
        let mut versions_before = Vec::with_capacity(batch.len());
        for document in batch {
            let key = key_of(document.id.view());
            let Some(current) = found.get(&key) else {
                obstacles.push(document.blocked_by(&Obstacle::Deleted));
                continue;
            };
            let Some(ledger) = histories.remove(&key) else {
                obstacles.push(document.blocked_by(&Obstacle::HistoryGone));
                continue;
            };
            // Its versions are those of a life that another program has ended.
            if ledger.lineage() != document.lineage {
                obstacles.push(document.blocked_by(&Obstacle::DeletedAndCameBack));
                continue;
            }
            with_history.push((document, current));
            ledgers.push(ledger);
            versions_before.push(document.versions.start() - 1);
        }
        read_ahead_to_rebuild(collection.store(), &mut ledgers, &versions_before).await?;

        for ((document, current), ledger) in with_history.into_iter().zip(ledgers) {
            match reverse(&collection, undone, current, &ledger, &document.versions).await? {
                Reversal::Unneeded => {}
                Reversal::Change(change) => plan.push(PlannedChange {
                    collection: collection.clone(),
                    change: *change,
                }),
                Reversal::Blocked(why) => obstacles.push(document.blocked_by(&why)),
            }
        }
    }

    if obstacles.is_empty() {
        return Ok(plan);
    }
    Err(Error::Refused(format!(
        "cannot undo {undone}: later edits are in the way in {}",
        first_few(&obstacles)
    )))
}

fn batches_of_one_collection(touched: &[Touched]) -> Vec<&[Touched]> {
    touched
        .chunk_by(|a, b| a.collection == b.collection)
        .flat_map(|run| run.chunks(BATCH_DOCUMENTS))
        .collect()
}

/// The collection that the revision was written to, which may not be the one that its schema names.
fn collection_of(db: &DatabaseContext, document: &Touched) -> Result<CollectionContext> {
    let family = match db
        .schemas()
        .of_revision(&document.type_name, &document.collection)
    {
        Some(class) => db.schemas().model().family_of(class.id),
        None => db.schemas().get(&document.type_name)?.id,
    };
    db.collection_of(family).with_name(&document.collection)
}

fn first_few(obstacles: &[String]) -> String {
    if obstacles.len() <= MOST_NAMED {
        return obstacles.join(", ");
    }
    let (named, others) = obstacles.split_at(MOST_NAMED);
    format!("{}, and {} more", named.join(", "), others.len())
}
