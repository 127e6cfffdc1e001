//! Chooses an index for a filter and a sort.

use std::cmp::Reverse;
use std::ops::Range;

use super::bounds::{Field, after};
use super::implication::implies;
use crate::query::{Direction, Filter, Sort};
use crate::value::{Collator, Key, Path};

/// Lists of values on several fields multiply. Past this, the later fields are left to the filter.
const MAX_RANGES: usize = 4096;

#[derive(Debug, Clone, Copy)]
pub(crate) struct IndexShape<'a> {
    pub fields: &'a [(Path, Direction)],
    pub is_multikey: bool,
    pub collator: Option<&'a Collator>,
    /// What a document must match to be in the index at all.
    pub filter: Option<&'a Filter>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Plan {
    /// A position in the indexes that were offered.
    pub index: usize,
    /// Ascending and disjoint, and empty if nothing can match. They hold every match, perhaps more
    /// than once, among other rows.
    pub ranges: Vec<Range<Key>>,
    pub order: PlanOrder,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum PlanOrder {
    /// The store sorts, if there is a sort.
    Unsorted,
    Forward,
    Backward,
}

/// Better is greater, field by field.
#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
struct Merit {
    equalities: usize,
    has_range: bool,
    is_sorted: bool,
}

/// `None` if no index beats a scan.
pub(crate) fn plan(filter: &Filter, sort: &Sort, indexes: &[IndexShape<'_>]) -> Option<Plan> {
    let mut best = None;
    for (index, shape) in indexes.iter().enumerate() {
        if shape
            .filter
            .is_some_and(|partial| !implies(filter, partial))
        {
            continue;
        }
        let mut narrowed = narrow(filter, shape);
        let order = order(sort, shape, &narrowed.constant).unwrap_or(PlanOrder::Unsorted);
        narrowed.merit.is_sorted = order != PlanOrder::Unsorted;
        if narrowed.merit == Merit::default() {
            continue;
        }

        // Of two indexes that serve equally well, the narrower has less to read.
        let rank = (narrowed.merit, Reverse(shape.fields.len()));
        if best.as_ref().is_none_or(|(best_rank, _)| rank > *best_rank) {
            let ranges = narrowed.ranges;
            best = Some((
                rank,
                Plan {
                    index,
                    ranges,
                    order,
                },
            ));
        }
    }
    best.map(|(_, plan)| plan)
}

struct Narrowed<'a> {
    ranges: Vec<Range<Key>>,
    merit: Merit,
    /// The fields that have one value throughout the ranges.
    constant: Vec<&'a Path>,
}

fn narrow<'a>(filter: &Filter, shape: &IndexShape<'a>) -> Narrowed<'a> {
    let mut prefixes = vec![Key::new()];
    let mut merit = Merit::default();
    let mut constant = Vec::new();
    let IndexShape {
        fields,
        is_multikey,
        collator,
        ..
    } = *shape;

    for (place, (path, direction)) in fields.iter().enumerate() {
        // Fields under one list are keyed item by item, while a filter may match them in different items.
        let shares_root = fields[..place]
            .iter()
            .any(|(earlier, _)| earlier.parts().first() == path.parts().first());
        if is_multikey && shares_root {
            break;
        }

        let field = Field {
            direction: *direction,
            is_multikey,
            collator,
            agrees_on_text: filter.collator.as_deref() == collator,
        };
        let Some(spans) = field.spans(&filter.root, path.parts()) else {
            break;
        };
        if place > 0 && prefixes.len().saturating_mul(spans.len()) > MAX_RANGES.max(prefixes.len())
        {
            break;
        }

        let pairs = prefixes
            .iter()
            .flat_map(|prefix| spans.iter().map(move |span| (&prefix[..], span)));
        // A range ends the narrowing: within it, the next field is in no order.
        if !spans.iter().all(|span| span.is_point) {
            merit.has_range = true;
            let ranges = pairs
                .map(|(prefix, span)| [prefix, &span.start].concat()..[prefix, &span.end].concat());
            return Narrowed {
                ranges: ranges.collect(),
                merit,
                constant,
            };
        }
        prefixes = pairs
            .map(|(prefix, span)| [prefix, &span.start].concat())
            .collect();
        merit.equalities += 1;
        if spans.len() == 1 {
            constant.push(path);
        }
    }

    let ranges = prefixes
        .iter()
        .map(|prefix| prefix.clone()..after(prefix))
        .collect();
    Narrowed {
        ranges,
        merit,
        constant,
    }
}

fn order(sort: &Sort, shape: &IndexShape<'_>, constant: &[&Path]) -> Option<PlanOrder> {
    // The key by which a list sorts may lie outside the ranges.
    if sort.is_empty() || sort.collator.as_deref() != shape.collator || shape.is_multikey {
        return None;
    }

    let mut stored = shape
        .fields
        .iter()
        .filter(|(path, _)| !constant.contains(&path));
    let mut is_forward = None;
    for (path, direction) in &sort.fields {
        if constant.contains(&path) {
            continue;
        }
        let (_, stored_direction) = stored.next().filter(|(stored, _)| stored == path)?;
        let agrees = direction == stored_direction;
        if *is_forward.get_or_insert(agrees) != agrees {
            return None;
        }
    }
    Some(if is_forward == Some(false) {
        PlanOrder::Backward
    } else {
        PlanOrder::Forward
    })
}
