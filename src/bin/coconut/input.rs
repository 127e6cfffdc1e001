//! Opens the files that `infer`, `validate` and `import` read.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use coconut::bson::{Document, doc};
use coconut::codec::{Codec, DateOrder, DecimalMark, InputFormat, Place, ReadOptions, Reader};
use indicatif::ProgressBar;

use crate::failure::{Failure, Result};
use crate::{progress, render};

#[derive(clap::Args)]
#[command(next_help_heading = "Reading the file")]
pub struct InputOptions {
    /// The list inside a JSON or YAML file that holds the records
    #[arg(long, value_name = "PATH")]
    at: Option<String>,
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
    /// Whether 03/04/2021 starts with the day or the month
    #[arg(long, value_name = "ORDER")]
    date_order: Option<Order>,
    /// What stands before the fraction of a number in a table
    #[arg(long, value_name = "MARK")]
    decimal_mark: Option<Mark>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    #[value(alias = "jsonl")]
    Json,
    Yaml,
    Bson,
    Csv,
    Tsv,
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
}

impl InputOptions {
    /// Opens a file, or standard input for `-`.
    pub fn open(&self, path: &Path, codec: &Codec, verb: &'static str) -> Result<Input> {
        let name = if is_stdin(path) {
            "<stdin>".to_owned()
        } else {
            path.display().to_string()
        };
        let options = self.read_options(codec)?.file_name(&name);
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
        let reader = Reader::new(bar.wrap_read(source), options)
            .map_err(|error| Failure::from(error).within(&name))?;
        Ok(Input { name, reader, bar })
    }

    fn read_options(&self, codec: &Codec) -> Result<ReadOptions> {
        let mut options = ReadOptions::new().codec(codec.clone());
        if let Some(path) = &self.at {
            options = options
                .at(path)
                .map_err(|error| Failure::usage(error).within("--at"))?;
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
            });
        }
        if let Some(delimiter) = self
            .delimiter
            .or((self.format == Some(Format::Tsv)).then_some(b'\t'))
        {
            options = options.delimiter(delimiter);
        }
        if let Some(line) = self.header_line {
            options = options.header_line(line);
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
