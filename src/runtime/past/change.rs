//! What changed at one path, as callers see it.

use bson::Bson;

use super::ledger::Ledger;
use super::names::shown;
use crate::Result;
use crate::revision::has_mark;
use crate::runtime::context::CollectionContext;
use crate::schema::Naming;
use crate::value::{Difference, Lists, Move, Renamed, Step, Value, View, differences, show_steps};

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
            is_redacted: before.is_some_and(has_mark) || after.is_some_and(has_mark),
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

    /// The value before. `None` if it was added, or redacted.
    pub fn before(&self) -> Option<&Bson> {
        self.before.as_ref()
    }

    /// The value after. `None` if it was removed, or redacted.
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
    let ledger = Ledger::of_id(collection, id).await?;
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
    let found = differences_between(old, new, &lists);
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

/// Version 0 is the document before it existed.
async fn state_or_nothing(ledger: &Ledger, version: u64) -> Result<Option<Value>> {
    if version == 0 {
        return Ok(None);
    }
    ledger.state_at(version).await
}
