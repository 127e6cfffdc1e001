//! Parses a block of JSON records, going on after a broken line.

use super::{Record, Result};
use crate::codec::json::{Fault, Parser};
use crate::codec::{Codec, JsonSyntax, Place};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Layout {
    /// One after another, with or without commas.
    Documents,
    /// Part of a list.
    Items,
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
                Ok(document) => {
                    records.push(Record::typed(Place::Line(line), document));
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

    fn record(&self, parser: &mut Parser<'_>) -> std::result::Result<crate::value::Value, Fault> {
        let document = parser.next_value()?;
        if !parser.eat(b',') && self.layout == Layout::Items && parser.peek().is_some() {
            return Err(parser.expected("`,` or `]`"));
        }
        Ok(document)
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
