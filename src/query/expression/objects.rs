//! Operators on the fields of a dict.

use indexmap::IndexMap;

use super::call::{Call, or_null};
use super::operator::{Argument, Operator};
use super::parse;
use crate::query::Context;
use crate::query::budget::{self, check_size};
use crate::query::datum::Datum;
use crate::query::error::{Result, require};
use crate::query::field_edit::with_field;
use crate::query::operand::leading_operator;
use crate::value::{Builder, Value, View};

pub(super) const OPERATORS: &[Operator] = &[
    Operator::unary("$objectToArray", to_pairs),
    Operator::unary("$arrayToObject", from_pairs),
    Operator::custom("$getField", read_get, get_field),
    Operator::named("$setField", &["field", "input", "value"], &[], set_field)
        .checked(check_constant_name),
    Operator::named("$unsetField", &["field", "input"], &[], set_field)
        .checked(check_constant_name),
];

fn to_pairs<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let doc = or_null!(call, 0);
    let mut pairs = Builder::list();
    for (key, value) in call.doc(&doc)?.entries() {
        let pair = Value::from_entries([("k", Datum::text(key).view()), ("v", value)]);
        budget::push(&mut pairs, pair.view())?;
    }
    Ok(pairs.into())
}

/// `[key, value]` or `{k, v}`.
fn pair(item: View<'_>) -> Option<(&str, View<'_>)> {
    if item.items().count() != 2 {
        return None;
    }
    if item.is_doc() {
        return Some((item.get("k")?.as_str()?, item.get("v")?));
    }
    Some((item.child("0")?.as_str()?, item.child("1")?))
}

fn check_key(key: &str) -> Result<()> {
    require!(!key.contains('\0'), "a key cannot contain a NUL character");
    Ok(())
}

fn from_pairs<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let list = or_null!(call, 0);
    let mut fields = IndexMap::new();
    let mut form = None;
    for item in call.list(&list)?.items() {
        let (key, value) = pair(item).ok_or_else(|| {
            call.wrong(
                "pairs as [text, value] or {k: text, v: value}",
                &item.into(),
            )
        })?;
        require!(
            *form.get_or_insert(item.tag) == item.tag,
            "`$arrayToObject` needs all its pairs in one form"
        );
        check_key(key)?;
        fields.insert(key, value);
    }
    Ok(Value::from_entries(fields).into())
}

/// The name alone is short for that field of the current document.
fn read_get(name: &str, operand: View<'_>, context: &Context) -> Result<Vec<Argument>> {
    if operand.is_doc() && leading_operator(operand).is_none() {
        return parse::named(name, operand, &["field", "input"], &[], context);
    }
    Ok(vec![
        Argument::new("field", parse::term(operand, context)?),
        Argument::new("input", parse::reference("$CURRENT", context)?),
    ])
}

fn get_field<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let field = call.get("field")?;
    let key = call.text(&field)?;
    let input = call.get("input")?;
    if input.is_nullish() && input.present().is_some() {
        return Ok(Datum::NULL);
    }
    Ok(input.part(|doc| doc.get(key)))
}

fn check_constant_name(call: &Call<'_>) -> Result<()> {
    let name = call.constant("field").and_then(|name| name.view().as_str());
    require!(
        name.is_some(),
        "`field` of `{}` must be constant text; a name that starts with `$` needs `$literal`",
        call.name
    );
    check_key(name.unwrap_or_default())
}

fn set_field<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let field = call.get("field")?;
    let key = call.text(&field)?;
    check_key(key)?;
    let input = or_null!(call, "input");
    let doc = call.doc(&input)?;

    let value = call.get("value")?;
    check_size(doc.bytes.len() + value.view().bytes.len())?;
    Ok(with_field(doc, &[key], value.present()).into())
}
