//! Schemas at work: loading, validation, and the conversions that come before it.

mod admit;
mod cells;
mod checks;
mod columns;
mod convert;
mod csv_writer;
mod defaults;
mod fit;
mod immutable;
mod items;
mod load;
mod migrate;
mod references;
mod report;
mod rows;
mod schemas;
mod soundness;
#[cfg(test)]
mod tests;
mod validator;
mod violation;

pub(crate) use cells::CellReader;
pub(crate) use convert::Purpose;
pub use csv_writer::CsvWriter;
pub(crate) use fit::{Source, Untraceable};
pub(crate) use items::{TypeLists, Unlocated};
pub use load::SchemaLoader;
pub(crate) use migrate::rename;
pub(crate) use references::{Address, Reference};
pub(crate) use schemas::parse_path;
pub use schemas::{Schema, Schemas};
pub use violation::{Violation, ViolationCode, Violations};
