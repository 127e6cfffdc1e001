//! Schemas at work: loading, validation, and the conversions that come before it.

mod admit;
mod cells;
mod checks;
mod convert;
mod load;
mod migrate;
mod schemas;
#[cfg(test)]
mod tests;
mod violation;
mod walk;

pub(crate) use cells::CellReader;
pub(crate) use convert::Purpose;
pub use load::SchemaLoader;
pub(crate) use schemas::parse_path;
pub use schemas::{Schema, Schemas};
pub use violation::{Violation, ViolationCode, Violations};
