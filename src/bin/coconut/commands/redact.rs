use coconut::bson::doc;

use crate::arguments::{Consent, Target};
use crate::context::{Access, Context};
use crate::failure::Result;
use crate::{progress, render};

/// Erase a path from a document and from all its history
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut redact Person ann passport --message 'erasure request'")]
pub struct Redact {
    #[command(flatten)]
    target: Target,
    /// The dot path whose values are to go
    path: String,
    #[command(flatten)]
    consent: Consent,
}

impl Redact {
    pub async fn run(self, context: &mut Context) -> Result {
        let (collection, id) = self.target.open(context, Access::Write).await?;
        let document = render::named(&context.out, &self.target.type_name, &id)?;
        let what = format!("`{}` from {document} and its history", self.path);
        self.consent.require(&format!("erase {what} for good"))?;

        let written =
            progress::during("erasing", collection.redact(id.clone(), &self.path)).await?;
        context.out.report_write(
            format!("erased {what}"),
            doc! { "type": self.target.type_name, "id": id, "path": self.path },
            Some(written.operation),
        )
    }
}
