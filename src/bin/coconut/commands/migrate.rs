use coconut::Migrated;
use coconut::bson::doc;

use crate::context::{self, Access, Context};
use crate::failure::{Exit, Failure, PassedOver, Result};
use crate::output::Output;
use crate::render::{self, number};
use crate::{messages, progress};

/// Carry stored documents to the current version of their type
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut migrate --dry-run
  coconut migrate Person")]
pub struct Migrate {
    /// Only this type
    #[arg(value_name = "TYPE")]
    type_name: Option<String>,
    /// Check and count, but write nothing
    #[arg(long)]
    dry_run: bool,
}

impl Migrate {
    pub async fn run(self, context: &mut Context) -> Result {
        let access = if self.dry_run {
            Access::Read
        } else {
            Access::Write
        };
        let database = context.open(access).await?;

        let mut reported = Ok(());
        let mut has_failures = false;
        let collections = context::collections(&database, self.type_name.as_deref())?;
        let mut passed_over = PassedOver::among(&collections);
        for collection in collections {
            let mut migrate = collection.migrate();
            if self.dry_run {
                migrate = migrate.dry_run();
            }
            let outcome = progress::during("migrating", migrate).await;
            let Some(done) = passed_over.unless_refused(outcome)? else {
                continue;
            };

            let name = collection.schema().name();
            for failure in &done.failures {
                let document = render::named(&context.out, name, &failure.id)?;
                messages::error(format!("{document}: {}", failure.error));
                has_failures = true;
            }
            // A closed pipe must not stop the work halfway through the types.
            reported = reported.and(self.report(&mut context.out, name, &done));
        }

        passed_over.conclude()?;
        if has_failures {
            return Err(Failure::Quiet(Exit::Data));
        }
        reported
    }

    fn report(&self, out: &mut Output, type_name: &str, done: &Migrated) -> Result {
        let migrated = done.migrated;
        let failed = done.failures.len() as u64;
        let mut sentence = format!("{type_name}: {migrated} migrated, {failed} failed");
        let mut fields =
            doc! { "type": type_name, "migrated": number(migrated), "failed": number(failed) };
        if done.moved > 0 {
            sentence += &format!(", {} moved from an earlier collection", done.moved);
            fields.insert("moved", number(done.moved));
        }
        if self.dry_run {
            sentence += " (dry run: nothing was written)";
        }
        out.report_write(
            sentence,
            fields,
            (migrated > 0 && !self.dry_run).then_some(done.operation),
        )
    }
}
