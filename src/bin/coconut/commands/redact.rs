use coconut::bson::doc;

use crate::arguments::{Consent, Target};
use crate::context::{Access, Context};
use crate::failure::Result;
use crate::notices::Notices;
use crate::progress;
use crate::render::{self, counted, number};

/// Erase a path from a document and from all its history
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut redact Person ann passport --message 'erasure request'
  coconut redact Person --withheld")]
pub struct Redact {
    /// The document's type
    #[arg(value_name = "TYPE")]
    type_name: String,
    /// Its _id
    #[arg(allow_negative_numbers = true, required_unless_present = "withheld")]
    id: Option<String>,
    /// The dot path whose values are to go
    #[arg(required_unless_present = "withheld")]
    path: Option<String>,
    /// Erase what was recorded of masked and unrecorded fields before they were; the present values stay
    #[arg(long, conflicts_with = "path")]
    withheld: bool,
    #[command(flatten)]
    consent: Consent,
}

impl Redact {
    pub async fn run(self, context: &mut Context) -> Result {
        match (&self.id, &self.path) {
            (Some(id), Some(path)) => {
                let target = Target {
                    type_name: self.type_name.clone(),
                    id: id.clone(),
                };
                self.erase_path(context, target, path).await
            }
            _ => self.erase_withheld(context).await,
        }
    }

    async fn erase_path(&self, context: &mut Context, target: Target, path: &str) -> Result {
        let (collection, id) = target.open(context, Access::Write).await?;
        let document = render::named(&context.out, &self.type_name, &id)?;
        let what = format!("`{path}` from {document} and its history");
        self.consent.require(&format!("erase {what} for good"))?;

        let notices = Notices::default();
        let redact = collection
            .redact(id.clone(), path)
            .on_notice(notices.listener());
        let done = progress::during("erasing", redact).await?;
        notices.finish();

        let revisions = counted(done.erased.revisions, "revision");
        let sentence = match (done.erased.documents, done.erased.revisions) {
            (0, 0) => format!("nothing to erase: no version of {document} holds `{path}`"),
            (0, _) => format!("erased {what}: it was in {revisions}"),
            _ => format!("erased {what}: it was in the document and {revisions}"),
        };
        let fields = doc! {
            "type": &self.type_name,
            "id": id,
            "path": path,
            "documents": number(done.erased.documents),
            "revisions": number(done.erased.revisions),
        };
        context
            .out
            .report_write(sentence, fields, Some(done.operation))
    }

    async fn erase_withheld(&self, context: &mut Context) -> Result {
        let collection = context.collection(&self.type_name, Access::Write).await?;
        let mut redact = collection.redact_withheld();
        let mut whose = format!("every {}", self.type_name);
        if let Some(id) = &self.id {
            redact = redact.id(collection.parse_id(id).await?);
            whose = format!("{} {id}", self.type_name);
        }
        self.consent.require(&format!(
            "erase for good the masked and unrecorded values in the history of {whose}"
        ))?;

        let done = progress::during("erasing", redact).await?;
        let sentence = if done.written == 0 {
            format!("nothing to erase: the history of {whose} holds no masked or unrecorded value")
        } else {
            let revisions = counted(done.erased.revisions, "revision");
            format!(
                "erased the masked and unrecorded values in {revisions} of {}",
                counted(done.written, "document")
            )
        };
        let fields = doc! { "type": &self.type_name, "written": number(done.written), "revisions": number(done.erased.revisions) };
        context.out.report_write(
            sentence,
            fields,
            (done.written > 0).then_some(done.operation),
        )
    }
}
