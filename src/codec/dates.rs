//! Datetimes as text. Inside the library a datetime is UTC milliseconds.

use std::ops::RangeInclusive;

use jiff::fmt::temporal::{Pieces, PiecesOffset};
use jiff::tz::{Offset, TimeZone};
use jiff::{SignedDuration, Timestamp, civil};

use super::DateOrder;
use super::cell::{CellError, Found, Spelling};

/// The years 1 to 9999.
pub(crate) const RANGE: RangeInclusive<i64> = -62_135_596_800_000..=253_402_300_799_999;

const EPOCH: civil::DateTime = civil::datetime(1970, 1, 1, 0, 0, 0, 0);

pub(crate) fn now() -> i64 {
    Timestamp::now().as_millisecond()
}

pub(crate) fn zone(name: &str) -> Result<TimeZone, String> {
    (jiff::fmt::temporal::DateTimeParser::new().parse_time_zone(name))
        .map_err(|_| format!("{name:?} is not a time zone; try `UTC`, `Europe/Paris` or `+05:30`"))
}

/// RFC 3339, with milliseconds if there are any. `None` outside [`RANGE`].
pub(crate) fn show(millis: i64, zone: &TimeZone) -> Option<String> {
    // Civil arithmetic, because a `Timestamp` stops short of the end of 9999.
    let offset =
        Timestamp::from_millisecond(millis).map_or(0, |time| zone.to_offset(time).seconds() / 60);
    let local = Some(millis).filter(|millis| RANGE.contains(millis))? + i64::from(offset) * 60_000;
    let time = EPOCH.checked_add(SignedDuration::from_millis(local)).ok()?;
    let time = if time.millisecond() == 0 {
        format!("{time:.0}")
    } else {
        format!("{time:.3}")
    };
    Some(match offset {
        0 => format!("{time}Z"),
        _ => format!(
            "{time}{}{:02}:{:02}",
            if offset < 0 { '-' } else { '+' },
            offset.abs() / 60,
            offset.abs() % 60
        ),
    })
}

fn to_millis(
    time: civil::DateTime,
    offset: Option<Offset>,
    zone: &TimeZone,
) -> Result<i64, String> {
    let offset = match (offset, zone.to_ambiguous_timestamp(time).offset()) {
        (Some(offset), _) | (None, jiff::tz::AmbiguousOffset::Unambiguous { offset }) => offset,
        _ => {
            return Err(format!(
                "{time} is skipped or repeated by a change of clocks; add its offset"
            ));
        }
    };
    let nanos =
        time.duration_since(EPOCH).as_nanos() - i128::from(offset.seconds()) * 1_000_000_000;
    Ok(nanos.div_euclid(1_000_000) as i64)
}

/// ISO 8601: a date, perhaps a time, perhaps an offset. Without an offset the time is in `zone`.
pub(crate) fn parse_iso(text: &str, zone: &TimeZone) -> Result<i64, String> {
    let pieces = Pieces::parse(text).ok().filter(|_| text.contains('-'));
    let pieces =
        pieces.ok_or_else(|| format!("{text:?} is not a date such as 2021-04-03T12:30:00Z"))?;
    let offset = pieces
        .offset()
        .map(|offset| PiecesOffset::to_numeric_offset(&offset));
    let named = pieces.to_time_zone().map_err(|error| error.to_string())?;
    to_millis(
        pieces.date().to_datetime(pieces.time().unwrap_or_default()),
        offset,
        named.as_ref().unwrap_or(zone),
    )
}

/// ISO 8601, RFC 2822, or a date as people and spreadsheets spell it.
pub(crate) fn parse_loosely(
    text: &str,
    zone: &TimeZone,
    order: Option<DateOrder>,
) -> Result<i64, CellError> {
    let spelling = Spelling {
        date_order: order,
        ..Spelling::default()
    };
    parse_cell(text, zone, spelling)
}

/// The same, with all that is known of the cell's column.
pub(crate) fn parse_cell(
    text: &str,
    zone: &TimeZone,
    spelling: Spelling,
) -> Result<i64, CellError> {
    let text = text.trim();
    let not_iso = match parse_iso(text, zone) {
        Ok(millis) => return Ok(millis),
        Err(why) => CellError::Wrong(why),
    };
    if let Ok(time) = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text) {
        return Ok(time.as_millisecond());
    }

    let in_utc = ["UTC", "GMT", "Z"]
        .iter()
        .find_map(|name| text.strip_suffix(name));
    let offset = in_utc.map(|_| Offset::UTC);
    let Some((date, time)) = split_time(in_utc.map_or(text, str::trim_end)) else {
        return Err(not_iso);
    };
    let date = spelled_date(date, spelling)?.ok_or(not_iso)?;
    to_millis(date.to_datetime(time), offset, zone).map_err(CellError::Wrong)
}

/// Whether `text` is a date with its day first, and whether it is one with its month first.
pub(crate) fn fitting_orders(text: &str, century: Option<i16>) -> [bool; 2] {
    let shortest = if century.is_some() {
        "1/1/21"
    } else {
        "1/1/2021"
    };
    [DateOrder::DayFirst, DateOrder::MonthFirst].map(|order| {
        let spelling = Spelling {
            date_order: Some(order),
            century,
            ..Spelling::default()
        };
        (shortest.len()..40).contains(&text.len())
            && parse_cell(text, &TimeZone::UTC, spelling).is_ok()
    })
}

/// Whether a datetime would lose digits of the time in `text`.
pub(crate) fn is_finer_than_milliseconds(text: &str) -> bool {
    let past_the_seconds = text
        .rsplit_once(['.', ','])
        .filter(|(time, _)| time.contains(':'))
        .map_or("", |(_, rest)| rest);
    let digits = past_the_seconds.bytes().take_while(u8::is_ascii_digit);
    digits.skip(3).any(|digit| digit != b'0')
}

fn split_time(text: &str) -> Option<(&str, civil::Time)> {
    let Some(colon) = text.find(':') else {
        return Some((text, civil::Time::midnight()));
    };
    let (date, time) = text.split_at(text[..colon].rfind([' ', 'T'])?);
    let formats = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p"];
    Some((
        date,
        formats
            .iter()
            .find_map(|format| civil::Time::strptime(format, &time[1..]).ok())?,
    ))
}

fn month_named(word: &str) -> Option<i16> {
    const MONTHS: [&str; 12] = [
        "january",
        "february",
        "march",
        "april",
        "may",
        "june",
        "july",
        "august",
        "september",
        "october",
        "november",
        "december",
    ];
    let word = word.to_lowercase();
    MONTHS
        .iter()
        .position(|month| word.len() >= 3 && month.starts_with(&word))
        .map(|index| index as i16 + 1)
}

fn spelled_date(text: &str, spelling: Spelling) -> Result<Option<civil::Date>, CellError> {
    let words: Vec<&str> = text
        .split(['/', '.', '-', ' ', ','])
        .filter(|word| !word.is_empty())
        .collect();
    let &[first, second, third] = &words[..] else {
        return Ok(None);
    };
    let number = |word: &str| word.parse::<i16>().ok();
    let date = |year: &str, month: Option<i16>, day: &str| {
        let year = match (year.len(), spelling.century) {
            (4, _) => number(year)?,
            (2, Some(first)) => first + (number(year)? - first).rem_euclid(100),
            _ => return None,
        };
        civil::Date::new(year, month?.try_into().ok()?, number(day)?.try_into().ok()?).ok()
    };
    if first.len() == 4 && number(first).is_some() {
        return Ok(date(first, number(second).or(month_named(second)), third));
    }
    if third.len() == 2
        && spelling.century.is_none()
        && number(third).is_some()
        && (number(second).is_some() || month_named(second).is_some())
    {
        return Err(CellError::NeedsOption(format!(
            "{text:?} does not say its century; write the year with four digits, or read the file with --century 2000"
        )));
    }
    if let Some(named) =
        date(third, month_named(second), first).or(date(third, month_named(first), second))
    {
        return Ok(Some(named));
    }

    let day_first = date(third, number(second), first);
    let month_first = date(third, number(first), second);
    match (spelling.date_order, spelling.found_order) {
        (None, Found::One(DateOrder::DayFirst)) => return Ok(day_first),
        (None, Found::One(DateOrder::MonthFirst)) => return Ok(month_first),
        (None, Found::Several) if day_first != month_first => {
            return Err(CellError::NeedsOption(format!(
                "{text:?} is in a column that has dates with the day first and dates with the month first; correct the file, or reject one kind with --date-order"
            )));
        }
        _ => {}
    }
    match (spelling.date_order, day_first, month_first) {
        (Some(DateOrder::DayFirst), None, Some(_)) => Err(CellError::NeedsOption(format!(
            "{text:?} has its month first, but --date-order dmy was given"
        ))),
        (Some(DateOrder::MonthFirst), Some(_), None) => Err(CellError::NeedsOption(format!(
            "{text:?} has its day first, but --date-order mdy was given"
        ))),
        (Some(DateOrder::DayFirst), day_first, _) => Ok(day_first),
        (Some(DateOrder::MonthFirst), _, month_first) => Ok(month_first),
        (None, Some(one), Some(other)) if one != other => Err(CellError::NeedsOption(format!(
            "{text:?} could be {one} or {other}; say which with --date-order dmy or --date-order mdy"
        ))),
        (None, day_first, month_first) => Ok(day_first.or(month_first)),
    }
}
