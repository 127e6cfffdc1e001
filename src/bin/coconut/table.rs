//! Rows: a table on a terminal, and tab-separated lines with no header otherwise.

use coconut::codec::printable;
use comfy_table::{ContentArrangement, presets};

use crate::failure::Result;
use crate::output::Output;
use crate::render;

/// Columns are as wide as their widest cell, so rows wait; this many at most.
const PAGE_ROWS: usize = 500;

pub struct Table {
    header: Vec<String>,
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(header: &[impl AsRef<str>]) -> Self {
        let header = header
            .iter()
            .map(|name| printable(name.as_ref()).into_owned())
            .collect();
        Table {
            header,
            rows: Vec::new(),
        }
    }

    pub fn row(&mut self, out: &mut Output, cells: impl IntoIterator<Item = String>) -> Result {
        let cells = cells.into_iter().map(|cell| printable(&cell).into_owned());
        if !out.is_terminal {
            return out.line(cells.collect::<Vec<_>>().join("\t"));
        }

        self.rows.push(cells.map(render::shortened).collect());
        if self.rows.len() >= PAGE_ROWS {
            self.finish(out)?;
        }
        Ok(())
    }

    /// Draws the rows that are waiting.
    pub fn finish(&mut self, out: &mut Output) -> Result {
        if self.rows.is_empty() {
            return Ok(());
        }

        let mut table = comfy_table::Table::new();
        table.load_style(presets::UTF8_FULL_CONDENSED);
        // A terminal that does not know its size reports no columns at all.
        if table.width().is_some_and(|width| width > 0) {
            table.set_content_arrangement(ContentArrangement::Dynamic);
        }
        table.set_header(&self.header).add_rows(self.rows.drain(..));
        out.line(table)
    }
}
