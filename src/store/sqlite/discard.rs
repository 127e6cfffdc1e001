//! Removing a database file that was never written to.

use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, OpenFlags};

use crate::{Error, Result};

/// Every write leaves a row in one of these.
const HOLDS_ANYTHING: &str = "SELECT EXISTS (SELECT 1 FROM collections)
    OR EXISTS (SELECT 1 FROM revisions) OR EXISTS (SELECT 1 FROM chunks) OR EXISTS (SELECT 1 FROM files)";

/// Whether the file was removed.
pub(crate) fn remove_if_unused(path: &Path) -> Result<bool> {
    let failed = |cause: &dyn std::fmt::Display| {
        Error::store(format!("cannot remove {}: {cause}", path.display()))
    };
    let connection = match lock_if_empty(path) {
        Ok(Some(connection)) => connection,
        Ok(None) => return Ok(false),
        Err(error) if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) => {
            return Ok(false);
        }
        Err(error) => return Err(failed(&error)),
    };

    // The lock is held until the file is gone, except where an open file cannot be removed.
    let lock = cfg!(unix).then_some(connection);
    std::fs::remove_file(path).map_err(|error| failed(&error))?;
    drop(lock);
    Ok(true)
}

fn lock_if_empty(path: &Path) -> rusqlite::Result<Option<Connection>> {
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    connection.busy_timeout(Duration::ZERO)?;

    // In this mode the lock is refused while any other program has the file open, and it is kept.
    connection.execute_batch("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT")?;
    if connection.query_row(HOLDS_ANYTHING, [], |row| row.get(0))? {
        return Ok(None);
    }

    // This takes the log away, which would otherwise outlive the file.
    connection.execute_batch("PRAGMA journal_mode = OFF")?;
    Ok(Some(connection))
}
