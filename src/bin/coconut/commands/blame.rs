use coconut::bson::doc;

use super::history;
use crate::arguments::Target;
use crate::context::{Access, Context};
use crate::failure::{Failure, Result};
use crate::render;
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
        let lines = collection.blame_with_doubts(id).await?;
        let (lines, doubts): (Vec<_>, Vec<_>) = lines.into_iter().partition(|line| line.is_certain);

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
        table.finish(out)?;

        let Some(first) = doubts.first() else {
            return Ok(());
        };
        let others = match doubts.len() - 1 {
            0 => String::new(),
            count => format!(" and {}", render::counted(count as u64, "other value")),
        };
        Err(Failure::data(format!(
            "cannot tell who wrote `{}`{others}: version {} left unclear which item of the list became which",
            first.path,
            first.entry.version(),
        ))
        .hint("a list of dicts can declare a `key`, which serves for its stored history too"))
    }
}
