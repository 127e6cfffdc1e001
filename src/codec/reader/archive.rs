//! The documents of one collection in what `mongodump --archive` writes.
//!
//! After a magic number, an archive is a run of blocks: BSON documents, then an end mark. The first
//! block lists the collections. In each other one, the first document says whose the rest are. A
//! collection's last block is empty, and has the checksum of all its documents.

use std::io::{BufReader, Read};

use super::bson_source::Documents;
use super::dump::{Namespace, choose};
use super::{Input, ReadOptions, Result};
use crate::codec::{Codec, CodecError, Note};
use crate::limits::MAX_STORED_BYTES;
use crate::value::View;

pub(super) const MAGIC: [u8; 4] = 0x8199_e26d_u32.to_le_bytes();
const END_OF_BLOCK: [u8; 4] = [0xff; 4];
/// The names of the collections are held in memory.
const MAX_NAMES_BYTES: usize = 16 << 20;

pub(super) struct Archive {
    blocks: Blocks,
    wanted: Namespace,
    is_in_wanted_block: bool,
    checksum: Checksum,
    is_complete: bool,
}

struct Blocks {
    input: BufReader<Input>,
    /// Other collections' documents are passed over, whatever limit the caller has set for its own.
    framing: Codec,
}

enum Piece {
    Document(Vec<u8>),
    EndOfBlock,
    EndOfInput,
}

fn broken(what: &str) -> CodecError {
    CodecError::new(format!("the archive {what}; dump it again"))
}

impl Blocks {
    fn next(&mut self) -> Result<Piece> {
        let mut start = Vec::with_capacity(END_OF_BLOCK.len());
        (&mut self.input).take(4).read_to_end(&mut start)?;
        if start == END_OF_BLOCK {
            return Ok(Piece::EndOfBlock);
        }
        let document = self
            .framing
            .read_document(&mut start.chain(&mut self.input))?;
        Ok(document.map_or(Piece::EndOfInput, Piece::Document))
    }

    /// `None` at the end of the block.
    fn next_in_block(&mut self) -> Result<Option<Vec<u8>>> {
        match self.next()? {
            Piece::Document(bytes) => Ok(Some(bytes)),
            Piece::EndOfBlock => Ok(None),
            Piece::EndOfInput => Err(broken("is cut off")),
        }
    }

    fn namespace_in(&self, bytes: &[u8]) -> Result<Namespace> {
        self.framing.decoded(bytes)?;
        let text = |key| View::doc(bytes).get(key).and_then(View::as_str);
        match (text("db"), text("collection")) {
            (Some(database), Some(collection)) => Ok(Namespace {
                database: database.into(),
                collection: collection.into(),
            }),
            _ => Err(broken("has a block of no collection")),
        }
    }

    fn list_collections(&mut self) -> Result<Vec<Namespace>> {
        // The first document tells the versions of the tool and the server.
        self.next_in_block()?
            .ok_or_else(|| broken("has no header"))?;

        let mut collections = Vec::new();
        let mut bytes_held = 0;
        while let Some(entry) = self.next_in_block()? {
            let mut namespace = self.namespace_in(&entry)?;
            bytes_held +=
                size_of::<Namespace>() + namespace.database.len() + namespace.collection.len();
            if bytes_held > MAX_NAMES_BYTES {
                return Err(CodecError::new(
                    "the archive's list of collections is over 16 MiB; dump fewer at a time",
                ));
            }
            match View::doc(&entry).get("type").and_then(View::as_str) {
                Some("view") => continue,
                Some("timeseries") => namespace.collection.insert_str(0, "system.buckets."),
                _ => {}
            }
            collections.push(namespace);
        }
        Ok(collections)
    }
}

impl Archive {
    pub fn open(input: Input, options: &ReadOptions, notes: &mut Vec<Note>) -> Result<Archive> {
        let mut input = BufReader::new(input);
        input.read_exact(&mut [0; MAGIC.len()])?;
        // The server lets its own records be a little larger than a user's.
        let framing = Codec::new().max_length(MAX_STORED_BYTES + (16 << 10));
        let mut blocks = Blocks { input, framing };

        let mut collections = blocks.list_collections()?;
        let wanted = collections.swap_remove(choose(&collections, options, notes)?);
        Ok(Archive {
            blocks,
            wanted,
            is_in_wanted_block: false,
            checksum: Checksum::default(),
            is_complete: false,
        })
    }

    /// Moves past the first document of the next block that has wanted ones. `false` at the end.
    fn enter_wanted_block(&mut self) -> Result<bool> {
        loop {
            let header = match self.blocks.next()? {
                Piece::Document(header) => header,
                Piece::EndOfInput if self.is_complete => return Ok(false),
                Piece::EndOfInput => return Err(broken("is cut off")),
                Piece::EndOfBlock => return Err(broken("has a block of no collection")),
            };

            if self.blocks.namespace_in(&header)? == self.wanted {
                let header = View::doc(&header);
                if self.is_complete {
                    return Err(broken("goes on with a collection after its end"));
                }
                if header.get("EOF").and_then(View::as_bool) != Some(true) {
                    return Ok(true);
                }
                if header.get("CRC").and_then(View::as_int) != Some(self.checksum.0.cast_signed()) {
                    return Err(broken("is damaged: the collection's checksum is wrong"));
                }
                self.is_complete = true;
            }
            while self.blocks.next_in_block()?.is_some() {}
        }
    }
}

impl Documents for Archive {
    fn next_document(&mut self, _: &Codec) -> Result<Option<Vec<u8>>> {
        while self.is_in_wanted_block || self.enter_wanted_block()? {
            let document = self.blocks.next_in_block()?;
            self.is_in_wanted_block = document.is_some();
            if let Some(bytes) = document {
                self.checksum.add(&bytes);
                return Ok(Some(bytes));
            }
        }
        Ok(None)
    }
}

/// CRC-64 with ECMA's polynomial, least significant bit first.
#[derive(Default)]
struct Checksum(u64);

impl Checksum {
    const TABLE: [u64; 256] = {
        const POLYNOMIAL: u64 = 0xc96c_5795_d787_0f42;
        let mut table = [0; 256];
        let mut byte = 0;
        while byte < table.len() {
            let mut remainder = byte as u64;
            let mut bit = 0;
            while bit < 8 {
                remainder = (remainder >> 1) ^ ((remainder & 1) * POLYNOMIAL);
                bit += 1;
            }
            table[byte] = remainder;
            byte += 1;
        }
        table
    };

    fn add(&mut self, bytes: &[u8]) {
        let table = &Self::TABLE;
        let mut remainder = !self.0;
        for &byte in bytes {
            remainder = table[usize::from(remainder as u8 ^ byte)] ^ (remainder >> 8);
        }
        self.0 = !remainder;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_gives_the_standard_check_value_in_any_pieces() {
        let mut checksum = Checksum::default();
        checksum.add(b"1234");
        checksum.add(b"56789");
        assert_eq!(checksum.0, 0x995d_c9bb_df19_39fa);
    }
}
