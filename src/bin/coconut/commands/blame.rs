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
        let lines = collection.blame(id).await?;

        let out = &mut context.out;
        let mut table = Table::new(&[&["path"], &history::COLUMNS[..]].concat());
        for line in lines {
            if out.is_json {
                let mut fields = doc! { "path": line.path };
                fields.extend(history::fields(out, &line.entry));
                out.value(fields)?;
            } else {
                let mut cells = vec![line.path];
                cells.extend(history::cells(out, &line.entry)?);
                table.row(out, cells)?;
            }
        }
        table.finish(out)
    }
}
