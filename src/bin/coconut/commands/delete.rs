use coconut::bson::doc;

use crate::arguments::{Condition, Target};
use crate::context::{Access, Context};
use crate::failure::Result;
use crate::render;

/// Delete a document, keeping its history
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut delete Person ann --message 'left the club'")]
pub struct Delete {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    condition: Condition,
}

impl Delete {
    pub async fn run(self, context: &mut Context) -> Result {
        let (collection, id) = self.target.open(context, Access::Write).await?;
        let mut deletion = collection.delete(id.clone());
        if let Some(version) = self.condition.if_version {
            deletion = deletion.if_version(version);
        }
        let done = deletion.await?;

        let out = &mut context.out;
        let name = render::named(out, &self.target.type_name, &id)?;
        let mut sentence = format!("deleted {name}");
        if done.written > 1 {
            let others = render::counted(done.written - 1, "other document");
            sentence += &format!("; delete rules reached {others}");
        }
        let fields = doc! {
            "type": self.target.type_name,
            "id": id,
            "written": render::number(done.written),
        };
        out.report_write(
            sentence,
            fields,
            (done.written > 0).then_some(done.operation),
        )
    }
}
