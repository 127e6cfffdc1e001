//! A tally of what stood at one place in the records.

use indexmap::IndexMap;

use super::column::{Cell, Column};
use super::tidy::{Convertible, Style};
use crate::codec::table::TableRow;
use crate::codec::{Codec, CodecError, DbRef, Note, Place, cell};
use crate::schema::{CLASS_KEY, Geometry, Scalar, geo};
use crate::value::{Path, Tag, View, index_of};

/// These bound the memory, and the size of the schema. What lies past them is `any` or a map.
pub(super) const MAX_SHAPES: usize = 10_000;
const MAX_LEVELS: usize = 20;
const MAX_KEYS: usize = 1000;
const MAX_KEY_BYTES: usize = 150;
/// This many keys that all look like data are enough to call a dict a map before the end.
const ENOUGH_KEYS: usize = 16;

#[derive(Debug, Clone, Default)]
pub(super) struct Shape {
    /// Nulls included.
    pub count: u64,
    /// Only `any` describes it.
    pub is_open: bool,
    pub scalars: Vec<(Scalar, u64)>,
    pub lists: u64,
    pub items: Option<Box<Shape>>,
    pub dict: Option<Box<DictShape>>,
    /// Cells of text, until they are settled.
    column: Option<Box<Column>>,
    pub convertible: Convertible,
    pub remark: Option<Remark>,
}

/// A comment in the schema, on a type that may surprise.
#[derive(Debug, Clone)]
pub(super) enum Remark {
    Aside(String),
    /// It is told as a note too.
    Decision(String),
}

impl Remark {
    pub fn text(&self) -> &str {
        let (Remark::Aside(text) | Remark::Decision(text)) = self;
        text
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct DictShape {
    pub count: u64,
    pub fields: IndexMap<String, Shape, foldhash::fast::RandomState>,
    /// The values of a map. Only the top level has both these and fields.
    pub extra: Option<Shape>,
    pub geometries: Vec<(Geometry, u64)>,
    pub references: u64,
    /// How many were columns with a common prefix.
    pub groups: u64,
}

pub(super) fn tally<T: PartialEq>(counts: &mut Vec<(T, u64)>, kind: T, more: u64) {
    match counts.iter_mut().find(|(known, _)| *known == kind) {
        Some((_, count)) => *count += more,
        None => counts.push((kind, more)),
    }
}

pub(super) struct Observer<'a> {
    pub codec: &'a Codec,
    pub place: Place,
    pub room: &'a mut usize,
}

impl Observer<'_> {
    /// With a `row`, a number stands for that column's cell, and a dict is a group of columns.
    pub fn observe(
        &mut self,
        shape: &mut Shape,
        value: View<'_>,
        row: Option<&TableRow>,
        level: usize,
    ) {
        shape.count += 1;
        shape.is_open |= level > MAX_LEVELS;
        if shape.is_open || value.is_null() {
            return;
        }
        if let Some(row) = row
            && let Some(number) = value.as_int()
        {
            let number = number as usize;
            let cell = Cell {
                text: row.text(number).unwrap_or_default(),
                spelling: row.spelling(number),
                findings: &row.table.columns[number].findings,
                place: self.place,
            };
            let column = shape.column.get_or_insert_default();
            let guessed = column.add(&cell, self.codec);
            self.observe(&mut column.guessed, guessed.view(), None, level);
        } else if value.is_doc() {
            shape.is_open = self
                .dict(shape.dict.get_or_insert_default(), value, row, level)
                .is_none();
        } else if value.is_list() {
            shape.lists += 1;
            shape.is_open = shape.items.is_none() && self.take_room().is_none();
            if !shape.is_open {
                let items = shape.items.get_or_insert_default();
                value
                    .items()
                    .for_each(|item| self.observe(items, item, None, level + 1));
            }
        } else {
            shape.convertible.add(value, self.codec);
            match self.scalar(value) {
                Some(scalar) => tally(&mut shape.scalars, scalar, 1),
                None => shape.is_open = true,
            }
        }
    }

    fn take_room(&mut self) -> Option<()> {
        self.room.checked_sub(1).map(|left| *self.room = left)
    }

    fn scalar(&self, value: View<'_>) -> Option<Scalar> {
        if value.tag == Tag::Binary {
            // `uuid` would rewrite one that is in another representation.
            let rewritten = self
                .codec
                .read_uuid(value)
                .map(|uuid| self.codec.write_uuid(uuid));
            return Some(if rewritten.is_some_and(|uuid| uuid.view() == value) {
                Scalar::Uuid
            } else {
                Scalar::Binary
            });
        }
        let tag = if value.tag == Tag::JavaScriptCodeWithScope {
            Tag::JavaScriptCode
        } else {
            value.tag
        };
        Scalar::WORDS
            .iter()
            .map(|(_, scalar)| *scalar)
            .find(|scalar| scalar.tags()[0] == tag)
    }

    /// `None` if there is no room for its keys.
    fn dict(
        &mut self,
        dict: &mut DictShape,
        value: View<'_>,
        row: Option<&TableRow>,
        level: usize,
    ) -> Option<()> {
        dict.count += 1;
        if row.is_some() {
            dict.groups += 1;
        } else if let Some(geometry) = geo::geometry_of(value) {
            tally(&mut dict.geometries, geometry, 1);
        } else if DbRef::parts(value).is_some() && value.get(CLASS_KEY).is_none() {
            dict.references += 1;
        }
        // A new key goes after its neighbour, so that the schema has the records' order.
        let mut next = 0;
        for (key, child) in value.fields() {
            let mut position = dict.fields.get_index_of(&*key);
            if position.is_none() && (level == 0 || dict.extra.is_none()) {
                let is_full = dict.fields.len() >= MAX_KEYS || key.len() > MAX_KEY_BYTES;
                let is_data = dict.groups == 0
                    && dict.fields.len() == ENOUGH_KEYS
                    && dict.has_data_for_keys();
                if level > 0 && (is_full || is_data) {
                    let before = dict.size();
                    dict.make_map();
                    *self.room = (*self.room + before).saturating_sub(dict.size());
                } else if !is_full && self.take_room().is_some() {
                    dict.fields
                        .shift_insert(next, key.into_owned(), Shape::default());
                    position = Some(next);
                } else if level > 0 {
                    return None;
                }
            }
            next = position.map_or(next, |position| position + 1);
            let shape = match position {
                Some(position) => &mut dict.fields[position],
                None => dict.extra.get_or_insert_default(),
            };
            self.observe(shape, child, row, level + 1);
        }
        Some(())
    }
}

impl Shape {
    fn size(&self) -> usize {
        1 + self.items.as_ref().map_or(0, |items| items.size())
            + self.dict.as_ref().map_or(0, |dict| dict.size())
            + self
                .column
                .as_ref()
                .map_or(0, |column| column.guessed.size() - 1)
    }

    pub fn merge(&mut self, other: Shape) {
        self.count += other.count;
        self.is_open |= other.is_open;
        self.lists += other.lists;
        self.convertible.merge(other.convertible);
        self.remark = self.remark.take().or(other.remark);
        other
            .scalars
            .into_iter()
            .for_each(|(scalar, count)| tally(&mut self.scalars, scalar, count));
        if let Some(items) = other.items {
            self.items.get_or_insert_default().merge(*items);
        }
        if let Some(dict) = other.dict {
            self.dict.get_or_insert_default().merge(*dict);
        }
        if let Some(column) = other.column {
            self.column.get_or_insert_default().merge(*column);
        }
    }

    /// Decides what only all the records together can tell: the types of columns, and which dicts
    /// are lists or maps.
    pub fn settle(&mut self, path: &Path) -> Result<(), CodecError> {
        if let Some(column) = self.column.take() {
            self.count -= column.guessed.count;
            self.merge(column.settle(path)?);
        }
        if let Some(mut dict) = self.dict.take_if(|dict| !path.is_root() && dict.is_list()) {
            dict.make_map();
            self.lists += dict.count;
            self.items
                .get_or_insert_default()
                .merge(dict.extra.unwrap_or_default());
        }
        if let Some(dict) = &mut self.dict {
            if !path.is_root() && dict.is_map() {
                dict.make_map();
            }
            for (key, field) in &mut dict.fields {
                field.settle(&path.join(key))?;
            }
        }
        for inner in self.unnamed_parts() {
            inner.settle(&path.join("*"))?;
        }
        Ok(())
    }

    /// The values of a map, and the items of a list.
    fn unnamed_parts(&mut self) -> impl Iterator<Item = &mut Shape> {
        let extra = self.dict.as_mut().and_then(|dict| dict.extra.as_mut());
        extra.into_iter().chain(self.items.as_deref_mut())
    }

    /// Tidies each settled shape that the schema will show, and gathers what was decided.
    pub fn finish(&mut self, path: &Path, style: Style, notes: &mut Vec<Note>) {
        if self.is_open {
            return;
        }
        // A converted id would name another document.
        if path.parts().first().is_none_or(|first| first != "_id") {
            self.tidy(style);
        }
        if let Some(Remark::Decision(text)) = &self.remark {
            notes.push(Note::new(format!("{:?}: {text}", path.to_string())));
        }

        if let Some(dict) = &mut self.dict
            && (path.is_root() || dict.shows_its_fields())
        {
            for (key, field) in &mut dict.fields {
                field.finish(&path.join(key), style, notes);
            }
        }
        for inner in self.unnamed_parts() {
            inner.finish(&path.join("*"), style, notes);
        }
    }
}

impl DictShape {
    /// Geometries and references are types of their own.
    fn shows_its_fields(&self) -> bool {
        let geometries: u64 = self.geometries.iter().map(|(_, count)| count).sum();
        geometries != self.count && self.references != self.count
    }

    fn size(&self) -> usize {
        self.fields
            .values()
            .chain(&self.extra)
            .map(Shape::size)
            .sum()
    }

    fn merge(&mut self, other: DictShape) {
        self.count += other.count;
        self.references += other.references;
        self.groups += other.groups;
        other
            .geometries
            .into_iter()
            .for_each(|(geometry, count)| tally(&mut self.geometries, geometry, count));
        other
            .fields
            .into_iter()
            .for_each(|(key, field)| self.fields.entry(key).or_default().merge(field));
        if let Some(extra) = other.extra {
            self.extra.get_or_insert_default().merge(extra);
        }
        if self.extra.is_some() {
            self.make_map();
        }
    }

    fn make_map(&mut self) {
        let extra = self.extra.get_or_insert_default();
        std::mem::take(&mut self.fields)
            .into_values()
            .for_each(|field| extra.merge(field));
    }

    /// Columns such as `tags.0` and `tags.1`.
    fn is_list(&self) -> bool {
        self.groups == self.count
            && self.fields.contains_key("0")
            && self
                .fields
                .keys()
                .all(|key| index_of(key).is_some_and(|index| index < cell::GUESSED_INDEXES))
    }

    /// Ids, numbers, dates or addresses.
    fn has_data_for_keys(&self) -> bool {
        self.fields.keys().all(|key| {
            let is_id = key.len() >= 16
                && key
                    .bytes()
                    .all(|byte| byte.is_ascii_hexdigit() || byte == b'-');
            let is_numeric = key.starts_with(|c: char| c.is_ascii_digit())
                && key
                    .bytes()
                    .all(|byte| byte.is_ascii_digit() || b"-/.: TZ".contains(&byte));
            is_id || is_numeric || key.find('@').is_some_and(|at| at > 0)
        })
    }

    fn is_map(&self) -> bool {
        let keys = self.fields.len() as u64;
        let uses: u64 = self.fields.values().map(|field| field.count).sum();
        let kinds = |field: &Shape| {
            (
                field.scalars.first().map(|(scalar, _)| *scalar),
                field.lists > 0,
                field.dict.is_some(),
            )
        };
        let are_alike = || {
            self.fields
                .values()
                .all(|field| kinds(field) == kinds(&self.fields[0]))
        };
        let are_rare = keys >= 20 && uses * 10 <= keys * self.count && self.groups == 0;
        keys >= 2 && self.has_data_for_keys() || are_rare && are_alike()
    }
}
