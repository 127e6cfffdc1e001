//! The keys of one indexed field among which every match of a filter has one.

use super::keys::invert;
use crate::query::Direction;
use crate::query::filter::{Comparison, Node, Test};
use crate::query::operand::is_digits;
use crate::value::{Collator, Key, Tag, View, type_bounds, write_key};

/// A half-open range of one field's keys, as the index stores them.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Span {
    pub start: Key,
    pub end: Key,
    /// Whether it holds just the key `start`, so that the next field can narrow it.
    pub is_point: bool,
}

/// The least key above all that start with `prefix`. No key starts with 0xFF, so there is one.
pub(super) fn after(prefix: &[u8]) -> Key {
    let mut key = prefix.to_vec();
    while let Some(last) = key.pop() {
        if last < u8::MAX {
            key.push(last + 1);
            return key;
        }
    }
    vec![u8::MAX]
}

pub(super) struct Field<'a> {
    pub direction: Direction,
    pub is_multikey: bool,
    /// The index's.
    pub collator: Option<&'a Collator>,
    /// The filter has the same collation, without which the index says nothing about text.
    pub agrees_on_text: bool,
}

impl Field<'_> {
    /// Ascending and disjoint. `None` if the filter does not narrow the field at `parts`.
    pub fn spans(&self, node: &Node, parts: &[String]) -> Option<Vec<Span>> {
        // Filters and keys read a position in a list differently.
        if self.is_multikey && parts.iter().skip(1).any(|part| is_digits(part)) {
            return None;
        }
        match node {
            Node::And(nodes) => {
                let each = nodes.iter().filter_map(|node| self.spans(node, parts));
                // Different items of a list may satisfy different clauses. Not so within
                // `$elemMatch`, where the path is used up.
                if self.is_multikey && !parts.is_empty() {
                    each.min_by_key(|spans| (!spans.iter().all(|span| span.is_point), spans.len()))
                } else {
                    each.reduce(|left, right| intersect(&left, &right))
                }
            }
            Node::Or(nodes) => {
                let each: Option<Vec<_>> =
                    nodes.iter().map(|node| self.spans(node, parts)).collect();
                Some(unite(each?.concat()))
            }
            Node::Not(_) | Node::Expression(_) | Node::Schema(_) => None,
            Node::Field(path, test) => match (test, parts.strip_prefix(path.parts())?) {
                (Test::Compare(comparison, operand), []) => {
                    self.compared(*comparison, operand.view())
                }
                (Test::In { values, patterns }, []) if patterns.is_empty() => {
                    let each: Option<Vec<_>> = values
                        .iter()
                        .map(|value| self.compared(Comparison::Eq, value.view()))
                        .collect();
                    Some(unite(each?.concat()))
                }
                // The items of a list within a list have no keys of their own.
                (Test::ItemIs(node), []) if !parts.is_empty() => self.spans(node, &[]),
                (Test::ItemMatches(node), rest) if !rest.is_empty() => self.spans(node, rest),
                _ => None,
            },
        }
    }

    fn compared(&self, comparison: Comparison, operand: View<'_>) -> Option<Vec<Span>> {
        if !self.agrees_on_text && (operand.is_container() || operand.text().is_some()) {
            return None;
        }

        let undefined = View::unit(Tag::Undefined);
        let points = match (comparison, operand.tag) {
            (Comparison::Eq | Comparison::Lte | Comparison::Gte, Tag::Null) => {
                vec![undefined, operand]
            }
            // A whole list is indexed by its items, an empty one as `undefined`.
            (Comparison::Eq, Tag::Array) => {
                vec![operand.items().next().unwrap_or(undefined), operand]
            }
            (Comparison::Eq, _) => vec![operand],
            (_, Tag::Array | Tag::MinKey | Tag::MaxKey) => return None,
            _ => return Some(self.range(comparison, operand).into_iter().collect()),
        };

        let spans = points.into_iter().map(|point| {
            let start = self.stored_key(point);
            Span {
                end: after(&start),
                start,
                is_point: true,
            }
        });
        Some(unite(spans.collect()))
    }

    fn range(&self, comparison: Comparison, operand: View<'_>) -> Option<Span> {
        let key = self.stored_key(operand);
        // A comparison never leaves the operand's type, so the type's keys close the open end.
        let bracket = self.stored(type_bounds(operand.tag).0);
        let is_inclusive = matches!(comparison, Comparison::Lte | Comparison::Gte);
        let is_greater = matches!(comparison, Comparison::Gt | Comparison::Gte);

        let start;
        let end;
        if is_greater == (self.direction == Direction::Ascending) {
            start = if is_inclusive { key } else { after(&key) };
            end = after(&bracket);
        } else {
            start = bracket;
            end = if is_inclusive { after(&key) } else { key };
        }
        (start < end).then_some(Span {
            start,
            end,
            is_point: false,
        })
    }

    fn stored_key(&self, value: View<'_>) -> Key {
        let mut key = Key::new();
        write_key(&mut key, value, self.collator);
        self.stored(key)
    }

    fn stored(&self, mut key: Key) -> Key {
        if self.direction == Direction::Descending {
            invert(&mut key);
        }
        key
    }
}

fn unite(mut spans: Vec<Span>) -> Vec<Span> {
    spans.sort_unstable();
    spans.dedup_by(|next, kept| {
        let overlaps = next.start < kept.end;
        if overlaps {
            kept.is_point &= next.is_point;
            kept.end = (&kept.end).max(&next.end).clone();
        }
        overlaps
    });
    spans
}

fn intersect(mut left: &[Span], mut right: &[Span]) -> Vec<Span> {
    let mut common = Vec::new();
    while let ([ours, our_rest @ ..], [theirs, their_rest @ ..]) = (left, right) {
        let start = (&ours.start).max(&theirs.start);
        let end = (&ours.end).min(&theirs.end);
        if start < end {
            let is_point = ours.is_point || theirs.is_point;
            common.push(Span {
                start: start.clone(),
                end: end.clone(),
                is_point,
            });
        }

        if ours.end < theirs.end {
            left = our_rest
        } else {
            right = their_rest
        }
    }
    common
}
