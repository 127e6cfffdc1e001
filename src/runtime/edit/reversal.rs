//! Taking back what an operation did to one document, and keeping what came after.
//!
//! The operation is the difference between the document before it and after it. The later revisions
//! are replayed from there, to learn what they touched and where they left each item of a list.
//! A migration changes the names on every side. So the operation is first taken back from the
//! document as the migration found it, and both that and the result are migrated along.

use std::fmt;
use std::ops::RangeInclusive;

use super::comeback::{OldState, stage_old_state};
use super::revert::leaves_deleted;
use crate::revision::{
    self, Clash, ClashKind, Head, Provenance, RevisionKind, RevisionRecord, Stamp, State, is_mark,
};
use crate::runtime::context::{CollectionContext, LoadedDocument};
use crate::runtime::past::items::lists_across;
use crate::runtime::past::ledger::Ledger;
use crate::runtime::past::policy::Policy;
use crate::runtime::write::outside::may_be_edited_outside;
use crate::runtime::write::stage::{StagedChange, stage_deletion};
use crate::store::Order;
use crate::value::{Lists, Value, View, show_steps};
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
    Clash(Clash),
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
            Self::Clash(Clash { path, kind }) => {
                let path = show_steps(path);
                match kind {
                    ClashKind::Changed => write!(f, "`{path}` changed since"),
                    ClashKind::Removed => write!(f, "the item at `{path}` was removed since"),
                    ClashKind::Moved => write!(f, "the item at `{path}` was moved since"),
                    ClashKind::KeyTaken => write!(f, "`{path}` has a removed item's key again"),
                    ClashKind::Unclear => write!(
                        f,
                        "`{path}` changed since, and without a `key` it is unclear which item is which"
                    ),
                }
            }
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
            own.push(revision);
        } else {
            let version = revision.version();
            return Ok(Reversal::Blocked(Obstacle::RivalInBetween { version }));
        }
    }
    let schema_version = own.last().map_or(1, |last| last.schema);
    if own.iter().any(|revision| revision.schema != schema_version) {
        return Ok(Reversal::Blocked(Obstacle::MigratedInBetween));
    }
    if is_undone(undone, &later) {
        return Ok(Reversal::Unneeded);
    }

    let before = state_before(ledger, *versions.start(), own.first()).await?;
    let after = ledger.state_at(*versions.end()).await?;

    match (before, after, current.stored.body()) {
        // It made or edited a document that is still there.
        (before, Some(after), Some(now)) => {
            let class = collection.schema().class_of(now);
            let mut carried = Carried::new(&class, before, after, schema_version);
            // A save that mended a document in order to migrate it did both in one revision.
            if schema_version > 1 && carried.before.is_some() {
                let earlier = ledger.revision(versions.start() - 1).await?.schema;
                if let Err(obstacle) = carried.migrate_before(earlier) {
                    return Ok(Reversal::Blocked(obstacle));
                }
            }
            for revision in &later {
                if let Some(obstacle) = carried.advance(revision)? {
                    return Ok(Reversal::Blocked(obstacle));
                }
            }
            if may_be_edited_outside(collection, &current.stored) {
                carried.take_in_unrecorded(now, ledger.head);
            }
            match carried.taken_back_from(now) {
                Ok(fields) => stage_on_live(collection, current, fields),
                Err(obstacle) => Ok(Reversal::Blocked(obstacle)),
            }
        }
        // It made one that is gone anyway.
        (None, _, None) => Ok(Reversal::Unneeded),
        (Some(_), Some(_), None) => Ok(Reversal::Blocked(Obstacle::Deleted)),
        // It deleted one that has stayed deleted.
        (Some(before), None, None) if later.iter().all(leaves_deleted) => {
            let version = versions.start() - 1;
            let old =
                OldState::at(collection, ledger, version, before.view(), schema_version).await?;
            Ok(stage_old_state(collection, current, old, RevisionKind::Undo)?.into())
        }
        (_, None, _) => Ok(Reversal::Blocked(Obstacle::CameBack)),
    }
}

/// The document that the `first` revision of an operation, which made `version`, started from.
async fn state_before(
    ledger: &Ledger,
    version: u64,
    first: Option<&RevisionRecord>,
) -> Result<Option<Value>> {
    // What was deleted comes back with all that history holds of it, as it does in a restore.
    if let Some(first) = first.filter(|first| first.is_reframed && !leaves_deleted(first)) {
        let mut state = State::default();
        state.reframe_for(first)?;
        return Ok(state.to_value());
    }
    match version - 1 {
        0 => Ok(None),
        earlier => ledger.state_at(earlier).await,
    }
}

/// Without `fields`, the document is deleted.
fn stage_on_live(
    collection: &CollectionContext,
    current: &LoadedDocument,
    fields: Option<Value>,
) -> Result<Reversal> {
    let Some(fields) = fields else {
        let deletion = stage_deletion(collection, current, RevisionKind::Undo)?;
        return Ok(Some(deletion).into());
    };

    // A document whose migration fails stays as it is, as it does when it is saved.
    let migrate_from = match current.upgraded() {
        Some(_) => current.stored.schema_version(),
        None => collection.type_version(),
    };
    let old = OldState::edited(fields.view(), migrate_from);
    Ok(stage_old_state(collection, current, old, RevisionKind::Undo)?.into())
}

/// An operation on one document, as it is carried through the later revisions.
struct Carried<'a> {
    class: &'a Schema,
    /// `None` if the operation created the document.
    before: Option<Value>,
    after: Value,
    /// The version of the type that those two are in.
    schema_version: u32,
    /// The document as the revisions so far have left it, and what they did to `after`.
    state: State,
    provenance: Provenance,
}

impl<'a> Carried<'a> {
    fn new(class: &'a Schema, before: Option<Value>, after: Value, schema_version: u32) -> Self {
        Carried {
            class,
            before,
            state: State::new(Some(after.clone())),
            after,
            schema_version,
            provenance: Provenance::new(Stamp::Start),
        }
    }

    /// Brings `before` from the `earlier` version of the type to that of `after`.
    fn migrate_before(&mut self, earlier: u32) -> Result<(), Obstacle> {
        if let Some(before) = self
            .before
            .as_mut()
            .filter(|_| earlier < self.schema_version)
        {
            let upgraded =
                self.class
                    .upgrade_between(before.view(), earlier, self.schema_version, is_mark);
            *before = upgraded.map_err(Obstacle::CannotMigrate)?;
        }
        Ok(())
    }

    fn advance(&mut self, revision: &RevisionRecord) -> Result<Option<Obstacle>> {
        if leaves_deleted(revision) {
            return Ok(Some(Obstacle::DeletedAndCameBack));
        }

        let lists = lists_across(self.class, revision, self.schema_version);
        if revision.schema <= self.schema_version {
            self.provenance
                .advance(&mut self.state, revision, &*lists)?;
            return Ok(None);
        }

        let found = self.state.to_value().unwrap_or_else(|| self.after.clone());
        self.state.advance(revision)?;
        Ok(self.migrate(found.view(), revision, &*lists).err())
    }

    /// Starts again from `found`, which is the document that `migration` was made on.
    fn migrate(
        &mut self,
        found: View<'_>,
        migration: &RevisionRecord,
        lists: &dyn Lists,
    ) -> Result<(), Obstacle> {
        let taken_back = self.taken_back_from(found)?;
        let migrated = self.state.to_value().unwrap_or_else(|| found.to_value());
        self.provenance = Provenance::new(Stamp::Start);

        if let Some(taken_back) = taken_back {
            self.before = Some(self.upgraded(taken_back.view(), migration.schema)?);
            self.after = self.upgraded(found, migration.schema)?;
            // A program's own migration need not give the same result twice.
            let ours = Some(self.after.view());
            let version = migration.version();
            self.provenance
                .compare(ours, Some(migrated.view()), version, lists);
        }
        self.schema_version = migration.schema;
        Ok(())
    }

    fn upgraded(&self, fields: View<'_>, version: u32) -> Result<Value, Obstacle> {
        let upgraded = self
            .class
            .upgrade_between(fields, self.schema_version, version, is_mark);
        upgraded.map_err(Obstacle::CannotMigrate)
    }

    /// Takes in another program's edits, as the version after `head` that will record them.
    fn take_in_unrecorded(&mut self, now: View<'_>, head: Head) {
        let policy = Policy::of(self.class, self.schema_version);
        let written = self.state.to_value().map(|state| {
            let written = Policy::as_last_written(state.view(), head.withheld, now);
            policy.without_incidentals(written.view())
        });
        let written = written.as_ref().map(Value::view);
        let now = policy.without_incidentals(now);

        let lists = self.class.stored_lists(self.schema_version);
        self.provenance
            .compare(written, Some(now.view()), head.version + 1, &lists);
    }

    /// `now` without the operation. `None` is no document.
    fn taken_back_from(&self, now: View<'_>) -> Result<Option<Value>, Obstacle> {
        let Some(before) = &self.before else {
            // Undoing a creation deletes, which would take every later edit with it.
            return match self.provenance.first_change() {
                Some(path) => Err(Obstacle::Clash(Clash {
                    path,
                    kind: ClashKind::Changed,
                })),
                None => Ok(None),
            };
        };

        // Where the sides have a mark, `now` stays as it is.
        let policy = Policy::of(self.class, self.schema_version);
        let before = policy.reversible(before.view());
        let after = policy.reversible(self.after.view());
        let lists = self.class.stored_lists(self.schema_version);
        let reversed = |now: View<'_>| {
            let sides = revision::Sides {
                before: before.view(),
                after: after.view(),
                now,
            };
            revision::reverse(sides, &self.provenance, &lists).map_err(Obstacle::Clash)
        };

        // Only in the sides' own form can an item that someone has put back be recognised.
        if !policy.is_empty() {
            reversed(policy.reversible(now).view())?;
        }
        reversed(now).map(Some)
    }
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
