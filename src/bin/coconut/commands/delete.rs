use coconut::Written;
use coconut::bson::doc;

use crate::arguments::Target;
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
}

impl Delete {
    pub async fn run(self, context: &mut Context) -> Result {
        let (collection, id) = self.target.open(context, Access::Write).await?;
        let Written {
            operation, written, ..
        } = collection.delete(id.clone()).await?;
        let mut sentence = format!(
            "deleted {}",
            render::named(&context.out, &self.target.type_name, &id)?
        );
        if written > 1 {
            sentence += &format!(
                "; delete rules reached {}",
                render::counted(written - 1, "other document")
            );
        }
        let fields =
            doc! { "type": self.target.type_name, "id": id, "written": render::number(written) };
        context
            .out
            .report_write(sentence, fields, (written > 0).then_some(operation))
    }
}
