use crate::arguments;
use crate::context::Context;
use crate::failure::Result;

/// Run an aggregation pipeline
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut aggregate Person '[{$group: {_id: \"$age\", people: {$sum: 1}}}, {$sort: {_id: 1}}]'
  coconut aggregate Order '{$sortByCount: \"$status\"}' --as-of 2024-12-31")]
pub struct Aggregate {
    /// The type whose documents go in
    #[arg(value_name = "TYPE")]
    type_name: String,
    /// A list of stages
    pipeline: String,
    /// Run it on the documents as they were at this time, in its joins too
    #[arg(long, value_name = "TIME")]
    as_of: Option<String>,
    /// Variables that the pipeline reads as $$name, such as '{rate: 0.25}'
    #[arg(long = "let", value_name = "JSON")]
    variables: Option<String>,
}

impl Aggregate {
    pub async fn run(self, context: &mut Context) -> Result {
        let stages = arguments::documents(&context.out.codec, "PIPELINE", &self.pipeline)?;
        let variables = arguments::variables(&context.out.codec, self.variables.as_deref())?;
        let collection = context.view(&self.type_name, self.as_of.as_deref()).await?;

        let mut results = collection.aggregate_with(stages, variables);
        while let Some(result) = results.next().await {
            context.out.value(result?)?;
        }
        Ok(())
    }
}
