//! A moving window on a stream of UTF-8, which knows its line and column.

use std::io::Read;

use super::{BATCH_BYTES, Input, Result};
use crate::codec::CodecError;

/// The most text that one record may take. JSON can be several times the size of its BSON.
const MAX_RECORD_TEXT: usize = 96 * 1024 * 1024;

pub(super) struct Window {
    input: Input,
    bytes: Vec<u8>,
    start: usize,
    pub line: u64,
    pub column: u64,
}

impl Window {
    pub fn new(input: Input) -> Self {
        Window {
            input,
            bytes: Vec::new(),
            start: 0,
            line: 1,
            column: 1,
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    /// Reads on. `false` at the end of the input.
    pub fn grow(&mut self) -> Result<bool> {
        self.bytes.drain(..std::mem::take(&mut self.start));
        if self.bytes.len() > MAX_RECORD_TEXT {
            return Err(self.fault(
                "a record of over 96 MiB starts here; if it holds the list of records, name that with --at",
            ));
        }
        let more = BATCH_BYTES.max(self.bytes.len() / 2);
        Ok((&mut self.input)
            .take(more as u64)
            .read_to_end(&mut self.bytes)?
            > 0)
    }

    /// The byte `offset` into the window, reading on if need be.
    #[inline]
    pub fn get(&mut self, offset: usize) -> Result<Option<u8>> {
        while offset >= self.bytes().len() {
            if !self.grow()? {
                return Ok(None);
            }
        }
        Ok(Some(self.bytes()[offset]))
    }

    /// Takes the first `length` bytes out of the window.
    pub fn take(&mut self, length: usize) -> String {
        let taken = self.bytes()[..length].to_vec();
        let text = String::from_utf8(taken)
            .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into());
        self.start += length;
        self.line += memchr::memchr_iter(b'\n', text.as_bytes()).count() as u64;
        self.column = match text.rsplit_once('\n') {
            Some((_, last_line)) => 1 + last_line.chars().count() as u64,
            None => self.column + text.chars().count() as u64,
        };
        text
    }

    pub fn fault(&self, message: impl std::fmt::Display) -> CodecError {
        CodecError::new(message).at_column(self.line, self.column)
    }
}
