use coconut::Migrated;
use coconut::bson::doc;

use crate::context::{self, Access, Context};
use crate::failure::{Exit, Failure, Result};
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
        let database = context
            .open(if self.dry_run {
                Access::Read
            } else {
                Access::Write
            })
            .await?;
        let (mut reported, mut has_failures) = (Ok(()), false);
        for collection in context::collections(&database, self.type_name.as_deref())? {
            let migrate = if self.dry_run {
                collection.migrate().dry_run()
            } else {
                collection.migrate()
            };
            let Migrated {
                operation,
                migrated,
                failures,
                ..
            } = progress::during("migrating", migrate).await?;
            let name = collection.schema().name();
            for coconut::MigrationFailure { id, error, .. } in &failures {
                messages::error(format!(
                    "{}: {error}",
                    render::named(&context.out, name, id)?
                ));
            }
            has_failures |= !failures.is_empty();
            let failed = failures.len() as u64;
            let note = if self.dry_run {
                " (dry run: nothing was written)"
            } else {
                ""
            };
            // A closed pipe must not stop the work halfway through the types.
            reported = reported.and(context.out.report_write(
                format!("{name}: {migrated} migrated, {failed} failed{note}"),
                doc! { "type": name, "migrated": number(migrated), "failed": number(failed) },
                (migrated > 0 && !self.dry_run).then_some(operation),
            ));
        }
        if has_failures {
            Err(Failure::Quiet(Exit::Data))
        } else {
            reported
        }
    }
}
