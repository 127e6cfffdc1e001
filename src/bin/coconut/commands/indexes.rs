use coconut::bson::doc;
use coconut::{Collection, IndexState};

use crate::context::{self, Access, Context};
use crate::failure::Result;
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
    /// Also drop the indexes that no schema declares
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

        if self.apply {
            for collection in &collections {
                let mut apply = collection.apply_indexes();
                if self.drop_undeclared {
                    apply = apply.drop_undeclared();
                }
                progress::during("indexing", apply).await?;
            }
        }
        list(&mut context.out, &collections).await
    }
}

async fn list(out: &mut Output, collections: &[Collection]) -> Result {
    let mut table = Table::new(&["type", "index", "state"]);
    let mut needs_applying = false;
    for collection in collections {
        let name = collection.schema().name();
        for index in collection.indexes().await? {
            needs_applying |= matches!(index.state, IndexState::Missing | IndexState::Obstructing);
            let state = index.state.as_str();
            if out.is_json {
                out.value(doc! { "type": name, "index": index.name, "state": state })?;
            } else {
                table.row(out, [name.to_owned(), index.name, state.to_owned()])?;
            }
        }
    }
    table.finish(out)?;

    if needs_applying {
        out.flush()?;
        messages::hint("--apply builds the missing indexes and replaces those that obstruct");
    }
    Ok(())
}
