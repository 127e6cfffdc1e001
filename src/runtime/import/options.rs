//! What an import is told, and what it reports.

use std::fmt;

use crate::codec::{JsonFormat, Place, json};
use crate::value::View;
use crate::{Action, Error, OperationId, Result};

/// The options of [`Collection::import`](crate::Collection::import).
#[derive(Default)]
pub struct Import {
    pub(super) key: Option<String>,
    pub(super) syncs: bool,
    pub(super) allows_mass_delete: bool,
    pub(super) is_dry_run: bool,
    pub(super) rejects: Rejects,
    pub(super) on_progress: Option<Box<dyn FnMut(Progress) + Send>>,
}

impl fmt::Debug for Import {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Import")
            .field("key", &self.key)
            .finish_non_exhaustive()
    }
}

impl<T> Action<'_, T, Import> {
    /// Matches records with documents by this dot path, not by id.
    pub fn key(mut self, path: impl Into<String>) -> Self {
        self.options.key = Some(path.into());
        self
    }

    /// Deletes the documents that the input lacks, unless that is more than half of them.
    pub fn sync(mut self) -> Self {
        self.options.syncs = true;
        self
    }

    /// Lets [`sync`](Self::sync) delete any number.
    pub fn allow_mass_delete(mut self) -> Self {
        self.options.allows_mass_delete = true;
        self
    }

    /// Reports what would happen, and writes nothing.
    pub fn dry_run(mut self) -> Self {
        self.options.is_dry_run = true;
        self
    }

    /// Loads the good records even if there are bad ones.
    pub fn skip_invalid(mut self) -> Self {
        self.options.rejects.are_skipped = true;
        self
    }

    /// Is told of every bad record, whether or not they are skipped.
    pub fn on_reject(mut self, notice: impl FnMut(&Reject) + Send + 'static) -> Self {
        self.options.rejects.notice = Some(Box::new(notice));
        self
    }

    /// Is told, while writing, how far it is.
    pub fn on_progress(mut self, notice: impl FnMut(Progress) + Send + 'static) -> Self {
        self.options.on_progress = Some(Box::new(notice));
        self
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

type RejectNotice = Box<dyn FnMut(&Reject) + Send>;

#[derive(Default)]
pub(super) struct Rejects {
    pub(super) are_skipped: bool,
    notice: Option<RejectNotice>,
    pub(super) count: u64,
    first: Option<Error>,
}

impl Rejects {
    pub(super) fn add(&mut self, place: Place, error: Error, text: String) {
        let reject = Reject { place, error, text };
        self.notice.iter_mut().for_each(|notice| notice(&reject));
        self.count += 1;
        self.first.get_or_insert(match reject.error {
            located @ Error::Codec(_) => located,
            cause => Error::Record {
                place,
                cause: Box::new(cause),
            },
        });
    }

    pub(super) fn add_document(&mut self, place: Place, error: Error, fields: View<'_>) {
        let mut text = String::new();
        json::write(
            &mut text,
            fields,
            JsonFormat::Relaxed,
            &jiff::tz::TimeZone::UTC,
        );
        self.add(place, error, text);
    }

    pub(super) fn verdict(&self) -> Result<()> {
        self.first
            .clone()
            .filter(|_| !self.are_skipped)
            .map_or(Ok(()), Err)
    }
}

/// How far an import is with its writing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// How many records are done.
    pub done: u64,
    /// How many there are.
    pub total: u64,
}
