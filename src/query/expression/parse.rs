//! Reads an expression, refusing what MongoDB refuses.

use std::ops::RangeInclusive;

use super::operator::{ANY, Argument, Operator, Shape};
use super::term::{Term, follow};
use crate::query::context::Variable;
use crate::query::datum::Datum;
use crate::query::error::{Result, invalid, require};
use crate::query::operand::{self, Options, field_name, leading_operator};
use crate::query::{Context, QueryError};
use crate::value::{Path, View};

const LACKING_OPERATORS: &[&str] = &["$function", "$meta"];
const LACKING_VARIABLES: &[&str] = &["CLUSTER_TIME", "SEARCH_META", "USER_ROLES"];

pub(super) fn term(value: View<'_>, context: &Context) -> Result<Term> {
    if let Some(text) = value.as_str().and_then(|text| text.strip_prefix('$')) {
        return reference(text, context);
    }
    if let Some((name, operand)) = leading_operator(value) {
        require!(
            value.entries().count() == 1,
            "`{name}` must stand alone in its dict"
        );
        return call(name, operand, context);
    }

    if value.is_list() {
        return positional("", value, 0..=ANY, context).map(Term::List);
    }
    if !value.is_doc() {
        return Ok(Term::constant(value.into()));
    }
    let mut fields = Vec::new();
    for (key, field) in value.fields() {
        fields.push(Argument::new(&field_name(&key)?, term(field, context)?));
    }
    Ok(Term::Doc(fields))
}

fn call(name: &str, operand: View<'_>, context: &Context) -> Result<Term> {
    match name {
        "$literal" | "$const" => return Ok(Term::constant(operand.into())),
        _ if LACKING_OPERATORS.contains(&name) => return Err(QueryError::Unsupported(name.into())),
        _ => {}
    }

    let operator = Operator::find(name)
        .ok_or_else(|| invalid!("`{name}` is not an operator of expressions"))?;
    let arguments = match &operator.shape {
        Shape::Positional(count) => positional(name, operand, count.clone(), context)?,
        Shape::Named { required, optional } => named(name, operand, required, optional, context)?,
        Shape::Custom(read) => read(name, operand, context)?,
    };
    Ok(Term::Call(operator, arguments))
}

pub(super) fn positional(
    name: &str,
    operand: View<'_>,
    count: RangeInclusive<usize>,
    context: &Context,
) -> Result<Vec<Argument>> {
    let mut arguments = Vec::new();
    for item in operand::one_or_many(operand) {
        arguments.push(Argument::new("", term(item, context)?));
    }
    if count.contains(&arguments.len()) {
        return Ok(arguments);
    }

    let wanted = match count.into_inner() {
        (1, 1) => "1 argument".to_owned(),
        (least, ANY) => format!("at least {least} arguments"),
        (least, most) if least == most => format!("{least} arguments"),
        (least, most) => format!("{least} to {most} arguments"),
    };
    Err(invalid!("`{name}` takes {wanted}, not {}", arguments.len()))
}

pub(super) fn named(
    name: &str,
    operand: View<'_>,
    required: &[&str],
    optional: &[&str],
    context: &Context,
) -> Result<Vec<Argument>> {
    Options::parse(name, operand, required, optional)?;
    let mut arguments = Vec::new();
    for (key, value) in operand.fields() {
        arguments.push(Argument::new(&key, term(value, context)?));
    }
    Ok(arguments)
}

/// `text` is what follows the first `$`.
pub(super) fn reference(text: &str, context: &Context) -> Result<Term> {
    let Some(variable) = text.strip_prefix('$') else {
        return variable_at("CURRENT", operand::field_path(text)?, context);
    };
    match variable.split_once('.') {
        Some((name, path)) => variable_at(name, operand::field_path(path)?, context),
        None => variable_at(variable, Path::default(), context),
    }
}

fn variable_at(name: &str, path: Path, context: &Context) -> Result<Term> {
    let value = match (context.variable(name), name) {
        (Some(Variable::Declared), _) => return Ok(Term::Variable(name.to_owned(), path)),
        (Some(Variable::Known(value)), _) if path.is_root() => {
            return Ok(Term::Constant(value.clone()));
        }
        (Some(Variable::Known(value)), _) => value.borrowed(),
        (None, "ROOT" | "CURRENT") => return Ok(Term::Field(path)),
        (None, "REMOVE") => Datum::Missing,
        (None, "NOW") => Datum::date(context.now_millis),
        (None, _) if LACKING_VARIABLES.contains(&name) => {
            return Err(QueryError::Unsupported(format!("$${name}")));
        }
        (None, _) => return Err(invalid!("the variable `$${name}` is not defined")),
    };
    Ok(Term::constant(
        value
            .present()
            .map_or(Datum::Missing, |value| follow(value, path.parts())),
    ))
}
