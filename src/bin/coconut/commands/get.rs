use serde::de::IgnoredAny;

use crate::arguments::Target;
use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::render;

/// Print one document, or one value in it
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut get Person 5ca4bbcea2dd94ee58162a68
  coconut get Person ann address.city --at-version 3
  coconut get Person ann --as-of '2024-12-31 18:00'")]
pub struct Get {
    #[command(flatten)]
    target: Target,
    /// A dot path [default: the whole document]
    path: Option<String>,
    /// As it was at this version
    #[arg(long, value_name = "N", conflicts_with = "as_of")]
    at_version: Option<u64>,
    /// As it was at this time
    #[arg(long, value_name = "TIME")]
    as_of: Option<String>,
}

impl Get {
    pub async fn run(self, context: &mut Context) -> Result {
        let collection = context
            .view(&self.target.type_name, self.as_of.as_deref())
            .await?;
        let id = collection.parse_id(&self.target.id).await?;
        let document = match self.at_version {
            Some(version) => collection.get_at_version(id.clone(), version).await?,
            None => collection.get(id.clone()).await?,
        };

        let out = &mut context.out;
        let Some(path) = self.path.filter(|path| !path.is_empty()) else {
            return out.document(&document);
        };
        let Some(value) = document.get_path(&path) else {
            // This fails if the path could name nothing at all, and says why.
            document.get::<IgnoredAny>(&path)?;
            let name = render::named(out, &self.target.type_name, &id)?;
            return Err(Failure::data(format!("{name} has nothing at `{path}`")));
        };
        out.value(value.clone())
    }
}
