//! The revision record, and replay. Nothing here knows a schema or a store.
//!
//! Each change to a document is one [`RevisionRecord`]. The revisions of one life of a document
//! share a [`Lineage`], and are numbered from 1 without gaps. Each starts where the one before it
//! ended, so a [`State`] can be moved through them in either direction. The document itself carries
//! a [`Head`], which names its newest revision. `docs/storage.md` gives the bytes.

mod erasure;
mod head;
mod identity;
mod lookalikes;
mod marks;
mod provenance;
mod record;
mod replay;
mod reversal;
mod withheld;

pub(crate) use erasure::{Redaction, mark_path, redact};
pub(crate) use head::{Head, fingerprint};
pub use identity::OperationId;
pub(crate) use identity::{Clock, KeyRange, Lineage, RevisionKey, Token};
pub(crate) use lookalikes::Lookalikes;
pub(crate) use marks::{
    Mark, agree, has_mark, has_policy_mark, is_mark, is_masked_change, with_masks_only,
    without_marks,
};
pub(crate) use provenance::{Provenance, Stamp};
pub use record::RevisionKind;
pub(crate) use record::{Attribution, RevisionRecord};
pub(crate) use replay::State;
pub(crate) use reversal::{Clash, ClashKind, Sides, reverse};
pub(crate) use withheld::{Secrets, Withheld, masks_in};

/// The newest storage format that this release reads and writes.
pub(crate) const FORMAT: u8 = 2;
/// What is written wherever it says all that is needed, so that the first release can still read it.
pub(crate) const FIRST_FORMAT: u8 = 1;

/// The versions that a document can have. A number outside them is damage. The bound leaves room to
/// count on from any stored version, and to store it as a signed integer.
const VERSIONS: std::ops::Range<u64> = 1..1 << 62;

/// The refusal of something that a later release wrote.
pub(crate) fn newer_format(what: &str, format: i64) -> crate::Error {
    crate::Error::corrupt(format!(
        "{what} is in format {format}, but this release reads up to {FORMAT}; upgrade Coconut"
    ))
}

/// What the unit tests of this folder build their cases from.
#[cfg(test)]
mod samples {
    use bson::Bson;

    use super::*;
    use crate::value::{Edit, Value, diff};

    pub fn value(bson: Bson) -> Value {
        Value::from_bson(&bson).unwrap()
    }

    /// The revision that takes a document from `before` to `after`, where `None` is no document.
    pub fn revision(version: u64, before: Option<Bson>, after: Option<Bson>) -> RevisionRecord {
        let before = before.map(value);
        let after = after.map(value);
        let edits = match (&before, &after) {
            (Some(before), Some(after)) => diff(before.view(), after.view()),
            _ => vec![Edit::new(
                Vec::new(),
                before.as_ref().map(Value::view),
                after.as_ref().map(Value::view),
            )],
        };

        let id = Value::from(7);
        let token = Token::from_bytes([version as u8; 12]);
        RevisionRecord {
            key: Lineage::new("people", id.view(), Token::from_bytes([1; 12])).at(version),
            collection: "people".into(),
            id,
            token,
            kind: RevisionKind::Update,
            type_name: "Person".into(),
            schema: 1,
            date: 1000,
            operation: OperationId(token),
            undoes: None,
            attribution: Attribution::default(),
            base: 1,
            edits,
            snapshot: None,
            pruned_since: None,
            redacted: Vec::new(),
            is_reframed: false,
        }
    }
}
