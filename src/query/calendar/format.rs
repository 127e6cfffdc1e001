//! Writes a date by a format.

use super::{MINUTE, MONTHS, Zone};
use crate::query::error::{Result, invalid, require};

pub(in crate::query) const ISO_FORMAT: &str = "%Y-%m-%dT%H:%M:%S.%LZ";
pub(in crate::query) const ISO_FORMAT_LOCAL: &str = "%Y-%m-%dT%H:%M:%S.%L";

pub(in crate::query) fn check_format(pattern: &str) -> Result<()> {
    format(pattern, 0, &Zone::UTC).map(drop)
}

pub(in crate::query) fn format(pattern: &str, date: i64, zone: &Zone) -> Result<String> {
    let wall = zone.wall(date);
    let mut text = String::with_capacity(pattern.len() + 8);
    let mut characters = pattern.chars();
    while let Some(character) = characters.next() {
        if character != '%' {
            text.push(character);
            continue;
        }
        let specifier = characters
            .next()
            .ok_or_else(|| invalid!("the date format {pattern:?} ends in `%`"))?;
        match specifier {
            '%' => text.push('%'),
            'Y' => push_year(&mut text, wall.year())?,
            'G' => push_year(&mut text, wall.iso_year())?,
            'm' => push_padded(&mut text, wall.month(), 2),
            'd' => push_padded(&mut text, wall.day(), 2),
            'H' => push_padded(&mut text, wall.hour(), 2),
            'M' => push_padded(&mut text, wall.minute(), 2),
            'S' => push_padded(&mut text, wall.second(), 2),
            'L' => push_padded(&mut text, wall.millisecond(), 3),
            'j' => push_padded(&mut text, wall.day_of_year(), 3),
            'w' => push_padded(&mut text, wall.weekday(), 1),
            'u' => push_padded(&mut text, wall.iso_weekday(), 1),
            'U' => push_padded(&mut text, wall.week(), 2),
            'V' => push_padded(&mut text, wall.iso_week(), 2),
            'B' => text.push_str(MONTHS[wall.month() as usize - 1]),
            'b' => text.push_str(&MONTHS[wall.month() as usize - 1][..3]),
            'Z' => push_padded(&mut text, zone.offset(date) / MINUTE, 1),
            'z' => {
                let offset = zone.offset(date);
                let minutes = offset.abs() / MINUTE;
                text.push(if offset < 0 { '-' } else { '+' });
                push_padded(&mut text, minutes / 60, 2);
                push_padded(&mut text, minutes % 60, 2);
            }
            _ => return Err(invalid!("`%{specifier}` is not part of a date format")),
        }
    }
    Ok(text)
}

fn push_year(text: &mut String, year: i64) -> Result<()> {
    require!(
        (0..=9999).contains(&year),
        "a date in the year {year} cannot be written as text"
    );
    push_padded(text, year, 4);
    Ok(())
}

fn push_padded(text: &mut String, number: i64, width: usize) {
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(number);
    text.extend(std::iter::repeat_n('0', width.saturating_sub(digits.len())));
    text.push_str(digits);
}
