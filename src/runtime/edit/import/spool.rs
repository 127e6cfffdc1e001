//! The temporary file in which checked records wait, as BSON documents one after another.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};

use crate::codec::Place;
use crate::runtime::context::batch::is_full;
use crate::value::{Builder, Value, View};
use crate::{Error, Result};

// Short, since each stands in every record.
const LINE: &str = "l";
const RECORD_NUMBER: &str = "r";
const IS_NEW: &str = "n";
const ID: &str = "i";
const FIELDS: &str = "f";
const OUTLINE: &str = "o";

/// A record that is good by itself.
pub(super) struct Item {
    pub place: Place,
    pub id: Value,
    /// The id was made for this record, so nothing is stored under it.
    pub is_new: bool,
    /// Under declared names, with the id but without defaults.
    pub fields: Value,
    /// For merging a row of a table: `fields`, with each list that has a column for each item as a
    /// dict of the indexes that the row fills.
    pub outline: Option<Value>,
}

impl Item {
    fn encode(&self) -> Value {
        let record = Builder::like(self.fields.view());
        let record = match self.place {
            Place::Line(line) => record.with(LINE, line as i64),
            Place::Record(number) => record.with(RECORD_NUMBER, number as i64),
        };
        record
            .with(IS_NEW, self.is_new)
            .with_view(ID, self.id.view())
            .with_view(FIELDS, self.fields.view())
            .with_some(OUTLINE, self.outline.as_ref().map(Value::view))
            .finish()
    }

    fn decode(record: View<'_>) -> Option<Item> {
        let place = match record.get(LINE) {
            Some(line) => Place::Line(line.as_int()? as u64),
            None => Place::Record(record.get(RECORD_NUMBER)?.as_int()? as u64),
        };
        Some(Item {
            place,
            is_new: record.get(IS_NEW)?.as_bool()?,
            id: record.get(ID)?.to_value(),
            fields: record.get(FIELDS)?.to_value(),
            outline: record.get(OUTLINE).map(View::to_value),
        })
    }
}

pub(super) struct SpoolWriter {
    file: BufWriter<File>,
    count: u64,
}

impl SpoolWriter {
    pub fn new() -> Result<Self> {
        let file = tempfile::tempfile().map_err(failed)?;
        Ok(SpoolWriter {
            file: BufWriter::new(file),
            count: 0,
        })
    }

    pub fn push(&mut self, item: &Item) -> Result<()> {
        self.count += 1;
        self.file.write_all(&item.encode().bytes).map_err(failed)
    }

    pub fn finish(self) -> Result<Spool> {
        let file = self.file.into_inner();
        let file = file.map_err(|error| failed(error.into()))?;
        Ok(Spool {
            file: Some(BufReader::new(file)),
            count: self.count,
        })
    }
}

pub(super) struct Spool {
    /// Away on another thread while a batch is being read.
    file: Option<BufReader<File>>,
    pub count: u64,
}

impl Spool {
    pub fn rewind(&mut self) -> Result<()> {
        match &mut self.file {
            Some(file) => file.rewind().map_err(failed),
            None => Ok(()),
        }
    }

    pub async fn next_batch(&mut self) -> Result<Option<Vec<Item>>> {
        let Some(mut file) = self.file.take() else {
            return Ok(None);
        };
        let (batch, file) = off_the_runtime(move || {
            let batch = read_batch(&mut file).map_err(failed)?;
            Ok((batch, file))
        })
        .await?;

        self.file = Some(file);
        Ok((!batch.is_empty()).then_some(batch))
    }
}

fn read_batch(file: &mut impl Read) -> io::Result<Vec<Item>> {
    let mut batch = Vec::new();
    let mut bytes = 0;
    while !is_full(batch.len(), bytes)
        && let Some(item) = read_item(file)?
    {
        bytes += item.fields.bytes.len();
        batch.push(item);
    }
    Ok(batch)
}

fn read_item(file: &mut impl Read) -> io::Result<Option<Item>> {
    // A BSON document starts with its own length.
    const LENGTH_BYTES: usize = 4;
    let mut bytes = Vec::new();
    file.take(LENGTH_BYTES as u64).read_to_end(&mut bytes)?;
    let Some(&length) = bytes.first_chunk() else {
        return Ok(None);
    };

    bytes.resize((u32::from_le_bytes(length) as usize).max(LENGTH_BYTES), 0);
    file.read_exact(&mut bytes[LENGTH_BYTES..])?;
    match Item::decode(View::doc(&bytes)) {
        Some(item) => Ok(Some(item)),
        None => Err(io::ErrorKind::InvalidData.into()),
    }
}

fn failed(error: io::Error) -> Error {
    Error::store(format!(
        "cannot use a temporary file for the import: {error}"
    ))
}

/// Runs work that blocks on files.
pub(super) async fn off_the_runtime<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|error| Error::store(format!("the import was cut short: {error}")))?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_come_back_with_their_places() {
        let places = [Place::Line(3), Place::Record(3)];
        let mut bytes = Vec::new();
        for place in places {
            let item = Item {
                place,
                id: Value::from(7),
                is_new: true,
                fields: View::EMPTY_DOC.to_value(),
                outline: None,
            };
            bytes.extend(item.encode().bytes);
        }

        let items = read_batch(&mut &bytes[..]).unwrap();
        let read: Vec<Place> = items.iter().map(|item| item.place).collect();
        assert_eq!(read, places);
        assert!(read_batch(&mut &bytes[..bytes.len() - 1]).is_err());
    }
}
