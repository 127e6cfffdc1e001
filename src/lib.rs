//! Coconut.
pub mod codec;
mod error;
pub mod limits;
mod query;
mod revision;
mod schema;
mod store;
mod validate;
mod value;

pub use bson;
pub use error::{Error, Result};
pub use revision::{OperationId, RevisionKind};
pub use schema::{
    Dialect, Inference, JsonSchema, ReadConcern, ReadPreference, SchemaFault, SchemaFaults, WriteConcern,
};
pub use validate::{CsvWriter, Schema, SchemaLoader, Schemas, Violation, ViolationCode, Violations};
pub use value::{Collation, Step};
