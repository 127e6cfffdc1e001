//! The type of a column of a table. It gets one only if every cell keeps its meaning under it.

use super::shape::{Shape, tally};
use crate::codec::cell::{self, Spelling};
use crate::codec::{Codec, CodecError, DateOrder, Place, dates, json};
use crate::schema::Scalar;
use crate::value::{Path, Value};

/// What a cell looks like.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Look {
    Null,
    Spaces,
    Int,
    /// An integer that a double would round.
    WideInt,
    Fraction,
    /// A fraction that a double would round.
    LongFraction,
    NotANumber,
    /// `true`, `false`, `yes` or `no`.
    Boolean,
    /// `Y`, `F` and the like, which are booleans only in a column that has both values.
    Letter(bool),
    Date,
    ObjectId,
    /// 24 digits: an ObjectId among others, a huge integer otherwise.
    DigitsOfAnId,
    Uuid,
    Json,
    Text,
}

/// What a cell shows of how its column is spelled.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Clue {
    Order(DateOrder),
    /// The decimal mark, and whether only the delimiter of the file speaks for it.
    Mark(char, bool),
    /// Cannot be read without an option. Its text is the reason.
    Doubt,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Column {
    /// The cells as they are read where the schema does not name one type.
    pub guessed: Shape,
    looks: Vec<(Look, u64)>,
    /// The first cell to give each clue.
    clues: Vec<(Clue, Place, String)>,
}

impl Column {
    /// Returns the cell's guessed value.
    pub fn add(&mut self, text: &str, spelling: Spelling, codec: &Codec, place: Place) -> Value {
        let guessed = cell::guess(text, spelling, codec);
        let trimmed = text.trim();
        let look = match trimmed {
            "" => Look::Spaces,
            _ if text == cell::NULL || trimmed.eq_ignore_ascii_case("null") => Look::Null,
            _ if guessed.is_some() && trimmed.starts_with(['[', '{', 'O']) => Look::Json,
            _ => (word(trimmed).or_else(|| self.number(trimmed, spelling, place)))
                .or_else(|| self.date(trimmed, spelling, codec, place))
                .unwrap_or(Look::Text),
        };
        tally(&mut self.looks, look, 1);
        guessed.unwrap_or_else(|| "".into())
    }

    pub fn merge(&mut self, other: Column) {
        self.guessed.merge(other.guessed);
        other
            .looks
            .into_iter()
            .for_each(|(look, count)| tally(&mut self.looks, look, count));
        other
            .clues
            .into_iter()
            .for_each(|(clue, place, text)| self.note(clue, place, &text));
    }

    fn note(&mut self, clue: Clue, place: Place, text: &str) {
        if self.clue(clue).is_none() {
            self.clues
                .push((clue, place, text.chars().take(300).collect()));
        }
    }

    fn clue(&self, wanted: Clue) -> Option<(Place, &str)> {
        self.clues
            .iter()
            .find(|(clue, ..)| *clue == wanted)
            .map(|(_, place, text)| (*place, text.as_str()))
    }

    fn number(&mut self, text: &str, spelling: Spelling, place: Place) -> Option<Look> {
        // Spaces or points between groups of digits are telephone numbers and addresses too.
        let is_grouped_abroad = text.contains(' ') || text.matches('.').nth(1).is_some();
        if !text.starts_with(|c: char| c.is_ascii_digit() || matches!(c, '-' | '−'))
            || is_grouped_abroad && (!spelling.favours_comma() || cell::is_address(text))
        {
            return None;
        }
        let plain = match cell::normal_number(text, spelling) {
            Ok(plain) => plain,
            Err(_) if spelling.decimal_mark.is_some() => return None,
            Err(why) => {
                self.note(Clue::Doubt, place, &why.to_string());
                return Some(Look::Fraction);
            }
        };
        let look = plain_number(&plain)?;
        if spelling.decimal_mark.is_none() && text.contains(['.', ',']) {
            let [point, comma] =
                ['.', ','].map(|mark| cell::with_mark(&text.replace('−', "-"), mark));
            let mark = if comma.as_ref() == Some(&plain) {
                ','
            } else {
                '.'
            };
            self.note(
                Clue::Mark(mark, point.is_some() && comma.is_some()),
                place,
                text,
            );
        }
        Some(look)
    }

    fn date(
        &mut self,
        text: &str,
        spelling: Spelling,
        codec: &Codec,
        place: Place,
    ) -> Option<Look> {
        let past_the_seconds = text
            .rsplit_once('.')
            .filter(|(time, _)| time.contains(':'))
            .map_or("", |(_, rest)| rest);
        let is_too_fine = past_the_seconds
            .bytes()
            .take_while(u8::is_ascii_digit)
            .skip(3)
            .any(|digit| digit != b'0');
        // Once there is text, dates decide nothing, and they are slow to try.
        if self.count(Look::Text) > 0 || is_too_fine || !dates::looks_like_date(text) {
            return None;
        }
        let fits =
            |order| dates::parse_loosely(text, &jiff::tz::TimeZone::UTC, Some(order)).is_ok();
        match (fits(DateOrder::DayFirst), fits(DateOrder::MonthFirst)) {
            (true, false) => self.note(Clue::Order(DateOrder::DayFirst), place, text),
            (false, true) => self.note(Clue::Order(DateOrder::MonthFirst), place, text),
            _ => {}
        }
        if let Err(why) = dates::parse_loosely(text, &codec.zone, spelling.date_order) {
            self.note(Clue::Doubt, place, &why.to_string());
        }
        Some(Look::Date)
    }

    fn count(&self, wanted: Look) -> u64 {
        self.looks
            .iter()
            .find(|(look, _)| *look == wanted)
            .map_or(0, |(_, count)| *count)
    }

    /// The one type that all cells have.
    fn scalar(&self) -> Option<Scalar> {
        use Look::*;
        let has = |look| self.count(look) > 0;
        let only = |looks: &[Look]| {
            self.looks
                .iter()
                .all(|(look, _)| matches!(look, Null | Spaces) || looks.contains(look))
        };
        let has_booleans = has(Boolean) || has(Letter(true)) && has(Letter(false));
        let types = [
            (Scalar::Str, only(&[NotANumber])),
            (Scalar::Int, only(&[Int, WideInt])),
            (Scalar::Float, only(&[Int, Fraction, NotANumber])),
            (
                Scalar::Decimal,
                only(&[Int, WideInt, Fraction, LongFraction, NotANumber]),
            ),
            (
                Scalar::Bool,
                has_booleans && only(&[Boolean, Letter(true), Letter(false)]),
            ),
            (Scalar::DateTime, only(&[Date])),
            (
                Scalar::ObjectId,
                has(ObjectId) && only(&[ObjectId, DigitsOfAnId]),
            ),
            (Scalar::Uuid, only(&[Uuid])),
        ];
        types
            .into_iter()
            .find(|(_, fits)| *fits)
            .map(|(scalar, _)| scalar)
    }

    pub fn settle(self, path: &Path) -> Result<Shape, CodecError> {
        if self.count(Look::Json) > 0 {
            return Ok(self.guessed);
        }
        let (scalar, cells) = (self.scalar().unwrap_or(Scalar::Str), self.guessed.count);
        let mut shape = Shape::default();
        shape.scalars.push((scalar, cells));
        if scalar == Scalar::Str {
            shape.count = cells;
            let numbers = self.count(Look::Int) + self.count(Look::Fraction);
            shape.remark = (numbers * 2 >= cells)
                .then(|| format!("text, though {numbers} of {cells} cells are plain numbers"));
            return Ok(shape);
        }
        shape.count = cells - self.count(Look::Spaces);
        match self.ambiguity() {
            Some((place, why)) => Err(CodecError::new(format!(
                "in the column {:?}, {why}",
                path.to_string()
            ))
            .at(place)),
            None => Ok(shape),
        }
    }

    fn ambiguity(&self) -> Option<(Place, String)> {
        let [day_first, month_first] =
            [DateOrder::DayFirst, DateOrder::MonthFirst].map(|order| self.clue(Clue::Order(order)));
        if let (Some((place, one)), Some((there, other))) = (day_first, month_first) {
            let advice =
                "no --date-order fits both, so correct the file or declare the field as str";
            return Some((
                place,
                format!("{one:?} has its day first but {other:?} ({there}) its month; {advice}"),
            ));
        }
        if let Some((place, why)) = self.clue(Clue::Doubt) {
            let proof = day_first
                .map(|cell| (cell, "dmy"))
                .or(month_first.map(|cell| (cell, "mdy")));
            let hint = proof
                .map(|((there, text), order)| format!(" ({text:?} on {there} fits only {order})"));
            return Some((place, format!("{why}{}", hint.unwrap_or_default())));
        }
        [('.', ','), (',', '.')]
            .into_iter()
            .find_map(|(assumed, proven)| {
                let ((place, one), (there, other)) = self
                    .clue(Clue::Mark(assumed, true))
                    .zip(self.clue(Clue::Mark(proven, false)))?;
                let advice = "say which with --decimal-mark point or --decimal-mark comma";
                Some((
                    place,
                    format!(
                        "{one:?} may have either decimal mark, given {other:?} on {there}; {advice}"
                    ),
                ))
            })
    }
}

fn word(text: &str) -> Option<Look> {
    let is_hex = |byte: u8| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
    match text.len() {
        24 if text.bytes().all(|byte| byte.is_ascii_digit()) => Some(Look::DigitsOfAnId),
        24 if text.bytes().all(is_hex) => Some(Look::ObjectId),
        36 => uuid::Uuid::try_parse(text).ok().map(|_| Look::Uuid),
        _ if matches!(
            text,
            "NaN" | "nan" | "Infinity" | "-Infinity" | "inf" | "-inf"
        ) =>
        {
            Some(Look::NotANumber)
        }
        1..=5 if !matches!(text, "0" | "1") => cell::boolean(text).map(|flag| {
            if text.len() == 1 || text.starts_with(['o', 'O']) {
                Look::Letter(flag)
            } else {
                Look::Boolean
            }
        }),
        _ => None,
    }
}

/// `None` for what only resembles a number: `007`, `2E4`, or more digits than any type holds.
fn plain_number(text: &str) -> Option<Look> {
    if let Some(number) = cell::plain_number(text) {
        return Some(match number.view().as_int() {
            Some(int) if int.unsigned_abs() > 1 << 53 => Look::WideInt,
            Some(_) => Look::Int,
            None => json::decimal(text).map(|_| Look::Fraction)?,
        });
    }
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, ""));
    let whole = mantissa.split('.').next().unwrap_or_default();
    let is_number = (mantissa.contains('.') || exponent.starts_with(['+', '-']))
        && (whole == "-0" || cell::plain_number(whole).is_some())
        && json::decimal(text).is_some();
    let double = text.parse::<f64>().ok().filter(|_| is_number)?;
    let is_kept =
        double.is_normal() && cell::plain_number(mantissa).is_some() && mantissa.len() <= 16
            || format!("{double:e}") == text;
    Some(if is_kept {
        Look::Fraction
    } else {
        Look::LongFraction
    })
}
