//! Comparisons, types and bit masks: the tests that look at one value.

use super::Comparison;
use crate::query::error::{Result, invalid};
use crate::query::operand::{self, wrong};
use crate::query::type_names::{NUMBER_TYPES, type_named};
use crate::value::{Collator, Number, Tag, View, compare_with, rank};

pub(super) fn compares(
    value: View<'_>,
    comparison: Comparison,
    operand: View<'_>,
    collator: Option<&Collator>,
) -> bool {
    let allows_equal = !matches!(comparison, Comparison::Lt | Comparison::Gt);
    if rank(value.tag) != rank(operand.tag) {
        return match operand.tag {
            Tag::MinKey => matches!(comparison, Comparison::Gt | Comparison::Gte),
            Tag::MaxKey => matches!(comparison, Comparison::Lt | Comparison::Lte),
            _ => false,
        };
    }

    let order = compare_with(value, operand, collator);
    // NaN sorts below all numbers, but a filter finds it neither less nor greater.

    match comparison {
        _ if order.is_eq() => allows_equal,
        Comparison::Eq => false,
        Comparison::Lt | Comparison::Lte => order.is_lt() && !is_nan(value),
        Comparison::Gt | Comparison::Gte => order.is_gt() && !is_nan(operand),
    }
}

fn is_nan(value: View<'_>) -> bool {
    value.as_number().is_some_and(Number::is_nan)
}

pub(super) fn types(operand: View<'_>) -> Result<Vec<Tag>> {
    let mut tags = Vec::new();
    for name in operand::one_or_many(operand) {
        if name.as_str() == Some("number") {
            tags.extend(NUMBER_TYPES);
        } else {
            tags.push(
                type_named(name)
                    .ok_or_else(|| wrong("$type", "the name or number of a BSON type", name))?,
            );
        }
    }

    if tags.is_empty() {
        Err(invalid!("`$type` needs at least one type"))
    } else {
        Ok(tags)
    }
}

#[derive(Debug, Clone, Copy)]
pub(in crate::query) enum BitRule {
    AllSet,
    AllClear,
    AnySet,
    AnyClear,
}

#[derive(Debug, Clone)]
pub(in crate::query) struct Bits {
    pub rule: BitRule,
    positions: Vec<usize>,
}

fn bit_of(bytes: &[u8], position: usize) -> bool {
    bytes
        .get(position / 8)
        .is_some_and(|byte| byte >> (position % 8) & 1 == 1)
}

fn set_bits(bytes: &[u8]) -> Vec<usize> {
    (0..bytes.len() * 8)
        .filter(|&bit| bit_of(bytes, bit))
        .collect()
}

impl Bits {
    pub fn parse(operator: &str, rule: BitRule, mask: View<'_>) -> Result<Bits> {
        let positions = match mask.as_binary() {
            Some((_, bytes)) => set_bits(bytes),
            None if mask.is_list() => mask
                .items()
                .map(|item| small_count(operator, item))
                .collect::<Result<_>>()?,
            None => set_bits(&operand::count(operator, mask)?.to_le_bytes()),
        };
        Ok(Bits { rule, positions })
    }

    pub fn matches(&self, value: View<'_>) -> bool {
        if let Some((_, bytes)) = value.as_binary() {
            return self.holds(|position| bit_of(bytes, position));
        }
        let Some(number) = value.as_number().and_then(Number::to_exact_int) else {
            return false;
        };
        // The sign extends without end.
        self.holds(|position| number >> position.min(63) & 1 == 1)
    }

    fn holds(&self, is_set: impl Fn(usize) -> bool) -> bool {
        let mut bits = self.positions.iter().map(|&position| is_set(position));
        match self.rule {
            BitRule::AllSet => bits.all(|set| set),
            BitRule::AllClear => bits.all(|set| !set),
            BitRule::AnySet => bits.any(|set| set),
            BitRule::AnyClear => bits.any(|set| !set),
        }
    }
}

pub(super) fn small_count(operator: &str, value: View<'_>) -> Result<usize> {
    let count = i32::try_from(operand::count(operator, value)?);
    count
        .map(|count| count as usize)
        .map_err(|_| wrong(operator, "a number that fits in 32 bits", value))
}
