use std::path::PathBuf;

use coconut::Inference;
use coconut::bson::Bson;
use coconut::codec::Record;

use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::input::{Input, InputOptions};
use crate::messages;

/// Print a schema that accepts all of a file unchanged
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut infer Person people.csv > schemas/person.yaml
  coconut infer Fire feed.json --at Incidents")]
pub struct Infer {
    /// The name to give the type
    #[arg(value_name = "TYPE")]
    type_name: String,
    /// JSON, YAML, BSON, CSV or TSV, gzipped or not; - is standard input
    file: PathBuf,
    #[command(flatten)]
    input: InputOptions,
}

impl Infer {
    pub fn run(self, context: &mut Context) -> Result {
        let Input { name, reader, bar } =
            self.input.open(&self.file, &context.out.codec, "reading")?;
        let in_file = |error| Failure::from(error).within(&name);
        let mut inference = Inference::new(&context.out.codec);
        let mut last = None;
        for record in reader {
            inference.add(last.insert(record.map_err(in_file)?));
        }
        bar.finish_and_clear();
        let yaml = inference.to_yaml(&self.type_name).map_err(in_file)?;
        if let Some(key) = last
            .filter(|_| inference.count() == 1)
            .as_ref()
            .and_then(list_of_records)
        {
            messages::hint(format!(
                "{name} is one record; if the records are those under `{key}`, pass --at {key}"
            ));
        }
        yaml.lines()
            .try_for_each(|line| context.out.file_line(line))
    }
}

/// The key of the longest list of documents, which is how most feeds wrap their records.
fn list_of_records(record: &Record) -> Option<String> {
    let lists = record
        .to_document()
        .into_iter()
        .filter_map(|(key, value)| match value {
            Bson::Array(items) if matches!(items[..], [Bson::Document(_), _, ..]) => {
                Some((items.len(), key))
            }
            _ => None,
        });
    lists.max().map(|(_, key)| key)
}
