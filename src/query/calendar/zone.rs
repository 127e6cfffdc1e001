//! Time zones.

use jiff::Timestamp;
use jiff::tz::{AmbiguousOffset, TimeZone};

use super::{DAY, HOUR, MINUTE, SECOND, Wall};
use crate::query::error::{Result, invalid};

#[derive(Debug, Clone)]
pub(in crate::query) enum Zone {
    /// Milliseconds ahead of UTC.
    Fixed(i64),
    Named(TimeZone),
}

/// The nearest instant that `jiff` knows.
fn known_instant(millis: i64) -> Timestamp {
    let seconds = millis.div_euclid(SECOND);
    Timestamp::from_second(seconds).unwrap_or(if seconds < 0 {
        Timestamp::MIN
    } else {
        Timestamp::MAX
    })
}

/// `+hh`, `+hhmm` or `+hh:mm`.
fn read_offset(text: &str) -> Option<i64> {
    let rest = text.strip_prefix(['+', '-'])?;
    let digits = match *rest.as_bytes() {
        [a, b] => [a, b, b'0', b'0'],
        [a, b, c, d] | [a, b, b':', c, d] => [a, b, c, d],
        _ => return None,
    };
    if !digits.iter().all(u8::is_ascii_digit) {
        return None;
    }
    let [a, b, c, d] = digits.map(|digit| i64::from(digit - b'0'));
    let distance = (a * 10 + b) * HOUR + (c * 10 + d) * MINUTE;
    Some(if text.starts_with('-') {
        -distance
    } else {
        distance
    })
}

impl Zone {
    pub const UTC: Zone = Zone::Fixed(0);

    pub fn parse(name: &str) -> Result<Zone> {
        if matches!(name, "UTC" | "GMT") {
            return Ok(Zone::UTC);
        }
        if let Some(offset) = read_offset(name) {
            return Ok(Zone::Fixed(offset));
        }
        match TimeZone::get(name) {
            // `jiff` overlooks the case of a name, and MongoDB does not.
            Ok(zone) if zone.iana_name() == Some(name) => Ok(Zone::Named(zone)),
            _ => Err(invalid!(
                "{name:?} is neither an offset such as \"+02:00\" nor a name in this machine's time zone database"
            )),
        }
    }

    pub fn is_utc(&self) -> bool {
        matches!(self, Zone::Fixed(0))
    }

    /// Milliseconds ahead of UTC at an instant.
    pub fn offset(&self, millis: i64) -> i64 {
        match self {
            Zone::Fixed(offset) => *offset,
            Zone::Named(zone) => {
                i64::from(zone.to_offset(known_instant(millis)).seconds()) * SECOND
            }
        }
    }

    pub fn wall(&self, millis: i64) -> Wall {
        let since_midnight = millis.rem_euclid(DAY) + self.offset(millis);
        Wall {
            days: millis.div_euclid(DAY) + since_midnight.div_euclid(DAY),
            millis: since_midnight.rem_euclid(DAY),
        }
    }

    /// When the clocks here show this.
    pub fn instant(&self, wall: Wall) -> Result<i64> {
        let as_if_utc = i128::from(wall.days) * i128::from(DAY) + i128::from(wall.millis);
        let as_if_utc = i64::try_from(as_if_utc).map_err(|_| out_of_range())?;
        as_if_utc
            .checked_sub(self.offset_at_wall(as_if_utc))
            .ok_or_else(out_of_range)
    }

    fn offset_at_wall(&self, as_if_utc: i64) -> i64 {
        let Zone::Named(zone) = self else {
            return self.offset(as_if_utc);
        };
        let shown = TimeZone::UTC.to_datetime(known_instant(as_if_utc));
        match zone.to_ambiguous_timestamp(shown).offset() {
            // A time that the clocks skip is read as if they had not yet been changed.
            AmbiguousOffset::Unambiguous { offset }
            | AmbiguousOffset::Gap { before: offset, .. } => i64::from(offset.seconds()) * SECOND,
            // Of a time that comes twice, MongoDB takes the first west of Greenwich and the second east of it.
            AmbiguousOffset::Fold { .. } => self.offset(as_if_utc),
        }
    }
}

pub(super) fn out_of_range() -> crate::query::QueryError {
    invalid!("the date does not fit in 64 bits of milliseconds")
}
