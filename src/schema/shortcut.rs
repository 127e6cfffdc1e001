//! What the validator may accept at a glance. Whatever a shortcut does not accept is checked in full.

use std::ops::Range;

use super::{Check, Kind, Node, Scalar, tag_bit};
use crate::value::{Number, Tag, Value};

/// The default accepts nothing.
#[derive(Clone, Default)]
pub(crate) struct Shortcut {
    /// A bit for each BSON type of which every well-formed value is valid.
    pub tags: u32,
    /// Integers of either width.
    pub integers: Range<i64>,
    pub doubles: Range<f64>,
    /// The lengths of text in bytes.
    pub text: Range<usize>,
}

/// Every integer of a smaller size is a double too.
const EXACT: i64 = 1 << 53;
const NO_TAGS: u32 = 0;

impl Shortcut {
    pub fn of(node: &Node) -> Shortcut {
        match (&node.kind, &node.checks[..]) {
            (Kind::Any | Kind::Scalar(_), [Check::Id]) => {
                let plain_ids = tag_bit(Tag::ObjectId) | tag_bit(Tag::String) | tag_bit(Tag::Int32);
                Shortcut::by_tag(node, plain_ids)
            }
            // Not every binary value is a UUID, and not every long is a double.
            (Kind::Scalar(Scalar::Uuid), _) => Shortcut::by_tag(node, NO_TAGS),
            (Kind::Scalar(Scalar::Float), []) => Shortcut::by_tag(node, !tag_bit(Tag::Int64)),
            (Kind::Any | Kind::Scalar(_), []) => Shortcut::by_tag(node, node.tags),
            (Kind::Scalar(Scalar::Str), checks) => Shortcut {
                text: text_lengths(checks).unwrap_or_default(),
                ..Shortcut::by_tag(node, NO_TAGS)
            },
            (Kind::Scalar(Scalar::Int | Scalar::Long | Scalar::Float), _) => {
                Shortcut::by_bounds(node)
            }
            _ => Shortcut::by_tag(node, NO_TAGS),
        }
    }

    /// Accepts those of `tags` that the node does, and null if that may stand here unchecked.
    fn by_tag(node: &Node, tags: u32) -> Shortcut {
        let mut tags = tags & node.tags;
        if node.is_nullable && !node.accepts(Tag::Null) {
            tags |= tag_bit(Tag::Null);
        }
        Shortcut {
            tags,
            ..Shortcut::default()
        }
    }

    fn by_bounds(node: &Node) -> Shortcut {
        let mut shortcut = Shortcut::by_tag(node, NO_TAGS);
        if let Some((min, max)) = bounds(&node.checks) {
            let lowest = (min.ceil() as i64).max(-EXACT);
            let highest = (max.floor() as i64).min(EXACT);
            shortcut.integers = lowest..highest + 1;
            if node.accepts(Tag::Double) {
                shortcut.doubles = min..max;
            }
        }
        shortcut
    }
}

/// The byte lengths at which any text passes, given that a character takes one to four bytes.
/// `None` if some check is not about length.
fn text_lengths(checks: &[Check]) -> Option<Range<usize>> {
    let mut sure = 0..usize::MAX;
    for check in checks {
        match *check {
            Check::NotBlank => sure.start = sure.start.max(1),
            Check::MinLength(min) => {
                sure.start = sure.start.max(min.saturating_mul(4).saturating_sub(3))
            }
            Check::MaxLength(max) => sure.end = sure.end.min(max.saturating_add(1)),
            _ => return None,
        }
    }
    Some(sure)
}

/// `None` if some check is no bound, or a bound is not exactly a double.
fn bounds(checks: &[Check]) -> Option<(f64, f64)> {
    let mut min = f64::NEG_INFINITY;
    let mut max = f64::INFINITY;
    for check in checks {
        match check {
            Check::Min(bound) => min = min.max(exact_double(bound)?),
            Check::Max(bound) => max = max.min(exact_double(bound)?),
            _ => return None,
        }
    }
    Some((min, max))
}

fn exact_double(bound: &Value) -> Option<f64> {
    let number = bound.view().as_number().filter(|number| !number.is_nan());
    number.and_then(Number::to_exact_f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_sure_only_at_lengths_that_hold_for_any_characters() {
        // Eight bytes may be two characters, and eleven may be eleven.
        let checks = [Check::MinLength(3), Check::MaxLength(10)];
        assert_eq!(text_lengths(&checks), Some(9..11));
        assert_eq!(text_lengths(&[Check::Id]), None);
    }

    #[test]
    fn fractional_bounds_narrow_the_integers() {
        let mut node = Node::new(Kind::Scalar(Scalar::Int));
        node.checks = vec![Check::Min(0.5.into()), Check::Max(3.5.into())];
        let shortcut = Shortcut::of(&node);
        assert_eq!(shortcut.integers, 1..4);
        assert!(shortcut.doubles.is_empty());
    }
}
