//! How a document, its head and its pending revisions lie in MongoDB.

use std::sync::atomic::Ordering::SeqCst;

use super::command::{bytes, object};
use super::reserved::ReservedKeys;
use crate::limits::MAX_STORED_DEPTH;
use crate::revision::{Attribution, Head, RevisionKind, RevisionRecord, Token, fingerprint};
use crate::store::{PendingRevision, StoredDocument, token_of};
use crate::value::{Builder, Edit, Utf8, Value, View, check};
use crate::{Error, Result};

/// Repeats the head's version for people and other programs.
pub(super) const VERSION: &str = "__version__";
pub(super) const HEAD: &str = "__head__";
/// The revisions that may not be in `Revision` yet, oldest first.
pub(super) const PENDING: &str = "__pending__";
/// True while there are pending revisions. A partial index on it finds them after a crash.
pub(super) const QUEUED: &str = "__queued__";
/// False on a tombstone. Only Python Coconut writes it as true.
pub(super) const ACTIVE: &str = "__active__";
pub(super) const RESERVED: [&str; 5] = [VERSION, HEAD, PENDING, QUEUED, ACTIVE];

/// Marks a pending revision that leaves out its copy of the document.
pub(super) const LEAN: &str = "lean";

pub(super) const REVISIONS: &str = "Revision";
pub(super) const FENCES: &str = "Revision.fences";
pub(super) const INTENTS: &str = "Revision.intents";
pub(super) const COLLECTIONS: &str = "Revision.collections";

/// A pending revision goes from written to settled to copied, and never back.
impl PendingRevision {
    /// One that this process is about to write.
    pub(super) fn written(revision: Value, is_lean: bool) -> Self {
        PendingRevision {
            revision,
            is_lean,
            was_read: false,
            is_settled: false.into(),
            is_copied: false.into(),
        }
    }

    /// One that was found in a document. A read does not say whether what it saw is durable.
    pub(super) fn found(revision: Value, is_lean: bool) -> Self {
        PendingRevision {
            was_read: true,
            ..Self::written(revision, is_lean)
        }
    }

    pub(super) fn is_settled(&self) -> bool {
        self.is_settled.load(SeqCst)
    }

    pub(super) fn mark_settled(&self) {
        self.is_settled.store(true, SeqCst);
    }

    pub(super) fn is_copied(&self) -> bool {
        self.is_copied.load(SeqCst)
    }

    pub(super) fn mark_copied(&self) {
        self.is_copied.store(true, SeqCst);
    }
}

fn checked(document: View<'_>) -> Result<View<'_>> {
    check(document, MAX_STORED_DEPTH, Utf8::Unchecked)
        .map_err(|flaw| Error::corrupt(format!("the server sent {flaw}")))?;
    Ok(document)
}

/// Reads a document that has no keys of ours.
pub(super) fn plain(document: View<'_>) -> Result<Value> {
    checked(document).map(View::to_value)
}

/// The tokens of a document's pending revisions and of its head.
pub(super) fn tokens(document: View<'_>) -> Result<Vec<Token>> {
    let pending = document.get(PENDING).unwrap_or(View::EMPTY_LIST);
    let mut tokens: Vec<Token> = pending.items().map(token_of).collect();
    if let Some((_subtype, bytes)) = document.get(HEAD).and_then(View::as_binary)
        && let Ok(head) = Head::from_bytes(bytes)
    {
        tokens.push(head.token);
    }
    Ok(tokens)
}

/// The reserved key that `key` is, if any.
fn as_reserved(key: &[u8]) -> Option<&'static str> {
    // Every field of every document comes by here, and nearly all leave at once.
    if !key.starts_with(b"__") {
        return None;
    }
    RESERVED.into_iter().find(|name| name.as_bytes() == key)
}

/// Parts the user's fields from ours.
pub(super) fn read(document: View<'_>) -> Result<StoredDocument> {
    let document = checked(document)?;
    let mut fields = Builder::like(document);
    let mut ours = ReservedKeys::default();
    for (key, value) in document.entries() {
        match as_reserved(key) {
            None => fields.put(key, value),
            Some(VERSION) => ours.version = Some(value),
            Some(HEAD) => ours.head = Some(value),
            Some(PENDING) => ours.pending = Some(value),
            Some(QUEUED) => ours.queued = Some(value),
            Some(_) => ours.active = Some(value),
        }
    }
    ours.describe(fields.finish())
}

/// An expression by which the server does the same: the user's fields of the stored document.
pub(super) fn users_fields() -> Value {
    let mut fields = Value::from("$$ROOT");
    for key in RESERVED {
        let removal = Builder::doc().with("field", key).with("input", fields);
        fields = object("$unsetField", removal);
    }
    fields
}

/// A revision that creates a document, without its copy of that document.
pub(super) fn lean(revision: View<'_>) -> Value {
    let mut lean = Builder::with_capacity(revision.tag, 384);
    for (key, value) in revision.entries() {
        if key == b"changes" {
            lean.put(key, View::EMPTY_LIST);
        } else {
            lean.put(key, value);
        }
    }
    lean.with(LEAN, true).finish()
}

/// Makes a [`lean`] revision whole again, from the fields of the document that holds it.
pub(super) fn with_first_snapshot(
    lean: View<'_>,
    fields: View<'_>,
    head: Option<Head>,
) -> Result<Value> {
    let mut record = RevisionRecord::decode(lean)?;
    record.edits = vec![Edit::new(Vec::new(), None, Some(fields))];

    // Another program has edited the only copy, so these are not the fields that the creator wrote.
    if head.is_some_and(|head| head.fingerprint != fingerprint(Some(fields))) {
        record.kind = RevisionKind::Adopt;
        record.attribution = Attribution::default();
    }
    Ok(record.encode())
}

/// Adds the keys that say what state a document is in.
pub(super) fn with_state(mut document: Builder, stored: &StoredDocument) -> Builder {
    if !stored.is_live {
        document = document.with(ACTIVE, false);
    }
    if let Some(head) = stored.head {
        document = document
            .with(VERSION, head.version as i64)
            .with(HEAD, bytes(&head.to_bytes()));
    }
    document
}

/// The whole document, but for pending revisions.
pub(super) fn whole(stored: &StoredDocument) -> Builder {
    let mut document = Builder::with_capacity(stored.fields.tag, stored.fields.bytes.len() + 512);
    for (key, value) in stored.fields.view().entries() {
        document.put(key, value);
    }
    with_state(document, stored)
}

#[cfg(test)]
mod tests {
    use bson::bson;

    use super::*;

    const HEAD_AT_3: Head = Head {
        version: 3,
        token: Token::from_bytes([3; 12]),
        incarnation: Token::from_bytes([1; 12]),
        date: 0,
        schema: 1,
        fingerprint: 0,
        base: 1,
        weight: 0,
        withheld: None,
    };

    #[test]
    fn a_document_and_a_tombstone_read_back_without_our_keys() {
        let id = Value::from(7);
        let fields = Value::from_bson(&bson!({ "_id": 7, "__v": 1, "name": "Ann" })).unwrap();

        for body in [Some(fields), None] {
            let stored = StoredDocument::new(id.view(), body, HEAD_AT_3);
            let back = read(whole(&stored).finish().view()).unwrap();

            assert_eq!(back.fields, stored.fields);
            assert_eq!(back.is_live, stored.is_live);
            assert_eq!(back.head, Some(HEAD_AT_3));
            assert!(!back.is_from_python);
        }
    }

    #[test]
    fn an_active_flag_without_a_head_is_pythons() {
        let document = Value::from_bson(&bson!({ "_id": 7, "__active__": true })).unwrap();
        let stored = read(document.view()).unwrap();
        assert!(stored.is_from_python && stored.is_live);
    }
}
