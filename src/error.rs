//! The one error type of the library.

use bson::Bson;

use crate::codec::{CodecError, Place, json, printable};
use crate::value::Value;
use crate::{SchemaFaults, Violations};

/// The result of a call into this library.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. Unless the variant says otherwise, nothing was written.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The schemas could not be loaded.
    #[error("{0}")]
    Schema(SchemaFaults),

    /// A document breaks its schema.
    #[error("invalid {type_name}: {violations}")]
    #[non_exhaustive]
    Invalid {
        /// The document's type.
        type_name: String,
        /// Everything that is wrong with it.
        violations: Violations,
    },

    /// There is no such document, or it is deleted.
    #[error("{type_name} {} was not found", sought(id.as_deref()))]
    #[non_exhaustive]
    NotFound {
        /// The type that was asked for.
        type_name: String,
        /// The id, unless a query was asked.
        id: Option<Box<Bson>>,
    },

    /// The document changed since it was read.
    #[error(
        "{type_name} {} changed since version {version} was read; reload it and try again",
        show(id)
    )]
    #[non_exhaustive]
    Conflict {
        /// The document's type.
        type_name: String,
        /// Its id.
        id: Box<Bson>,
        /// The version that the write was based on.
        version: u64,
    },

    /// A unique index, or `_id`, has that value already.
    #[error("another {type_name} has the same {}{}", paths.join(" and "), listed(values))]
    #[non_exhaustive]
    Duplicate {
        /// The document's type.
        type_name: String,
        /// The paths of the index.
        paths: Vec<String>,
        /// What the refused document has at them.
        values: Vec<Bson>,
    },

    /// The data does not allow it: a delete rule denies, a later edit is in the way, a query found
    /// more than one, a hook or a migration said no.
    #[error("{}", printable(.0))]
    Refused(String),

    /// An import with `sync` would delete more than half of the collection.
    #[error(
        "syncing would delete {to_delete} of {total} documents; the input may be empty or cut off"
    )]
    #[non_exhaustive]
    MassDelete {
        /// How many it would delete.
        to_delete: u64,
        /// How many there are.
        total: u64,
    },

    /// History does not reach that version or moment: it was pruned, or had not begun.
    #[error("{}", printable(message))]
    #[non_exhaustive]
    NoHistory {
        /// Where, and why.
        message: String,
    },

    /// A path, filter, update or other argument makes no sense.
    #[error("{}", printable(.0))]
    Usage(String),

    /// This store cannot do it, though another can.
    #[error("{}", printable(.0))]
    Unsupported(String),

    /// Input could not be read, or a value is not of the type asked for.
    #[error(transparent)]
    Codec(#[from] CodecError),

    /// The store or a file failed.
    #[error("{}", printable(message))]
    #[non_exhaustive]
    Store {
        /// Where, and why.
        message: String,
        /// Whether the same call may succeed if it is simply made again.
        is_transient: bool,
    },

    /// Stored data is damaged, or is in a newer format than this release reads.
    #[error("{}", printable(message))]
    #[non_exhaustive]
    Corrupt {
        /// Where, and why.
        message: String,
    },

    /// The server was lost during a write, which may or may not have been stored. It was not stored
    /// twice, nor without its revision. Reload to find out.
    #[error("it is unknown whether the write was stored: {}", printable(message))]
    #[non_exhaustive]
    UnknownOutcome {
        /// Where, and why.
        message: String,
    },

    /// A record of an import is at fault.
    #[error("{place}: {cause}")]
    #[non_exhaustive]
    Record {
        /// Where the record is in its input.
        place: Place,
        /// What is wrong with it.
        cause: Box<Error>,
    },

    /// A call on many documents stopped partway. What it had written stays written.
    #[error("stopped after writing {written} document(s) in operation {operation}: {cause}")]
    #[non_exhaustive]
    Partial {
        /// How many documents were written.
        written: u64,
        /// The operation whose [log](crate::Database::log) lists exactly those, and which
        /// [`undo`](crate::Database::undo) takes back.
        operation: crate::OperationId,
        /// Why it stopped.
        cause: Box<Error>,
    },
}

impl Error {
    /// The error itself, or the one behind a [`Record`](Self::Record) or [`Partial`](Self::Partial).
    pub fn root_cause(&self) -> &Error {
        match self {
            Error::Record { cause, .. } | Error::Partial { cause, .. } => cause.root_cause(),
            other => other,
        }
    }

    /// The variant of the [root cause](Self::root_cause) as a word that never changes, such as
    /// `invalid`, `not_found` or `conflict`.
    pub fn code(&self) -> &'static str {
        match self {
            Error::Schema(_) => "schema",
            Error::Invalid { .. } => "invalid",
            Error::NotFound { .. } => "not_found",
            Error::Conflict { .. } => "conflict",
            Error::Duplicate { .. } => "duplicate",
            Error::Refused(_) => "refused",
            Error::MassDelete { .. } => "mass_delete",
            Error::NoHistory { .. } => "no_history",
            Error::Usage(_) => "usage",
            Error::Unsupported(_) => "unsupported",
            Error::Codec(_) => "codec",
            Error::Store { .. } => "store",
            Error::Corrupt { .. } => "corrupt",
            Error::UnknownOutcome { .. } => "unknown_outcome",
            Error::Record { cause, .. } | Error::Partial { cause, .. } => cause.code(),
        }
    }

    pub(crate) fn store(message: impl Into<String>) -> Self {
        Error::Store {
            message: message.into(),
            is_transient: false,
        }
    }

    pub(crate) fn no_history(message: impl Into<String>) -> Self {
        Error::NoHistory {
            message: message.into(),
        }
    }

    pub(crate) fn corrupt(message: impl Into<String>) -> Self {
        Error::Corrupt {
            message: message.into(),
        }
    }

    pub(crate) fn unknown_outcome(message: impl Into<String>) -> Self {
        Error::UnknownOutcome {
            message: message.into(),
        }
    }

    pub(crate) fn transient(message: impl Into<String>) -> Self {
        Error::Store {
            message: message.into(),
            is_transient: true,
        }
    }
}

impl From<crate::value::Flaw> for Error {
    fn from(flaw: crate::value::Flaw) -> Self {
        Error::Codec(flaw.into())
    }
}

fn show(value: &Bson) -> String {
    match Value::from_stored_bson(value) {
        Ok(value) => json::show(value.view()),
        // The error that is being shown matters more than one value in it.
        Err(_) => String::new(),
    }
}

fn sought(id: Option<&Bson>) -> String {
    match id {
        Some(id) => show(id),
        None => "matching the query".to_owned(),
    }
}

/// The end of a sentence, such as `: 1, "a"`, or nothing if there are no values.
fn listed(values: &[Bson]) -> String {
    if values.is_empty() {
        return String::new();
    }
    let shown: Vec<String> = values.iter().map(show).collect();
    format!(": {}", shown.join(", "))
}
