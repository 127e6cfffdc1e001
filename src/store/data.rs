//! The plain data that passes between the runtime and a store.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use crate::Error;
use crate::revision::{Head, KeyRange, Lineage, OperationId, Redaction, RevisionKey, fingerprint};
use crate::schema::{Concerns, IndexSpec};
use crate::value::{Builder, Collation, Collator, Edit, Path, Value, View};
use crate::words::words;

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
}

impl StoredDocument {
    pub fn new(id: View<'_>, body: Option<Value>, head: Head) -> StoredDocument {
        let is_live = body.is_some();
        let fields = body.unwrap_or_else(|| Value::from_entries([("_id", id)]));
        StoredDocument {
            fields,
            is_live,
            head: Some(head),
            is_from_python: false,
            pending: Vec::new(),
        }
    }

    pub fn id(&self) -> View<'_> {
        self.fields.view().get("_id").unwrap_or(View::NULL)
    }

    pub fn body(&self) -> Option<View<'_>> {
        self.is_live.then(|| self.fields.view())
    }

    pub fn version(&self) -> u64 {
        self.head.map_or(0, |head| head.version)
    }

    /// Whether the newest revision describes the document as it is.
    pub fn is_as_we_left_it(&self) -> bool {
        self.head
            .is_some_and(|head| head.fingerprint == fingerprint(self.body()))
    }
}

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
    #[cfg_attr(not(feature = "mongodb"), expect(dead_code))]
    pub needs_primary: bool,
}

impl Select {
    pub fn collator(&self) -> crate::Result<Option<Arc<Collator>>> {
        self.collation
            .as_ref()
            .map(|collation| collation.collator().map(Arc::new))
            .transpose()
            .map_err(Error::Usage)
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
    pub revision: Value,
    /// The revision is one edit at the root, from exactly `prior`'s fields to exactly `next`'s.
    #[cfg_attr(not(feature = "mongodb"), expect(dead_code))]
    pub is_whole: bool,
}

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

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Order {
    OldestFirst,
    NewestFirst,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct LogFilter {
    pub keys: Option<KeyRange>,
    pub since: Option<i64>,
    pub until: Option<i64>,
    pub author: Option<String>,
    pub operation: Option<OperationId>,
}

impl LogFilter {
    pub fn accepts(&self, revision: View<'_>) -> bool {
        let (date, _) = log_position(revision);
        self.keys
            .as_ref()
            .is_none_or(|keys| RevisionKey::of(revision).is_some_and(|key| keys.contains(&key)))
            && (self.since.unwrap_or(i64::MIN)..=self.until.unwrap_or(i64::MAX)).contains(&date)
            && self
                .author
                .as_deref()
                .is_none_or(|author| revision.get("author").and_then(View::as_str) == Some(author))
            && self.operation.is_none_or(|operation| {
                revision.get("operation").and_then(View::as_object_id) == Some(operation.0)
            })
    }
}

/// An encoded revision's date and token, which order the log.
pub(crate) fn log_position(revision: View<'_>) -> (i64, [u8; 12]) {
    let date = revision.get("date").and_then(View::as_millis);
    (
        date.unwrap_or_default(),
        revision
            .get("token")
            .and_then(View::fixed)
            .unwrap_or_default(),
    )
}

#[derive(Debug)]
pub(crate) struct Erasure {
    pub id: Value,
    pub lineage: Lineage,
    pub kind: ErasureKind,
}

#[derive(Debug)]
pub(crate) enum ErasureKind {
    Redact(Vec<Redaction>),
    /// Puts this encoded revision in place of its version, and removes the earlier ones.
    Prune(Value),
    /// Removes the versions up to this one, and the tombstone if it is still at this head.
    Purge {
        through: u64,
        tombstone: Option<Head>,
    },
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Ending {
    Commit,
    Abort,
}

/// How a store would answer a query.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Explanation {
    /// The index that it would use. `None` if it would read every document.
    pub index: Option<String>,
    /// Whether it would have to sort the matches itself.
    pub sorts_in_memory: bool,
}

/// An index that is declared, or exists, or both.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct IndexStatus {
    /// Its name in the store.
    pub name: String,
    /// How it stands against the schema.
    pub state: IndexState,
}

words! {
    /// How an index stands against the schema.
    #[non_exhaustive]
    pub enum IndexState {
        /// Declared, and there.
        Present = "present",
        /// Declared, and not there yet.
        Missing = "missing",
        /// There, but not declared.
        Undeclared = "undeclared",
        /// A plain unique index from another program. It would refuse a second deleted document.
        Obstructing = "obstructing",
    }
}

impl IndexSpec {
    /// The documents that a unique index counts: those with a value, not null, at each of its paths.
    pub fn unique_filter(&self) -> Value {
        // Every type but undefined (6) and null (10). A list (4) counts by its items.
        let types: Vec<Value> = [
            -1, 1, 2, 3, 5, 7, 8, 9, 11, 12, 13, 14, 15, 16, 17, 18, 19, 127,
        ]
        .map(Value::from)
        .into();
        let has_value = Builder::doc()
            .with("$type", Value::list(types.iter().map(Value::view)))
            .finish();
        Value::from_entries(
            self.keys
                .iter()
                .map(|(path, _)| (path.to_string(), has_value.view())),
        )
    }

    pub fn cannot_build(&self, collection: &str) -> Error {
        Error::Refused(format!(
            "cannot build the unique index `{}`: documents in {collection} already share a value; mend them under a schema without it",
            self.name()
        ))
    }
}

/// Two different revisions claim one version of a document.
pub(crate) fn rival_revision(revision: View<'_>) -> Error {
    let [collection, id, version] = ["collection", "id", "version"].map(|key| {
        revision
            .get(key)
            .map(crate::codec::json::show)
            .unwrap_or_default()
    });
    Error::corrupt(format!(
        "version {version} of {id} in {collection} is taken by another revision; run `verify --repair`"
    ))
}
