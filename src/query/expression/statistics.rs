//! Accumulators used as expressions.

use super::call::Call;
use super::operator::{ANY, Operator};
use crate::query::accumulator::{self, Accumulator, Function};
use crate::query::datum::Datum;
use crate::query::error::Result;

pub(super) const OPERATORS: &[Operator] = &[
    Operator::positional("$sum", 0..=ANY, |call| over_arguments(call, Function::Sum)),
    Operator::positional("$avg", 0..=ANY, |call| {
        over_arguments(call, Function::Average)
    }),
    Operator::positional("$min", 0..=ANY, |call| over_arguments(call, Function::Min)),
    Operator::positional("$max", 0..=ANY, |call| over_arguments(call, Function::Max)),
    Operator::positional("$stdDevPop", 0..=ANY, |call| {
        over_arguments(call, Function::PopulationDeviation)
    }),
    Operator::positional("$stdDevSamp", 0..=ANY, |call| {
        over_arguments(call, Function::SampleDeviation)
    }),
    Operator::positional("$mergeObjects", 0..=ANY, |call| {
        over_arguments(call, Function::Merge)
    }),
    Operator::named("$firstN", &["input", "n"], &[], |call| {
        several(call, Function::FirstN)
    }),
    Operator::named("$lastN", &["input", "n"], &[], |call| {
        several(call, Function::LastN)
    }),
    Operator::named("$minN", &["input", "n"], &[], |call| {
        several(call, Function::MinN)
    }),
    Operator::named("$maxN", &["input", "n"], &[], |call| {
        several(call, Function::MaxN)
    }),
    Operator::named("$median", &["input", "method"], &[], percentiles)
        .checked(|call| rank_function(call).map(drop)),
    Operator::named("$percentile", &["input", "p", "method"], &[], percentiles)
        .checked(|call| rank_function(call).map(drop)),
];

/// Takes in the items of a list, or any other value as it is.
fn add_all(call: &Call<'_>, accumulator: &mut Accumulator, input: &Datum<'_>) -> Result<()> {
    if !input.view().is_list() {
        return accumulator.add(input, call.scope.collator);
    }
    for item in input.view().items() {
        accumulator.add(&item.into(), call.scope.collator)?;
    }
    Ok(())
}

/// Only a list that is the one argument stands for its items.
fn over_arguments<'a>(call: &Call<'a>, function: Function) -> Result<Datum<'a>> {
    let mut accumulator = Accumulator::new(&function, 1);
    if call.arguments.len() == 1 {
        add_all(call, &mut accumulator, &call.get(0)?)?;
    } else {
        for value in call.each() {
            accumulator.add(&value?, call.scope.collator)?;
        }
    }
    Ok(accumulator.result())
}

fn several<'a>(call: &Call<'a>, function: Function) -> Result<Datum<'a>> {
    let count = accumulator::count(call.name, &call.get("n")?)?;
    let input = call.get("input")?;
    call.list(&input)?;

    let mut accumulator = Accumulator::new(&function, count);
    add_all(call, &mut accumulator, &input)?;
    Ok(accumulator.result())
}

fn rank_function(call: &Call<'_>) -> Result<Function> {
    let method = call.constant("method").unwrap_or(&Datum::Missing);
    let fractions = call
        .has("p")
        .then(|| call.constant("p").unwrap_or(&Datum::Missing).view());
    Function::percentiles(call.name, method.view(), fractions)
}

fn percentiles<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let mut accumulator = Accumulator::new(&rank_function(call)?, 1);
    add_all(call, &mut accumulator, &call.get("input")?)?;
    Ok(accumulator.result())
}
