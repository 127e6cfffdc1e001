//! Arguments that several commands take.

use coconut::Collection;
use coconut::bson::{Bson, DateTime, Document, doc};
use coconut::codec::{Codec, JsonSyntax};

use crate::context::{Access, Context};
use crate::failure::{Failure, Result};
use crate::output::Output;
use crate::{messages, render};

// One document. A doc comment here would become the help of each command that takes it.
#[derive(clap::Args)]
pub struct Target {
    /// The document's type
    #[arg(value_name = "TYPE")]
    pub type_name: String,
    /// Its _id
    #[arg(allow_negative_numbers = true)]
    pub id: String,
}

impl Target {
    pub async fn open(&self, context: &mut Context, access: Access) -> Result<(Collection, Bson)> {
        let collection = context.collection(&self.type_name, access).await?;
        let id = collection.parse_id(&self.id).await?;
        Ok((collection, id))
    }

    /// Reports the version that a write left the document at. `before` is the one that it had.
    pub fn report(
        &self,
        out: &mut Output,
        document: &coconut::Document,
        before: Option<u64>,
    ) -> Result {
        let id: Bson = document.id().into();
        let version = document.version();
        let is_changed = before != Some(version);

        let name = render::named(out, &self.type_name, &id)?;
        let state = match document.last_operation() {
            _ if is_changed => "now",
            // Only fields that history does not record have changed.
            Some(_) => "saved, and still",
            None => "unchanged",
        };
        out.report_write(
            format!("{name} is {state} at version {version}"),
            doc! { "type": &self.type_name, "id": id, "version": render::number(version) },
            document.last_operation().filter(|_| is_changed),
        )
    }
}

#[derive(clap::Args)]
pub struct Condition {
    /// Only if the document is at this version
    #[arg(long, value_name = "N")]
    pub if_version: Option<u64>,
}

#[derive(clap::Args)]
pub struct Consent {
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
}

impl Consent {
    /// Goes on only if the user has agreed to `action`, by the flag or at the terminal.
    pub fn require(&self, action: &str) -> Result {
        if self.yes {
            Ok(())
        } else {
            messages::confirm(action)
        }
    }
}

/// Reads the argument called `name` as a document in Extended JSON or the shell's syntax.
pub fn document(codec: &Codec, name: &str, text: &str) -> Result<Document> {
    match json(codec, name, text)? {
        Bson::Document(document) => Ok(document),
        _ => Err(Failure::usage(format!(
            "{name} must be a document, in braces"
        ))),
    }
}

/// Reads `--let`.
pub fn variables(codec: &Codec, text: Option<&str>) -> Result<Document> {
    text.map_or(Ok(Document::new()), |text| document(codec, "--let", text))
}

/// Reads a list of documents. One alone needs no brackets.
pub fn documents(codec: &Codec, name: &str, text: &str) -> Result<Vec<Document>> {
    let items = match json(codec, name, text)? {
        Bson::Array(items) => items,
        one => vec![one],
    };

    let mut documents = Vec::new();
    for item in items {
        let Bson::Document(document) = item else {
            return Err(Failure::usage(format!(
                "{name} must be a list of documents"
            )));
        };
        documents.push(document);
    }
    Ok(documents)
}

/// Reads a time, written plainly or as it is printed inside a document.
pub fn time(codec: &Codec, name: &str, text: Option<&str>) -> Result<Option<DateTime>> {
    let Some(text) = text else {
        return Ok(None);
    };
    if let Ok(Bson::DateTime(time)) = codec.parse_json(text, JsonSyntax::Lenient) {
        return Ok(Some(time));
    }
    match codec.parse_datetime(text) {
        Ok(time) => Ok(Some(time)),
        Err(error) => Err(Failure::usage(error).within(name)),
    }
}

pub fn json(codec: &Codec, name: &str, text: &str) -> Result<Bson> {
    codec
        .parse_json(text, JsonSyntax::Lenient)
        .map_err(|error| {
            Failure::usage(error)
                .within(name)
                .hint("write JSON, in single quotes so that the shell leaves it alone")
        })
}
