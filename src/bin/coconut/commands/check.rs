use coconut::bson::doc;

use crate::context::Context;
use crate::failure::{Exit, Failure, Result};
use crate::{messages, render};

/// Load the schemas and report every fault
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut check
  coconut check --schemas models.yaml")]
pub struct Check {}

impl Check {
    pub fn run(self, context: &mut Context) -> Result {
        match context.schemas() {
            Ok(schemas) => {
                let names: Vec<String> = schemas
                    .iter()
                    .map(|schema| schema.name().to_owned())
                    .collect();
                let types = render::counted(names.len() as u64, "type");
                context.out.report(
                    format!("no faults in {types}: {}", names.join(", ")),
                    doc! { "types": names },
                )
            }
            Err(Failure::Schemas(faults)) if context.out.is_json => {
                let listed = faults.iter().try_for_each(|fault| {
                    context.out.value(doc! {
                        "file": messages::hide_passwords(fault.file().to_owned()),
                        "line": fault.position().map(|(line, _)| render::number(line)),
                        "column": fault.position().map(|(_, column)| render::number(column)),
                        "message": fault.message(),
                        "suggestion": fault.suggestion(),
                    })
                });
                // If the list cannot be written, the faults go to standard error.
                Err(listed.map_or(Failure::Schemas(faults), |()| Failure::Quiet(Exit::Usage)))
            }
            Err(failure) => Err(failure),
        }
    }
}
