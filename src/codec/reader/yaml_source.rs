//! Records from YAML. A large file is parsed in pieces, cut where a top-level item or document starts.

use super::window::Window;
use super::{Batch, Input, NOT_KEYED, ReadOptions, Record, Result, Source};
use crate::codec::yaml::{self, Node};
use crate::codec::{CodecError, Place};
use crate::value::index_of;

/// An alias reaches its anchor only within a piece.
const PIECE_BYTES: usize = 2 * 1024 * 1024;

pub(super) struct YamlSource {
    window: Window,
    options: ReadOptions,
}

impl YamlSource {
    pub fn new(input: Input, options: ReadOptions) -> Self {
        YamlSource {
            window: Window::new(input),
            options,
        }
    }

    fn piece_length(&mut self) -> Result<usize> {
        self.window.get(PIECE_BYTES)?;
        // Items of a list under a key may also start in column 1, so only a top-level list is cut at them.
        let first_line = self
            .window
            .bytes()
            .split(|&byte| byte == b'\n')
            .find(|line| !matches!(line.trim_ascii(), [] | [b'#' | b'%', ..] | b"---"));
        let boundary: &[u8] = if first_line.is_some_and(|line| line.starts_with(b"- ")) {
            b"\n- "
        } else {
            b"\n---"
        };
        loop {
            let beyond = self.window.bytes().get(PIECE_BYTES..).unwrap_or_default();
            if let Some(offset) = memchr::memmem::find(beyond, boundary) {
                return Ok(PIECE_BYTES + offset + 1);
            }
            if !self.window.grow()? {
                return Ok(self.window.bytes().len());
            }
        }
    }

    /// Each record, with its key if it has one.
    fn records_in<'a>(&self, document: &'a Node) -> Result<Vec<(Option<&'a str>, &'a Node)>> {
        let at = &self.options.at;
        let found = at.parts().iter().try_fold(document, |node, part| {
            node.get(part)
                .or_else(|| node.as_list()?.get(index_of(part)?))
        });
        if self.options.is_keyed {
            let not_keyed = || CodecError::new(NOT_KEYED).at(Place::Line(document.at.line));
            let entries = found.and_then(Node::as_map).ok_or_else(not_keyed)?.iter();
            return Ok(entries
                .map(|entry| (Some(&*entry.key), &entry.value))
                .collect());
        }

        match found.and_then(Node::as_list) {
            Some(items) => Ok(items.iter().map(|item| (None, item)).collect()),
            None if at.is_root() => Ok(vec![(None, document)]),
            None => Err(CodecError::new(format!("--at {at}: found no list there"))
                .at(Place::Line(document.at.line))),
        }
    }
}

impl Source for YamlSource {
    fn next_batch(&mut self) -> Result<Option<Batch>> {
        let length = self.piece_length()?;
        let lines_before = self.window.line - 1;
        let mut records = Vec::new();
        for document in yaml::parse(&self.window.take(length), lines_before)? {
            for (key, node) in self.records_in(&document)? {
                let place = Place::Line(node.at.line);
                records.push(match node.to_value(&self.options.codec) {
                    Ok(value) => match key {
                        Some(key) => Record::keyed(place, key, value),
                        None => Record::with_distinct_keys(place, value),
                    },
                    Err(error) => Err(error.in_record("")),
                });
            }
        }
        Ok((length > 0).then(|| Batch::parsed(records)))
    }
}
