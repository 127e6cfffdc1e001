use std::path::PathBuf;

use coconut::bson::{Bson, Document};
use coconut::codec::Record;
use coconut::{Inference, Schemas};

use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::input::{self, Input, InputOptions, Purpose};
use crate::{messages, render};

/// How many bad records are named.
const SHOWN: u64 = 20;

/// Print a schema that accepts all of a file unchanged
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut infer Person people.csv > schemas/person.yaml
  coconut infer Order orders.jsonl --tidy
  coconut infer Fire feed.json --at Incidents")]
pub struct Infer {
    /// The name to give the type
    #[arg(value_name = "TYPE")]
    type_name: String,
    /// JSON, YAML, BSON, CSV, TSV, xlsx or a mongodump, gzipped or not; - is standard input
    file: PathBuf,
    /// Write float for mixed numbers and datetime for ISO text, which an import then converts
    #[arg(long)]
    tidy: bool,
    #[command(flatten)]
    input: InputOptions,
}

impl Infer {
    pub fn run(self, context: &mut Context) -> Result {
        let codec = context.out.codec.clone();
        let purpose = Purpose::Inferring(&self.type_name);
        let mut input = self.input.open(&self.file, &codec, purpose)?;
        input.tell(input.reader.notes());

        let mut inference = Inference::new(&codec);
        if self.tidy {
            inference = inference.tidy();
        }
        let last = read_all(&mut input, &mut inference)?;
        input.bar.finish_and_clear();
        let yaml = inference.to_yaml(&self.type_name);
        let yaml = yaml.map_err(|error| Failure::from(error).within(&input.name))?;

        if input.reader.rows().is_some() {
            let schema = Schemas::from_yaml(&yaml)?.get(&self.type_name)?;
            input.tell(&schema.notes_on(&input.reader));
        } else if let Some(only) = last.filter(|_| inference.count() == 1) {
            hint_at_records_inside(&input.name, &only.to_document());
        }
        input.tell(&inference.notes());
        yaml.lines()
            .try_for_each(|line| context.out.file_line(line))
    }
}

/// Goes on past bad records, naming them. Returns the last good one.
fn read_all(input: &mut Input, inference: &mut Inference) -> Result<Option<Record>> {
    let mut last = None;
    let mut bad_count = 0;
    for record in &mut input.reader {
        input.bar.inc(input.counts_records.into());
        match record {
            Ok(record) => inference.add(last.insert(record)),
            Err(error) if error.record_text().is_some() => {
                bad_count += 1;
                if bad_count <= SHOWN {
                    let place = input::show_place(&input.name, error.place());
                    input
                        .bar
                        .suspend(|| messages::warning(format!("{place}: {}", error.message())));
                }
            }
            Err(error) => return Err(Failure::from(error).within(&input.name)),
        }
    }

    if bad_count > 0 {
        let bad = render::counted(bad_count, "bad record");
        let text = format!("left out {bad}; `import --skip-invalid` does the same");
        input.bar.suspend(|| messages::warning(text));
    }
    Ok(last)
}

fn hint_at_records_inside(file: &str, record: &Document) {
    let is_keyed = |value: &Bson| value.as_document().is_some_and(input::is_keyed);
    if input::is_keyed(record) {
        input::hint_keyed(file);
    } else if let Some(key) = list_of_records(record) {
        messages::hint(format!(
            "{file} is one record; if the records are those under `{key}`, pass --at {key}"
        ));
    } else if let Some((key, _)) = record.iter().find(|(_, value)| is_keyed(value)) {
        messages::hint(format!(
            "{file} is one record; if the records are the values under `{key}`, pass --at {key} --keyed"
        ));
    }
}

/// The key of the longest list of documents, which is how most feeds wrap their records.
fn list_of_records(record: &Document) -> Option<&String> {
    let lists = record.iter().filter_map(|(key, value)| match value {
        Bson::Array(items) if matches!(items[..], [Bson::Document(_), _, ..]) => {
            Some((items.len(), key))
        }
        _ => None,
    });
    lists.max().map(|(_, key)| key)
}
