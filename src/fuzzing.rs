//! What must hold of the parts that are private to the crate. Only the fuzz targets call this.

use crate::limits::MAX_DEPTH;
use crate::value::{
    Path, Tree, Utf8, Val, Value, check, compare, diff, diff_with, key_of, merge, patch, same, unpack,
};

/// A path prints as it parses, and what is set at it can be read and removed there.
pub fn paths(text: &str, document: &[u8]) {
    let Ok(path) = Path::parse(text) else { return };
    assert_eq!(Path::parse(&path.to_string()).as_ref(), Ok(&path));
    let document = Val::doc(document);
    let mut tree = Tree::from(document);
    assert_eq!(tree.read(&path), document.at(&path).map(Val::to_value));
    let marker = Value::from("marker");
    if tree.set(path.parts(), marker.clone()).is_ok() {
        let changed = tree.to_value();
        assert_eq!(check(changed.view(), 4 * MAX_DEPTH, Utf8::Required), Ok(()));
        assert_eq!(changed.view().at(&path), Some(marker.view()));
        assert_eq!(tree.remove(path.parts()).map(Tree::into_value), (!path.is_root()).then_some(marker));
    }
}

/// Edits lead from `old` to `new`, and back to the very bytes of `old`.
pub fn diff_patch(old: &[u8], new: &[u8]) {
    let (old, new) = (Val::doc(old), Val::doc(new));
    let stored = diff_with(old, new, &|_| false);
    for edits in [diff(old, new), unpack(&stored), diff_with(old, new, &|path| path.len() == 2), stored] {
        assert_eq!(edits.is_empty(), same(old, new));
        let patched = patch(old, &edits).expect("the edits apply");
        assert!(same(patched.view(), new), "{patched:?} is not {new:?}");
        let mut tree = Tree::from(patched);
        edits.iter().rev().for_each(|edit| tree.undo(edit).expect("the edit can be undone"));
        assert_eq!(tree.into_value().view(), old);
    }
    assert!(same(merge(old, old, new).view(), new));
    assert_eq!(key_of(old).cmp(&key_of(new)), compare(old, new));
}

/// Whether two documents are equal in type and value, whatever the order of keys.
pub fn is_same(left: &[u8], right: &[u8]) -> bool {
    same(Val::doc(left), Val::doc(right))
}
