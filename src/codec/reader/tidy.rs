//! Evens out a table before it is split: line ends, and a space typed after each delimiter.
//!
//! The CSV parser counts only line feeds, and stops a row between the two bytes of a CRLF.

use std::io::{self, Read};

#[derive(Clone, Copy, PartialEq)]
enum State {
    RowStart,
    AfterDelimiter,
    Plain,
    Quoted,
    /// The end of the quotes, unless another quote follows.
    AfterQuote,
}

impl State {
    fn after(self, byte: u8, delimiter: u8) -> State {
        match (self, byte) {
            (State::Quoted, b'"') => State::AfterQuote,
            (State::Quoted, _) => State::Quoted,
            _ if byte == delimiter => State::AfterDelimiter,
            (_, b'\r' | b'\n') => State::RowStart,
            (State::RowStart | State::AfterDelimiter | State::AfterQuote, b'"') => State::Quoted,
            _ => State::Plain,
        }
    }
}

/// Whether every delimiter has a space after it, or a quote. A space here and there is part of its value.
fn is_spaced(sample: &str, delimiter: u8) -> bool {
    let mut state = State::RowStart;
    let mut has_spaces = false;
    for pair in sample.as_bytes().windows(2) {
        if state != State::AfterDelimiter || pair[0] != b' ' {
            state = state.after(pair[0], delimiter);
        }
        if state == State::AfterDelimiter && pair[0] == delimiter {
            match pair[1] {
                next if next == delimiter || next == b'\r' || next == b'\n' => {}
                b' ' => has_spaces = true,
                b'"' if has_spaces => {}
                _ => return false,
            }
        }
    }
    has_spaces && delimiter != b' '
}

/// Changes nothing inside quotes.
pub(super) struct Tidy<R> {
    input: R,
    delimiter: u8,
    drops_spaces: bool,
    state: State,
    previous: u8,
}

impl<R> Tidy<R> {
    pub fn new(input: R, sample: &str, delimiter: u8) -> Self {
        Tidy {
            input,
            delimiter,
            drops_spaces: is_spaced(sample, delimiter),
            state: State::RowStart,
            previous: 0,
        }
    }

    /// For cells with any number of spaces between them.
    pub fn of_aligned(input: R) -> Self {
        Tidy {
            drops_spaces: true,
            ..Tidy::new(input, "", b' ')
        }
    }
}

impl<R: Read> Read for Tidy<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.input.read(buffer)?;
            let mut kept = 0;
            for index in 0..count {
                let byte = buffer[index];
                let is_dropped = match (self.state, byte) {
                    (State::AfterDelimiter, b' ') => self.drops_spaces,
                    (State::RowStart, b' ') => self.drops_spaces && self.delimiter == b' ',
                    (State::RowStart, b'\n') => self.previous == b'\r',
                    _ => false,
                };
                buffer[kept] = if byte == b'\r' && self.state != State::Quoted {
                    b'\n'
                } else {
                    byte
                };
                kept += usize::from(!is_dropped);
                if !is_dropped {
                    self.state = self.state.after(byte, self.delimiter);
                }
                self.previous = byte;
            }
            // Returning nothing would mean the end of the input.
            if kept > 0 || count == 0 {
                return Ok(kept);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tidied(text: &str) -> String {
        io::read_to_string(Tidy::new(text.as_bytes(), text, b',')).unwrap()
    }

    #[test]
    fn line_ends_become_line_feeds_outside_quotes() {
        assert_eq!(tidied("a,b\r\n\"x\r\ny\",2\r3,4"), "a,b\n\"x\r\ny\",2\n3,4");
    }

    #[test]
    fn spaces_go_only_if_every_delimiter_has_one() {
        assert_eq!(tidied("a, b\n1, \"x, y\"\n"), "a,b\n1,\"x, y\"\n");
        assert_eq!(tidied("a,b\n1, x\n"), "a,b\n1, x\n");
    }
}
