//! Parses a block of JSON records, going on after a broken line.

use super::{Record, Result};
use crate::codec::json::{Fault, Parser};
use crate::codec::{Codec, JsonSyntax, Place};
use crate::value::Value;

type Parsed<T> = std::result::Result<T, Fault>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Layout {
    /// One after another, with or without commas.
    Documents,
    /// Part of a list.
    Items,
    /// Part of a dict, whose keys are the ids.
    Entries,
}

pub(super) struct JsonBlock {
    pub text: String,
    pub line: u64,
    pub column: u64,
    pub layout: Layout,
    pub codec: Codec,
}

impl JsonBlock {
    pub fn parse(&self) -> Vec<Result<Record>> {
        let text = self.text.as_str();
        let mut parser = Parser::new(text, JsonSyntax::Lenient, &self.codec);
        let mut records = Vec::new();
        let mut line = self.line;
        let mut line_start = 0;
        // Line breaks before this offset have been counted.
        let mut counted = 0;
        while parser.peek().is_some() {
            let start = parser.offset;
            for line_break in memchr::memchr_iter(b'\n', &text.as_bytes()[counted..start]) {
                line += 1;
                line_start = counted + line_break + 1;
            }
            counted = start;

            let fault = match self.record(&mut parser) {
                Ok((key, document)) => {
                    records.push(match key {
                        Some(key) => Record::keyed(Place::Line(line), &key, document),
                        None => Record::typed(Place::Line(line), document),
                    });
                    continue;
                }
                Err(fault) => fault,
            };

            let column = if line_start == 0 { self.column } else { 1 };
            let Some(end) = self.end_of_broken_line(start, &fault) else {
                records.push(Err(fault.shifted_back(line_start).locate(
                    &text[line_start..],
                    line,
                    column,
                )));
                break;
            };
            // A line that is cut short is only found out on the next one.
            let fault = if fault.offset() > end {
                Fault::at(end, "the line ends inside its document")
            } else {
                fault
            };
            let error = fault
                .shifted_back(line_start)
                .locate(&text[line_start..], line, column);
            records.push(Err(error.in_record(text[start..end].trim_end())));
            parser.offset = end;
        }
        records
    }

    /// The next record, with its key if it has one.
    fn record(&self, parser: &mut Parser<'_>) -> Parsed<(Option<String>, Value)> {
        let key = match self.layout {
            Layout::Entries => Some(self.key(parser)?),
            Layout::Documents | Layout::Items => None,
        };
        let document = parser.next_value()?;
        if !parser.eat(b',') && parser.peek().is_some() {
            match self.layout {
                Layout::Documents => {}
                Layout::Items => return Err(parser.expected("`,` or `]`")),
                Layout::Entries => return Err(parser.expected("`,` or `}`")),
            }
        }
        Ok((key, document))
    }

    /// Reads past the colon.
    fn key(&self, parser: &mut Parser<'_>) -> Parsed<String> {
        let key = if matches!(parser.peek(), Some(b'"' | b'\'')) {
            parser
                .next_value()?
                .view()
                .as_str()
                .unwrap_or_default()
                .to_owned()
        } else {
            let is_bare = |c: &char| c.is_alphanumeric() || matches!(c, '_' | '$');
            let bare: String = self.text[parser.offset..]
                .chars()
                .take_while(is_bare)
                .collect();
            if bare.is_empty() {
                return Err(parser.expected("a key"));
            }
            parser.offset += bare.len();
            bare
        };
        if parser.eat(b':') {
            Ok(key)
        } else {
            Err(parser.expected("`:`"))
        }
    }

    /// Where the record at `start` ends, if it has its line to itself.
    fn end_of_broken_line(&self, start: usize, fault: &Fault) -> Option<usize> {
        let end = self.text[start..]
            .find('\n')
            .map_or(self.text.len(), |length| start + length);
        let next = self.text[end..].trim_start_matches(['\r', '\n']);
        let is_followed_by_record = next.starts_with('{') || next.trim().is_empty();
        let starts_line = if start == 0 {
            self.column == 1
        } else {
            self.text[..start]
                .trim_end_matches([' ', '\t'])
                .ends_with('\n')
        };
        // A last line without its closing brace is a file cut off, not one bad record.
        let is_cut_off = end == self.text.len() && fault.offset() >= end
            || next.trim().is_empty() && !self.text.trim_end().ends_with('}');
        (self.layout == Layout::Documents && starts_line && is_followed_by_record && !is_cut_off)
            .then_some(end)
    }
}
