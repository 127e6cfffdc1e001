use crate::arguments::Target;
use crate::context::{Access, Context};
use crate::failure::Result;
use crate::render;

/// Show what differs between two versions of a document
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut diff Person ann 1 4")]
pub struct Diff {
    #[command(flatten)]
    target: Target,
    /// The version to start from
    from: u64,
    /// The version to compare it with
    to: u64,
}

impl Diff {
    pub async fn run(self, context: &mut Context) -> Result {
        let (collection, id) = self.target.open(context, Access::Read).await?;
        let changes = collection.diff(id, self.from, self.to).await?;

        let out = &mut context.out;
        for change in &changes {
            if out.is_json {
                out.value(render::change_fields(change))?;
            } else {
                for line in render::change_lines(out, change, std::convert::identity)? {
                    out.line(line)?;
                }
            }
        }
        Ok(())
    }
}
