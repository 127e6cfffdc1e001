//! Removes erased bytes from the file.
//!
//! They linger in free pages, in the slack of live pages and in the log. Only rewriting the file is
//! sure to remove them all. The new pages go to the log first, and the old ones stay in the file until
//! a checkpoint, which no other process's read may overlap. So a scrub may have to wait its turn. How
//! far it has come is noted in the file, and whoever closes that next goes on from there.

use std::time::Duration;

use rusqlite::{Connection, ErrorCode, MAIN_DB, OptionalExtension, params};

use super::connection::{Attempt, Failure, with_patience};

/// The file is to be rewritten.
const REWRITE: &str = "scrub";
/// It has been, and the log is to be emptied.
const EMPTY_LOG: &str = "scrub: empty the log";
/// Another process was in the way of an earlier try.
const HELD_UP: &str = "scrub: held up";

/// Enough for a read of our own kind, which holds the file for a page at a time.
const FIRST_WAIT: Duration = Duration::from_secs(2);
/// A read that has outlasted that may go on for hours, and must not slow every command meanwhile.
const LATER_WAIT: Duration = Duration::from_millis(20);

/// Noted in the file, so that the next clean close scrubs even if this process dies. Each request
/// has a new id, so a scrub that is under way does not take a later one for its own.
pub(super) fn request(connection: &Connection) -> Attempt<()> {
    note(connection, REWRITE)
}

/// Returns whether the file is clean now.
pub(super) fn run(connection: &Connection) -> Attempt<bool> {
    if !is_due(connection)? {
        return Ok(true);
    }
    if connection.is_readonly(MAIN_DB) != Ok(false) {
        return Ok(false);
    }

    let patience = match find(connection, HELD_UP)? {
        Some(_) => LATER_WAIT,
        None => FIRST_WAIT,
    };
    match with_patience(patience, || scrub_or_note_delay(connection)) {
        Err(Failure::Sql(error)) if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) => {
            Ok(false)
        }
        outcome => outcome,
    }
}

fn is_due(connection: &Connection) -> Attempt<bool> {
    Ok(find(connection, REWRITE)?.is_some() || find(connection, EMPTY_LOG)?.is_some())
}

fn scrub_or_note_delay(connection: &Connection) -> Attempt<bool> {
    if rewrite(connection)? && finish(connection)? {
        return Ok(true);
    }
    connection.execute("INSERT OR IGNORE INTO chores (name) VALUES (?)", [HELD_UP])?;
    Ok(false)
}

/// Returns whether that is done.
fn rewrite(connection: &Connection) -> Attempt<bool> {
    let Some(request) = find(connection, REWRITE)? else {
        return Ok(true);
    };
    // Behind a reader, a rewrite would only add a copy of the file to the log.
    if !empty_log(connection)? {
        return Ok(false);
    }

    connection.execute_batch("VACUUM")?;
    note(connection, EMPTY_LOG)?;
    connection.execute("DELETE FROM chores WHERE id = ?", [request])?;
    Ok(true)
}

/// The same for the step after it.
fn finish(connection: &Connection) -> Attempt<bool> {
    let request = find(connection, EMPTY_LOG)?;
    if !empty_log(connection)? {
        return Ok(false);
    }
    let done = params![request, HELD_UP];
    connection.execute("DELETE FROM chores WHERE id = ? OR name = ?", done)?;
    Ok(true)
}

/// Returns whether it could.
fn empty_log(connection: &Connection) -> Attempt<bool> {
    let checkpoint = "PRAGMA wal_checkpoint(TRUNCATE)";
    let is_blocked: bool = connection.query_row(checkpoint, [], |row| row.get(0))?;
    Ok(!is_blocked)
}

fn note(connection: &Connection, name: &str) -> Attempt<()> {
    connection.execute("INSERT OR REPLACE INTO chores (name) VALUES (?)", [name])?;
    Ok(())
}

fn find(connection: &Connection, name: &str) -> Attempt<Option<i64>> {
    let query = "SELECT id FROM chores WHERE name = ?";
    let found = connection.query_row(query, [name], |row| row.get(0));
    Ok(found.optional()?)
}
