use coconut::Blame as Line;
use coconut::bson::doc;

use super::history;
use crate::arguments::Target;
use crate::context::{Access, Context};
use crate::failure::Result;
use crate::table::Table;

/// Show who last changed each value in a document
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut blame Person ann")]
pub struct Blame {
    #[command(flatten)]
    target: Target,
}

impl Blame {
    pub async fn run(self, context: &mut Context) -> Result {
        let (collection, id) = self.target.open(context, Access::Read).await?;
        let (out, mut table) = (
            &mut context.out,
            Table::new(&[&["path"], &history::COLUMNS[..]].concat()),
        );
        for Line { path, entry, .. } in collection.blame(id).await? {
            if out.is_json {
                let mut fields = doc! { "path": path };
                fields.extend(history::fields(out, &entry));
                out.value(fields)?;
            } else {
                table.row(
                    out,
                    std::iter::once(path).chain(history::cells(out, &entry)?),
                )?;
            }
        }
        table.finish(out)
    }
}
