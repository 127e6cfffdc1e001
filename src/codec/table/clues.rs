//! What the cells of a column show of its date order and its decimal mark.
//!
//! This sees every cell of a file, so the common ones take one look at their bytes and no allocation.

use crate::codec::cell::{self, Found, Spelling};
use crate::codec::note::{Lines, excerpt};
use crate::codec::{DateOrder, DecimalMark};

/// A decimal mark that the delimiter speaks against needs one telling cell among this many. Fewer
/// may be slips of the pen.
const OPEN_CELLS_FOR_A_PROOF: u64 = 30;

/// The cells that can be read in one way only.
#[derive(Debug, Clone, Default)]
struct Proof {
    count: u64,
    /// The first, as a note cites it.
    example: String,
}

impl Proof {
    fn add(&mut self, text: &str, line: u64) {
        if self.count == 0 {
            self.example = format!("{} on line {line}", excerpt(text));
        }
        self.count += 1;
    }
}

/// What the numbers with one separator, a point or a comma, show.
#[derive(Debug, Clone, Default)]
struct Separator {
    /// Those in which it is the decimal mark.
    proof: Proof,
    /// Those like `1,234`, in which it may also part the thousands.
    open: u64,
    /// Those of them that end in a zero.
    padded: Proof,
}

/// Why a column is read as it is.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) enum Basis {
    /// There was nothing to decide.
    #[default]
    None,
    /// The cell that tells, of this column or another.
    Cell(String),
    /// Two cells of the column contradict each other.
    Conflict(String, String),
}

/// What the survey found in a column, besides its [`Spelling`].
#[derive(Debug, Clone, Default)]
pub(crate) struct Findings {
    pub order: Basis,
    pub mark: Basis,
    /// Its commas may part the items of lists, as in `2,4`.
    pub may_be_lists: bool,
    /// Where it has `NA` and the like, and which.
    pub marker_lines: Lines,
    pub markers: Vec<String>,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Clues {
    pub is_filled: bool,
    /// It has a cell that could not stand for a dict.
    pub has_values: bool,
    findings: Findings,

    day_first: Proof,
    month_first: Proof,
    dates: u64,

    point: Separator,
    comma: Separator,
    has_whole_numbers: bool,
    /// It has a decimal comma that could not part two items of a list.
    has_sure_comma: bool,
    symbol: Found<char>,
    has_bare_numbers: bool,

    /// Cells that are neither numbers nor dates with the year last.
    others: u64,
}

impl Clues {
    /// For a cell that a workbook states to be a number, a date or a truth value.
    pub fn add_typed(&mut self) {
        self.is_filled = true;
        self.has_values = true;
    }

    pub fn add(&mut self, text: &str, line: u64, spelling: &Spelling) {
        let text = text.trim();
        if text.is_empty() {
            return;
        }
        self.is_filled = true;
        if matches!(text, cell::NULL | "{}") {
            return;
        }
        self.has_values = true;

        if cell::is_marker(text) {
            self.findings.marker_lines.add(line);
            if !self.findings.markers.iter().any(|known| known == text) {
                self.findings.markers.push(text.to_owned());
            }
        } else if self.add_number(text, line, spelling) {
            self.has_bare_numbers = true;
        } else if !self.add_date(text, line, spelling) && !self.add_amount(text, line, spelling) {
            self.others += 1;
        }
    }

    fn add_amount(&mut self, text: &str, line: u64, spelling: &Spelling) -> bool {
        if !spelling.strips_symbols {
            return false;
        }
        let Some((bare, symbol)) = cell::without_symbol(text) else {
            return false;
        };
        if let Some(symbol) = symbol {
            self.symbol = self.symbol.and(symbol);
        }
        self.add_number(&bare, line, spelling)
    }

    fn add_date(&mut self, text: &str, line: u64, spelling: &Spelling) -> bool {
        let Some((first, second, year_digits)) = numeric_date(text) else {
            return false;
        };
        if year_digits != 4 && (year_digits != 2 || spelling.century.is_none()) {
            return false;
        }
        match (first, second) {
            (1..=12, 1..=12) => {}
            (13..=31, 1..=12) => self.day_first.add(text, line),
            (1..=12, 13..=31) => self.month_first.add(text, line),
            _ => return false,
        }
        self.dates += 1;
        true
    }

    fn add_number(&mut self, text: &str, line: u64, spelling: &Spelling) -> bool {
        let digits = text.trim_start_matches(['-', '+', '−']);
        let (whole, rest) = digits.split_at(digits.bytes().take_while(u8::is_ascii_digit).count());
        let (separator, fraction) = match rest.as_bytes() {
            [] => {
                self.has_whole_numbers |= !whole.is_empty();
                return !whole.is_empty();
            }
            [separator @ (b'.' | b','), fraction @ ..]
                if !fraction.is_empty() && fraction.iter().all(u8::is_ascii_digit) =>
            {
                (*separator, &rest[1..])
            }
            [b'.' | b',' | b' ' | b'\'' | 0xc2 | 0xe2, ..] if !whole.is_empty() => {
                return self.add_grouped_number(text, line, spelling);
            }
            _ => return false,
        };

        let seen = if separator == b'.' {
            &mut self.point
        } else {
            &mut self.comma
        };
        if fraction.len() == 3 && (1..=3).contains(&whole.len()) && !whole.starts_with('0') {
            seen.open += 1;
            if fraction.ends_with('0') {
                seen.padded.add(text, line);
            }
        } else {
            seen.proof.add(text, line);
            if separator == b',' && !self.has_sure_comma {
                self.has_sure_comma = digits != text || !could_be_a_list(whole, fraction);
            }
        }
        true
    }

    /// One with several separators, or with an exponent.
    fn add_grouped_number(&mut self, text: &str, line: u64, spelling: &Spelling) -> bool {
        let is_part_of_a_number =
            |c: char| !c.is_ascii() || c.is_ascii_digit() || ".,' -+eE".contains(c);
        if !text.chars().all(is_part_of_a_number) || cell::is_address(text) {
            return false;
        }
        let signed = text.replace('−', "-");
        match (cell::with_mark(&signed, '.'), cell::with_mark(&signed, ',')) {
            (None, None) => return false,
            (Some(_), None) => self.point.proof.add(text, line),
            (None, Some(_)) => {
                self.comma.proof.add(text, line);
                self.has_sure_comma = true;
                // `1.234.567` may be a code, so it does not speak for other columns.
                return spelling.has_semicolons || text.contains(',');
            }
            (Some(point), Some(comma)) if point == comma => self.has_whole_numbers = true,
            _ if text.contains(',') => self.comma.open += 1,
            _ => self.point.open += 1,
        }
        true
    }

    fn may_be_lists(&self, spelling: &Spelling) -> bool {
        !spelling.has_semicolons
            && self.comma.proof.count > 0
            && !self.has_sure_comma
            && self.has_whole_numbers
    }

    /// `usual` is the mark that the delimiter speaks for.
    fn own_mark(&self, usual: DecimalMark) -> Verdict<DecimalMark> {
        let proofs = [
            (DecimalMark::Point, &self.point.proof),
            (DecimalMark::Comma, &self.comma.proof),
        ];
        let unusual = match usual {
            DecimalMark::Point => &self.comma,
            DecimalMark::Comma => &self.point,
        };
        let open = self.point.open + self.comma.open;

        match Verdict::of(proofs) {
            Verdict::One(mark, _)
                if mark != usual && open > OPEN_CELLS_FOR_A_PROOF * unusual.proof.count =>
            {
                Verdict::Unsure
            }
            // A program that pads 1,500 to three places does not write 980 without any.
            Verdict::Nothing if self.has_whole_numbers && unusual.padded.count > 0 => Verdict::One(
                usual,
                format!("{}, beside whole numbers", unusual.padded.example),
            ),
            verdict => verdict,
        }
    }

    fn own_order(&self) -> Verdict<DateOrder> {
        Verdict::of([
            (DateOrder::DayFirst, &self.day_first),
            (DateOrder::MonthFirst, &self.month_first),
        ])
    }
}

/// `2,4` could, as the answers to a survey or the sizes of a hat. `4,2`, `0,5` and `1,05` are numbers.
fn could_be_a_list(first: &str, second: &str) -> bool {
    !first.starts_with('0')
        && !second.starts_with('0')
        && (first.len(), first) < (second.len(), second)
}

/// The first two numbers of `4/23/2021 1:05`, and how many digits the third has.
fn numeric_date(text: &str) -> Option<(u8, u8, usize)> {
    fn small_number(text: &str) -> Option<(u8, &str)> {
        let length = text.bytes().take(3).take_while(u8::is_ascii_digit).count();
        let rest = text[length..].strip_prefix(['/', '.', '-', ' ', ','])?;
        Some((text[..length].parse().ok()?, rest.trim_start()))
    }
    let (first, rest) = small_number(text)?;
    let (second, rest) = small_number(rest)?;
    let year_digits = rest.bytes().take_while(u8::is_ascii_digit).count();
    let is_whole = matches!(
        rest.as_bytes().get(year_digits),
        None | Some(b' ' | b'T' | b',')
    );
    is_whole.then_some((first, second, year_digits))
}

#[derive(Debug, Clone, PartialEq)]
enum Verdict<T> {
    Nothing,
    /// With the cell that tells.
    One(T, String),
    /// There is something for each side, but no proof of both.
    Unsure,
    Conflict(String, String),
}

impl<T: Copy + PartialEq> Verdict<T> {
    fn of([(one, for_one), (other, for_other)]: [(T, &Proof); 2]) -> Self {
        match (for_one.count, for_other.count) {
            (0, 0) => Verdict::Nothing,
            (_, 0) => Verdict::One(one, for_one.example.clone()),
            (0, _) => Verdict::One(other, for_other.example.clone()),
            _ => Verdict::Conflict(for_one.example.clone(), for_other.example.clone()),
        }
    }

    /// What all the columns that tell anything agree on.
    fn common(verdicts: impl Iterator<Item = Self>) -> Self {
        let mut common = Verdict::Nothing;
        for verdict in verdicts {
            match (&common, &verdict) {
                (_, Verdict::Nothing) => {}
                (Verdict::Nothing, Verdict::One(..)) => common = verdict,
                (Verdict::One(known, _), Verdict::One(found, _)) if known == found => {}
                _ => return Verdict::Nothing,
            }
        }
        common
    }

    fn split(self) -> (Found<T>, Basis) {
        match self {
            Verdict::Nothing => (Found::Nothing, Basis::None),
            Verdict::One(found, cell) => (Found::One(found), Basis::Cell(cell)),
            Verdict::Unsure => (Found::Several, Basis::None),
            Verdict::Conflict(one, other) => (Found::Several, Basis::Conflict(one, other)),
        }
    }
}

/// Each column settles its own spelling if it can, and otherwise follows the others.
pub(super) fn conclude(columns: Vec<Clues>, given: Spelling) -> Vec<(Spelling, Findings)> {
    let usual = if given.has_semicolons {
        DecimalMark::Comma
    } else {
        DecimalMark::Point
    };
    let of_dates = columns.iter().filter(|clues| clues.dates > clues.others);
    let files_order = Verdict::common(of_dates.map(Clues::own_order));
    let of_numbers = columns
        .iter()
        .filter(|clues| clues.others == 0 && !clues.may_be_lists(&given));
    let files_mark = Verdict::common(of_numbers.map(|clues| clues.own_mark(usual)));

    let mut concluded = Vec::new();
    for clues in columns {
        let mut spelling = given;
        let mut findings = clues.findings.clone();

        if given.date_order.is_none() && clues.dates > 0 {
            let order = match clues.own_order() {
                Verdict::Nothing => files_order.clone(),
                own => own,
            };
            (spelling.found_order, findings.order) = order.split();
        }
        if given.decimal_mark.is_none() {
            (spelling.found_mark, findings.mark) = mark_of(&clues, usual, &files_mark);
            findings.may_be_lists = clues.may_be_lists(&given);
        }
        // 0.5 beside 5% may be half a per cent or fifty.
        spelling.has_mixed_symbols = clues.symbol == Found::Several
            || clues.symbol == Found::One('%') && clues.has_bare_numbers;
        concluded.push((spelling, findings));
    }
    concluded
}

fn mark_of(
    clues: &Clues,
    usual: DecimalMark,
    files: &Verdict<DecimalMark>,
) -> (Found<DecimalMark>, Basis) {
    let (usual_separator, other_separator) = match usual {
        DecimalMark::Point => (&clues.point, &clues.comma),
        DecimalMark::Comma => (&clues.comma, &clues.point),
    };
    let is_open = usual_separator.open + other_separator.open > 0;

    let verdict = match (clues.own_mark(usual), files) {
        // The delimiter speaks for one reading, and another column for the other.
        (Verdict::Nothing, Verdict::One(mark, _)) if *mark != usual && usual_separator.open > 0 => {
            Verdict::Unsure
        }
        (Verdict::Nothing, files) if is_open => files.clone(),
        (own, _) => own,
    };
    match verdict.split() {
        // Nothing was decided that the reader of a note would not assume.
        (found, Basis::Cell(_))
            if found == Found::One(usual) && other_separator.open == 0
                || found == Found::One(DecimalMark::Point) && !is_open =>
        {
            (found, Basis::None)
        }
        settled => settled,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spellings(columns: &[&[&str]]) -> Vec<Spelling> {
        let given = Spelling::default();
        let clues = columns.iter().map(|cells| {
            let mut clues = Clues::default();
            for cell in *cells {
                clues.add(cell, 1, &given);
            }
            clues
        });
        let concluded = conclude(clues.collect(), given);
        concluded
            .into_iter()
            .map(|(spelling, _)| spelling)
            .collect()
    }

    #[test]
    fn a_column_follows_the_others_only_if_they_agree() {
        let open: &[&str] = &["1/2/2021"];
        let agreeing = spellings(&[open, &["13.2.2021 10:00"]]);
        assert_eq!(agreeing[0].found_order, Found::One(DateOrder::DayFirst));
        let differing = spellings(&[open, &["13/2/2021"], &["2/13/2021"]]);
        assert_eq!(differing[0].found_order, Found::Nothing);
    }

    #[test]
    fn one_slip_does_not_turn_thousands_into_fractions() {
        let mut cells = vec!["1,234"; 31];
        cells.push("1,23");
        assert_eq!(spellings(&[&cells])[0].found_mark, Found::Several);
        assert_eq!(
            spellings(&[&cells[1..]])[0].found_mark,
            Found::One(DecimalMark::Comma)
        );
    }
}
