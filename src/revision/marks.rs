//! What stands in a revision in place of a value that it does not hold.

use crate::value::{Builder, Edit, Tag, Value, View, same};

/// Why a value is not there. Each is binary of the user-defined subtype 0x80.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Mark {
    /// It was erased.
    Redacted,
    /// The field has `history: masked`. There was a value, and an edit says when it changed.
    Masked,
    /// The field has `history: false`. History does not even know whether there was a value.
    Unrecorded,
}

/// What the bytes of every mark have after the first byte of their length.
const COMMON_BYTES: &[u8] = b"\0\0\0\x80coconut:";

impl Mark {
    const ALL: [Mark; 3] = [Mark::Redacted, Mark::Masked, Mark::Unrecorded];

    pub const fn view(self) -> View<'static> {
        let bytes: &[u8] = match self {
            Mark::Redacted => b"\x10\0\0\0\x80coconut:redacted",
            Mark::Masked => b"\x0e\0\0\0\x80coconut:masked",
            Mark::Unrecorded => b"\x12\0\0\0\x80coconut:unrecorded",
        };
        View {
            tag: Tag::Binary,
            bytes,
        }
    }

    pub fn of(value: View<'_>) -> Option<Mark> {
        if value.tag != Tag::Binary {
            return None;
        }
        Mark::ALL.into_iter().find(|mark| mark.view() == value)
    }

    /// Whether `value` is this mark or holds it at any depth.
    pub fn is_in(self, value: View<'_>) -> bool {
        // A nested value lies in its parent's bytes as it is, so a search finds it without a walk.
        memchr::memmem::find(value.bytes, self.view().bytes).is_some()
    }
}

pub(crate) fn is_mark(value: View<'_>) -> bool {
    Mark::of(value).is_some()
}

/// Whether `value` is a mark or holds one at any depth.
pub(crate) fn has_mark(value: View<'_>) -> bool {
    memchr::memmem::find(value.bytes, COMMON_BYTES).is_some()
}

/// Whether it has one of the marks that a schema's `history` option leaves.
pub(crate) fn has_policy_mark(value: View<'_>) -> bool {
    has_mark(value) && (Mark::Masked.is_in(value) || Mark::Unrecorded.is_in(value))
}

/// Whether `edit` says that a masked value changed. Such edits come last in their revision, so
/// their indexes count the lists as it leaves them.
pub(crate) fn is_masked_change(edit: &Edit) -> bool {
    let sides = [&edit.before, &edit.after];
    sides.map(|side| side.as_ref().map(Value::view)) == [Some(Mark::Masked.view()); 2]
}

/// `value` with each marked key taken from `current`, or else left out.
pub(crate) fn without_marks(value: View<'_>, current: Option<View<'_>>) -> Option<Value> {
    if is_mark(value) {
        return current.map(View::to_value);
    }
    if !value.is_container() || !has_mark(value) {
        return Some(value.to_value());
    }

    // In a list nothing says which of today's items an old one became, so nothing is filled in.
    let current = if value.is_doc() { current } else { None };
    let mut kept = Builder::like(value);
    for (key, child) in value.entries() {
        let current_child = current.and_then(|current| current.get(key));
        if let Some(child) = without_marks(child, current_child) {
            kept.put(key, child.view());
        }
    }
    Some(kept.finish())
}

/// `value` without the marks of what is erased or unrecorded. A mask stands for a value that is there.
pub(crate) fn with_masks_only(value: View<'_>) -> Option<Value> {
    match Mark::of(value) {
        Some(Mark::Redacted | Mark::Unrecorded) => return None,
        _ if !value.is_container() || !has_mark(value) => return Some(value.to_value()),
        _ => {}
    }
    let mut kept = Builder::like(value);
    for (key, child) in value.entries() {
        if let Some(child) = with_masks_only(child) {
            kept.put(key, child.view());
        }
    }
    Some(kept.finish())
}

/// Whether two values differ only where one of them has a mark, and in the order of their keys.
pub(crate) fn agree(left: Option<View<'_>>, right: Option<View<'_>>) -> bool {
    let (left, right) = match (left, right) {
        (Some(left), Some(right)) => (left, right),
        (Some(only), None) | (None, Some(only)) => return is_mark(only),
        (None, None) => return true,
    };
    if left == right || is_mark(left) || is_mark(right) {
        return true;
    }
    if !has_mark(left) && !has_mark(right) {
        return same(left, right);
    }

    if left.is_list() && right.is_list() {
        let mut pairs = left.items().zip(right.items());
        return left.items().count() == right.items().count()
            && pairs.all(|(left, right)| agree(Some(left), Some(right)));
    }
    if !left.is_doc() || !right.is_doc() {
        return false;
    }
    let mut unmatched: foldhash::HashMap<&[u8], View<'_>> = right.entries().collect();
    left.entries()
        .all(|(key, child)| agree(Some(child), unmatched.remove(key)))
        && unmatched.into_values().all(is_mark)
}

#[cfg(test)]
mod tests {
    use bson::bson;

    use super::*;
    use crate::revision::samples::value;

    #[test]
    fn each_mark_is_well_formed_and_found_at_depth() {
        for mark in Mark::ALL {
            let holder = value(bson!({ "a": [{ "b": mark.view().to_bson() }] }));
            assert!(has_mark(holder.view()) && mark.is_in(holder.view()));
            assert_eq!(has_policy_mark(holder.view()), mark != Mark::Redacted);
            assert_eq!(Mark::of(mark.view()), Some(mark));
        }
    }

    #[test]
    fn a_mark_agrees_with_anything_in_its_place_and_excuses_nothing_else() {
        let mark = Mark::Unrecorded.view().to_bson();
        let marked = value(bson!({ "a": 1, "l": [{ "x": &mark }, { "x": &mark }] }));
        for (other, agrees) in [
            (bson!({ "l": [{ "x": 1 }, {}], "a": 1 }), true),
            (bson!({ "a": 2, "l": [{}, {}] }), false),
            (bson!({ "a": 1, "l": [{}] }), false),
            (bson!({ "a": 1, "l": [{}, { "y": 1 }] }), false),
        ] {
            assert_eq!(
                agree(Some(marked.view()), Some(value(other).view())),
                agrees
            );
        }
    }
}
