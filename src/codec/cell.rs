//! Values as a spreadsheet cell or a command-line argument spells them.

use super::{Codec, JsonSyntax, dates, json};
use crate::value::Value;

/// Which comes first in a date such as 03/04/2021.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum DateOrder {
    /// 3 April.
    DayFirst,
    /// 4 March.
    MonthFirst,
}

/// What separates a number's whole part from its fraction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum DecimalMark {
    /// 1,234.5
    Point,
    /// 1.234,5
    Comma,
}

/// What the cells of a column, or else those of its table, show.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) enum Found<T> {
    #[default]
    Nothing,
    One(T),
    Several,
}

impl<T: PartialEq> Found<T> {
    pub fn and(self, another: T) -> Self {
        match self {
            Found::Nothing => Found::One(another),
            Found::One(known) if known == another => Found::One(known),
            _ => Found::Several,
        }
    }
}

/// The type that a workbook states for a cell.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) enum CellKind {
    #[default]
    Unstated,
    Text,
    Number,
    /// Spelled in ISO 8601.
    Date,
    Truth,
}

impl CellKind {
    /// In the order of their numbers.
    pub const ALL: [CellKind; 5] = [
        CellKind::Unstated,
        CellKind::Text,
        CellKind::Number,
        CellKind::Date,
        CellKind::Truth,
    ];
}

/// What is known of how a source of text spells its values.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Spelling {
    // What the caller said.
    pub date_order: Option<DateOrder>,
    pub decimal_mark: Option<DecimalMark>,
    /// The first of the hundred years that a year of two digits may be.
    pub century: Option<i16>,
    pub strips_symbols: bool,

    // What the file shows.
    /// Spreadsheets separate with semicolons where the comma is the decimal mark.
    pub has_semicolons: bool,
    pub found_order: Found<DateOrder>,
    pub found_mark: Found<DecimalMark>,
    /// Without their symbols, the numbers of the column could not be told apart.
    pub has_mixed_symbols: bool,
    pub kind: CellKind,
}

impl Spelling {
    pub fn favours_comma(self) -> bool {
        self.decimal_mark
            .map_or(self.has_semicolons, |mark| mark == DecimalMark::Comma)
    }
}

/// Why text is not a value of the type that was asked for.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub(crate) enum CellError {
    /// An option decides how it is read. The message names it.
    #[error("{0}")]
    NeedsOption(String),
    /// No option would help.
    #[error("{0}")]
    Wrong(String),
}

/// 192.168.100.200 would pass for a number with points between its thousands.
pub(crate) fn is_address(text: &str) -> bool {
    text.trim().parse::<std::net::Ipv4Addr>().is_ok()
}

/// How a cell says null, since an empty one says absent.
pub(crate) const NULL: &str = "\\N";

/// Whether trimmed text is one of the ways in which tables say that a value is missing.
pub(crate) fn is_marker(text: &str) -> bool {
    matches!(text, "NA" | "N/A" | "n/a" | "#N/A" | "-" | "--" | "–" | "—")
}

/// `$1,200.50`, `12 %` or an accountant's `(5.00)` as a bare number, and the symbol that it had.
pub(crate) fn without_symbol(text: &str) -> Option<(String, Option<char>)> {
    const SYMBOLS: [char; 9] = ['$', '€', '£', '¥', '₹', '₩', '₽', '¢', '%'];
    let bracketed = text
        .strip_prefix('(')
        .and_then(|rest| rest.strip_suffix(')'));
    let negative = bracketed.or_else(|| text.strip_prefix(['-', '−']));
    let amount = negative.unwrap_or(text);

    let bare = amount
        .strip_prefix(SYMBOLS)
        .or_else(|| amount.strip_suffix(SYMBOLS));
    let bare = bare.or(bracketed)?.trim();
    let digits = match negative {
        Some(_) => bare,
        None => bare.strip_prefix(['-', '−']).unwrap_or(bare),
    };
    let is_number = digits.starts_with(|c: char| c.is_ascii_digit() || c == '.')
        && digits.ends_with(|c: char| c.is_ascii_digit())
        && digits
            .chars()
            .all(|c| c.is_ascii_digit() || c.is_whitespace() || ".,'".contains(c));

    let sign = if negative.is_some() { "-" } else { "" };
    is_number.then(|| {
        (
            format!("{sign}{bare}"),
            amount.chars().find(|c| SYMBOLS.contains(c)),
        )
    })
}

/// Where no schema says, `tags.3` is an item of a list and `sales.2021` a key of a dict.
pub(crate) const GUESSED_INDEXES: usize = 1000;

pub(crate) fn looks_like_formula(text: &str) -> bool {
    text.starts_with(['\t', '\r', '\n'])
        || text
            .trim_start()
            .starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
}

/// The text behind an apostrophe that our export put there. `is_special` says what else, in this
/// column, would not have been read as text. Any other apostrophe is the user's own.
pub(crate) fn unescape(cell: &str, is_special: impl Fn(&str) -> bool) -> Option<&str> {
    let bare = cell.trim_start_matches('\'');
    cell.strip_prefix('\'').filter(|_| {
        bare.trim().is_empty() || bare == NULL || looks_like_formula(bare) || is_special(bare)
    })
}

/// A number that prints as it was written, give or take zeros after the point. So not `007`, `+1`,
/// `1e5` or an integer too large to keep.
pub(crate) fn plain_number(text: &str) -> Option<Value> {
    let digits = text.strip_prefix('-').unwrap_or(text);
    let (whole, fraction) = digits
        .split_once('.')
        .map_or((digits, None), |(whole, rest)| (whole, Some(rest)));
    let all_digits =
        |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    if !all_digits(whole) || whole.len() > 1 && whole.starts_with('0') || text == "-0" {
        return None;
    }
    let Some(fraction) = fraction else {
        return text.parse().ok().map(Value::int);
    };
    let number: f64 = text.parse().ok().filter(|_| all_digits(fraction))?;
    let is_kept = digits.len() <= 16
        || number.to_string() == text.trim_end_matches('0').trim_end_matches('.');
    is_kept.then(|| number.into())
}

pub(crate) fn boolean(text: &str) -> Option<bool> {
    match text.trim().to_lowercase().as_str() {
        "true" | "t" | "yes" | "y" | "on" | "1" => Some(true),
        "false" | "f" | "no" | "n" | "off" | "0" => Some(false),
        _ => None,
    }
}

/// A list, a dict or an Extended JSON value. `ObjectId(…)` is how `mongoexport` fills a cell.
pub(crate) fn structured(text: &str, codec: &Codec) -> Option<Value> {
    let text = text.trim();
    let is_structured = text.starts_with(['[', '{']) || text.starts_with("ObjectId(");
    is_structured.then(|| json::parse(text, JsonSyntax::Lenient, codec).ok())?
}

/// What a cell is when no schema says: `None` for text.
pub(crate) fn guess(text: &str, spelling: Spelling, codec: &Codec) -> Option<Value> {
    let has_comma = spelling.favours_comma();
    match text {
        NULL => Some(Value::null()),
        _ if spelling.kind == CellKind::Text => structured(text, codec),
        _ if spelling.kind == CellKind::Number => {
            plain_number(text).or_else(|| text.parse::<f64>().ok().map(Value::from))
        }
        _ if spelling.kind == CellKind::Date => {
            dates::parse_iso(text, &codec.zone).ok().map(Value::date)
        }
        "true" | "TRUE" | "True" => Some(true.into()),
        "false" | "FALSE" | "False" => Some(false.into()),
        _ if has_comma && !text.starts_with(['[', '{']) && !is_address(text) => {
            plain_number(&normal_number(text, spelling).ok()?).or_else(|| structured(text, codec))
        }
        _ => plain_number(text).or_else(|| structured(text, codec)),
    }
}

/// `text` with a point as its decimal mark and no separators between thousands. Text that is not
/// such a number comes back trimmed.
pub(crate) fn normal_number(text: &str, spelling: Spelling) -> Result<String, CellError> {
    let text = text.trim();
    if !text.contains([',', '.', ' ', '\u{a0}', '\u{202f}', '\'', '−']) {
        return Ok(text.to_owned());
    }
    // Most fractions have a point that cannot part thousands, and so one reading.
    if let Some((whole, fraction)) = text.split_once('.')
        && spelling.decimal_mark != Some(DecimalMark::Comma)
        && fraction.len() != 3
        && whole
            .bytes()
            .chain(fraction.bytes())
            .all(|byte| byte.is_ascii_digit())
    {
        return Ok(text.to_owned());
    }

    let text = text.replace('−', "-");
    let [point, comma] = ['.', ','].map(|mark| with_mark(&text, mark));
    let number = match (spelling.decimal_mark, point, comma) {
        (Some(DecimalMark::Point), point, _) => point,
        (Some(DecimalMark::Comma), _, None)
            if text.contains('.') && text.parse::<f64>().is_ok() =>
        {
            return Err(CellError::NeedsOption(format!(
                "{text:?} has a decimal point, but --decimal-mark comma was given"
            )));
        }
        (Some(DecimalMark::Comma), _, comma) => comma,
        (None, Some(point), Some(comma)) if point != comma => {
            match (
                spelling.found_mark,
                text.contains(','),
                spelling.has_semicolons,
            ) {
                (Found::One(DecimalMark::Comma), ..) | (Found::Nothing, true, true) => Some(comma),
                (Found::One(DecimalMark::Point), ..) | (Found::Nothing, false, false) => {
                    Some(point)
                }
                _ => {
                    return Err(CellError::NeedsOption(format!(
                        "{text:?} could be {point} or {comma}; say which with --decimal-mark point or --decimal-mark comma"
                    )));
                }
            }
        }
        (None, point, comma) => point.or(comma),
    };
    Ok(number.unwrap_or(text))
}

/// `text` as a plain number if `mark` can be its decimal mark.
pub(crate) fn with_mark(text: &str, mark: char) -> Option<String> {
    let (sign, rest) = text
        .strip_prefix('-')
        .map_or(("", text), |rest| ("-", rest));
    let (whole, fraction) = rest
        .split_once(mark)
        .map_or((rest, None), |(whole, rest)| (whole, Some(rest)));
    let groups: Vec<&str> = whole
        .split([',', '.', ' ', '\u{a0}', '\u{202f}', '\''])
        .collect();
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    let is_grouped = groups.len() == 1
        || groups[0].len() <= 3
            && !groups[0].starts_with('0')
            && groups[1..].iter().all(|group| group.len() == 3);
    let is_fraction = |part: &str| part.split(['e', 'E']).next().is_some_and(is_digits);
    (is_grouped && groups.iter().all(|group| is_digits(group)) && fraction.is_none_or(is_fraction))
        .then(|| {
            format!(
                "{sign}{}{}",
                groups.concat(),
                fraction.map_or(String::new(), |part| format!(".{part}"))
            )
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_symbol_comes_off_on_either_side_of_the_sign() {
        for text in ["-$5.50", "$-5.50", "($5.50)", "-5.50 $"] {
            assert_eq!(without_symbol(text), Some(("-5.50".into(), Some('$'))));
        }
        for text in ["5", "$", "$5%", "-$-5", "(a)", "$5 each", "(555) 123"] {
            assert_eq!(without_symbol(text), None, "{text}");
        }
    }
}
