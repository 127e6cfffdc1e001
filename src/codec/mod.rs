//! BSON and Extended JSON in and out, and a reader for the files that people bring.
//!
//! ```
//! use coconut::bson::doc;
//! use coconut::codec::{Codec, JsonFormat};
//!
//! let codec = Codec::new();
//! let bytes = codec.encode(&doc! { "n": 5_i64 })?;
//! let document = codec.decode(&bytes)?;
//! assert_eq!(codec.to_json(&document.into(), JsonFormat::Canonical)?, r#"{"n":{"$numberLong":"5"}}"#);
//! # Ok::<(), coconut::codec::CodecError>(())
//! ```

mod binary;
pub(crate) mod cell;
mod custom;
pub(crate) mod dates;
mod dbref;
mod error;
pub(crate) mod header;
pub(crate) mod json;
pub(crate) mod note;
mod options;
mod reader;
pub(crate) mod table;
pub(crate) mod text;
mod typed;
pub(crate) mod yaml;

pub use bson::uuid::UuidRepresentation;
pub use cell::{DateOrder, DecimalMark};
pub(crate) use custom::{CustomType, TYPE_KEYS};
pub use dbref::DbRef;
pub use error::{CodecError, Place};
pub use json::{JsonFormat, JsonSyntax};
pub use note::Note;
pub use options::{Codec, InvalidUtf8, OutOfRange};
pub(crate) use reader::Body;
pub use reader::{Batch, InputFormat, ReadOptions, Reader, Record};
pub use text::printable;
pub(crate) use typed::{Given, GivenDict, Meaning, Plain};
