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

impl Shortcut {
    pub fn of(node: &Node) -> Shortcut {
        let null = if node.is_nullable && !node.accepts(Tag::Null) {
            tag_bit(Tag::Null)
        } else {
            0
        };
        let only = |tags: u32| Shortcut {
            tags: tags & node.tags | null,
            ..Shortcut::default()
        };
        match (&node.kind, &node.checks[..]) {
            (Kind::Any | Kind::Scalar(_), [Check::Id]) => {
                only(tag_bit(Tag::ObjectId) | tag_bit(Tag::String) | tag_bit(Tag::Int32))
            }
            (Kind::Scalar(Scalar::Uuid), _) => only(0),
            (Kind::Scalar(Scalar::Float), []) => only(!tag_bit(Tag::Int64)),
            (Kind::Any | Kind::Scalar(_), []) => only(u32::MAX),
            (Kind::Scalar(Scalar::Str), checks) => Shortcut {
                text: text_lengths(checks).unwrap_or_default(),
                ..only(0)
            },
            (Kind::Scalar(Scalar::Int | Scalar::Long | Scalar::Float), checks) => {
                let Some((min, max)) = bounds(checks) else {
                    return only(0);
                };
                let doubles = if node.accepts(Tag::Double) {
                    min..max
                } else {
                    0.0..0.0
                };
                let integers = (min.ceil() as i64).max(-EXACT)..(max.floor() as i64).min(EXACT) + 1;
                Shortcut {
                    integers,
                    doubles,
                    ..only(0)
                }
            }
            _ => only(0),
        }
    }
}

/// A character takes one to four bytes.
fn text_lengths(checks: &[Check]) -> Option<Range<usize>> {
    checks
        .iter()
        .try_fold(0..usize::MAX, |Range { start, end }, check| match *check {
            Check::NotBlank => Some(start.max(1)..end),
            Check::MinLength(min) => Some(start.max(min.saturating_mul(4).saturating_sub(3))..end),
            Check::MaxLength(max) => Some(start..end.min(max.saturating_add(1))),
            _ => None,
        })
}

fn bounds(checks: &[Check]) -> Option<(f64, f64)> {
    let exactly = |bound: &Value| {
        bound
            .view()
            .as_number()
            .filter(|number| !number.is_nan())
            .and_then(Number::to_exact_f64)
    };
    checks.iter().try_fold(
        (f64::NEG_INFINITY, f64::INFINITY),
        |(min, max), check| match check {
            Check::Min(bound) => Some((min.max(exactly(bound)?), max)),
            Check::Max(bound) => Some((min, max.min(exactly(bound)?))),
            _ => None,
        },
    )
}
