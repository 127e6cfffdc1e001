//! The revision record, and replay. Nothing here knows a schema. `docs/storage.md` gives the layout.

mod erasure;
mod head;
mod identity;
mod record;
mod replay;

pub(crate) use erasure::{Redaction, has_mark, is_mark, mark_path, redact, without_marks};
pub(crate) use head::{Head, fingerprint};
pub use identity::OperationId;
pub(crate) use identity::{Clock, KeyRange, Lineage, RevisionKey, Token};
pub use record::RevisionKind;
pub(crate) use record::{Attribution, RevisionRecord};
pub(crate) use replay::State;

/// The version of the storage format that this release writes, and the newest that it reads.
pub(crate) const FORMAT: u8 = 1;

pub(crate) fn newer_format(what: &str, format: i64) -> crate::Error {
    crate::Error::corrupt(format!(
        "{what} is in format {format}, but this release reads up to {FORMAT}; upgrade Coconut"
    ))
}
