//! Reads the arguments of operators.

use super::QueryError;
use super::error::{Result, invalid, require};
use crate::codec::json::show;
use crate::value::{Number, Path, Tag, View};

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
