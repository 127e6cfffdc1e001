//! MongoDB's total order of values.

use std::cmp::Ordering;

use super::{Collator, Tag, View};

/// The type bracket. Values of different brackets order by it, and never match a comparison.
pub(crate) fn rank(tag: Tag) -> u8 {
    match tag {
        Tag::MinKey => 1,
        Tag::Undefined => 2,
        Tag::Null => 3,
        Tag::Int32 | Tag::Int64 | Tag::Double | Tag::Decimal128 => 4,
        Tag::String | Tag::Symbol => 5,
        Tag::EmbeddedDocument => 6,
        Tag::Array => 7,
        Tag::Binary => 8,
        Tag::ObjectId => 9,
        Tag::Boolean => 10,
        Tag::DateTime => 11,
        Tag::Timestamp => 12,
        Tag::RegularExpression => 13,
        Tag::DbPointer => 14,
        Tag::JavaScriptCode => 15,
        Tag::JavaScriptCodeWithScope => 16,
        Tag::MaxKey => 17,
    }
}

pub(crate) fn compare(left: View<'_>, right: View<'_>) -> Ordering {
    compare_with(left, right, None)
}

pub(crate) fn compare_with(
    left: View<'_>,
    right: View<'_>,
    collator: Option<&Collator>,
) -> Ordering {
    rank(left.tag)
        .cmp(&rank(right.tag))
        .then_with(|| within_bracket(left, right, collator))
}

fn within_bracket(left: View<'_>, right: View<'_>, collator: Option<&Collator>) -> Ordering {
    if let (Some(left), Some(right)) = (left.as_number(), right.as_number()) {
        return left.compare(right);
    }
    match left.tag {
        Tag::String | Tag::Symbol => match (collator, left.text(), right.text()) {
            (Some(collator), Some(ours), Some(theirs)) => collator.compare(ours, theirs),
            (_, ours, theirs) => ours.cmp(&theirs),
        },
        Tag::JavaScriptCode => left.text().cmp(&right.text()),
        Tag::EmbeddedDocument | Tag::Array => containers(left, right, collator),
        Tag::Binary | Tag::DbPointer => {
            (left.bytes.len(), left.bytes).cmp(&(right.bytes.len(), right.bytes))
        }
        Tag::DateTime => left.as_millis().cmp(&right.as_millis()),
        Tag::Timestamp => left.bytes.iter().rev().cmp(right.bytes.iter().rev()),
        Tag::JavaScriptCodeWithScope => match (left.as_scoped_code(), right.as_scoped_code()) {
            (Some(ours), Some(theirs)) => {
                compare(ours.0, theirs.0).then_with(|| compare(ours.1, theirs.1))
            }
            _ => Ordering::Equal,
        },
        _ => left.bytes.cmp(right.bytes),
    }
}

/// Element by element: by type bracket, then by key, then by value. The shorter one comes first.
fn containers(left: View<'_>, right: View<'_>, collator: Option<&Collator>) -> Ordering {
    let mut theirs = right.entries();
    for (our_key, our) in left.entries() {
        let Some((their_key, their)) = theirs.next() else {
            return Ordering::Greater;
        };
        let mut order = rank(our.tag).cmp(&rank(their.tag));
        if left.is_doc() {
            order = order.then_with(|| our_key.cmp(their_key));
        }
        order = order.then_with(|| within_bracket(our, their, collator));
        if order.is_ne() {
            return order;
        }
    }

    if theirs.next().is_some() {
        Ordering::Less
    } else {
        Ordering::Equal
    }
}
