//! A row of a table as the document that its schema asks for.

use super::cells::CellReader;
use super::report::Trail;
use super::{Schema, Violation, ViolationCode, Violations};
use crate::codec::table::{Group, TableRow};
use crate::codec::{Body, Record, cell};
use crate::limits::MAX_LIST_PADDING;
use crate::schema::{ANY, CLASS_KEY, Dict, Items, Kind, Model, NodeId};
use crate::value::{Builder, Tag, Value, View, index_of};

impl Schema {
    /// The record with its cells, if it has any, read as their types.
    pub(crate) fn type_cells(&self, record: &Record) -> Result<Value, Violations> {
        let row = match &record.body {
            Body::Document(document) => return Ok(document.clone()),
            Body::Row(row) => row,
        };
        let (typed, violations) = self.read_row(row, Indexes::MakeLists);
        if violations.is_empty() {
            Ok(typed)
        } else {
            Err(Violations(violations))
        }
    }

    /// Which fields and items a row fills: its document, with dicts of indexes for lists of columns.
    pub(crate) fn outline_cells(&self, record: &Record) -> Option<Value> {
        match &record.body {
            Body::Row(row) if row.table.has_paths => Some(self.read_row(row, Indexes::StayKeys).0),
            _ => None,
        }
    }

    fn read_row(&self, row: &TableRow, indexes: Indexes) -> (Value, Vec<Violation>) {
        let mut reader = RowReader {
            model: self.model(),
            row,
            indexes,
            violations: Vec::new(),
        };
        let root = self.grouping_of(&row.table);
        let dict = reader.dict_at(self.def().root, &root);
        let typed = reader.dict(dict, &root, &Trail::Root);
        (typed, reader.violations)
    }
}

/// What columns such as `tags.0` make.
#[derive(Clone, Copy, PartialEq)]
enum Indexes {
    MakeLists,
    StayKeys,
}

struct RowReader<'a> {
    model: &'a Model,
    row: &'a TableRow,
    indexes: Indexes,
    violations: Vec<Violation>,
}

impl<'a> RowReader<'a> {
    /// `None` if the row has nothing for the field. The group is filled.
    fn field(&mut self, id: NodeId, group: &Group, trail: &Trail<'_>) -> Option<Value> {
        let own = group
            .own
            .and_then(|column| Some((column, self.row.text(column)?)));
        let Some((column, text)) = own else {
            return Some(self.container(id, group, trail));
        };
        if self.filled(group).next().is_some() {
            return self.refuse(
                id,
                trail,
                "both its own column and a column inside it filled".into(),
            );
        }

        // Spaces and `NA` are an empty cell in a column that takes no text.
        let trimmed = text.trim();
        if (trimmed.is_empty() || cell::is_marker(trimmed)) && !self.model.takes_text(id) {
            return None;
        }
        let reader = CellReader {
            model: self.model,
            spelling: self.row.spelling(column),
        };
        match reader.cell(id, text) {
            Ok(value) => Some(value),
            Err(why) => self.refuse(id, trail, format!("that {why}")),
        }
    }

    fn refuse(&mut self, id: NodeId, trail: &Trail<'_>, found: String) -> Option<Value> {
        let expected = self.model.describe(id);
        let violation = Violation::new(trail.steps(), ViolationCode::Text, expected, found);
        self.violations.push(violation);
        None
    }

    fn filled<'g>(
        &self,
        group: &'g Group,
    ) -> impl Iterator<Item = (&'g str, &'g Group)> + use<'a, 'g> {
        let row = self.row;
        let inside = group
            .inside
            .iter()
            .map(|(key, inner)| (key.as_str(), inner));
        inside.filter(move |(_, inner)| row.fills(inner))
    }

    fn dict_at(&self, id: NodeId, group: &Group) -> Option<&'a Dict> {
        let class = group
            .inside
            .get(CLASS_KEY)
            .and_then(|inner| self.row.text(inner.own?));
        let class = class.map(|name| Builder::doc().with(CLASS_KEY, name).finish());
        let class = class.as_ref().map_or(View::EMPTY_DOC, Value::view);

        let model = self.model;
        model.dict_for(id, class).or_else(|| {
            let mut candidates = model.alternatives(id).into_iter();
            candidates.find_map(|node| model.dict_for(node, class))
        })
    }

    fn container(&mut self, id: NodeId, group: &Group, trail: &Trail<'_>) -> Value {
        let dict = self.dict_at(id, group);
        if dict.is_some() {
            return self.dict(dict, group, trail);
        }

        let model = self.model;
        let mut candidates = model.alternatives(id).into_iter();
        let items = candidates.find_map(|node| match &model.nodes[node].kind {
            Kind::List(items) => Some(items),
            _ => None,
        });
        let end = if items.is_some() {
            MAX_LIST_PADDING + 1
        } else {
            cell::GUESSED_INDEXES
        };
        let indexed: Option<Vec<(usize, &Group)>> = self
            .filled(group)
            .map(|(key, inner)| Some((index_of(key).filter(|&index| index < end)?, inner)))
            .collect();
        match indexed {
            Some(indexed) => self.list(items, indexed, trail),
            None => self.dict(None, group, trail),
        }
    }

    fn list(
        &mut self,
        items: Option<&Items>,
        indexed: Vec<(usize, &Group)>,
        trail: &Trail<'_>,
    ) -> Value {
        let length = indexed.iter().map(|(index, _)| index + 1).max();
        let mut list = vec![None; length.unwrap_or(0)];
        for (index, inner) in indexed {
            let node = items.and_then(|items| items.at(index)).unwrap_or(ANY);
            list[index] = self.field(node, inner, &Trail::Index(trail, index));
        }

        if self.indexes == Indexes::StayKeys {
            let given = list.iter().enumerate();
            let given =
                given.filter_map(|(index, item)| Some((index.to_string(), item.as_ref()?.view())));
            return Value::from_entries(given);
        }
        Value::list(
            list.iter()
                .map(|item| item.as_ref().map_or(View::NULL, Value::view)),
        )
    }

    fn dict(&mut self, dict: Option<&Dict>, group: &Group, trail: &Trail<'_>) -> Value {
        // About what a field takes besides its cell.
        const FIELD_BYTES: usize = 24;
        let room = FIELD_BYTES * group.inside.len() + self.row.row.size();
        let mut typed = Builder::with_capacity(Tag::EmbeddedDocument, room.min(4096));

        for (header, inner) in self.filled(group) {
            let name = dict
                .and_then(|dict| self.field_in_another_case(dict, header, group))
                .unwrap_or(header);
            let node = dict.and_then(|dict| dict.node_for(name)).unwrap_or(ANY);
            if let Some(value) = self.field(node, inner, &Trail::Key(trail, name.as_bytes())) {
                typed.put(name, value.view());
            }
        }
        typed.finish()
    }

    /// The one field that `header` names in another letter case, unless that has a column of its own.
    fn field_in_another_case<'d>(
        &self,
        dict: &'d Dict,
        header: &str,
        group: &Group,
    ) -> Option<&'d str> {
        if dict.field(header).is_some() {
            return None;
        }
        let mut alike = dict
            .fields
            .iter()
            .filter(|field| is_alike(&field.name, header));
        let field = alike.next().filter(|_| alike.next().is_none())?;
        let mut columns_alike = self
            .filled(group)
            .filter(|(other, _)| is_alike(other, header));
        columns_alike.nth(1).is_none().then_some(&field.name)
    }
}

/// Equal but for letter case.
pub(super) fn is_alike(one: &str, other: &str) -> bool {
    if one.is_ascii() && other.is_ascii() {
        return one.eq_ignore_ascii_case(other);
    }
    one.to_lowercase() == other.to_lowercase()
}
