use crate::arguments::{Condition, Target};
use crate::context::{Access, Context};
use crate::failure::Result;
use crate::notices::Notices;

/// Bring back a deleted document
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut restore Person ann")]
pub struct Restore {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    condition: Condition,
}

impl Restore {
    pub async fn run(self, context: &mut Context) -> Result {
        let (collection, id) = self.target.open(context, Access::Write).await?;
        let notices = Notices::default();
        let mut restore = collection.restore(id).on_notice(notices.listener());
        if let Some(version) = self.condition.if_version {
            restore = restore.if_version(version);
        }
        let document = restore.await?;
        notices.finish();
        self.target.report(&mut context.out, &document, None)
    }
}
