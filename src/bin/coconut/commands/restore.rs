use crate::arguments::Target;
use crate::context::{Access, Context};
use crate::failure::Result;

/// Bring back a deleted document
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut restore Person ann")]
pub struct Restore {
    #[command(flatten)]
    target: Target,
}

impl Restore {
    pub async fn run(self, context: &mut Context) -> Result {
        let (collection, id) = self.target.open(context, Access::Write).await?;
        let document = collection.restore(id).await?;
        self.target.report(&mut context.out, &document, None)
    }
}
