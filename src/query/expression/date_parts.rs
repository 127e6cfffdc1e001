//! The parts of a date, and a date from its parts.

use super::call::Call;
use super::operator::{Argument, Operator, Run};
use super::parse;
use crate::query::Context;
use crate::query::calendar::{HOUR, MINUTE, SECOND, Wall, days_of, days_of_iso};
use crate::query::datum::Datum;
use crate::query::error::{Result, invalid, require};
use crate::query::operand::leading_operator;
use crate::value::{Builder, View};

const CALENDAR_PARTS: [&str; 3] = ["year", "month", "day"];
const ISO_PARTS: [&str; 3] = ["isoWeekYear", "isoWeek", "isoDayOfWeek"];
const ALL_PARTS: &[&str] = &[
    "year",
    "month",
    "day",
    "isoWeekYear",
    "isoWeek",
    "isoDayOfWeek",
    "hour",
    "minute",
    "second",
    "millisecond",
    "timezone",
];

pub(super) const OPERATORS: &[Operator] = &[
    part_operator("$year", |call| part(call, Wall::year)),
    part_operator("$month", |call| part(call, Wall::month)),
    part_operator("$dayOfMonth", |call| part(call, Wall::day)),
    part_operator("$dayOfYear", |call| part(call, Wall::day_of_year)),
    part_operator("$dayOfWeek", |call| part(call, Wall::weekday)),
    part_operator("$week", |call| part(call, Wall::week)),
    part_operator("$isoWeekYear", iso_year),
    part_operator("$isoWeek", |call| part(call, Wall::iso_week)),
    part_operator("$isoDayOfWeek", |call| part(call, Wall::iso_weekday)),
    part_operator("$hour", |call| part(call, Wall::hour)),
    part_operator("$minute", |call| part(call, Wall::minute)),
    part_operator("$second", |call| part(call, Wall::second)),
    part_operator("$millisecond", |call| part(call, Wall::millisecond)),
    Operator::named(
        "$dateToParts",
        &["date"],
        &["timezone", "iso8601"],
        to_parts,
    )
    .checked(check_zone),
    Operator::custom("$dateFromParts", read_parts, from_parts).checked(check_zone),
];

const fn part_operator(name: &'static str, run: Run) -> Operator {
    Operator::custom(name, read_date, run).checked(check_zone)
}

pub(super) fn check_zone(call: &Call<'_>) -> Result<()> {
    if call.constant("timezone").is_some() {
        call.zone()?;
    }
    Ok(())
}

/// The date alone, in a list, or in a dict with its zone.
fn read_date(name: &str, operand: View<'_>, context: &Context) -> Result<Vec<Argument>> {
    if operand.is_doc() && leading_operator(operand).is_none() {
        return parse::named(name, operand, &["date"], &["timezone"], context);
    }
    let mut arguments = parse::positional(name, operand, 1..=1, context)?;
    arguments[0].name = "date".into();
    Ok(arguments)
}

/// `None` if the date or the zone is null.
fn wall(call: &Call<'_>) -> Result<Option<Wall>> {
    let date = call.get("date")?;
    if date.is_nullish() {
        return Ok(None);
    }
    let date = call.date(&date)?;
    Ok(call.zone()?.map(|zone| zone.wall(date)))
}

fn part<'a>(call: &Call<'a>, pick: fn(Wall) -> i64) -> Result<Datum<'a>> {
    Ok(wall(call)?.map_or(Datum::NULL, |wall| (pick(wall) as i32).into()))
}

/// The one part that MongoDB gives in 64 bits.
fn iso_year<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    Ok(wall(call)?.map_or(Datum::NULL, |wall| wall.iso_year().into()))
}

fn to_parts<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let date = call.get("date")?;
    let Some(zone) = call.zone()? else {
        return Ok(Datum::NULL);
    };
    let is_iso = call.get_or("iso8601", false)?;
    if is_iso.is_nullish() {
        return Ok(Datum::NULL);
    }
    let is_iso = is_iso
        .view()
        .as_bool()
        .ok_or_else(|| call.wrong("true or false for `iso8601`", &is_iso))?;
    if date.is_nullish() {
        return Ok(Datum::NULL);
    }

    let wall = zone.wall(call.date(&date)?);
    let day = if is_iso {
        ISO_PARTS
            .into_iter()
            .zip([wall.iso_year(), wall.iso_week(), wall.iso_weekday()])
    } else {
        CALENDAR_PARTS
            .into_iter()
            .zip([wall.year(), wall.month(), wall.day()])
    };
    let time = [
        ("hour", wall.hour()),
        ("minute", wall.minute()),
        ("second", wall.second()),
        ("millisecond", wall.millisecond()),
    ];

    let mut parts = Builder::doc();
    for (name, number) in day.chain(time) {
        parts = parts.with(name, number as i32);
    }
    Ok(parts.into())
}

fn read_parts(name: &str, operand: View<'_>, context: &Context) -> Result<Vec<Argument>> {
    let arguments = parse::named(name, operand, &[], ALL_PARTS, context)?;
    let other_calendar = match (operand.get("year"), operand.get("isoWeekYear")) {
        (Some(_), _) => ISO_PARTS,
        (_, Some(_)) => CALENDAR_PARTS,
        _ => return Err(invalid!("`{name}` needs `year` or `isoWeekYear`")),
    };
    require!(
        other_calendar
            .iter()
            .all(|part| operand.get(part).is_none()),
        "`{name}` cannot mix ISO weeks with months and days"
    );
    Ok(arguments)
}

fn from_parts<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    const YEARS: (i64, i64) = (1, 9999);
    const SMALL: (i64, i64) = (i16::MIN as i64, i16::MAX as i64);
    const ANY: (i64, i64) = (i64::MIN, i64::MAX);

    if call.is_always_null("timezone") {
        return Ok(Datum::NULL);
    }

    let is_iso = call.has("isoWeekYear");
    let [year, month, day] = if is_iso { ISO_PARTS } else { CALENDAR_PARTS };
    // In the order in which MongoDB reads them, which decides between a null and an error.
    let parts = [
        ("hour", 0, SMALL),
        ("minute", 0, SMALL),
        ("second", 0, ANY),
        ("millisecond", 0, ANY),
        (year, 1, YEARS),
        (month, 1, SMALL),
        (day, 1, SMALL),
    ];

    let mut numbers = [0; 7];
    for (number, (name, default, (least, most))) in numbers.iter_mut().zip(parts) {
        let value = call.get_or(name, default)?;
        if value.is_nullish() {
            return Ok(Datum::NULL);
        }
        *number = call.integer(&value)?;
        require!(
            (least..=most).contains(number),
            "`{name}` of `$dateFromParts` must be from {least} to {most}, not {number}"
        );
    }
    let Some(zone) = call.zone()? else {
        return Ok(Datum::NULL);
    };

    let [hour, minute, second, millisecond, year, month, day] = numbers;
    let millis = i128::from(hour * HOUR + minute * MINUTE)
        + i128::from(second) * i128::from(SECOND)
        + i128::from(millisecond);
    let millis = i64::try_from(millis)
        .map_err(|_| invalid!("the seconds of `$dateFromParts` do not fit in a date"))?;
    let days = if is_iso {
        days_of_iso(year, month, day)
    } else {
        days_of(year, month, day)
    };
    zone.instant(Wall { days, millis }).map(Datum::date)
}
