//! Extended JSON, read straight into BSON bytes and written straight from them.
//!
//! The `bson` crate's reader refuses legacy forms, rounds large integers and keeps the last of two
//! equal keys, and no crate reads the shell's syntax, so this one is ours.

mod parser;
mod shell;
mod wrappers;
mod writer;

use bson::Bson;
pub(super) use parser::{Fault, Parser};
pub(crate) use wrappers::decimal;
pub(super) use wrappers::unwrap;
pub(crate) use writer::{show, write};

use super::{Codec, CodecError};
use crate::value::Value;

/// A way to write BSON as JSON.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum JsonFormat {
    /// Plain numbers and readable dates. The width of an integer is lost.
    #[default]
    Relaxed,
    /// Every type is spelled out, and nothing is lost.
    Canonical,
    /// What `mongoexport` wrote before MongoDB 4.2.
    Legacy,
}

/// What to accept when reading JSON.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum JsonSyntax {
    /// Canonical and relaxed Extended JSON.
    Strict,
    /// Also legacy Extended JSON and the syntax of MongoDB's shell.
    #[default]
    Lenient,
}

impl Codec {
    /// Reads one value. Duplicate keys and integers too large to keep are errors.
    pub fn parse_json(&self, text: &str, syntax: JsonSyntax) -> Result<Bson, CodecError> {
        Ok(parse(text, syntax, self)?.view().to_bson())
    }

    /// Writes a value on one line. Control characters are escaped.
    pub fn to_json(&self, value: &Bson, format: JsonFormat) -> Result<String, CodecError> {
        let mut text = String::new();
        write(
            &mut text,
            Value::from_stored_bson(value)?.view(),
            format,
            &self.zone,
        );
        Ok(text)
    }
}

pub(crate) fn parse(text: &str, syntax: JsonSyntax, codec: &Codec) -> Result<Value, CodecError> {
    let mut parser = Parser::new(text, syntax, codec);
    let value = parser
        .next_value()
        .and_then(|value| parser.expect_end().map(|()| value));
    value.map_err(|fault| fault.locate(text, 1, 1))
}

pub(super) fn too_large(digits: &str) -> String {
    format!(
        r#"the integer {digits} does not fit in 64 bits; quote it, or write {{"$numberDecimal": "{digits}"}}"#
    )
}
