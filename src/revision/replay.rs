//! Moves a document's state through its revisions, in either direction.

use super::{RevisionRecord, is_mark};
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

    pub fn advance(&mut self, entry: &RevisionRecord) -> Result<()> {
        match entry.whole() {
            Some(body) => *self = State::new(body.cloned()),
            None => entry
                .edits
                .iter()
                .try_for_each(|edit| self.0.as_mut()?.apply(edit))
                .ok_or_else(|| misfit(entry))?,
        }
        Ok(())
    }

    pub fn retreat(&mut self, entry: &RevisionRecord) -> Result<()> {
        for edit in entry.edits.iter().rev() {
            match edit.path.is_empty() {
                true => *self = State::new(edit.before.clone()),
                false => self
                    .0
                    .as_mut()
                    .and_then(|tree| tree.undo(edit))
                    .ok_or_else(|| misfit(entry))?,
            }
        }
        Ok(())
    }

    /// Advances, and says whether each `before` and the snapshot agree with the replay.
    pub fn advance_checking(&mut self, entry: &RevisionRecord) -> bool {
        let agrees = |ours: Option<Value>, theirs: Option<&Value>| match (ours, theirs) {
            (Some(ours), Some(theirs)) => agree(ours.view(), theirs.view()),
            (ours, theirs) => ours.is_none() && theirs.is_none(),
        };
        let mut apply = |edit: &Edit| {
            let is_insertion = edit.before.is_none() && !edit.path.is_empty();
            let is_right = is_insertion
                || agrees(
                    self.read(&Path::from_steps(&edit.path)),
                    edit.before.as_ref(),
                );
            is_right
                && (edit.path.is_empty()
                    || self.0.as_mut().and_then(|tree| tree.apply(edit)).is_some())
        };
        let is_sound = entry.edits.iter().all(&mut apply)
            && entry
                .snapshot
                .as_ref()
                .is_none_or(|snapshot| agrees(self.to_value(), Some(snapshot)));
        entry
            .whole()
            .into_iter()
            .for_each(|body| *self = State::new(body.cloned()));
        is_sound
    }

    /// Whether this is `body`, but for what was redacted.
    pub fn is(&self, body: Option<View<'_>>) -> bool {
        match (self.to_value(), body) {
            (Some(ours), Some(theirs)) => agree(ours.view(), theirs),
            (ours, theirs) => ours.is_none() && theirs.is_none(),
        }
    }
}

fn agree(left: View<'_>, right: View<'_>) -> bool {
    let is_redacted = |edit: &Edit| {
        edit.before
            .iter()
            .chain(&edit.after)
            .any(|value| is_mark(value.view()))
    };
    crate::value::diff(left, right).iter().all(is_redacted)
}

fn misfit(entry: &RevisionRecord) -> Error {
    let (collection, id, version) = (
        &entry.collection,
        crate::codec::json::show(entry.id.view()),
        entry.version(),
    );
    Error::corrupt(format!(
        "revision {version} of {collection} {id} does not fit the one before it; run `verify`"
    ))
}
