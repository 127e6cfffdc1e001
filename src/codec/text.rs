//! Bytes to text, and text to a terminal.

use std::borrow::Cow;
use std::io::{self, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Whether a terminal would act on a character instead of showing it.
pub(super) fn is_unprintable(character: char) -> bool {
    character.is_control() || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `text` with control characters spelled out, so that it is safe to show on a terminal.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.chars().any(is_unprintable) {
        return text.into();
    }
    let spell = |c: char| {
        if is_unprintable(c) {
            c.escape_default().to_string()
        } else {
            c.to_string()
        }
    };
    text.chars().map(spell).collect::<String>().into()
}

/// The encoding that a file marks, or that its zero bytes give away.
pub(super) fn detect(start: &[u8]) -> Option<&'static Encoding> {
    Encoding::for_bom(start)
        .map(|(encoding, _)| encoding)
        .or(match start {
            [1..=255, 0, 1..=255, 0, ..] => Some(UTF_16LE),
            [0, 1..=255, 0, 1..=255, ..] => Some(UTF_16BE),
            _ => None,
        })
}

/// A schema file's text. No flag names its encoding, so it is taken for Windows-1252 only if it
/// reads like a Western language: a wrong guess would put garbled defaults into documents.
pub(crate) fn decode_schema(bytes: &[u8]) -> Result<String, String> {
    let has_utf8_letters = bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
    let has_foreign_words = bytes.split(u8::is_ascii).any(|run| run.len() > 2);
    let guess = if has_utf8_letters || has_foreign_words {
        UTF_8
    } else {
        WINDOWS_1252
    };
    let (text, encoding, is_damaged) = detect(bytes).unwrap_or(guess).decode(bytes);
    if is_damaged {
        let line = text
            .split('\u{fffd}')
            .next()
            .unwrap_or_default()
            .matches('\n')
            .count()
            + 1;
        return Err(format!(
            "line {line} is not valid {}; save the file as UTF-8",
            encoding.name()
        ));
    }
    Ok(text.into_owned())
}

/// Decodes a stream, and fails at the first byte that its encoding does not allow.
pub(super) struct TextReader<R> {
    input: R,
    decoder: Decoder,
    decoded: io::Cursor<Vec<u8>>,
    line: usize,
    state: State,
}

#[derive(PartialEq)]
enum State {
    Reading,
    Ended,
    Damaged,
}

impl<R: Read> TextReader<R> {
    pub fn new(input: R, encoding: &'static Encoding) -> Self {
        TextReader {
            input,
            decoder: encoding.new_decoder(),
            decoded: Default::default(),
            line: 1,
            state: State::Reading,
        }
    }

    fn refill(&mut self) -> io::Result<()> {
        let mut raw = Vec::with_capacity(1 << 16);
        let is_last = (&mut self.input).take(1 << 16).read_to_end(&mut raw)? == 0;
        let mut text = vec![
            0;
            self.decoder
                .max_utf8_buffer_length_without_replacement(raw.len())
                .unwrap_or(1 << 18)
        ];
        let (result, _, written) = self
            .decoder
            .decode_to_utf8_without_replacement(&raw, &mut text, is_last);
        text.truncate(written);
        self.line += memchr::memchr_iter(b'\n', &text).count();
        self.decoded = io::Cursor::new(text);
        self.state = match result {
            DecoderResult::InputEmpty if is_last => State::Ended,
            DecoderResult::InputEmpty => State::Reading,
            _ => State::Damaged,
        };
        Ok(())
    }
}

impl<R: Read> Read for TextReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.decoded.read(buffer)?;
            if count > 0 || buffer.is_empty() || self.state == State::Ended {
                return Ok(count);
            }
            if self.state == State::Damaged {
                let (line, name) = (self.line, self.decoder.encoding().name());
                let advice =
                    "name the file's encoding with --encoding, such as --encoding windows-1252";
                return Err(io::Error::new(
                    io::ErrorKind::InvalidData,
                    format!("line {line} is not valid {name}; {advice}"),
                ));
            }
            self.refill()?;
        }
    }
}
