//! Tables, whether they come from CSV or from a workbook.
//!
//! A table is read twice. The survey finds its header and its footer, and what each column shows of
//! how it is spelled. Only then are rows handed out, each with those findings, so that a cell means
//! the same to inference, validation and import, wherever in the file the telling cell stands.

mod clues;
mod footer;
mod heading;
mod names;
mod row;
mod survey;

use std::any::Any;
use std::sync::{Arc, PoisonError, RwLock};

use indexmap::IndexMap;

pub(crate) use self::clues::{Basis, Findings};
pub(super) use self::heading::usual_width;
pub(crate) use self::names::{Name, Nesting};
pub(crate) use self::row::Row;
pub(super) use self::survey::{Rows, Surveyed, survey};
use super::DecimalMark;
use super::cell::{CellKind, Spelling};
use crate::value::{Builder, Path, Value};

/// What a caller says of a table.
#[derive(Debug, Clone, Default)]
pub(crate) struct TableOptions {
    pub header_line: Option<u64>,
    pub has_no_header: bool,
    pub column_names: Vec<String>,
    pub skipped_lines: std::collections::BTreeSet<u64>,
    /// Cells that are absent in every column.
    pub nulls: Vec<String>,
    /// The top-level fields of the schema, in lower case. A row that names them is the header.
    pub expected_names: foldhash::HashSet<String>,
    pub spelling: Spelling,
}

#[derive(Debug)]
pub(crate) struct Column {
    /// Where its cells stand in a row.
    pub position: usize,
    pub name: Name,
    pub spelling: Spelling,
    pub findings: Findings,
}

/// The columns under one prefix of the headers, by their number in [`Table::columns`].
#[derive(Debug, Default)]
pub(crate) struct Group {
    pub own: Option<usize>,
    pub inside: IndexMap<String, Group>,
}

impl Group {
    /// `None` if two columns have one path.
    pub fn of(paths: impl IntoIterator<Item = Path>) -> Option<Group> {
        let mut root = Group::default();
        for (column, path) in paths.into_iter().enumerate() {
            let mut group = &mut root;
            for part in path.parts() {
                group = group.inside.entry(part.clone()).or_default();
            }
            if group.own.replace(column).is_some() {
                return None;
            }
        }
        Some(root)
    }
}

/// The grouping that one type gives the columns. Holding its schemas keeps their address unique.
#[derive(Debug)]
struct Binding {
    schemas: Arc<dyn Any + Send + Sync>,
    type_number: usize,
    root: Arc<Group>,
}

#[derive(Debug)]
pub(crate) struct Table {
    pub columns: Vec<Column>,
    /// How the columns nest where no schema says.
    pub root: Arc<Group>,
    /// Some header has a dot or an index, which a schema may group in its own way.
    pub has_paths: bool,
    nulls: Vec<String>,
    binding: RwLock<Option<Binding>>,
}

impl Table {
    /// The grouping for a type, which `bind` works out once and not for each row.
    pub fn bound<S: Any + Send + Sync>(
        &self,
        schemas: &Arc<S>,
        type_number: usize,
        bind: impl FnOnce() -> Arc<Group>,
    ) -> Arc<Group> {
        if let Some(known) = &*self.binding.read().unwrap_or_else(PoisonError::into_inner)
            && std::ptr::addr_eq(Arc::as_ptr(&known.schemas), Arc::as_ptr(schemas))
            && known.type_number == type_number
        {
            return known.root.clone();
        }

        let root = bind();
        *self.binding.write().unwrap_or_else(PoisonError::into_inner) = Some(Binding {
            schemas: schemas.clone(),
            type_number,
            root: root.clone(),
        });
        root
    }
}

fn is_absent(cell: &str, nulls: &[String]) -> bool {
    cell.is_empty() || nulls.iter().any(|null| null == cell.trim())
}

/// A row, with what is known of its table.
#[derive(Debug, Clone)]
pub(crate) struct TableRow {
    pub row: Row,
    pub table: Arc<Table>,
}

impl TableRow {
    /// `None` if the cell is empty.
    pub fn text(&self, column: usize) -> Option<&str> {
        let cell = self.row.get(self.table.columns[column].position);
        (!is_absent(cell, &self.table.nulls)).then_some(cell)
    }

    pub fn spelling(&self, column: usize) -> Spelling {
        let column = &self.table.columns[column];
        let mut spelling = column.spelling;
        spelling.kind = self.row.kind(column.position);
        // We spelled it ourselves.
        if spelling.kind == CellKind::Number {
            spelling.decimal_mark = Some(DecimalMark::Point);
        }
        spelling
    }

    /// Whether any cell of the group is not empty.
    pub fn fills(&self, group: &Group) -> bool {
        group.own.is_some_and(|column| self.text(column).is_some())
            || group.inside.values().any(|inner| self.fills(inner))
    }

    /// The row as a document, with what `leaf` makes of each column that it fills.
    pub fn nested(&self, leaf: &impl Fn(usize, &str) -> Value) -> Value {
        self.nest(&self.table.root, leaf)
    }

    fn nest(&self, group: &Group, leaf: &impl Fn(usize, &str) -> Value) -> Value {
        let mut document = Builder::doc();
        for (key, inner) in &group.inside {
            if let Some(column) = inner.own
                && let Some(text) = self.text(column)
            {
                document.put(key, leaf(column, text).view());
            } else if self.fills(inner) {
                document.put(key, self.nest(inner, leaf).view());
            }
        }
        document.finish()
    }
}
