//! The plain data that passes between the runtime and a store.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use crate::Error;
use crate::codec::json;
use crate::revision::{
    Head, KeyRange, Lineage, OperationId, Redaction, RevisionKey, Token, fingerprint,
};
use crate::schema::Concerns;
use crate::value::{Collation, Collator, Edit, Path, Value, View};

/// A collection, and how its schema or handle asks MongoDB to read and write it.
#[derive(Debug, Clone)]
pub(crate) struct Target {
    pub name: Arc<str>,
    pub concerns: Concerns,
}

impl Target {
    pub fn named(name: &str) -> Target {
        Target {
            name: name.into(),
            concerns: Concerns::default(),
        }
    }
}

/// A document as a store holds it.
#[derive(Debug, Clone)]
pub(crate) struct StoredDocument {
    /// The user's fields, `_id` first. A tombstone has only `_id`.
    pub fields: Value,
    pub is_live: bool,
    /// `None` if another program wrote the document.
    pub head: Option<Head>,
    /// Python Coconut wrote it. Such a document keeps its fields when it is deleted.
    pub is_from_python: bool,
    /// Revisions that may not have left the document yet, oldest first.
    pub pending: Vec<Arc<PendingRevision>>,
    /// `None` unless another program has mangled the reserved keys, or brought them from elsewhere.
    pub tampering: Option<Box<Tampering>>,
}

/// What a write must know of reserved keys that are not as we wrote them. It replaces them all.
#[derive(Debug, Clone)]
pub(crate) struct Tampering {
    /// What stands in the place of the head, and must still when the write arrives.
    pub found_head: Option<Value>,
    /// They are known to be another document's, so this one is no older than our history.
    pub is_copy: bool,
}

impl StoredDocument {
    /// A live document with this `body`, or else a tombstone.
    pub fn new(id: View<'_>, body: Option<Value>, head: Head) -> StoredDocument {
        let is_live = body.is_some();
        let fields = body.unwrap_or_else(|| Value::from_entries([("_id", id)]));
        StoredDocument {
            fields,
            is_live,
            head: Some(head),
            is_from_python: false,
            pending: Vec::new(),
            tampering: None,
        }
    }

    pub fn id(&self) -> View<'_> {
        self.fields.view().get("_id").unwrap_or(View::NULL)
    }

    /// The fields, unless the document is deleted.
    pub fn body(&self) -> Option<View<'_>> {
        self.is_live.then(|| self.fields.view())
    }

    /// The head that it bears in the store, even if that is not its own.
    pub fn found_head(&self) -> Option<Head> {
        let Some(tampering) = &self.tampering else {
            return self.head;
        };
        let (_subtype, bytes) = tampering.found_head.as_ref()?.view().as_binary()?;
        Head::from_bytes(bytes).ok()
    }

    /// The same document, once its head is known not to be its own.
    pub fn without_head(&self, is_copy: bool) -> StoredDocument {
        let Some(head) = self.head else {
            return self.clone();
        };
        let found_head = match &self.tampering {
            Some(tampering) => tampering.found_head.clone(),
            None => Some(Value::binary(0, &head.to_bytes())),
        };
        StoredDocument {
            head: None,
            pending: Vec::new(),
            tampering: Some(Box::new(Tampering {
                found_head,
                is_copy,
            })),
            ..self.clone()
        }
    }

    /// Whether it is known to bear the reserved keys of another document.
    pub fn is_copy(&self) -> bool {
        self.tampering.as_ref().is_some_and(|found| found.is_copy)
    }

    /// Zero if it has no history yet.
    pub fn version(&self) -> u64 {
        self.head.map_or(0, |head| head.version)
    }

    /// Whether no other program has changed the document since we wrote it.
    pub fn is_untouched(&self) -> bool {
        self.tampering.is_none()
            && self
                .head
                .is_some_and(|head| head.fingerprint == fingerprint(self.body()))
    }

    /// Whether replay gives the document as it is: it is untouched, and no field is withheld.
    pub fn is_as_we_left_it(&self) -> bool {
        self.is_untouched() && self.head.is_some_and(|head| head.withheld.is_none())
    }
}

/// A revision that lies in its document on MongoDB, waiting to be copied out. The writer and the
/// copier share it, so that each learns how far the other has come.
#[derive(Debug)]
#[cfg_attr(not(feature = "mongodb"), expect(dead_code))]
pub(crate) struct PendingRevision {
    pub revision: Value,
    /// The document holds this revision without its snapshot, which is the document itself.
    pub is_lean: bool,
    /// It was read from its document, as opposed to written by this process.
    pub was_read: bool,
    /// The write is known to be durable, so no crash or rollback can take it away.
    pub is_settled: AtomicBool,
    /// So is its copy.
    pub is_copied: AtomicBool,
}

/// A query, on paths as they are stored.
#[derive(Debug, Clone, Default)]
pub(crate) struct Select {
    pub filter: Option<Value>,
    pub sort: Option<Value>,
    pub projection: Option<Value>,
    pub skip: u64,
    pub limit: Option<u64>,
    pub collation: Option<Collation>,
    pub with_tombstones: bool,
    /// The documents are read to be written, or for their history.
    pub needs_primary: bool,
}

impl Select {
    pub fn collator(&self) -> crate::Result<Option<Arc<Collator>>> {
        let Some(collation) = &self.collation else {
            return Ok(None);
        };
        let collator = collation.collator().map_err(Error::Usage)?;
        Ok(Some(Arc::new(collator)))
    }
}

/// One change to one document.
#[derive(Debug)]
pub(crate) struct DocumentWrite {
    /// What the change was made on. `None` if the id should be free.
    pub prior: Option<Arc<StoredDocument>>,
    pub next: StoredDocument,
    /// What leads from the fields of a live `prior` to those of a live `next`.
    #[cfg_attr(not(feature = "mongodb"), expect(dead_code))]
    pub edits: Vec<Edit>,
    /// `None` if it changes only fields that history does not record.
    pub revision: Option<Value>,
    /// The revision is one edit at the root, from exactly `prior`'s fields to exactly `next`'s.
    #[cfg_attr(not(feature = "mongodb"), expect(dead_code))]
    pub is_whole: bool,
}

/// What became of one [`DocumentWrite`].
#[derive(Debug)]
pub(crate) enum Outcome {
    /// With the document's pending revisions.
    Stored(Vec<Arc<PendingRevision>>),
    /// The document is no longer what the change was made on.
    Stale,
    /// The stored paths of the unique index that refused it.
    Duplicate(Vec<Path>),
    Failed(Error),
}

impl Outcome {
    /// Whether the writes that follow this one in a commit are left untried.
    pub fn stops_the_commit(&self) -> bool {
        matches!(self, Outcome::Duplicate(_) | Outcome::Failed(_))
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Order {
    OldestFirst,
    NewestFirst,
}

/// Which revisions the log lists. Each part that is given must hold.
#[derive(Debug, Clone, Default)]
pub(crate) struct LogFilter {
    pub keys: Option<KeyRange>,
    pub since: Option<i64>,
    pub until: Option<i64>,
    pub author: Option<String>,
    pub operation: Option<OperationId>,
}

impl LogFilter {
    pub fn key_range(&self) -> KeyRange {
        self.keys
            .clone()
            .unwrap_or_else(|| RevisionKey::with_prefix(&[]))
    }

    pub fn dates(&self) -> RangeInclusive<i64> {
        self.since.unwrap_or(i64::MIN)..=self.until.unwrap_or(i64::MAX)
    }

    pub fn accepts(&self, revision: View<'_>) -> bool {
        if let Some(keys) = &self.keys
            && !RevisionKey::of(revision).is_some_and(|key| keys.contains(&key))
        {
            return false;
        }
        if let Some(author) = &self.author
            && revision.get("author").and_then(View::as_str) != Some(author)
        {
            return false;
        }
        if let Some(operation) = self.operation
            && revision.get("operation").and_then(View::as_object_id) != Some(operation.0)
        {
            return false;
        }
        self.dates().contains(&LogPosition::of(revision).date)
    }
}

/// Where a revision stands in the log, which is ordered by date and then by token.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LogPosition {
    pub date: i64,
    pub token: Token,
}

impl LogPosition {
    pub fn of(revision: View<'_>) -> LogPosition {
        let date = revision.get("date").and_then(View::as_millis);
        LogPosition {
            date: date.unwrap_or_default(),
            token: token_of(revision),
        }
    }
}

/// An encoded revision's token. A damaged one gives zeros here, and an error when it is decoded.
pub(crate) fn token_of(revision: View<'_>) -> Token {
    let bytes = revision.get("token").and_then(View::fixed);
    Token::from_bytes(bytes.unwrap_or_default())
}

/// What to remove from the history of one life of a document.
#[derive(Debug)]
pub(crate) struct Erasure {
    pub id: Value,
    pub lineage: Lineage,
    pub kind: ErasureKind,
}

#[derive(Debug)]
pub(crate) enum ErasureKind {
    Redact(Vec<Redaction>),
    /// Removes the versions up to this one, and the tombstone if it is still at this head.
    Purge {
        through: u64,
        tombstone: Option<Head>,
    },
}

/// The revision with which a document's history is to start.
#[derive(Debug)]
pub(crate) struct Baseline {
    #[cfg_attr(not(feature = "mongodb"), expect(dead_code))]
    pub id: Value,
    pub key: RevisionKey,
    /// Encoded. It holds the whole document.
    pub revision: Value,
}

/// How a transaction ends.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Ending {
    Commit,
    Abort,
}

/// Two different revisions claim one version of a document.
pub(crate) fn rival_revision(revision: View<'_>) -> Error {
    let [collection, id, version] = ["collection", "id", "version"]
        .map(|key| revision.get(key).map(json::show).unwrap_or_default());
    Error::corrupt(format!(
        "version {version} of {id} in {collection} is taken by another revision; run `verify --repair`"
    ))
}
