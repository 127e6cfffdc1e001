//! The schema language: its model, its parser, and what a program registers for it.

mod concerns;
mod fault;
pub(crate) mod geo;
mod indexes;
mod infer;
mod json_schema;
mod migration;
mod model;
mod navigate;
mod parse_field;
mod parse_options;
mod parse_type;
mod registry;
mod shortcut;

pub(crate) use concerns::Concerns;
pub use concerns::{ReadConcern, ReadPreference, WriteConcern};
pub use fault::{SchemaFault, SchemaFaults};
pub(crate) use fault::{Source, closest};
pub(crate) use indexes::{IndexKind, IndexSpec};
pub use infer::Inference;
pub(crate) use json_schema::export;
pub use json_schema::{Dialect, JsonSchema};
pub(crate) use migration::Migration;
pub(crate) use model::*;
pub(crate) use navigate::Naming;
pub(crate) use parse_type::{Origin, check_collection_name, parse};
pub(crate) use registry::Registry;
