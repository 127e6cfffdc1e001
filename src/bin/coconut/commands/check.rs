use coconut::SchemaFault;
use coconut::bson::doc;

use crate::context::Context;
use crate::failure::{Exit, Failure, Result};
use crate::output::Output;
use crate::{messages, render};

/// Load the schemas and report every fault
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut check
  coconut check --schemas models.yaml")]
pub struct Check {}

impl Check {
    pub fn run(self, context: &mut Context) -> Result {
        let schemas = match context.schemas() {
            Ok(schemas) => schemas,
            Err(Failure::Schemas(faults)) if context.out.is_json => {
                // If the list cannot be written, the faults go to standard error.
                if list_as_json(&mut context.out, &faults).is_err() {
                    return Err(Failure::Schemas(faults));
                }
                return Err(Failure::Quiet(Exit::Usage));
            }
            Err(failure) => return Err(failure),
        };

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
}

fn list_as_json(out: &mut Output, faults: &[SchemaFault]) -> Result {
    for fault in faults {
        out.value(doc! {
            "file": messages::hide_passwords(fault.file().to_owned()),
            "line": fault.position().map(|(line, _)| render::number(line)),
            "column": fault.position().map(|(_, column)| render::number(column)),
            "message": fault.message(),
            "suggestion": fault.suggestion(),
        })?;
    }
    Ok(())
}
