//! The rows of CSV and TSV.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use csv::StringRecord;

use super::tidy::Tidy;
use super::{Input, ReadOptions, Result};
use crate::codec::table::{Row, Rows, usual_width};
use crate::codec::{CodecError, Note, Place, cell, dates, header};
use crate::limits::MAX_STORED_BYTES;

/// Read after the input. If it does not come back as a row of its own, a quote was left open.
/// Unicode keeps these characters for such use, and no ASCII delimiter can split them.
const END_MARK: &str = "\u{fdd0}\u{fdd1}";

pub(super) struct Delimited {
    pub delimiter: u8,
    rows: csv::Reader<Capped>,
    row_bytes: Arc<AtomicUsize>,
    record: StringRecord,
    /// Where the last row that is not blank ends.
    last_line: u64,
    /// The line after the input, once that is reached.
    end_line: Option<u64>,
    starts_rows_with_quotes: bool,
}

/// Keeps a row without an end from filling the memory.
struct Capped(Input, Arc<AtomicUsize>);

impl Read for Capped {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        if self.1.fetch_add(count, Relaxed) > 2 * MAX_STORED_BYTES {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                "a row is over 32 MiB; a quote may be left open",
            ));
        }
        Ok(count)
    }
}

fn rows_of<R: Read>(input: R, delimiter: u8) -> csv::Reader<R> {
    csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(input)
}

/// The delimiter under which the most rows have the same width.
fn likeliest_delimiter(sample: &str) -> u8 {
    if let Some(&[declared, ..]) = sample.strip_prefix("sep=").map(str::as_bytes) {
        return declared;
    }

    let score = |&delimiter: &u8| {
        let rows = rows_of(sample.as_bytes(), delimiter)
            .into_records()
            .flatten();
        let (comments, others): (Vec<_>, Vec<_>) = rows
            .filter(|row| !row.as_slice().trim().is_empty())
            .take(1000)
            .partition(|row| row[0].starts_with('#'));
        let telling = if others.len() > 1 {
            others
        } else {
            [others, comments].concat()
        };

        let widths: Vec<usize> = telling.iter().take(100).map(StringRecord::len).collect();
        // Rows of one cell are titles and footers, unless they are nearly all.
        let split: Vec<usize> = widths.iter().copied().filter(|&width| width > 1).collect();
        let has_split_header = delimiter == b',' && widths.first().is_some_and(|&width| width > 1);
        let width = usual_width(if has_split_header { &split } else { &widths }).unwrap_or(1);
        let agreeing = widths.iter().filter(|&&other| other == width).count();
        (width > 1, agreeing, width)
    };
    b"|;\t,".iter().copied().max_by_key(score).unwrap_or(b',')
}

/// Whether the input is columns of numbers with spaces between them, and not one column of text.
fn is_parted_by_spaces(sample: &str, expected_names: &foldhash::HashSet<String>) -> bool {
    const TELLING_LINES: usize = 20;
    let lines = sample
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty());
    let lines: Vec<&str> = lines.take(TELLING_LINES).collect();
    let [first, second, _, ..] = lines[..] else {
        return false;
    };
    if lines
        .iter()
        .any(|line| line.contains([',', ';', '\t', '|']))
        || expected_names.contains(&first.to_lowercase())
        || dates::fitting_orders(second, Some(2000)).contains(&true)
    {
        return false;
    }

    let text = lines.join("\n");
    let rows = rows_of(Tidy::of_aligned(text.as_bytes()), b' ').into_records();
    let rows: Vec<StringRecord> = rows.flatten().collect();
    let [top, below @ ..] = &rows[..] else {
        return false;
    };
    let width = below.first().map_or(0, StringRecord::len);
    let is_mostly_numbers = |row: &StringRecord| {
        let numbers = row
            .iter()
            .filter(|cell| header::is_number(cell) || cell::is_marker(cell));
        row.len() == width && numbers.count() * 2 > width
    };
    // R leaves the column of row names without a header.
    let has_row_names = top.len() + 1 == width && first.starts_with('"');
    top.len() > 1 && (top.len() == width || has_row_names) && below.iter().all(is_mostly_numbers)
}

impl Delimited {
    pub fn new(input: Input, sample: &str, options: &ReadOptions, notes: &mut Vec<Note>) -> Self {
        let is_aligned = options.delimiter.is_none()
            && is_parted_by_spaces(sample, &options.table.expected_names);
        let (delimiter, input) = if is_aligned {
            notes.push(Note::new(
                "read spaces as what parts the cells; --delimiter , reads each line as one cell",
            ));
            (b' ', Tidy::of_aligned(input))
        } else {
            let delimiter = options
                .delimiter
                .unwrap_or_else(|| likeliest_delimiter(sample));
            (delimiter, Tidy::new(input, sample, delimiter))
        };

        let input = Box::new(input.chain(io::Cursor::new(format!("\n{END_MARK}\n"))));
        let row_bytes = Arc::<AtomicUsize>::default();
        Delimited {
            delimiter,
            rows: rows_of(Capped(input, row_bytes.clone()), delimiter),
            row_bytes,
            record: StringRecord::new(),
            last_line: 0,
            end_line: None,
            starts_rows_with_quotes: sample.lines().take(3).all(|line| line.starts_with('"')),
        }
    }
}

impl Rows for Delimited {
    fn read(&mut self, row: &mut Row) -> Result<bool> {
        while self.end_line.is_none() {
            self.row_bytes.store(0, Relaxed);
            let has_row = self.rows.read_record(&mut self.record);
            let has_row = has_row.map_err(|error| match error.into_kind() {
                csv::ErrorKind::Io(error) => CodecError::from(error),
                _ => CodecError::new("a row is not valid text"),
            })?;

            // The reader's own start of a row lies before any blank lines.
            let text = self.record.as_slice();
            let inner_breaks = memchr::memchr_iter(b'\n', text.as_bytes()).count() as u64;
            let line = self.rows.position().line().saturating_sub(inner_breaks + 1);
            if !has_row || text == END_MARK {
                self.end_line = Some(line);
            } else if text.trim_end().ends_with(END_MARK) {
                let message = "a quote is never closed; the input may be cut off, or a cell that starts with a quote needs that doubled and quotes around it";
                return Err(CodecError::new(message).at(Place::Line(line + 1)));
            } else if !text.trim_start().is_empty() {
                row.clear();
                for cell in &self.record {
                    row.push(cell);
                }
                row.line = line;
                row.follows_blank_line = line > self.last_line + 1;
                self.last_line = line + inner_breaks;
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn is_grid(&self) -> bool {
        false
    }

    fn lacks_last_line_break(&self) -> bool {
        self.end_line == Some(self.last_line + 1)
    }

    fn may_have_row_names(&self) -> bool {
        self.starts_rows_with_quotes
    }
}
