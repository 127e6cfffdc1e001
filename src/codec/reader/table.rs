//! Records from a table that has been surveyed.

use super::{Batch, Body, Record, Result, Source};
use crate::codec::Place;
use crate::codec::table::Surveyed;

/// `None` for an input without a row.
pub(super) struct TableSource(pub Option<Surveyed>);

impl Source for TableSource {
    fn next_batch(&mut self) -> Result<Option<Batch>> {
        let Some(table) = &mut self.0 else {
            return Ok(None);
        };
        Ok(Batch::gather(|| {
            Ok(table.next_row()?.map(|outcome| match outcome {
                Ok(cells) => {
                    let size = cells.row.size();
                    let place = Place::Line(cells.row.line);
                    let body = Body::Row(cells);
                    (Ok(Record { place, body }), size)
                }
                Err(error) => {
                    let size = error.record_text().map_or(0, str::len);
                    (Err(error), size)
                }
            }))
        }))
    }
}
