//! What changed at one path, as callers see it.

use bson::Bson;

use super::items::lists_across;
use super::ledger::Ledger;
use super::locate::history_of;
use super::names::shown;
use crate::revision::{Mark, Provenance, Stamp, State, masks_in};
use crate::runtime::context::CollectionContext;
use crate::schema::Naming;
use crate::store::Order;
use crate::validate::TypeLists;
use crate::value::{
    Difference, Edit, Lists, Move, Renamed, Step, Traced, Value, View, differences, show_steps,
    trace_back,
};
use crate::{Result, Schema};

/// One change to one path.
///
/// Applied in order, changes lead from one version to the other. So an item that moved in its list
/// is two of them: a removal that has [`moved_to`](Self::moved_to), and an insertion that has
/// [`moved_from`](Self::moved_from). Any edits of the item follow the insertion.
#[derive(Debug, Clone, PartialEq)]
pub struct Change {
    path: String,
    steps: Vec<Step>,
    before: Option<Bson>,
    after: Option<Bson>,
    is_redacted: bool,
    is_masked: bool,
    moved_from: Option<usize>,
    moved_to: Option<usize>,
}

impl Change {
    /// An edit as it is, for one that has declared names already or whose type is unknown.
    pub(crate) fn from_declared(difference: &Difference) -> Change {
        let edit = &difference.edit;
        Change {
            path: show_steps(&edit.path),
            steps: edit.path.clone(),
            before: edit.before.as_ref().map(|value| value.view().to_bson()),
            after: edit.after.as_ref().map(|value| value.view().to_bson()),
            is_redacted: false,
            is_masked: false,
            moved_from: source_of(difference),
            moved_to: destination_of(difference),
        }
    }

    /// An edit of stored fields, under declared names and without what was redacted.
    pub(super) fn from_stored(collection: &CollectionContext, difference: &Difference) -> Change {
        let edit = &difference.edit;
        let model = collection.model();
        let (steps, node) = model.follow(collection.root(), &edit.path, Naming::Declared);
        let before = edit.before.as_ref().map(Value::view);
        let after = edit.after.as_ref().map(Value::view);

        Change {
            path: show_steps(&steps),
            steps,
            before: before.and_then(|value| shown(collection, node, value)),
            after: after.and_then(|value| shown(collection, node, value)),
            is_redacted: holds(edit, Mark::Redacted),
            is_masked: holds(edit, Mark::Masked),
            moved_from: source_of(difference),
            moved_to: destination_of(difference),
        }
    }

    /// The dot path. An index counts its list as the earlier changes of the revision left it.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// The same path, with keys and indexes told apart.
    pub fn steps(&self) -> &[Step] {
        &self.steps
    }

    /// The value before. `None` if it was added, redacted or masked.
    pub fn before(&self) -> Option<&Bson> {
        self.before.as_ref()
    }

    /// The value after. `None` if it was removed, redacted or masked.
    pub fn after(&self) -> Option<&Bson> {
        self.after.as_ref()
    }

    /// Whether either value, or part of one, has been erased.
    pub fn is_redacted(&self) -> bool {
        self.is_redacted
    }

    /// If this inserts an item that moved, the index that the item had in the old list.
    pub fn moved_from(&self) -> Option<usize> {
        self.moved_from
    }

    /// If this removes an item that moved, the index that the item has in the new list.
    pub fn moved_to(&self) -> Option<usize> {
        self.moved_to
    }

    /// Whether either value, or part of one, is left out because its field is masked.
    pub fn is_masked(&self) -> bool {
        self.is_masked
    }
}

fn holds(edit: &Edit, mark: Mark) -> bool {
    edit.before
        .iter()
        .chain(&edit.after)
        .any(|value| mark.is_in(value.view()))
}

/// An unrecorded field has only a mark in history, whose coming and going is no change.
pub(super) fn is_shown(Difference { edit, .. }: &Difference) -> bool {
    !edit
        .before
        .iter()
        .chain(&edit.after)
        .any(|value| value.view() == Mark::Unrecorded.view())
}

fn source_of(difference: &Difference) -> Option<usize> {
    let Move { from, .. } = difference.moved?;
    difference.edit.after.is_some().then_some(from)
}

fn destination_of(difference: &Difference) -> Option<usize> {
    let Move { to, .. } = difference.moved?;
    difference.edit.before.is_some().then_some(to)
}

/// What differs between two states. An absent document counts as an empty one, so that a creation
/// or a deletion lists its fields.
pub(crate) fn differences_between(
    old: Option<View<'_>>,
    new: Option<View<'_>>,
    lists: &dyn Lists,
) -> Vec<Difference> {
    let old = old.unwrap_or(View::EMPTY_DOC);
    let new = new.unwrap_or(View::EMPTY_DOC);
    differences(&[], Some(old), Some(new), lists, &|_| false)
}

pub(crate) async fn diff_versions(
    collection: &CollectionContext,
    id: &Bson,
    from: u64,
    to: u64,
) -> Result<Vec<Change>> {
    let ledger = history_of(collection, id).await?;
    let old = state_or_nothing(&ledger, from).await?;
    let new = state_or_nothing(&ledger, to).await?;

    let old = old.as_ref().map(Value::view);
    let new = new.as_ref().map(Value::view);

    let class = collection
        .schema()
        .class_of(new.or(old).unwrap_or(View::EMPTY_DOC));
    let lists = Renamed {
        old: class.stored_lists(type_version_at(collection, &ledger, from).await?),
        new: class.stored_lists(type_version_at(collection, &ledger, to).await?),
    };
    let mut found = differences_between(old, new, &lists);
    found.retain(is_shown);

    if let (Some(old), Some(new)) = (old, new) {
        let versions = [(from, old), (to, new)];
        let later = if from > to { &lists.old } else { &lists.new };
        found.extend(changed_masks(&ledger, &class, versions, later).await?);
    }
    Ok(found
        .iter()
        .map(|found| Change::from_stored(collection, found))
        .collect())
}

async fn type_version_at(
    collection: &CollectionContext,
    ledger: &Ledger,
    version: u64,
) -> Result<u32> {
    if version == 0 || collection.type_version() == 1 {
        return Ok(1);
    }
    Ok(ledger.revision(version).await?.schema)
}

/// Two masks look alike, so the revisions in between must say which of the values changed. The
/// paths are those of the second of the two `versions`.
async fn changed_masks(
    ledger: &Ledger,
    class: &Schema,
    mut versions: [(u64, View<'_>); 2],
    lists: &TypeLists<'_>,
) -> Result<Vec<Difference>> {
    let runs_backwards = versions[0].0 > versions[1].0;
    versions.sort_by_key(|&(version, _)| version);
    let [(first, earlier), (last, later)] = versions;
    if !Mark::Masked.is_in(earlier) || !Mark::Masked.is_in(later) || first == last {
        return Ok(Vec::new());
    }

    let mut provenance = Provenance::new(Stamp::Start);
    let mut state = State::new(Some(earlier.to_value()));
    let mut walk = ledger.walk(first + 1..=last, Order::OldestFirst);
    while let Some(revision) = walk.next().await? {
        provenance.advance(&mut state, &revision, &*lists_across(class, &revision, 1))?;
    }

    let mask = Some(Mark::Masked.view());
    let mut changed = Vec::new();
    for steps in masks_in(later) {
        // An item that was added is shown whole already.
        if provenance.is_written_at(&steps)
            && let Traced::At(was) = trace_back(&steps, earlier, later, lists).outcome
            && earlier.at_steps(&was) == mask
        {
            let path = if runs_backwards { was } else { steps };
            changed.push(Edit::new(path, mask, mask).into());
        }
    }
    Ok(changed)
}

/// Version 0 is the document before it existed.
async fn state_or_nothing(ledger: &Ledger, version: u64) -> Result<Option<Value>> {
    if version == 0 {
        return Ok(None);
    }
    ledger.state_at(version).await
}
