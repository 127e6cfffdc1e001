//! Operators that give values to variables.

use super::call::{Call, or_null};
use super::operator::{Argument, Operator};
use super::parse;
use super::term::Term;
use crate::query::Context;
use crate::query::budget::{self, check_depth};
use crate::query::context::check_variable_name;
use crate::query::datum::Datum;
use crate::query::error::{Result, require};
use crate::query::operand::{self, Options};
use crate::value::{Builder, View};

pub(super) const OPERATORS: &[Operator] = &[
    Operator::custom("$let", read_let, bind),
    Operator::custom("$map", read_map, map),
    Operator::custom("$filter", read_filter, filter),
    Operator::custom("$reduce", read_reduce, reduce),
];

/// The variables under their names, then the body.
fn read_let(name: &str, operand: View<'_>, context: &Context) -> Result<Vec<Argument>> {
    let options = Options::parse(name, operand, &["vars", "in"], &[])?;
    let mut inner = context.clone();
    let mut arguments = Vec::new();
    for (variable, value) in operand::doc("vars", options.value("vars")?)?.fields() {
        check_variable_name(&variable)?;
        inner.declare(&variable);
        arguments.push(Argument::new(&variable, parse::term(value, context)?));
    }
    arguments.push(Argument::new(
        "",
        parse::term(options.value("in")?, &inner)?,
    ));
    Ok(arguments)
}

fn bind<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let body = call.arguments.len() - 1;
    let mut variables = Vec::with_capacity(body);
    for (place, argument) in call.arguments[..body].iter().enumerate() {
        variables.push((argument.name.as_str(), call.get(place)?));
    }
    call.get_with(body, &variables)
}

/// Reads the options, of which only `body` sees the variables.
fn read_loop(
    operand: View<'_>,
    body: &str,
    variables: &[&str],
    context: &Context,
) -> Result<Vec<Argument>> {
    let mut inner = context.clone();
    for variable in variables {
        check_variable_name(variable)?;
        inner.declare(variable);
    }

    let mut arguments = Vec::new();
    for (key, value) in operand.fields() {
        let term = match &*key {
            "as" => Term::constant(value.into()),
            _ if key == body => parse::term(value, &inner)?,
            _ => parse::term(value, context)?,
        };
        arguments.push(Argument::new(&key, term));
    }
    Ok(arguments)
}

fn read_map(name: &str, operand: View<'_>, context: &Context) -> Result<Vec<Argument>> {
    let options = Options::parse(name, operand, &["input", "in"], &["as"])?;
    read_loop(
        operand,
        "in",
        &[options.optional_text("as")?.unwrap_or("this")],
        context,
    )
}

fn read_filter(name: &str, operand: View<'_>, context: &Context) -> Result<Vec<Argument>> {
    let options = Options::parse(name, operand, &["input", "cond"], &["as", "limit"])?;
    read_loop(
        operand,
        "cond",
        &[options.optional_text("as")?.unwrap_or("this")],
        context,
    )
}

fn read_reduce(name: &str, operand: View<'_>, context: &Context) -> Result<Vec<Argument>> {
    Options::parse(name, operand, &["input", "initialValue", "in"], &[])?;
    read_loop(operand, "in", &["this", "value"], context)
}

fn item_name<'a>(call: &Call<'a>) -> &'a str {
    call.constant("as")
        .and_then(|name| name.view().as_str())
        .unwrap_or("this")
}

fn map<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let input = or_null!(call, "input");
    let name = item_name(call);
    let mut results = Builder::list();
    for item in call.list(&input)?.items() {
        budget::push(
            &mut results,
            call.get_with("in", &[(name, item.into())])?.or_null(),
        )?;
    }
    Ok(results.into())
}

fn filter<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let input = or_null!(call, "input");
    if call.list(&input)?.is_empty() {
        return Ok(input);
    }
    let limit = call.get("limit")?;
    let limit = if limit.is_nullish() {
        usize::MAX
    } else {
        call.index(&limit)?
    };
    require!(limit > 0, "`$filter` needs a limit above 0");

    let name = item_name(call);
    let mut kept = Builder::list();
    for item in input.view().items() {
        if call.get_with("cond", &[(name, item.into())])?.is_truthy() {
            kept.push(item);
        }
        if kept.count() == limit {
            break;
        }
    }
    Ok(kept.into())
}

fn reduce<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let input = or_null!(call, "input");
    let items = call.list(&input)?.items();
    let mut value = call.get("initialValue")?;
    for item in items {
        value = call.get_with("in", &[("this", item.into()), ("value", value)])?;
        check_depth(value.view())?;
    }
    Ok(value)
}
