//! Operators that take lists apart and put them together.

use std::cmp::Ordering;

use super::call::{Call, or_null};
use super::operator::{ANY, Argument, Operator};
use super::parse;
use super::term::Term;
use crate::query::Context;
use crate::query::budget::{self, check_size};
use crate::query::datum::Datum;
use crate::query::error::{Result, require};
use crate::query::operand::{self, Options};
use crate::query::sort::ItemOrder;
use crate::value::{Builder, Value, View, compare_with};

/// What MongoDB reckons for an item of `$range`, so that both refuse the same lengths.
const RANGE_ITEM_BYTES: u64 = 16;

pub(super) const OPERATORS: &[Operator] = &[
    Operator::unary("$size", |call| {
        Ok(Datum::count(call.list(&call.get(0)?)?.items().count()))
    }),
    Operator::unary("$isArray", |call| Ok(call.get(0)?.view().is_list().into())),
    Operator::binary("$arrayElemAt", element_at),
    Operator::unary("$first", |call| item(call, or_null!(call, 0), 0)),
    Operator::unary("$last", |call| item(call, or_null!(call, 0), -1)),
    Operator::positional("$slice", 2..=3, slice),
    Operator::positional("$concatArrays", 0..=ANY, concat),
    Operator::unary("$reverseArray", reverse),
    Operator::binary("$in", is_in),
    Operator::positional("$indexOfArray", 2..=4, index_of),
    Operator::positional("$range", 2..=3, range),
    Operator::custom("$sortArray", read_sort, sort),
    Operator::custom("$zip", read_zip, zip),
];

fn element_at<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let list = call.get(0)?;
    let index = or_null!(call, 1);
    if list.is_nullish() {
        return Ok(Datum::NULL);
    }
    item(call, list, call.int32(&index)?)
}

/// A negative index counts from the end.
fn item<'a>(call: &Call<'_>, list: Datum<'a>, index: i32) -> Result<Datum<'a>> {
    call.list(&list)?;
    let distance = index.unsigned_abs() as usize;
    let place = if index < 0 {
        list.view().items().count().checked_sub(distance)
    } else {
        Some(distance)
    };
    Ok(list.part(|list| list.items().nth(place?)))
}

fn slice<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let list = call.get(0)?;
    let second = or_null!(call, 1);
    if list.is_nullish() {
        return Ok(Datum::NULL);
    }
    let items = call.list(&list)?.items();
    let second = call.int32(&second)?;
    let distance = second.unsigned_abs() as usize;

    // Alone, the second argument is a count. Before a count, it is a position.
    let mut start = 0;
    let mut count = distance;
    if call.has(2) {
        start = distance;
        count = call.index(&or_null!(call, 2))?;
        require!(count > 0, "`$slice` needs a count above 0 after a position");
    }
    if second < 0 {
        start = items.clone().count().saturating_sub(distance);
    }
    Ok(Value::list(items.skip(start).take(count)).into())
}

fn concat<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let mut all = Builder::list();
    for place in 0..call.arguments.len() {
        for item in call.list(&or_null!(call, place))?.items() {
            budget::push(&mut all, item)?;
        }
    }
    Ok(all.into())
}

fn reverse<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let list = or_null!(call, 0);
    let items: Vec<View<'_>> = call.list(&list)?.items().collect();
    Ok(Value::list(items.into_iter().rev()).into())
}

fn equals(call: &Call<'_>, item: View<'_>, wanted: &Datum<'_>) -> bool {
    compare_with(item, wanted.view(), call.scope.collator) == Ordering::Equal
}

fn is_in<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let wanted = call.get(0)?;
    let list = call.get(1)?;
    Ok(call
        .list(&list)?
        .items()
        .any(|item| equals(call, item, &wanted))
        .into())
}

fn index_of<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let list = or_null!(call, 0);
    let items = call.list(&list)?.items();
    let range = call.search_range()?;
    let wanted = call.get(1)?;

    for (place, item) in items.enumerate().take(range.end).skip(range.start) {
        if equals(call, item, &wanted) {
            return Ok(Datum::count(place));
        }
    }
    Ok((-1).into())
}

fn range<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let start = i64::from(call.int32(&call.get(0)?)?);
    let end = i64::from(call.int32(&call.get(1)?)?);
    let step = i64::from(call.int32(&call.get_or(2, 1)?)?);
    require!(step != 0, "`$range` needs a step other than 0");

    let distance = ((end - start) * step.signum()).max(0).unsigned_abs();
    let length = distance.div_ceil(step.unsigned_abs());
    check_size(usize::try_from(length * RANGE_ITEM_BYTES).unwrap_or(usize::MAX)).map_err(
        |error| crate::query::error::invalid!("`$range` of {length} numbers is refused: {error}"),
    )?;

    let mut list = Builder::list();
    for place in 0..length as i64 {
        list.push(Datum::from((start + place * step) as i32).view());
    }
    Ok(list.into())
}

fn read_sort(name: &str, operand: View<'_>, context: &Context) -> Result<Vec<Argument>> {
    let options = Options::parse(name, operand, &["input", "sortBy"], &[])?;
    let order = options.value("sortBy")?;
    ItemOrder::parse(order)?;
    Ok(vec![
        Argument::new("input", parse::term(options.value("input")?, context)?),
        Argument::new("sortBy", Term::constant(order.into())),
    ])
}

fn sort<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let list = or_null!(call, "input");
    let order = ItemOrder::parse(call.get("sortBy")?.view())?;
    let mut items: Vec<View<'_>> = call.list(&list)?.items().collect();
    items.sort_by(|left, right| order.compare(*left, *right, call.scope.collator));
    Ok(Value::list(items).into())
}

/// The inputs by position, then `defaults` if the longest input decides the length.
fn read_zip(name: &str, operand: View<'_>, context: &Context) -> Result<Vec<Argument>> {
    let options = Options::parse(
        name,
        operand,
        &["inputs"],
        &["useLongestLength", "defaults"],
    )?;
    let mut arguments = parse::positional(
        name,
        operand::list("inputs", options.value("inputs")?)?,
        1..=ANY,
        context,
    )?;

    let defaults = operand::list(
        "defaults",
        options.get("defaults").unwrap_or(View::EMPTY_LIST),
    )?;
    let uses_longest = options.flag("useLongestLength")?;
    require!(
        uses_longest || defaults.is_empty(),
        "`defaults` of `$zip` needs `useLongestLength`"
    );
    require!(
        defaults.is_empty() || defaults.items().count() == arguments.len(),
        "`$zip` needs as many defaults as inputs"
    );
    if uses_longest {
        arguments.push(Argument::new("defaults", parse::term(defaults, context)?));
    }
    Ok(arguments)
}

fn zip<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let uses_longest = call.has("defaults");
    let mut inputs = Vec::new();
    for place in 0..call.arguments.len() - usize::from(uses_longest) {
        let input = or_null!(call, place);
        call.list(&input)?;
        inputs.push(input);
    }

    let lengths = inputs.iter().map(|input| input.view().items().count());
    let length = if uses_longest {
        lengths.max()
    } else {
        lengths.min()
    };
    let defaults = call.get("defaults")?;
    let mut columns: Vec<_> = inputs.iter().map(|input| input.view().items()).collect();

    let mut rows = Builder::list();
    for _ in 0..length.unwrap_or(0) {
        let mut row = Builder::list();
        let mut defaults = defaults.view().items();
        for column in &mut columns {
            let default = defaults.next().unwrap_or(View::NULL);
            budget::push(&mut row, column.next().unwrap_or(default))?;
        }
        budget::push(&mut rows, row.finish().view())?;
    }
    Ok(rows.into())
}
