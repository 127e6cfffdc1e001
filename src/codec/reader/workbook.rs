//! The rows of one sheet of an `.xlsx` workbook.

use std::io::{self, BufReader, Read, Seek};

use calamine::{
    Cell, DataRef, ExcelDateTime, Reader as _, Sheet, SheetType, SheetVisible, Xlsx,
    XlsxCellReader, XlsxError,
};
use tempfile::SpooledTempFile;

use super::detect::allowed_expansion;
use super::{Input, ReadOptions, Result};
use crate::codec::cell::CellKind;
use crate::codec::note::{Lines, listed};
use crate::codec::table::{Row, Rows, Surveyed, survey};
use crate::codec::{CodecError, Note, Place};
use crate::limits::{
    MAX_COLUMNS, MAX_GZIP_RATIO, MAX_STORED_BYTES, MAX_WORKBOOK_BYTES, MAX_WORKBOOK_PART_BYTES,
};

/// A zip archive is read from its end, so a larger workbook waits in a temporary file.
const IN_MEMORY_BYTES: usize = 4 << 20;

type File = BufReader<SpooledTempFile>;

pub(super) fn read(
    input: Input,
    options: &ReadOptions,
    notes: &mut Vec<Note>,
) -> Result<Option<Surveyed>> {
    let mut file = SpooledTempFile::new(IN_MEMORY_BYTES);
    let packed = io::copy(&mut input.take(MAX_WORKBOOK_BYTES + 1), &mut file)?;
    if packed > MAX_WORKBOOK_BYTES {
        return Err(too_large());
    }
    let room = allowed_expansion(packed).min(MAX_WORKBOOK_BYTES);
    let mut file = BufReader::new(file);
    check_parts(&mut file, room)?;

    file.rewind()?;
    let mut workbook = Xlsx::new(file).map_err(damaged)?;
    let name = choose_sheet(workbook.sheets_metadata(), options.sheet.as_deref(), notes)?;

    let cells = workbook.worksheet_cells_reader(&name).map_err(damaged)?;
    let mut sheet = SheetRows::new(cells, room)?;
    let table = survey(&mut sheet, &options.table, notes)?;
    let has_empty_cells = sheet.has_empty_cells;
    drop(sheet);

    if has_empty_cells {
        note_formulas_without_values(&mut workbook, &name, notes)?;
    }
    note_merged_cells(&mut workbook, &name, notes)?;
    Ok(table)
}

fn too_large() -> CodecError {
    CodecError::new(format!(
        "the workbook unpacks to over {} GiB, or to over {MAX_GZIP_RATIO} times its size; save the sheet as CSV",
        MAX_WORKBOOK_BYTES >> 30
    ))
}

fn damaged(error: XlsxError) -> CodecError {
    CodecError::new(format!(
        "the workbook is damaged ({error}); save it again, or as CSV"
    ))
}

/// Unpacks every part once, keeping nothing, since the sizes that an archive states may be lies.
fn check_parts(file: &mut File, mut room: u64) -> Result<()> {
    let no_workbook = || {
        CodecError::new(
            "this is a zip archive, but no whole .xlsx workbook; unpack it, or save it as CSV",
        )
    };
    let mut archive = zip::ZipArchive::new(file).map_err(|_| no_workbook())?;
    let mut room_in_memory = MAX_WORKBOOK_PART_BYTES;
    let mut has_workbook = false;

    for index in 0..archive.len() {
        let part = archive
            .by_index(index)
            .map_err(|error| damaged(error.into()))?;
        let name = String::from_utf8_lossy(part.name_raw()).to_lowercase();
        has_workbook |= name.ends_with("workbook.xml");

        let size = io::copy(&mut part.take(room + 1), &mut io::sink());
        let size = size.map_err(|error| damaged(error.into()))?;
        room = room.checked_sub(size).ok_or_else(too_large)?;

        let held_parts = ["sharedstrings.xml", "styles.xml", "workbook.xml", ".rels"];
        if held_parts.iter().any(|end| name.ends_with(end)) {
            room_in_memory = room_in_memory.checked_sub(size).ok_or_else(|| {
                CodecError::new(format!(
                    "the workbook's strings and styles take over {} MiB; save the sheet as CSV",
                    MAX_WORKBOOK_PART_BYTES >> 20
                ))
            })?;
        }
    }
    if has_workbook {
        Ok(())
    } else {
        Err(no_workbook())
    }
}

fn choose_sheet(sheets: &[Sheet], wanted: Option<&str>, notes: &mut Vec<Note>) -> Result<String> {
    let sheets: Vec<&Sheet> = sheets
        .iter()
        .filter(|sheet| sheet.typ == SheetType::WorkSheet)
        .collect();
    let names_but = |chosen: Option<&str>| {
        let others = sheets.iter().filter(|sheet| Some(&*sheet.name) != chosen);
        listed(others.map(|sheet| format!("{:?}", sheet.name)))
    };

    if let Some(wanted) = wanted {
        let by_name = sheets
            .iter()
            .find(|sheet| sheet.name.to_lowercase() == wanted.to_lowercase());
        let by_number = || sheets.get(wanted.parse::<usize>().ok()?.checked_sub(1)?);
        let sheet = by_name.or_else(by_number).ok_or_else(|| {
            CodecError::new(format!(
                "there is no sheet {wanted:?}; --sheet takes {}",
                names_but(None)
            ))
        })?;
        return Ok(sheet.name.clone());
    }

    let visible = sheets
        .iter()
        .find(|sheet| sheet.visible == SheetVisible::Visible);
    let sheet = visible.or(sheets.first());
    let name = &sheet
        .ok_or_else(|| CodecError::new("the workbook has no sheet of cells"))?
        .name;
    if sheets.len() > 1 {
        let others = names_but(Some(name));
        notes.push(Note::new(format!(
            "read the sheet {name:?}, and not {others}; --sheet names another"
        )));
    }
    Ok(name.clone())
}

/// Programs that write workbooks without calculating them leave such cells empty.
fn note_formulas_without_values(
    workbook: &mut Xlsx<File>,
    name: &str,
    notes: &mut Vec<Note>,
) -> Result<()> {
    let mut cells = workbook.worksheet_cells_reader(name).map_err(damaged)?;
    let mut lines = Lines::default();
    let mut last_row = None;
    while let Some(cell) = cells.next_cell_with_formula_metadata().map_err(damaged)? {
        let (row, _) = cell.pos;
        if cell.formula.is_some()
            && cell.value == DataRef::Empty
            && last_row.replace(row) != Some(row)
        {
            lines.add(u64::from(row) + 1);
        }
    }
    if !lines.is_empty() {
        notes.push(Note::warning(format!(
            "formulas on {lines} were never calculated, and are read as empty; open the workbook in a spreadsheet program and save it"
        )));
    }
    Ok(())
}

fn note_merged_cells(workbook: &mut Xlsx<File>, name: &str, notes: &mut Vec<Note>) -> Result<()> {
    let regions = workbook.merge_cells_by_sheet_name(name).map_err(damaged)?;
    let tall = regions
        .iter()
        .filter(|region| region.end.0 > region.start.0);
    let lines: Lines = tall.map(|region| u64::from(region.start.0) + 1).collect();
    if !lines.is_empty() {
        notes.push(Note::warning(format!(
            "cells merged downwards from {lines} give their value to the first row only; unmerge and fill them to give it to each"
        )));
    }
    Ok(())
}

struct SheetRows<'a> {
    cells: XlsxCellReader<'a, File>,
    /// The next cell that holds anything, with the number of its style.
    next: Option<(Cell<DataRef<'a>>, usize)>,
    /// For each style such as `00000`, how many digits it pads a number to.
    paddings: Vec<usize>,
    last_line: u64,
    /// One shared string may fill any number of cells, so the rows are counted too.
    room: u64,
    has_empty_cells: bool,
}

impl<'a> SheetRows<'a> {
    fn new(cells: XlsxCellReader<'a, File>, room: u64) -> Result<Self> {
        const LONGEST_PADDING: usize = 30;
        let mut paddings = Vec::new();
        for style in cells.styles() {
            let code = style
                .number_format
                .as_ref()
                .map_or("", |format| &format.format_code);
            let is_padding = code.len() <= LONGEST_PADDING && code.bytes().all(|byte| byte == b'0');
            paddings.push(if is_padding { code.len() } else { 0 });
        }

        let mut rows = SheetRows {
            cells,
            next: None,
            paddings,
            last_line: 0,
            room,
            has_empty_cells: false,
        };
        rows.advance()?;
        Ok(rows)
    }

    fn advance(&mut self) -> Result<()> {
        loop {
            self.next = self.cells.next_cell_with_style_id().map_err(damaged)?;
            match &self.next {
                Some((cell, _)) if *cell.get_value() == DataRef::Empty => {
                    self.has_empty_cells = true
                }
                _ => return Ok(()),
            }
        }
    }

    /// Takes the cells of the row that the next one is in.
    fn fill(&mut self, row: &mut Row, number: u32) -> Result<()> {
        row.clear();
        row.line = u64::from(number) + 1;
        let line = Place::Line(row.line);

        while let Some((cell, style)) = self
            .next
            .take_if(|(cell, _)| cell.get_position().0 == number)
        {
            let position = cell.get_position().1 as usize;
            if position < row.width() || position >= MAX_COLUMNS || row.line <= self.last_line {
                return Err(damaged(XlsxError::Unexpected("a cell is out of its place")).at(line));
            }
            while row.width() < position {
                row.push_typed("", CellKind::Text);
            }

            let padding = self.paddings.get(style).copied().unwrap_or(0);
            let (text, kind) = spelled(cell.get_value(), padding);
            if row.size() + text.len() > 2 * MAX_STORED_BYTES {
                return Err(CodecError::new("a row is over 32 MiB").at(line));
            }
            row.push_typed(&text, kind);
            self.advance()?;
        }

        self.room = self
            .room
            .checked_sub(row.size() as u64)
            .ok_or_else(too_large)?;
        Ok(())
    }
}

impl Rows for SheetRows<'_> {
    fn read(&mut self, row: &mut Row) -> Result<bool> {
        while let Some((cell, _)) = &self.next {
            self.fill(row, cell.get_position().0)?;
            if !row.is_blank() {
                row.follows_blank_line = row.line > self.last_line + 1;
                self.last_line = row.line;
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn is_grid(&self) -> bool {
        true
    }
}

fn spelled(value: &DataRef<'_>, padding: usize) -> (String, CellKind) {
    match value {
        DataRef::Int(number) => spelled_number(*number as f64, padding),
        DataRef::Float(number) => spelled_number(*number, padding),
        DataRef::Bool(flag) => (flag.to_string(), CellKind::Truth),
        DataRef::DateTime(moment) => spelled_moment(moment),
        DataRef::DateTimeIso(text) if text.contains('-') => (text.clone(), CellKind::Date),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
            (text.clone(), CellKind::Text)
        }
        DataRef::SharedString(text) => ((*text).to_owned(), CellKind::Text),
        DataRef::Error(error) => (error.to_string(), CellKind::Text),
        DataRef::Empty => (String::new(), CellKind::Text),
    }
}

fn spelled_number(number: f64, padding: usize) -> (String, CellKind) {
    /// From here on a double does not hold every whole number.
    const EXACT_BELOW: f64 = (1_u64 << 53) as f64;
    if number.abs() >= EXACT_BELOW {
        return (format!("{number:e}").replace('e', "e+"), CellKind::Number);
    }

    // Adding zero takes the sign off a negative zero.
    let text = (number + 0.0).to_string();
    // The format `00000` is how a spreadsheet shows a postal code that it keeps as a number.
    if text.len() < padding && text.bytes().all(|byte| byte.is_ascii_digit()) {
        return (format!("{text:0>padding$}"), CellKind::Text);
    }
    (text, CellKind::Number)
}

/// A time of day and a duration have no date, so they become text such as `13:05:00`.
fn spelled_moment(moment: &ExcelDateTime) -> (String, CellKind) {
    /// The day after 31 December 9999.
    const END_OF_DAYS: f64 = 2_958_466.0;
    let days = moment.as_f64();
    if moment.is_duration() || (0.0..1.0).contains(&days) {
        let millis = (days.abs() * 86_400_000.0).round() as u64;
        let sign = if days < 0.0 { "-" } else { "" };
        let time = clock(
            millis / 3_600_000,
            millis / 60_000 % 60,
            millis / 1000 % 60,
            millis % 1000,
        );
        return (format!("{sign}{time}"), CellKind::Text);
    }
    if !(1.0..END_OF_DAYS).contains(&days) {
        return spelled_number(days, 0);
    }

    let (year, month, day, hour, minute, second, milli) = moment.to_ymd_hms_milli();
    let date = format!("{year:04}-{month:02}-{day:02}");
    let text = match (hour, minute, second, milli) {
        (0, 0, 0, 0) => date,
        _ => format!(
            "{date}T{}",
            clock(hour.into(), minute.into(), second.into(), milli.into())
        ),
    };
    (text, CellKind::Date)
}

fn clock(hours: u64, minutes: u64, seconds: u64, millis: u64) -> String {
    match millis {
        0 => format!("{hours:02}:{minutes:02}:{seconds:02}"),
        _ => format!("{hours:02}:{minutes:02}:{seconds:02}.{millis:03}"),
    }
}

#[cfg(test)]
mod tests {
    use calamine::ExcelDateTimeType;

    use super::*;

    #[test]
    fn a_moment_just_before_midnight_rounds_into_the_next_day() {
        let spell = |days| {
            spelled_moment(&ExcelDateTime::new(
                days,
                ExcelDateTimeType::DateTime,
                false,
            ))
            .0
        };
        assert_eq!(spell(44_309.5), "2021-04-23T12:00:00");
        assert_eq!(spell(44_309.999_999_999_9), "2021-04-24");
        assert_eq!(spell(0.75), "18:00:00");
    }
}
