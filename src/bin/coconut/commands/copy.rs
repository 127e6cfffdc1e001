use std::fs;
use std::path::PathBuf;

use coconut::Copied;
use coconut::bson::doc;

use crate::context::{Access, Context};
use crate::failure::{Failure, Result};
use crate::progress;
use crate::render::{counted, number};

/// Copy the database, with its history and attachments, to a file or a server
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut copy mongodb://localhost/shop
  coconut copy backup.db --db mongodb://localhost/shop")]
pub struct Copy {
    /// A file, or a mongodb:// URL
    target: PathBuf,
}

impl Copy {
    pub async fn run(self, context: &mut Context) -> Result {
        let real = |path: &PathBuf| fs::canonicalize(path).unwrap_or_else(|_| path.clone());
        if real(&self.target) == real(&context.options.db) {
            return Err(Failure::usage("the target is the database itself"));
        }
        let source = context.open(Access::Read).await?;
        let target = context
            .open_at(&self.target, source.schemas().clone(), Access::Create)
            .await?;
        let Copied {
            documents,
            revisions,
            attachments,
            ..
        } = progress::during("copying", source.copy_to(&target)).await?;
        let counts = [
            counted(documents, "document"),
            counted(revisions, "revision"),
            counted(attachments, "attachment"),
        ];
        context.out.report(
            format!("copied {}", counts.join(", ")),
            doc! { "documents": number(documents), "revisions": number(revisions), "attachments": number(attachments) },
        )
    }
}
