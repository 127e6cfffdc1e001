//! Taking back a whole operation, as new revisions.

use futures_util::TryStreamExt;
use indexmap::IndexMap;

use super::commit::Staged;
use super::history::leaf_edits;
use super::ledger::Ledger;
use super::loaded::Loaded;
use super::transaction::Retries;
use super::{Action, Collection, Database, Written};
use crate::revision::{Entry, Lineage, RevisionKind, has_mark, is_mark};
use crate::store::{LogFilter, Order};
use crate::value::{Edit, Step, Tree, Value, diff, key_of, show_steps};
use crate::{Error, OperationId, Result};

/// What an operation did to one document: a run of its versions.
struct Touched {
    collection: String,
    type_name: String,
    id: Value,
    versions: std::ops::RangeInclusive<u64>,
}

/// `Err` inside says why the document is in the way.
type Reversal = std::result::Result<Option<Staged>, String>;

impl Database {
    /// Takes back every change of an operation, and keeps later edits to other paths.
    ///
    /// It is refused, naming the documents, where a later edit touched the same path or shifted its
    /// list. It runs in a transaction where the store has them. Elsewhere, if it is interrupted,
    /// calling it again finishes it. Undoing a creation deletes, without applying delete rules.
    pub fn undo(&self, undone: OperationId) -> Action<'static, Written> {
        Action::new(self, move |db, ()| async move {
            db.atomically(|db| async move {
                let (mut operation, mut retries) = (db.operation()?, Retries::new());
                operation.undoes = Some(undone);
                let touched = db.touched_by(undone).await?;
                loop {
                    let attempt = async {
                        db.apply_changes(&mut operation, db.plan_undo(undone, &touched).await?).await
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
        let mut batches =
            self.store.log(LogFilter { operation: Some(operation), ..LogFilter::default() }).await?;
        while let Some(batch) = batches.try_next().await? {
            for record in batch {
                let entry = Entry::decode(record.view())?;
                if matches!(entry.kind, RevisionKind::Redact | RevisionKind::Migrate | RevisionKind::Adopt) {
                    return Err(Error::Refused(format!(
                        "operation {operation} is of the kind `{}`, which cannot be undone",
                        entry.kind.as_str()
                    )));
                }
                let (version, Entry { key, collection, type_name, id, .. }) = (entry.version(), entry);
                let known = touched.entry(key.lineage()).or_insert(Touched {
                    collection,
                    type_name,
                    id,
                    versions: version..=version,
                });
                known.versions = version.min(*known.versions.start())..=version.max(*known.versions.end());
            }
        }
        if touched.is_empty() {
            Err(Error::NoHistory(format!("no revision belongs to operation {operation}")))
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
            let family = self.schemas().model().family_of(self.schemas().get(&run[0].type_name)?.id);
            let collection = self.collection_of(family).with_name(&run[0].collection)?;
            let found =
                collection.load_many(run.iter().map(|document| document.id.clone()).collect()).await?;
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

impl Collection {
    async fn reversal(&self, undone: OperationId, current: &Loaded, touched: &Touched) -> Result<Reversal> {
        let Some(ledger) = Ledger::open(self, current.stored.clone()).await? else {
            return Ok(Err("its history is gone".into()));
        };
        let (first, last) = (*touched.versions.start(), *touched.versions.end());
        let mut later: Vec<Entry> = Vec::new();
        let mut entries = ledger.entries(first..=u64::MAX, Order::OldestFirst);
        let mut schema_version = 1;
        while let Some(entry) = entries.next().await? {
            if entry.undoes == Some(undone) {
                return Ok(Ok(None));
            } else if entry.version() > last {
                later.push(entry);
            } else if entry.operation != undone {
                return Ok(Err(format!("version {} came between its changes", entry.version())));
            } else {
                schema_version = entry.schema;
            }
        }
        let before = if first > 1 { ledger.state_at(first - 1).await? } else { None };
        let (after, recorded) = (ledger.state_at(last).await?, ledger.state_at(ledger.head.version).await?);
        let now = current.stored.body();
        let unrecorded =
            recorded.as_ref().zip(now).map(|(recorded, now)| diff(recorded.view(), now)).unwrap_or_default();
        let is_real = |edit: &Edit| !edit.before.as_ref().is_some_and(|value| is_mark(value.view()));
        let mut later_edits = later
            .iter()
            .filter(|entry| entry.kind != RevisionKind::Redact)
            .flat_map(leaf_edits)
            .chain(unrecorded)
            .filter(is_real);
        let (before, after, now) = match (before, after, now) {
            (Some(before), Some(after), Some(now)) => (before, after, now),
            (None, _, None) => return Ok(Ok(None)),
            (_, Some(_), None) => return Ok(Err("it was deleted since".into())),
            (_, None, Some(_)) => return Ok(Err("it came back since".into())),
            (None, Some(_), Some(_)) => {
                return match later_edits.next() {
                    Some(edit) => Ok(Err(format!("`{}` changed since its creation", show_steps(&edit.path)))),
                    None => self.stage_delete(current, RevisionKind::Undo).map(|staged| Ok(Some(staged))),
                };
            }
            (Some(_), None, None) if later.iter().any(|entry| entry.whole() != Some(None)) => {
                return Ok(Err("it came back since".into()));
            }
            (Some(before), None, None) => {
                return self
                    .stage_past(current, before.view(), schema_version, None, RevisionKind::Undo)
                    .map(Ok);
            }
        };
        let mut ours = diff(before.view(), after.view());
        ours.retain(|edit| !edit.before.iter().chain(&edit.after).any(|value| is_mark(value.view())));
        if let Some(edit) = later_edits.find(|theirs| ours.iter().any(|ours| collides(ours, theirs))) {
            return Ok(Err(format!("`{}` changed since", show_steps(&edit.path))));
        }
        let mut tree = Tree::from(now);
        if ours.iter().rev().try_for_each(|edit| tree.undo(edit)).is_none() {
            return Ok(Err("its shape changed since".into()));
        }
        let reverted = tree.into_value();
        let version = if has_mark(reverted.view()) || current.upgraded().is_some() {
            current.stored.schema_version()
        } else {
            u32::MAX
        };
        self.stage_past(current, reverted.view(), version, None, RevisionKind::Undo).map(Ok)
    }
}

/// Whether a later edit touched what `ours` did, or moved it within its list.
fn collides(ours: &Edit, theirs: &Edit) -> bool {
    if let (true, Some((Step::Index(shifted), list))) = (theirs.shifts_a_list(), theirs.path.split_last())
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
