//! Taking back what an operation did to one document, and keeping what came after.
//!
//! The operation's edits are the difference between the document before it and after it. They can
//! be undone on the present document only if each still points at the value that it made: so no
//! later edit, recorded or not, may have touched that value or shifted the list around it. A later
//! migration moves values too, so both sides are migrated along, and the edits worked out again.

use std::fmt;
use std::ops::RangeInclusive;

use super::revert::{OldState, leaves_deleted, stage_old_state};
use crate::revision::{RevisionKind, RevisionRecord, is_mark};
use crate::runtime::context::{CollectionContext, LoadedDocument};
use crate::runtime::past::blame::leaf_edits;
use crate::runtime::past::ledger::Ledger;
use crate::runtime::write::stage::{StagedChange, stage_deletion};
use crate::store::Order;
use crate::value::{Edit, Step, Tree, Value, View, diff, show_steps};
use crate::{OperationId, Result, Schema};

pub(super) enum Reversal {
    Change(Box<StagedChange>),
    /// The document already is as the undo would leave it.
    Unneeded,
    Blocked(Obstacle),
}

impl From<Option<StagedChange>> for Reversal {
    fn from(change: Option<StagedChange>) -> Self {
        change.map_or(Reversal::Unneeded, |new| Reversal::Change(Box::new(new)))
    }
}

/// Why a document is in the way of an undo.
#[derive(Debug, PartialEq)]
pub(super) enum Obstacle {
    HistoryGone,
    RivalInBetween { version: u64 },
    MigratedInBetween,
    CannotMigrate(String),
    Deleted,
    CameBack,
    DeletedAndCameBack,
    Changed(Vec<Step>),
    Reshaped,
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::HistoryGone => write!(f, "its history is gone"),
            Self::RivalInBetween { version } => {
                write!(f, "version {version} came between its changes")
            }
            Self::MigratedInBetween => write!(f, "it was migrated between the operation's changes"),
            Self::CannotMigrate(why) => write!(f, "its old state cannot be migrated: {why}"),
            Self::Deleted => write!(f, "it was deleted since"),
            Self::CameBack => write!(f, "it came back since"),
            Self::DeletedAndCameBack => write!(f, "it was deleted and came back since"),
            Self::Changed(steps) => write!(f, "`{}` changed since", show_steps(steps)),
            Self::Reshaped => write!(f, "its shape changed since"),
        }
    }
}

/// `versions` are the first and the last that `undone` made of `current`, whose history is `ledger`.
pub(super) async fn reverse(
    collection: &CollectionContext,
    undone: OperationId,
    current: &LoadedDocument,
    ledger: &Ledger,
    versions: &RangeInclusive<u64>,
) -> Result<Reversal> {
    let mut own = Vec::new();
    let mut later = Vec::new();
    let mut walk = ledger.walk(*versions.start()..=u64::MAX, Order::OldestFirst);
    while let Some(revision) = walk.next().await? {
        if revision.version() > *versions.end() {
            later.push(revision);
        } else if revision.operation == undone {
            own.push(revision.schema);
        } else {
            let version = revision.version();
            return Ok(Reversal::Blocked(Obstacle::RivalInBetween { version }));
        }
    }
    if own.first() != own.last() {
        return Ok(Reversal::Blocked(Obstacle::MigratedInBetween));
    }
    if is_undone(undone, &later) {
        return Ok(Reversal::Unneeded);
    }

    let before = match versions.start() - 1 {
        0 => None,
        version => ledger.state_at(version).await?,
    };
    let sides = Sides {
        before,
        after: ledger.state_at(*versions.end()).await?,
        schema_version: own.last().copied().unwrap_or(1),
    };

    match (&sides.before, &sides.after, current.stored.body()) {
        // It made or edited a document that is still there.
        (_, Some(_), Some(now)) => {
            let recorded = ledger.state_at(ledger.head.version).await?;
            let unrecorded = recorded.map(|recorded| diff(recorded.view(), now));
            let since = Since {
                revisions: later,
                unrecorded: unrecorded.unwrap_or_default(),
            };
            reverse_on_live(collection, current, now, sides, &since)
        }
        // It made one that is gone anyway.
        (None, _, None) => Ok(Reversal::Unneeded),
        (Some(_), Some(_), None) => Ok(Reversal::Blocked(Obstacle::Deleted)),
        // It deleted one that has stayed deleted.
        (Some(before), None, None) if later.iter().all(leaves_deleted) => {
            stage_undo(collection, current, before.view(), sides.schema_version)
        }
        (_, None, _) => Ok(Reversal::Blocked(Obstacle::CameBack)),
    }
}

/// What happened to a document after the operation.
struct Since {
    revisions: Vec<RevisionRecord>,
    /// Another program's edits after the last of those.
    unrecorded: Vec<Edit>,
}

fn reverse_on_live(
    collection: &CollectionContext,
    current: &LoadedDocument,
    now: View<'_>,
    mut sides: Sides,
    since: &Since,
) -> Result<Reversal> {
    let edits = match sides.carry_to_present(collection.schema(), since) {
        Ok(edits) => edits,
        Err(obstacle) => return Ok(Reversal::Blocked(obstacle)),
    };
    if sides.is_creation() {
        let deletion = stage_deletion(collection, current, RevisionKind::Undo)?;
        return Ok(Some(deletion).into());
    }

    let mut tree = Tree::from(now);
    for edit in edits.iter().rev() {
        if tree.undo(edit).is_none() {
            return Ok(Reversal::Blocked(Obstacle::Reshaped));
        }
    }

    // A document whose migration fails stays as it is, as it does when it is saved.
    let migrate_from = match current.upgraded() {
        Some(_) => current.stored.schema_version(),
        None => collection.type_version(),
    };
    stage_undo(collection, current, tree.into_value().view(), migrate_from)
}

fn stage_undo(
    collection: &CollectionContext,
    current: &LoadedDocument,
    fields: View<'_>,
    schema_version: u32,
) -> Result<Reversal> {
    let old = OldState {
        fields,
        schema_version,
        only: None,
    };
    Ok(stage_old_state(collection, current, old, RevisionKind::Undo)?.into())
}

/// The document on both sides of an operation, in one version of its type.
struct Sides {
    before: Option<Value>,
    after: Option<Value>,
    schema_version: u32,
}

impl Sides {
    fn is_creation(&self) -> bool {
        self.before.is_none()
    }

    /// The operation's edits, but for those to values that were redacted since.
    fn edits(&self) -> Vec<Edit> {
        let (Some(before), Some(after)) = (&self.before, &self.after) else {
            return Vec::new();
        };
        let mut edits = diff(before.view(), after.view());
        edits.retain(|edit| !is_erased(&edit.before) && !is_erased(&edit.after));
        edits
    }

    fn migrate(&mut self, schema: &Schema, version: u32) -> Result<(), Obstacle> {
        for side in [&mut self.before, &mut self.after].into_iter().flatten() {
            *side = schema
                .upgrade_between(side.view(), self.schema_version, version, is_mark)
                .map_err(Obstacle::CannotMigrate)?;
        }
        self.schema_version = version;
        Ok(())
    }

    /// The operation's edits as they would be on the present document.
    fn carry_to_present(&mut self, schema: &Schema, since: &Since) -> Result<Vec<Edit>, Obstacle> {
        let mut ours = self.edits();
        for revision in &since.revisions {
            if revision.schema > self.schema_version {
                self.migrate(schema, revision.schema)?;
                ours = self.edits();
            }
            // These two were applied to the sides as well.
            if !matches!(revision.kind, RevisionKind::Redact | RevisionKind::Migrate) {
                self.check_clear(&ours, &leaf_edits(revision))?;
            }
        }
        self.check_clear(&ours, &since.unrecorded)?;
        Ok(ours)
    }

    fn check_clear(&self, ours: &[Edit], theirs: &[Edit]) -> Result<(), Obstacle> {
        for edit in theirs {
            // What was erased since is not there to be lost.
            if is_erased(&edit.before) {
                continue;
            }
            // Undoing a creation deletes, which would take every later edit with it.
            if self.is_creation() || ours.iter().any(|ours| collides(ours, edit)) {
                return Err(if edit.path.is_empty() {
                    Obstacle::DeletedAndCameBack
                } else {
                    Obstacle::Changed(edit.path.clone())
                });
            }
        }
        Ok(())
    }
}

fn is_erased(value: &Option<Value>) -> bool {
    value.as_ref().is_some_and(|value| is_mark(value.view()))
}

/// Whether one of the `later` revisions took `operation` back, and was not taken back in its turn.
fn is_undone(operation: OperationId, later: &[RevisionRecord]) -> bool {
    let mut undone = foldhash::HashSet::default();
    for revision in later.iter().rev() {
        if !undone.contains(&revision.operation) {
            undone.extend(revision.undoes);
        }
    }
    undone.contains(&operation)
}

/// Whether a later edit touched what `ours` did, or moved it within its list.
fn collides(ours: &Edit, theirs: &Edit) -> bool {
    if theirs.shifts_a_list()
        && let Some((Step::Index(shifted), list)) = theirs.path.split_last()
        && ours.path.starts_with(list)
        && let Some(Step::Index(index)) = ours.path.get(list.len())
    {
        return shifted <= index;
    }

    if theirs.path.starts_with(&ours.path) {
        // An item that we removed is not the one that now stands at its index.
        let removed_an_item = ours.shifts_a_list() && ours.after.is_none();
        return !removed_an_item;
    }
    ours.path.starts_with(&theirs.path)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::value::index_of;

    fn edit(path: &str, before: Option<i32>, after: Option<i32>) -> Edit {
        let steps = path.split('.').map(|part| match index_of(part) {
            Some(index) => Step::Index(index),
            None => Step::Key(part.into()),
        });
        let before = before.map(Value::from);
        let after = after.map(Value::from);
        Edit::new(
            steps.collect(),
            before.as_ref().map(Value::view),
            after.as_ref().map(Value::view),
        )
    }

    fn replacement(path: &str) -> Edit {
        edit(path, Some(1), Some(2))
    }

    #[test]
    fn an_edit_at_above_or_below_ours_is_in_the_way() {
        let ours = replacement("a.b");
        for path in ["a", "a.b", "a.b.c"] {
            assert!(collides(&ours, &replacement(path)), "{path}");
        }
        assert!(!collides(&ours, &replacement("a.c")));
    }

    #[test]
    fn an_insertion_is_in_the_way_only_of_the_items_that_it_shifts() {
        let ours = replacement("list.2.name");
        assert!(collides(&ours, &edit("list.2", None, Some(1))));
        assert!(!collides(&ours, &edit("list.3", None, Some(1))));
    }

    #[test]
    fn the_item_that_took_a_removed_ones_place_may_change() {
        let ours = edit("list.2", Some(1), None);
        assert!(!collides(&ours, &replacement("list.2.name")));
    }
}
