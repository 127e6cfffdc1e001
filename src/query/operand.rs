//! Reads the arguments of operators.

use super::error::{Result, invalid, require};
use super::expression::Expression;
use super::{Context, QueryError};
use crate::codec::json::show;
use crate::value::{Collator, Key, Number, Path, Tag, View, write_key};

pub(super) fn wrong(operator: &str, wanted: &str, found: View<'_>) -> QueryError {
    invalid!("`{operator}` needs {wanted}, not {}", show(found))
}

pub(super) fn doc<'a>(operator: &str, operand: View<'a>) -> Result<View<'a>> {
    if operand.is_doc() {
        Ok(operand)
    } else {
        Err(wrong(operator, "a dict", operand))
    }
}

pub(super) fn list<'a>(operator: &str, operand: View<'a>) -> Result<View<'a>> {
    if operand.is_list() {
        Ok(operand)
    } else {
        Err(wrong(operator, "a list", operand))
    }
}

pub(super) fn text<'a>(operator: &str, operand: View<'a>) -> Result<&'a str> {
    operand
        .as_str()
        .ok_or_else(|| wrong(operator, "text", operand))
}

pub(super) fn integer(operator: &str, operand: View<'_>) -> Result<i64> {
    operand
        .as_number()
        .and_then(Number::to_exact_int)
        .ok_or_else(|| wrong(operator, "a whole number", operand))
}

pub(super) fn count(operator: &str, operand: View<'_>) -> Result<u64> {
    u64::try_from(integer(operator, operand)?).map_err(|_| wrong(operator, "0 or more", operand))
}

pub(super) fn flag(operator: &str, operand: View<'_>) -> Result<bool> {
    operand
        .as_bool()
        .ok_or_else(|| wrong(operator, "true or false", operand))
}

pub(super) fn collection(operator: &str, operand: View<'_>) -> Result<String> {
    let name = operand.as_str().filter(|name| !name.is_empty());
    Ok(name
        .ok_or_else(|| wrong(operator, "the name of a collection", operand))?
        .to_owned())
}

/// The items of a list, or any other value by itself.
pub(super) fn one_or_many(operand: View<'_>) -> Vec<View<'_>> {
    if operand.is_list() {
        operand.items().collect()
    } else {
        vec![operand]
    }
}

/// The milliseconds of a date, a timestamp or an ObjectId.
pub(super) fn instant(value: View<'_>) -> Option<i64> {
    let seconds = match value.tag {
        Tag::Timestamp => (u64::from_le_bytes(value.fixed()?) >> 32) as u32,
        Tag::ObjectId => u32::from_be_bytes(*value.bytes.first_chunk()?),
        _ => return value.as_millis(),
    };
    Some(i64::from(seconds) * 1000)
}

pub(super) fn collated_key(value: View<'_>, collator: Option<&Collator>) -> Key {
    let mut key = Key::with_capacity(16);
    write_key(&mut key, value, collator);
    key
}

/// A dict of named options, with none that is unknown and none lacking that is required.
pub(super) struct Options<'a> {
    operator: &'a str,
    spec: View<'a>,
}

impl<'a> Options<'a> {
    pub fn parse(
        operator: &'a str,
        spec: View<'a>,
        required: &[&str],
        optional: &[&str],
    ) -> Result<Options<'a>> {
        for (name, _) in doc(operator, spec)?.fields() {
            require!(
                required.contains(&&*name) || optional.contains(&&*name),
                "`{name}` is not an option of `{operator}`"
            );
        }
        let options = Options { operator, spec };
        for name in required {
            options.value(name)?;
        }
        Ok(options)
    }

    pub fn get(&self, name: &str) -> Option<View<'a>> {
        self.spec.get(name)
    }

    pub fn value(&self, name: &str) -> Result<View<'a>> {
        self.get(name)
            .ok_or_else(|| invalid!("`{}` needs `{name}`", self.operator))
    }

    /// False if it is left out.
    pub fn flag(&self, name: &str) -> Result<bool> {
        self.get(name).map_or(Ok(false), |value| flag(name, value))
    }

    pub fn optional_text(&self, name: &str) -> Result<Option<&'a str>> {
        self.get(name).map(|value| text(name, value)).transpose()
    }

    pub fn path(&self, name: &str) -> Result<Path> {
        field_path(text(name, self.value(name)?)?)
    }

    pub fn optional_path(&self, name: &str) -> Result<Option<Path>> {
        self.optional_text(name)?.map(field_path).transpose()
    }

    pub fn expression(&self, name: &str, context: &Context) -> Result<Expression> {
        Expression::parse(self.value(name)?, context)
    }

    pub fn optional_expression(&self, name: &str, context: &Context) -> Result<Option<Expression>> {
        self.get(name)
            .map(|value| Expression::parse(value, context))
            .transpose()
    }
}

pub(super) fn is_truthy(operand: View<'_>) -> bool {
    match operand.as_number() {
        Some(number) => number.compare(Number::Int(0)).is_ne(),
        None => operand.as_bool().unwrap_or(!is_nullish(operand)),
    }
}

pub(super) fn is_nullish(value: View<'_>) -> bool {
    matches!(value.tag, Tag::Null | Tag::Undefined)
}

/// The first key of a dict and its value, if the key starts with `$`.
pub(super) fn leading_operator(value: View<'_>) -> Option<(&str, View<'_>)> {
    let (key, operand) = value
        .entries()
        .next()
        .filter(|(key, _)| key.starts_with(b"$"))?;
    Some((std::str::from_utf8(key).ok()?, operand))
}

/// A key as a path. The empty key names the field `""`, not the whole document.
pub(super) fn path(key: &str) -> Result<Path> {
    if key.is_empty() {
        Ok(Path::from_iter([""]))
    } else {
        Path::parse(key).map_err(QueryError::Invalid)
    }
}

/// A path as sorts, projections and pipelines take it.
pub(super) fn field_path(key: &str) -> Result<Path> {
    let path = path(key)?;
    for part in path.parts() {
        require!(!part.is_empty(), "the path {key:?} has an empty part");
        require!(
            !part.starts_with('$') || is_dbref_key(part),
            "a part of the path {key:?} starts with `$`"
        );
    }
    Ok(path)
}

/// A key that a stage gives to a field of its own making.
pub(super) fn field_name(key: &str) -> Result<String> {
    match field_path(key)?.parts() {
        [name] => Ok(name.clone()),
        _ => Err(invalid!("the name {key:?} cannot contain a dot")),
    }
}

pub(super) fn is_dbref_key(key: &str) -> bool {
    matches!(key, "$ref" | "$id" | "$db")
}

/// Looser than `index_of`: in places MongoDB takes `01` for a position.
pub(super) fn is_digits(part: &str) -> bool {
    !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit())
}

/// The entry `key` of a dict or a list: MongoDB often reads a list as a dict keyed by position.
pub(super) fn entry<'a>(container: View<'a>, key: &str) -> Option<View<'a>> {
    container
        .entries()
        .find(|(name, _)| *name == key.as_bytes())
        .map(|(_, value)| value)
}

/// Follows a path until it ends or meets a list. Gives what is there, and the parts left over.
pub(super) fn until_list<'a, 'p>(
    mut container: View<'a>,
    mut parts: &'p [String],
) -> Option<(View<'a>, &'p [String])> {
    loop {
        let (part, rest) = parts.split_first()?;
        let value = entry(container, part)?;
        if value.is_list() || rest.is_empty() {
            return Some((value, rest));
        }
        container = value;
        parts = rest;
    }
}
