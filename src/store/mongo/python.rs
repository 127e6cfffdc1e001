//! Python Coconut's records, which may lie beside ours in `Revision`.

use bson::oid::ObjectId;

use super::command::{between, find, object};
use super::layout::{self, REVISIONS};
use super::server::{Reading, Server};
use super::sharding::delete_surely;
use crate::Result;
use crate::revision::{Redaction, mark_path, without_marks};
use crate::value::{Builder, Value, View};

/// It names a document by a DBRef whose id is hex text, so only one with an ObjectId has records.
fn of_document(collection: &str, id: View<'_>) -> Option<Builder> {
    let item = Builder::doc()
        .with("$ref", collection)
        .with("$id", id.as_object_id()?.to_hex().as_str());
    Some(Builder::doc().with("item", object("$eq", item)))
}

/// Whether there is any at all. Theirs have an ObjectId as `_id`.
pub(super) async fn has_records(server: &Server) -> Result<bool> {
    let [first, last] = [0x00, 0xFF].map(|byte| ObjectId::from_bytes([byte; 12]).into());
    let command = find(REVISIONS, object("_id", between(first, last))).with("limit", 1);
    let found = server.all(command, Reading::Newest, |_| Ok(())).await?;
    Ok(!found.is_empty())
}

/// Oldest first.
pub(super) async fn records(server: &Server, collection: &str, id: View<'_>) -> Result<Vec<Value>> {
    let Some(filter) = of_document(collection, id) else {
        return Ok(Vec::new());
    };
    let oldest_first = Builder::doc().with("date", 1).with("_id", 1);
    let command = find(REVISIONS, filter).with("sort", oldest_first);
    server.all(command, Reading::Newest, layout::plain).await
}

pub(super) async fn delete_all(server: &Server, collection: &str, id: View<'_>) -> Result<()> {
    if let Some(filter) = of_document(collection, id) {
        delete_surely(server, REVISIONS, &[filter.finish()]).await?;
    }
    Ok(())
}

/// Deletes the records up to and including the millisecond `date`.
pub(super) async fn delete_through(
    server: &Server,
    collection: &str,
    id: View<'_>,
    date: i64,
) -> Result<()> {
    if let Some(filter) = of_document(collection, id) {
        // Its dates are seconds, with a finer fraction than ours.
        let end = date.saturating_add(1) as f64 / 1000.0;
        let filter = filter.with("date", object("$lt", end));
        delete_surely(server, REVISIONS, &[filter.finish()]).await?;
    }
    Ok(())
}

/// `record` without the redacted values, or `None` if it has none. No mark stays in their place,
/// since Python Coconut would take it for a value.
pub(super) fn redacted(record: &Value, redactions: &[Redaction]) -> Option<Value> {
    let mut marked = record.clone();
    for redaction in redactions {
        let mut path = vec!["changes".to_owned(), "set".to_owned()];
        path.extend_from_slice(redaction.path.parts());
        marked = mark_path(marked.view(), &path);
    }
    without_marks(marked.view(), None).filter(|cleaned| cleaned != record)
}
