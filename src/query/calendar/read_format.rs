//! Reads a date by a format.

use super::parts::{Parts, fraction_millis, month_named, read_zone, unreadable};
use super::{MINUTE, Zone};
use crate::query::error::{Result, invalid, require};

const SPECIFIERS: &str = "%YmdHMSLGVujbBzZ";

pub(in crate::query) fn check_read_format(pattern: &str) -> Result<()> {
    let mut characters = pattern.chars();
    while let Some(character) = characters.next() {
        if character == '%' {
            let specifier = characters
                .next()
                .ok_or_else(|| invalid!("the date format {pattern:?} ends in `%`"))?;
            require!(
                SPECIFIERS.contains(specifier),
                "a date cannot be read by `%{specifier}`"
            );
        }
    }
    Ok(())
}

/// The format must have passed [`check_read_format`].
pub(in crate::query) fn read_formatted(text: &str, pattern: &str, zone: &Zone) -> Result<i64> {
    let mut reader = Reader {
        rest: text,
        parts: Parts::default(),
    };
    reader
        .read(pattern)
        .and_then(|()| reader.parts.instant(zone))
        .map_err(|error| unreadable(text, error))
}

struct Reader<'t> {
    rest: &'t str,
    parts: Parts,
}

impl<'t> Reader<'t> {
    fn read(&mut self, pattern: &str) -> Result<()> {
        let mut characters = pattern.chars();
        while let Some(character) = characters.next() {
            if character == '%' {
                self.field(characters.next().unwrap_or('%'))?;
            } else {
                self.literal(character)?;
            }
        }
        require!(self.rest.is_empty(), "{:?} is left over", self.rest);
        Ok(())
    }

    fn literal(&mut self, expected: char) -> Result<()> {
        self.rest = self
            .rest
            .strip_prefix(expected)
            .ok_or_else(|| invalid!("expected {expected:?} at {:?}", self.rest))?;
        Ok(())
    }

    fn field(&mut self, specifier: char) -> Result<()> {
        match specifier {
            'Y' => self.parts.year = Some(self.number(1, 4)?),
            'm' => self.parts.month = Some(self.number(1, 2)?),
            'd' => self.parts.day = Some(self.number(1, 2)?),
            'H' => self.parts.hour = self.number(1, 2)?,
            'M' => self.parts.minute = self.number(2, 2)?,
            'S' => self.parts.second = self.number(2, 2)?,
            'L' => self.parts.millisecond = fraction_millis(self.digits(1, 3)?),
            'G' => self.parts.iso_year = Some(self.number(1, 4)?),
            'V' => self.parts.iso_week = Some(self.number(1, 2)?),
            'u' => self.parts.iso_weekday = Some(self.number(1, 1)?),
            'j' => {
                require!(self.parts.year.is_some(), "`%j` must follow the year");
                self.parts.day_of_year = Some(self.number(1, 3)?);
            }
            'b' | 'B' => {
                let name = self.take(usize::MAX, u8::is_ascii_alphabetic);
                self.parts.month =
                    Some(month_named(name).ok_or_else(|| invalid!("{name:?} is not a month"))?);
            }
            'z' => self.parts.offset = Some(self.zone()?),
            'Z' => {
                let sign = self.take(1, |sign| matches!(sign, b'+' | b'-'));
                require!(!sign.is_empty(), "an offset in minutes needs a sign");
                let distance = self.number(1, 4)? * MINUTE;
                self.parts.offset = Some(if sign == "-" { -distance } else { distance });
            }
            literal => self.literal(literal)?,
        }
        Ok(())
    }

    fn zone(&mut self) -> Result<i64> {
        let start = self.rest;
        let name = self.take(usize::MAX, u8::is_ascii_alphabetic);
        if matches!(name, "" | "GMT")
            && !self.take(1, |sign| matches!(sign, b'+' | b'-')).is_empty()
        {
            self.take(usize::MAX, |next| next.is_ascii_digit() || *next == b':');
        }
        read_zone(&start[..start.len() - self.rest.len()])
    }

    /// Up to `most` characters. `test` accepts only ASCII.
    fn take(&mut self, most: usize, test: fn(&u8) -> bool) -> &'t str {
        let length = self.rest.bytes().take(most).take_while(test).count();
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest;
        taken
    }

    fn digits(&mut self, least: usize, most: usize) -> Result<&'t str> {
        let start = self.rest;
        let digits = self.take(most, u8::is_ascii_digit);
        require!(
            digits.len() >= least,
            "expected {least} or more digits at {start:?}"
        );
        Ok(digits)
    }

    fn number(&mut self, least: usize, most: usize) -> Result<i64> {
        Ok(self.digits(least, most)?.parse().unwrap_or(0))
    }
}
