//! The type of a column of a table. It gets one only if every cell keeps its meaning under it.

use super::likeness::{Fractions, TruthWords};
use super::shape::{Remark, Shape, tally};
use crate::codec::cell::{self, CellKind, Found, Spelling};
use crate::codec::table::{Basis, Findings};
use crate::codec::{Codec, CodecError, DateOrder, DecimalMark, Place, dates, json};
use crate::schema::Scalar;
use crate::value::{Path, Value};

/// What a cell looks like.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Look {
    Null,
    Spaces,
    /// `NA` and the like.
    Marker,
    Int,
    /// An integer that a double would round.
    WideInt,
    Fraction,
    /// A fraction that a double would round.
    LongFraction,
    NotANumber,
    /// `$5` or `5%`, where symbols are not stripped.
    Amount,
    /// `true`, `false`, `yes` or `no`.
    Boolean,
    /// `Y`, `F` and the like, which are booleans only in a column that has both values.
    Letter(bool),
    Date,
    /// A date without its century.
    ShortDate,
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
    fractions: Fractions,
    truth_words: TruthWords,
    /// How many plain numbers a workbook states to be text.
    numbers_as_text: u64,
    /// How many cells are like `[98]`, which is also how tables mark an estimate or a footnote.
    bracketed_numbers: u64,
    /// Why its cells may not be the numbers that they look like.
    commas: Option<Commas>,
}

#[derive(Debug, Clone, Copy)]
enum Commas {
    MayPartLists,
    BesidePoints,
}

/// A cell, with what its table shows of its column.
pub(super) struct Cell<'a> {
    pub text: &'a str,
    pub spelling: Spelling,
    pub findings: &'a Findings,
    pub place: Place,
}

impl Column {
    /// Returns the cell's guessed value.
    pub fn add(&mut self, cell: &Cell<'_>, codec: &Codec) -> Value {
        let Cell {
            spelling, place, ..
        } = *cell;
        let guessed = cell::guess(cell.text, spelling, codec);
        let text = cell.text.trim();
        let look = match text {
            "" => Look::Spaces,
            _ if cell::is_marker(text) => Look::Marker,
            _ if cell.text == cell::NULL || text.eq_ignore_ascii_case("null") => Look::Null,
            _ if guessed.is_some() && text.starts_with(['[', '{', 'O']) => Look::Json,
            _ => word(text)
                .or_else(|| self.number(text, spelling, place))
                .or_else(|| self.amount(text, spelling, place))
                .or_else(|| self.date(text, spelling, codec, place))
                .unwrap_or(Look::Text),
        };
        tally(&mut self.looks, look, 1);

        if matches!(look, Look::Boolean | Look::Letter(_)) {
            self.truth_words.add(text);
        }
        if spelling.kind == CellKind::Text && cell::plain_number(text).is_some() {
            self.numbers_as_text += 1;
        }
        let inside_brackets = text
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'));
        if inside_brackets.and_then(cell::plain_number).is_some() {
            self.bracketed_numbers += 1;
        }
        if cell.findings.may_be_lists {
            self.commas = Some(Commas::MayPartLists);
        } else if matches!(cell.findings.mark, Basis::Conflict(..)) {
            self.commas = Some(Commas::BesidePoints);
        }
        guessed.unwrap_or_else(|| "".into())
    }

    pub fn merge(&mut self, other: Column) {
        self.guessed.merge(other.guessed);
        for (look, count) in other.looks {
            tally(&mut self.looks, look, count);
        }
        for (clue, place, text) in other.clues {
            self.note(clue, place, &text);
        }
        self.fractions.merge(other.fractions);
        self.truth_words.merge(other.truth_words);
        self.numbers_as_text += other.numbers_as_text;
        self.bracketed_numbers += other.bracketed_numbers;
        self.commas = self.commas.or(other.commas);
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
        let has_decimal_comma = spelling.favours_comma()
            || spelling.found_mark == Found::One(DecimalMark::Comma) && text.contains(',');
        if !text.starts_with(|c: char| c.is_ascii_digit() || matches!(c, '-' | '−' | '.'))
            || is_grouped_abroad && (!has_decimal_comma || cell::is_address(text))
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
        let look = match plain.split_once('.') {
            Some((sign @ ("" | "-"), fraction)) if !fraction.is_empty() => {
                plain_number(&format!("{sign}0.{fraction}"))?
            }
            None if plain == "-0" => Look::Int,
            _ => plain_number(&plain)?,
        };
        self.fractions.add(text);
        Some(look)
    }

    fn amount(&mut self, text: &str, spelling: Spelling, place: Place) -> Option<Look> {
        let (bare, _) = cell::without_symbol(text)?;
        if !spelling.strips_symbols {
            return Some(Look::Amount);
        }
        if spelling.has_mixed_symbols {
            return None;
        }
        self.fractions.add(text);
        self.number(&bare, spelling, place)
    }

    fn date(
        &mut self,
        text: &str,
        spelling: Spelling,
        codec: &Codec,
        place: Place,
    ) -> Option<Look> {
        // Once there is text, dates decide nothing, and they are slow to try.
        if self.count(Look::Text) > 0 || dates::is_finer_than_milliseconds(text) {
            return None;
        }
        match dates::fitting_orders(text, spelling.century) {
            [true, true] => {}
            [true, false] => self.note(Clue::Order(DateOrder::DayFirst), place, text),
            [false, true] => self.note(Clue::Order(DateOrder::MonthFirst), place, text),
            [false, false] => {
                let is_short = dates::fitting_orders(text, Some(2000)).contains(&true);
                return is_short.then_some(Look::ShortDate);
            }
        }
        if let Err(why) = dates::parse_cell(text, &codec.zone, spelling) {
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

    /// Whether every cell that has a value has one of these looks.
    fn has_only(&self, looks: &[Look]) -> bool {
        self.looks.iter().all(|(look, _)| {
            matches!(look, Look::Null | Look::Spaces | Look::Marker) || looks.contains(look)
        })
    }

    /// The one type that all cells have.
    fn scalar(&self) -> Option<Scalar> {
        use Look::*;
        let has = |look| self.count(look) > 0;
        let only = |looks: &[Look]| self.has_only(looks);
        let has_booleans = self.truth_words.stay_apart()
            && (has(Boolean)
                || has(Letter(true)) && has(Letter(false)) && self.truth_words.are_a_pair());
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
        let has_marked_numbers =
            self.numbers() > 0 && self.count(Look::Json) == self.bracketed_numbers;
        if self.count(Look::Json) > 0 && !has_marked_numbers {
            return Ok(self.guessed);
        }
        let cells = self.guessed.count;
        let mut shape = Shape::default();
        let scalar = self.scalar().unwrap_or(Scalar::Str);
        let doubt = self.doubt_about(scalar, path);
        if scalar == Scalar::Str || doubt.is_some() {
            shape.scalars.push((Scalar::Str, cells));
            shape.count = cells;
            shape.remark = doubt.map(Remark::Decision).or_else(|| self.why_text());
            return Ok(shape);
        }

        shape.scalars.push((scalar, cells));
        shape.count = cells - self.count(Look::Spaces) - self.count(Look::Marker);
        match self.ambiguity() {
            Some((place, why)) => Err(CodecError::new(format!(
                "in the column {:?}, {why}",
                path.to_string()
            ))
            .at(place)),
            None => Ok(shape),
        }
    }

    fn numbers(&self) -> u64 {
        let looks = [Look::Int, Look::WideInt, Look::Fraction, Look::LongFraction];
        looks.into_iter().map(|look| self.count(look)).sum()
    }

    /// Why cells that all look like numbers are kept as text.
    fn doubt_about(&self, scalar: Scalar, path: &Path) -> Option<String> {
        if !scalar.is_number() {
            return None;
        }
        let name = path.parts().last().map_or("", String::as_str);
        match self.commas {
            Some(Commas::MayPartLists) => Some(
                "text, since a comma may part the items of a list; --decimal-mark comma reads numbers".into(),
            ),
            Some(Commas::BesidePoints) => Some(
                "text, since it has both decimal points and decimal commas; declare it float to read both".into(),
            ),
            None if self.numbers_as_text == self.numbers() => {
                Some("text in the workbook; declare it int or float to read numbers".into())
            }
            None => self.fractions.loss(name).map(|loss| format!("text, since {loss}; declare it float if that is right")),
        }
    }

    /// What may surprise in a column of text.
    fn why_text(&self) -> Option<Remark> {
        use Look::*;
        let cells = self.guessed.count;
        if self.count(Amount) > 0 && self.has_only(&[Amount, Int, WideInt, Fraction, LongFraction])
        {
            let text = "text with symbols; --strip-symbols reads numbers, in infer and import";
            return Some(Remark::Decision(text.into()));
        }
        if self.count(ShortDate) > 0 && self.has_only(&[ShortDate, Date]) {
            let text =
                "text with years of two digits; --century 2000 reads dates, in infer and import";
            return Some(Remark::Decision(text.into()));
        }

        let numbers = self.count(Int) + self.count(Fraction);
        let remark = match self.count(Marker) {
            _ if numbers * 2 >= cells => {
                format!("text, though {numbers} of {cells} cells are plain numbers")
            }
            0 => return None,
            markers => format!(
                "text, so NA and the like stay in {markers} of {cells} cells; --null NA makes them absent"
            ),
        };
        Some(Remark::Aside(remark))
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
        let (place, why) = self.clue(Clue::Doubt)?;
        Some((place, why.to_owned()))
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
            "NaN" | "nan" | "Infinity" | "-Infinity" | "inf" | "-inf" | "Inf" | "-Inf"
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
