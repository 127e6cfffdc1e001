use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use coconut::bson::{Bson, Document, doc};
use coconut::codec::{Batch, CodecError, Place, printable};
use coconut::{Schema, Step, Violation, ViolationCode, Violations};
use indicatif::ProgressBar;

use crate::context::{Access, Context};
use crate::failure::{Exit, Failure, Result};
use crate::input::{self, Input, InputOptions, Purpose};
use crate::output::Output;
use crate::table::Table;
use crate::{parallel, progress, render};

/// Where keys are data there is no end to the paths, so the summary lumps the rest together.
const MAX_PATHS: usize = 1000;

/// Check files against a type, or with none the stored documents
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut validate Person people.csv more.json.gz
  coconut validate Person --json")]
pub struct Validate {
    /// The type to check against
    #[arg(value_name = "TYPE")]
    type_name: String,
    /// JSON, YAML, BSON, CSV, TSV, xlsx or a mongodump, gzipped or not; - is standard input
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    input: InputOptions,
}

impl Validate {
    pub async fn run(self, context: &mut Context) -> Result {
        let mut tally = Tally::default();
        let outcome = self
            .check(context, &mut tally)
            .await
            .and_then(|()| tally.summarise(&mut context.out));
        match tally.invalid {
            0 => outcome,
            _ => outcome
                .map_err(Failure::while_listing_faults)
                .and(Err(Failure::Quiet(Exit::Data))),
        }
    }

    async fn check(&self, context: &mut Context, tally: &mut Tally) -> Result {
        if self.files.is_empty() {
            return self.check_stored(context, tally).await;
        }
        let schema = context.schemas()?.get(&self.type_name)?;
        self.files
            .iter()
            .try_for_each(|file| self.check_file(file, &schema, &mut context.out, tally))
    }

    async fn check_stored(&self, context: &mut Context, tally: &mut Tally) -> Result {
        let mut documents = context
            .collection(&self.type_name, Access::Read)
            .await?
            .find(doc! {})
            .stream();
        let (out, bar) = (&mut context.out, progress::documents("checked"));
        while let Some(document) = documents.next().await {
            let document = document?;
            let violations = document.validate();
            tally.checked += 1;
            bar.inc(1);
            if !violations.is_empty() {
                let (type_name, id): (_, Bson) = (document.schema().name(), document.id().into());
                let place = render::named(out, type_name, &id)?;
                let fields = doc! { "type": type_name, "id": id };
                beside(&bar, out, |out| {
                    tally.add(out, &place, &fields, &Finding::Invalid(violations))
                })?;
            }
        }
        Ok(())
    }

    fn check_file(
        &self,
        file: &Path,
        schema: &Schema,
        out: &mut Output,
        tally: &mut Tally,
    ) -> Result {
        let input = self
            .input
            .open(file, &out.codec, Purpose::Checking(schema))?;
        input.tell_decisions(schema);
        let Input {
            name,
            mut reader,
            bar,
            counts_records,
        } = input;
        let batches = std::iter::from_fn(|| reader.next_batch());
        let list = |(count, findings): (u64, Vec<(Option<Place>, Finding)>)| {
            tally.checked += count;
            if counts_records {
                bar.inc(count);
            }
            if findings.is_empty() {
                return Ok(());
            }
            beside(&bar, out, |out| {
                findings
                    .into_iter()
                    .try_for_each(|(place, finding)| match finding {
                        Finding::Unreadable(error) if error.is_io() => {
                            Err(Failure::from(error).within(&name))
                        }
                        _ => tally.add(
                            out,
                            &input::show_place(&name, place),
                            &input::place_fields(&name, place),
                            &finding,
                        ),
                    })
            })
        };
        parallel::map_in_order(batches, |batch| check_batch(schema, batch), list)
    }
}

/// Writes without tearing the bar, where both go to one screen.
fn beside(
    bar: &ProgressBar,
    out: &mut Output,
    write: impl FnOnce(&mut Output) -> Result,
) -> Result {
    if out.is_terminal {
        bar.suspend(|| write(out))
    } else {
        write(out)
    }
}

enum Finding {
    Invalid(Violations),
    Unreadable(CodecError),
}

/// How many records there are, and what is wrong with which.
fn check_batch(schema: &Schema, batch: Batch) -> (u64, Vec<(Option<Place>, Finding)>) {
    let (mut count, mut findings) = (0, Vec::new());
    for record in batch {
        count += 1;
        match record.map(|record| (record.place(), schema.validate_record(&record))) {
            Ok((_, violations)) if violations.is_empty() => {}
            Ok((place, violations)) => findings.push((Some(place), Finding::Invalid(violations))),
            Err(error) => findings.push((error.place(), Finding::Unreadable(error))),
        }
    }
    (count, findings)
}

#[derive(Default)]
struct Tally {
    checked: u64,
    invalid: u64,
    by_path: BTreeMap<(String, &'static str), u64>,
}

impl Tally {
    /// Lists and counts what is wrong with one record, which `place` and `fields` both name.
    fn add(
        &mut self,
        out: &mut Output,
        place: &str,
        fields: &Document,
        finding: &Finding,
    ) -> Result {
        self.invalid += 1;
        let mut list =
            |text: &str, path: &str, code: ViolationCode, expected: &str, found: &str| {
                if !out.is_json {
                    return out.line(format!(
                        "{}: {}",
                        out.paint(render::HEADING, place),
                        printable(text)
                    ));
                }
                let mut fields = fields.clone();
                fields.extend(
                doc! { "path": path, "code": code.as_str(), "expected": expected, "found": found },
            );
                out.value(fields)
            };
        match finding {
            Finding::Invalid(violations) => violations.iter().try_for_each(|violation| {
                self.count(general_path(violation), violation.code());
                let text = violation.to_string();
                list(
                    &text,
                    violation.path(),
                    violation.code(),
                    violation.expected(),
                    violation.found(),
                )
            }),
            Finding::Unreadable(error) => {
                self.count(String::new(), ViolationCode::Malformed);
                let column = error
                    .column()
                    .map(|column| format!("column {column}: "))
                    .unwrap_or_default();
                let rest = if error.record_text().is_none() {
                    " (the rest was not checked)"
                } else {
                    ""
                };
                let text = format!("{column}{}{rest}", error.message());
                list(&text, "", ViolationCode::Malformed, "a record", &text)
            }
        }
    }

    fn count(&mut self, path: String, code: ViolationCode) {
        let mut key = (path, code.as_str());
        if self.by_path.len() >= MAX_PATHS && !self.by_path.contains_key(&key) {
            key.0 = "(other paths)".into();
        }
        *self.by_path.entry(key).or_default() += 1;
    }

    fn summarise(&self, out: &mut Output) -> Result {
        let mut rows: Vec<_> = self
            .by_path
            .iter()
            .map(|((path, code), count)| (path, *code, *count))
            .collect();
        rows.sort_by_key(|(.., count)| std::cmp::Reverse(*count));
        if !out.is_json && !rows.is_empty() {
            out.line("")?;
            let mut table = Table::new(&["path", "violation", "count"]);
            for (path, code, count) in &rows {
                table.row(
                    out,
                    [
                        render::path(path).to_owned(),
                        code.to_string(),
                        count.to_string(),
                    ],
                )?;
            }
            table.finish(out)?;
        }
        let paths: Vec<Document> = rows
            .iter()
            .map(|(path, code, count)| doc! { "path": *path, "code": *code, "count": render::number(*count) })
            .collect();
        out.report(
            format!("{} checked, {} invalid", self.checked, self.invalid),
            doc! { "checked": render::number(self.checked), "invalid": render::number(self.invalid), "paths": paths },
        )
    }
}

/// The path with `*` for each position in a list.
fn general_path(violation: &Violation) -> String {
    let part = |step: &Step| match step {
        Step::Key(key) => key.replace('\\', "\\\\").replace('.', "\\."),
        Step::Index(_) => "*".to_owned(),
    };
    violation
        .steps()
        .iter()
        .map(part)
        .collect::<Vec<_>>()
        .join(".")
}
