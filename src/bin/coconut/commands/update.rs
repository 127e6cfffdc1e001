use coconut::bson::{Bson, Document, doc};
use coconut::codec::Codec;

use crate::context::{Access, Context};
use crate::failure::Result;
use crate::render::number;
use crate::{arguments, progress};

/// Change every document that matches a filter
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut update Person '{age: {$gte: 18}}' '{$set: {adult: true}}'
  coconut update Person '{name: \"Ann\"}' '{$inc: {visits: 1}}' --upsert
  coconut update Line '{}' '[{$set: {total: {$multiply: [\"$price\", \"$count\"]}}}]'")]
pub struct Update {
    /// The type to change
    #[arg(value_name = "TYPE")]
    type_name: String,
    /// A MongoDB filter; '{}' matches every document
    filter: String,
    /// MongoDB update operators, or a pipeline in brackets
    update: String,
    /// Create a document if none matches
    #[arg(long)]
    upsert: bool,
    /// The conditions for each $[name] in the update, as a list
    #[arg(long, value_name = "JSON")]
    array_filters: Option<String>,
    /// Variables that $expr and a pipeline read as $$name
    #[arg(long = "let", value_name = "JSON")]
    variables: Option<String>,
    /// Send the filter as it is, without the schema's checks and conversions
    #[arg(long)]
    raw: bool,
}

enum Changes {
    Operators(Document),
    Pipeline(Vec<Document>),
}

impl Changes {
    fn read(codec: &Codec, text: &str) -> Result<Changes> {
        match arguments::json(codec, "UPDATE", text)? {
            Bson::Array(_) => arguments::documents(codec, "UPDATE", text).map(Changes::Pipeline),
            _ => arguments::document(codec, "UPDATE", text).map(Changes::Operators),
        }
    }
}

impl Update {
    pub async fn run(self, context: &mut Context) -> Result {
        let codec = &context.out.codec;
        let filter = arguments::document(codec, "FILTER", &self.filter)?;
        let update = Changes::read(codec, &self.update)?;
        let variables = arguments::variables(codec, self.variables.as_deref())?;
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

        let query = collection.find(filter).let_vars(variables);
        let mut action = match update {
            Changes::Operators(operators) => query.update(operators),
            Changes::Pipeline(stages) => query.update_by_pipeline(stages),
        };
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
