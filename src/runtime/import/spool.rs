//! The temporary file in which checked records wait.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};

use super::super::batch::take_batch;
use super::blocking;
use crate::codec::Place;
use crate::value::{Builder, Value, View};
use crate::{Error, Result};

pub(super) struct Item {
    pub place: Place,
    pub id: Value,
    /// The id was made for this record, so nothing is stored under it.
    pub is_new: bool,
    /// Under declared names, with the id but without defaults.
    pub fields: Value,
}

pub(super) struct SpoolWriter(BufWriter<File>, u64);

pub(super) struct Spool {
    /// Away while a batch is being read.
    file: Option<BufReader<File>>,
    pub count: u64,
}

fn failed(error: io::Error) -> Error {
    Error::store(format!(
        "cannot use a temporary file for the import: {error}"
    ))
}

impl SpoolWriter {
    pub fn new() -> Result<Self> {
        Ok(SpoolWriter(
            BufWriter::new(tempfile::tempfile().map_err(failed)?),
            0,
        ))
    }

    pub fn push(&mut self, item: &Item) -> Result<()> {
        let place = match item.place {
            Place::Line(line) => line as i64,
            Place::Record(number) => -(number as i64),
        };
        self.1 += 1;
        let record = Builder::like(item.fields.view())
            .with("p", place)
            .with("n", item.is_new)
            .with_view("i", item.id.view())
            .with_view("f", item.fields.view());
        self.0.write_all(&record.finish().bytes).map_err(failed)
    }

    pub fn finish(self) -> Result<Spool> {
        Ok(Spool {
            file: Some(BufReader::new(
                self.0.into_inner().map_err(|error| failed(error.into()))?,
            )),
            count: self.1,
        })
    }
}

fn read_item(file: &mut impl Read) -> io::Result<Option<Item>> {
    let mut bytes = Vec::new();
    file.take(4).read_to_end(&mut bytes)?;
    let Some(&length) = bytes.first_chunk() else {
        return Ok(None);
    };
    bytes.resize((u32::from_le_bytes(length) as usize).max(4), 0);
    file.read_exact(&mut bytes[4..])?;
    let item = |record: View<'_>| {
        let place = record.get("p")?.as_int()?;
        let place = if place > 0 {
            Place::Line(place as u64)
        } else {
            Place::Record(place.unsigned_abs())
        };
        Some(Item {
            place,
            is_new: record.get("n")?.as_bool()?,
            id: record.get("i")?.to_value(),
            fields: record.get("f")?.to_value(),
        })
    };
    item(View::doc(&bytes))
        .map(Some)
        .ok_or(io::ErrorKind::InvalidData.into())
}

impl Spool {
    pub fn rewind(&mut self) -> Result<()> {
        self.file
            .as_mut()
            .map_or(Ok(()), |file| file.rewind().map_err(failed))
    }

    pub async fn next_batch(&mut self) -> Result<Option<Vec<Item>>> {
        let Some(mut file) = self.file.take() else {
            return Ok(None);
        };
        let read = move || {
            let batch = take_batch(
                &mut std::iter::from_fn(|| read_item(&mut file).transpose()),
                |item| {
                    item.as_ref()
                        .map_or(usize::MAX / 2, |item| item.fields.bytes.len())
                },
            );
            Ok((
                batch
                    .into_iter()
                    .collect::<io::Result<Vec<Item>>>()
                    .map_err(failed)?,
                file,
            ))
        };
        let (batch, file) = blocking(read).await?;
        self.file = Some(file);
        Ok((!batch.is_empty()).then_some(batch))
    }
}
