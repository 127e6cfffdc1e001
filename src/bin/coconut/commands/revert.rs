use crate::arguments::{Condition, Target};
use crate::context::{Access, Context};
use crate::failure::Result;
use crate::notices::Notices;

/// Put a document back to an earlier version, as a new revision
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut revert Person ann 3
  coconut revert Person ann 3 --path address")]
pub struct Revert {
    #[command(flatten)]
    target: Target,
    /// The version to go back to
    version: u64,
    /// Put back only this path
    #[arg(long)]
    path: Option<String>,
    #[command(flatten)]
    condition: Condition,
}

impl Revert {
    pub async fn run(self, context: &mut Context) -> Result {
        let (collection, id) = self.target.open(context, Access::Write).await?;
        // Only for the report. A deleted document has no version to read, and `revert` judges that.
        let before = collection
            .get(id.clone())
            .await
            .ok()
            .map(|document| document.version());

        let notices = Notices::default();
        let mut revert = collection
            .revert(id, self.version)
            .on_notice(notices.listener());
        if let Some(path) = &self.path {
            revert = revert.path(path);
        }
        if let Some(version) = self.condition.if_version {
            revert = revert.if_version(version);
        }
        let document = revert.await?;
        notices.finish();
        self.target.report(&mut context.out, &document, before)
    }
}
