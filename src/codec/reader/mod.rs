//! One streaming reader for every format that people bring.

mod bson_source;
mod detect;
mod json_blocks;
mod json_source;
mod table;
mod tidy;
mod window;
mod yaml_source;

use std::io::Read;

use bson::RawDocumentBuf;
use encoding_rs::Encoding;

use self::json_blocks::JsonBlock;
use super::cell::Spelling;
use super::text::TextReader;
use super::{Codec, CodecError, DateOrder, DecimalMark, Place};
use crate::value::{Path, Value, repeated_key};

type Result<T> = std::result::Result<T, CodecError>;
type Input = Box<dyn Read + Send>;

/// About how much input a [`Batch`] holds.
const BATCH_BYTES: usize = 256 * 1024;

/// A format that [`Reader`] takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum InputFormat {
    /// Lines, an array, or documents one after another; Extended JSON or shell syntax.
    Json,
    /// A list of documents, or a stream of them.
    Yaml,
    /// What `mongodump` writes.
    Bson,
    /// CSV or TSV with a header.
    Csv,
}

/// What a [`Reader`] cannot tell from its input.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct ReadOptions {
    codec: Codec,
    file_name: String,
    format: Option<InputFormat>,
    encoding: Option<&'static Encoding>,
    delimiter: Option<u8>,
    header_line: Option<u64>,
    at: Path,
    spelling: Spelling,
}

impl ReadOptions {
    /// Options that leave everything to detection.
    pub fn new() -> Self {
        Self::default()
    }

    /// The codec whose time zone, UUID representation and other decoding options apply.
    pub fn codec(mut self, codec: Codec) -> Self {
        self.codec = codec;
        self
    }

    /// The name of the file. Its extension helps to tell the format.
    pub fn file_name(mut self, name: impl Into<String>) -> Self {
        self.file_name = name.into();
        self
    }

    /// The format, in place of detection.
    pub fn format(mut self, format: InputFormat) -> Self {
        self.format = Some(format);
        self
    }

    /// The encoding of text that is neither UTF-8 nor UTF-16, such as `windows-1252`.
    pub fn encoding(mut self, label: &str) -> Result<Self> {
        let encoding = Encoding::for_label_no_replacement(label.as_bytes());
        self.encoding = Some(
            encoding
                .ok_or_else(|| CodecError::new(format!("{label:?} is not a known encoding")))?,
        );
        Ok(self)
    }

    /// What separates cells, in place of detection.
    pub fn delimiter(mut self, delimiter: u8) -> Self {
        self.delimiter = Some(delimiter);
        self
    }

    /// The line that holds a table's header, in place of detection.
    pub fn header_line(mut self, line: u64) -> Self {
        self.header_line = Some(line);
        self
    }

    /// The dot path of the list, inside a JSON or YAML document, that holds the records.
    pub fn at(mut self, path: &str) -> Result<Self> {
        self.at = Path::parse(path).map_err(CodecError::new)?;
        Ok(self)
    }

    /// How to read a cell such as `03/04/2021`.
    pub fn date_order(mut self, order: DateOrder) -> Self {
        self.spelling.date_order = Some(order);
        self
    }

    /// How to read a cell such as `1,234`.
    pub fn decimal_mark(mut self, mark: DecimalMark) -> Self {
        self.spelling.decimal_mark = Some(mark);
        self
    }
}

/// One document of an input, not yet checked against a schema.
#[derive(Debug, Clone)]
pub struct Record {
    place: Place,
    pub(crate) document: Value,
    /// Present if every value is a cell of text, for a schema to give it its type.
    pub(crate) spelling: Option<Spelling>,
}

impl Record {
    /// A record from a program rather than a file. `number` is how errors will name it.
    pub fn new(number: u64, document: &bson::Document) -> Result<Record> {
        let place = Place::Record(number);
        let document = Value::from_document(document)
            .map_err(|flaw| CodecError::from(flaw).at(place).in_record(""))?;
        Ok(Record {
            place,
            document,
            spelling: None,
        })
    }

    /// Where the record starts.
    pub fn place(&self) -> Place {
        self.place
    }

    /// The document as it was read. From a table, every value is text.
    pub fn to_document(&self) -> bson::Document {
        self.document.view().to_document()
    }

    /// The same as bytes.
    pub fn to_raw(&self) -> RawDocumentBuf {
        self.document.clone().into_raw()
    }

    fn typed(place: Place, document: Value) -> Result<Record> {
        if document.view().is_doc() {
            return Ok(Record {
                place,
                document,
                spelling: None,
            });
        }
        let found = super::json::show(document.view());
        Err(
            CodecError::new(format!("expected a document, found {found}"))
                .at(place)
                .in_record(found),
        )
    }

    /// For formats whose parser lets a key through twice.
    fn with_distinct_keys(place: Place, document: Value) -> Result<Record> {
        let Some(key) = repeated_key(document.view()) else {
            return Record::typed(place, document);
        };
        let message = format!(
            "the key {:?} appears twice in one document",
            String::from_utf8_lossy(key)
        );
        Err(CodecError::new(message).at(place).in_record(""))
    }
}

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

/// Reads documents from JSON, YAML, BSON, CSV or TSV, gzipped or not, in bounded memory.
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
}

impl Reader {
    /// Looks at the start of `input` to learn its compression, encoding and format.
    pub fn new(input: impl Read + Send + 'static, options: ReadOptions) -> Result<Reader> {
        let (start, input) = detect::decompressed(Box::new(input))?;
        let named = options
            .format
            .or_else(|| detect::by_name(&options.file_name));
        let source: Box<dyn Source> = if options
            .format
            .map_or(detect::is_bson(&start, named), |f| f == InputFormat::Bson)
        {
            refuse_at(&options, "BSON")?;
            Box::new(bson_source::BsonSource::new(input, options.codec))
        } else {
            let encoding = options
                .encoding
                .or_else(|| super::text::detect(&start))
                .unwrap_or(encoding_rs::UTF_8);
            let (sample, ..) = encoding.decode(&start);
            let text: Input = Box::new(TextReader::new(input, encoding));
            match options
                .format
                .or(named)
                .unwrap_or_else(|| detect::by_text(&sample))
            {
                InputFormat::Yaml => Box::new(yaml_source::YamlSource::new(text, options)),
                InputFormat::Csv => {
                    refuse_at(&options, "a table")?;
                    Box::new(table::TableSource::new(text, &sample, &options)?)
                }
                InputFormat::Json | InputFormat::Bson => {
                    Box::new(json_source::JsonSource::new(text, options))
                }
            }
        };
        Ok(Reader {
            source: Some(source),
            current: None,
        })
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

fn refuse_at(options: &ReadOptions, format: &str) -> Result<()> {
    if options.at.is_root() {
        return Ok(());
    }
    Err(CodecError::new(format!(
        "--at names a list in JSON or YAML, but this is {format}"
    )))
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
