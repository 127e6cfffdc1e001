//! Records from CSV and TSV. Cells stay text; dotted headers nest them.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use csv::StringRecord;
use indexmap::IndexMap;

use super::tidy::Tidy;
use super::{Batch, Input, ReadOptions, Record, Result, Source};
use crate::codec::cell::Spelling;
use crate::codec::{CodecError, Place, header};
use crate::limits::{MAX_DEPTH, MAX_STORED_BYTES};
use crate::value::{Builder, Value};

/// Read after the input. If it does not come back as a row of its own, a quote was left open.
/// Unicode keeps these characters for such use, and no ASCII delimiter can split them.
const END_MARK: &str = "\u{fdd0}\u{fdd1}";

/// The columns under one prefix of the headers.
#[derive(Default)]
struct Columns {
    own: Option<usize>,
    inside: IndexMap<String, Columns>,
}

pub(super) struct TableSource {
    rows: csv::Reader<Capped>,
    row_bytes: Arc<AtomicUsize>,
    header: StringRecord,
    columns: Columns,
    spelling: Spelling,
    has_ended: bool,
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

fn filled(row: &StringRecord) -> usize {
    row.iter().filter(|cell| !cell.trim().is_empty()).count()
}

/// The delimiter under which the most rows have the same width, and that width.
fn layout(sample: &str, given: Option<u8>) -> (u8, usize) {
    let declared = sample
        .strip_prefix("sep=")
        .and_then(|rest| rest.bytes().next());
    let candidates = given
        .or(declared)
        .map_or(b"|;\t,".to_vec(), |delimiter| vec![delimiter]);
    let scored = candidates.into_iter().map(|delimiter| {
        let rows = rows_of(sample.as_bytes(), delimiter)
            .into_records()
            .flatten();
        let widths: Vec<usize> = rows
            .filter(|row| filled(row) > 0)
            .map(|row| row.len())
            .take(100)
            .collect();
        let agreeing = |width: usize| widths.iter().filter(|&&other| other == width).count();
        let width = widths
            .iter()
            .copied()
            .max_by_key(|&width| (agreeing(width), width))
            .unwrap_or(1);
        ((width > 1, agreeing(width), width), delimiter)
    });
    scored
        .max_by_key(|(score, _)| *score)
        .map_or((b',', 1), |((.., width), delimiter)| (delimiter, width))
}

/// How many columns hold anything. A spreadsheet may save many more.
fn columns_in_use(sample: &str, delimiter: u8, width: usize) -> usize {
    let mut is_used = vec![false; width];
    for row in rows_of(sample.as_bytes(), delimiter)
        .into_records()
        .flatten()
        .take(100)
    {
        is_used
            .iter_mut()
            .zip(&row)
            .for_each(|(is_used, cell)| *is_used |= !cell.trim().is_empty());
    }
    is_used.into_iter().filter(|&is_used| is_used).count()
}

impl TableSource {
    pub fn new(input: Input, sample: &str, options: &ReadOptions) -> Result<Self> {
        let (delimiter, _) = layout(sample, options.delimiter);
        let input = Tidy::new(input, sample, delimiter);
        let sample = &io::read_to_string(Tidy::new(sample.as_bytes(), sample, delimiter))?;
        let (_, width) = layout(sample, Some(delimiter));
        let in_use = columns_in_use(sample, delimiter, width);
        let row_bytes = Arc::<AtomicUsize>::default();
        let input = Box::new(input.chain(io::Cursor::new(format!("\n{END_MARK}\n"))));
        let mut table = TableSource {
            rows: rows_of(Capped(input, row_bytes.clone()), delimiter),
            row_bytes,
            header: StringRecord::new(),
            columns: Columns::default(),
            spelling: Spelling {
                has_semicolons: delimiter == b';',
                ..options.spelling
            },
            has_ended: false,
        };
        while let Some((line, row)) = table.next_row()? {
            // A title or a comment above the header fills few of the table's columns.
            // `,name` is a header whose index column has no name: skipping it would promote a row.
            let lacks_one_name = row[0].is_empty() && filled(&row) + 1 == in_use;
            let is_title = row[0].starts_with("sep=")
                || filled(&row) * 2 <= in_use && !lacks_one_name
                || row[0].starts_with("# ") && row.len() != width;
            if options
                .header_line
                .map_or(!is_title, |wanted| line >= wanted)
            {
                // A table without a header, or one column of decimal commas below its name.
                let is_data = row
                    .iter()
                    .map(str::trim)
                    .all(|cell| cell.is_empty() || header::is_number(cell));
                if is_data && options.header_line.is_none() {
                    let advice = "add one, or settle it with --header-line or --delimiter";
                    let message =
                        format!("found only numbers where the header should be; {advice}");
                    return Err(CodecError::new(message).at(Place::Line(line)));
                }
                table
                    .set_header(row)
                    .map_err(|message| CodecError::new(message).at(Place::Line(line)))?;
                return Ok(table);
            }
        }
        match sample.trim().is_empty() {
            true => Ok(table),
            false => Err(CodecError::new(
                "found no header; name its line with --header-line",
            )),
        }
    }

    fn set_header(&mut self, header: StringRecord) -> std::result::Result<(), String> {
        for (index, name) in header
            .iter()
            .map(str::trim)
            .enumerate()
            .filter(|(_, name)| !name.is_empty())
        {
            let path = header::parse(name)?;
            if path.parts().len() > MAX_DEPTH {
                return Err(format!(
                    "the column {name:?} nests more than {MAX_DEPTH} levels deep"
                ));
            }
            let column = path.parts().iter().fold(&mut self.columns, |at, part| {
                at.inside.entry(part.clone()).or_default()
            });
            if column.own.replace(index).is_some() {
                return Err(format!(
                    "the column {name:?} appears twice; if this is not the header, use --header-line"
                ));
            }
        }
        self.header = header;
        Ok(())
    }

    /// The next row that is not blank, with its line.
    fn next_row(&mut self) -> Result<Option<(u64, StringRecord)>> {
        let mut row = StringRecord::new();
        while !self.has_ended {
            self.row_bytes.store(0, Relaxed);
            self.has_ended =
                !self
                    .rows
                    .read_record(&mut row)
                    .map_err(|error| match error.into_kind() {
                        csv::ErrorKind::Io(error) => CodecError::from(error),
                        _ => CodecError::new("a row is not valid text"),
                    })?;
            // The reader's own start of a row lies before any blank lines.
            let inner_breaks = memchr::memchr_iter(b'\n', row.as_slice().as_bytes()).count() as u64;
            let line = self.rows.position().line().saturating_sub(inner_breaks + 1);
            if row.as_slice() == END_MARK {
                self.has_ended = true;
            } else if row.as_slice().trim_end().ends_with(END_MARK) {
                return Err(
                    CodecError::new("a quote is never closed; the input may be cut off")
                        .at(Place::Line(line + 1)),
                );
            } else if filled(&row) > 0 {
                return Ok(Some((line, row)));
            }
        }
        Ok(None)
    }

    fn record(&self, line: u64, row: &StringRecord) -> Result<Record> {
        let is_unnamed = |index: usize| {
            self.header
                .get(index)
                .is_none_or(|name| name.trim().is_empty())
        };
        let named_width = (0..self.header.len())
            .rfind(|&index| !is_unnamed(index))
            .map_or(0, |last| last + 1);
        let document = match row
            .iter()
            .enumerate()
            .find(|(index, cell)| !cell.is_empty() && is_unnamed(*index))
        {
            Some((index, cell)) => Err(format!(
                "cell {} holds {cell:?}, but its column has no header",
                index + 1
            )),
            None if row.len() < named_width => Err(format!(
                "the row has {} cells, the header {named_width}",
                row.len()
            )),
            None => nest(&self.columns, row),
        };
        let place = Place::Line(line);
        match document {
            Ok(document) => Ok(Record {
                place,
                document: document.finish(),
                spelling: Some(self.spelling),
            }),
            Err(message) => Err(CodecError::new(message)
                .at(place)
                .in_record(row.iter().collect::<Vec<_>>().join(","))),
        }
    }
}

fn nest(columns: &Columns, row: &StringRecord) -> std::result::Result<Builder, String> {
    let mut document = Builder::doc();
    for (key, column) in &columns.inside {
        let own = column
            .own
            .and_then(|index| row.get(index))
            .filter(|cell| !cell.is_empty());
        let inside = (!column.inside.is_empty())
            .then(|| nest(column, row))
            .transpose()?;
        match (own, inside.filter(|inside| inside.count() > 0)) {
            (Some(_), Some(_)) => {
                return Err(format!(
                    "both the column {key:?} and a column inside it are filled"
                ));
            }
            (Some(cell), None) => document.put(key, Value::from(cell).view()),
            (None, Some(inside)) => document.put(key, inside.finish().view()),
            (None, None) => {}
        }
    }
    Ok(document)
}

impl Source for TableSource {
    fn next_batch(&mut self) -> Result<Option<Batch>> {
        Ok(Batch::gather(|| {
            while let Some((line, row)) = self.next_row()? {
                // Files that were joined repeat their header. In one column it may well be a value.
                if row != self.header || row.len() == 1 {
                    return Ok(Some((self.record(line, &row), row.as_slice().len())));
                }
            }
            Ok(None)
        }))
    }
}
