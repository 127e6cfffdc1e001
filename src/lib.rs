//! Coconut.
pub mod codec;
mod error;
#[cfg(fuzzing)]
#[doc(hidden)]
pub mod fuzzing;
pub mod limits;
mod query;
mod revision;
mod runtime;
mod schema;
mod store;
mod validate;
mod value;

pub use bson;
pub use error::{Error, Result};
#[cfg(feature = "mongodb")]
pub use mongodb;
pub use revision::{OperationId, RevisionKind};
pub use runtime::{
    Action, Attachment, Blame, Blocking, Change, Collection, Copied, Database, Document, Fault, FaultKind,
    History, HistoryEntry, Hooks, ImageInfo, Imported, Link, Log, Migrated, Open, Pruned, Query, Reject,
    Revision, Stream, Verification, Written, options,
};
pub use schema::{
    Dialect, Inference, JsonSchema, ReadConcern, ReadPreference, SchemaFault, SchemaFaults, WriteConcern,
};
pub use store::{Explanation, IndexState, IndexStatus};
pub use validate::{CsvWriter, Schema, SchemaLoader, Schemas, Violation, ViolationCode, Violations};
pub use value::{Collation, Step};
