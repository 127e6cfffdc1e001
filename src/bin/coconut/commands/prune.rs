use coconut::bson::doc;

use crate::arguments::{self, Consent};
use crate::context::{self, Access, Context};
use crate::failure::{Failure, Result};
use crate::progress;
use crate::render::{counted, number};

/// Erase old revisions, leaving a baseline
#[derive(clap::Args)]
#[command(
    after_help = "Without --before or --keep, each type's `retain` says what stays.

Examples:
  coconut prune
  coconut prune --before 2020-01-01
  coconut prune Person ann --keep 10 --yes"
)]
pub struct Prune {
    /// Only documents of this type
    #[arg(value_name = "TYPE")]
    type_name: Option<String>,
    /// Only the document with this _id
    #[arg(allow_negative_numbers = true)]
    id: Option<String>,
    /// Erase the revisions older than this
    #[arg(long, value_name = "TIME")]
    before: Option<String>,
    /// Keep the newest N revisions of each document
    #[arg(long, value_name = "N")]
    keep: Option<u64>,
    /// Count what would go, and erase nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    consent: Consent,
}

impl Prune {
    pub async fn run(self, context: &mut Context) -> Result {
        let before = arguments::time(&context.out.codec, "--before", self.before.as_deref())?;
        let database = context.open(Access::Write).await?;
        let mut collections = context::collections(&database, self.type_name.as_deref())?;
        if self.is_bare() {
            collections.retain(|collection| collection.schema().has_retention());
            if collections.is_empty() {
                let failure =
                    Failure::usage("there is no `retain` in the schemas to say what to prune");
                return Err(failure.hint("pass --before TIME or --keep N"));
            }
        }
        let shown_time = before.map(|time| context.out.codec.show_datetime(time));
        if !self.dry_run {
            self.consent.require(&self.action(shown_time))?;
        }

        let mut documents = 0;
        let mut revisions = 0;
        for collection in collections {
            let mut prune = collection.prune();
            if let Some(id) = &self.id {
                prune = prune.id(collection.parse_id(id).await?);
            }
            if let Some(time) = before {
                prune = prune.before(time);
            }
            if let Some(count) = self.keep {
                prune = prune.keep(count);
            }
            if self.dry_run {
                prune = prune.dry_run();
            }
            let pruned = progress::during("pruning", prune).await?;
            documents += pruned.documents;
            revisions += pruned.revisions;
        }

        let verb = if self.dry_run {
            "would erase"
        } else {
            "erased"
        };
        context.out.report(
            format!(
                "{verb} {} of {}",
                counted(revisions, "revision"),
                counted(documents, "document")
            ),
            doc! { "documents": number(documents), "revisions": number(revisions) },
        )
    }

    fn is_bare(&self) -> bool {
        self.before.is_none() && self.keep.is_none()
    }

    /// What the user is asked to agree to.
    fn action(&self, before: Option<String>) -> String {
        let whose = match (&self.type_name, &self.id) {
            (Some(name), Some(id)) => format!("{name} {id}"),
            (Some(name), None) => format!("every {name}"),
            (None, _) => "every document".to_owned(),
        };

        let mut action = format!("erase for good the history of {whose}");
        if self.is_bare() {
            action += ", as far as its type's `retain` allows";
        }
        if let Some(time) = before {
            action += &format!(" before {time}");
        }
        if let Some(count) = self.keep {
            action += &format!(", keeping the newest {}", counted(count, "revision"));
        }
        action
    }
}
