use std::fs;
use std::path::{Path, PathBuf};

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
        if resolved(&self.target) == resolved(&context.options.db) {
            return Err(Failure::usage("the target is the database itself"));
        }

        let source = context.open(Access::Read).await?;
        let schemas = source.schemas().clone();
        let target = context
            .open_at(&self.target, schemas, Access::Create)
            .await?;
        let copied = progress::during("copying", source.copy_to(&target)).await?;

        let counts = [
            counted(copied.documents, "document"),
            counted(copied.revisions, "revision"),
            counted(copied.attachments, "attachment"),
        ];
        let fields = doc! {
            "documents": number(copied.documents),
            "revisions": number(copied.revisions),
            "attachments": number(copied.attachments),
        };
        context
            .out
            .report(format!("copied {}", counts.join(", ")), fields)
    }
}

/// The file behind any links. A URL, or a file that is yet to be made, stays as it is.
fn resolved(location: &Path) -> PathBuf {
    fs::canonicalize(location).unwrap_or_else(|_| location.to_owned())
}
