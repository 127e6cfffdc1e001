//! Collections and their indexes. Names are only ever bound as values.

use std::ops::Range;

use rusqlite::{Connection, OptionalExtension, params};

use super::connection::{Attempt, Failure};
use crate::Error;
use crate::query::{Direction, Filter, index_keys};
use crate::schema::{IndexKind, IndexSpec};
use crate::store::{IndexState, IndexStatus};
use crate::value::{Builder, Key, Path, Value, View};

/// A row number is its collection's number above this many bits of sequence, so that a
/// collection's documents lie together, in the order they were created.
const SEQUENCE_BITS: u32 = 40;

pub(super) struct Table {
    pub id: i64,
    pub indexes: Vec<Index>,
}

pub(super) struct Index {
    pub id: i64,
    pub name: String,
    pub spec: IndexSpec,
    /// Empty for a geo index, which is recorded but holds no entries.
    pub fields: Vec<(Path, Direction)>,
    pub is_multikey: bool,
}

/// One document's entries in one index.
#[derive(Default, PartialEq)]
pub(super) struct Entries {
    pub keys: Vec<Key>,
    is_multikey: bool,
    /// Uniqueness applies to them.
    is_counted: bool,
}

impl Table {
    pub fn id_of(connection: &Connection, name: &str) -> Attempt<Option<i64>> {
        Ok(connection
            .prepare_cached("SELECT id FROM collections WHERE name = ?")?
            .query_row([name], |row| row.get(0))
            .optional()?)
    }

    /// Read afresh in every transaction, since another process may have added an index.
    pub fn find(connection: &Connection, name: &str) -> Attempt<Option<Table>> {
        let Some(id) = Self::id_of(connection, name)? else {
            return Ok(None);
        };
        let mut statement = connection.prepare_cached(
            "SELECT id, name, definition, multikey FROM indexes WHERE collection = ?",
        )?;
        let indexes = statement.query_and_then([id], |row| {
            let spec = decode(View::doc(row.get_ref(2)?.as_blob()?))
                .ok_or_else(|| Error::corrupt(format!("an index of {name} is damaged")))?;
            Ok::<_, Failure>(Index::new(row.get(0)?, row.get(1)?, spec, row.get(3)?))
        })?;
        Ok(Some(Table {
            id,
            indexes: indexes.collect::<Attempt<_>>()?,
        }))
    }

    pub fn find_or_create(connection: &Connection, name: &str) -> Attempt<Table> {
        if let Some(table) = Self::find(connection, name)? {
            return Ok(table);
        }
        connection.execute("INSERT INTO collections (name) VALUES (?)", [name])?;
        Ok(Table {
            id: connection.last_insert_rowid(),
            indexes: Vec::new(),
        })
    }

    /// From the collection's first row to just past its last.
    pub fn rows(&self, connection: &Connection) -> Attempt<Range<i64>> {
        let (first, end) = (
            self.id << SEQUENCE_BITS,
            self.id.wrapping_add(1) << SEQUENCE_BITS,
        );
        let mut statement = connection
            .prepare_cached("SELECT max(row) FROM documents WHERE row >= ? AND row < ?")?;
        Ok(first
            ..statement
                .query_row([first, end], |row| row.get::<_, Option<i64>>(0))?
                .map_or(first, |last| last + 1))
    }

    pub fn create_index(
        &self,
        connection: &Connection,
        collection: &str,
        spec: &IndexSpec,
    ) -> Attempt<()> {
        let insert =
            "INSERT INTO indexes (collection, name, definition, multikey) VALUES (?, ?, ?, 0)";
        connection.execute(insert, params![self.id, spec.name(), encode(spec).bytes])?;
        let mut index = Index::new(
            connection.last_insert_rowid(),
            spec.name(),
            spec.clone(),
            false,
        );
        let rows = self.rows(connection)?;
        let mut statement = connection
            .prepare("SELECT row, fields FROM documents WHERE row >= ? AND row < ? AND live")?;
        let mut documents = statement.query([rows.start, rows.end])?;
        while let Some(document) = documents.next()? {
            let (row, entries) = (
                document.get(0)?,
                index.entries(Some(super::documents::checked(
                    document.get_ref(1)?.as_blob()?,
                )?))?,
            );
            if index.is_taken(connection, row, &entries)? {
                return Err(spec.cannot_build(collection).into());
            }
            index.replace(connection, row, &Entries::default(), &entries)?;
        }
        Ok(())
    }

    pub fn drop_index(&self, connection: &Connection, name: &str) -> Attempt<()> {
        for index in self.indexes.iter().filter(|index| index.name == name) {
            connection.execute("DELETE FROM entries WHERE idx = ?", [index.id])?;
            connection.execute("DELETE FROM indexes WHERE id = ?", [index.id])?;
        }
        Ok(())
    }
}

pub(super) fn statuses(existing: &[Index], declared: &[IndexSpec]) -> Vec<IndexStatus> {
    let declared_status = declared.iter().map(|spec| {
        let state = if existing.iter().any(|index| index.spec == *spec) {
            IndexState::Present
        } else {
            IndexState::Missing
        };
        IndexStatus {
            name: spec.name(),
            state,
        }
    });
    let others = existing
        .iter()
        .filter(|index| !declared.contains(&index.spec));
    declared_status
        .chain(others.map(|index| IndexStatus {
            name: index.name.clone(),
            state: IndexState::Undeclared,
        }))
        .collect()
}

impl Index {
    fn new(id: i64, name: String, spec: IndexSpec, is_multikey: bool) -> Index {
        let direction = |kind| {
            if kind == IndexKind::Descending {
                Direction::Descending
            } else {
                Direction::Ascending
            }
        };
        let fields = spec
            .keys
            .iter()
            .filter(|_| !spec.is_geo())
            .map(|(path, kind)| (path.clone(), direction(*kind)))
            .collect();
        Index {
            id,
            name,
            spec,
            fields,
            is_multikey,
        }
    }

    pub fn entries(&self, body: Option<View<'_>>) -> crate::Result<Entries> {
        let Some(body) = body.filter(|_| !self.fields.is_empty()) else {
            return Ok(Entries::default());
        };
        let found = index_keys(body, &self.fields).map_err(|error| {
            Error::Refused(format!(
                "the index `{}` cannot hold the document: {error}",
                self.name
            ))
        })?;
        let has_value = |(path, _): &(Path, Direction)| {
            body.at(path)
                .is_some_and(|value| !value.is_list() && crate::value::rank(value.tag) > 3)
        };
        let is_counted = self.spec.is_unique
            && (self.fields.iter().all(has_value)
                || Filter::parse(self.spec.unique_filter().view(), None)?.matches(body)?);
        Ok(Entries {
            keys: found.keys,
            is_multikey: found.is_multikey,
            is_counted,
        })
    }

    pub fn is_taken(&self, connection: &Connection, row: i64, entries: &Entries) -> Attempt<bool> {
        for key in entries.keys.iter().filter(|_| entries.is_counted) {
            let mut statement = connection.prepare_cached(
                "SELECT 1 FROM entries WHERE idx = ? AND key = ? AND row <> ? AND counted",
            )?;
            if statement.exists(params![self.id, key, row])? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn replace(
        &mut self,
        connection: &Connection,
        row: i64,
        old: &Entries,
        new: &Entries,
    ) -> Attempt<()> {
        for key in &old.keys {
            connection
                .prepare_cached("DELETE FROM entries WHERE idx = ? AND key = ? AND row = ?")?
                .execute(params![self.id, key, row])?;
        }
        for key in &new.keys {
            connection
                .prepare_cached("INSERT INTO entries VALUES (?, ?, ?, ?)")?
                .execute(params![self.id, key, row, new.is_counted])?;
        }
        if new.is_multikey && !std::mem::replace(&mut self.is_multikey, true) {
            connection.execute("UPDATE indexes SET multikey = 1 WHERE id = ?", [self.id])?;
        }
        Ok(())
    }
}

fn encode(spec: &IndexSpec) -> Value {
    let keys = spec.keys.iter().fold(Builder::doc(), |keys, (path, kind)| {
        keys.with(&path.to_string(), kind.word())
    });
    Builder::doc()
        .with("keys", keys)
        .with("unique", spec.is_unique)
        .finish()
}

fn decode(definition: View<'_>) -> Option<IndexSpec> {
    let keys = definition.get("keys")?.fields().map(|(path, kind)| {
        Some((
            Path::parse(&path).ok()?,
            IndexKind::WORDS
                .iter()
                .find(|(word, _)| Some(*word) == kind.as_str())?
                .1,
        ))
    });
    Some(IndexSpec {
        keys: keys.collect::<Option<_>>()?,
        is_unique: definition.get("unique")?.as_bool()?,
    })
}
