use coconut::bson::doc;

use crate::context::{self, Access, Context};
use crate::failure::{PassedOver, Result};
use crate::{progress, render};

/// Start the history of documents that another program wrote
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut adopt --db mongodb://localhost/shop
  coconut adopt Person --db mongodb://localhost/shop")]
pub struct Adopt {
    /// Only this type
    #[arg(value_name = "TYPE")]
    type_name: Option<String>,
}

impl Adopt {
    pub async fn run(self, context: &mut Context) -> Result {
        let database = context.open(Access::Write).await?;

        let mut reported = Ok(());
        let collections = context::collections(&database, self.type_name.as_deref())?;
        let mut passed_over = PassedOver::among(&collections);
        for collection in collections {
            let outcome = progress::during("adopting", collection.adopt()).await;
            let Some(done) = passed_over.unless_refused(outcome)? else {
                continue;
            };
            let name = collection.schema().name();
            let report = context.out.report_write(
                format!("{name}: {} adopted", done.written),
                doc! { "type": name, "adopted": render::number(done.written) },
                (done.written > 0).then_some(done.operation),
            );
            // A closed pipe must not stop the work halfway through the types.
            reported = reported.and(report);
        }
        passed_over.conclude().and(reported)
    }
}
