use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use coconut::bson::doc;
use coconut::codec::{Codec, CodecError, Record};
use coconut::{Collection, Database, Error, Imported, Progress, Reject};
use indicatif::ProgressBar;

use crate::context::{self, Access, Context};
use crate::failure::{Failure, Result};
use crate::input::{self, Input, InputOptions, Purpose};
use crate::rejects::Rejects;
use crate::render::{self, number};
use crate::{arguments, messages, progress};

/// Create or replace documents from a file, revising only what differs
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut import Person people.json
  coconut import Person people.csv --key email --skip-invalid
  coconut import Stock prices.csv --key shop,sku --merge
  coconut import Fire monday.json --at Incidents --key UniqueId --sync --date 2021-07-12")]
pub struct Import {
    /// The type of the records
    #[arg(value_name = "TYPE")]
    type_name: String,
    /// JSON, YAML, BSON, CSV, TSV, xlsx or a mongodump, gzipped or not; - is standard input
    file: PathBuf,
    /// The field that matches a record to its document, or several, as in shop,sku [default: _id]
    #[arg(long, value_name = "FIELD")]
    key: Vec<String>,
    /// Change only the fields that the file has, and keep the others
    #[arg(long)]
    merge: bool,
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
        let location = context.options.db.clone();
        let is_first = context::is_missing_file(&location);
        let outcome = self.import(context).await;

        // An empty database would hide from later commands that nothing was ever loaded.
        if outcome.is_err() && is_first && !context::is_missing_file(&location) {
            let closed = context.close_databases().await;
            let removed = Database::remove_if_unused(&location).map_err(Failure::from);
            if let Err(Failure::Message { text, .. }) = closed.and(removed) {
                messages::warning(text);
            }
        }
        outcome
    }

    async fn import(&self, context: &mut Context) -> Result {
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
                let purpose = Purpose::Checking(collection.schema());
                let input = self.input.open(&self.file, &codec, purpose)?;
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
        let schema = schemas.get(&self.type_name)?;
        let purpose = Purpose::Checking(&schema);
        let input = self.input.open(&self.file, &context.out.codec, purpose)?;
        input.tell_decisions(&schema);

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
        input: Input,
        may_delete_most: bool,
        rejects: &Arc<Mutex<Rejects>>,
        codec: &Codec,
    ) -> coconut::Result<Imported> {
        let name = input.name.clone();
        let bar = input.bar.clone();
        let rejects = rejects.clone();
        let codec = codec.clone();
        let checking = bar.clone();
        let removals = Arc::new(Mutex::new(Vec::new()));
        let removed = removals.clone();
        let mut import = collection
            .import(watched(input))
            .on_rehearsal(shown_on(&bar, "comparing"))
            .on_progress(shown_on(&bar, "writing"))
            .on_removal(move |path, count| lock(&removed).push((path.to_owned(), count)))
            .on_reject(move |reject: &Reject| {
                let mut rejects = lock(&rejects);
                match rejects.is_showing() {
                    true => checking.suspend(|| rejects.add(&name, reject, &codec)),
                    false => rejects.add(&name, reject, &codec),
                }
            });
        import = match &self.key[..] {
            [] => import,
            [key] => import.key(key),
            keys => import.keys(keys),
        };
        if self.merge {
            import = import.merge();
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
        self.report_removals(&lock(&removals));
        outcome
    }

    fn report_removals(&self, removals: &[(String, u64)]) {
        const SHOWN: usize = 10;
        if removals.is_empty() {
            return;
        }
        let mut listed = Vec::new();
        for (path, count) in removals.iter().take(SHOWN) {
            listed.push(format!(
                "`{path}` from {}",
                render::counted(*count, "document")
            ));
        }
        if removals.len() > SHOWN {
            listed.push(format!("and {} more", removals.len() - SHOWN));
        }

        let verb = if self.dry_run {
            "would remove"
        } else {
            "removed"
        };
        messages::warning(format!(
            "replacing {verb} what the records lack: {}; --merge keeps such fields",
            listed.join(", ")
        ));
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

/// The records, with an eye on the bar and on a lone record that may hold the real ones.
fn watched(
    mut input: Input,
) -> impl Iterator<Item = std::result::Result<Record, CodecError>> + Send {
    /// The bar looks at the clock each time that it moves.
    const STEP: u64 = 1000;
    let mut count = 0;
    let mut only: Option<Record> = None;
    std::iter::from_fn(move || {
        let Some(record) = input.reader.next() else {
            if only
                .take()
                .is_some_and(|only| input::is_keyed(&only.to_document()))
            {
                input.bar.suspend(|| input::hint_keyed(&input.name));
            }
            return None;
        };

        count += 1;
        let may_be_only = count == 1 && input.reader.rows().is_none();
        only = record.as_ref().ok().filter(|_| may_be_only).cloned();
        if input.counts_records && count % STEP == 0 {
            input.bar.inc(STEP);
        }
        Some(record)
    })
}

fn shown_on(bar: &ProgressBar, verb: &'static str) -> impl FnMut(Progress) + Send + 'static {
    let bar = bar.clone();
    move |so_far| progress::show_count(&bar, verb, so_far.done, so_far.total)
}

fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}
