//! Regular expressions, by PCRE as in MongoDB.

use std::sync::Arc;

use pcre2::bytes::{Regex, RegexBuilder};

use crate::limits::MAX_PATTERN_BYTES;
use crate::query::error::{Result, invalid, require};
use crate::value::{Tag, View};

/// PCRE's own 32 KiB runs out on a repeated group over a few pages of text.
const JIT_STACK_BYTES: usize = 8 * 1024 * 1024;

#[derive(Debug, Clone)]
pub(in crate::query) struct Pattern {
    regex: Arc<Regex>,
    options: Vec<u8>,
}

impl Pattern {
    pub fn new(source: &[u8], options: &[u8]) -> Result<Pattern> {
        require!(
            source.len() <= MAX_PATTERN_BYTES,
            "a regular expression has at most {MAX_PATTERN_BYTES} bytes"
        );
        require!(
            !source.contains(&0),
            "a regular expression cannot contain a NUL character"
        );
        let source = String::from_utf8_lossy(source);
        let mut builder = RegexBuilder::new();
        builder
            .utf(true)
            .jit_if_available(true)
            .max_jit_stack_size(Some(JIT_STACK_BYTES));
        for &option in options {
            match option {
                b'i' => builder.caseless(true),
                b'm' => builder.multi_line(true),
                b's' => builder.dotall(true),
                b'x' => builder.extended(true),
                b'u' => continue,
                _ => {
                    return Err(invalid!(
                        "{:?} is not an option of a regular expression",
                        option as char
                    ));
                }
            };
        }
        let regex = (builder.build(&source))
            .map_err(|error| invalid!("the regular expression {source:?} is not valid: {error}"))?;
        Ok(Pattern {
            regex: Arc::new(regex),
            options: options.to_vec(),
        })
    }

    /// Text matches by search, and a stored regular expression by being the same one.
    pub fn matches(&self, value: View<'_>) -> Result<bool> {
        let source = self.regex.as_str();
        match value.tag {
            Tag::String | Tag::Symbol => (self.regex.is_match(value.text().unwrap_or_default()))
                .map_err(|error| {
                    invalid!("the regular expression {source:?} could not finish: {error}")
                }),
            _ => Ok(value.as_regex() == Some((source.as_bytes(), &self.options))),
        }
    }
}
