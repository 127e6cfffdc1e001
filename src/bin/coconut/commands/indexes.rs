use coconut::bson::doc;
use coconut::{Collection, IndexState, IndexStatus};

use crate::context::{self, Access, Context};
use crate::failure::{PassedOver, Result};
use crate::output::Output;
use crate::table::Table;
use crate::{messages, progress};

/// Show the declared indexes against those that exist
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut indexes
  coconut indexes Person --apply --drop-undeclared")]
pub struct Indexes {
    /// Only this type
    #[arg(value_name = "TYPE")]
    type_name: Option<String>,
    /// Build the missing indexes, and replace those that obstruct
    #[arg(long)]
    apply: bool,
    /// Also drop the indexes that no schema declares, unless they are unmanaged
    #[arg(long, requires = "apply")]
    drop_undeclared: bool,
}

impl Indexes {
    pub async fn run(self, context: &mut Context) -> Result {
        let access = if self.apply {
            Access::Create
        } else {
            Access::Read
        };
        let database = context.open(access).await?;
        let collections = context::collections(&database, self.type_name.as_deref())?;

        let mut passed_over = PassedOver::among(&collections);
        if self.apply {
            for collection in &collections {
                let mut apply = collection.apply_indexes();
                if self.drop_undeclared {
                    apply = apply.drop_undeclared();
                }
                let outcome = progress::during("indexing", apply).await;
                if let Some(applied) = passed_over.unless_refused(outcome)? {
                    warn_of_replaced(collection, &applied.replaced);
                }
            }
        }
        list(&mut context.out, &collections).await?;
        passed_over.conclude()
    }
}

fn warn_of_replaced(collection: &Collection, replaced: &[IndexStatus]) {
    let name = collection.schema().name();
    for index in replaced {
        let note = index.note.as_deref().unwrap_or("it obstructed");
        messages::warning(format!("`{}` of {name} was replaced: {note}", index.name));
    }
}

async fn list(out: &mut Output, collections: &[Collection]) -> Result {
    let mut table = Table::new(&["type", "index", "state"]);
    let mut needs_applying = false;
    let mut notes = Vec::new();
    for collection in collections {
        let name = collection.schema().name();
        for index in collection.indexes().await? {
            needs_applying |= matches!(index.state, IndexState::Missing | IndexState::Obstructing);
            if let Some(note) = &index.note {
                notes.push(format!("`{}` of {name}: {note}", index.name));
            }

            let state = index.state.as_str();
            if out.is_json {
                out.value(doc! { "type": name, "index": index.name, "state": state })?;
            } else {
                table.row(out, [name.to_owned(), index.name, state.to_owned()])?;
            }
        }
    }
    table.finish(out)?;

    out.flush()?;
    for note in notes {
        messages::note(note);
    }
    if needs_applying {
        messages::hint("--apply builds the missing indexes and replaces those that obstruct");
    }
    Ok(())
}
