//! Types, and conversion between them.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use bson::oid::ObjectId;

use super::call::{Call, or_null};
use super::operator::Operator;
use crate::codec::json::show;
use crate::query::QueryError;
use crate::query::budget::check_size;
use crate::query::calendar::{self, ISO_FORMAT, Zone};
use crate::query::datum::Datum;
use crate::query::error::{Result, invalid, require};
use crate::query::number::{Decimal, Numeric};
use crate::query::operand::{self, is_truthy};
use crate::query::type_names::{name_of_type, type_named};
use crate::value::{Tag, Value, View};

const UUID_SUBTYPE: u8 = 4;
/// From this power of ten on, the shortest form of a double has an exponent.
const SHORTEST_FIXED_DIGITS: usize = 16;

pub(super) const OPERATORS: &[Operator] = &[
    Operator::unary("$type", |call| {
        Ok(Datum::text(
            call.get(0)?
                .present()
                .map_or("missing", |value| name_of_type(value.tag)),
        ))
    }),
    Operator::unary("$isNumber", |call| {
        Ok(call.get(0)?.number().is_some().into())
    }),
    Operator::named(
        "$convert",
        &["input", "to"],
        &["format", "onError", "onNull"],
        convert,
    ),
    Operator::unary("$toBool", |call| to(call, Target::plain(Tag::Boolean))),
    Operator::unary("$toInt", |call| to(call, Target::plain(Tag::Int32))),
    Operator::unary("$toLong", |call| to(call, Target::plain(Tag::Int64))),
    Operator::unary("$toDouble", |call| to(call, Target::plain(Tag::Double))),
    Operator::unary("$toDecimal", |call| {
        to(call, Target::plain(Tag::Decimal128))
    }),
    Operator::unary("$toDate", |call| to(call, Target::plain(Tag::DateTime))),
    Operator::unary("$toObjectId", |call| to(call, Target::plain(Tag::ObjectId))),
    Operator::unary("$toString", |call| {
        to(
            call,
            Target {
                format: Some(Format::Auto),
                ..Target::plain(Tag::String)
            },
        )
    }),
    Operator::unary("$toUUID", |call| {
        to(
            call,
            Target {
                tag: Tag::Binary,
                subtype: UUID_SUBTYPE,
                format: Some(Format::Uuid),
            },
        )
    }),
];

#[derive(Clone, Copy)]
struct Target {
    tag: Tag,
    subtype: u8,
    format: Option<Format>,
}

/// How binary data is written as text.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    /// As a UUID if it is one, or else as base64.
    Auto,
    Base64,
    Base64Url,
    Hex,
    Utf8,
    Uuid,
}

impl Target {
    fn plain(tag: Tag) -> Target {
        Target {
            tag,
            subtype: 0,
            format: None,
        }
    }

    /// `None` if `to` is null.
    fn read(call: &Call<'_>) -> Result<Option<Target>> {
        let to = call.get("to")?;
        let name = if to.view().is_doc() {
            let name = to.view().get("type");
            require!(name.is_some(), "`to` of `$convert` needs a `type`");
            name.into()
        } else {
            to.borrowed()
        };
        if name.is_nullish() {
            return Ok(None);
        }
        let tag = type_named(name.view())
            .ok_or_else(|| call.wrong("the name or number of a BSON type", &name))?;

        let subtype = to
            .view()
            .get("subtype")
            .map_or(Ok(0), |subtype| operand::integer("subtype", subtype))?;
        require!(
            matches!(subtype, 0..=8 | 128..=255),
            "{subtype} is not a subtype of binary data"
        );
        Ok(Some(Target {
            tag,
            subtype: subtype as u8,
            format: None,
        }))
    }
}

fn read_format(call: &Call<'_>) -> Result<Option<Format>> {
    let format = call.get("format")?;
    if format.is_nullish() {
        return Ok(None);
    }
    Ok(Some(match call.text(&format)? {
        "auto" => Format::Auto,
        "base64" => Format::Base64,
        "base64url" => Format::Base64Url,
        "hex" => Format::Hex,
        "utf8" => Format::Utf8,
        "uuid" => Format::Uuid,
        _ => {
            return Err(call.wrong(
                "base64, base64url, hex, utf8 or uuid as its format",
                &format,
            ));
        }
    }))
}

fn to<'a>(call: &Call<'a>, target: Target) -> Result<Datum<'a>> {
    converted(or_null!(call, 0), target)
}

fn convert<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let target = Target::read(call)?;
    let input = call.get("input")?;
    if input.is_nullish() {
        return call.get_or("onNull", View::NULL);
    }
    let Some(mut target) = target else {
        return Ok(Datum::NULL);
    };
    target.format = read_format(call)?;

    // These are faults of the query, which `onError` does not cover.
    match (input.view().tag, target.tag, target.format) {
        (Tag::String, Tag::Binary, None) | (Tag::Binary, Tag::String, None) => {
            return Err(invalid!(
                "`$convert` between text and binary data needs a `format`"
            ));
        }
        (Tag::String, Tag::Binary, Some(Format::Auto)) => {
            return Err(invalid!("`$convert` cannot guess the format of text"));
        }
        _ => {}
    }
    match converted(input, target) {
        Err(QueryError::Invalid(_)) if call.has("onError") => call.get("onError"),
        outcome => outcome,
    }
}

fn converted(input: Datum<'_>, target: Target) -> Result<Datum<'_>> {
    let value = input.view();
    let has_other_subtype = value
        .as_binary()
        .is_some_and(|(subtype, _)| subtype != target.subtype);
    let result = match target.tag {
        Tag::Boolean => Some(is_truthy(value).into()),
        Tag::String
        | Tag::Int32
        | Tag::Int64
        | Tag::Double
        | Tag::Decimal128
        | Tag::DateTime
        | Tag::ObjectId
        | Tag::Binary
            if value.tag == target.tag && !has_other_subtype =>
        {
            return Ok(input);
        }
        Tag::Int32 if value.tag == Tag::DateTime => None,
        Tag::Int32 => to_int(value).map(Datum::from),
        Tag::Int64 => to_long(value).map(Datum::from),
        Tag::Double => to_double(value).map(Datum::from),
        Tag::Decimal128 => to_decimal(value).map(|number| Numeric::Decimal(number).into()),
        Tag::DateTime => to_date(value)?.map(Datum::date),
        Tag::ObjectId => value
            .as_str()
            .and_then(|text| ObjectId::parse_str(text).ok())
            .map(|id| Value::from(id).into()),
        Tag::String => to_text(value, target.format)?.map(Datum::text),
        Tag::Binary => value
            .as_str()
            .and_then(|text| to_binary(text, target))
            .map(Datum::from),
        _ => None,
    };
    result.ok_or_else(|| {
        invalid!(
            "cannot convert {} to {}",
            show(value),
            name_of_type(target.tag)
        )
    })
}

/// A number, or a bool or date as one.
fn as_number(value: View<'_>) -> Option<Numeric> {
    let flag = value.as_bool().map(|flag| Numeric::Int(flag.into()));
    Numeric::of(value)
        .or(flag)
        .or(value.as_millis().map(Numeric::Long))
}

fn to_long(value: View<'_>) -> Option<i64> {
    match value.as_str() {
        Some(text) => text.parse().ok(),
        None => as_number(value)?.truncate(),
    }
}

fn to_int(value: View<'_>) -> Option<i32> {
    // A double is held to the range before it loses its fraction.
    if let Some(Numeric::Double(number)) = Numeric::of(value)
        && !(f64::from(i32::MIN)..=f64::from(i32::MAX)).contains(&number)
    {
        return None;
    }
    to_long(value)?.try_into().ok()
}

fn to_double(value: View<'_>) -> Option<f64> {
    let (double, exact) = match (value.as_str(), as_number(value)) {
        (Some(text), _) => (text.parse().ok()?, Decimal::parse(text)?),
        (_, Some(Numeric::Decimal(number))) => (number.to_f64(), number),
        (_, number) => return number.map(Numeric::to_f64),
    };
    // What would overflow, or lose digits near zero, is out of range.
    (double.is_normal() || exact.is_zero() || !exact.is_finite()).then_some(double)
}

fn to_decimal(value: View<'_>) -> Option<Decimal> {
    match value.as_str() {
        Some(text) => Decimal::parse(text),
        None => as_number(value).map(Numeric::to_decimal),
    }
}

fn to_date(value: View<'_>) -> Result<Option<i64>> {
    if let Some(text) = value.as_str() {
        return calendar::read_free(text, &Zone::UTC).map(Some);
    }
    Ok(match Numeric::of(value) {
        Some(Numeric::Int(_)) => None,
        Some(number) => number.truncate(),
        None => operand::instant(value),
    })
}

fn to_text(value: View<'_>, format: Option<Format>) -> Result<Option<String>> {
    if let Some(millis) = value.as_millis() {
        return calendar::format(ISO_FORMAT, millis, &Zone::UTC).map(Some);
    }
    if let Some((subtype, data)) = value.as_binary() {
        check_size(2 * data.len())?;
        return Ok(format.and_then(|format| binary_text(subtype, data, format)));
    }
    Ok(match Numeric::of(value) {
        Some(Numeric::Int(number)) => Some(number.to_string()),
        Some(Numeric::Long(number)) => Some(number.to_string()),
        Some(Numeric::Double(number)) if number.is_finite() => Some(double_text(number, None)),
        // Infinity and NaN are spelled as a decimal's are.
        Some(number) => Some(bson::Decimal128::from(number.to_decimal()).to_string()),
        None => value
            .as_bool()
            .map(|flag| flag.to_string())
            .or(value.as_object_id().map(ObjectId::to_hex)),
    })
}

/// As C's `%g` writes it, with so many digits or else with the fewest that tell it apart.
pub(super) fn double_text(number: f64, digits: Option<usize>) -> String {
    let scientific = match digits {
        Some(digits) => format!("{number:.*e}", digits - 1),
        None => format!("{number:e}"),
    };
    let Some((mantissa, exponent)) = scientific.split_once('e') else {
        return scientific.to_ascii_lowercase();
    };
    let exponent: i32 = exponent.parse().unwrap_or(0);

    if (-4..digits.unwrap_or(SHORTEST_FIXED_DIGITS) as i32).contains(&exponent) {
        return scientific.parse().unwrap_or(number).to_string();
    }
    let mantissa = mantissa.trim_end_matches('0').trim_end_matches('.');
    format!("{mantissa}e{exponent:+03}")
}

fn binary_text(subtype: u8, data: &[u8], format: Format) -> Option<String> {
    let id = uuid::Uuid::from_slice(data)
        .ok()
        .filter(|_| subtype == UUID_SUBTYPE);
    match format {
        Format::Auto => Some(id.map_or_else(|| STANDARD.encode(data), |id| id.to_string())),
        Format::Uuid => id.map(|id| id.to_string()),
        Format::Base64 => Some(STANDARD.encode(data)),
        Format::Base64Url => Some(URL_SAFE_NO_PAD.encode(data)),
        Format::Hex => Some(hex::encode_upper(data)),
        Format::Utf8 => String::from_utf8(data.to_vec()).ok(),
    }
}

fn to_binary(text: &str, target: Target) -> Option<Value> {
    let format = target.format?;
    if (format == Format::Uuid) != (target.subtype == UUID_SUBTYPE) {
        return None;
    }
    let data = match format {
        Format::Auto => return None,
        Format::Uuid => text
            .parse::<uuid::fmt::Hyphenated>()
            .ok()?
            .as_uuid()
            .as_bytes()
            .to_vec(),
        Format::Base64 => STANDARD.decode(text).ok()?,
        Format::Base64Url => URL_SAFE_NO_PAD.decode(text.trim_end_matches('=')).ok()?,
        Format::Hex => hex::decode(text).ok()?,
        Format::Utf8 => text.as_bytes().to_vec(),
    };
    Some(Value::binary(target.subtype, &data))
}

#[cfg(test)]
mod tests {
    use super::double_text;

    #[test]
    fn a_double_is_written_as_c_writes_it() {
        assert_eq!(double_text(1e15, None), "1000000000000000");
        assert_eq!(double_text(1e16, None), "1e+16");
        assert_eq!(double_text(1.5e-7, None), "1.5e-07");
        assert_eq!(double_text(-0.0, None), "-0");
        assert_eq!(double_text(123_456_789.1, Some(6)), "1.23457e+08");
        assert_eq!(double_text(0.1 + 0.2, Some(6)), "0.3");
    }
}
