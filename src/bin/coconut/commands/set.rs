use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use coconut::Document;

use crate::arguments::{Condition, Target};
use crate::context::{Access, Context};
use crate::failure::Result;

/// Change fields of one document
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut set Person ann age=33 address.city=Oslo --message 'moved house'
  coconut set Person ann 'tags=[\"new\"]' --unset nickname")]
pub struct Set {
    #[command(flatten)]
    target: Target,
    /// Each value is read as the type that the schema gives its path
    #[arg(value_name = "PATH=VALUE", value_parser = assignment, required_unless_present = "unset")]
    assignments: Vec<(String, String)>,
    /// Remove the field at PATH; may be repeated
    #[arg(long, value_name = "PATH")]
    unset: Vec<String>,
    #[command(flatten)]
    condition: Condition,
}

fn assignment(text: &str) -> std::result::Result<(String, String), &'static str> {
    match text.split_once('=') {
        Some((path, value)) if !path.is_empty() => Ok((path.to_owned(), value.to_owned())),
        _ => Err("expected PATH=VALUE"),
    }
}

impl Set {
    pub async fn run(self, context: &mut Context) -> Result {
        let (collection, id) = self.target.open(context, Access::Write).await?;

        // The edit runs again after a conflict, so the version before it is the last that it saw.
        let before = Arc::new(AtomicU64::new(0));
        let seen = before.clone();
        let mut saving = collection.modify(id, move |document: &mut Document| {
            seen.store(document.version(), Ordering::Relaxed);
            edit(document, &self.assignments, &self.unset)
        });
        if let Some(version) = self.condition.if_version {
            saving = saving.if_version(version);
        }
        let document = saving.await?;

        let before = before.load(Ordering::Relaxed);
        self.target
            .report(&mut context.out, &document, Some(before))
    }
}

fn edit(
    document: &mut Document,
    assignments: &[(String, String)],
    unset: &[String],
) -> coconut::Result<()> {
    // The document's own type, which may extend the one that was named.
    let schema = document.schema();
    let mut values = Vec::new();
    for (path, text) in assignments {
        values.push((path.as_str(), schema.parse_value(path, text)?));
    }
    document.set_many(values)?;

    for path in unset {
        document.unset(path)?;
    }
    Ok(())
}
