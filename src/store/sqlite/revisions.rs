//! The table of revisions: appending, paging and erasing.

use rusqlite::{Connection, OptionalExtension, params};

use super::catalog::Table;
use super::connection::Attempt;
use super::documents;
use crate::revision::{Entry, KeyRange, RevisionKey, redact};
use crate::store::{Erasure, ErasureKind, LogFilter, Order, log_position, rival_revision};
use crate::value::{Val, Value};

pub(super) const PAGE_BYTES: usize = 1 << 20;

fn key(revision: Val<'_>) -> Attempt<RevisionKey> {
    Ok(RevisionKey::of(revision).ok_or_else(|| crate::Error::Corrupt("a revision has no key".into()))?)
}

/// The same revision again is no fault; another under its key is.
pub(super) fn insert(connection: &Connection, revision: Val<'_>) -> Attempt<()> {
    let (key, (date, token), operation) =
        (key(revision)?.0, log_position(revision), revision.get("operation").map(|id| id.bytes));
    let mut statement = connection
        .prepare_cached("INSERT INTO revisions VALUES (?, ?, ?, ?, ?) ON CONFLICT (key) DO NOTHING")?;
    if statement.execute(params![key, date, token, operation, revision.bytes])? == 0 {
        let same = connection.query_row(
            "SELECT 1 FROM revisions WHERE key = ? AND token = ?",
            params![key, token],
            |_| Ok(()),
        );
        same.optional()?.ok_or_else(|| rival_revision(revision))?;
    }
    Ok(())
}

/// Up to `limit` revisions, and the keys that are left after them.
pub(super) fn page(
    connection: &Connection,
    keys: &KeyRange,
    order: Order,
    limit: u64,
) -> Attempt<(Vec<Value>, Option<KeyRange>)> {
    let mut statement = connection.prepare_cached(match order {
        Order::OldestFirst => "SELECT key, record FROM revisions WHERE key BETWEEN ? AND ? ORDER BY key",
        Order::NewestFirst => "SELECT key, record FROM revisions WHERE key BETWEEN ? AND ? ORDER BY key DESC",
    })?;
    let (mut rows, mut records, mut size) = (statement.query([keys.start().0, keys.end().0])?, Vec::new(), 0);
    while let Some(row) = rows.next()? {
        if records.len() as u64 >= limit || size > PAGE_BYTES {
            let next = RevisionKey(row.get(0)?);
            return Ok((
                records,
                Some(if order == Order::OldestFirst { next..=*keys.end() } else { *keys.start()..=next }),
            ));
        }
        size += records.push_mut(Value::doc(row.get(1)?)).bytes.len();
    }
    Ok((records, None))
}

pub(super) type LogPosition = (i64, Vec<u8>);

/// A page of the log from `from` downwards, and where the next page starts.
pub(super) fn log_page(
    connection: &Connection,
    filter: &LogFilter,
    from: LogPosition,
) -> Attempt<(Vec<Value>, Option<LogPosition>)> {
    let narrowing = if filter.operation.is_some() { "operation = ?4" } else { "?4 IS NULL" };
    let mut statement = connection.prepare_cached(&format!(
        "SELECT date, token, record FROM revisions WHERE (date, token) <= (?1, ?2) AND date >= ?3 AND {narrowing}
         AND +key BETWEEN ?5 AND ?6 ORDER BY date DESC, token DESC"
    ))?;
    let keys = filter.keys.clone().unwrap_or_else(|| RevisionKey::with_prefix(&[]));
    let (since, operation) =
        (filter.since.unwrap_or(i64::MIN), filter.operation.map(|operation| operation.0.bytes()));
    let mut rows =
        statement.query(params![from.0, from.1, since, operation, keys.start().0, keys.end().0])?;
    let (mut records, mut size) = (Vec::new(), 0);
    while let Some(row) = rows.next()? {
        if size > PAGE_BYTES / 4 {
            return Ok((records, Some((row.get(0)?, row.get(1)?))));
        }
        let record = Val::doc(row.get_ref(2)?.as_blob()?);
        if filter.accepts(record) {
            size += records.push_mut(record.to_value()).bytes.len();
        }
    }
    Ok((records, None))
}

/// All in one transaction, so no fence is needed.
pub(super) fn erase(
    connection: &Connection,
    collection: &str,
    Erasure { id, lineage, kind }: Erasure,
) -> Attempt<()> {
    let rewrite = |revision: &Value| -> Attempt<usize> {
        Ok(connection
            .prepare_cached("UPDATE revisions SET record = ? WHERE key = ?")?
            .execute(params![revision.bytes, key(revision.view())?.0])?)
    };
    let remove = |through: u64| {
        connection.execute(
            "DELETE FROM revisions WHERE key BETWEEN ? AND ?",
            [lineage.at(0).0, lineage.at(through).0],
        )
    };
    match kind {
        ErasureKind::Redact(redactions) => {
            let mut left = Some(lineage.versions(0..=u64::MAX));
            while let Some(keys) = left {
                let records;
                (records, left) = page(connection, &keys, Order::OldestFirst, u64::MAX)?;
                for record in records {
                    let mut entry = Entry::decode(record.view())?;
                    if redact(&mut entry, &redactions) {
                        rewrite(&entry.encode())?;
                    }
                }
            }
        }
        ErasureKind::Prune(baseline) => {
            rewrite(&baseline)?;
            remove(key(baseline.view())?.version() - 1)?;
        }
        ErasureKind::Purge { through, tombstone } => {
            let table = Table::find_or_create(connection, collection)?;
            if let Some((row, _)) = documents::by_id(connection, table.id, id.view())?
                .filter(|(_, found)| !found.is_live && found.head == tombstone)
            {
                connection.execute("DELETE FROM documents WHERE row = ?", [row])?;
            }
            remove(through)?;
        }
    }
    request_scrub(connection)
}

/// Noted in the file, so that the next clean close scrubs even if this process dies.
pub(super) fn request_scrub(connection: &Connection) -> Attempt<()> {
    Ok(connection.execute("INSERT OR IGNORE INTO chores VALUES ('scrub')", []).map(drop)?)
}

/// Erased bytes linger in free pages, in the slack of live pages and in the log. Only rewriting
/// the file is sure to remove them all.
pub(super) fn scrub(connection: &Connection) -> Attempt<()> {
    if connection.prepare("SELECT 1 FROM chores WHERE name = 'scrub'")?.exists([])? {
        connection.execute_batch("VACUUM")?;
        if connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get::<_, bool>(0))? {
            return Err(crate::Error::store(
                "erased values may remain in the write-ahead log, which another process is reading",
            )
            .into());
        }
        connection.execute("DELETE FROM chores WHERE name = 'scrub'", [])?;
    }
    Ok(())
}
