//! Adding, counting and truncating by a unit of time.

use super::zone::out_of_range;
use super::{DAY, HOUR, MINUTE, SECOND, Wall, Zone, days_in_month, days_of};
use crate::query::error::{Result, invalid, require};

const WEEKDAYS: [&str; 7] = [
    "monday",
    "tuesday",
    "wednesday",
    "thursday",
    "friday",
    "saturday",
    "sunday",
];
/// Bins are counted from the start of this year.
const REFERENCE_YEAR: i64 = 2000;
/// More days than lie between the first date and the last.
const MAX_DAYS: i64 = i64::MAX / DAY * 2 + 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::query) enum Unit {
    /// So many milliseconds, whatever the clocks do.
    Exact(i64),
    Day,
    Week,
    Months(i64),
}

/// From 1 for Monday. Takes the whole name or its first three letters.
pub(in crate::query) fn weekday_named(name: &str) -> Option<i64> {
    let place = WEEKDAYS
        .iter()
        .position(|day| name.eq_ignore_ascii_case(day) || name.eq_ignore_ascii_case(&day[..3]))?;
    Some(place as i64 + 1)
}

fn months_since_year_zero(wall: Wall) -> i64 {
    wall.year() * 12 + wall.month() - 1
}

impl Unit {
    pub fn parse(name: &str) -> Result<Unit> {
        Ok(match name {
            "millisecond" => Unit::Exact(1),
            "second" => Unit::Exact(SECOND),
            "minute" => Unit::Exact(MINUTE),
            "hour" => Unit::Exact(HOUR),
            "day" => Unit::Day,
            "week" => Unit::Week,
            "month" => Unit::Months(1),
            "quarter" => Unit::Months(3),
            "year" => Unit::Months(12),
            _ => return Err(invalid!("{name:?} is not a unit of time, such as \"day\"")),
        })
    }

    /// Its length in UTC, if that is always the same.
    pub fn millis(self) -> Option<i64> {
        match self {
            Unit::Exact(millis) => Some(millis),
            Unit::Day => Some(DAY),
            Unit::Week => Some(7 * DAY),
            Unit::Months(_) => None,
        }
    }

    /// Days and longer units keep the time on the clock. A day that the new month lacks becomes its last.
    pub fn add(self, date: i64, amount: i64, zone: &Zone) -> Result<i64> {
        if let Unit::Exact(millis) = self {
            return amount
                .checked_mul(millis)
                .and_then(|span| date.checked_add(span))
                .ok_or_else(out_of_range);
        }
        if amount == 0 {
            return Ok(date);
        }
        require!(
            (-MAX_DAYS..MAX_DAYS).contains(&amount),
            "{amount} is too large an amount of time"
        );

        let wall = zone.wall(date);
        let days = match self {
            Unit::Months(months) => {
                let month = wall.month() + amount * months;
                days_of(
                    wall.year(),
                    month,
                    wall.day().min(days_in_month(wall.year(), month)),
                )
            }
            Unit::Week => wall.days + amount * 7,
            _ => wall.days + amount,
        };
        zone.instant(Wall { days, ..wall })
    }

    /// How many times a unit begins after `start`, up to `end`. `week_start` is from 1 for Monday.
    pub fn between(self, start: i64, end: i64, zone: &Zone, week_start: i64) -> Result<i64> {
        if self == Unit::Exact(1) {
            return end.checked_sub(start).ok_or_else(out_of_range);
        }
        let crossed =
            self.index(zone.wall(end), week_start) - self.index(zone.wall(start), week_start);
        match self {
            // An hour that the clocks skipped did not pass.
            Unit::Exact(millis) => Ok(crossed + (zone.offset(start) - zone.offset(end)) / millis),
            _ => Ok(crossed),
        }
    }

    /// Numbers the seconds, or longer units, so that neighbours differ by one.
    fn index(self, wall: Wall, week_start: i64) -> i64 {
        match self {
            Unit::Exact(millis) => wall.days * (DAY / millis) + wall.millis / millis,
            Unit::Day => wall.days,
            Unit::Week => {
                (wall.days - (wall.iso_weekday() - week_start).rem_euclid(7)).div_euclid(7)
            }
            Unit::Months(months) => months_since_year_zero(wall).div_euclid(months),
        }
    }

    /// The start of the bin of `size` units that holds the date.
    pub fn truncate(self, date: i64, size: i64, zone: &Zone, week_start: i64) -> Result<i64> {
        let mut reference = Wall {
            days: days_of(REFERENCE_YEAR, 1, 1),
            millis: 0,
        };
        if let Unit::Exact(millis) = self {
            let bin = size.checked_mul(millis).ok_or_else(out_of_range)?;
            let distance = date
                .checked_sub(zone.instant(reference)?)
                .ok_or_else(out_of_range)?;
            return date
                .checked_sub(distance.rem_euclid(bin))
                .ok_or_else(out_of_range);
        }
        require!(size < MAX_DAYS, "{size} is too large a bin");
        if self == Unit::Week {
            reference.days += (week_start - reference.iso_weekday()).rem_euclid(7);
        }

        let distance = self.index(zone.wall(date), week_start) - self.index(reference, week_start);
        let units = distance - distance.rem_euclid(size);
        let days = match self {
            Unit::Months(months) => days_of(REFERENCE_YEAR, 1 + units * months, 1),
            Unit::Week => reference.days + units * 7,
            _ => reference.days + units,
        };
        zone.instant(Wall { days, millis: 0 })
    }
}
