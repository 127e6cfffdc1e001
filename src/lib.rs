//! Documents that are validated against a schema on every write, and that never lose a change.
//!
//! ```
//! use coconut::{Database, Schemas, bson::doc};
//!
//! # #[tokio::main] async fn main() -> coconut::Result<()> {
//! let schemas = Schemas::from_yaml("Person: {name: {str: any, index: unique}, age: int}")?;
//! // Or a file, or "mongodb://host/name".
//! let db = Database::open(":memory:", schemas).await?;
//! let people = db.collection("Person")?;
//!
//! let mut john = people.create(doc! { "name": "John", "age": 32 }).await?;
//! assert!(john.set("age", "old").is_err());
//! john.set("age", 33)?;
//! john.save().author("ann").await?;
//!
//! let newest = john.history("age").next().await.unwrap()?;
//! assert_eq!((newest.value(), newest.author()), (Some(&33.into()), Some("ann")));
//! assert_eq!(people.revert(john.id(), 1).await?.get::<i32>("age")?, 32);
//! db.close().await
//! # }
//! ```
//!
//! | to | start at |
//! | --- | --- |
//! | load schemas and validate, with no database | [`Schemas`], [`Schema`] |
//! | create, read, change and delete | [`Database`], [`Collection`], [`Document`] |
//! | use your own types, or JSON | [`Typed`], [`Document::replace`], [`Document::merge_patch`] |
//! | find and update many | [`Query`] |
//! | see what was, and who changed it | [`History`], [`Log`], [`Database::as_of`] |
//! | put it back | [`Collection::revert`], [`Collection::restore`], [`Database::undo`] |
//! | read and write files | [`codec`], [`Collection::import`], [`Inference`] |
//! | do without async | [`Blocking`] |
//!
//! The features `mongodb`, `cli` and `chrono` are on by default.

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
mod words;

pub use bson;
pub use error::{Error, Result};
#[cfg(feature = "mongodb")]
pub use mongodb;
pub use revision::{OperationId, RevisionKind};
pub use runtime::{
    Action, Attachment, Blame, Blocking, Change, Collection, Copied, Database, Document, Erased,
    Fault, FaultKind, History, HistoryEntry, Hooks, ImageInfo, Imported, IndexesApplied, Link, Log,
    Migrated, MigrationFailure, Notice, NoticeKind, Open, Progress, Pruned, Purged, Query, Reject,
    Revision, Stream, Verification, Written, options,
};
pub use runtime::{
    BulkWrite, BulkWritten, HistoryIter, Part, PartIter, PendingWrite, StoredWrite, Typed,
    TypedCollection, TypedQuery, WrittenOne,
};
pub use schema::{
    Dialect, Inference, JsonSchema, ReadConcern, ReadPreference, SchemaFault, SchemaFaults,
    WriteConcern,
};
pub use store::{Explanation, IndexState, IndexStatus};
pub use validate::{
    CsvWriter, Schema, SchemaLoader, Schemas, Violation, ViolationCode, Violations,
};
pub use value::{Collation, Step, TextPart};

/// Compiles and runs the README's examples.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

/// Compiles the manual's examples. `tests/offline/manual.rs` sees that no page is left out.
#[cfg(doctest)]
mod manual {
    #[doc = include_str!("../docs/guide.md")]
    struct Guide;
    #[doc = include_str!("../docs/history.md")]
    struct History;
    #[doc = include_str!("../docs/queries.md")]
    struct Queries;
}
