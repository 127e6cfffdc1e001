//! What has been read of a date in text, and the instant that it makes.

use super::{HOUR, MINUTE, MONTHS, SECOND, Wall, Zone, days_in_month, days_of, days_of_iso};
use crate::query::QueryError;
use crate::query::error::{Result, invalid, require};

/// Abbreviations of zones, by minutes ahead of UTC.
const ABBREVIATIONS: &[(i64, &str)] = &[
    (-660, "sst"),
    (-600, "hst"),
    (-540, "akst hdt"),
    (-480, "pst akdt"),
    (-420, "mst pdt"),
    (-360, "cst mdt"),
    (-300, "est cdt"),
    (-240, "ast edt"),
    (-210, "nst"),
    (-180, "adt"),
    (-150, "ndt"),
    (0, "utc uct gmt wet z"),
    (60, "cet met bst west wat"),
    (120, "eet cest mest sast cat ist"),
    (180, "msk eest eat idt"),
    (240, "msd"),
    (300, "pkt"),
    (420, "wib"),
    (480, "hkt awst"),
    (540, "jst"),
    (570, "acst"),
    (600, "aest"),
    (630, "acdt"),
    (660, "aedt"),
    (720, "nzst"),
    (780, "nzdt"),
];

#[derive(Debug, Default)]
pub(super) struct Parts {
    pub year: Option<i64>,
    pub month: Option<i64>,
    pub day: Option<i64>,
    /// From 0.
    pub day_of_year: Option<i64>,
    pub iso_year: Option<i64>,
    pub iso_week: Option<i64>,
    pub iso_weekday: Option<i64>,
    /// A weekday by name moves the date on to the next such day.
    pub next_weekday: Option<i64>,
    pub hour: i64,
    pub minute: i64,
    pub second: i64,
    pub millisecond: i64,
    /// Milliseconds ahead of UTC.
    pub offset: Option<i64>,
}

pub(super) fn month_named(name: &str) -> Option<i64> {
    let name = if name.eq_ignore_ascii_case("sept") {
        "sep"
    } else {
        name
    };
    let place = MONTHS.iter().position(|month| {
        name.eq_ignore_ascii_case(month) || name.eq_ignore_ascii_case(&month[..3])
    })?;
    Some(place as i64 + 1)
}

/// The milliseconds in the digits after a point.
pub(super) fn fraction_millis(digits: &str) -> i64 {
    format!("{digits:0<3.3}").parse().unwrap_or(0)
}

/// An abbreviation, a military letter, or a signed offset that may follow `GMT`.
pub(super) fn read_zone(text: &str) -> Result<i64> {
    let lower = text.to_ascii_lowercase();
    let signed = lower.strip_prefix("gmt").unwrap_or(&lower);
    if let Some(distance) = signed.strip_prefix(['+', '-']).and_then(read_distance) {
        return Ok(if signed.starts_with('-') {
            -distance
        } else {
            distance
        });
    }
    if let Some((minutes, _)) = ABBREVIATIONS
        .iter()
        .find(|(_, names)| names.split(' ').any(|name| name == lower))
    {
        return Ok(minutes * MINUTE);
    }

    match *lower.as_bytes() {
        [letter @ b'a'..=b'i'] => Ok(i64::from(letter - b'a' + 1) * HOUR),
        [letter @ b'k'..=b'm'] => Ok(i64::from(letter - b'a') * HOUR),
        [letter @ b'n'..=b'y'] => Ok(-i64::from(letter - b'm') * HOUR),
        // MongoDB knows more abbreviations, so `onError` must not answer for this.
        _ if (3..=5).contains(&text.len())
            && text.bytes().all(|letter| letter.is_ascii_uppercase()) =>
        {
            Err(QueryError::Unsupported(format!(
                "the time zone {text} in a date"
            )))
        }
        _ => Err(invalid!("{text:?} is not a time zone that a date can hold")),
    }
}

/// `h`, `hh`, `hmm`, `hhmm` or `h:mm`.
fn read_distance(text: &str) -> Option<i64> {
    let (hours, minutes) = match text.split_once(':') {
        Some(pair) => pair,
        None if text.len() <= 2 => (text, "0"),
        None if text.len() <= 4 => text.split_at_checked(text.len() - 2)?,
        None => return None,
    };
    Some(
        i64::from(hours.parse::<u8>().ok()?) * HOUR
            + i64::from(minutes.parse::<u8>().ok()?) * MINUTE,
    )
}

impl Parts {
    fn days(&self) -> Result<i64> {
        if self
            .iso_year
            .or(self.iso_week)
            .or(self.iso_weekday)
            .is_some()
        {
            require!(
                self.year.or(self.month).or(self.day).is_none(),
                "it mixes ISO weeks with months and days"
            );
            let year = self
                .iso_year
                .ok_or_else(|| invalid!("it has no ISO year"))?;
            let week = self.iso_week.unwrap_or(1);
            let weekday = self.iso_weekday.unwrap_or(1);
            require!(
                (1..=53).contains(&week) && (1..=7).contains(&weekday),
                "there is no such week or weekday"
            );
            return Ok(days_of_iso(year, week, weekday));
        }
        if let (Some(year), Some(day)) = (self.year, self.day_of_year) {
            return Ok(days_of(year, 1, day + 1));
        }

        let (Some(year), Some(month), Some(day)) = (self.year, self.month, self.day) else {
            return Err(invalid!("it lacks a year, a month or a day"));
        };
        require!(
            (1..=12).contains(&month) && (1..=days_in_month(year, month)).contains(&day),
            "there is no such day"
        );
        Ok(days_of(year, month, day))
    }

    /// `zone` is the one that was given beside the text.
    pub fn instant(&self, zone: &Zone) -> Result<i64> {
        require!(
            self.hour < 24 && self.minute < 60 && self.second < 60,
            "there is no such time of day"
        );
        let mut wall = Wall {
            days: self.days()?,
            millis: self.hour * HOUR
                + self.minute * MINUTE
                + self.second * SECOND
                + self.millisecond,
        };
        if let Some(weekday) = self.next_weekday {
            wall.days += (weekday - wall.iso_weekday()).rem_euclid(7);
        }

        let Some(offset) = self.offset else {
            return zone.instant(wall);
        };
        require!(
            zone.is_utc(),
            "it has a time zone of its own, and `timezone` gives another"
        );
        Zone::Fixed(offset).instant(wall)
    }
}

/// Says which text an error is about.
pub(super) fn unreadable(text: &str, error: QueryError) -> QueryError {
    match error {
        QueryError::Invalid(cause) => invalid!("cannot read {text:?} as a date: {cause}"),
        other => other,
    }
}
