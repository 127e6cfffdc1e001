use coconut::IndexState;
use coconut::bson::doc;

use crate::context::{self, Access, Context};
use crate::failure::Result;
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
        let database = context
            .open(if self.apply {
                Access::Create
            } else {
                Access::Read
            })
            .await?;
        let collections = context::collections(&database, self.type_name.as_deref())?;
        for collection in collections.iter().filter(|_| self.apply) {
            let apply = collection.apply_indexes();
            progress::during(
                "indexing",
                if self.drop_undeclared {
                    apply.drop_undeclared()
                } else {
                    apply
                },
            )
            .await?;
        }
        let (out, mut table) = (&mut context.out, Table::new(&["type", "index", "state"]));
        let mut needs_applying = false;
        for collection in &collections {
            let name = collection.schema().name();
            for index in collection.indexes().await? {
                needs_applying |=
                    matches!(index.state, IndexState::Missing | IndexState::Obstructing);
                let state = index.state.as_str();
                match out.is_json {
                    true => {
                        out.value(doc! { "type": name, "index": index.name, "state": state })?
                    }
                    false => table.row(out, [name.to_owned(), index.name, state.to_owned()])?,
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
}
