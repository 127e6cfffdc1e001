//! What a caller tells a reader.

use encoding_rs::Encoding;

use super::Result;
use crate::codec::table::TableOptions;
use crate::codec::{Codec, CodecError, DateOrder, DecimalMark};
use crate::value::Path;

/// A format that [`Reader`](super::Reader) takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum InputFormat {
    /// Lines, an array, or documents one after another; Extended JSON or shell syntax.
    Json,
    /// A list of documents, or a stream of them.
    Yaml,
    /// What `mongodump` writes: one collection's file, or an archive.
    Bson,
    /// CSV or TSV with a header.
    Csv,
    /// An Excel workbook.
    Xlsx,
}

/// What a [`Reader`](super::Reader) cannot tell from its input.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct ReadOptions {
    pub(super) codec: Codec,
    pub(super) file_name: String,
    pub(super) format: Option<InputFormat>,
    pub(super) encoding: Option<&'static Encoding>,
    pub(super) delimiter: Option<u8>,
    pub(super) at: Path,
    pub(super) is_keyed: bool,
    pub(super) sheet: Option<String>,
    pub(super) collection: Option<String>,
    /// What the records are called, the best name first.
    pub(super) type_names: Vec<String>,
    pub(crate) table: TableOptions,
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
        self.table.header_line = Some(line);
        self
    }

    /// Says that a table's first row is a record. The columns are `column_1` and so on.
    pub fn no_header(mut self) -> Self {
        self.table.has_no_header = true;
        self
    }

    /// Names the columns of a table without a header, or in place of the one on [`header_line`](Self::header_line).
    pub fn columns(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.table.column_names = names.into_iter().map(Into::into).collect();
        self
    }

    /// Leaves out the row of a table that starts on this line, such as a row of units or totals.
    pub fn skip_line(mut self, line: u64) -> Self {
        self.table.skipped_lines.insert(line);
        self
    }

    /// Adds a cell, such as `-999`, that is read as an empty one in every column.
    pub fn null(mut self, text: &str) -> Self {
        self.table.nulls.push(text.trim().to_owned());
        self
    }

    /// Reads a year of two digits as one of the hundred from `first_year`: with 1950, `49` is 2049.
    pub fn century(mut self, first_year: u16) -> Result<Self> {
        if !(1000..=9900).contains(&first_year) {
            return Err(CodecError::new(
                "a century starts with a year from 1000 to 9900",
            ));
        }
        self.table.spelling.century = Some(first_year.cast_signed());
        Ok(self)
    }

    /// Reads `$9.50`, `12%` and `(3.00)` as the numbers 9.5, 12 and -3.
    pub fn strip_symbols(mut self) -> Self {
        self.table.spelling.strips_symbols = true;
        self
    }

    /// The sheet of a workbook, by name or by number from 1, in place of the first visible one.
    pub fn sheet(mut self, name: impl Into<String>) -> Self {
        self.sheet = Some(name.into());
        self
    }

    /// The collection of a `mongodump` folder or archive, as `NAME` or `DATABASE.NAME`.
    pub fn collection(mut self, name: impl Into<String>) -> Self {
        self.collection = Some(name.into());
        self
    }

    /// The type that the records are for. Of a dump's collections, the one that is named so is read.
    pub fn type_name(mut self, name: impl Into<String>) -> Self {
        self.type_names.push(name.into());
        self
    }

    /// Reads the values of a JSON or YAML dict as the records, each with its key as `_id`.
    pub fn keyed(mut self) -> Self {
        self.is_keyed = true;
        self
    }

    /// The dot path of the list, inside a JSON or YAML document, that holds the records.
    pub fn at(mut self, path: &str) -> Result<Self> {
        self.at = Path::parse(path).map_err(CodecError::new)?;
        Ok(self)
    }

    /// How to read a cell such as `03/04/2021`.
    pub fn date_order(mut self, order: DateOrder) -> Self {
        self.table.spelling.date_order = Some(order);
        self
    }

    /// How to read a cell such as `1,234`.
    pub fn decimal_mark(mut self, mark: DecimalMark) -> Self {
        self.table.spelling.decimal_mark = Some(mark);
        self
    }
}

/// The kinds of input that take different options.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum InputKind {
    JsonOrYaml,
    Bson,
    Dump,
    Table,
    Workbook,
}

impl ReadOptions {
    /// An option that picks the records must not go unheeded.
    pub(super) fn check_fit(&self, kind: InputKind) -> Result<()> {
        use InputKind::*;
        let table = &self.table;
        let names_columns = table.has_no_header || !table.column_names.is_empty();
        let options = [
            (
                !self.at.is_root(),
                &[JsonOrYaml][..],
                "--at names a list in JSON or YAML",
            ),
            (
                self.is_keyed,
                &[JsonOrYaml],
                "--keyed reads a dict in JSON or YAML",
            ),
            (
                self.sheet.is_some(),
                &[Workbook],
                "--sheet names a sheet of a workbook",
            ),
            (
                self.collection.is_some(),
                &[Dump],
                "--collection names a collection of a mongodump folder or archive",
            ),
            (
                names_columns,
                &[Table, Workbook],
                "--no-header and --columns are for tables",
            ),
            (
                !table.skipped_lines.is_empty(),
                &[Table, Workbook],
                "--skip-line is for tables",
            ),
            (
                !table.nulls.is_empty(),
                &[Table, Workbook],
                "--null is for tables",
            ),
        ];
        let found = match kind {
            JsonOrYaml => "JSON or YAML",
            Bson | Dump => "BSON",
            Table => "a table",
            Workbook => "a workbook",
        };

        match options
            .iter()
            .find(|(is_given, kinds, _)| *is_given && !kinds.contains(&kind))
        {
            Some((.., purpose)) => Err(CodecError::new(format!("{purpose}, but this is {found}"))),
            None => Ok(()),
        }
    }
}
