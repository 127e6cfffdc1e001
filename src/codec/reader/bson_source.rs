//! Documents one after another, as `mongodump` writes them.

use std::io::BufReader;

use super::{Batch, Input, Record, Result, Source};
use crate::codec::{Codec, Place};
use crate::value::{Builder, Value, View};

/// Where the bytes of each document come from.
pub(super) trait Documents: Send {
    fn next_document(&mut self, codec: &Codec) -> Result<Option<Vec<u8>>>;
}

impl Documents for BufReader<Input> {
    fn next_document(&mut self, codec: &Codec) -> Result<Option<Vec<u8>>> {
        codec.read_document(self)
    }
}

pub(super) struct BsonSource {
    input: Box<dyn Documents>,
    codec: Codec,
    count: u64,
}

impl BsonSource {
    pub fn new(input: impl Documents + 'static, codec: Codec) -> Self {
        BsonSource {
            input: Box::new(input),
            codec,
            count: 0,
        }
    }
}

impl Source for BsonSource {
    fn next_batch(&mut self) -> Result<Option<Batch>> {
        Ok(Batch::gather(|| {
            self.count += 1;
            let place = Place::Record(self.count);
            let bytes = self
                .input
                .next_document(&self.codec)
                .map_err(|error| error.at(place))?;
            Ok(bytes.map(|bytes| {
                let record = match self.codec.decoded(&bytes) {
                    Ok(decoded) => {
                        Record::with_distinct_keys(place, renumbered(View::doc(&decoded)))
                    }
                    Err(error) => Err(error.at(place).in_record("")),
                };
                (record, bytes.len())
            }))
        }))
    }
}

/// BSON spells out a list's indexes and readers ignore them, so a file may have them wrong. Stored
/// like that, one list would differ from an equal one.
fn renumbered(value: View<'_>) -> Value {
    let mut copy = Builder::like(value);
    for (key, child) in value.entries() {
        if child.is_container() {
            copy.put(key, renumbered(child).view());
        } else {
            copy.put(key, child);
        }
    }
    copy.finish()
}
