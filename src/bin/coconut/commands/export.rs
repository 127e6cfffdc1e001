use std::io::{self, BufRead, BufReader, Seek};

use coconut::bson::Bson;
use coconut::codec::JsonFormat;
use coconut::{CsvWriter, Document};
use indicatif::ProgressBar;

use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::output::Output;
use crate::{arguments, messages, progress};

/// Write the documents of a type to standard output
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut export Person --format canonical > people.json
  coconut export Person --format csv --as-of 2024-12-31 > last-year.csv")]
pub struct Export {
    /// The type to export
    #[arg(value_name = "TYPE")]
    type_name: String,
    /// How to write them; canonical and bson keep every type exactly
    #[arg(long, default_value = "relaxed")]
    format: Format,
    /// Only the documents that match
    #[arg(
        long,
        value_name = "JSON",
        default_value = "{}",
        hide_default_value = true
    )]
    filter: String,
    /// As they were at this time
    #[arg(long, value_name = "TIME")]
    as_of: Option<String>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Relaxed,
    Canonical,
    Legacy,
    Bson,
    Csv,
}

enum Sink {
    Json(JsonFormat),
    Bson,
    Csv(CsvWriter),
}

impl Export {
    pub async fn run(self, context: &mut Context) -> Result {
        if self.format == Format::Bson && context.out.is_terminal {
            return Err(
                Failure::usage("BSON is not for a terminal").hint("send it to a file: > dump.bson")
            );
        }
        let filter = arguments::document(&context.out.codec, "--filter", &self.filter)?;
        let collection = context.view(&self.type_name, self.as_of.as_deref()).await?;
        let mut sink = match self.format {
            Format::Relaxed => Sink::Json(JsonFormat::Relaxed),
            Format::Canonical => Sink::Json(JsonFormat::Canonical),
            Format::Legacy => Sink::Json(JsonFormat::Legacy),
            Format::Bson => Sink::Bson,
            Format::Csv => Sink::Csv(CsvWriter::new(collection.schema()).map_err(no_room)?),
        };
        let out = &mut context.out;
        let bar = if out.is_terminal {
            ProgressBar::hidden()
        } else {
            progress::documents("exported")
        };
        let mut documents = collection.find(filter).stream();
        let mut is_first = true;
        while let Some(document) = documents.next().await {
            let document = document?;
            if std::mem::take(&mut is_first) && self.format == Format::Csv {
                bar.suspend(|| hint_at_plain_ids(&document));
            }
            match &mut sink {
                Sink::Json(format) => out.line(document.to_json(*format)?)?,
                Sink::Bson => {
                    let raw = document.to_raw()?;
                    out.bytes(|stream| stream.write_all(raw.as_bytes()))?;
                }
                Sink::Csv(table) => table.add(&document.to_raw()?).map_err(no_room)?,
            }
            bar.inc(1);
        }
        match sink {
            Sink::Csv(table) if out.is_terminal => show(table, out),
            Sink::Csv(table) => out.bytes(|stream| table.finish(stream)),
            Sink::Json(_) | Sink::Bson => Ok(()),
        }
    }
}

/// Where the schema lets an id be anything, bare hex would be read back as text.
fn hint_at_plain_ids(document: &Document) {
    let Bson::ObjectId(id) = document.id().into() else {
        return;
    };
    let read_back = document.schema().parse_value("_id", &id.to_hex());
    if matches!(read_back, Ok(Bson::String(_))) {
        messages::hint("for ids in plain hex, which `import` reads back, declare `_id: objectid`");
    }
}

/// CSV has no way to escape a control character, so for a terminal each line is looked over first.
fn show(table: CsvWriter, out: &mut Output) -> Result {
    let mut file = tempfile::tempfile().map_err(no_room)?;
    table
        .finish(&mut file)
        .and_then(|()| file.rewind())
        .map_err(no_room)?;
    BufReader::new(file)
        .lines()
        .try_for_each(|line| out.file_line(&line.map_err(no_room)?))
}

fn no_room(error: io::Error) -> Failure {
    Failure::io("cannot keep the rows in a temporary file", &error)
}
