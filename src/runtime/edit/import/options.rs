//! What an import is told, and what it reports.

use std::fmt;

use jiff::tz::TimeZone;

use crate::codec::{JsonFormat, Place, json};
use crate::value::View;
use crate::{Error, OperationId, Result, RevisionKind};

/// The options of [`Collection::import`](crate::Collection::import).
#[derive(Default)]
pub struct Import {
    pub(crate) key: Option<Key>,
    pub(crate) mode: Mode,
    pub(crate) syncs: bool,
    pub(crate) allows_mass_delete: bool,
    pub(crate) is_dry_run: bool,
    pub(crate) rejects: Rejects,
    pub(crate) on_rehearsal: Option<ProgressNotice>,
    pub(crate) on_progress: Option<ProgressNotice>,
    pub(crate) on_removal: Option<RemovalNotice>,
}

/// What becomes of the fields that a record lacks.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) enum Mode {
    /// They go.
    #[default]
    Replace,
    /// They stay.
    Merge,
}

/// What matches a record with its document, as the caller wrote it.
#[derive(Debug)]
pub(crate) enum Key {
    /// One path, or several with commas between them.
    Text(String),
    Paths(Vec<String>),
}

impl fmt::Debug for Import {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Import")
            .field("key", &self.key)
            .finish_non_exhaustive()
    }
}

/// A record that an import will not load.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Reject {
    /// Where it is in the input.
    pub place: Place,
    /// Why.
    pub error: Error,
    /// The record as Extended JSON, or as it was written if it could not be read.
    pub text: String,
}

/// What [`Collection::import`](crate::Collection::import) did.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Imported {
    /// The operation that its revisions share.
    pub operation: OperationId,
    /// Records whose key was new, or had been deleted.
    pub created: u64,
    /// Records that differed from their document.
    pub changed: u64,
    /// Records that did not.
    pub unchanged: u64,
    /// Documents that the input lacked.
    pub deleted: u64,
    /// Bad records that were skipped.
    pub rejected: u64,
}

impl Imported {
    pub(super) fn nothing_yet(operation: OperationId) -> Imported {
        Imported {
            operation,
            created: 0,
            changed: 0,
            unchanged: 0,
            deleted: 0,
            rejected: 0,
        }
    }

    pub(super) fn count(&mut self, kind: RevisionKind) {
        if kind == RevisionKind::Create {
            self.created += 1;
        } else {
            self.changed += 1;
        }
    }
}

type RejectNotice = Box<dyn FnMut(&Reject) + Send>;
type RemovalNotice = Box<dyn FnMut(&str, u64) + Send>;
pub(super) type ProgressNotice = Box<dyn FnMut(Progress) + Send>;

/// The bad records so far.
#[derive(Default)]
pub(crate) struct Rejects {
    pub are_skipped: bool,
    pub notice: Option<RejectNotice>,
    pub count: u64,
    first: Option<Error>,
}

impl Rejects {
    pub(super) fn add(&mut self, place: Place, error: Error, text: String) {
        let reject = Reject { place, error, text };
        if let Some(notice) = &mut self.notice {
            notice(&reject);
        }

        self.count += 1;
        self.first.get_or_insert(match reject.error {
            located @ Error::Codec(_) => located,
            cause => at_record(place, cause),
        });
    }

    pub(super) fn add_document(&mut self, place: Place, error: Error, fields: View<'_>) {
        let mut text = String::new();
        json::write(&mut text, fields, JsonFormat::Relaxed, &TimeZone::UTC);
        self.add(place, error, text);
    }

    /// The first bad record's error, unless bad records are skipped.
    pub(super) fn verdict(&self) -> Result<()> {
        match &self.first {
            Some(error) if !self.are_skipped => Err(error.clone()),
            _ => Ok(()),
        }
    }
}

pub(super) fn at_record(place: Place, cause: Error) -> Error {
    Error::Record {
        place,
        cause: Box::new(cause),
    }
}

/// How far an import is with its rehearsal, or with its writing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// How many records are done.
    pub done: u64,
    /// How many there are.
    pub total: u64,
}
