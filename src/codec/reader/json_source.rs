//! Cuts a stream of JSON into blocks of whole records, without parsing them.

use super::json_blocks::{JsonBlock, Layout};
use super::window::Window;
use super::{BATCH_BYTES, Batch, Content, Input, NOT_KEYED, ReadOptions, Result, Source};
use crate::codec::{JsonSyntax, json};
use crate::value::index_of;

pub(super) struct JsonSource {
    window: Window,
    options: ReadOptions,
    state: State,
}

#[derive(PartialEq)]
enum State {
    Start,
    Documents,
    InList,
    AfterList,
    Ended,
}

impl Source for JsonSource {
    fn next_batch(&mut self) -> Result<Option<Batch>> {
        let (length, layout) = loop {
            match self.state {
                State::Start => self.start()?,
                State::AfterList => self.finish_list()?,
                State::Ended => return Ok(None),
                State::Documents => break (self.documents()?, Layout::Documents),
                State::InList if self.options.is_keyed => break (self.items()?, Layout::Entries),
                State::InList => break (self.items()?, Layout::Items),
            }
        };

        let line = self.window.line;
        let column = self.window.column;
        let block = JsonBlock {
            text: self.window.take(length),
            line,
            column,
            layout,
            codec: self.options.codec.clone(),
        };
        Ok(Some(Batch(Content::Json(Box::new(block)))))
    }
}

impl JsonSource {
    pub fn new(input: Input, options: ReadOptions) -> Self {
        JsonSource {
            window: Window::new(input),
            options,
            state: State::Start,
        }
    }

    /// Drops white space and comments, and returns the byte after them.
    fn peek(&mut self) -> Result<Option<u8>> {
        loop {
            let length = match self.window.get(0)? {
                Some(byte) if byte.is_ascii_whitespace() => self
                    .window
                    .bytes()
                    .iter()
                    .take_while(|byte| byte.is_ascii_whitespace())
                    .count(),
                Some(b'/') if matches!(self.window.get(1)?, Some(b'/' | b'*')) => {
                    self.token_end(0)?
                }
                next => return Ok(next),
            };
            self.window.take(length);
        }
    }

    fn eat(&mut self, byte: u8) -> Result<bool> {
        let found = self.peek()? == Some(byte);
        self.window.take(usize::from(found));
        Ok(found)
    }

    /// The offset after the string, comment or single byte that starts at `start`.
    fn token_end(&mut self, start: usize) -> Result<usize> {
        let (closer, mut offset): (&[u8], usize) =
            match (self.window.get(start)?, self.window.get(start + 1)?) {
                (Some(b'"'), _) => (b"\"", start + 1),
                (Some(b'\''), _) => (b"'", start + 1),
                (Some(b'/'), Some(b'/')) => (b"\n", start + 2),
                (Some(b'/'), Some(b'*')) => (b"*/", start + 2),
                (Some(b'/'), _) => (b"/", start + 1),
                _ => return Ok(start + 1),
            };
        let is_comment = offset == start + 2;
        while let Some(byte) = self.window.get(offset)? {
            offset += 1;
            if byte == b'\\' && !is_comment {
                offset += 1;
            } else if byte == b'\n' && !is_comment {
                // A string that is left open must not swallow the lines after it.
                return Ok(offset);
            } else if byte == closer[0]
                && (closer.len() == 1 || self.window.get(offset)? == Some(closer[1]))
            {
                return Ok(offset + closer.len() - 1);
            }
        }
        Ok(self.window.bytes().len())
    }

    /// The offset of the first byte outside brackets and strings that `stops` accepts or that closes
    /// an outer bracket. `None` if the input ends first.
    fn scan(&mut self, stops: impl Fn(u8, usize) -> bool) -> Result<Option<usize>> {
        let mut offset = 0;
        let mut depth = 0_usize;
        while let Some(byte) = self.window.get(offset)? {
            match byte {
                _ if depth == 0 && (matches!(byte, b'}' | b']') || stops(byte, offset)) => {
                    return Ok(Some(offset));
                }
                b'{' | b'[' | b'(' => depth += 1,
                b'}' | b']' | b')' => depth = depth.saturating_sub(1),
                b'"' | b'\'' | b'/' => offset = self.token_end(offset)? - 1,
                _ => {}
            }
            offset += 1;
        }
        Ok(None)
    }

    fn take_until(&mut self, stop: u8) -> Result<String> {
        let end = self
            .scan(|byte, _| byte == stop)?
            .ok_or_else(|| self.window.fault("the input is cut off after this"))?;
        Ok(self.window.take(end))
    }

    fn start(&mut self) -> Result<()> {
        let at = self.options.at.clone();
        for part in at.parts() {
            if !self.enter(part)? {
                return Err(self.window.fault(format!("--at {at}: found no `{part}`")));
            }
        }
        self.state = if self.options.is_keyed {
            if !self.eat(b'{')? {
                return Err(self.window.fault(NOT_KEYED));
            }
            State::InList
        } else if self.eat(b'[')? {
            State::InList
        } else if at.is_root() {
            State::Documents
        } else {
            return Err(self.window.fault(format!(
                "--at {at}: this is not a list; for a dict of records, add --keyed"
            )));
        };
        Ok(())
    }

    /// Moves to the value of a key or index of the container that comes next.
    fn enter(&mut self, part: &str) -> Result<bool> {
        let is_object = self.eat(b'{')?;
        if !is_object && !self.eat(b'[')? {
            return Ok(false);
        }
        for index in 0.. {
            let is_found = if is_object {
                self.peek()?;
                let text = self.take_until(b':')?;
                let key = json::parse(
                    &format!("{{{text}:0}}"),
                    JsonSyntax::Lenient,
                    &self.options.codec,
                );
                self.eat(b':')? && key.is_ok_and(|key| key.view().get(part).is_some())
            } else {
                index_of(part) == Some(index)
            };
            if is_found {
                return Ok(true);
            }
            self.take_until(b',')?;
            if !self.eat(b',')? {
                break;
            }
        }
        Ok(false)
    }

    /// The length of the next block of a list: up to a comma between items, or the closing bracket.
    fn items(&mut self) -> Result<usize> {
        let end = self.scan(|byte, offset| byte == b',' && offset >= BATCH_BYTES)?;
        match end.map(|end| (end, self.window.bytes()[end])) {
            Some((end, b',')) => Ok(end + 1),
            end => {
                self.state = State::AfterList;
                Ok(end.map_or(self.window.bytes().len(), |(end, _)| end))
            }
        }
    }

    /// Reads to the end, so that a file that is cut off after its records is noticed too.
    fn finish_list(&mut self) -> Result<()> {
        let (container, closer) = if self.options.is_keyed {
            ("dict", '}')
        } else {
            ("list", ']')
        };
        if !self.eat(closer as u8)? {
            let message =
                format!("the {container} lacks its closing `{closer}`; the input may be cut off");
            return Err(self.window.fault(message));
        }
        for _ in 0..self.options.at.parts().len() {
            while self.eat(b',')? {
                self.take_until(b',')?;
            }
            if !self.eat(b'}')? && !self.eat(b']')? {
                return Err(self
                    .window
                    .fault("expected a closing bracket; the input may be cut off"));
            }
        }
        self.eat(b';')?;
        self.state = if self.peek()?.is_some() {
            State::Start
        } else {
            State::Ended
        };
        Ok(())
    }

    /// The length of the next block of documents that follow one another.
    fn documents(&mut self) -> Result<usize> {
        if self.window.get(BATCH_BYTES)?.is_some() {
            // Inside a document a comma would stand between `}` and `{`, and a string holds no raw
            // line break. So this finds a boundary even next to a broken line.
            let bytes = self.window.bytes();
            let boundary = memchr::memrchr_iter(b'\n', bytes).find(|&at| {
                bytes.get(at + 1) == Some(&b'{') && bytes[..at].trim_ascii_end().ends_with(b"}")
            });
            if let Some(end) = boundary {
                return Ok(end + 1);
            }
        }
        match self.scan(|byte, offset| byte == b'{' && offset >= BATCH_BYTES)? {
            Some(end) => Ok(end.max(1)),
            None => {
                self.state = State::Ended;
                Ok(self.window.bytes().len())
            }
        }
    }
}
