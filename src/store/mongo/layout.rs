//! How a document, its head and its pending revisions lie in MongoDB.

use std::sync::Arc;

use crate::limits::MAX_STORED_DEPTH;
use crate::revision::{Attribution, Head, RevisionKind, RevisionRecord, fingerprint};
use crate::store::{PendingRevision, StoredDocument, log_position};
use crate::value::{Builder, Edit, Encode, Utf8, Value, View, check};
use crate::{Error, Result};

pub(super) const VERSION: &str = "__version__";
pub(super) const HEAD: &str = "__head__";
pub(super) const PENDING: &str = "__pending__";
/// True while there are pending revisions. A partial index on it finds them after a crash.
pub(super) const QUEUED: &str = "__queued__";
pub(super) const ACTIVE: &str = "__active__";
pub(super) const RESERVED: [&str; 5] = [VERSION, HEAD, PENDING, QUEUED, ACTIVE];

pub(super) const REVISIONS: &str = "Revision";
pub(super) const FENCES: &str = "Revision.fences";
pub(super) const COLLECTIONS: &str = "Revision.collections";

/// How many bytes of documents or statements one command carries, unless it has only one.
pub(super) const BATCH_BYTES: usize = 4 << 20;

pub(super) fn object(key: &str, value: impl Encode) -> Value {
    Builder::doc().with(key, value).finish()
}

pub(super) fn list(items: impl IntoIterator<Item = impl Into<Value>>) -> Value {
    let mut list = Builder::list();
    items
        .into_iter()
        .for_each(|item| list.push(item.into().view()));
    list.finish()
}

pub(super) fn among(values: impl IntoIterator<Item = impl Into<Value>>) -> Value {
    object("$in", list(values))
}

pub(super) fn bytes(bytes: &[u8]) -> Value {
    Value::binary(0, bytes)
}

pub(super) fn find(collection: &str, filter: impl Encode) -> Builder {
    Builder::doc()
        .with("find", collection)
        .with("filter", filter)
}

pub(super) fn update(collection: &str, statement: Builder) -> Builder {
    Builder::doc()
        .with("update", collection)
        .with("updates", list([statement]))
}

pub(super) fn upsert(collection: &str, filter: Value, change: impl Encode) -> Builder {
    update(
        collection,
        Builder::doc()
            .with("q", filter)
            .with("u", change)
            .with("upsert", true),
    )
}

pub(super) fn delete(collection: &str, filter: impl Encode) -> Builder {
    Builder::doc().with("delete", collection).with(
        "deletes",
        list([Builder::doc().with("q", filter).with("limit", 0)]),
    )
}

/// Splits `items` into runs that each fit one command.
pub(super) fn in_batches<T>(items: &[T], size: impl Fn(&T) -> usize) -> impl Iterator<Item = &[T]> {
    let mut rest = items;
    std::iter::from_fn(move || {
        let mut total = 0;
        let fits = |item: &&T| {
            total += size(item) + 64;
            total <= BATCH_BYTES
        };
        let count = rest.iter().take_while(fits).count().max(1);
        rest.split_off(..count)
    })
}

fn checked(document: View<'_>) -> Result<View<'_>> {
    check(document, MAX_STORED_DEPTH, Utf8::Unchecked)
        .map_err(|flaw| Error::corrupt(format!("the server sent {flaw}")))?;
    Ok(document)
}

pub(super) fn plain(document: View<'_>) -> Result<Value> {
    checked(document).map(View::to_value)
}

fn read_head(head: View<'_>) -> Result<Head> {
    Head::from_bytes(head.as_binary().unwrap_or_default().1)
}

/// The tokens of a document's head and pending revisions.
pub(super) fn tokens(document: View<'_>) -> Result<Vec<[u8; 12]>> {
    let head = document.get(HEAD).map(read_head).transpose()?;
    let pending = document.get(PENDING).into_iter().flat_map(View::items);
    Ok(pending
        .map(|revision| log_position(revision).1)
        .chain(head.map(|head| head.token.bytes()))
        .collect())
}

/// Parts the user's fields from ours.
pub(super) fn read(document: View<'_>) -> Result<StoredDocument> {
    let document = checked(document)?;
    let (mut fields, mut head, mut active, mut pending) =
        (Builder::like(document), None, None, View::EMPTY_LIST);
    for (key, value) in document.entries() {
        match if key.starts_with(b"__") {
            std::str::from_utf8(key).unwrap_or_default()
        } else {
            ""
        } {
            HEAD => head = Some(read_head(value)?),
            ACTIVE => active = Some(value.as_bool() != Some(false)),
            PENDING => pending = value,
            VERSION | QUEUED => {}
            _ => fields.put(key, value),
        }
    }
    let fields = fields.finish();
    let pending = pending.items().map(|revision| {
        let is_lean = revision.get("lean").is_some();
        let revision = if is_lean {
            with_first_snapshot(revision, fields.view(), head)?
        } else {
            revision.to_value()
        };
        Ok(Arc::new(PendingRevision {
            revision,
            is_lean,
            was_read: true,
            is_settled: false.into(),
            is_copied: false.into(),
        }))
    });
    let pending = pending.collect::<Result<_>>()?;
    Ok(StoredDocument {
        fields,
        is_live: active != Some(false),
        head,
        is_from_python: head.is_none() && active.is_some(),
        pending,
    })
}

/// A revision that creates a document, without its copy of that document.
pub(super) fn lean(revision: View<'_>) -> Value {
    let mut lean = Builder::with_capacity(revision.tag, 384);
    revision.entries().for_each(|(key, value)| {
        lean.put(
            key,
            if key == b"changes" {
                View::EMPTY_LIST
            } else {
                value
            },
        )
    });
    lean.with("lean", true).finish()
}

fn with_first_snapshot(lean: View<'_>, fields: View<'_>, head: Option<Head>) -> Result<Value> {
    let mut entry = RevisionRecord {
        edits: vec![Edit::new(Vec::new(), None, Some(fields))],
        ..RevisionRecord::decode(lean)?
    };
    // Another program has edited the only copy, so these are not the fields that the creator wrote.
    if head.is_some_and(|head| head.fingerprint != fingerprint(Some(fields))) {
        (entry.kind, entry.attribution) = (RevisionKind::Adopt, Attribution::default());
    }
    Ok(entry.encode())
}

/// Adds the keys that say what state a document is in.
pub(super) fn with_state(document: Builder, stored: &StoredDocument) -> Builder {
    let document = if stored.is_live {
        document
    } else {
        document.with(ACTIVE, false)
    };
    stored.head.into_iter().fold(document, |document, head| {
        document
            .with(VERSION, head.version as i64)
            .with(HEAD, bytes(&head.to_bytes()))
    })
}

/// The whole document, but for pending revisions.
pub(super) fn whole(stored: &StoredDocument) -> Builder {
    let mut document = Builder::with_capacity(stored.fields.tag, stored.fields.bytes.len() + 512);
    stored
        .fields
        .view()
        .entries()
        .for_each(|(key, value)| document.put(key, value));
    with_state(document, stored)
}
