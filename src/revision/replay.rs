//! Moves a document's state through its revisions, in either direction.
//!
//! Replay rests on one invariant: each revision's edits were made on exactly the state that the one
//! before it left. The write path keeps that by recording another program's edit before its own.
//! Where it is broken, as by a lost revision, an edit that does not fit is an error.

use super::{RevisionRecord, agree, is_mark};
use crate::codec::json;
use crate::value::{Edit, Path, Tree, Value, View};
use crate::{Error, Result};

/// A document at one version. Empty before its creation and after its deletion.
#[derive(Debug, Clone, Default)]
pub(crate) struct State(Option<Tree>);

impl State {
    pub fn new(body: Option<Value>) -> Self {
        State(body.map(Tree::from))
    }

    pub fn to_value(&self) -> Option<Value> {
        self.0.as_ref().map(Tree::to_value)
    }

    /// The value at `path`, or the mark of a redaction on the way to it.
    pub fn read(&mut self, path: &Path) -> Option<Value> {
        let mut tree = self.0.as_mut()?;
        for part in path.parts() {
            if matches!(tree, Tree::Bytes(value) if is_mark(value.view())) {
                break;
            }
            tree = tree.child_mut(part)?;
        }
        Some(tree.to_value())
    }

    /// How many items the list at `path` has. `None` if there is no list.
    pub fn count_items(&mut self, path: &Path) -> Option<usize> {
        match self.0.as_mut()?.at_mut(path.parts())?.open() {
            Tree::List(items) => Some(items.len()),
            _ => None,
        }
    }

    /// Moves from the version before `record` to its own.
    pub fn advance(&mut self, record: &RevisionRecord) -> Result<()> {
        // A revision that holds the whole document needs no earlier state, so replay can start here.
        if let Some(body) = record.whole() {
            *self = State::new(body.cloned());
            return Ok(());
        }

        let applied = self
            .0
            .as_mut()
            .and_then(|tree| tree.apply_all(&record.edits));
        if applied.is_none() && !record.edits.is_empty() {
            return Err(misfit(record));
        }
        Ok(())
    }

    /// Retreats, and returns what `record` changed as edits that hold whole values and enter no list.
    pub fn retreat_whole(&mut self, record: &RevisionRecord) -> Result<Vec<Edit>> {
        let mut edits = outlines(record);
        for edit in &mut edits {
            edit.after = self.read(&Path::from_steps(&edit.path));
        }
        self.retreat(record)?;
        for edit in &mut edits {
            edit.before = self.read(&Path::from_steps(&edit.path));
        }
        Ok(edits)
    }

    /// Takes the form that the edits of `record`, the next revision, start from.
    pub fn reframe_for(&mut self, record: &RevisionRecord) -> Result<()> {
        if record.is_reframed {
            *self = State::default();
            self.advance(record)?;
            self.retreat(record)?;
        }
        Ok(())
    }

    /// Moves from the version of `record` to the one before it. If `record` is
    /// [reframed](RevisionRecord::is_reframed), that version must be rebuilt to go further back.
    pub fn retreat(&mut self, record: &RevisionRecord) -> Result<()> {
        // An edit at the root holds all that was there, whatever came after it.
        let mut edits = &record.edits[..];
        if let Some(at_root) = edits.iter().position(|edit| edit.path.is_empty()) {
            *self = State::new(edits[at_root].before.clone());
            edits = &edits[..at_root];
        }

        let undone = self.0.as_mut().and_then(|tree| tree.undo_all(edits));
        if undone.is_none() && !edits.is_empty() {
            return Err(misfit(record));
        }
        Ok(())
    }

    /// Advances, and says whether each `before` and the snapshot agree with the replay.
    pub fn advance_checking(&mut self, record: &RevisionRecord) -> bool {
        // Unrecorded fields may have changed since the last revision, so only the edits can be checked.
        if record.is_reframed {
            let is_sound = self.reframe_for(record).is_ok();
            return self.advance(record).is_ok() && is_sound;
        }

        let mut is_sound = record.edits.iter().all(|edit| self.apply_checking(edit));
        if is_sound && let Some(snapshot) = &record.snapshot {
            is_sound = self.is(Some(snapshot.view()));
        }

        // Sound or not, the whole document sets the state right, so one break is reported once.
        if let Some(body) = record.whole() {
            *self = State::new(body.cloned());
        }
        is_sound
    }

    /// Whether this is `body`, but for what is redacted or withheld.
    pub fn is(&self, body: Option<View<'_>>) -> bool {
        agree(self.to_value().as_ref().map(Value::view), body)
    }

    /// `None` if the state lacks the shape that the edit was made on.
    fn apply(&mut self, edit: &Edit) -> Option<()> {
        self.0.as_mut()?.apply(edit)
    }

    /// Whether the edit found the value that it says it replaced. One at the root is only checked:
    /// it holds the whole document, which the caller takes.
    fn apply_checking(&mut self, edit: &Edit) -> bool {
        let is_at_root = edit.path.is_empty();

        // An insertion into a list finds the item that it pushes along, so there is nothing to compare.
        let is_insertion = edit.before.is_none() && !is_at_root;
        // A splice compares its stretches as it is made.
        if !is_insertion && !edit.is_spliced() {
            let found = self.read(&Path::from_steps(&edit.path));
            let expected = edit.before.as_ref().map(Value::view);
            if !agree(found.as_ref().map(Value::view), expected) {
                return false;
            }
        }

        is_at_root || self.apply(edit).is_some()
    }
}

/// An edit without values for each place that `record` changes, outside lists.
fn outlines(record: &RevisionRecord) -> Vec<Edit> {
    let places: indexmap::IndexSet<_> = record.edits.iter().map(Edit::outside_lists).collect();
    places
        .iter()
        .map(|place| Edit::new(place.to_vec(), None, None))
        .collect()
}

fn misfit(record: &RevisionRecord) -> Error {
    Error::corrupt(format!(
        "revision {} of {} {} does not fit the one before it; run `verify`",
        record.version(),
        record.collection,
        json::show(record.id.view()),
    ))
}

#[cfg(test)]
mod tests {
    use bson::bson;

    use super::*;
    use crate::revision::mark_path;
    use crate::revision::samples::{revision, value};

    #[test]
    fn replay_meets_every_state_in_both_directions() {
        let states = [
            None,
            Some(bson!({ "name": "Ann", "tags": [1, 2, 3], "age": 30 })),
            Some(bson!({ "name": "Ann", "tags": [0, 1, 3, 4], "age": 31 })),
            Some(bson!({ "name": "Ann", "age": 31 })),
            None,
        ];
        let records: Vec<_> = (1..states.len())
            .map(|next| revision(next as u64, states[next - 1].clone(), states[next].clone()))
            .collect();

        let mut state = State::default();
        for (record, after) in records.iter().zip(&states[1..]) {
            assert!(state.clone().advance_checking(record));
            state.advance(record).unwrap();
            assert_eq!(state.to_value(), after.clone().map(value));
        }
        for (record, before) in records.iter().zip(&states).rev() {
            state.retreat(record).unwrap();
            assert_eq!(state.to_value(), before.clone().map(value));
        }
    }

    #[test]
    fn an_edit_that_does_not_fit_names_its_revision() {
        let record = revision(5, Some(bson!({ "age": 1 })), Some(bson!({ "age": 2 })));
        let mut state = State::new(Some(value(bson!({ "name": "Ann" }))));

        let error = state.advance(&record).unwrap_err().to_string();
        assert!(error.starts_with("revision 5 of people 7 "), "{error}");
    }

    #[test]
    fn checking_notices_a_wrong_before_but_not_a_redacted_one() {
        let record = revision(2, Some(bson!({ "age": 1 })), Some(bson!({ "age": 2 })));
        let other = value(bson!({ "age": 9 }));
        let redacted = mark_path(other.view(), &["age".to_owned()]);

        assert!(!State::new(Some(other)).advance_checking(&record));
        assert!(State::new(Some(redacted)).advance_checking(&record));
    }
}
