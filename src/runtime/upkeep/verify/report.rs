//! What `verify` reports.

use std::fmt;

use bson::Bson;
use bson::oid::ObjectId;

use crate::OperationId;
use crate::codec::{json, printable};
use crate::runtime::context::CollectionContext;
use crate::value::{Value, View};
use crate::words::words;

words! {
    /// What is wrong.
    #[non_exhaustive]
    pub enum FaultKind {
        /// A revision is missing.
        Gap = "gap",
        /// A revision does not follow from the one before it, or cannot be read.
        Mismatch = "mismatch",
        /// Another program changed the document.
        OutsideEdit = "outside_edit",
        /// Another program put an earlier copy of the document back, so its next versions are taken.
        Fork = "fork",
        /// Another program created the document, and it has no history.
        Unadopted = "unadopted",
        /// Another program deleted the document.
        OutsideDelete = "outside_delete",
        /// A reference leads to no live document.
        DanglingReference = "dangling_reference",
        /// A redaction was interrupted, and old revisions still hold the value.
        UnfinishedRedaction = "unfinished_redaction",
        /// The file itself is damaged.
        Damage = "damage",
        /// A copy into this database stopped partway, or is under way. Running it again finishes it.
        UnfinishedCopy = "unfinished_copy",
        /// An erasure was interrupted, and left an attachment that nothing names.
        UnusedAttachment = "unused_attachment",
    }
}

/// One thing that [`Database::verify`](crate::Database::verify) found.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Fault {
    /// What kind of thing.
    pub kind: FaultKind,
    /// The stored collection. Empty for damage to the file.
    pub collection: String,
    /// The document.
    pub id: Option<Bson>,
    /// The particulars.
    pub message: String,
}

impl Fault {
    pub(super) fn of_document(
        collection: &CollectionContext,
        id: View<'_>,
        kind: FaultKind,
        message: impl Into<String>,
    ) -> Fault {
        Fault {
            kind,
            collection: collection.name().to_owned(),
            id: Some(id.to_bson()),
            message: message.into(),
        }
    }

    pub(super) fn of_unfinished_copy(collection: &CollectionContext) -> Fault {
        let name = collection.name();
        Fault {
            kind: FaultKind::UnfinishedCopy,
            collection: name.to_owned(),
            id: None,
            message: format!("a `copy` into {name} has not finished; run it again"),
        }
    }

    pub(super) fn of_unused_attachment(file: ObjectId) -> Fault {
        Fault {
            kind: FaultKind::UnusedAttachment,
            collection: "fs.files".to_owned(),
            id: Some(file.into()),
            message: "an erasure stopped before it had deleted this attachment".to_owned(),
        }
    }

    pub(super) fn of_store(message: String) -> Fault {
        Fault {
            kind: FaultKind::Damage,
            collection: String::new(),
            id: None,
            message,
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(Ok(id)) = self.id.as_ref().map(Value::from_stored_bson) {
            let collection = printable(&self.collection);
            write!(f, "{collection} {}: ", json::show(id.view()))?;
        }
        f.write_str(&printable(&self.message))
    }
}

/// What [`Database::verify`](crate::Database::verify) found.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Verification {
    /// How many documents it read, deleted ones too.
    pub documents: u64,
    /// How many revisions it replayed.
    pub revisions: u64,
    /// How many faults it repaired. These are not in `faults`.
    pub repaired: u64,
    /// The operation in which it recorded other programs' edits and deletions, which can be undone.
    /// If it only adopted documents, the operation of that.
    pub operation: Option<OperationId>,
    /// What is still wrong.
    pub faults: Vec<Fault>,
}
