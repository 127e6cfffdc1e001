//! Redacts, prunes and purges, and then scrubs the erased bytes from the file.

use rusqlite::{Connection, MAIN_DB, OptionalExtension};

use super::catalog::Table;
use super::connection::Attempt;
use super::documents;
use super::revisions::{self, Stretch};
use crate::Error;
use crate::revision::{Lineage, Redaction, RevisionRecord, redact};
use crate::store::{Baseline, Erasure, ErasureKind, Order};

/// All in one transaction, so no fence is needed.
pub(super) fn run(connection: &Connection, collection: &str, erasure: Erasure) -> Attempt<()> {
    let lineage = erasure.lineage;
    match erasure.kind {
        ErasureKind::Redact(redactions) => redact_all(connection, lineage, &redactions)?,
        ErasureKind::Purge { through, tombstone } => {
            let table = Table::find_or_create(connection, collection)?;
            // Under another head the id has come back to life, and the document stays.
            if let Some(current) = documents::by_id(connection, table.id, erasure.id.view())?
                && !current.document.is_live
                && current.document.head == tombstone
            {
                connection.execute("DELETE FROM documents WHERE row = ?", [current.row])?;
            }
            remove_through(connection, lineage, through)?;
        }
    }
    request_scrub(connection)
}

pub(super) fn prune(connection: &Connection, baselines: &[Baseline]) -> Attempt<()> {
    for Baseline { key, revision, .. } in baselines {
        revisions::rewrite(connection, revision.view())?;
        remove_through(connection, key.lineage(), key.version() - 1)?;
    }
    request_scrub(connection)
}

fn redact_all(connection: &Connection, lineage: Lineage, redactions: &[Redaction]) -> Attempt<()> {
    let keys = lineage.versions(0..=u64::MAX);
    let mut left = Some(Stretch::new(keys, Order::OldestFirst, None));
    while let Some(stretch) = left {
        let page = stretch.page(connection)?;
        for stored in page.items {
            let mut record = RevisionRecord::decode(stored.view())?;
            if redact(&mut record, redactions) {
                revisions::rewrite(connection, record.encode().view())?;
            }
        }
        left = page.next;
    }
    Ok(())
}

fn remove_through(connection: &Connection, lineage: Lineage, version: u64) -> Attempt<()> {
    let keys = [lineage.at(0).0, lineage.at(version).0];
    connection
        .prepare_cached("DELETE FROM revisions WHERE key BETWEEN ? AND ?")?
        .execute(keys)?;
    Ok(())
}

/// Noted in the file, so that the next clean close scrubs even if this process dies. Each request
/// has a new id, so a scrub that is under way does not take a later one for its own.
pub(super) fn request_scrub(connection: &Connection) -> Attempt<()> {
    connection.execute("INSERT OR REPLACE INTO chores (name) VALUES ('scrub')", [])?;
    Ok(())
}

/// Erased bytes linger in free pages, in the slack of live pages and in the log. Only rewriting
/// the file is sure to remove them all.
pub(super) fn scrub(connection: &Connection) -> Attempt<()> {
    let query = "SELECT id FROM chores WHERE name = 'scrub'";
    let request = connection.query_row(query, [], |row| row.get::<_, i64>(0));
    let Some(request) = request.optional()? else {
        return Ok(());
    };
    if connection.is_readonly(MAIN_DB) != Ok(false) {
        return Ok(());
    }

    // The new pages go to the log first. The old ones stay in the file until the checkpoint.
    connection.execute_batch("VACUUM")?;
    let checkpoint = "PRAGMA wal_checkpoint(TRUNCATE)";
    let is_blocked: bool = connection.query_row(checkpoint, [], |row| row.get(0))?;
    if is_blocked {
        return Err(Error::store(
            "erased values may remain in the write-ahead log, which another process is reading",
        )
        .into());
    }

    connection.execute("DELETE FROM chores WHERE id = ?", [request])?;
    Ok(())
}
