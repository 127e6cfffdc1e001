use coconut::bson::doc;

use crate::context::{Access, Context};
use crate::failure::Result;
use crate::render::number;
use crate::{arguments, progress};

/// Change every document that matches a filter
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut update Person '{age: {$gte: 18}}' '{$set: {adult: true}}'
  coconut update Person '{name: \"Ann\"}' '{$inc: {visits: 1}}' --upsert")]
pub struct Update {
    /// The type to change
    #[arg(value_name = "TYPE")]
    type_name: String,
    /// A MongoDB filter; '{}' matches every document
    filter: String,
    /// MongoDB update operators
    update: String,
    /// Create a document if none matches
    #[arg(long)]
    upsert: bool,
    /// The conditions for each $[name] in the update, as a list
    #[arg(long, value_name = "JSON")]
    array_filters: Option<String>,
    /// Send the filter as it is, without the schema's checks and conversions
    #[arg(long)]
    raw: bool,
}

impl Update {
    pub async fn run(self, context: &mut Context) -> Result {
        let codec = &context.out.codec;
        let filter = arguments::document(codec, "FILTER", &self.filter)?;
        let update = arguments::document(codec, "UPDATE", &self.update)?;
        let array_filters = self
            .array_filters
            .map(|list| arguments::documents(codec, "--array-filters", &list))
            .transpose()?;

        let access = if self.upsert {
            Access::Create
        } else {
            Access::Write
        };
        let collection = context.collection(&self.type_name, access).await?;

        let mut action = collection.update_many(filter, update);
        if self.upsert {
            action = action.upsert();
        }
        if let Some(filters) = array_filters {
            action = action.array_filters(filters);
        }
        if self.raw {
            action = action.raw();
        }
        let done = progress::during("updating", action).await?;

        context.out.report_write(
            format!("{} matched, {} written", done.matched, done.written),
            doc! { "matched": number(done.matched), "written": number(done.written) },
            (done.written > 0).then_some(done.operation),
        )
    }
}
