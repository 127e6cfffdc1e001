//! Dates as people read them: calendars, time zones and text.
//!
//! A BSON date can lie 292 million years away, and `jiff` knows ten thousand. The calendar repeats
//! every 400 years, weekdays too, so `jiff` is asked about the same day in a cycle that it knows.

mod format;
mod parts;
mod read_format;
mod read_free;
mod unit;
mod zone;

use jiff::civil::Date;

pub(super) use format::{ISO_FORMAT, ISO_FORMAT_LOCAL, check_format, format};
pub(super) use read_format::{check_read_format, read_formatted};
pub(super) use read_free::read_free;
pub(super) use unit::{Unit, weekday_named};
pub(super) use zone::Zone;

pub(super) const SECOND: i64 = 1000;
pub(super) const MINUTE: i64 = 60 * SECOND;
pub(super) const HOUR: i64 = 60 * MINUTE;
pub(super) const DAY: i64 = 24 * HOUR;

const CYCLE_YEARS: i64 = 400;
const CYCLE_DAYS: i64 = 146_097;
const EPOCH: Date = Date::constant(1970, 1, 1);
const MONTHS: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];

/// What a wall clock and a calendar show.
#[derive(Debug, Clone, Copy)]
pub(super) struct Wall {
    /// Since 1970 began.
    pub days: i64,
    /// Since midnight.
    pub millis: i64,
}

impl Wall {
    /// The same day of the cycle that starts in 1970, and the years between the two.
    fn in_known_cycle(self) -> (Date, i64) {
        let since = jiff::SignedDuration::from_hours(self.days.rem_euclid(CYCLE_DAYS) * 24);
        (
            EPOCH.saturating_add(since),
            self.days.div_euclid(CYCLE_DAYS) * CYCLE_YEARS,
        )
    }

    fn date(self) -> Date {
        self.in_known_cycle().0
    }

    pub fn year(self) -> i64 {
        let (date, years) = self.in_known_cycle();
        i64::from(date.year()) + years
    }

    pub fn month(self) -> i64 {
        self.date().month().into()
    }

    pub fn day(self) -> i64 {
        self.date().day().into()
    }

    pub fn day_of_year(self) -> i64 {
        self.date().day_of_year().into()
    }

    /// From 1 for Sunday.
    pub fn weekday(self) -> i64 {
        self.iso_weekday() % 7 + 1
    }

    /// From 1 for Monday. 1970 began on a Thursday.
    pub fn iso_weekday(self) -> i64 {
        (self.days + 3).rem_euclid(7) + 1
    }

    /// Week 1 starts on the year's first Sunday.
    pub fn week(self) -> i64 {
        (self.day_of_year() + 7 - self.weekday()) / 7
    }

    pub fn iso_week(self) -> i64 {
        self.date().iso_week_date().week().into()
    }

    pub fn iso_year(self) -> i64 {
        let (date, years) = self.in_known_cycle();
        i64::from(date.iso_week_date().year()) + years
    }

    pub fn hour(self) -> i64 {
        self.millis / HOUR
    }

    pub fn minute(self) -> i64 {
        self.millis % HOUR / MINUTE
    }

    pub fn second(self) -> i64 {
        self.millis % MINUTE / SECOND
    }

    pub fn millisecond(self) -> i64 {
        self.millis % SECOND
    }
}

/// Days since 1970 began. A month or a day out of range carries over.
pub(super) fn days_of(year: i64, month: i64, day: i64) -> i64 {
    let year = year + (month - 1).div_euclid(12);
    let month = (month - 1).rem_euclid(12) + 1;
    let first = Date::new(year.rem_euclid(CYCLE_YEARS) as i16, month as i8, 1).unwrap_or(EPOCH);
    first.duration_since(EPOCH).as_hours() / 24 + year.div_euclid(CYCLE_YEARS) * CYCLE_DAYS + day
        - 1
}

/// The same for a date by ISO week. Week 1 is the one with 4 January in it.
pub(super) fn days_of_iso(year: i64, week: i64, weekday: i64) -> i64 {
    let fourth = Wall {
        days: days_of(year, 1, 4),
        millis: 0,
    };
    fourth.days - fourth.iso_weekday() + (week - 1) * 7 + weekday
}

fn days_in_month(year: i64, month: i64) -> i64 {
    days_of(year, month + 1, 1) - days_of(year, month, 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn days_and_dates_agree_far_outside_jiffs_range() {
        for (year, month, day) in [
            (1970, 1, 1),
            (2024, 2, 29),
            (-1, 12, 31),
            (250_000_000, 3, 1),
        ] {
            let wall = Wall {
                days: days_of(year, month, day),
                millis: 0,
            };
            assert_eq!((wall.year(), wall.month(), wall.day()), (year, month, day));
            assert_eq!(
                days_of_iso(wall.iso_year(), wall.iso_week(), wall.iso_weekday()),
                wall.days
            );
        }
        assert_eq!(days_of(1970, 1, 1), 0);
        assert_eq!(days_of(2023, 14, 30), days_of(2024, 3, 1));
    }
}
