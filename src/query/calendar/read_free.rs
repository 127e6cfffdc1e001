//! Reads a date that comes without a format.
//!
//! As in MongoDB, the text is a row of pieces in any order: a date, a time, a zone, a weekday.
//! At each place the longest piece that fits is taken.

use std::sync::LazyLock;

use regex::{Captures, Regex};

use super::parts::{Parts, fraction_millis, month_named, read_zone, unreadable};
use super::{SECOND, Zone, weekday_named};
use crate::query::QueryError;
use crate::query::error::{Result, invalid, require};

/// What the placeholders in [`PIECES`] stand for.
const PLACEHOLDERS: &[(&str, &str)] = &[
    ("{YYYY}", "(?<year>[0-9]{4})"),
    ("{Y}", "(?<year>[0-9]{1,4})"),
    ("{MM}", "(?<month>0[0-9]|1[0-2])"),
    ("{M}", "(?<month>1[0-2]|0?[0-9])"),
    ("{DD}", "(?<day>[0-2][0-9]|3[01])"),
    ("{D}", "(?<day>3[01]|[0-2]?[0-9])(?:st|nd|rd|th)?"),
    (
        "{NAME}",
        "(?<name>january|february|march|april|may|june|july|august|september|october|november|december|jan|feb|mar|apr|jun|jul|aug|sept|sep|oct|nov|dec)",
    ),
    ("{hh}", "(?<hour>[01][0-9]|2[0-4])"),
    ("{h}", "(?<hour>2[0-4]|[01]?[0-9])"),
    ("{mm}", "(?<minute>[0-5][0-9])"),
    ("{m}", "(?<minute>[0-5]?[0-9])"),
    ("{ss}", "(?<second>[0-5][0-9]|60)"),
    (
        "{s}",
        r"(?<second>60|[0-5]?[0-9])(?:\.(?<fraction>[0-9]+))?",
    ),
];

/// Of two that are equally long, the earlier wins.
const PIECES: &[&str] = &[
    "(?<year>[+-][0-9]{4,9})-{MM}-{DD}",
    "{YYYY}/{M}/{D}/?",
    "{M}/{D}(?:/{Y})?",
    "{YYYY}-{M}",
    "{Y}-{M}-{D}",
    "{D}[.\t-]{M}[.-]{YYYY}",
    "{YYYY}{MM}{DD}(?:t?{hh}{mm}{ss})?",
    "{YYYY}[.-]?(?<ordinal>00[1-9]|0[1-9][0-9]|[12][0-9][0-9]|3[0-5][0-9]|36[0-6])",
    "(?<iso_year>[0-9]{4})-?w(?<week>0[1-9]|[1-4][0-9]|5[0-3])(?:-?(?<weekday>[1-7]))?",
    "{D}[ \t.-]*{NAME}[ .-]*{Y}",
    "{NAME}[ .\t-]*{YYYY}",
    "{YYYY}[ .\t-]*{NAME}",
    "{NAME}[ .\t-]*{D}[,. \t]+{Y}",
    "{NAME}-{DD}-{Y}",
    "{Y}-{NAME}-{DD}",
    "{D}/{NAME}/{YYYY}:{hh}:{mm}:{ss}",
    "{NAME}[ .\t-]*{D}(?:[,. \t]+|$)(?:{h}:{m}(?::{s})?(?:[ \t]*(?<half>[ap])\\.?m\\b\\.?)?)?",
    "{D}[ .\t-]*{NAME}",
    "(?<hour>1[0-2]|0?[1-9])(?:[:.]{m}(?:[:.]{s})?)?[ \t]*(?<half>[ap])\\.?m\\b\\.?",
    "t?{h}[:.]{m}(?:[:.]{s})?",
    "t{hh}{mm}{ss}?",
    "t{h}",
    "{hh}{mm}{ss}",
    "(?<clock_or_year>[0-9]{4})",
    r"\(?(?<zone>(?:gmt)?[+-](?:[0-9]{1,2}:[0-5]?[0-9]|[0-9]{1,4}))\)?",
    r"\(?(?<word>[a-z]+)\)?",
];

/// MongoDB moves a date by words like these. Nothing here does, and `onError` must not answer for that.
const RELATIVE_WORDS: &str = "ago next last this previous first tomorrow yesterday sec second min minute hour day week weekday fortnight month year";

static PATTERNS: LazyLock<Vec<Regex>> =
    LazyLock::new(|| PIECES.iter().map(|piece| compile(piece)).collect());

fn compile(piece: &str) -> Regex {
    let mut source = format!("(?i-u)^(?:{piece})");
    for (placeholder, pattern) in PLACEHOLDERS {
        source = source.replace(placeholder, &format!("(?:{pattern})"));
    }
    Regex::new(&source).expect("each piece is a valid pattern")
}

pub(in crate::query) fn read_free(text: &str, zone: &Zone) -> Result<i64> {
    if let Some(seconds) = text
        .trim()
        .strip_prefix('@')
        .and_then(|digits| digits.parse::<i64>().ok())
    {
        return seconds
            .checked_mul(SECOND)
            .ok_or_else(super::zone::out_of_range);
    }
    let mut reader = Reader::default();
    reader
        .read(text)
        .and_then(|()| reader.parts.instant(zone))
        .map_err(|error| unreadable(text, error))
}

#[derive(Default)]
struct Reader {
    parts: Parts,
    has_time: bool,
}

fn longest_piece(text: &str) -> Option<Captures<'_>> {
    let mut best: Option<(usize, &Regex)> = None;
    for pattern in PATTERNS.iter() {
        if let Some(found) = pattern.find(text)
            && best.is_none_or(|(length, _)| found.len() > length)
        {
            best = Some((found.len(), pattern));
        }
    }
    best?.1.captures(text)
}

fn text_in<'t>(piece: &Captures<'t>, name: &str) -> Option<&'t str> {
    Some(piece.name(name)?.as_str())
}

fn number_in(piece: &Captures<'_>, name: &str) -> Option<i64> {
    text_in(piece, name)?.parse().ok()
}

/// Two digits name a year from 1970 to 2069.
fn year_in(piece: &Captures<'_>) -> Option<i64> {
    let digits = text_in(piece, "year")?;
    Some(match digits.parse().ok()? {
        year if digits.len() >= 4 => year,
        year @ ..70 => year + 2000,
        year @ ..100 => year + 1900,
        year => year,
    })
}

impl Reader {
    fn read(&mut self, text: &str) -> Result<()> {
        let mut rest = text;
        loop {
            rest = rest.trim_start_matches([' ', '\t', '\n', ',', '.']);
            if rest.is_empty() {
                return Ok(());
            }
            let piece = longest_piece(rest).ok_or_else(|| invalid!("unexpected {rest:?}"))?;
            self.take_date(&piece)?;
            self.take_time(&piece)?;
            if let Some(zone) = text_in(&piece, "zone") {
                self.take_zone(zone)?;
            }
            if let Some(word) = text_in(&piece, "word") {
                self.take_word(word)?;
            }
            rest = &rest[piece[0].len()..];
        }
    }

    fn take_date(&mut self, piece: &Captures<'_>) -> Result<()> {
        let month = number_in(piece, "month").or(text_in(piece, "name").and_then(month_named));
        if month.is_none() && piece.name("ordinal").is_none() && piece.name("week").is_none() {
            return Ok(());
        }
        let parts = &mut self.parts;
        require!(
            parts
                .month
                .or(parts.day_of_year)
                .or(parts.iso_week)
                .is_none(),
            "it has two dates"
        );

        parts.year = year_in(piece).or(parts.year);
        parts.month = month;
        parts.day = month.map(|_| number_in(piece, "day").unwrap_or(1));
        parts.day_of_year = number_in(piece, "ordinal").map(|day| day - 1);
        parts.iso_year = number_in(piece, "iso_year");
        parts.iso_week = number_in(piece, "week");
        parts.iso_weekday = number_in(piece, "weekday");
        Ok(())
    }

    fn take_time(&mut self, piece: &Captures<'_>) -> Result<()> {
        // Four digits are a time if they can be one and there is none yet.
        if let Some(number) = number_in(piece, "clock_or_year") {
            if self.has_time || number / 100 > 24 || number % 100 > 59 {
                self.parts.year = Some(number);
                return Ok(());
            }
            self.parts.minute = number % 100;
            return self.take_hour(number / 100);
        }

        let Some(hour) = number_in(piece, "hour") else {
            return Ok(());
        };
        self.parts.minute = number_in(piece, "minute").unwrap_or(0);
        self.parts.second = number_in(piece, "second").unwrap_or(0);
        self.parts.millisecond = text_in(piece, "fraction").map_or(0, fraction_millis);
        self.take_hour(match text_in(piece, "half") {
            None => hour,
            Some("a" | "A") => hour % 12,
            Some(_) => hour % 12 + 12,
        })
    }

    fn take_hour(&mut self, hour: i64) -> Result<()> {
        require!(!self.has_time, "it has two times of day");
        self.has_time = true;
        self.parts.hour = hour;
        Ok(())
    }

    fn take_zone(&mut self, zone: &str) -> Result<()> {
        let offset = read_zone(zone);
        if let Err(QueryError::Unsupported(_)) = offset
            && self.parts.month.is_none()
            && !self.has_time
        {
            return Err(invalid!("unexpected {zone:?}"));
        }
        require!(
            self.parts.offset.replace(offset?).is_none(),
            "it has two time zones"
        );
        Ok(())
    }

    fn take_word(&mut self, word: &str) -> Result<()> {
        let lower = word.to_ascii_lowercase();
        if let Some(weekday) = weekday_named(word) {
            self.parts.next_weekday = Some(weekday);
        } else if lower == "noon" {
            self.take_hour(12)?;
        } else if lower == "midnight" {
            self.take_hour(0)?;
        } else if self.parts.year.is_some()
            && RELATIVE_WORDS
                .split(' ')
                .any(|relative| relative == lower.trim_end_matches('s'))
        {
            return Err(QueryError::Unsupported(format!(
                "the word {word} in a date"
            )));
        } else {
            self.take_zone(word)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::query::calendar::{ISO_FORMAT, format};

    fn read(text: &str) -> Result<String> {
        format(ISO_FORMAT, read_free(text, &Zone::UTC)?, &Zone::UTC)
    }

    #[test]
    fn one_instant_can_be_written_in_many_ways() {
        for text in [
            "2020-01-02T22:30:00Z",
            "January 2nd, 2020 10:30 PM",
            "Thu, 02 Jan 2020 17:30:00 EST",
            "1/3/20 04:00 +05:30",
            "2020-W01-4 22:30",
        ] {
            assert_eq!(
                read(text).as_deref(),
                Ok("2020-01-02T22:30:00.000Z"),
                "{text}"
            );
        }
    }

    #[test]
    fn what_the_server_might_read_is_not_called_invalid() {
        assert!(matches!(read("2020-02-30"), Err(QueryError::Invalid(_))));
        assert!(matches!(
            read("2020-01-02 +1 day"),
            Err(QueryError::Unsupported(_))
        ));
    }
}
