//! The objects, such as `{"$oid": …}`, that stand for BSON's own types.

use base64::prelude::{BASE64_STANDARD, Engine};
use bson::oid::ObjectId;

use super::JsonSyntax;
use crate::codec::{Codec, dates};
use crate::value::{Tag, Value, View};

/// The value that `object` stands for, or `None` if it is a plain document.
pub(crate) fn unwrap(
    object: View<'_>,
    syntax: JsonSyntax,
    codec: &Codec,
) -> Result<Option<Value>, String> {
    let is_lenient = syntax == JsonSyntax::Lenient;
    let count = object.entries().count();
    for (key, inner) in object.entries() {
        let alone = (count == 1).then_some(inner);
        let text = alone.and_then(View::as_str);
        let (value, form) = match key {
            b"$oid" => (text.and_then(object_id).map(Value::from), "24 hex digits"),
            b"$numberInt" => (
                text.and_then(|t| t.parse::<i32>().ok()).map(Value::from),
                "a 32-bit integer in quotes",
            ),
            b"$numberLong" => {
                let bare = alone.and_then(View::as_int).filter(|_| is_lenient);
                (
                    text.and_then(|t| t.parse::<i64>().ok())
                        .or(bare)
                        .map(Value::from),
                    "a 64-bit integer in quotes",
                )
            }
            b"$numberDouble" => (text.and_then(double).map(Value::from), "a number in quotes"),
            b"$numberDecimal" => (
                text.and_then(decimal).map(Value::from),
                "a number of up to 34 digits in quotes",
            ),
            b"$date" => match text {
                Some(text) => {
                    return dates::parse_iso(text, &codec.zone)
                        .map(|millis| Some(Value::date(millis)));
                }
                None => (
                    alone
                        .and_then(View::as_number)
                        .and_then(|n| n.to_exact_int())
                        .map(Value::date),
                    "a date in quotes",
                ),
            },
            b"$symbol" => (
                text.map(|text| Value::text(Tag::Symbol, text.as_bytes())),
                "text",
            ),
            b"$uuid" => (
                text.and_then(|text| uuid(text, is_lenient))
                    .map(|id| codec.write_uuid(id)),
                "a UUID",
            ),
            b"$binary" => (binary(object, inner, is_lenient), "`base64` and `subType`"),
            b"$code" => (code(object, inner), "text, and perhaps a `$scope` document"),
            b"$timestamp" => (alone.and_then(timestamp), "the integers `t` and `i`"),
            b"$regularExpression" => (
                alone.and_then(|v| pattern(v, "pattern", "options")),
                "`pattern` and `options` without NUL",
            ),
            b"$dbPointer" => (alone.and_then(db_pointer), "`$ref` and `$id`"),
            b"$minKey" => (
                unit(alone.and_then(View::as_int) == Some(1), Tag::MinKey),
                "1",
            ),
            b"$maxKey" => (
                unit(alone.and_then(View::as_int) == Some(1), Tag::MaxKey),
                "1",
            ),
            b"$undefined" => (
                unit(alone.and_then(View::as_bool) == Some(true), Tag::Undefined),
                "true",
            ),
            // In any other shape, `$regex` is the query operator.
            b"$regex" if is_lenient => return Ok(pattern(object, "$regex", "$options")),
            _ => continue,
        };
        let key = String::from_utf8_lossy(key);
        return value
            .map(Some)
            .ok_or_else(|| format!("`{key}` takes {form}, and nothing beside it"));
    }
    Ok(None)
}

pub(super) fn object_id(hex: &str) -> Option<ObjectId> {
    let mut bytes = [0; 12];
    let pairs = <&[u8; 24]>::try_from(hex.as_bytes()).ok()?.chunks_exact(2);
    for (byte, pair) in bytes.iter_mut().zip(pairs) {
        *byte = ((pair[0] as char).to_digit(16)? * 16 + (pair[1] as char).to_digit(16)?) as u8;
    }
    Some(ObjectId::from_bytes(bytes))
}

pub(super) fn double(text: &str) -> Option<f64> {
    // `Infinity` is meant, but `1e999` only overflows to it.
    let is_named = !text.ends_with(|c: char| c.is_ascii_digit());
    text.parse()
        .ok()
        .filter(|number: &f64| number.is_finite() || is_named)
}

pub(crate) fn decimal(text: &str) -> Option<bson::Decimal128> {
    // The crate's parser slices by bytes and takes `++1`. Rust's grammar of floats is the right one.
    text.parse::<f64>().ok()?;
    text.parse().ok()
}

pub(super) fn regex(pattern: &str, options: &str) -> Option<Value> {
    let mut options: Vec<char> = options.chars().collect();
    options.sort_unstable();
    let bytes = format!("{pattern}\0{}\0", String::from_iter(options)).into_bytes();
    (bytes.iter().filter(|&&byte| byte == 0).count() == 2).then_some(Value {
        tag: Tag::RegularExpression,
        bytes,
    })
}

fn unit(is_right: bool, tag: Tag) -> Option<Value> {
    is_right.then(|| View::unit(tag).to_value())
}

/// The two fields of an object that has no others.
fn pair<'a>(object: View<'a>, first: &str, second: &str) -> Option<(View<'a>, View<'a>)> {
    object
        .get(first)
        .zip(object.get(second))
        .filter(|_| object.entries().count() == 2)
}

fn pattern(object: View<'_>, pattern_key: &str, options_key: &str) -> Option<Value> {
    let (pattern, options) = pair(object, pattern_key, options_key)?;
    regex(pattern.as_str()?, options.as_str()?)
}

fn uuid(text: &str, is_lenient: bool) -> Option<bson::Uuid> {
    if text.len() != uuid::fmt::Hyphenated::LENGTH && !is_lenient {
        return None;
    }
    uuid::Uuid::try_parse(text).ok().map(Into::into)
}

fn binary(object: View<'_>, inner: View<'_>, is_lenient: bool) -> Option<Value> {
    let (data, subtype) = match pair(object, "$binary", "$type") {
        Some(legacy) if is_lenient => legacy,
        _ => pair(inner, "base64", "subType").filter(|_| object.entries().count() == 1)?,
    };
    let subtype = match subtype.as_str() {
        Some(hex) => u8::from_str_radix(hex, 16).ok()?,
        None => subtype.as_int().filter(|_| is_lenient)?.try_into().ok()?,
    };
    Some(Value::binary(
        subtype,
        &BASE64_STANDARD.decode(data.as_str()?).ok()?,
    ))
}

fn code(object: View<'_>, code: View<'_>) -> Option<Value> {
    let text = code.as_str()?;
    if object.entries().count() == 1 {
        return Some(Value::text(Tag::JavaScriptCode, text.as_bytes()));
    }
    let (_, scope) = pair(object, "$code", "$scope").filter(|(_, scope)| scope.is_doc())?;
    let length = (4 + code.bytes.len() + scope.bytes.len()) as i32;
    Some(Value {
        tag: Tag::JavaScriptCodeWithScope,
        bytes: [&length.to_le_bytes(), code.bytes, scope.bytes].concat(),
    })
}

fn timestamp(object: View<'_>) -> Option<Value> {
    let (time, step) = pair(object, "t", "i")?;
    let [time, step] = [time, step].map(|part| u32::try_from(part.as_int()?).ok());
    Some(Value {
        tag: Tag::Timestamp,
        bytes: [step?.to_le_bytes(), time?.to_le_bytes()].concat(),
    })
}

fn db_pointer(object: View<'_>) -> Option<Value> {
    let (name, id) = pair(object, "$ref", "$id").filter(|(name, _)| name.tag == Tag::String)?;
    Some(Value {
        tag: Tag::DbPointer,
        bytes: [name.bytes, &id.as_object_id()?.bytes()].concat(),
    })
}
