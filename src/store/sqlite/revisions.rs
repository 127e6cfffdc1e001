//! The table of revisions: appending to it, and reading it by key or as the log.

use std::collections::VecDeque;

use async_trait::async_trait;
use rusqlite::{Connection, Row, params};

use super::connection::Attempt;
use super::{PAGE_BYTES, Page, Sqlite, erase, scrub};
use crate::revision::{KeyRange, RevisionKey, Token};
use crate::store::{
    Baseline, Batches, Erasure, LogFilter, LogPosition, Order, Revisions, Target, rival_revision,
};
use crate::value::{Value, View};
use crate::{Error, Result};

/// A reader of the log most often wants only its start.
const LOG_PAGE_BYTES: usize = PAGE_BYTES / 4;

#[async_trait]
impl Revisions for Sqlite {
    async fn revisions(
        &self,
        keys: KeyRange,
        order: Order,
        limit: Option<u64>,
    ) -> Result<Batches<Value>> {
        Ok(self.paged(Stretch::new(keys, order, limit), Stretch::page))
    }

    async fn revisions_by_key(&self, keys: Vec<RevisionKey>) -> Result<Batches<Value>> {
        Ok(self.paged(keys.into_iter(), page_by_key))
    }

    async fn revision_keys(&self, ranges: Vec<KeyRange>) -> Result<Batches<RevisionKey>> {
        Ok(self.paged(ranges.into(), page_of_keys))
    }

    async fn tokens_at(&self, positions: Vec<LogPosition>) -> Result<Vec<Token>> {
        self.worker
            .read(move |connection| {
                let query = "SELECT 1 FROM revisions WHERE date = ? AND token = ?";
                let mut statement = connection.prepare(query)?;
                let mut tokens = Vec::new();
                for LogPosition { date, token } in positions {
                    if statement.exists(params![date, token.bytes()])? {
                        tokens.push(token);
                    }
                }
                Ok(tokens)
            })
            .await
    }

    async fn log(&self, filter: LogFilter) -> Result<Batches<Value>> {
        let from = LogPosition {
            date: *filter.dates().end(),
            token: Token::from_bytes([0xFF; 12]),
        };
        Ok(self.paged(LogReader { filter, from }, LogReader::page))
    }

    async fn graft_revisions(&self, records: Vec<Value>) -> Result<()> {
        self.worker
            .write(move |connection| {
                for record in &records {
                    insert(connection, record.view())?;
                }
                Ok(())
            })
            .await
    }

    async fn remove_revisions(&self, keys: Vec<RevisionKey>) -> Result<()> {
        self.worker
            .write(move |connection| {
                let mut statement =
                    connection.prepare_cached("DELETE FROM revisions WHERE key = ?")?;
                for key in &keys {
                    statement.execute([key.0])?;
                }
                Ok(())
            })
            .await
    }

    async fn request_scrub(&self) -> Result<()> {
        self.worker.write(scrub::request).await
    }

    async fn erase(&self, target: &Target, erasure: Erasure) -> Result<()> {
        let name = target.name.clone();
        self.worker
            .write(move |connection| erase::run(connection, &name, erasure))
            .await
    }

    async fn prune(&self, _target: &Target, baselines: Vec<Baseline>) -> Result<()> {
        self.worker
            .write(move |connection| erase::prune(connection, &baselines))
            .await
    }
}

pub(super) fn key(revision: View<'_>) -> Result<RevisionKey> {
    RevisionKey::of(revision).ok_or_else(|| Error::corrupt("a revision has no key"))
}

/// SQLite has no checksums of its own, and a flipped bit in history would otherwise go unseen.
fn checksum(record: &[u8]) -> i64 {
    xxhash_rust::xxh3::xxh3_64(record) as i64
}

/// The record in a row that starts with the columns `checksum, record`.
fn record<'r>(row: &'r Row<'_>) -> Attempt<View<'r>> {
    let record = row.get_ref(1)?.as_blob()?;
    if row.get::<_, i64>(0)? != checksum(record) {
        return Err(Error::corrupt("a revision is damaged; restore the file from a backup").into());
    }
    Ok(View::doc(record))
}

/// The same revision again is no fault; another under its key is.
pub(super) fn insert(connection: &Connection, revision: View<'_>) -> Attempt<()> {
    let key = key(revision)?.0;
    let position = LogPosition::of(revision);
    let token = position.token.bytes();
    let operation = revision.get("operation").map(|id| id.bytes);
    let sum = checksum(revision.bytes);

    let mut statement = connection.prepare_cached(
        "INSERT INTO revisions VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (key) DO NOTHING",
    )?;
    let row = params![key, position.date, token, operation, sum, revision.bytes];
    if statement.execute(row)? > 0 {
        return Ok(());
    }

    let mut same = connection.prepare("SELECT 1 FROM revisions WHERE key = ? AND token = ?")?;
    if !same.exists(params![key, token])? {
        return Err(rival_revision(revision).into());
    }
    Ok(())
}

/// Puts `revision` in place of the one that has its key.
pub(super) fn rewrite(connection: &Connection, revision: View<'_>) -> Attempt<()> {
    let key = key(revision)?.0;
    connection
        .prepare_cached("UPDATE revisions SET checksum = ?, record = ? WHERE key = ?")?
        .execute(params![checksum(revision.bytes), revision.bytes, key])?;
    Ok(())
}

type Keys = std::vec::IntoIter<RevisionKey>;

fn page_by_key(mut keys: Keys, connection: &Connection) -> Attempt<Page<Value, Keys>> {
    // One lock on the file for the page, in place of one for each key.
    let _snapshot = if connection.is_autocommit() {
        Some(connection.unchecked_transaction()?)
    } else {
        None
    };
    let mut statement =
        connection.prepare_cached("SELECT checksum, record FROM revisions WHERE key = ?")?;

    let mut items = Vec::new();
    let mut size = 0;
    while size <= PAGE_BYTES
        && let Some(key) = keys.next()
    {
        if let Some(row) = statement.query([key.0])?.next()? {
            let record = record(row)?;
            size += record.bytes.len();
            items.push(record.to_value());
        }
    }
    let next = (keys.len() > 0).then_some(keys);
    Ok(Page { items, next })
}

type Ranges = VecDeque<KeyRange>;

fn page_of_keys(mut ranges: Ranges, connection: &Connection) -> Attempt<Page<RevisionKey, Ranges>> {
    const PAGE_KEYS: usize = PAGE_BYTES / size_of::<RevisionKey>();
    let mut statement = connection
        .prepare_cached("SELECT key FROM revisions WHERE key BETWEEN ? AND ? ORDER BY key")?;

    let mut items = Vec::new();
    while let Some(keys) = ranges.pop_front() {
        let mut rows = statement.query([keys.start().0, keys.end().0])?;
        while let Some(row) = rows.next()? {
            let key = RevisionKey(row.get(0)?);
            if items.len() == PAGE_KEYS {
                ranges.push_front(key..=*keys.end());
                let next = Some(ranges);
                return Ok(Page { items, next });
            }
            items.push(key);
        }
    }
    Ok(Page { items, next: None })
}

/// What is still to be read of a range of keys.
pub(super) struct Stretch {
    keys: KeyRange,
    order: Order,
    limit: u64,
}

impl Stretch {
    pub fn new(keys: KeyRange, order: Order, limit: Option<u64>) -> Stretch {
        let limit = limit.unwrap_or(u64::MAX);
        Stretch { keys, order, limit }
    }

    pub fn page(mut self, connection: &Connection) -> Attempt<Page<Value, Stretch>> {
        let mut statement = connection.prepare_cached(match self.order {
            Order::OldestFirst => {
                "SELECT checksum, record, key FROM revisions WHERE key BETWEEN ? AND ? ORDER BY key"
            }
            Order::NewestFirst => {
                "SELECT checksum, record, key FROM revisions WHERE key BETWEEN ? AND ? ORDER BY key DESC"
            }
        })?;
        let first = *self.keys.start();
        let last = *self.keys.end();
        let mut rows = statement.query([first.0, last.0])?;

        let mut items = Vec::new();
        let mut size = 0;
        while self.limit > 0
            && let Some(row) = rows.next()?
        {
            if size > PAGE_BYTES {
                let unread = RevisionKey(row.get(2)?);
                self.keys = match self.order {
                    Order::OldestFirst => unread..=last,
                    Order::NewestFirst => first..=unread,
                };
                let next = Some(self);
                return Ok(Page { items, next });
            }

            let record = record(row)?;
            size += record.bytes.len();
            self.limit -= 1;
            items.push(record.to_value());
        }
        Ok(Page { items, next: None })
    }
}

/// Reads the log downwards.
struct LogReader {
    filter: LogFilter,
    /// The newest position that is still to be read.
    from: LogPosition,
}

impl LogReader {
    fn page(mut self, connection: &Connection) -> Attempt<Page<Value, LogReader>> {
        // Two statements, so that each is planned for its own index. The `+` keeps SQLite from
        // choosing the index on `key`, after which it would have to sort.
        let narrowing = match self.filter.operation {
            Some(_) => "operation = ?4",
            None => "?4 IS NULL",
        };
        let mut statement = connection.prepare_cached(&format!(
            "SELECT checksum, record, date, token FROM revisions
             WHERE (date, token) <= (?1, ?2) AND date >= ?3 AND {narrowing} AND +key BETWEEN ?5 AND ?6
             ORDER BY date DESC, token DESC"
        ))?;
        let keys = self.filter.key_range();
        let mut rows = statement.query(params![
            self.from.date,
            self.from.token.bytes(),
            self.filter.dates().start(),
            self.filter.operation.map(|operation| operation.0.bytes()),
            keys.start().0,
            keys.end().0
        ])?;

        let mut items = Vec::new();
        let mut size = 0;
        while let Some(row) = rows.next()? {
            if size > LOG_PAGE_BYTES {
                self.from = LogPosition {
                    date: row.get(2)?,
                    token: Token::from_bytes(row.get(3)?),
                };
                let next = Some(self);
                return Ok(Page { items, next });
            }

            let record = record(row)?;
            if self.filter.accepts(record) {
                size += record.bytes.len();
                items.push(record.to_value());
            }
        }
        Ok(Page { items, next: None })
    }
}
