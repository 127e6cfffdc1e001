//! The table of revisions: appending, paging and erasing.

use rusqlite::{Connection, OptionalExtension, Row, params};

use super::catalog::Table;
use super::connection::Attempt;
use super::documents;
use crate::revision::{KeyRange, RevisionKey, RevisionRecord, redact};
use crate::store::{Erasure, ErasureKind, LogFilter, Order, log_position, rival_revision};
use crate::value::{Value, View};

pub(super) const PAGE_BYTES: usize = 1 << 20;

fn key(revision: View<'_>) -> Attempt<RevisionKey> {
    Ok(RevisionKey::of(revision).ok_or_else(|| crate::Error::corrupt("a revision has no key"))?)
}

fn checksum(record: &[u8]) -> i64 {
    xxhash_rust::xxh3::xxh3_64(record) as i64
}

/// The record in a row that starts with its checksum and itself. SQLite has no checksums of its own.
fn record<'r>(row: &'r Row<'_>) -> Attempt<View<'r>> {
    let record = row.get_ref(1)?.as_blob()?;
    if row.get::<_, i64>(0)? != checksum(record) {
        return Err(
            crate::Error::corrupt("a revision is damaged; restore the file from a backup").into(),
        );
    }
    Ok(View::doc(record))
}

/// The same revision again is no fault; another under its key is.
pub(super) fn insert(connection: &Connection, revision: View<'_>) -> Attempt<()> {
    let (key, (date, token), operation) = (
        key(revision)?.0,
        log_position(revision),
        revision.get("operation").map(|id| id.bytes),
    );
    let mut statement = connection.prepare_cached(
        "INSERT INTO revisions VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (key) DO NOTHING",
    )?;
    if statement.execute(params![
        key,
        date,
        token,
        operation,
        checksum(revision.bytes),
        revision.bytes
    ])? == 0
    {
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
        Order::OldestFirst => {
            "SELECT checksum, record, key FROM revisions WHERE key BETWEEN ? AND ? ORDER BY key"
        }
        Order::NewestFirst => {
            "SELECT checksum, record, key FROM revisions WHERE key BETWEEN ? AND ? ORDER BY key DESC"
        }
    })?;
    let (mut rows, mut records, mut size) = (
        statement.query([keys.start().0, keys.end().0])?,
        Vec::new(),
        0,
    );
    while let Some(row) = rows.next()? {
        if records.len() as u64 >= limit || size > PAGE_BYTES {
            let next = RevisionKey(row.get(2)?);
            return Ok((
                records,
                Some(if order == Order::OldestFirst {
                    next..=*keys.end()
                } else {
                    *keys.start()..=next
                }),
            ));
        }
        size += records.push_mut(record(row)?.to_value()).bytes.len();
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
    let narrowing = if filter.operation.is_some() {
        "operation = ?4"
    } else {
        "?4 IS NULL"
    };
    let mut statement = connection.prepare_cached(&format!(
        "SELECT checksum, record, date, token FROM revisions WHERE (date, token) <= (?1, ?2) AND date >= ?3 AND {narrowing}
         AND +key BETWEEN ?5 AND ?6 ORDER BY date DESC, token DESC"
    ))?;
    let keys = filter
        .keys
        .clone()
        .unwrap_or_else(|| RevisionKey::with_prefix(&[]));
    let (since, operation) = (
        filter.since.unwrap_or(i64::MIN),
        filter.operation.map(|operation| operation.0.bytes()),
    );
    let mut rows = statement.query(params![
        from.0,
        from.1,
        since,
        operation,
        keys.start().0,
        keys.end().0
    ])?;
    let (mut records, mut size) = (Vec::new(), 0);
    while let Some(row) = rows.next()? {
        if size > PAGE_BYTES / 4 {
            return Ok((records, Some((row.get(2)?, row.get(3)?))));
        }
        let record = record(row)?;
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
            .prepare_cached("UPDATE revisions SET checksum = ?, record = ? WHERE key = ?")?
            .execute(params![
                checksum(&revision.bytes),
                revision.bytes,
                key(revision.view())?.0
            ])?)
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
                    let mut entry = RevisionRecord::decode(record.view())?;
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

/// Noted in the file, so that the next clean close scrubs even if this process dies. Each request
/// has a new id, so a scrub that is under way does not take a later one for its own.
pub(super) fn request_scrub(connection: &Connection) -> Attempt<()> {
    Ok(connection
        .execute("INSERT OR REPLACE INTO chores (name) VALUES ('scrub')", [])
        .map(drop)?)
}

/// Erased bytes linger in free pages, in the slack of live pages and in the log. Only rewriting
/// the file is sure to remove them all.
pub(super) fn scrub(connection: &Connection) -> Attempt<()> {
    let request = connection.query_row("SELECT id FROM chores WHERE name = 'scrub'", [], |row| {
        row.get::<_, i64>(0)
    });
    if let Some(request) = request
        .optional()?
        .filter(|_| connection.is_readonly(rusqlite::MAIN_DB) == Ok(false))
    {
        connection.execute_batch("VACUUM")?;
        if connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| {
            row.get::<_, bool>(0)
        })? {
            return Err(crate::Error::store(
                "erased values may remain in the write-ahead log, which another process is reading",
            )
            .into());
        }
        connection.execute("DELETE FROM chores WHERE id = ?", [request])?;
    }
    Ok(())
}
