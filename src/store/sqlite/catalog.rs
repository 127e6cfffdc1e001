//! Collections, and which indexes each has. Names are only ever bound as values.

use std::ops::Range;

use async_trait::async_trait;
use rusqlite::{Connection, OptionalExtension, params};

use super::connection::Attempt;
use super::index::{self, DocumentKeys, Index};
use super::{Sqlite, documents};
use crate::schema::IndexSpec;
use crate::store::{Catalog, IndexState, IndexStatus, Target, UniqueIndex};
use crate::value::View;
use crate::{Error, Result};

/// A row number is its collection's number above this many bits of sequence, so that a
/// collection's documents lie together, in the order they were created.
const SEQUENCE_BITS: u32 = 40;

#[async_trait]
impl Catalog for Sqlite {
    async fn prepare(&self, target: &Target, indexes: &[IndexSpec]) -> Result<()> {
        let name = target.name.clone();
        let declared = indexes.to_vec();
        self.worker
            .write(move |connection| prepare(connection, &name, &declared))
            .await
    }

    async fn indexes(&self, target: &Target, declared: &[IndexSpec]) -> Result<Vec<IndexStatus>> {
        let name = target.name.clone();
        let table = self
            .worker
            .read(move |connection| Table::find(connection, &name))
            .await?;
        let existing = table.map(|table| table.indexes).unwrap_or_default();
        Ok(statuses(&existing, declared))
    }

    async fn undeclared_unique_indexes(
        &self,
        target: &Target,
        declared: &[IndexSpec],
    ) -> Result<Vec<UniqueIndex>> {
        let name = target.name.clone();
        let table = self
            .worker
            .read(move |connection| Table::find(connection, &name))
            .await?;
        let existing = table.iter().flat_map(|table| &table.indexes);
        Ok(existing
            .filter(|index| index.spec.is_unique && !declared.contains(&index.spec))
            .map(|index| UniqueIndex::from(&index.spec))
            .collect())
    }

    async fn drop_index(&self, target: &Target, index: &str) -> Result<()> {
        let name = target.name.clone();
        let index = index.to_owned();
        self.worker
            .write(move |connection| {
                Table::find_or_create(connection, &name)?.drop_index(connection, &index)
            })
            .await
    }

    async fn collections(&self) -> Result<Vec<String>> {
        self.worker.read(names).await
    }
}

pub(super) fn names(connection: &Connection) -> Attempt<Vec<String>> {
    let mut statement = connection.prepare("SELECT name FROM collections ORDER BY name")?;
    let names = statement.query_map([], |row| row.get(0))?;
    Ok(names.collect::<rusqlite::Result<_>>()?)
}

fn prepare(connection: &Connection, collection: &str, declared: &[IndexSpec]) -> Attempt<()> {
    let table = Table::find_or_create(connection, collection)?;
    for spec in declared {
        if !table.indexes.iter().any(|index| index.spec == *spec) {
            table.create_index(connection, collection, spec)?;
        }
    }
    Ok(())
}

fn statuses(existing: &[Index], declared: &[IndexSpec]) -> Vec<IndexStatus> {
    let mut statuses = Vec::new();
    for spec in declared {
        let state = if existing.iter().any(|index| index.spec == *spec) {
            IndexState::Present
        } else {
            IndexState::Missing
        };
        let name = spec.name();
        statuses.push(IndexStatus { name, state });
    }

    for index in existing {
        if !declared.contains(&index.spec) {
            statuses.push(IndexStatus {
                name: index.name.clone(),
                state: IndexState::Undeclared,
            });
        }
    }
    statuses
}

/// A collection. Its documents are one range of the rows of `documents`.
pub(super) struct Table {
    pub id: i64,
    pub indexes: Vec<Index>,
}

impl Table {
    pub fn id_of(connection: &Connection, name: &str) -> Attempt<Option<i64>> {
        let mut statement =
            connection.prepare_cached("SELECT id FROM collections WHERE name = ?")?;
        Ok(statement.query_row([name], |row| row.get(0)).optional()?)
    }

    /// Read afresh in every transaction, since another process may have added an index.
    pub fn find(connection: &Connection, name: &str) -> Attempt<Option<Table>> {
        let Some(id) = Self::id_of(connection, name)? else {
            return Ok(None);
        };
        let mut statement = connection.prepare_cached(
            "SELECT id, name, definition, multikey FROM indexes WHERE collection = ?",
        )?;

        let mut indexes = Vec::new();
        let mut rows = statement.query([id])?;
        while let Some(row) = rows.next()? {
            let definition = View::doc(row.get_ref(2)?.as_blob()?);
            let spec = index::decode(definition)
                .ok_or_else(|| Error::corrupt(format!("an index of {name} is damaged")))?;
            indexes.push(Index::new(row.get(0)?, row.get(1)?, spec, row.get(3)?));
        }
        Ok(Some(Table { id, indexes }))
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
        let first = self.id << SEQUENCE_BITS;
        let next_collections = self.id.wrapping_add(1) << SEQUENCE_BITS;
        let last: Option<i64> = connection
            .prepare_cached("SELECT max(row) FROM documents WHERE row >= ? AND row < ?")?
            .query_row([first, next_collections], |row| row.get(0))?;
        Ok(first..last.map_or(first, |last| last + 1))
    }

    fn create_index(
        &self,
        connection: &Connection,
        collection: &str,
        spec: &IndexSpec,
    ) -> Attempt<()> {
        connection.execute(
            "INSERT INTO indexes (collection, name, definition, multikey) VALUES (?, ?, ?, 0)",
            params![self.id, spec.name(), index::encode(spec).bytes],
        )?;
        let id = connection.last_insert_rowid();
        let mut index = Index::new(id, spec.name(), spec.clone(), false);

        let rows = self.rows(connection)?;
        let mut statement = connection
            .prepare("SELECT row, fields FROM documents WHERE row >= ? AND row < ? AND live")?;
        let mut live = statement.query([rows.start, rows.end])?;
        while let Some(document) = live.next()? {
            let row = document.get(0)?;
            let fields = documents::checked(document.get_ref(1)?.as_blob()?)?;
            let keys = index.keys_of(Some(fields))?;
            if index.is_taken(connection, row, &keys)? {
                return Err(spec.cannot_build(collection).into());
            }
            index.replace(connection, row, &DocumentKeys::default(), &keys)?;
        }
        Ok(())
    }

    fn drop_index(&self, connection: &Connection, name: &str) -> Attempt<()> {
        for index in &self.indexes {
            if index.name == name {
                connection.execute("DELETE FROM entries WHERE idx = ?", [index.id])?;
                connection.execute("DELETE FROM indexes WHERE id = ?", [index.id])?;
            }
        }
        Ok(())
    }
}
