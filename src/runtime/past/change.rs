//! What changed at one path, as callers see it.

use bson::Bson;

use super::ledger::Ledger;
use super::names::shown;
use crate::Result;
use crate::revision::has_mark;
use crate::runtime::context::CollectionContext;
use crate::schema::Naming;
use crate::value::{Edit, Step, Value, View, diff, show_steps};

/// One change to one path.
#[derive(Debug, Clone, PartialEq)]
pub struct Change {
    path: String,
    steps: Vec<Step>,
    before: Option<Bson>,
    after: Option<Bson>,
    is_redacted: bool,
}

impl Change {
    /// An edit as it is, for one that has declared names already or whose type is unknown.
    pub(crate) fn from_edit(edit: &Edit) -> Change {
        Change {
            path: show_steps(&edit.path),
            steps: edit.path.clone(),
            before: edit.before.as_ref().map(|value| value.view().to_bson()),
            after: edit.after.as_ref().map(|value| value.view().to_bson()),
            is_redacted: false,
        }
    }

    /// An edit of stored fields, under declared names and without what was redacted.
    pub(super) fn from_stored_edit(collection: &CollectionContext, edit: &Edit) -> Change {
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
}

/// The edits between two states. An absent document counts as an empty one, so that a creation or
/// a deletion lists its fields.
pub(super) fn edits_between(old: Option<&Value>, new: Option<&Value>) -> Vec<Edit> {
    diff(
        old.map_or(View::EMPTY_DOC, Value::view),
        new.map_or(View::EMPTY_DOC, Value::view),
    )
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

    Ok(edits_between(old.as_ref(), new.as_ref())
        .iter()
        .map(|edit| Change::from_stored_edit(collection, edit))
        .collect())
}

/// Version 0 is the document before it existed.
async fn state_or_nothing(ledger: &Ledger, version: u64) -> Result<Option<Value>> {
    if version == 0 {
        return Ok(None);
    }
    ledger.state_at(version).await
}
