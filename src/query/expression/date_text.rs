//! Dates to and from text.

use super::call::Call;
use super::date_parts::check_zone;
use super::operator::Operator;
use crate::query::QueryError;
use crate::query::budget::check_size;
use crate::query::calendar::{self, ISO_FORMAT, ISO_FORMAT_LOCAL, Zone};
use crate::query::datum::Datum;
use crate::query::error::Result;
use crate::value::View;

pub(super) const OPERATORS: &[Operator] = &[
    Operator::named(
        "$dateToString",
        &["date"],
        &["format", "timezone", "onNull"],
        to_text,
    )
    .checked(check_zone),
    Operator::named(
        "$dateFromString",
        &["dateString"],
        &["format", "timezone", "onNull", "onError"],
        from_text,
    )
    .checked(check_zone),
];

/// A wrong format is an error even where the date is null. `None` if there is none, or it is null.
fn checked_format<'d>(
    call: &Call<'_>,
    format: &'d Datum<'_>,
    check: fn(&str) -> Result<()>,
) -> Result<Option<&'d str>> {
    if format.is_nullish() {
        return Ok(None);
    }
    let format = call.text(format)?;
    check(format)?;
    Ok(Some(format))
}

fn to_text<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let date = call.get("date")?;
    let format = call.get("format")?;
    let format = checked_format(call, &format, calendar::check_format)?;
    let zone = call.zone()?;
    if date.is_nullish() {
        return call.get_or("onNull", View::NULL);
    }
    let Some(zone) = zone else {
        return Ok(Datum::NULL);
    };

    let format = match format {
        Some(format) => format,
        None if call.has("format") => return Ok(Datum::NULL),
        None if zone.is_utc() => ISO_FORMAT,
        None => ISO_FORMAT_LOCAL,
    };
    let text = calendar::format(format, call.date(&date)?, &zone)?;
    check_size(text.len())?;
    Ok(Datum::text(text))
}

fn from_text<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let input = call.get("dateString")?;
    let format = call.get("format")?;
    let format = checked_format(call, &format, calendar::check_read_format)?;
    let zone = call.zone()?;
    if input.is_nullish() {
        return call.get_or("onNull", View::NULL);
    }

    match read(call, &input, format, zone) {
        Err(QueryError::Invalid(_)) if call.has("onError") => call.get("onError"),
        outcome => outcome,
    }
}

fn read(
    call: &Call<'_>,
    input: &Datum<'_>,
    format: Option<&str>,
    zone: Option<Zone>,
) -> Result<Datum<'static>> {
    let text = call.text(input)?;
    let Some(zone) = zone else {
        return Ok(Datum::NULL);
    };
    match format {
        Some(format) => calendar::read_formatted(text, format, &zone).map(Datum::date),
        None if call.has("format") => Ok(Datum::NULL),
        None => calendar::read_free(text, &zone).map(Datum::date),
    }
}
