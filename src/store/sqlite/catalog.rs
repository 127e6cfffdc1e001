//! Collections, and which indexes each has. Names are only ever bound as values.

use std::ops::Range;

use async_trait::async_trait;
use rusqlite::{Connection, OptionalExtension, params};

use super::connection::Attempt;
use super::index::{self, Index};
use super::{Sqlite, documents};
use crate::codec::json;
use crate::revision::FORMAT;
use crate::schema::IndexSpec;
use crate::store::indexer::{DocumentKeys, Indexer};
use crate::store::{Catalog, IndexState, IndexStatus, Obstacle, Target, UnbuiltIndex, UniqueIndex};
use crate::value::View;
use crate::{Error, Result};

/// A row number is its collection's number above this many bits of sequence, so that a
/// collection's documents lie together, in the order they were created.
const SEQUENCE_BITS: u32 = 40;

#[async_trait]
impl Catalog for Sqlite {
    async fn prepare(&self, target: &Target, indexes: &[IndexSpec]) -> Result<Vec<UnbuiltIndex>> {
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
        let mut existing: Vec<&IndexSpec> = existing.map(Index::spec).collect();

        // The first write takes these away.
        let missing = declared.iter().filter(|spec| !existing.contains(spec));
        let too_wide: Vec<IndexSpec> = missing.filter_map(IndexSpec::as_first_built).collect();
        existing
            .retain(|spec| spec.is_unique && !declared.contains(spec) && !too_wide.contains(spec));
        Ok(existing.into_iter().map(UniqueIndex::from).collect())
    }

    async fn remove_index(
        &self,
        target: &Target,
        index: &IndexStatus,
        _: &[IndexSpec],
    ) -> Result<()> {
        let name = target.name.clone();
        let index = index.name.clone();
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

fn prepare(
    connection: &Connection,
    collection: &str,
    declared: &[IndexSpec],
) -> Attempt<Vec<UnbuiltIndex>> {
    let table = Table::find_or_create(connection, collection)?;
    let mut unbuilt = Vec::new();
    for spec in declared {
        if table.indexes.iter().any(|index| index.spec() == spec) {
            continue;
        }

        if let Some(obstacle) = table.create_index(connection, collection, spec)? {
            let spec = spec.clone();
            unbuilt.push(UnbuiltIndex { spec, obstacle });
        } else if let Some(too_wide) = spec.as_first_built() {
            // Only now, and not whenever both are there: later, the wider one may be a newer schema's.
            table.drop_index(connection, &too_wide.name())?;
        }
    }
    Ok(unbuilt)
}

fn statuses(existing: &[Index], declared: &[IndexSpec]) -> Vec<IndexStatus> {
    let mut statuses = Vec::new();
    for spec in declared {
        let state = if existing.iter().any(|index| index.spec() == spec) {
            IndexState::Present
        } else {
            IndexState::Missing
        };
        statuses.push(IndexStatus::new(spec.name(), state));
    }

    let too_wide: Vec<IndexSpec> = declared
        .iter()
        .filter_map(IndexSpec::as_first_built)
        .collect();
    for index in existing {
        let name = index.name.clone();
        if too_wide.contains(index.spec()) {
            statuses.push(IndexStatus::binding_too_many(name));
        } else if !declared.contains(index.spec()) {
            statuses.push(IndexStatus::new(name, IndexState::Undeclared));
        }
    }
    statuses
}

/// A collection. Its documents are one range of the rows of `documents`.
pub(super) struct Table {
    pub id: i64,
    pub indexes: Vec<Index>,
    /// No query uses these, and the next write builds them anew.
    outdated: Vec<Index>,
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

        let mut table = Table::without_indexes(id);
        let mut rows = statement.query([id])?;
        while let Some(row) = rows.next()? {
            let damaged = || Error::corrupt(format!("an index of {name} is damaged"));
            let definition =
                documents::checked(row.get_ref(2)?.as_blob()?).map_err(|_| damaged())?;
            let index = Index {
                id: row.get(0)?,
                name: row.get(1)?,
                indexer: index::decode(definition).ok_or_else(damaged)?,
                is_multikey: row.get(3)?,
            };
            if index::is_outdated(definition, &index.indexer) {
                table.outdated.push(index);
            } else {
                table.indexes.push(index);
            }
        }
        Ok(Some(table))
    }

    fn without_indexes(id: i64) -> Table {
        Table {
            id,
            indexes: Vec::new(),
            outdated: Vec::new(),
        }
    }

    /// For a write.
    pub fn find_or_create(connection: &Connection, name: &str) -> Attempt<Table> {
        let Some(table) = Self::find(connection, name)? else {
            connection.execute("INSERT INTO collections (name) VALUES (?)", [name])?;
            return Ok(Table::without_indexes(connection.last_insert_rowid()));
        };
        if table.outdated.is_empty() {
            return Ok(table);
        }

        // One that can no longer be built is then missing, as any other that meets an obstacle.
        for index in &table.outdated {
            delete_index(connection, index.id)?;
            table.create_index(connection, name, index.spec())?;
        }
        Self::find_or_create(connection, name)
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

    /// If something is in the way, it leaves no trace of the index.
    fn create_index(
        &self,
        connection: &Connection,
        collection: &str,
        spec: &IndexSpec,
    ) -> Attempt<Option<Obstacle>> {
        let indexer = Indexer::new(spec.clone())?;
        connection.execute(
            "INSERT INTO indexes (collection, name, definition, multikey) VALUES (?, ?, ?, 0)",
            params![self.id, spec.name(), index::encode(&indexer).bytes],
        )?;
        let mut index = Index {
            id: connection.last_insert_rowid(),
            name: spec.name(),
            indexer,
            is_multikey: false,
        };

        let obstacle = self.fill(connection, collection, &mut index)?;
        if obstacle.is_some() {
            delete_index(connection, index.id)?;
        } else if index::needs_second_format(spec) {
            connection.pragma_update(None, "user_version", FORMAT)?;
        }
        Ok(obstacle)
    }

    fn fill(
        &self,
        connection: &Connection,
        collection: &str,
        index: &mut Index,
    ) -> Attempt<Option<Obstacle>> {
        let rows = self.rows(connection)?;
        let mut statement = connection
            .prepare("SELECT row, fields FROM documents WHERE row >= ? AND row < ? AND live")?;
        let mut live = statement.query([rows.start, rows.end])?;

        while let Some(document) = live.next()? {
            let row = document.get(0)?;
            let fields = documents::checked(document.get_ref(1)?.as_blob()?)?;
            let keys = match index.keys_of(Some(fields)) {
                Ok(keys) => keys,
                Err(error) => {
                    let id = json::show(fields.get("_id").unwrap_or(View::NULL));
                    let refusal = Error::Refused(format!("{collection} {id}: {error}"));
                    return Ok(Some(Obstacle::Other(refusal)));
                }
            };
            if index.is_taken(connection, row, &keys)? {
                return Ok(Some(Obstacle::Duplicates));
            }
            index.replace(connection, row, &DocumentKeys::default(), &keys)?;
        }
        Ok(None)
    }

    fn drop_index(&self, connection: &Connection, name: &str) -> Attempt<()> {
        for index in &self.indexes {
            if index.name == name {
                delete_index(connection, index.id)?;
            }
        }
        Ok(())
    }
}

fn delete_index(connection: &Connection, id: i64) -> Attempt<()> {
    connection.execute("DELETE FROM entries WHERE idx = ?", [id])?;
    connection.execute("DELETE FROM indexes WHERE id = ?", [id])?;
    Ok(())
}
