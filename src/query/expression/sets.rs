//! Lists taken as sets.

use std::collections::BTreeMap;

use super::call::{Call, or_null};
use super::operator::{ANY, Operator};
use crate::query::budget::check_size;
use crate::query::datum::Datum;
use crate::query::error::Result;
use crate::query::operand::{collated_key, is_truthy};
use crate::value::{Builder, Key, Value, View};

pub(super) const OPERATORS: &[Operator] = &[
    Operator::positional("$setUnion", 0..=ANY, union),
    Operator::positional("$setIntersection", 0..=ANY, intersection),
    Operator::binary("$setDifference", difference),
    Operator::positional("$setEquals", 2..=ANY, equals).checked(check_constant_lists),
    Operator::binary("$setIsSubset", is_subset),
    Operator::unary("$allElementsTrue", |call| {
        Ok(call.list(&call.get(0)?)?.items().all(is_truthy).into())
    }),
    Operator::unary("$anyElementTrue", |call| {
        Ok(call.list(&call.get(0)?)?.items().any(is_truthy).into())
    }),
];

/// In ascending order, which MongoDB does not promise but gives. Of equal items the first stays.
type Set = BTreeMap<Key, Value>;

fn key(call: &Call<'_>, item: View<'_>) -> Key {
    collated_key(item, call.scope.collator)
}

fn set_of(call: &Call<'_>, list: &Datum<'_>) -> Result<Set> {
    let mut set = Set::new();
    for item in call.list(list)?.items() {
        set.entry(key(call, item))
            .or_insert_with(|| item.to_value());
    }
    Ok(set)
}

fn to_list(set: &Set) -> Datum<'static> {
    Value::list(set.values().map(Value::view)).into()
}

fn union<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let mut all = Set::new();
    let mut bytes = 0;
    for place in call.constants_last() {
        for (key, item) in set_of(call, &or_null!(call, place))? {
            all.entry(key).or_insert_with(|| {
                bytes += item.bytes.len();
                item
            });
        }
        check_size(bytes)?;
    }
    Ok(to_list(&all))
}

fn intersection<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let mut common = Set::new();
    for place in 0..call.arguments.len() {
        let next = set_of(call, &or_null!(call, place))?;
        if place == 0 {
            common = next;
        } else {
            common.retain(|key, _| next.contains_key(key));
        }
    }
    Ok(to_list(&common))
}

fn difference<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let left = call.get(0)?;
    let right = or_null!(call, 1);
    if left.is_nullish() {
        return Ok(Datum::NULL);
    }

    let mut seen = set_of(call, &right)?;
    let mut kept = Builder::list();
    for item in call.list(&left)?.items() {
        if seen.insert(key(call, item), Value::null()).is_none() {
            kept.push(item);
        }
    }
    Ok(kept.into())
}

fn check_constant_lists(call: &Call<'_>) -> Result<()> {
    for argument in call.arguments {
        if let Some(value) = argument.term.as_constant() {
            call.list(value)?;
        }
    }
    Ok(())
}

fn equals<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let first = set_of(call, &call.get(0)?)?;
    for other in call.each().skip(1) {
        if !set_of(call, &other?)?.keys().eq(first.keys()) {
            return Ok(false.into());
        }
    }
    Ok(true.into())
}

fn is_subset<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let part = set_of(call, &call.get(0)?)?;
    let whole = set_of(call, &call.get(1)?)?;
    Ok(part.keys().all(|key| whole.contains_key(key)).into())
}
