//! Coconut.
pub mod codec;
pub mod limits;
mod query;
mod value;
pub use bson;
