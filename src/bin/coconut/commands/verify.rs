use coconut::Verification;
use coconut::bson::doc;

use crate::context::{Access, Context};
use crate::failure::{Exit, Failure, Result};
use crate::output::Output;
use crate::progress;
use crate::render::{counted, number};

/// Replay all history against the live documents
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut verify
  coconut verify --repair --author ops")]
pub struct Verify {
    /// Record edits that other programs made as revisions
    #[arg(long)]
    repair: bool,
}

impl Verify {
    pub async fn run(self, context: &mut Context) -> Result {
        let access = if self.repair {
            Access::Write
        } else {
            Access::Read
        };
        let database = context.open(access).await?;

        let mut verify = database.verify();
        if self.repair {
            verify = verify.repair();
        }
        let found = progress::during("verifying", verify).await?;

        let reported = self.report(&mut context.out, &found);
        if found.faults.is_empty() {
            return reported;
        }
        reported.map_err(Failure::while_listing_faults)?;
        Err(Failure::Quiet(Exit::Data))
    }

    fn report(&self, out: &mut Output, found: &Verification) -> Result {
        for fault in &found.faults {
            let fields = doc! {
                "kind": fault.kind.as_str(),
                "collection": &fault.collection,
                "id": fault.id.clone(),
                "message": &fault.message,
            };
            out.report(fault, fields)?;
        }

        let Verification {
            documents,
            revisions,
            repaired,
            ..
        } = *found;
        let faults = found.faults.len() as u64;
        let mut sentence = [
            counted(documents, "document"),
            counted(revisions, "revision"),
            counted(faults, "fault"),
        ]
        .join(", ");
        if self.repair {
            sentence += &format!(", {repaired} repaired");
        }
        let fields = doc! {
            "documents": number(documents),
            "revisions": number(revisions),
            "faults": number(faults),
            "repaired": number(repaired),
        };
        if self.repair {
            out.report_write(sentence, fields, found.operation)
        } else {
            out.report(sentence, fields)
        }
    }
}
