//! Operators on text.

use std::borrow::Cow;

use memchr::memmem;

use super::call::{Call, or_null};
use super::convert::double_text;
use super::operator::{ANY, Operator};
use crate::query::budget::{self, check_size};
use crate::query::calendar::{self, ISO_FORMAT, Zone};
use crate::query::datum::Datum;
use crate::query::error::{Result, invalid, require};
use crate::query::number::Numeric;
use crate::query::operand;
use crate::value::{Builder, Tag};

/// What `$trim` takes off unless it is told.
const WHITESPACE: &str = "\0 \t\n\u{b}\u{c}\r\u{a0}\u{1680}\u{2000}\u{2001}\u{2002}\u{2003}\u{2004}\u{2005}\u{2006}\u{2007}\u{2008}\u{2009}\u{200a}";
/// How many digits of a double the operators keep that take one for text.
const COERCED_DIGITS: usize = 6;

pub(super) const OPERATORS: &[Operator] = &[
    Operator::positional("$concat", 0..=ANY, concat),
    // MongoDB changes the case of ASCII letters only.
    Operator::unary("$toLower", |call| {
        Ok(Datum::text(
            coerce(call, &call.get(0)?)?.to_ascii_lowercase(),
        ))
    }),
    Operator::unary("$toUpper", |call| {
        Ok(Datum::text(
            coerce(call, &call.get(0)?)?.to_ascii_uppercase(),
        ))
    }),
    Operator::binary("$strcasecmp", compare_without_case),
    Operator::unary("$strLenBytes", |call| {
        Ok(Datum::count(call.text(&call.get(0)?)?.len()))
    }),
    Operator::unary("$strLenCP", |call| {
        Ok(Datum::count(call.text(&call.get(0)?)?.chars().count()))
    }),
    Operator::positional("$substr", 3..=3, bytes_within),
    Operator::positional("$substrBytes", 3..=3, bytes_within),
    Operator::positional("$substrCP", 3..=3, characters_within),
    Operator::positional("$indexOfBytes", 2..=4, byte_index),
    Operator::positional("$indexOfCP", 2..=4, character_index),
    Operator::binary("$split", split),
    Operator::named("$trim", &["input"], &["chars"], |call| {
        trim(call, |text, set| text.trim_matches(set))
    }),
    Operator::named("$ltrim", &["input"], &["chars"], |call| {
        trim(call, |text, set| text.trim_start_matches(set))
    }),
    Operator::named("$rtrim", &["input"], &["chars"], |call| {
        trim(call, |text, set| text.trim_end_matches(set))
    }),
    Operator::named(
        "$replaceOne",
        &["input", "find", "replacement"],
        &[],
        |call| replace(call, 1),
    ),
    Operator::named(
        "$replaceAll",
        &["input", "find", "replacement"],
        &[],
        |call| replace(call, usize::MAX),
    ),
];

/// The oldest operators take numbers and dates for text, and null for empty text.
fn coerce<'d>(call: &Call<'_>, value: &'d Datum<'_>) -> Result<Cow<'d, str>> {
    let view = value.view();
    if let Some(text) = view.text() {
        return Ok(String::from_utf8_lossy(text));
    }
    Ok(Cow::Owned(match (value.number(), view.tag) {
        (Some(Numeric::Int(number)), _) => number.to_string(),
        (Some(Numeric::Long(number)), _) => number.to_string(),
        (Some(Numeric::Double(number)), _) => double_text(number, Some(COERCED_DIGITS)),
        (Some(Numeric::Decimal(number)), _) => bson::Decimal128::from(number).to_string(),
        (_, Tag::Null | Tag::Undefined) => String::new(),
        (_, Tag::DateTime) => calendar::format(ISO_FORMAT, call.date(value)?, &Zone::UTC)?,
        (_, Tag::Timestamp) => {
            let millis = operand::instant(view).unwrap_or(0);
            let pattern = format!("%b {:2} %H:%M:%S", Zone::UTC.wall(millis).day());
            let increment = view.fixed().map_or(0, u64::from_le_bytes) as u32;
            format!(
                "{}:{increment}",
                calendar::format(&pattern, millis, &Zone::UTC)?
            )
        }
        _ => return Err(call.wrong("text, a number or a date", value)),
    }))
}

fn concat<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let mut all = String::new();
    for place in 0..call.arguments.len() {
        let piece = or_null!(call, place);
        let piece = call.text(&piece)?;
        check_size(all.len() + piece.len())?;
        all.push_str(piece);
    }
    Ok(Datum::text(all))
}

fn compare_without_case<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let left = coerce(call, &call.get(0)?)?.to_ascii_uppercase();
    let right = coerce(call, &call.get(1)?)?.to_ascii_uppercase();
    Ok((left.cmp(&right) as i32).into())
}

fn whole_part(call: &Call<'_>, place: usize) -> Result<i64> {
    let value = call.get(place)?;
    let whole = match call.number(&value)? {
        decimal @ Numeric::Decimal(_) => decimal.nearest(),
        other => other.truncate(),
    };
    whole.ok_or_else(|| call.wrong("a number that fits in 64 bits", &value))
}

fn bytes_within<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let input = call.get(0)?;
    let text = coerce(call, &input)?;
    let start = whole_part(call, 1)?;
    let start = usize::try_from(start)
        .map_err(|_| call.wrong("a start of 0 or more", &start.into()))?
        .min(text.len());
    // A negative length takes the rest.
    let length = usize::try_from(whole_part(call, 2)?).unwrap_or(usize::MAX);

    let end = start.saturating_add(length).min(text.len());
    let piece = text
        .get(start..end)
        .ok_or_else(|| invalid!("`{}` would cut a character in two", call.name))?;
    Ok(Datum::text(piece))
}

fn characters_within<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let input = call.get(0)?;
    let text = coerce(call, &input)?;
    let start = call.index(&call.get(1)?)?;
    let length = call.index(&call.get(2)?)?;
    Ok(Datum::text(
        text.chars().skip(start).take(length).collect::<String>(),
    ))
}

fn byte_index<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let input = or_null!(call, 0);
    let text = call.text(&input)?.as_bytes();
    let wanted = call.get(1)?;
    let wanted = call.text(&wanted)?.as_bytes();
    let range = call.search_range()?;

    let searched = text.get(range.start..range.end.min(text.len()));
    let found = searched.and_then(|searched| memmem::find(searched, wanted));
    Ok(found.map_or((-1).into(), |place| Datum::count(range.start + place)))
}

fn character_index<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let input = or_null!(call, 0);
    let text = call.text(&input)?;
    let wanted = call.get(1)?;
    let wanted = call.text(&wanted)?;
    let range = call.search_range()?;
    if text.is_empty() && wanted.is_empty() && range.start == 0 {
        return Ok(0.into());
    }

    // Unlike with bytes, a match needs only to start within the range.
    for (place, (byte, _)) in text
        .char_indices()
        .enumerate()
        .take(range.end)
        .skip(range.start)
    {
        if text[byte..].starts_with(wanted) {
            return Ok(Datum::count(place));
        }
    }
    Ok((-1).into())
}

fn split<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let input = call.get(0)?;
    let separator = or_null!(call, 1);
    if input.is_nullish() {
        return Ok(Datum::NULL);
    }
    let separator = call.text(&separator)?;
    require!(
        !separator.is_empty(),
        "`$split` needs a separator that is not empty"
    );

    let mut pieces = Builder::list();
    for piece in call.text(&input)?.split(separator) {
        budget::push(&mut pieces, Datum::text(piece).view())?;
    }
    Ok(pieces.into())
}

fn trim<'a>(call: &Call<'a>, cut: for<'t> fn(&'t str, &[char]) -> &'t str) -> Result<Datum<'a>> {
    let input = or_null!(call, "input");
    let text = call.text(&input)?;
    let unwanted: Vec<char> = if call.has("chars") {
        call.text(&or_null!(call, "chars"))?.chars().collect()
    } else {
        WHITESPACE.chars().collect()
    };
    Ok(Datum::text(cut(text, &unwanted)))
}

fn replace<'a>(call: &Call<'a>, most: usize) -> Result<Datum<'a>> {
    let values = [
        call.get("input")?,
        call.get("find")?,
        call.get("replacement")?,
    ];
    // A wrong type is an error even beside a null.
    let mut texts = Vec::new();
    for value in values.iter().filter(|value| !value.is_nullish()) {
        texts.push(call.text(value)?);
    }
    let [input, find, replacement] = texts[..] else {
        return Ok(Datum::NULL);
    };

    let count = input.matches(find).take(most).count();
    check_size(
        input
            .len()
            .saturating_add(count.saturating_mul(replacement.len())),
    )?;
    Ok(Datum::text(input.replacen(find, replacement, count)))
}
