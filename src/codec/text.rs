//! Bytes to text, and text to a terminal.

use std::borrow::Cow;
use std::io::{self, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// How much input is decoded at a time.
const CHUNK_BYTES: usize = 64 * 1024;

/// Whether a terminal would act on a character instead of showing it.
pub(super) fn is_unprintable(character: char) -> bool {
    character.is_control() || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `text` with control characters spelled out, so that it is safe to show on a terminal.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.chars().any(is_unprintable) {
        return text.into();
    }
    let mut shown = String::new();
    for character in text.chars() {
        if is_unprintable(character) {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown.into()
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
        let mut raw = Vec::with_capacity(CHUNK_BYTES);
        let is_last = (&mut self.input)
            .take(CHUNK_BYTES as u64)
            .read_to_end(&mut raw)?
            == 0;

        // With room for the worst case, the decoder stops early only at a bad byte.
        let room = self
            .decoder
            .max_utf8_buffer_length_without_replacement(raw.len());
        let mut text = vec![0; room.unwrap_or(4 * CHUNK_BYTES)];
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
            // The text before the bad byte has been handed over, so its records are not lost.
            if self.state == State::Damaged {
                let line = self.line;
                let name = self.decoder.encoding().name();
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_a_terminal_acts_on_is_spelled_out() {
        assert_eq!(printable("é\u{1b}[0m\u{202e}"), r"é\u{1b}[0m\u{202e}");
    }

    #[test]
    fn utf16_is_told_by_its_mark_or_its_zeros() {
        assert_eq!(detect(b"\xff\xfea\0"), Some(UTF_16LE));
        assert_eq!(detect(b"\0a\0b"), Some(UTF_16BE));
        assert_eq!(detect(b"a,b\n"), None);
    }

    #[test]
    fn a_schema_in_another_script_is_not_taken_for_a_western_one() {
        assert_eq!(decode_schema(b"caf\xe9").unwrap(), "café");
        assert!(
            decode_schema(b"a\n\xe8\xec\xff")
                .unwrap_err()
                .starts_with("line 2")
        );
    }
}
