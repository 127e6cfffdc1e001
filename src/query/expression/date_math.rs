//! Moving, comparing and truncating dates by units of time.

use super::call::{Call, or_null};
use super::date_parts::check_zone;
use super::operator::Operator;
use crate::query::calendar::{Unit, weekday_named};
use crate::query::datum::Datum;
use crate::query::error::Result;

const SUNDAY: i64 = 7;
const SHIFT: &[&str] = &["startDate", "unit", "amount"];

pub(super) const OPERATORS: &[Operator] = &[
    Operator::named("$dateAdd", SHIFT, &["timezone"], |call| shift(call, 1))
        .checked(check_constants),
    Operator::named("$dateSubtract", SHIFT, &["timezone"], |call| {
        shift(call, -1)
    })
    .checked(check_constants),
    Operator::named(
        "$dateDiff",
        &["startDate", "endDate", "unit"],
        &["timezone", "startOfWeek"],
        difference,
    )
    .checked(check_constants),
    Operator::named(
        "$dateTrunc",
        &["date", "unit"],
        &["binSize", "timezone", "startOfWeek"],
        truncate,
    )
    .checked(check_constants),
];

fn check_constants(call: &Call<'_>) -> Result<()> {
    if let Some(unit) = call.constant("unit") {
        Unit::parse(call.text(unit)?)?;
    }
    if let Some(size) = call.constant("binSize") {
        bin_size(call, size)?;
    }
    if let Some(day) = call.constant("startOfWeek") {
        weekday(call, day)?;
    }
    check_zone(call)
}

fn bin_size(call: &Call<'_>, size: &Datum<'_>) -> Result<i64> {
    Some(call.integer(size)?)
        .filter(|&size| size > 0)
        .ok_or_else(|| call.wrong("a `binSize` above 0", size))
}

fn weekday(call: &Call<'_>, name: &Datum<'_>) -> Result<i64> {
    weekday_named(call.text(name)?).ok_or_else(|| call.wrong("a day of the week", name))
}

/// `None` if it is null. Other units than weeks do not look at it.
fn week_start(call: &Call<'_>, unit: Unit) -> Result<Option<i64>> {
    if unit != Unit::Week || !call.has("startOfWeek") {
        return Ok(Some(SUNDAY));
    }
    let name = call.get("startOfWeek")?;
    if name.is_nullish() {
        Ok(None)
    } else {
        weekday(call, &name).map(Some)
    }
}

fn shift<'a>(call: &Call<'a>, sign: i64) -> Result<Datum<'a>> {
    let start = or_null!(call, "startDate");
    let unit = Unit::parse(call.text(&or_null!(call, "unit"))?)?;
    let amount = or_null!(call, "amount");
    let Some(zone) = call.zone()? else {
        return Ok(Datum::NULL);
    };

    let signed = call
        .integer(&amount)?
        .checked_mul(sign)
        .ok_or_else(|| call.wrong("a smaller amount", &amount))?;
    unit.add(call.date(&start)?, signed, &zone).map(Datum::date)
}

fn difference<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let start = or_null!(call, "startDate");
    let end = or_null!(call, "endDate");
    let unit = Unit::parse(call.text(&or_null!(call, "unit"))?)?;
    let Some(week_start) = week_start(call, unit)? else {
        return Ok(Datum::NULL);
    };
    let Some(zone) = call.zone()? else {
        return Ok(Datum::NULL);
    };
    Ok(unit
        .between(call.date(&start)?, call.date(&end)?, &zone, week_start)?
        .into())
}

fn truncate<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let date = or_null!(call, "date");
    let size = if call.has("binSize") {
        bin_size(call, &or_null!(call, "binSize"))?
    } else {
        1
    };
    let unit = Unit::parse(call.text(&or_null!(call, "unit"))?)?;
    let Some(week_start) = week_start(call, unit)? else {
        return Ok(Datum::NULL);
    };
    let Some(zone) = call.zone()? else {
        return Ok(Datum::NULL);
    };
    unit.truncate(call.date(&date)?, size, &zone, week_start)
        .map(Datum::date)
}
