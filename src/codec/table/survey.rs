//! The first reading of a table: which rows are records, and what their columns show.

use std::io::{self, BufReader, BufWriter, Seek};
use std::sync::Arc;

use tempfile::SpooledTempFile;

use super::clues::{Clues, conclude};
use super::footer::{FirstColumn, doubt_about};
use super::heading::{Heading, Top, is_comment, no_header};
use super::names::{Names, Nesting};
use super::{Column, Group, Row, Table, TableOptions, TableRow, is_absent};
use crate::codec::cell::CellKind;
use crate::codec::note::{Lines, Note, excerpt, listed};
use crate::codec::{CodecError, Place};
use crate::limits::MAX_COLUMNS;

type Result<T> = std::result::Result<T, CodecError>;

/// The rows in which the header is looked for.
const TOP_ROWS: usize = 1000;
const TOP_BYTES: usize = 4 << 20;
/// More lines than this at the end are no footer.
const FOOTER_ROWS: usize = 100;
/// A larger table waits in a temporary file.
const IN_MEMORY_BYTES: usize = 4 << 20;
const BUFFER_BYTES: usize = 64 << 10;

/// Where a table's rows come from.
pub(crate) trait Rows {
    /// Fills `row` with the next that is not blank. `false` at the end.
    fn read(&mut self, row: &mut Row) -> Result<bool>;

    /// Whether rows have no width of their own, as in a workbook.
    fn is_grid(&self) -> bool;

    /// Whether the input ended in the middle of its last line.
    fn lacks_last_line_break(&self) -> bool {
        false
    }

    /// Whether rows may start with a name that the header has no cell for, as R writes them.
    fn may_have_row_names(&self) -> bool {
        false
    }
}

/// What a row must be like to be a record.
struct Frame {
    /// A cell past this has no column.
    width: usize,
    /// A row that ends before this is short.
    named_width: usize,
    first_column: FirstColumn,
    /// The line of a short last row that the input may have been cut off in.
    cut_line: Option<u64>,
}

impl Frame {
    fn is_short(&self, row: &Row) -> bool {
        row.width() < self.named_width
    }

    fn fault(&self, row: &Row) -> Option<String> {
        let line = row.line;
        let beyond = (self.width..row.width()).find(|&at| !row.get(at).trim().is_empty());
        if let Some(position) = beyond {
            return Some(format!(
                "cell {} holds {}, but the table has {} columns; put quotes around a cell that has the delimiter in it, or name every column with --columns",
                position + 1,
                excerpt(row.get(position)),
                self.width
            ));
        }
        if !self.is_short(row) {
            return None;
        }

        if self.cut_line == Some(line) {
            return Some(format!(
                "the last row has {} of {} cells and no line break, so the file may be cut off; if it is whole, end the line",
                row.width(),
                self.named_width
            ));
        }
        (row.width() == 1 && self.first_column.is_foreign(row.get(0))).then(|| {
            let text = excerpt(row.get(0));
            format!("{text} is no row of the table; remove it, or pass --skip-line {line}")
        })
    }
}

/// A table that is ready to hand out its records.
pub(crate) struct Surveyed {
    pub table: Arc<Table>,
    /// How many rows there are, bad ones too.
    pub count: u64,
    frame: Frame,
    rows: BufReader<SpooledTempFile>,
    /// What ended the survey early. It comes after the rows before it.
    failure: Option<CodecError>,
}

impl Surveyed {
    /// The outer error ends the input, and the inner one concerns one row.
    pub fn next_row(&mut self) -> Result<Option<Result<TableRow>>> {
        let Some(row) = Row::read_from(&mut self.rows).map_err(no_room)? else {
            return self.failure.take().map_or(Ok(None), Err);
        };
        Ok(Some(match self.frame.fault(&row) {
            Some(fault) => Err(CodecError::new(fault)
                .at(Place::Line(row.line))
                .in_record(row.joined())),
            None => Ok(TableRow {
                row,
                table: self.table.clone(),
            }),
        }))
    }
}

fn no_room(error: io::Error) -> CodecError {
    io::Error::other(format!(
        "cannot keep the table in a temporary file: {error}"
    ))
    .into()
}

/// The rows that the options leave.
struct Wanted<'a> {
    source: &'a mut dyn Rows,
    options: &'a TableOptions,
    skipped: Lines,
    failure: Option<CodecError>,
}

impl Wanted<'_> {
    fn read(&mut self, row: &mut Row) -> bool {
        while self.failure.is_none() {
            match self.source.read(row) {
                Ok(true) if self.is_skipped(row.line) => self.skipped.add(row.line),
                Ok(has_row) => return has_row,
                Err(error) => self.failure = Some(error),
            }
        }
        false
    }

    fn is_skipped(&self, line: u64) -> bool {
        self.options.header_line.is_some_and(|header| line < header)
            || self.options.skipped_lines.contains(&line)
    }

    fn top(&mut self) -> Vec<Row> {
        let mut top = Vec::new();
        let mut bytes = 0;
        let mut row = Row::default();
        while top.len() < TOP_ROWS && (bytes < TOP_BYTES || top.len() < 3) && self.read(&mut row) {
            bytes += row.size();
            top.push(row.clone());
        }
        top
    }
}

/// Reads all of `source`. `None` if it has no row.
pub(crate) fn survey(
    source: &mut dyn Rows,
    options: &TableOptions,
    notes: &mut Vec<Note>,
) -> Result<Option<Surveyed>> {
    let mut rows = Wanted {
        source,
        options,
        skipped: Lines::default(),
        failure: None,
    };
    let top = rows.top();
    if top.is_empty() {
        let was_passed = options.header_line.is_some() && !rows.skipped.is_empty();
        return rows
            .failure
            .or(was_passed.then(no_header))
            .map_or(Ok(None), Err);
    }

    let heading = Top::new(&top, options, rows.source.is_grid()).heading(notes);
    let heading = heading.map_err(|error| rows.failure.take().unwrap_or(error))?;
    let mut survey = Survey::new(&top, &heading, &*rows.source, options)?;

    for row in &top[heading.first_record..] {
        survey.take(row)?;
    }
    let mut row = Row::default();
    while rows.read(&mut row) {
        survey.take(&row)?;
    }

    if !rows.skipped.is_empty() {
        notes.push(Note::new(format!("skipped {}, as asked", rows.skipped)));
    }
    let may_be_cut = rows.source.lacks_last_line_break();
    survey.finish(rows.failure, may_be_cut, notes).map(Some)
}

struct Survey<'a> {
    options: &'a TableOptions,
    /// A row that equals this is skipped.
    header: Row,
    names: Names,
    frame: Frame,
    clues: Vec<Clues>,
    /// Pairs of positions, as of `price` and `price.1`, and whether a row fills both.
    overlaps: Vec<(usize, usize, bool)>,

    spool: BufWriter<SpooledTempFile>,
    count: u64,
    /// How many of those rows follow a blank line.
    set_apart: u64,
    last: Row,
    /// The footer, unless a record follows.
    held: Vec<Row>,

    repeated_headers: Lines,
    comments: Lines,
    short_rows: Lines,
}

impl<'a> Survey<'a> {
    fn new(
        top: &[Row],
        heading: &Heading,
        source: &dyn Rows,
        options: &'a TableOptions,
    ) -> Result<Self> {
        let records = &top[heading.first_record..];
        let written = heading.header.map(|at| &top[at]);
        let given: Row = options.column_names.iter().map(String::as_str).collect();

        let named = match written {
            _ if given.width() > 0 => given.clone(),
            Some(header) if source.may_have_row_names() && lacks_one_cell(header, records) => {
                std::iter::once("").chain(header.cells()).collect()
            }
            Some(header) => header.clone(),
            None => std::iter::repeat_n("", heading.width).collect(),
        };
        let at_header =
            |message| CodecError::new(message).at(Place::Line(written.unwrap_or(&top[0]).line));
        if named.width() > MAX_COLUMNS {
            return Err(at_header(format!(
                "a table has at most {MAX_COLUMNS} columns; if this is not one row, pass --delimiter"
            )));
        }
        let names = Names::parse(named.cells()).map_err(at_header)?;

        let last_named = names.0.iter().rposition(Option::is_some);
        let mut frame = Frame {
            width: named.width(),
            named_width: last_named.map_or(named.width(), |last| last + 1),
            first_column: FirstColumn::of(records),
            cut_line: None,
        };
        if source.is_grid() {
            frame.width = MAX_COLUMNS;
            frame.named_width = 0;
        }

        let overlaps = names.overlaps().into_iter();
        Ok(Survey {
            options,
            header: written.cloned().unwrap_or(given),
            overlaps: overlaps
                .map(|(outer, inner)| (outer, inner, false))
                .collect(),
            clues: vec![Clues::default(); named.width()],
            names,
            frame,
            spool: BufWriter::with_capacity(BUFFER_BYTES, SpooledTempFile::new(IN_MEMORY_BYTES)),
            count: 0,
            set_apart: 0,
            last: Row::default(),
            held: Vec::new(),
            repeated_headers: Lines::default(),
            comments: Lines::default(),
            short_rows: Lines::default(),
        })
    }

    fn take(&mut self, row: &Row) -> Result<()> {
        // Files that were joined repeat their header. In one column it may well be a value.
        if row.width() > 1 && row.repeats(&self.header) {
            self.repeated_headers.add(row.line);
            return Ok(());
        }
        let is_short = self.frame.is_short(row);
        if is_short && row.width() == 1 && is_comment(row) {
            self.comments.add(row.line);
            return Ok(());
        }

        if self.may_be_footer(row, is_short) {
            self.held.push(row.clone());
            return Ok(());
        }
        self.release_held()?;
        self.keep(row)
    }

    fn may_be_footer(&self, row: &Row, is_short: bool) -> bool {
        let first_column = &self.frame.first_column;
        // In a single column a remark is a row like any other.
        if self.count == 0 || self.clues.len() < 2 {
            return false;
        }
        // A blank line means nothing where every row has one.
        let is_set_apart = row.follows_blank_line && self.set_apart * 2 <= self.count;
        if self.held.is_empty() {
            return first_column.starts_footer(row, is_short, is_set_apart);
        }
        let has_room = self.held.len() < FOOTER_ROWS && row.size() < BUFFER_BYTES;
        has_room
            && (first_column.continues_footer(row, is_short)
                || first_column.starts_footer(row, is_short, true))
    }

    fn release_held(&mut self) -> Result<()> {
        for row in std::mem::take(&mut self.held) {
            self.keep(&row)?;
        }
        Ok(())
    }

    fn keep(&mut self, row: &Row) -> Result<()> {
        row.write_to(&mut self.spool).map_err(no_room)?;
        self.count += 1;
        self.set_apart += u64::from(row.follows_blank_line);
        self.last.copy_from(row);
        if self.frame.fault(row).is_some() {
            return Ok(());
        }

        if self.frame.is_short(row) {
            self.short_rows.add(row.line);
        }
        if self.clues.len() < row.width().min(self.frame.width) {
            self.clues.resize(row.width(), Clues::default());
        }
        let nulls = &self.options.nulls;
        for (position, (cell, clues)) in row.cells().zip(&mut self.clues).enumerate() {
            match row.kind(position) {
                _ if is_absent(cell, nulls) => {}
                CellKind::Unstated | CellKind::Text => {
                    clues.add(cell, row.line, &self.options.spelling)
                }
                _ => clues.add_typed(),
            }
        }
        for (outer, inner, are_both_filled) in &mut self.overlaps {
            *are_both_filled |=
                !is_absent(row.get(*outer), nulls) && !is_absent(row.get(*inner), nulls);
        }
        Ok(())
    }

    fn finish(
        mut self,
        failure: Option<CodecError>,
        may_be_cut: bool,
        notes: &mut Vec<Note>,
    ) -> Result<Surveyed> {
        if failure.is_some() {
            self.release_held()?;
        }
        // Where other rows are short too, that is how the file is written.
        let is_only_last_short = self.short_rows.count == 1 && self.frame.is_short(&self.last);
        if may_be_cut && self.held.is_empty() && is_only_last_short {
            self.frame.cut_line = Some(self.last.line);
            self.short_rows = Lines::default();
        }
        self.note_rows(notes);

        for &(outer, inner, are_both_filled) in &self.overlaps {
            if are_both_filled {
                self.names.hold_back(inner, Nesting::Clashes);
            } else if self.clues[outer].has_values {
                self.names.hold_back(inner, Nesting::Doubtful);
            }
        }
        let has_header = self.header.width() > 0;
        let columns = columns_of(self.names, self.clues, self.options, has_header, notes);
        let root = Group::of(columns.iter().map(|column| column.name.path()));
        let root = root.ok_or_else(|| CodecError::new("two columns have one name; rename one"))?;

        let mut rows = self
            .spool
            .into_inner()
            .map_err(|error| no_room(error.into()))?;
        rows.rewind().map_err(no_room)?;
        Ok(Surveyed {
            table: Arc::new(Table {
                has_paths: columns
                    .iter()
                    .any(|column| column.name.parts.parts().len() > 1),
                columns,
                root: Arc::new(root),
                nulls: self.options.nulls.clone(),
                binding: Default::default(),
            }),
            count: self.count,
            frame: self.frame,
            rows: BufReader::with_capacity(BUFFER_BYTES, rows),
            failure,
        })
    }

    fn note_rows(&self, notes: &mut Vec<Note>) {
        for (lines, reason) in [
            (&self.repeated_headers, "the header again"),
            (&self.comments, "comments"),
        ] {
            if !lines.is_empty() {
                notes.push(Note::new(format!("skipped {lines}: {reason}")));
            }
        }
        if !self.short_rows.is_empty() {
            notes.push(Note::new(format!(
                "fewer cells than columns on {}; the last ones are read as empty",
                self.short_rows
            )));
        }

        if let Some(first) = self.held.first() {
            let lines: Lines = self.held.iter().map(|row| row.line).collect();
            let text = excerpt(first.joined().trim_matches(','));
            notes.push(Note::new(format!("skipped {lines} as a footer ({text})")));
        }
        if let Some(doubt) = doubt_about(&self.last).filter(|_| self.count > 1) {
            let line = self.last.line;
            notes.push(Note::warning(format!(
                "line {line} is read as a record, but looks like {doubt}; --skip-line {line} leaves it out"
            )));
        }
    }
}

/// Every record has one cell more than the header, and not just a delimiter at its end.
fn lacks_one_cell(header: &Row, records: &[Row]) -> bool {
    let names: foldhash::HashSet<&str> = records.iter().map(|row| row.get(0)).collect();
    names.len() == records.len()
        && records.iter().all(|row| row.width() == header.width() + 1)
        && records
            .iter()
            .any(|row| !row.get(header.width()).is_empty())
}

fn columns_of(
    names: Names,
    clues: Vec<Clues>,
    options: &TableOptions,
    has_header: bool,
    notes: &mut Vec<Note>,
) -> Vec<Column> {
    let is_filled: Vec<bool> = clues.iter().map(|clues| clues.is_filled).collect();
    let (names, unnamed) = names.settle(&is_filled, notes);
    if has_header && !unnamed.is_empty() {
        let given = unnamed.iter().map(|&at| format!("{:?}", names[at].1.whole));
        let subject = if unnamed.len() == 1 {
            "a column"
        } else {
            "columns"
        };
        notes.push(Note::new(format!(
            "read {subject} without a name as {}",
            listed(given)
        )));
    }

    let mut concluded = conclude(clues, options.spelling);
    let mut columns = Vec::new();
    for (position, name) in names {
        let (spelling, findings) = std::mem::take(&mut concluded[position]);
        columns.push(Column {
            position,
            name,
            spelling,
            findings,
        });
    }
    columns
}
