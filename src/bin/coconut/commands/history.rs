use coconut::HistoryEntry;
use coconut::bson::{Document, doc};

use crate::arguments::Target;
use crate::context::{Access, Context};
use crate::failure::Result;
use crate::output::Output;
use crate::render;
use crate::table::Table;

/// List the values that a document, or one path in it, has had
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut history Person ann age
  coconut history Person ann --oldest-first --json")]
pub struct History {
    #[command(flatten)]
    target: Target,
    /// A dot path [default: the whole document]
    path: Option<String>,
    /// Start with the first value
    #[arg(long)]
    oldest_first: bool,
    /// Start at this version
    #[arg(long, value_name = "N")]
    from_version: Option<u64>,
    /// Print at most N entries
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
}

impl History {
    pub async fn run(self, context: &mut Context) -> Result {
        let (collection, id) = self.target.open(context, Access::Read).await?;
        let mut history = collection.history(id, self.path.as_deref().unwrap_or_default());
        if self.oldest_first {
            history = history.oldest_first();
        }
        if let Some(version) = self.from_version {
            history = history.from_version(version);
        }
        if let Some(count) = self.limit {
            history = history.limit(count);
        }

        let out = &mut context.out;
        let mut table = Table::new(&COLUMNS);
        let listed = list(out, &mut table, history).await;
        // What was read before a failure is still worth showing.
        listed.and(table.finish(out))
    }
}

async fn list(out: &mut Output, table: &mut Table, mut history: coconut::History) -> Result {
    while let Some(entry) = history.next().await {
        let entry = entry?;
        if out.is_json {
            out.value(fields(out, &entry))?;
        } else {
            table.row(out, cells(out, &entry)?)?;
        }
    }
    Ok(())
}

pub(super) const COLUMNS: [&str; 5] = ["version", "date", "author", "message", "value"];

pub(super) fn cells(out: &Output, entry: &HistoryEntry) -> Result<[String; 5]> {
    let value = match entry.value() {
        Some(value) => render::plain(out, value)?,
        None if entry.is_redacted() => render::REDACTED.to_owned(),
        None if entry.is_masked() => render::MASKED.to_owned(),
        None => "(removed)".to_owned(),
    };
    Ok([
        entry.version().to_string(),
        out.codec.show_datetime(entry.date()),
        entry.author().unwrap_or_default().to_owned(),
        entry.message().unwrap_or_default().to_owned(),
        value,
    ])
}

pub(super) fn fields(out: &Output, entry: &HistoryEntry) -> Document {
    let mut fields = doc! {
        "version": render::number(entry.version()),
        "date": out.codec.show_datetime(entry.date()),
        "author": entry.author(),
        "message": entry.message(),
    };
    if let Some(value) = entry.value() {
        fields.insert("value", value.clone());
    }
    if entry.is_redacted() {
        fields.insert("redacted", true);
    }
    if entry.is_masked() {
        fields.insert("masked", true);
    }
    fields
}
