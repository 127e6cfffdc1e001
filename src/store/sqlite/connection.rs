//! Opens the file, and says in our words what SQLite reports.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rusqlite::{Connection, ErrorCode, MAIN_DB, OpenFlags, ffi};

use crate::revision::{FORMAT, newer_format};
use crate::{Error, Result};

/// How long a write waits for another to finish.
pub(super) const LOCK_TIMEOUT: Duration = Duration::from_secs(10);
/// "Coco"
const APPLICATION_ID: i32 = 0x436f_636f;

const TABLES: &str = "
    CREATE TABLE collections (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE);
    CREATE TABLE documents (
        row INTEGER PRIMARY KEY, collection INTEGER NOT NULL, key BLOB NOT NULL,
        live INTEGER NOT NULL, head BLOB, fields BLOB NOT NULL, UNIQUE (collection, key));
    CREATE TABLE revisions (
        key BLOB NOT NULL UNIQUE, date INTEGER NOT NULL, token BLOB NOT NULL,
        operation BLOB NOT NULL, checksum INTEGER NOT NULL, record BLOB NOT NULL);
    CREATE INDEX revisions_by_date ON revisions (date, token);
    CREATE INDEX revisions_by_operation ON revisions (operation, date, token);
    CREATE TABLE indexes (
        id INTEGER PRIMARY KEY AUTOINCREMENT, collection INTEGER NOT NULL, name TEXT NOT NULL,
        definition BLOB NOT NULL, multikey INTEGER NOT NULL);
    CREATE TABLE entries (
        idx INTEGER NOT NULL, key BLOB NOT NULL, row INTEGER NOT NULL, counted INTEGER NOT NULL,
        PRIMARY KEY (idx, key, row)) WITHOUT ROWID;
    CREATE TABLE files (id BLOB PRIMARY KEY, description BLOB NOT NULL);
    CREATE TABLE chunks (file BLOB NOT NULL, number INTEGER NOT NULL, data BLOB NOT NULL, UNIQUE (file, number));
    CREATE TABLE chores (id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL UNIQUE);";

#[derive(Debug, Clone)]
pub(crate) struct Location {
    /// `None` for a database in memory.
    pub path: Option<PathBuf>,
    pub is_read_only: bool,
}

/// What goes wrong on a connection, before it is given the file's name.
pub(super) enum Failure {
    Sql(rusqlite::Error),
    Ours(Error),
}

pub(super) type Attempt<T> = std::result::Result<T, Failure>;

macro_rules! failure_from {
    ($($source:ty => $variant:ident),*) => {$(
        impl From<$source> for Failure {
            fn from(error: $source) -> Self {
                Failure::$variant(error.into())
            }
        }
    )*};
}

failure_from!(rusqlite::Error => Sql, rusqlite::types::FromSqlError => Sql, Error => Ours, crate::query::QueryError => Ours);

impl Location {
    pub(super) fn name(&self) -> String {
        self.path
            .as_ref()
            .map_or(":memory:".into(), |path| path.display().to_string())
    }

    pub(super) fn explain(&self, failure: Failure) -> Error {
        let (name, error) = match failure {
            Failure::Ours(error) => return error,
            Failure::Sql(error) => (self.name(), error),
        };
        let detail = error.sqlite_error().map(|error| error.extended_code.get());
        match error.sqlite_error_code() {
            _ if detail == Some(ffi::SQLITE_IOERR_FSYNC) => {
                Error::unknown_outcome(format!("the disk failed to sync {name}"))
            }
            _ if detail == Some(ffi::SQLITE_IOERR_WRITE) => Error::store(format!(
                "cannot write to {name}: the disk failed, or a quota or size limit is reached"
            )),
            _ if detail == Some(ffi::SQLITE_IOERR_SHMSIZE) => {
                Error::store(format!("cannot write to {name}: the disk is full"))
            }
            _ if detail == Some(ffi::SQLITE_READONLY_DIRECTORY) => Error::store(format!(
                "cannot open {name}: its folder is read-only; to read it there, make the file read-only too"
            )),
            Some(ErrorCode::NotADatabase) => self.foreign(),
            Some(ErrorCode::DatabaseCorrupt) | None => Error::corrupt(format!(
                "{name} is damaged or cut off ({error}); restore it from a backup"
            )),
            Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => Error::store(format!(
                "{name} is locked: another process has held it for {} seconds",
                LOCK_TIMEOUT.as_secs()
            )),
            Some(ErrorCode::DiskFull) => {
                Error::store(format!("cannot write to {name}: the disk is full"))
            }
            Some(ErrorCode::ReadOnly) => {
                Error::store(format!("cannot write to {name}: it is read-only"))
            }
            Some(ErrorCode::CannotOpen) => Error::store(match &self.path {
                Some(path) if path.is_dir() => format!("cannot open {name}: it is a folder"),
                Some(path) if !path.exists() && self.is_read_only => {
                    format!("there is no database at {name}")
                }
                _ => format!("cannot open {name}: its folder is missing, or permission is denied"),
            }),
            Some(_) => Error::store(format!("{name}: {error}")),
        }
    }

    fn foreign(&self) -> Error {
        Error::store(format!("{} is not a Coconut database", self.name()))
    }

    pub(super) fn connect(&self) -> Attempt<Connection> {
        // Opened for writing even to read, since only such a connection tidies the log away as it closes.
        let mut flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        flags.set(OpenFlags::SQLITE_OPEN_CREATE, !self.is_read_only);
        let mut connection = match &self.path {
            // With a folder in front, no name is taken for a URI.
            Some(path) => Connection::open_with_flags(Path::new(".").join(path), flags)?,
            None => Connection::open_in_memory()?,
        };
        if let Some(path) = self
            .path
            .as_ref()
            .filter(|_| connection.is_readonly(MAIN_DB) == Ok(true))
        {
            connection = self.without_write_access(path, connection)?;
        }
        // SQLite's own handler backs off to 100 ms, and a busy rival would starve it.
        connection.busy_handler(Some(|tries| {
            std::thread::sleep(Duration::from_millis(1));
            tries < LOCK_TIMEOUT.as_millis() as i32
        }))?;
        connection.set_prepared_statement_cache_capacity(64);
        connection.execute_batch("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA trusted_schema = OFF; PRAGMA cache_size = -16000; PRAGMA journal_size_limit = 67108864")?;
        Ok(connection)
    }

    /// A reader would make the log's files under its own name, and so lock the owner out. It may share
    /// those of a program that has the file open, or do without if nobody can write.
    fn without_write_access(&self, path: &Path, connection: Connection) -> Attempt<Connection> {
        let mut log = path.canonicalize().unwrap_or(path.into()).into_os_string();
        let address = url::Url::from_file_path(&log);
        log.push("-wal");
        if Path::new(&log).exists() {
            return Ok(connection);
        }
        let opened = std::fs::OpenOptions::new().write(true).open(path);
        let is_frozen = path
            .metadata()
            .is_ok_and(|file| file.permissions().readonly())
            || opened.is_err_and(|error| error.kind() == std::io::ErrorKind::ReadOnlyFilesystem);
        let address = address.ok().filter(|_| is_frozen).ok_or_else(|| {
            Error::store(format!(
                "cannot open {}: while others may write it, a reader needs permission to write too",
                self.name()
            ))
        })?;
        let flags = OpenFlags::SQLITE_OPEN_READ_ONLY
            | OpenFlags::SQLITE_OPEN_URI
            | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        Ok(Connection::open_with_flags(
            format!("{address}?immutable=1"),
            flags,
        )?)
    }

    /// The first connection, which checks the file and makes its tables if it is new.
    pub(super) fn open(&self) -> Result<Connection> {
        let attempt = || -> Attempt<Connection> {
            // SQLite takes a file of one byte for an empty database, and would overwrite it.
            if self
                .path
                .as_ref()
                .and_then(|path| path.metadata().ok())
                .is_some_and(|file| file.is_file() && file.len() == 1)
            {
                return Err(self.foreign().into());
            }
            let connection = self.connect()?;
            if self.is_blank(&connection)? {
                if self.is_read_only && self.path.is_some() {
                    return Err(self.foreign().into());
                }
                use_write_ahead_log(&connection)?;
                connection.execute_batch("BEGIN IMMEDIATE")?;
                if self.is_blank(&connection)? {
                    connection.execute_batch(&format!(
                        "{TABLES} PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT}"
                    ))?;
                }
                connection.execute_batch("COMMIT")?;
            } else if !self.is_read_only && !connection.is_readonly(MAIN_DB)? {
                // A backup by `VACUUM INTO` is not in that mode.
                use_write_ahead_log(&connection)?;
            }
            connection.pragma_update(None, "query_only", self.is_read_only)?;
            Ok(connection)
        };
        attempt().map_err(|failure| self.explain(failure))
    }

    fn is_blank(&self, connection: &Connection) -> Attempt<bool> {
        let query = "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema) FROM pragma_application_id, pragma_user_version";
        match connection.query_row(query, [], |row| <(i32, i64, i64)>::try_from(row))? {
            (0, 0, 0) => Ok(true),
            (APPLICATION_ID, format, _) if format > FORMAT.into() => {
                Err(newer_format(&self.name(), format).into())
            }
            (APPLICATION_ID, ..) => Ok(false),
            _ => Err(self.foreign().into()),
        }
    }
}

/// When two processes create the file at once, SQLite fails one without calling the busy handler.
fn use_write_ahead_log(connection: &Connection) -> rusqlite::Result<()> {
    let start = Instant::now();
    loop {
        match connection.pragma_update(None, "journal_mode", "WAL") {
            Err(error)
                if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy)
                    && start.elapsed() < LOCK_TIMEOUT =>
            {
                std::thread::sleep(Duration::from_millis(2));
            }
            outcome => return outcome,
        }
    }
}
