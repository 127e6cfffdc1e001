//! Regular expressions, by PCRE as in MongoDB.

use std::cell::RefCell;
use std::sync::Arc;

use pcre2::bytes::{Regex, RegexBuilder};

use crate::limits::MAX_PATTERN_BYTES;
use crate::query::error::{Result, invalid, require};
use crate::value::{Tag, View};

/// PCRE's own 32 KiB runs out on a repeated group over a few pages of text.
const JIT_STACK_BYTES: usize = 8 * 1024 * 1024;

const REMEMBERED_PATTERNS: usize = 16;

thread_local! {
    /// The last few patterns of expressions, oldest first.
    static REMEMBERED: RefCell<Vec<Pattern>> = const { RefCell::new(Vec::new()) };
}

pub(super) struct Found<'t> {
    /// In bytes.
    pub start: usize,
    pub text: &'t str,
    /// `None` for a group that took no part.
    pub captures: Vec<Option<&'t str>>,
}

#[derive(Debug, Clone)]
pub(super) struct Pattern {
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
        let regex = builder
            .build(&source)
            .map_err(|error| invalid!("the regular expression {source:?} is not valid: {error}"))?;
        Ok(Pattern {
            regex: Arc::new(regex),
            options: options.to_vec(),
        })
    }

    /// An expression may give its pattern anew for each document, and nearly always the same one.
    pub fn remembered(source: &[u8], options: &[u8]) -> Result<Pattern> {
        REMEMBERED.with_borrow_mut(|known| {
            if let Some(pattern) = known.iter().find(|pattern| pattern.is(source, options)) {
                return Ok(pattern.clone());
            }
            let pattern = Pattern::new(source, options)?;
            if known.len() == REMEMBERED_PATTERNS {
                known.remove(0);
            }
            known.push(pattern.clone());
            Ok(pattern)
        })
    }

    fn is(&self, source: &[u8], options: &[u8]) -> bool {
        self.regex.as_str().as_bytes() == source && self.options == options
    }

    /// Text matches by search, and a stored regular expression by being the same one.
    pub fn matches(&self, value: View<'_>) -> Result<bool> {
        match value.tag {
            Tag::String | Tag::Symbol => self
                .regex
                .is_match(value.text().unwrap_or_default())
                .map_err(|error| self.failure(error)),
            _ => Ok(value
                .as_regex()
                .is_some_and(|(source, options)| self.is(source, options))),
        }
    }

    /// The first match from a byte on.
    pub fn find<'t>(&self, text: &'t str, from: usize) -> Result<Option<Found<'t>>> {
        let mut groups = self.regex.capture_locations();
        let found = self
            .regex
            .captures_read_at(&mut groups, text.as_bytes(), from)
            .map_err(|error| self.failure(error))?;
        if found.is_none() {
            return Ok(None);
        }

        // `\C` and `\K` can give a span that is no piece of the text.
        let (start, end) = groups.get(0).unwrap_or_default();
        let whole = text
            .get(start..end)
            .ok_or_else(|| self.failure("it matched part of a character"))?;
        let captures = (1..self.regex.captures_len()).map(|group| {
            groups
                .get(group)
                .and_then(|(start, end)| text.get(start..end))
        });
        Ok(Some(Found {
            start,
            text: whole,
            captures: captures.collect(),
        }))
    }

    fn failure(&self, cause: impl std::fmt::Display) -> super::QueryError {
        invalid!(
            "the regular expression {:?} could not finish: {cause}",
            self.regex.as_str()
        )
    }
}
