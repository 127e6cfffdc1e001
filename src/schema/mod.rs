//! The schema language: its model, its parser, and what a program registers for it.

mod concerns;
mod fault;
pub(crate) mod geo;
mod index_options;
mod index_spec;
mod indexes;
mod infer;
mod json_schema;
mod migration;
mod model;
mod naming;
mod navigate;
mod parse_field;
mod parse_options;
mod parse_storage;
mod parse_type;
mod parser;
mod policy;
mod registry;
mod shortcut;

pub(crate) use concerns::Concerns;
pub use concerns::{ReadConcern, ReadPreference, WriteConcern};
pub use fault::{SchemaFault, SchemaFaults};
pub(crate) use fault::{Source, closest};
pub(crate) use index_spec::{IndexKind, IndexSpec};
pub use infer::Inference;
pub(crate) use json_schema::export;
pub use json_schema::{Dialect, JsonSchema};
pub(crate) use migration::{Migration, shared_steps};
pub(crate) use model::*;
pub(crate) use naming::Naming;
pub(crate) use navigate::Resolved;
pub(crate) use parse_storage::check_collection_name;
pub(crate) use parser::{Origin, Parsed, parse};
pub(crate) use policy::{Auto, Recording, Retention};
pub(crate) use registry::Registry;
