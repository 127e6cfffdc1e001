//! Databases, collections and documents, and all that they do.
//!
//! Each room uses only those before it, and `tests/offline/layout.rs` holds them to that:
//! `context`, `past`, `read`, `write`, `edit`, `upkeep`, `api`.

mod api;
mod context;
mod edit;
mod past;
mod read;
mod upkeep;
mod write;

pub use api::{
    Action, Attachment, Blocking, Collection, Database, Document, History, Hooks, Link, Log, Open,
    Query, Stream, options,
};
pub use api::{
    HistoryIter, Part, PartIter, PendingWrite, StoredWrite, Typed, TypedCollection, TypedQuery,
};
pub use context::{Erased, Notice, NoticeKind, Written};
pub use edit::bulk::{BulkWrite, BulkWritten};
pub use edit::import::options::{Imported, Progress, Reject};
pub use edit::single::WrittenOne;
pub use past::blame::Blame;
pub use past::change::Change;
pub use past::entry::HistoryEntry;
pub use past::log::Revision;
pub use read::attachments::ImageInfo;
pub use upkeep::copy::Copied;
pub use upkeep::indexes::IndexesApplied;
pub use upkeep::migrate::{Migrated, MigrationFailure};
pub use upkeep::prune::Pruned;
pub use upkeep::purge::Purged;
pub use upkeep::verify::report::{Fault, FaultKind, Verification};
