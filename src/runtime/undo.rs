//! Taking back a whole operation, as new revisions.

use futures_util::TryStreamExt;
use indexmap::IndexMap;

use super::stage::Staged;

use super::blame::leaf_edits;
use super::ledger::Ledger;
use super::loaded::Loaded;
use super::transaction::Retries;
use super::{Action, Collection, Database, Written};
use crate::revision::{Lineage, RevisionKind, RevisionRecord, is_mark};
use crate::store::{LogFilter, Order};
use crate::value::{Edit, Step, Tree, Value, diff, key_of, show_steps};
use crate::{Error, OperationId, Result, Schema};

/// What an operation did to one document: a run of its versions.
struct Touched {
    collection: String,
    type_name: String,
    id: Value,
    versions: std::ops::RangeInclusive<u64>,
}

/// `Err` inside says why the document is in the way.
type Reversal = std::result::Result<Option<Staged>, String>;

/// The options of [`Database::undo`]. There are none of its own yet.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Undo;

impl Database {
    /// Takes back every change of an operation, and keeps later edits to other paths.
    ///
    /// It is refused, naming the documents, where a later edit touched the same path or shifted its
    /// list. It runs in a transaction where the store has them. Elsewhere, if it is interrupted,
    /// calling it again finishes it. Undoing a creation deletes, without applying delete rules.
    pub fn undo(&self, undone: OperationId) -> Action<'static, Written, Undo> {
        Action::new(self, move |db, Undo| async move {
            db.atomically(|db| async move {
                let (mut operation, mut retries) = (db.operation()?, Retries::new());
                operation.undoes = Some(undone);
                let touched = db.touched_by(undone).await?;
                loop {
                    let attempt = async {
                        db.apply_changes(&mut operation, db.plan_undo(undone, &touched).await?)
                            .await
                    };
                    let outcome = match attempt.await {
                        Ok(None) => return Ok(operation.report(touched.len() as u64)),
                        Ok(Some(conflict)) => retries.after(conflict).await,
                        Err(error) => Err(error),
                    };
                    outcome.map_err(|error| db.stopped(&operation, error))?;
                }
            })
            .await
        })
    }

    /// Newest first, so that unique values are given up before they are taken back.
    async fn touched_by(&self, operation: OperationId) -> Result<IndexMap<Lineage, Touched>> {
        let mut touched: IndexMap<Lineage, Touched> = IndexMap::new();
        let mut batches = self
            .store
            .log(LogFilter {
                operation: Some(operation),
                ..LogFilter::default()
            })
            .await?;
        while let Some(batch) = batches.try_next().await? {
            for record in batch {
                let entry = RevisionRecord::decode(record.view())?;
                if matches!(
                    entry.kind,
                    RevisionKind::Redact | RevisionKind::Migrate | RevisionKind::Adopt
                ) {
                    return Err(Error::Refused(format!(
                        "operation {operation} is of the kind `{}`, which cannot be undone",
                        entry.kind.as_str()
                    )));
                }
                let (
                    version,
                    RevisionRecord {
                        key,
                        collection,
                        type_name,
                        id,
                        ..
                    },
                ) = (entry.version(), entry);
                let known = touched.entry(key.lineage()).or_insert(Touched {
                    collection,
                    type_name,
                    id,
                    versions: version..=version,
                });
                known.versions =
                    version.min(*known.versions.start())..=version.max(*known.versions.end());
            }
        }
        if touched.is_empty() {
            Err(Error::no_history(format!(
                "no revision belongs to operation {operation}"
            )))
        } else {
            Ok(touched)
        }
    }

    async fn plan_undo(
        &self,
        undone: OperationId,
        touched: &IndexMap<Lineage, Touched>,
    ) -> Result<Vec<(Collection, Staged)>> {
        const NAMED: usize = 20;
        let (mut changes, mut obstacles) = (Vec::new(), Vec::new());
        let touched: Vec<&Touched> = touched.values().collect();
        for run in touched
            .chunk_by(|a, b| a.collection == b.collection)
            .flat_map(|run| run.chunks(super::commit::BATCH))
            .collect::<Vec<_>>()
        {
            let family = self
                .schemas()
                .model()
                .family_of(self.schemas().get(&run[0].type_name)?.id);
            let collection = self.collection_of(family).with_name(&run[0].collection)?;
            let found = collection
                .load_many(run.iter().map(|document| document.id.clone()).collect())
                .await?;
            for document in run {
                let current = found
                    .get(&key_of(document.id.view()))
                    .ok_or_else(|| collection.not_found(&document.id.view().to_bson()))?;
                match collection.reversal(undone, current, document).await? {
                    Ok(staged) => changes.extend(staged.map(|staged| (collection.clone(), staged))),
                    Err(why) => obstacles.push(format!(
                        "{} {} ({why})",
                        document.type_name,
                        crate::codec::json::show(document.id.view())
                    )),
                }
            }
        }
        if obstacles.is_empty() {
            return Ok(changes);
        }
        let more = if obstacles.len() > NAMED {
            format!(", and {} more", obstacles.len() - NAMED)
        } else {
            String::new()
        };
        Err(Error::Refused(format!(
            "cannot undo {undone}: later edits are in the way in {}{more}",
            obstacles[..obstacles.len().min(NAMED)].join(", ")
        )))
    }
}

/// The document on both sides of an operation, in one version of its type.
struct Sides {
    before: Option<Value>,
    after: Option<Value>,
    schema: u32,
}

impl Sides {
    /// The operation's edits, but for those to values that were redacted since.
    fn edits(&self) -> Vec<Edit> {
        let (Some(before), Some(after)) = (&self.before, &self.after) else {
            return Vec::new();
        };
        let mut edits = diff(before.view(), after.view());
        edits.retain(|edit| {
            !edit
                .before
                .iter()
                .chain(&edit.after)
                .any(|value| is_mark(value.view()))
        });
        edits
    }

    fn migrate(&mut self, schema: &Schema, version: u32) -> std::result::Result<(), String> {
        for side in [&mut self.before, &mut self.after].into_iter().flatten() {
            *side = schema
                .upgrade_between(side.view(), self.schema, version, is_mark)
                .map_err(|why| format!("its old state cannot be migrated: {why}"))?;
        }
        self.schema = version;
        Ok(())
    }

    /// Carries the operation past the `later` revisions and the `unrecorded` edits, and returns its
    /// edits as they would be now, or what is in the way.
    fn carry(
        &mut self,
        schema: &Schema,
        later: &[RevisionRecord],
        unrecorded: &[Edit],
    ) -> std::result::Result<Vec<Edit>, String> {
        let (is_creation, mut ours) = (self.before.is_none(), self.edits());
        let check = |ours: &[Edit], theirs: &[Edit]| {
            let is_erased = |edit: &Edit| {
                edit.before
                    .as_ref()
                    .is_some_and(|value| is_mark(value.view()))
            };
            let is_in_the_way = |edit: &&Edit| {
                !is_erased(edit) && (is_creation || ours.iter().any(|ours| collides(ours, edit)))
            };
            match theirs.iter().find(is_in_the_way) {
                None => Ok(()),
                Some(edit) if edit.path.is_empty() => {
                    Err("it was deleted and came back since".to_owned())
                }
                Some(edit) => Err(format!("`{}` changed since", show_steps(&edit.path))),
            }
        };
        for entry in later {
            if entry.schema > self.schema {
                self.migrate(schema, entry.schema)?;
                ours = self.edits();
            }
            if !matches!(entry.kind, RevisionKind::Redact | RevisionKind::Migrate) {
                check(&ours, &leaf_edits(entry))?;
            }
        }
        check(&ours, unrecorded)?;
        Ok(ours)
    }
}

impl Collection {
    async fn reversal(
        &self,
        undone: OperationId,
        current: &Loaded,
        touched: &Touched,
    ) -> Result<Reversal> {
        let Some(ledger) = Ledger::open(self, current.stored.clone()).await? else {
            return Ok(Err("its history is gone".into()));
        };
        let (first, last) = (*touched.versions.start(), *touched.versions.end());
        let mut entries = ledger.entries(first..=u64::MAX, Order::OldestFirst);
        let (mut later, mut oldest_schema, mut schema) = (Vec::new(), None, 1);
        while let Some(entry) = entries.next().await? {
            if entry.version() > last {
                later.push(entry);
            } else if entry.operation != undone {
                return Ok(Err(format!(
                    "version {} came between its changes",
                    entry.version()
                )));
            } else {
                schema = entry.schema;
                oldest_schema.get_or_insert(schema);
            }
        }
        if oldest_schema.is_some_and(|oldest| oldest != schema) {
            return Ok(Err("it was migrated between the operation's changes".into()));
        }
        if is_undone(undone, &later) {
            return Ok(Ok(None));
        }
        let before = if first > 1 {
            ledger.state_at(first - 1).await?
        } else {
            None
        };
        let mut sides = Sides {
            before,
            after: ledger.state_at(last).await?,
            schema,
        };
        let now = match (&sides.before, &sides.after, current.stored.body()) {
            (_, Some(_), Some(now)) => now,
            (None, _, None) => return Ok(Ok(None)),
            (Some(_), Some(_), None) => return Ok(Err("it was deleted since".into())),
            (Some(before), None, None) if later.iter().all(|entry| entry.whole() == Some(None)) => {
                return self
                    .stage_past(current, before.view(), schema, None, RevisionKind::Undo)
                    .map(Ok);
            }
            (_, None, _) => return Ok(Err("it came back since".into())),
        };
        let recorded = ledger.state_at(ledger.head.version).await?;
        let unrecorded = recorded
            .map(|recorded| diff(recorded.view(), now))
            .unwrap_or_default();
        let ours = match sides.carry(self.schema(), &later, &unrecorded) {
            Ok(ours) => ours,
            Err(why) => return Ok(Err(why)),
        };
        if sides.before.is_none() {
            return self
                .stage_delete(current, RevisionKind::Undo)
                .map(|staged| Ok(Some(staged)));
        }
        let mut tree = Tree::from(now);
        if ours
            .iter()
            .rev()
            .try_for_each(|edit| tree.undo(edit))
            .is_none()
        {
            return Ok(Err("its shape changed since".into()));
        }
        // A document whose migration fails stays in its old version, as it does when it is saved.
        let version = if current.upgraded().is_some() {
            current.stored.schema_version()
        } else {
            u32::MAX
        };
        self.stage_past(
            current,
            tree.into_value().view(),
            version,
            None,
            RevisionKind::Undo,
        )
        .map(Ok)
    }
}

/// Whether one of the `later` revisions took `operation` back, and was not taken back in its turn.
fn is_undone(operation: OperationId, later: &[RevisionRecord]) -> bool {
    let mut undone = foldhash::HashSet::default();
    for entry in later.iter().rev() {
        if !undone.contains(&entry.operation) {
            undone.extend(entry.undoes);
        }
    }
    undone.contains(&operation)
}

/// Whether a later edit touched what `ours` did, or moved it within its list.
fn collides(ours: &Edit, theirs: &Edit) -> bool {
    if let (true, Some((Step::Index(shifted), list))) =
        (theirs.shifts_a_list(), theirs.path.split_last())
        && ours.path.starts_with(list)
        && let Some(Step::Index(index)) = ours.path.get(list.len())
    {
        return shifted <= index;
    }
    // An item that we removed is not the one that now stands at its index.
    let names_a_gap = ours.shifts_a_list() && ours.after.is_none();
    ours.path.starts_with(&theirs.path) && ours.path.len() > theirs.path.len()
        || theirs.path.starts_with(&ours.path) && !names_a_gap
}
