//! Telling the remarks below a table from its last records.

use super::Row;
use super::heading::Class;

/// How a remark begins, in lower case.
const OPENINGS: [&str; 16] = [
    "source",
    "note",
    "footnote",
    "data source",
    "copyright",
    "generated",
    "exported",
    "downloaded",
    "last update",
    "licen",
    "quelle",
    "fuente",
    "fonte",
    "©",
    "*",
    "#",
];

/// What the first rows show of a record's first cell.
pub(super) struct FirstColumn {
    /// A table need not start at the left edge of its sheet.
    position: usize,
    is_text: bool,
    most_words: usize,
}

impl FirstColumn {
    pub fn of(records: &[Row]) -> Self {
        let full: Vec<Row> = records
            .iter()
            .filter(|row| row.filled().nth(1).is_some())
            .take(100)
            .cloned()
            .collect();
        let starts = full.iter().filter_map(|row| row.filled().next());
        let position = starts.map(|(position, _)| position).min().unwrap_or(0);
        FirstColumn {
            position,
            is_text: matches!(Class::of_column(&full, position), None | Some(Class::Text)),
            most_words: full
                .iter()
                .map(|row| words(row.get(position)))
                .max()
                .unwrap_or(0),
        }
    }

    /// The first cell of the row that holds anything, if that is no further right than this column.
    fn cell_of<'a>(&self, row: &'a Row) -> &'a str {
        let first = row
            .filled()
            .next()
            .filter(|(position, _)| *position <= self.position);
        first.map_or("", |(_, cell)| cell)
    }

    /// Text, where the column has numbers or dates.
    pub fn is_foreign(&self, cell: &str) -> bool {
        !self.is_text && Class::of(cell) == Some(Class::Text)
    }

    fn is_prose(&self, cell: &str) -> bool {
        words(cell) >= self.most_words + 3
    }

    /// Whether a footer may start here. It is one only if no record follows.
    ///
    /// A row with all its delimiters is what a record looks like, so more must speak against it.
    pub fn starts_footer(&self, row: &Row, is_short: bool, is_set_apart: bool) -> bool {
        let is_lone = row.get(self.position + 1).trim().is_empty() && row.filled().nth(1).is_none();
        if !is_lone && !is_set_apart {
            return false;
        }

        let cell = self.cell_of(row);
        let is_labelled =
            opens_a_remark(cell) && (cell.contains(':') || words(cell) > 2) || is_heading(cell);
        if !is_lone {
            return is_labelled && (is_short || cell.contains(':'));
        }
        match (is_short, is_set_apart) {
            (true, true) => words(cell) > 1 || opens_a_remark(cell) || self.is_foreign(cell),
            (true, false) => is_labelled || self.is_foreign(cell) || self.is_prose(cell),
            (false, true) => is_labelled || self.is_foreign(cell) || self.is_prose(cell),
            (false, false) => is_labelled && self.is_foreign(cell),
        }
    }

    pub fn continues_footer(&self, row: &Row, is_short: bool) -> bool {
        let cell = self.cell_of(row);
        row.filled().nth(1).is_none()
            || is_short && (opens_a_remark(cell) || self.is_foreign(cell) || self.is_prose(cell))
    }
}

fn words(cell: &str) -> usize {
    cell.split_whitespace().count()
}

/// A ruled line, or a word such as `Notes` by itself.
fn is_heading(cell: &str) -> bool {
    let is_ruled = cell.len() > 3 && cell.chars().all(|c| "=-_".contains(c));
    is_ruled
        || ["notes", "footnotes", "sources"]
            .iter()
            .any(|word| cell.eq_ignore_ascii_case(word))
}

fn opens_a_remark(cell: &str) -> bool {
    let start: String = cell.chars().take(12).flat_map(char::to_lowercase).collect();
    OPENINGS.iter().any(|opening| start.starts_with(opening))
}

/// What a last row that is kept as a record may be instead.
pub(super) fn doubt_about(last: &Row) -> Option<&'static str> {
    let (_, cell) = last.filled().next()?;
    let label = cell.trim_end_matches(':').to_lowercase();
    if matches!(
        &*label,
        "total" | "totals" | "grand total" | "sum" | "summe" | "gesamt"
    ) {
        return Some("a row of totals");
    }
    (opens_a_remark(cell) && cell.contains(':')).then_some("a footer")
}
