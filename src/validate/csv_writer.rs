//! Documents as CSV that a spreadsheet shows safely and our own import reads back unchanged.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};

use bson::RawDocument;
use indexmap::IndexMap;

use crate::codec::cell::{self, Spelling};
use crate::codec::{JsonFormat, dates, header, json};
use crate::limits::MAX_STORED_DEPTH;
use crate::schema::{ANY, Extra, Model, NodeId};
use crate::validate::{CellReader, Purpose, Schema};
use crate::value::{Path, Tag, Utf8, Value, View, check, index_of};

/// Writes documents of one type as CSV.
///
/// The header is known only after the last document, so they wait in a temporary file until
/// [`finish`](Self::finish).
#[derive(Debug)]
pub struct CsvWriter {
    schema: Schema,
    waiting: BufWriter<File>,
    count: u64,
    columns: IndexMap<Path, ()>,
}

impl CsvWriter {
    /// A writer for documents of `schema`.
    pub fn new(schema: &Schema) -> io::Result<Self> {
        Ok(CsvWriter {
            schema: schema.clone(),
            waiting: BufWriter::new(tempfile::tempfile()?),
            count: 0,
            columns: IndexMap::new(),
        })
    }

    /// Adds a document.
    pub fn add(&mut self, document: &RawDocument) -> io::Result<()> {
        let document = View::doc(document.as_bytes());
        check(document, MAX_STORED_DEPTH, Utf8::Required).map_err(io::Error::other)?;
        let mut previous = None;
        each_cell(
            self.schema.model(),
            self.schema.def().root,
            document,
            &Path::default(),
            &mut |path, _, _| {
                // A new column goes after its neighbour, so that rows read back in their own key order.
                let position = self
                    .columns
                    .get_index_of(&path)
                    .unwrap_or(previous.map_or(0, |previous| previous + 1));
                self.columns.shift_insert(position, path, ());
                previous = Some(position);
            },
        );
        self.count += 1;
        self.waiting.write_all(document.bytes)
    }

    /// Writes the header and the rows.
    pub fn finish(self, output: impl Write) -> io::Result<()> {
        let mut file = self.waiting.into_inner()?;
        file.rewind()?;
        // A lone column has no comma to show that a semicolon in its cells is no delimiter.
        let quotes = if self.columns.len() == 1 {
            csv::QuoteStyle::Always
        } else {
            csv::QuoteStyle::Necessary
        };
        let mut table = csv::WriterBuilder::new()
            .quote_style(quotes)
            .flexible(true)
            .from_writer(output);
        let mut waiting = BufReader::new(file);
        let unwrapped = |error: csv::Error| match error.into_kind() {
            csv::ErrorKind::Io(error) => error,
            _ => io::Error::other("a row does not match the header"),
        };
        let names: Vec<String> = self.columns.keys().map(header::spell).collect();
        if self.count > 0 {
            table.write_record(&names).map_err(unwrapped)?;
        }
        let reader = CellReader {
            model: self.schema.model(),
            spelling: Spelling::default(),
        };
        for _ in 0..self.count {
            let mut bytes = vec![0; 4];
            waiting.read_exact(&mut bytes)?;
            bytes.resize(
                u32::from_le_bytes([bytes[0], bytes[1], bytes[2], bytes[3]]) as usize,
                0,
            );
            waiting.read_exact(&mut bytes[4..])?;
            let mut row = vec![String::new(); self.columns.len()];
            each_cell(
                reader.model,
                self.schema.def().root,
                View::doc(&bytes),
                &Path::default(),
                &mut |path, node, value| {
                    if let Some(column) = self.columns.get_index_of(&path) {
                        row[column] = spell(&reader, node, value);
                    }
                },
            );
            if row == names && row.len() > 1 {
                // Or it would be skipped as a repeated header.
                row.push(String::new());
            }
            table.write_record(&row).map_err(unwrapped)?;
        }
        table.flush()
    }
}

/// A dict with fixed keys gets a column for each. Anything else is one cell.
fn each_cell(
    model: &Model,
    node: NodeId,
    value: View<'_>,
    path: &Path,
    visit: &mut impl FnMut(Path, NodeId, View<'_>),
) {
    let suits_a_header = |key: &str| header::is_ordinary(key) && index_of(key).is_none();
    let is_spread = |extra: Extra| {
        extra == Extra::Refuse
            && !value.is_empty()
            && path.parts().iter().all(|key| header::is_ordinary(key))
            && value.fields().all(|(key, _)| suits_a_header(&key))
    };
    match model
        .dict_for(node, value)
        .filter(|dict| value.is_doc() && (path.is_root() || is_spread(dict.extra)))
    {
        Some(dict) => value.fields().for_each(|(key, child)| {
            each_cell(
                model,
                dict.node_for(&*key).unwrap_or(ANY),
                child,
                &path.join(key),
                visit,
            )
        }),
        None => visit(path.clone(), node, value),
    }
}

/// The plainest spelling that reads back as `value` and is no formula.
fn spell(reader: &CellReader<'_>, node: NodeId, value: View<'_>) -> String {
    let as_json = |format| {
        let mut text = String::new();
        json::write(&mut text, value, format, &jiff::tz::TimeZone::UTC);
        text
    };
    let plain = match value.to_bson() {
        bson::Bson::Null => cell::NULL.to_owned(),
        bson::Bson::String(text) => text,
        bson::Bson::ObjectId(id) => id.to_hex(),
        bson::Bson::Decimal128(number) => number.to_string(),
        bson::Bson::DateTime(date) => {
            dates::show(date.timestamp_millis(), &reader.model.codec.zone).unwrap_or_default()
        }
        _ => reader
            .model
            .codec
            .read_uuid(value)
            .map_or_else(|| as_json(JsonFormat::Relaxed), |uuid| uuid.to_string()),
    };
    let reads_back = |text: &str| {
        let read = reader.cell(node, text).unwrap_or_else(|_| Value::null());
        !text.trim().is_empty()
            && reader
                .model
                .convert(node, read.view(), None, Purpose::Compare)
                .view()
                == value
    };
    if value.tag == Tag::String {
        let is_safe = !cell::looks_like_formula(&plain)
            && (reads_back(&plain) || !plain.is_empty() && !reads_back(&format!("'{plain}")));
        return if is_safe { plain } else { format!("'{plain}") };
    }
    // To a spreadsheet `-5` is a number, but `-Infinity` is a formula.
    let is_safe = |text: &str| {
        !cell::looks_like_formula(text) || text.parse::<f64>().is_ok_and(f64::is_finite)
    };
    [plain, as_json(JsonFormat::Relaxed)]
        .into_iter()
        .find(|text| is_safe(text) && reads_back(text))
        .unwrap_or_else(|| as_json(JsonFormat::Canonical))
}
