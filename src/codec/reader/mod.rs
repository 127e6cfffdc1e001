//! One streaming reader for every format that people bring.

mod archive;
mod bson_source;
mod delimited;
mod detect;
mod dump;
mod json_blocks;
mod json_source;
mod options;
mod record;
mod table;
mod tidy;
mod window;
mod workbook;
mod yaml_source;

use std::fs::File;
use std::io::{BufReader, Read};
use std::sync::Arc;

use self::archive::Archive;
use self::bson_source::BsonSource;
use self::delimited::Delimited;
use self::json_blocks::JsonBlock;
use self::options::InputKind;
pub use self::options::{InputFormat, ReadOptions};
pub(crate) use self::record::Body;
pub use self::record::Record;
use self::table::TableSource;
use super::table::{Surveyed, Table, survey};
use super::text::TextReader;
use super::{CodecError, Note};

type Result<T> = std::result::Result<T, CodecError>;
type Input = Box<dyn Read + Send>;

/// About how much input a [`Batch`] holds.
const BATCH_BYTES: usize = 256 * 1024;

const NOT_KEYED: &str = "--keyed reads a dict of records, but this is no dict";

/// A run of records. Parsing waits until it is iterated, so batches can go to other threads.
///
/// After an error that concerns no single [record](CodecError::record_text), later batches mean nothing.
pub struct Batch(Content);

enum Content {
    Json(Box<JsonBlock>),
    Parsed(std::vec::IntoIter<Result<Record>>),
}

impl Batch {
    fn parsed(records: Vec<Result<Record>>) -> Batch {
        Batch(Content::Parsed(records.into_iter()))
    }

    /// Gathers about [`BATCH_BYTES`] of records, each given with its size. An error that ends the
    /// input comes last, so that the records before it are not lost.
    fn gather(mut next: impl FnMut() -> Result<Option<(Result<Record>, usize)>>) -> Option<Batch> {
        let mut records = Vec::new();
        let mut total = 0;
        while total < BATCH_BYTES {
            let Some(outcome) = next().transpose() else {
                break;
            };
            let (record, size) = outcome.unwrap_or_else(|error| (Err(error), BATCH_BYTES));
            records.push(record);
            total += size + size_of::<Record>();
        }
        (!records.is_empty()).then(|| Batch::parsed(records))
    }

    fn ends_the_input(&self) -> bool {
        matches!(&self.0, Content::Parsed(records) if records.as_slice().last().is_some_and(is_fatal))
    }
}

fn is_fatal(record: &Result<Record>) -> bool {
    record
        .as_ref()
        .is_err_and(|error| error.record_text().is_none())
}

impl Iterator for Batch {
    type Item = Result<Record>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            match &mut self.0 {
                Content::Json(block) => self.0 = Content::Parsed(block.parse().into_iter()),
                Content::Parsed(records) => return records.next(),
            }
        }
    }
}

trait Source: Send {
    /// An error ends the input.
    fn next_batch(&mut self) -> Result<Option<Batch>>;
}

/// Reads documents from JSON, YAML, BSON, CSV, TSV, a workbook or a dump, gzipped or not, in
/// bounded memory.
///
/// After an error that concerns one [record](CodecError::record_text), it goes on with the next.
///
/// ```
/// use coconut::codec::{ReadOptions, Reader};
///
/// let text = "{name: 'Ann', born: ISODate('1990-05-01')}\n{name: 'Bo'}";
/// let records = Reader::new(text.as_bytes(), ReadOptions::new())?.collect::<Result<Vec<_>, _>>()?;
/// assert_eq!(records[1].to_document().get_str("name").ok(), Some("Bo"));
/// # Ok::<(), coconut::codec::CodecError>(())
/// ```
pub struct Reader {
    source: Option<Box<dyn Source>>,
    current: Option<Batch>,
    notes: Vec<Note>,
    pub(crate) table: Option<Arc<Table>>,
    rows: Option<u64>,
}

impl Reader {
    /// Looks at the start of `input` to learn its compression, encoding and format. A table is read
    /// to its end here, into a temporary file if it is large, since any cell may settle how its
    /// column is spelled.
    pub fn new(input: impl Read + Send + 'static, mut options: ReadOptions) -> Result<Reader> {
        let (start, input) = detect::decompressed(Box::new(input))?;
        let named = options
            .format
            .or_else(|| detect::by_name(&options.file_name));
        let is_format = |format, looks_like_it| {
            options
                .format
                .map_or(looks_like_it, |given| given == format)
        };
        let mut notes = Vec::new();

        if start.starts_with(&archive::MAGIC) && is_format(InputFormat::Bson, true) {
            options.check_fit(InputKind::Dump)?;
            let archive = Archive::open(input, &options, &mut notes)?;
            return Ok(Reader::of(BsonSource::new(archive, options.codec), notes));
        }
        if detect::is_zip(&start) || is_format(InputFormat::Xlsx, false) {
            options.check_fit(InputKind::Workbook)?;
            let sheet = workbook::read(input, &options, &mut notes)?;
            return Ok(Reader::of_table(sheet, notes));
        }
        if is_format(InputFormat::Bson, detect::is_bson(&start, named)) {
            options.check_fit(InputKind::Bson)?;
            let source = BsonSource::new(BufReader::new(input), options.codec);
            return Ok(Reader::of(source, notes));
        }

        let encoding = options
            .encoding
            .or_else(|| super::text::detect(&start))
            .unwrap_or(encoding_rs::UTF_8);
        let (sample, ..) = encoding.decode(&start);
        let text: Input = Box::new(TextReader::new(input, encoding));
        let format = named.unwrap_or_else(|| detect::by_text(&sample));

        if format == InputFormat::Csv {
            options.check_fit(InputKind::Table)?;
            let mut rows = Delimited::new(text, &sample, &options, &mut notes);
            options.table.spelling.has_semicolons = rows.delimiter == b';';
            let table = survey(&mut rows, &options.table, &mut notes)?;
            return Ok(Reader::of_table(table, notes));
        }
        options.check_fit(InputKind::JsonOrYaml)?;
        Ok(if format == InputFormat::Yaml {
            Reader::of(yaml_source::YamlSource::new(text, options), notes)
        } else {
            Reader::of(json_source::JsonSource::new(text, options), notes)
        })
    }

    /// Reads a file, or one [collection](ReadOptions::collection) of a folder that `mongodump` wrote.
    pub fn open(path: impl AsRef<std::path::Path>, mut options: ReadOptions) -> Result<Reader> {
        let mut path = path.as_ref().to_owned();
        let mut notes = Vec::new();
        if path.is_dir() {
            path = dump::file_in(&path, &options, &mut notes)?;
            options.collection = None;
        }

        let mut reader = Reader::new(
            File::open(&path)?,
            options.file_name(path.to_string_lossy()),
        )?;
        reader.notes.splice(..0, notes);
        Ok(reader)
    }

    fn of(source: impl Source + 'static, notes: Vec<Note>) -> Reader {
        Reader {
            source: Some(Box::new(source)),
            current: None,
            notes,
            table: None,
            rows: None,
        }
    }

    fn of_table(surveyed: Option<Surveyed>, notes: Vec<Note>) -> Reader {
        Reader {
            table: surveyed.as_ref().map(|surveyed| surveyed.table.clone()),
            rows: surveyed.as_ref().map(|surveyed| surveyed.count),
            ..Reader::of(TableSource(surveyed), notes)
        }
    }

    /// What it decided about the input, such as which lines are no records. What depends on the
    /// types of the fields comes from [`Schema::notes_on`](crate::Schema::notes_on).
    ///
    /// ```
    /// use coconut::codec::{ReadOptions, Reader};
    ///
    /// let reader = Reader::new(",name\n0,Ann\n".as_bytes(), ReadOptions::new())?;
    /// assert_eq!(reader.notes()[0].to_string(), r#"read a column without a name as "column_1""#);
    /// # Ok::<(), coconut::codec::CodecError>(())
    /// ```
    pub fn notes(&self) -> &[Note] {
        &self.notes
    }

    /// How many rows a table has, good or bad. Other formats do not tell in advance.
    pub fn rows(&self) -> Option<u64> {
        self.rows
    }

    /// The next run of records.
    pub fn next_batch(&mut self) -> Option<Batch> {
        self.current.take().or_else(|| {
            let batch = self.source.as_mut()?.next_batch();
            if !matches!(&batch, Ok(Some(batch)) if !batch.ends_the_input()) {
                self.source = None;
            }
            batch.unwrap_or_else(|error| Some(Batch::parsed(vec![Err(error)])))
        })
    }
}

impl Iterator for Reader {
    type Item = Result<Record>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(record) = self.current.as_mut().and_then(Iterator::next) {
                if is_fatal(&record) {
                    self.source = None;
                    self.current = None;
                }
                return Some(record);
            }
            self.current = None;
            self.current = Some(self.next_batch()?);
        }
    }
}

impl std::fmt::Debug for Batch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Batch").finish_non_exhaustive()
    }
}

impl std::fmt::Debug for Reader {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Reader").finish_non_exhaustive()
    }
}
