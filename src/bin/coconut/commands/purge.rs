use coconut::bson::doc;

use crate::arguments::{Consent, Target};
use crate::context::{Access, Context};
use crate::failure::Result;
use crate::{progress, render};

/// Erase a document and all its history
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut purge Person ann --yes")]
pub struct Purge {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    consent: Consent,
}

impl Purge {
    pub async fn run(self, context: &mut Context) -> Result {
        let (collection, id) = self.target.open(context, Access::Write).await?;
        let document = render::named(&context.out, &self.target.type_name, &id)?;
        let what = format!("{document} and its history");
        self.consent.require(&format!("erase {what} for good"))?;

        progress::during("erasing", collection.purge(id.clone())).await?;
        context.out.report(
            format!("erased {what}"),
            doc! { "type": self.target.type_name, "id": id },
        )
    }
}
