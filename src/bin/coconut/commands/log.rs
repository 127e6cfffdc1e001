use coconut::bson::{Document, doc};
use coconut::codec::printable;
use coconut::{OperationId, Revision, RevisionKind};

use crate::context::{Access, Context};
use crate::failure::Result;
use crate::output::Output;
use crate::{arguments, render};

/// List revisions, newest first
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut log --limit 20
  coconut log Person ann
  coconut log Person --author bo --since 2024-12-01 --json
  coconut log Person --kind delete
  coconut log --path address.city --metadata '{ticket: 7}'")]
pub struct Log {
    /// Only documents of this type
    #[arg(value_name = "TYPE")]
    type_name: Option<String>,
    /// Only the document with this _id
    #[arg(allow_negative_numbers = true)]
    id: Option<String>,
    /// Only from this time on
    #[arg(long, value_name = "TIME")]
    since: Option<String>,
    /// Only up to this time
    #[arg(long, value_name = "TIME")]
    until: Option<String>,
    /// Only the revisions of this operation
    #[arg(long, value_name = "ID")]
    operation: Option<String>,
    /// Only revisions of these kinds, such as `delete` or `revert,undo`
    #[arg(long, value_name = "KIND", value_delimiter = ',')]
    kind: Vec<RevisionKind>,
    /// Only the revisions that changed the value at this dot path
    #[arg(long)]
    path: Option<String>,
    /// Print at most N revisions
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
}

impl Log {
    pub async fn run(self, context: &mut Context) -> Result {
        let mut revisions = self.selection(context).await?.stream();
        let out = &mut context.out;
        while let Some(revision) = revisions.next().await {
            let revision = revision?;
            if out.is_json {
                out.value(fields(out, &revision))?;
            } else {
                show(out, &revision)?;
            }
        }
        Ok(())
    }

    async fn selection(&self, context: &mut Context) -> Result<coconut::Log> {
        let since = arguments::time(&context.out.codec, "--since", self.since.as_deref())?;
        let until = arguments::time(&context.out.codec, "--until", self.until.as_deref())?;
        let operation: Option<OperationId> =
            self.operation.as_deref().map(str::parse).transpose()?;
        let database = context.open(Access::Read).await?;

        let mut log = database.log();
        if let Some(name) = &self.type_name {
            log = match &self.id {
                Some(id) => log.of_document(name, database.collection(name)?.parse_id(id).await?),
                None => log.of_type(name),
            };
        }
        if let Some(time) = since {
            log = log.since(time);
        }
        if let Some(time) = until {
            log = log.until(time);
        }
        if let Some(author) = &context.options.author {
            log = log.author(author);
        }
        if let Some(operation) = operation {
            log = log.operation(operation);
        }
        for &kind in &self.kind {
            log = log.kind(kind);
        }
        if let Some(path) = &self.path {
            log = log.path(path);
        }
        if let Some(filter) = context.metadata()? {
            log = log.metadata(filter);
        }
        if let Some(count) = self.limit {
            log = log.limit(count);
        }
        Ok(log)
    }
}

fn show(out: &mut Output, revision: &Revision) -> Result {
    let document = render::named(out, revision.type_name(), revision.id())?;
    let heading = format!(
        "{} {document}, version {}",
        revision.kind().as_str(),
        revision.version()
    );
    out.line(out.paint(render::HEADING, &heading))?;

    let date = out.codec.show_datetime(revision.date());
    let author = revision
        .author()
        .map(|name| format!(" by {}", printable(name)))
        .unwrap_or_default();
    out.line(format!(
        "  {date}{author}, operation {}",
        revision.operation()
    ))?;
    if let Some(message) = revision.message() {
        out.line(format!("  {}", printable(message)))?;
    }

    let fit = if out.is_terminal {
        render::shortened
    } else {
        std::convert::identity
    };
    for change in revision.changes() {
        for line in render::change_lines(out, change, fit)? {
            out.line(format!("  {line}"))?;
        }
    }
    out.line("")
}

fn fields(out: &Output, revision: &Revision) -> Document {
    let mut fields = doc! {
        "type": revision.type_name(),
        "id": revision.id(),
        "version": render::number(revision.version()),
        "kind": revision.kind().as_str(),
        "operation": revision.operation().to_string(),
        "date": out.codec.show_datetime(revision.date()),
        "author": revision.author(),
        "message": revision.message(),
        "changes": revision.changes().iter().map(render::change_fields).collect::<Vec<_>>(),
    };
    if let Some(metadata) = revision.metadata() {
        fields.insert("metadata", metadata);
    }
    fields
}
