//! Which of a table's first rows is its header.

use super::{Row, TableOptions};
use crate::codec::note::{Lines, Note, excerpt};
use crate::codec::{CodecError, Place, cell, header};

/// How many rows speak for the shape of the table, and for what a column holds.
const TELLING_ROWS: usize = 100;
/// How far down a header is looked for once a row could have been it.
const DEEPEST_HEADER: usize = 30;

/// What a cell is, as far as that tells a name from a value.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Class {
    Text,
    Number,
    /// A number that may name a column of other numbers.
    Year,
    /// Other digits and punctuation: a date, a time or a code.
    Figure,
    Truth,
}

impl Class {
    /// `None` for a cell that may stand in any column.
    pub fn of(cell: &str) -> Option<Class> {
        let cell = cell.trim();
        if matches!(cell, "" | "?" | "." | "NaN" | "nan" | cell::NULL) || cell::is_marker(cell) {
            return None;
        }
        if cell.eq_ignore_ascii_case("true") || cell.eq_ignore_ascii_case("false") {
            return Some(Class::Truth);
        }

        let bare = cell::without_symbol(cell).map_or(cell.to_owned(), |(bare, _)| bare);
        let is_figure = |c: char| c.is_ascii_digit() || "/-+.,: TZ".contains(c);
        let is_year = |year: u16| (1800..=2200).contains(&year);
        Some(if cell.parse().is_ok_and(is_year) {
            Class::Year
        } else if header::is_number(&bare.replace(',', "")) {
            Class::Number
        } else if cell.starts_with(|c: char| c.is_ascii_digit()) && cell.chars().all(is_figure) {
            Class::Figure
        } else {
            Class::Text
        })
    }

    /// What four in five cells of a column are. `Text` if they do not agree.
    pub fn of_column(rows: &[Row], position: usize) -> Option<Class> {
        let rows = rows.iter().take(TELLING_ROWS);
        let classes: Vec<Class> = rows
            .filter_map(|row| Class::of(row.get(position)))
            .collect();
        if classes.is_empty() {
            return None;
        }
        let prevails = |column: &Class| {
            let fitting = classes.iter().filter(|class| {
                *class == column || *column == Class::Number && **class == Class::Year
            });
            fitting.count() * 5 >= classes.len() * 4
        };
        let typed = [Class::Year, Class::Number, Class::Figure, Class::Truth];
        Some(typed.into_iter().find(prevails).unwrap_or(Class::Text))
    }
}

/// How a row compares with those below it.
#[derive(Default)]
struct Likeness {
    /// Its cells that are of their column's class, text aside.
    fitting: usize,
    /// Its cells that are not, in a column that is not text.
    clashing: usize,
    /// Its years above other numbers, which may be names or may be values by chance.
    years: usize,
    /// One of its texts comes again in the same column.
    recurs: bool,
    counts_columns: bool,
}

impl Likeness {
    fn of(rows: &[Row], at: usize) -> Likeness {
        let mut likeness = Likeness::default();
        let Some((row, below)) = rows.get(at..).and_then(<[Row]>::split_first) else {
            return likeness;
        };
        for (position, cell) in row.filled().take(TELLING_ROWS) {
            match (Class::of(cell), Class::of_column(below, position)) {
                (None, _) | (_, None) => {}
                (_, Some(Class::Text)) => {
                    let mut others = below.iter().take(TELLING_ROWS);
                    likeness.recurs |= others
                        .any(|other| other.get(position).trim() == cell && !other.repeats(row));
                }
                (Some(class), Some(column)) if class == column => likeness.fitting += 1,
                (Some(Class::Number), Some(Class::Year)) => likeness.fitting += 1,
                (Some(Class::Year), Some(Class::Number)) => likeness.years += 1,
                _ => likeness.clashing += 1,
            }
        }
        likeness.counts_columns = counts_columns(row, below);
        likeness
    }

    fn is_record(&self) -> bool {
        self.clashing == 0
            && self.years <= self.fitting
            && !self.counts_columns
            && (self.fitting > 0 || self.recurs)
    }

    fn is_names(&self) -> bool {
        self.clashing + self.years > 0 && self.fitting == 0
    }
}

/// `,0,1,2` or `name,1,2,3`, as programs number the columns that have no name.
fn counts_columns(row: &Row, below: &[Row]) -> bool {
    let has_corner = !header::is_number(row.get(0).trim());
    let numbers: Option<Vec<usize>> = row
        .cells()
        .skip(usize::from(has_corner))
        .map(|cell| cell.trim().parse().ok())
        .collect();
    let Some(numbers @ [first @ (0 | 1), ..]) = numbers.as_deref() else {
        return false;
    };
    if !numbers.iter().copied().eq(*first..first + numbers.len()) {
        return false;
    }

    if has_corner {
        return numbers.len() >= 3 || row.get(0).is_empty();
    }
    // Among whole numbers, 0, 1, 2 is as good a record as any.
    let has_other_cells = |row: &Row| row.filled().any(|(_, cell)| cell.parse::<i64>().is_err());
    *first == 0 && numbers.len() >= 3 && below.iter().take(1).any(has_other_cells)
}

/// The most common width, and the greater of two that are equally so.
pub(crate) fn usual_width(widths: &[usize]) -> Option<usize> {
    let agreeing = |width: usize| widths.iter().filter(|&&other| other == width).count();
    let widths = widths.iter().copied();
    widths.max_by_key(|&width| (agreeing(width), width))
}

pub(super) fn is_comment(row: &Row) -> bool {
    row.get(0).starts_with('#')
}

/// Where the records start, and what stands above them.
pub(super) struct Heading {
    /// Its place among the first rows.
    pub header: Option<usize>,
    pub first_record: usize,
    /// How many cells most rows have.
    pub width: usize,
}

/// The first rows of a table that are not blank.
pub(super) struct Top<'a> {
    rows: &'a [Row],
    options: &'a TableOptions,
    width: usize,
    /// How many columns hold anything. A spreadsheet may save many more.
    in_use: usize,
    /// Every row is as wide as the table, whatever its last cell.
    is_grid: bool,
}

impl<'a> Top<'a> {
    pub fn new(rows: &'a [Row], options: &'a TableOptions, is_grid: bool) -> Self {
        let has_more_than_comments = rows.iter().filter(|row| !is_comment(row)).count() > 1;
        let telling = rows
            .iter()
            .filter(|row| !has_more_than_comments || !is_comment(row))
            .take(TELLING_ROWS);
        let widths: Vec<usize> = telling.clone().map(Row::width).collect();
        let width = if is_grid {
            widths.iter().copied().max()
        } else {
            usual_width(&widths)
        };
        let width = width.unwrap_or(1);

        let mut is_used = vec![false; width];
        for (position, _) in telling.flat_map(Row::filled) {
            if let Some(is_used) = is_used.get_mut(position) {
                *is_used = true;
            }
        }
        Top {
            rows,
            options,
            width,
            in_use: is_used.into_iter().filter(|&is_used| is_used).count(),
            is_grid,
        }
    }

    pub fn heading(&self, notes: &mut Vec<Note>) -> Result<Heading, CodecError> {
        let options = self.options;
        let heading = if options.header_line.is_some() {
            self.headed_by(0)
        } else if options.has_no_header || !options.column_names.is_empty() {
            self.said_to_be_headless(notes)
        } else {
            self.detected(notes)?
        };

        let above = &self.rows[..heading.header.unwrap_or(heading.first_record)];
        let titles = above.iter().filter(|row| !is_separator_line(row));
        if let Some(first) = titles.clone().next() {
            let lines: Lines = titles.map(|row| row.line).collect();
            let text = excerpt(first.joined().trim_matches(','));
            notes.push(Note::new(format!(
                "skipped {lines} above the table ({text}); if the header is there, name it with --header-line"
            )));
        }
        Ok(heading)
    }

    fn headed_by(&self, at: usize) -> Heading {
        Heading {
            header: Some(at),
            first_record: at + 1,
            width: self.width,
        }
    }

    fn headless_from(&self, at: usize) -> Heading {
        Heading {
            header: None,
            first_record: at,
            width: self.width,
        }
    }

    /// A row that fills few columns may be a record here, so only what cannot be one is skipped.
    fn said_to_be_headless(&self, notes: &mut Vec<Note>) -> Heading {
        let is_remark =
            |row: &&Row| is_separator_line(row) || is_comment(row) && self.is_narrow(row);
        let first = self.rows.iter().take_while(is_remark).count();

        let names: Row = self
            .options
            .column_names
            .iter()
            .map(String::as_str)
            .collect();
        if Likeness::of(self.rows, first).is_names() && !self.rows[first].repeats(&names) {
            let line = self.rows[first].line;
            notes.push(Note::warning(format!(
                "line {line} looks like a header or a title, but is read as a record; --skip-line {line} leaves it out"
            )));
        }
        self.headless_from(first)
    }

    fn detected(&self, notes: &mut Vec<Note>) -> Result<Heading, CodecError> {
        let Some(full) = self.rows.iter().position(|row| !self.is_title(row)) else {
            return Err(no_header());
        };
        let guess = self
            .partial_header_above(full)
            .or_else(|| self.true_header_below(full))
            .unwrap_or(full);
        let at = self.named_by_the_schema(guess).unwrap_or(guess);

        let row = &self.rows[at];
        let line = row.line;
        let likeness = Likeness::of(self.rows, at);
        let is_all_numbers = row.filled().all(|(_, cell)| header::is_number(cell));
        let is_all_years = row
            .filled()
            .all(|(_, cell)| Class::of(cell) == Some(Class::Year));
        if is_all_numbers && !likeness.counts_columns && !(is_all_years && likeness.is_names()) {
            return self.matrix_from(at, notes);
        }

        if is_all_numbers {
            notes.push(Note::new(format!(
                "the numbers on line {line} are read as the header; if they are a record, pass --no-header"
            )));
        } else if likeness.is_record() {
            notes.push(Note::warning(format!(
                "line {line} is read as the header, but looks like a record; if it is one, pass --no-header or --columns A,B, and if not, --header-line {line}"
            )));
        } else if self.is_second_header(at + 1) {
            let next = self.rows[at + 1].line;
            notes.push(Note::warning(format!(
                "line {next} is read as a record, but looks like a second header; --skip-line {next} leaves it out, and --header-line {next} takes the names from it"
            )));
        }
        Ok(self.headed_by(at))
    }

    fn matrix_from(&self, at: usize, notes: &mut Vec<Note>) -> Result<Heading, CodecError> {
        let line = self.rows[at].line;
        // As likely as a title over two columns: one column of decimal commas below its name.
        if at > 0 && self.width == 2 && self.is_narrow(&self.rows[at - 1]) {
            let message = "found only numbers where the header should be; if they are one column with decimal commas, pass --delimiter ';', and otherwise --no-header or --header-line";
            return Err(CodecError::new(message).at(Place::Line(line)));
        }
        notes.push(Note::warning(format!(
            "line {line} has only numbers, so it is read as a record and the columns are column_1 and so on; --no-header confirms that, --columns A,B names them, and --header-line {line} makes it the header"
        )));
        Ok(self.headless_from(at))
    }

    fn is_narrow(&self, row: &Row) -> bool {
        !self.is_grid && row.width() < self.width
    }

    /// A title or a comment above the header fills few of the table's columns.
    fn is_title(&self, row: &Row) -> bool {
        let filled = row.filled().count();
        // `,name` is a header whose index column has no name: skipping it would promote a row.
        let lacks_one_name = row.get(0).is_empty() && filled + 1 == self.in_use;
        is_separator_line(row)
            || filled * 2 <= self.in_use && !lacks_one_name
            || row.get(0).starts_with("# ") && row.width() != self.width
    }

    /// A header that names only some columns looks like a title, until a record follows it.
    fn partial_header_above(&self, full: usize) -> Option<usize> {
        if !Likeness::of(self.rows, full).is_record() {
            return None;
        }
        // Sparse records may stand between the two.
        let mut above = (0..full).rev().take(DEEPEST_HEADER);
        let at = above.find(|&at| !Likeness::of(self.rows, at).is_record())?;

        let row = &self.rows[at];
        let filled = row.filled().count();
        let is_more_than_a_title =
            filled > 1 || !self.is_narrow(row) && (self.in_use == 2 || row.get(0).is_empty());
        let is_remark = is_separator_line(row) || is_comment(row) && self.is_narrow(row);
        (is_more_than_a_title && !is_remark).then_some(at)
    }

    /// Lines such as `Station,Oslo` fill enough columns for a header, but are not the table's shape.
    fn true_header_below(&self, full: usize) -> Option<usize> {
        let is_preamble = |row: &&Row| self.is_narrow(row) || is_comment(row);
        let at = full + self.rows[full..].iter().take_while(is_preamble).count();
        (at > full && Likeness::of(self.rows, at).is_names()).then_some(at)
    }

    /// Another row than `guess`, if that does not name the schema's fields and this one does.
    fn named_by_the_schema(&self, guess: usize) -> Option<usize> {
        let expected = &self.options.expected_names;
        let names_fields = |row: &Row| {
            let known = row.filled().filter(|(_, cell)| {
                let name = cell.to_lowercase();
                let first_part = name.split(['.', '[']).next().unwrap_or_default();
                expected.contains(&name) || expected.contains(first_part)
            });
            let known = known.count();
            let has_words = row.filled().any(|(_, cell)| !header::is_number(cell));
            has_words && known * 2 > row.filled().count() && (known > 1 || self.in_use <= 2)
        };
        if expected.is_empty() || names_fields(&self.rows[guess]) {
            return None;
        }
        // Below a guess that names any field, such a row is more likely a record.
        let is_plausible = self.rows[guess]
            .filled()
            .any(|(_, cell)| expected.contains(&cell.to_lowercase()));
        let end = if is_plausible {
            guess
        } else {
            guess + DEEPEST_HEADER
        };
        self.rows.iter().take(end).position(names_fields)
    }

    /// Units or sub-questions, where the columns below hold numbers or dates.
    fn is_second_header(&self, at: usize) -> bool {
        let likeness = Likeness::of(self.rows, at);
        likeness.is_names() && likeness.clashing > 0 && !self.rows[at].repeats(&self.rows[at - 1])
    }
}

fn is_separator_line(row: &Row) -> bool {
    row.get(0).starts_with("sep=")
}

pub(super) fn no_header() -> CodecError {
    CodecError::new("found no header; name its line with --header-line, or pass --no-header")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn header_of(text: &str) -> Option<usize> {
        let rows: Vec<Row> = text.lines().map(|line| line.split(',').collect()).collect();
        let options = TableOptions::default();
        let top = Top::new(&rows, &options, false);
        top.heading(&mut Vec::new()).unwrap().header
    }

    #[test]
    fn years_and_counts_name_columns_of_numbers() {
        assert_eq!(
            header_of("Source,Survey,,\nland,2019,2020,2021\nA,5,6,7"),
            Some(1)
        );
        assert_eq!(header_of("2019,2020\n5,6"), Some(0));
        assert_eq!(header_of("0,1,2\n0.5,6,7"), Some(0));
        assert_eq!(header_of("0,1,2\n3,4,5"), None);
    }

    #[test]
    fn a_row_above_a_record_is_the_header_however_few_names_it_has() {
        assert_eq!(
            header_of("id,size,,,\na,1,,,\nb,2,x,y,z\nc,3,x,y,z"),
            Some(0)
        );
        assert_eq!(header_of("By,Ann,,,\na,b,c,d,e\nb,2,x,y,z"), Some(1));
    }
}
