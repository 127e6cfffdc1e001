use coconut::OperationId;
use coconut::bson::doc;

use crate::context::{Access, Context};
use crate::failure::Result;
use crate::notices::Notices;
use crate::{progress, render};

/// Take back a whole operation, as new revisions
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut log --operation 6765f3a1c2d94e0b8a41d7f2
  coconut undo 6765f3a1c2d94e0b8a41d7f2")]
pub struct Undo {
    /// The id that the write printed, and that `log` shows
    operation: String,
    /// Say what would happen, and write nothing
    #[arg(long)]
    dry_run: bool,
}

impl Undo {
    pub async fn run(self, context: &mut Context) -> Result {
        let undone: OperationId = self.operation.parse()?;
        let database = context.open(Access::Write).await?;
        let notices = Notices::default();
        let mut undo = database.undo(undone).on_notice(notices.listener());
        if self.dry_run {
            undo = undo.dry_run();
        }
        let done = progress::during("undoing", undo).await?;
        notices.finish();

        let verb = if self.dry_run { "would put" } else { "put" };
        context.out.report_write(
            format!("{verb} back {}", render::counted(done.written, "document")),
            doc! { "written": render::number(done.written) },
            (done.written > 0 && !self.dry_run).then_some(done.operation),
        )
    }
}
