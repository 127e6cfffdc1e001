use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use coconut::bson::doc;
use coconut::codec::Codec;
use coconut::{Collection, Error, Imported, Reject};

use crate::context::{self, Access, Context};
use crate::failure::{Failure, Result};
use crate::input::{self, Input, InputOptions};
use crate::rejects::Rejects;
use crate::render::{self, number};
use crate::{arguments, messages, progress};

/// Create or replace documents from a file, revising only what differs
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut import Person people.json
  coconut import Person people.csv --key email --skip-invalid
  coconut import Fire monday.json --at Incidents --key UniqueId --sync --date 2021-07-12")]
pub struct Import {
    /// The type of the records
    #[arg(value_name = "TYPE")]
    type_name: String,
    /// JSON, YAML, BSON, CSV or TSV, gzipped or not; - is standard input
    file: PathBuf,
    /// The field that matches a record to its document [default: _id]
    #[arg(long, value_name = "FIELD")]
    key: Option<String>,
    /// Delete the documents that the file lacks
    #[arg(long)]
    sync: bool,
    /// Do not ask before --sync deletes more than half of the documents
    #[arg(long, short)]
    yes: bool,
    /// Date the revisions, for loading old snapshots in order
    #[arg(long, value_name = "TIME")]
    date: Option<String>,
    /// Load the valid records, and save the others with their reasons
    #[arg(long)]
    skip_invalid: bool,
    /// Where to save them [default with --skip-invalid: NAME.rejects.jsonl]
    #[arg(long, value_name = "FILE")]
    rejects: Option<PathBuf>,
    /// Check and count, but write nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    input: InputOptions,
}

impl Import {
    pub async fn run(self, context: &mut Context) -> Result {
        let codec = context.out.codec.clone();
        let (collection, input) = self.open(context).await?;
        let name = input.name.clone();
        let rejects = Arc::new(Mutex::new(match &self.rejects {
            Some(path) => Rejects::saved_at(path, [&self.file, &context.options.db])?,
            None if self.skip_invalid && !self.dry_run => Rejects::saved_for(&self.file)?,
            None => Rejects::default(),
        }));
        let outcome = async {
            let mut outcome = self
                .load(&collection, input, self.yes, &rejects, &codec)
                .await;
            // Only a real file can be read a second time.
            let can_repeat = !input::is_stdin(&self.file) && self.file.is_file();
            if let Err(Error::MassDelete {
                to_delete, total, ..
            }) = outcome
                && can_repeat
                && messages::can_ask()
            {
                messages::confirm(&format!(
                    "delete {to_delete} of the {total} {} documents",
                    self.type_name
                ))?;
                lock(&rejects).restart();
                let input = self.input.open(&self.file, &codec, "checking")?;
                outcome = self.load(&collection, input, true, &rejects, &codec).await;
            }
            outcome.map_err(|error| self.explain(error, &name, lock(&rejects).count))
        }
        .await;
        let saved = lock(&rejects).finish();
        saved.and(self.report(context, &outcome?))
    }

    /// Everything that can be refused is tried before a database file is made.
    async fn open(&self, context: &mut Context) -> Result<(Collection, Input)> {
        let date = arguments::time(&context.out.codec, "--date", self.date.as_deref())?;
        let schemas = context.schemas()?;
        schemas.get(&self.type_name)?;
        let input = self
            .input
            .open(&self.file, &context.out.codec, "checking")?;
        let (location, access) = match (self.dry_run, context.options.db.clone()) {
            (true, location) if context::is_missing_file(&location) => {
                (":memory:".into(), Access::Create)
            }
            (true, location) => (location, Access::Read),
            (false, location) => (location, Access::Create),
        };
        let mut database = context.open_at(&location, schemas, access).await?;
        if let Some(date) = date {
            database = database.with_date(date);
        }
        Ok((database.collection(&self.type_name)?, input))
    }

    async fn load(
        &self,
        collection: &Collection,
        Input { name, reader, bar }: Input,
        may_delete_most: bool,
        rejects: &Arc<Mutex<Rejects>>,
        codec: &Codec,
    ) -> coconut::Result<Imported> {
        let (rejects, codec, checking, writing) =
            (rejects.clone(), codec.clone(), bar.clone(), bar.clone());
        let mut import = collection
            .import(reader)
            .on_progress(move |written| {
                progress::show_written(&writing, written.done, written.total)
            })
            .on_reject(move |reject: &Reject| {
                let mut rejects = lock(&rejects);
                match rejects.is_showing() {
                    true => checking.suspend(|| rejects.add(&name, reject, &codec)),
                    false => rejects.add(&name, reject, &codec),
                }
            });
        if let Some(key) = &self.key {
            import = import.key(key);
        }
        if self.sync {
            import = import.sync();
        }
        // A dry run is how to find out how much would go.
        if may_delete_most || self.dry_run {
            import = import.allow_mass_delete();
        }
        if self.skip_invalid {
            import = import.skip_invalid();
        }
        if self.dry_run {
            import = import.dry_run();
        }
        let outcome = import.await;
        bar.finish_and_clear();
        outcome
    }

    fn explain(&self, error: Error, file: &str, rejected: u64) -> Failure {
        let can_skip = !matches!(&error, Error::Codec(error) if error.record_text().is_none());
        match &error {
            Error::MassDelete { .. } => {
                Failure::from(error).hint("if the file is complete, pass --yes")
            }
            Error::Record { .. } | Error::Codec(_)
                if rejected > 0 && !self.skip_invalid && can_skip =>
            {
                Failure::data(format!(
                    "{file} has {}; nothing was written",
                    render::counted(rejected, "bad record")
                ))
                .hint("--skip-invalid loads the rest")
            }
            Error::Record { .. } | Error::Codec(_) => Failure::from(error).within(file),
            _ => error.into(),
        }
    }

    fn report(&self, context: &mut Context, imported: &Imported) -> Result {
        let Imported {
            operation,
            created,
            changed,
            unchanged,
            deleted,
            rejected,
            ..
        } = *imported;
        let mut sentence = format!(
            "{created} created, {changed} changed, {unchanged} unchanged, {deleted} deleted"
        );
        if rejected > 0 {
            sentence += &format!(", {rejected} rejected");
        }
        if self.dry_run {
            sentence += " (dry run: nothing was written)";
        }
        let fields = doc! {
            "created": number(created),
            "changed": number(changed),
            "unchanged": number(unchanged),
            "deleted": number(deleted),
            "rejected": number(rejected),
        };
        let has_written = !self.dry_run && created + changed + deleted > 0;
        context
            .out
            .report_write(sentence, fields, has_written.then_some(operation))
    }
}

fn lock(rejects: &Mutex<Rejects>) -> MutexGuard<'_, Rejects> {
    rejects.lock().unwrap_or_else(PoisonError::into_inner)
}
