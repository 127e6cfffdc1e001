use coconut::Dialect;

use crate::context::Context;
use crate::failure::Result;
use crate::messages;

/// Print a type as JSON Schema
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut json-schema Person > person.schema.json
  coconut json-schema Person --mongodb")]
pub struct JsonSchema {
    /// The type to describe
    #[arg(value_name = "TYPE")]
    type_name: String,
    /// Print the value of a MongoDB $jsonSchema validator instead
    #[arg(long)]
    mongodb: bool,
}

impl JsonSchema {
    pub fn run(self, context: &mut Context) -> Result {
        let dialect = if self.mongodb {
            Dialect::MongoDb
        } else {
            Dialect::Standard
        };
        let schema = context.schemas()?.get(&self.type_name)?;
        let exported = schema.json_schema(dialect);

        context.out.value(exported.schema)?;
        for what in &exported.omitted {
            messages::warning(format!("not expressed: {what}"));
        }
        Ok(())
    }
}
