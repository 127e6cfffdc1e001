//! Opens the file, and says in our words what SQLite reports.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rusqlite::{Connection, ErrorCode, MAIN_DB, OpenFlags, ffi};

use crate::revision::{FIRST_FORMAT, FORMAT, newer_format};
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

/// `fullfsync` is what makes a sync real on macOS. With `trusted_schema` off, a file from elsewhere
/// cannot have its views or triggers call functions. The cache is 16 MB, and the log shrinks to 64 MiB.
/// `secure_delete` zeroes what a write replaces, or free pages would be a history of masked values.
const SETTINGS: &str = "
    PRAGMA synchronous = FULL;
    PRAGMA fullfsync = ON;
    PRAGMA trusted_schema = OFF;
    PRAGMA secure_delete = ON;
    PRAGMA cache_size = -16000;
    PRAGMA journal_size_limit = 67108864";

#[derive(Debug, Clone)]
pub(crate) struct Location {
    /// `None` for a database in memory. It is absolute, since readers connect later, when the
    /// program may have moved to another folder.
    pub path: Option<PathBuf>,
    /// As the caller gave it, for messages.
    name: String,
    pub is_read_only: bool,
}

/// What goes wrong on a connection, before it is given the file's name.
pub(super) enum Failure {
    Sql(rusqlite::Error),
    Ours(Error),
}

pub(super) type Attempt<T> = std::result::Result<T, Failure>;

impl From<rusqlite::Error> for Failure {
    fn from(error: rusqlite::Error) -> Self {
        Failure::Sql(error)
    }
}

impl From<rusqlite::types::FromSqlError> for Failure {
    fn from(error: rusqlite::types::FromSqlError) -> Self {
        Failure::Sql(error.into())
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Failure::Ours(error)
    }
}

impl From<crate::query::QueryError> for Failure {
    fn from(error: crate::query::QueryError) -> Self {
        Failure::Ours(error.into())
    }
}

impl Location {
    /// A file, or `:memory:`.
    pub fn new(given: &Path, is_read_only: bool) -> Result<Location> {
        let name = given.display().to_string();
        let path = if given == Path::new(":memory:") {
            None
        } else {
            let absolute = std::path::absolute(given);
            Some(absolute.map_err(|error| Error::store(format!("cannot open {name}: {error}")))?)
        };
        Ok(Location {
            path,
            name,
            is_read_only,
        })
    }

    pub(super) fn name(&self) -> String {
        self.name.clone()
    }

    pub(super) fn explain(&self, failure: Failure) -> Error {
        match failure {
            Failure::Ours(error) => error,
            Failure::Sql(error) => self
                .explain_extended_code(&error)
                .unwrap_or_else(|| self.explain_code(&error)),
        }
    }

    /// The few extended codes that mean something else to a user than their primary code does.
    fn explain_extended_code(&self, error: &rusqlite::Error) -> Option<Error> {
        let name = self.name();
        Some(match error.sqlite_error()?.extended_code.get() {
            // The commit is in the log, and may or may not have reached the disk.
            ffi::SQLITE_IOERR_FSYNC => {
                Error::unknown_outcome(format!("the disk failed to sync {name}"))
            }
            ffi::SQLITE_IOERR_WRITE => Error::store(format!(
                "cannot write to {name}: the disk failed, or a quota or size limit is reached"
            )),
            ffi::SQLITE_IOERR_SHMSIZE => {
                Error::store(format!("cannot write to {name}: the disk is full"))
            }
            ffi::SQLITE_READONLY_DIRECTORY => Error::store(format!(
                "cannot open {name}: its folder is read-only; to read it there, make the file read-only too"
            )),
            _ => return None,
        })
    }

    fn explain_code(&self, error: &rusqlite::Error) -> Error {
        let name = self.name();
        match error.sqlite_error_code() {
            Some(ErrorCode::NotADatabase) => self.foreign(),
            // Without a code, a column held what we never write there.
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
            Some(path) => Connection::open_with_flags(path, flags)?,
            None => Connection::open_in_memory()?,
        };
        if let Some(path) = &self.path
            && connection.is_readonly(MAIN_DB) == Ok(true)
        {
            connection = self.without_write_access(path, connection)?;
        }

        // SQLite's own handler backs off to 100 ms, and a busy rival would starve it.
        connection.busy_handler(Some(|tries| {
            std::thread::sleep(Duration::from_millis(1));
            tries < PATIENCE.get().as_millis() as i32
        }))?;
        connection.set_prepared_statement_cache_capacity(64);
        connection.execute_batch(SETTINGS)?;
        Ok(connection)
    }

    /// A reader would make the log's files under its own name, and so lock the owner out. It may share
    /// those of a program that has the file open, or do without if nobody can write.
    fn without_write_access(&self, path: &Path, connection: Connection) -> Attempt<Connection> {
        let real_path = path.canonicalize().unwrap_or(path.into());
        let mut log = real_path.clone().into_os_string();
        log.push("-wal");
        if Path::new(&log).exists() {
            return Ok(connection);
        }

        let address = match url::Url::from_file_path(&real_path) {
            Ok(address) if nobody_can_write(path) => address,
            _ => {
                return Err(Error::store(format!(
                    "cannot open {}: while others may write it, a reader needs permission to write too",
                    self.name()
                ))
                .into());
            }
        };
        let flags = OpenFlags::SQLITE_OPEN_READ_ONLY
            | OpenFlags::SQLITE_OPEN_URI
            | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let immutable = format!("{address}?immutable=1");
        Ok(Connection::open_with_flags(immutable, flags)?)
    }

    /// The first connection, which checks the file and makes its tables if it is new.
    pub(super) fn open(&self) -> Result<Connection> {
        self.try_open().map_err(|failure| self.explain(failure))
    }

    fn try_open(&self) -> Attempt<Connection> {
        // SQLite takes a file of one byte for an empty database, and would overwrite it.
        if let Some(path) = &self.path
            && let Ok(file) = path.metadata()
            && file.is_file()
            && file.len() == 1
        {
            return Err(self.foreign().into());
        }

        let connection = self.connect()?;
        if self.is_blank(&connection)? {
            if self.is_read_only && self.path.is_some() {
                return Err(self.foreign().into());
            }
            self.create_tables(&connection)?;
        } else if !self.is_read_only && !connection.is_readonly(MAIN_DB)? {
            // A backup by `VACUUM INTO` is not in that mode.
            use_write_ahead_log(&connection)?;
        }

        connection.pragma_update(None, "query_only", self.is_read_only)?;
        Ok(connection)
    }

    fn create_tables(&self, connection: &Connection) -> Attempt<()> {
        use_write_ahead_log(connection)?;
        connection.execute_batch("BEGIN IMMEDIATE")?;
        // Another process may have made them while we waited for the lock.
        if self.is_blank(connection)? {
            connection.execute_batch(&format!(
                "{TABLES} PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FIRST_FORMAT}"
            ))?;
        }
        connection.execute_batch("COMMIT")?;
        Ok(())
    }

    /// Whether the database has nothing in it yet. It is an error if it is not ours, or is too new.
    fn is_blank(&self, connection: &Connection) -> Attempt<bool> {
        let query = "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
                     FROM pragma_application_id, pragma_user_version";
        let (application, format, objects): (i32, i64, i64) =
            connection.query_row(query, [], |row| row.try_into())?;

        if application == 0 && format == 0 && objects == 0 {
            return Ok(true);
        }
        if application != APPLICATION_ID {
            return Err(self.foreign().into());
        }
        if format > FORMAT.into() {
            return Err(newer_format(&self.name(), format).into());
        }
        Ok(false)
    }
}

thread_local! {
    /// How long this thread's statements wait for another process.
    static PATIENCE: Cell<Duration> = const { Cell::new(LOCK_TIMEOUT) };
}

/// Runs `work`, whose statements wait for another process no longer than `patience`.
pub(super) fn with_patience<T>(patience: Duration, work: impl FnOnce() -> T) -> T {
    let usual = PATIENCE.replace(patience);
    let outcome = work();
    PATIENCE.set(usual);
    outcome
}

/// Whether the file is read-only for everyone, by its permissions or by its file system.
fn nobody_can_write(path: &Path) -> bool {
    let opened = std::fs::OpenOptions::new().write(true).open(path);
    let is_on_read_only_disk =
        opened.is_err_and(|error| error.kind() == std::io::ErrorKind::ReadOnlyFilesystem);
    let metadata = path.metadata();
    is_on_read_only_disk || metadata.is_ok_and(|file| file.permissions().readonly())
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
