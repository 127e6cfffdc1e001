//! Comparison, logic and conditionals.

use std::cmp::Ordering;

use super::call::Call;
use super::operator::{ANY, Argument, Folding, Operator};
use super::parse;
use super::term::Term;
use crate::query::Context;
use crate::query::datum::Datum;
use crate::query::error::{Result, invalid, require};
use crate::query::operand::{self, Options};
use crate::value::{Path, View, compare_with};

pub(super) const OPERATORS: &[Operator] = &[
    Operator::binary("$cmp", |call| Ok((order(call)? as i32).into())),
    Operator::binary("$eq", |call| Ok(order(call)?.is_eq().into())),
    Operator::binary("$ne", |call| Ok(order(call)?.is_ne().into())),
    Operator::binary("$lt", |call| Ok(order(call)?.is_lt().into())),
    Operator::binary("$lte", |call| Ok(order(call)?.is_le().into())),
    Operator::binary("$gt", |call| Ok(order(call)?.is_gt().into())),
    Operator::binary("$gte", |call| Ok(order(call)?.is_ge().into())),
    Operator::positional("$and", 0..=ANY, |call| Ok((!any_is(call, false)?).into())),
    Operator::positional("$or", 0..=ANY, |call| Ok(any_is(call, true)?.into())),
    Operator::unary("$not", |call| Ok((!call.get(0)?.is_truthy()).into())),
    Operator::custom("$cond", read_cond, cond),
    Operator::custom("$switch", read_switch, switch).folded(Folding::Branches),
    Operator::positional("$ifNull", 2..=ANY, if_null),
    Operator::unary("$expr", |call| call.get(0)),
];

/// Unlike a filter, an expression compares across types, and takes a list as a whole.
fn order(call: &Call<'_>) -> Result<Ordering> {
    Ok(compare_with(
        call.get(0)?.view(),
        call.get(1)?.view(),
        call.scope.collator,
    ))
}

fn any_is(call: &Call<'_>, wanted: bool) -> Result<bool> {
    // MongoDB lets a constant decide first, so the other arguments cannot fail then.
    let mut constants = call
        .arguments
        .iter()
        .filter_map(|argument| argument.term.as_constant());
    if constants.any(|value| value.is_truthy() == wanted) {
        return Ok(true);
    }
    for value in call.each() {
        if value?.is_truthy() == wanted {
            return Ok(true);
        }
    }
    Ok(false)
}

fn read_cond(name: &str, operand: View<'_>, context: &Context) -> Result<Vec<Argument>> {
    if operand.is_doc() {
        in_order(name, operand, &["if", "then", "else"], context)
    } else {
        parse::positional(name, operand, 3..=3, context)
    }
}

fn in_order(
    name: &str,
    operand: View<'_>,
    keys: &[&str],
    context: &Context,
) -> Result<Vec<Argument>> {
    let options = Options::parse(name, operand, keys, &[])?;
    let mut arguments = Vec::new();
    for key in keys {
        arguments.push(Argument::new(
            key,
            parse::term(options.value(key)?, context)?,
        ));
    }
    Ok(arguments)
}

fn cond<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    if call.get(0)?.is_truthy() {
        call.get(1)
    } else {
        call.get(2)
    }
}

/// Each case is followed by its result, and the default comes last.
fn read_switch(name: &str, operand: View<'_>, context: &Context) -> Result<Vec<Argument>> {
    let options = Options::parse(name, operand, &["branches"], &["default"])?;
    let mut arguments = Vec::new();
    for branch in operand::list("branches", options.value("branches")?)?.items() {
        arguments.extend(in_order(name, branch, &["case", "then"], context)?);
    }
    require!(!arguments.is_empty(), "`$switch` needs at least one branch");

    if let Some(default) = options.get("default") {
        arguments.push(Argument::new("default", parse::term(default, context)?));
    }
    Ok(arguments)
}

fn switch<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    for branch in 0..call.arguments.len() / 2 {
        if call.get(2 * branch)?.is_truthy() {
            return call.get(2 * branch + 1);
        }
    }
    if call.has("default") {
        call.get("default")
    } else {
        Err(invalid!(
            "no branch of `$switch` matches, and it has no default"
        ))
    }
}

fn if_null<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let mut last = Datum::Missing;
    for value in call.each() {
        last = value?;
        if !last.is_nullish() {
            break;
        }
    }
    Ok(last)
}

pub(super) fn collect_required<'t>(term: &'t Term, found: &mut Vec<(&'t Path, Vec<View<'t>>)>) {
    let Term::Call(operator, arguments) = term else {
        return;
    };
    if operator.name == "$and" {
        for argument in arguments {
            collect_required(&argument.term, found);
        }
        return;
    }

    let [left, right] = &arguments[..] else {
        return;
    };
    match (operator.name, &left.term, &right.term) {
        ("$eq", Term::Field(path), Term::Constant(value))
        | ("$eq", Term::Constant(value), Term::Field(path)) => {
            found.push((path, vec![value.view()]));
        }
        ("$in", Term::Field(path), Term::Constant(list)) if list.view().is_list() => {
            found.push((path, list.view().items().collect()))
        }
        _ => {}
    }
}
