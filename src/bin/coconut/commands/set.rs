use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use coconut::Document;

use crate::arguments::Target;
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
}

fn assignment(text: &str) -> std::result::Result<(String, String), &'static str> {
    let (path, value) = text
        .split_once('=')
        .filter(|(path, _)| !path.is_empty())
        .ok_or("expected PATH=VALUE")?;
    Ok((path.to_owned(), value.to_owned()))
}

impl Set {
    pub async fn run(self, context: &mut Context) -> Result {
        let Set {
            target,
            assignments,
            unset,
        } = self;
        let (collection, id) = target.open(context, Access::Write).await?;
        let before = Arc::new(AtomicU64::new(0));
        let seen = before.clone();
        let edit = move |document: &mut Document| {
            seen.store(document.version(), Ordering::Relaxed);
            // The document's own type, which may extend the one that was named.
            let schema = document.schema();
            let values = assignments
                .iter()
                .map(|(path, text)| Ok((path.as_str(), schema.parse_value(path, text)?)));
            let values = values.collect::<coconut::Result<Vec<_>>>()?;
            document.set_many(values)?;
            unset
                .iter()
                .try_for_each(|path| document.unset(path).map(drop))
        };
        let document = collection.modify(id, edit).await?;
        target.report(
            &mut context.out,
            &document,
            Some(before.load(Ordering::Relaxed)),
        )
    }
}
