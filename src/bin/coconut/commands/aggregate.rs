use crate::arguments;
use crate::context::{Access, Context};
use crate::failure::Result;

/// Run an aggregation pipeline
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut aggregate Person '[{$group: {_id: \"$age\", people: {$sum: 1}}}, {$sort: {_id: 1}}]'")]
pub struct Aggregate {
    /// The type whose documents go in
    #[arg(value_name = "TYPE")]
    type_name: String,
    /// A list of stages
    pipeline: String,
}

impl Aggregate {
    pub async fn run(self, context: &mut Context) -> Result {
        let stages = arguments::documents(&context.out.codec, "PIPELINE", &self.pipeline)?;
        let collection = context.collection(&self.type_name, Access::Read).await?;

        let mut results = collection.aggregate(stages);
        while let Some(result) = results.next().await {
            context.out.value(result?)?;
        }
        Ok(())
    }
}
