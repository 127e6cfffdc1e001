use crate::arguments::Target;
use crate::context::{Access, Context};
use crate::failure::Result;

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

        let revert = collection.revert(id, self.version);
        let document = match &self.path {
            Some(path) => revert.path(path).await?,
            None => revert.await?,
        };
        self.target.report(&mut context.out, &document, before)
    }
}
