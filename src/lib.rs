//! Coconut.
pub mod codec;
pub mod limits;
mod value;
pub use bson;
