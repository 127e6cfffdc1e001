//! The embedded store: one SQLite file, in which a change and its revision are one transaction.

mod catalog;
mod check;
mod connection;
mod documents;
mod revisions;
mod scan;
mod worker;

use std::ops::ControlFlow::Continue;
use std::sync::Arc;

use async_trait::async_trait;
use bson::oid::ObjectId;
use futures_util::{StreamExt, stream};
use rusqlite::{Connection, OptionalExtension, params};

use self::catalog::Table;
use self::connection::Attempt;
pub(crate) use self::connection::Location;
use self::scan::{LiveDocuments, Scan};
use self::worker::Worker;
use super::*;
use crate::Error;
use crate::query::{Pipeline, distinct_values};
use crate::value::key_of;

/// Reads a page, and returns the state that the next one starts from.
type Pager<S, T> = fn(S, &Connection) -> Attempt<(Vec<T>, Option<S>)>;

pub(crate) struct Sqlite(Worker);

impl Sqlite {
    pub async fn open(location: Location) -> Result<Sqlite> {
        Worker::start(location).await.map(Sqlite)
    }

    fn paged<S: Send + 'static, T: Send + 'static>(
        &self,
        start: S,
        page: Pager<S, T>,
    ) -> Batches<T> {
        stream::try_unfold(
            (self.0.clone(), Some(start)),
            move |(worker, state)| async move {
                let Some(state) = state else { return Ok(None) };
                let (items, next) = worker
                    .read(move |connection| page(state, connection))
                    .await?;
                Ok(Some((items, (worker, next))))
            },
        )
        .boxed()
    }

    async fn column<T: rusqlite::types::FromSql + Send + 'static>(
        &self,
        query: &'static str,
    ) -> Result<Vec<T>> {
        self.0
            .read(move |connection| {
                Ok(connection
                    .prepare(query)?
                    .query_map([], |row| row.get(0))?
                    .collect::<rusqlite::Result<_>>()?)
            })
            .await
    }
}

#[async_trait]
impl Store for Sqlite {
    async fn fetch(&self, target: &Target, ids: Vec<Value>) -> Result<Vec<StoredDocument>> {
        let name = target.name.clone();
        let fetch = move |connection: &Connection| {
            let Some(collection) = Table::id_of(connection, &name)? else {
                return Ok(Vec::new());
            };
            let found = ids
                .iter()
                .filter_map(|id| documents::by_id(connection, collection, id.view()).transpose());
            found.map(|found| Ok(found?.1)).collect()
        };
        self.0.read(fetch).await
    }

    async fn select(&self, target: &Target, select: Select) -> Result<Batches<StoredDocument>> {
        Ok(self.paged(Scan::new(&target.name, &select)?, Scan::page))
    }

    async fn count(&self, target: &Target, select: Select) -> Result<u64> {
        let (mut scan, mut count) = (Scan::new(&target.name, &select)?, 0);
        let count = move |connection: &Connection| {
            scan.run(connection, &mut |_| {
                count += 1;
                Ok(Continue(()))
            })?;
            Ok(count)
        };
        self.0.read(count).await
    }

    async fn distinct(&self, target: &Target, select: Select, path: Path) -> Result<Vec<Value>> {
        let (mut scan, mut values) = (Scan::new(&target.name, &select)?, indexmap::IndexMap::new());
        let distinct = move |connection: &Connection| {
            scan.run(connection, &mut |found| {
                for value in distinct_values(found.fields, &path) {
                    values
                        .entry(key_of(value))
                        .or_insert_with(|| value.to_value());
                }
                Ok(Continue(()))
            })?;
            Ok(values.into_values().collect())
        };
        self.0.read(distinct).await
    }

    async fn explain(&self, target: &Target, select: Select) -> Result<Explanation> {
        let scan = Scan::new(&target.name, &select)?;
        self.0
            .read(move |connection| scan.explain(connection))
            .await
    }

    async fn aggregate(&self, target: &Target, stages: Vec<Value>) -> Result<Batches<Value>> {
        let start = (Pipeline::parse(&stages)?, target.name.clone());
        Ok(self.paged(start, |(pipeline, name), connection| {
            Ok((pipeline.run(&LiveDocuments(connection), &name)?, None))
        }))
    }

    async fn commit(
        &self,
        target: &Target,
        writes: Arc<Vec<DocumentWrite>>,
    ) -> Result<Vec<Outcome>> {
        let name = target.name.clone();
        self.0
            .write(move |connection| documents::commit(connection, &name, &writes))
            .await
    }

    async fn revisions(
        &self,
        keys: KeyRange,
        order: Order,
        limit: Option<u64>,
    ) -> Result<Batches<Value>> {
        Ok(self.paged(
            (keys, order, limit.unwrap_or(u64::MAX)),
            |(keys, order, limit), connection| {
                let (records, left) = revisions::page(connection, &keys, order, limit)?;
                let limit = limit - records.len() as u64;
                Ok((
                    records,
                    left.filter(|_| limit > 0).map(|keys| (keys, order, limit)),
                ))
            },
        ))
    }

    async fn log(&self, filter: LogFilter) -> Result<Batches<Value>> {
        let newest = (filter.until.unwrap_or(i64::MAX), vec![0xFF; 12]);
        Ok(self.paged((filter, newest), |(filter, from), connection| {
            let (records, next) = revisions::log_page(connection, &filter, from)?;
            Ok((records, next.map(|next| (filter, next))))
        }))
    }

    async fn graft_revisions(&self, records: Vec<Value>) -> Result<()> {
        self.0
            .write(move |connection| {
                records
                    .iter()
                    .try_for_each(|record| revisions::insert(connection, record.view()))
            })
            .await
    }

    async fn graft_documents(&self, target: &Target, grafts: Vec<StoredDocument>) -> Result<()> {
        let name = target.name.clone();
        let graft = move |connection: &Connection| {
            let mut table = Table::find_or_create(connection, &name)?;
            for graft in grafts {
                let current = documents::by_id(connection, table.id, graft.id())?;
                match documents::put(connection, &mut table, current, &graft)? {
                    Outcome::Failed(error) => return Err(error.into()),
                    Outcome::Duplicate(_) => {
                        return Err(Error::Refused(format!(
                            "a document breaks a unique index of {name}"
                        ))
                        .into());
                    }
                    Outcome::Stored(_) | Outcome::Stale => {}
                }
            }
            Ok(())
        };
        self.0.write(graft).await
    }

    async fn erase(&self, target: &Target, erasure: Erasure) -> Result<()> {
        let name = target.name.clone();
        self.0
            .write(move |connection| revisions::erase(connection, &name, erasure))
            .await
    }

    async fn prepare(&self, target: &Target, indexes: &[IndexSpec]) -> Result<()> {
        let (name, declared) = (target.name.clone(), indexes.to_vec());
        let prepare = move |connection: &Connection| {
            let table = Table::find_or_create(connection, &name)?;
            let mut missing = declared
                .iter()
                .filter(|spec| table.indexes.iter().all(|index| index.spec != **spec));
            missing.try_for_each(|spec| table.create_index(connection, &name, spec))
        };
        self.0.write(prepare).await
    }

    async fn indexes(&self, target: &Target, declared: &[IndexSpec]) -> Result<Vec<IndexStatus>> {
        let name = target.name.clone();
        let table = self
            .0
            .read(move |connection| Table::find(connection, &name))
            .await?;
        Ok(catalog::statuses(
            &table.map(|table| table.indexes).unwrap_or_default(),
            declared,
        ))
    }

    async fn drop_index(&self, target: &Target, index: &str) -> Result<()> {
        let (name, index) = (target.name.clone(), index.to_owned());
        self.0
            .write(move |connection| {
                Table::find_or_create(connection, &name)?.drop_index(connection, &index)
            })
            .await
    }

    async fn collections(&self) -> Result<Vec<String>> {
        self.column("SELECT name FROM collections ORDER BY name")
            .await
    }

    async fn put_chunk(&self, file: ObjectId, number: u32, data: Vec<u8>) -> Result<()> {
        let insert = "INSERT OR REPLACE INTO chunks VALUES (?, ?, ?)";
        self.0
            .write(move |connection| {
                Ok(connection
                    .execute(insert, params![file.bytes(), number, data])
                    .map(drop)?)
            })
            .await
    }

    async fn chunk(&self, file: ObjectId, number: u32) -> Result<Option<Vec<u8>>> {
        let query = "SELECT data FROM chunks WHERE file = ? AND number = ?";
        self.0
            .read(move |connection| {
                Ok(connection
                    .query_row(query, params![file.bytes(), number], |row| row.get(0))
                    .optional()?)
            })
            .await
    }

    async fn put_file(&self, file: ObjectId, description: Value) -> Result<()> {
        let insert = "INSERT OR REPLACE INTO files VALUES (?, ?)";
        self.0
            .write(move |connection| {
                Ok(connection
                    .execute(insert, params![file.bytes(), description.bytes])
                    .map(drop)?)
            })
            .await
    }

    async fn files(&self, ids: Option<Vec<ObjectId>>) -> Result<Vec<Value>> {
        let descriptions: Vec<Vec<u8>> = match ids {
            None => self.column("SELECT description FROM files").await?,
            Some(ids) => {
                let find = move |connection: &Connection| {
                    let mut statement =
                        connection.prepare_cached("SELECT description FROM files WHERE id = ?")?;
                    let found = ids.iter().filter_map(|id| {
                        statement
                            .query_row([id.bytes()], |row| row.get(0))
                            .optional()
                            .transpose()
                    });
                    Ok(found.collect::<rusqlite::Result<_>>()?)
                };
                self.0.read(find).await?
            }
        };
        descriptions
            .iter()
            .map(|description| documents::checked(description).map(View::to_value))
            .collect()
    }

    async fn delete_file(&self, file: ObjectId) -> Result<()> {
        let delete = move |connection: &Connection| {
            connection.execute("DELETE FROM files WHERE id = ?", [file.bytes()])?;
            connection.execute("DELETE FROM chunks WHERE file = ?", [file.bytes()])?;
            revisions::request_scrub(connection)
        };
        self.0.write(delete).await
    }

    async fn begin(&self) -> Result<Option<Arc<dyn Store>>> {
        Ok(Some(Arc::new(Sqlite(self.0.begin().await?))))
    }

    async fn finish(&self, ending: Ending) -> Result<()> {
        self.0.finish(ending).await
    }

    async fn check(&self) -> Result<Vec<String>> {
        self.0.read(check::findings).await
    }

    async fn flush(&self) -> Result<()> {
        Ok(())
    }

    async fn close(&self) -> Result<()> {
        self.0.close(revisions::scrub).await
    }
}
