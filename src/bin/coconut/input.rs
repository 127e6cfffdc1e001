//! Opens the files that `infer`, `validate` and `import` read.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use coconut::Schema;
use coconut::bson::{Bson, Document, doc};
use coconut::codec::{
    Codec, DateOrder, DecimalMark, InputFormat, Note, Place, ReadOptions, Reader,
};
use indicatif::ProgressBar;

use crate::failure::{Failure, Result};
use crate::{messages, progress, render};

#[derive(clap::Args)]
#[command(next_help_heading = "Reading the file")]
pub struct InputOptions {
    /// The list inside a JSON or YAML file that holds the records
    #[arg(long, value_name = "PATH")]
    at: Option<String>,
    /// Read the values of a JSON or YAML dict as the records, with each key as _id
    #[arg(long)]
    keyed: bool,
    /// The sheet of a workbook, by name or number [default: the first]
    #[arg(long, value_name = "NAME")]
    sheet: Option<String>,
    /// The collection of a mongodump folder or archive [default: the type's, or the only one]
    #[arg(long, value_name = "NAME")]
    collection: Option<String>,
    /// The format [default: detected]
    #[arg(long)]
    format: Option<Format>,
    /// The encoding, such as windows-1252 [default: UTF-8, or UTF-16 if detected]
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// What separates cells: one character, or `tab` [default: detected]
    #[arg(long, value_name = "CHAR", value_parser = delimiter)]
    delimiter: Option<u8>,
    /// The line that holds a table's header [default: detected]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    header_line: Option<u64>,
    /// The first row is a record; the columns are column_1 and so on
    #[arg(long, conflicts_with = "header_line")]
    no_header: bool,
    /// Name the columns of a table that has no header, or in place of --header-line's
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    columns: Vec<String>,
    /// Leave out these lines of a table, such as units or totals
    #[arg(long, value_name = "N,M", value_delimiter = ',')]
    skip_line: Vec<u64>,
    /// Read this cell as an empty one, in every column; may be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    null: Vec<String>,
    /// Whether 03/04/2021 starts with the day or the month
    #[arg(long, value_name = "ORDER")]
    date_order: Option<Order>,
    /// What stands before the fraction of a number in a table
    #[arg(long, value_name = "MARK")]
    decimal_mark: Option<Mark>,
    /// Read a year of two digits as one of the hundred from this one, such as 2000 or 1950
    #[arg(long, value_name = "YEAR")]
    century: Option<u16>,
    /// Read $9.50, 12% and (3.00) as the numbers 9.5, 12 and -3
    #[arg(long)]
    strip_symbols: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    #[value(alias = "jsonl")]
    Json,
    Yaml,
    Bson,
    Csv,
    Tsv,
    Xlsx,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Order {
    Dmy,
    Mdy,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Mark {
    Point,
    Comma,
}

fn delimiter(text: &str) -> std::result::Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => Err("expected `tab`, or one ASCII character that is no quote or line break"),
    }
}

pub struct Input {
    /// What messages call it.
    pub name: String,
    pub reader: Reader,
    /// Follows the reading.
    pub bar: ProgressBar,
    /// The bar cannot follow the bytes, so whoever takes the records moves it on.
    pub counts_records: bool,
}

impl Input {
    /// Says what was decided in reading it for `schema`.
    pub fn tell_decisions(&self, schema: &Schema) {
        self.tell(self.reader.notes());
        self.tell(&schema.notes_on(&self.reader));
    }

    pub fn tell(&self, notes: &[Note]) {
        for note in notes {
            let text = format!("{}: {note}", self.name);
            if note.is_warning() {
                self.bar.suspend(|| messages::warning(text));
            } else {
                self.bar.suspend(|| messages::note(text));
            }
        }
    }
}

/// What the records are for.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    /// Inferring the type of this name.
    Inferring(&'a str),
    Checking(&'a Schema),
}

impl InputOptions {
    /// Opens a file, a folder that `mongodump` wrote, or standard input for `-`.
    pub fn open(&self, path: &Path, codec: &Codec, purpose: Purpose<'_>) -> Result<Input> {
        let name = if is_stdin(path) {
            "<stdin>".to_owned()
        } else {
            path.display().to_string()
        };
        let options = self.read_options(codec)?.file_name(&name);
        let (options, verb) = match purpose {
            Purpose::Inferring(type_name) => (options.type_name(type_name), "reading"),
            Purpose::Checking(schema) => (options.schema(schema), "checking"),
        };
        let in_file = |error| Failure::from(error).within(&name);

        if !is_stdin(path) && path.is_dir() {
            let reader = Reader::open(path, options).map_err(in_file)?;
            let bar = progress::documents(verb);
            return Ok(Input {
                name,
                reader,
                bar,
                counts_records: true,
            });
        }
        let (source, size): (Box<dyn Read + Send>, _) = if is_stdin(path) {
            (Box::new(io::stdin()), None)
        } else {
            let file = File::open(path)
                .map_err(|error| Failure::io(format!("cannot read {name}"), &error))?;
            let size = file
                .metadata()
                .ok()
                .filter(|about| about.is_file())
                .map(|about| about.len());
            (Box::new(file), size)
        };
        let bar = progress::bytes(verb, size);
        let reader = Reader::new(bar.wrap_read(source), options).map_err(in_file)?;

        // A table's bytes have all been read by now.
        let rows = reader.rows();
        if let Some(rows) = rows {
            progress::start_count(&bar, verb, rows);
        }
        Ok(Input {
            name,
            reader,
            bar,
            counts_records: rows.is_some(),
        })
    }

    fn read_options(&self, codec: &Codec) -> Result<ReadOptions> {
        let mut options = ReadOptions::new().codec(codec.clone());
        if let Some(path) = &self.at {
            options = options
                .at(path)
                .map_err(|error| Failure::usage(error).within("--at"))?;
        }
        if self.keyed {
            options = options.keyed();
        }
        if let Some(sheet) = &self.sheet {
            options = options.sheet(sheet);
        }
        if let Some(collection) = &self.collection {
            options = options.collection(collection);
        }
        if let Some(label) = &self.encoding {
            options = options
                .encoding(label)
                .map_err(|error| Failure::usage(error).within("--encoding"))?;
        }
        if let Some(format) = self.format {
            options = options.format(match format {
                Format::Json => InputFormat::Json,
                Format::Yaml => InputFormat::Yaml,
                Format::Bson => InputFormat::Bson,
                Format::Csv | Format::Tsv => InputFormat::Csv,
                Format::Xlsx => InputFormat::Xlsx,
            });
        }
        self.table_options(options)
    }

    fn table_options(&self, mut options: ReadOptions) -> Result<ReadOptions> {
        if let Some(delimiter) = self
            .delimiter
            .or((self.format == Some(Format::Tsv)).then_some(b'\t'))
        {
            options = options.delimiter(delimiter);
        }
        if let Some(line) = self.header_line {
            options = options.header_line(line);
        }
        if self.no_header {
            options = options.no_header();
        }
        options = options.columns(&self.columns);
        for &line in &self.skip_line {
            options = options.skip_line(line);
        }
        for text in &self.null {
            options = options.null(text);
        }
        if let Some(year) = self.century {
            options = options
                .century(year)
                .map_err(|error| Failure::usage(error).within("--century"))?;
        }
        if self.strip_symbols {
            options = options.strip_symbols();
        }
        if let Some(order) = self.date_order {
            options = options.date_order(match order {
                Order::Dmy => DateOrder::DayFirst,
                Order::Mdy => DateOrder::MonthFirst,
            });
        }
        if let Some(mark) = self.decimal_mark {
            options = options.decimal_mark(match mark {
                Mark::Point => DecimalMark::Point,
                Mark::Comma => DecimalMark::Comma,
            });
        }
        Ok(options)
    }
}

/// Whether a dict looks like records under their ids: its values are dicts with a key in common.
pub fn is_keyed(dict: &Document) -> bool {
    let values: Option<Vec<&Document>> = dict.values().map(Bson::as_document).collect();
    let Some([first, others @ ..]) = values.as_deref() else {
        return false;
    };
    first
        .keys()
        .any(|key| others.iter().any(|other| other.contains_key(key)))
}

/// For a file whose only record [`is_keyed`].
pub fn hint_keyed(file: &str) {
    messages::hint(format!(
        "{file} is one record; if its values are the records, pass --keyed, which makes each key an _id"
    ));
}

pub fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

/// A place in a file, as editors and terminals know how to follow it.
pub fn show_place(file: &str, place: Option<Place>) -> String {
    match place {
        Some(Place::Line(line)) => format!("{file}:{line}"),
        Some(place) => format!("{file}: {place}"),
        None => file.to_owned(),
    }
}

/// The same for `--json`.
pub fn place_fields(file: &str, place: Option<Place>) -> Document {
    match place {
        Some(Place::Line(line)) => doc! { "file": file, "line": render::number(line) },
        Some(Place::Record(record)) => doc! { "file": file, "record": render::number(record) },
        _ => doc! { "file": file },
    }
}
