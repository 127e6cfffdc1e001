//! The cells of one row, and their form in the temporary file between the two readings.

use std::io::{self, BufRead, Write};

use crate::codec::cell::CellKind;

#[derive(Debug, Clone, Default)]
pub(crate) struct Row {
    /// Where it starts.
    pub line: u64,
    /// Known only during the survey.
    pub follows_blank_line: bool,
    text: String,
    /// Where each cell ends in `text`.
    ends: Vec<u32>,
    /// Empty where the format states no types.
    kinds: Vec<CellKind>,
}

impl Row {
    pub fn clear(&mut self) {
        self.text.clear();
        self.ends.clear();
        self.kinds.clear();
    }

    /// Unlike a clone, it reuses this row's memory.
    pub fn copy_from(&mut self, other: &Row) {
        self.line = other.line;
        self.text.clone_from(&other.text);
        self.ends.clone_from(&other.ends);
        self.kinds.clone_from(&other.kinds);
    }

    pub fn push(&mut self, cell: &str) {
        self.text.push_str(cell);
        self.ends.push(self.text.len() as u32);
    }

    pub fn push_typed(&mut self, cell: &str, kind: CellKind) {
        self.push(cell);
        self.kinds.push(kind);
    }

    /// How many cells it has, empty ones too.
    pub fn width(&self) -> usize {
        self.ends.len()
    }

    /// About how much memory it takes.
    pub fn size(&self) -> usize {
        self.text.len() + size_of::<u32>() * self.ends.len() + self.kinds.len()
    }

    /// A cell past the end is empty.
    pub fn get(&self, position: usize) -> &str {
        let Some(&end) = self.ends.get(position) else {
            return "";
        };
        let start = position.checked_sub(1).map_or(0, |left| self.ends[left]);
        self.text
            .get(start as usize..end as usize)
            .unwrap_or_default()
    }

    pub fn kind(&self, position: usize) -> CellKind {
        self.kinds.get(position).copied().unwrap_or_default()
    }

    pub fn cells(&self) -> impl Iterator<Item = &str> {
        (0..self.width()).map(|position| self.get(position))
    }

    /// The cells that hold more than spaces, trimmed, with their positions.
    pub fn filled(&self) -> impl Iterator<Item = (usize, &str)> {
        let trimmed = self.cells().map(str::trim).enumerate();
        trimmed.filter(|(_, cell)| !cell.is_empty())
    }

    pub fn is_blank(&self) -> bool {
        self.text.trim_start().is_empty()
    }

    /// Each of several joined files may have brought its byte order mark.
    pub fn repeats(&self, header: &Row) -> bool {
        self.width() == header.width()
            && self.text.trim_start_matches('\u{feff}') == header.text
            && self.cells().skip(1).eq(header.cells().skip(1))
    }

    pub fn joined(&self) -> String {
        self.cells().collect::<Vec<_>>().join(",")
    }

    pub fn write_to(&self, file: &mut impl Write) -> io::Result<()> {
        file.write_all(&self.line.to_le_bytes())?;
        for length in [self.ends.len(), self.kinds.len()] {
            file.write_all(&(length as u32).to_le_bytes())?;
        }
        for end in &self.ends {
            file.write_all(&end.to_le_bytes())?;
        }
        for &kind in &self.kinds {
            file.write_all(&[kind as u8])?;
        }
        file.write_all(self.text.as_bytes())
    }

    pub fn read_from(file: &mut impl BufRead) -> io::Result<Option<Row>> {
        if file.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let line = u64::from_le_bytes(read_array(file)?);
        let width = u32::from_le_bytes(read_array(file)?);
        let typed = u32::from_le_bytes(read_array(file)?);

        let mut ends = Vec::with_capacity(width as usize);
        for _ in 0..width {
            ends.push(u32::from_le_bytes(read_array(file)?));
        }
        let mut kinds = Vec::with_capacity(typed as usize);
        for _ in 0..typed {
            let [number] = read_array(file)?;
            let kind = CellKind::ALL.get(usize::from(number));
            kinds.push(*kind.ok_or(io::ErrorKind::InvalidData)?);
        }
        let mut text = vec![0; ends.last().map_or(0, |&end| end as usize)];
        file.read_exact(&mut text)?;

        Ok(Some(Row {
            line,
            follows_blank_line: false,
            text: String::from_utf8(text).map_err(io::Error::other)?,
            ends,
            kinds,
        }))
    }
}

fn read_array<const N: usize>(file: &mut impl BufRead) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    file.read_exact(&mut bytes)?;
    Ok(bytes)
}

impl<'a> FromIterator<&'a str> for Row {
    fn from_iter<I: IntoIterator<Item = &'a str>>(cells: I) -> Self {
        let mut row = Row::default();
        for cell in cells {
            row.push(cell);
        }
        row
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_comes_back_from_the_file_with_its_kinds() {
        let mut row = Row::default();
        for kind in CellKind::ALL {
            row.push_typed("é", kind);
        }
        let mut bytes = Vec::new();
        row.write_to(&mut bytes).unwrap();

        let mut file = &bytes[..];
        let read = Row::read_from(&mut file).unwrap().unwrap();
        assert!(read.repeats(&row));
        assert_eq!(read.kinds, CellKind::ALL);
        assert!(Row::read_from(&mut file).unwrap().is_none());
    }
}
