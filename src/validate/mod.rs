//! Schemas at work: loading, validation, and the conversions that come before it.

mod cells;
mod checks;
mod convert;
mod csv_writer;
mod load;
mod migrate;
mod schemas;
#[cfg(test)]
mod tests;
mod violation;
mod walk;

use crate::schema::geo;
use crate::value::input;

pub(crate) use convert::Purpose;
pub use csv_writer::CsvWriter;
pub use load::SchemaLoader;
pub(crate) use schemas::parse_path;
pub use schemas::{Schema, Schemas};
pub use violation::{Violation, ViolationCode, Violations};
