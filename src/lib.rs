//! Coconut.
pub mod codec;
mod error;
#[cfg(fuzzing)]
#[doc(hidden)]
pub mod fuzzing;
pub mod limits;
mod schema;
mod validate;
mod value;

pub use bson;
pub use error::{Error, Result};
pub use schema::{
    Dialect, Inference, JsonSchema, ReadConcern, ReadPreference, SchemaFault, SchemaFaults, WriteConcern,
};
pub use validate::{CsvWriter, Schema, SchemaLoader, Schemas, Violation, ViolationCode, Violations};
pub use value::{Collation, Step};
/// x
pub type OperationId = u8;
