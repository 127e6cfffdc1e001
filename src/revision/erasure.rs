//! Redaction of revisions.
//!
//! An erased value gives way to a mark, not to nothing. So every revision keeps its shape and can
//! be redacted alone, in any order and any number of times, and replay still works.

use std::ops::RangeInclusive;

use super::RevisionRecord;
use crate::value::{Builder, Edit, Path, Step, Tag, Value, View};

/// Binary of the user-defined subtype 0x80.
const MARK: View<'static> = View {
    tag: Tag::Binary,
    bytes: b"\x10\0\0\0\x80coconut:redacted",
};

/// A stored path to erase from some versions of one document. It runs through every item of a list.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Redaction {
    pub path: Path,
    pub versions: RangeInclusive<u64>,
}

pub(crate) fn is_mark(value: View<'_>) -> bool {
    value == MARK
}

pub(crate) fn has_mark(value: View<'_>) -> bool {
    is_mark(value) || memchr::memmem::find(value.bytes, MARK.bytes).is_some()
}

/// `value` with each marked key taken from `current`, or else left out.
pub(crate) fn without_marks(value: View<'_>, current: Option<View<'_>>) -> Option<Value> {
    if is_mark(value) {
        return current.map(View::to_value);
    }
    if !value.is_container() || !has_mark(value) {
        return Some(value.to_value());
    }
    // In a list nothing says which of today's items an old one became.
    let mut kept = Builder::like(value);
    for (key, child) in value.entries() {
        let is_known = |current: &View<'_>| value.is_doc() && current.is_doc();
        without_marks(
            child,
            current
                .filter(is_known)
                .and_then(|current| current.get(key)),
        )
        .inspect(|child| kept.put(key, child.view()));
    }
    Some(kept.finish())
}

/// `value` with a mark at `parts`.
pub(crate) fn mark_path(value: View<'_>, parts: &[String]) -> Value {
    let Some((first, rest)) = parts.split_first() else {
        return MARK.to_value();
    };
    if !value.is_container() {
        return value.to_value();
    }
    let mut marked = Builder::like(value);
    for (key, child) in value.entries() {
        match (value.is_list(), key == first.as_bytes()) {
            (true, _) => marked.push(mark_path(child, parts).view()),
            (false, true) => marked.put(key, mark_path(child, rest).view()),
            (false, false) => marked.put(key, child),
        }
    }
    marked.finish()
}

/// Returns whether anything was left to erase.
pub(crate) fn redact(entry: &mut RevisionRecord, redactions: &[Redaction]) -> bool {
    let (version, edits, snapshot) = (entry.version(), entry.edits.clone(), entry.snapshot.clone());
    for Redaction { path, .. } in redactions
        .iter()
        .filter(|redaction| redaction.versions.contains(&version))
    {
        entry.snapshot = entry
            .snapshot
            .take()
            .map(|snapshot| mark_path(snapshot.view(), path.parts()));
        entry
            .edits
            .iter_mut()
            .for_each(|edit| redact_edit(edit, path.parts()));
        entry.edits.dedup_by(|a, b| a == b && a.before == a.after);
    }
    entry.edits != edits || entry.snapshot != snapshot
}

fn redact_edit(edit: &mut Edit, mut parts: &[String]) {
    for (depth, step) in edit.path.iter().enumerate() {
        match (step, parts) {
            // The edit lies inside the erased value, whose keys may tell as much as its values.
            (_, []) => {
                return *edit = Edit::new(edit.path[..depth].to_vec(), Some(MARK), Some(MARK));
            }
            (Step::Key(key), [first, rest @ ..]) if key == first => parts = rest,
            (Step::Key(_), _) => return,
            (Step::Index(_), _) => {}
        }
    }
    edit.packed &= !parts.is_empty();
    [&mut edit.before, &mut edit.after]
        .into_iter()
        .flatten()
        .for_each(|value| *value = mark_path(value.view(), parts));
}
