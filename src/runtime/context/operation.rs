//! One call that writes: who makes it, and how far it got.

use super::database::DatabaseContext;
use super::trace;
use crate::revision::Attribution;
use crate::{Error, OperationId, Result};

/// What the revisions of one call share, and how many it has written so far.
pub(crate) struct Operation {
    pub id: OperationId,
    pub undoes: Option<OperationId>,
    pub attribution: Attribution,
    pub written: u64,
}

/// What a call on many documents did.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Written {
    /// The operation that its revisions share.
    pub operation: OperationId,
    /// How many documents it was asked to work on.
    pub matched: u64,
    /// How many it created, changed or deleted, delete rules included.
    pub written: u64,
    /// What a redaction erased. Any other call leaves it at zero.
    pub erased: Erased,
}

/// Where a redaction found values to erase.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Erased {
    /// How many live documents lost one.
    pub documents: u64,
    /// How many revisions held one.
    pub revisions: u64,
}

impl Operation {
    /// Starts a caller's operation, if the handle may write. In a transaction all calls share one id.
    pub fn begin(db: &DatabaseContext) -> Result<Operation> {
        db.check_writable()?;

        let id = match db.open_transaction() {
            Some(transaction) => transaction.operation,
            None => db.new_operation_id(),
        };
        trace::note_operation(id);
        Ok(Operation {
            id,
            undoes: None,
            attribution: db.attribution().clone(),
            written: 0,
        })
    }

    /// An operation that nobody asked for, or that will write nothing.
    pub fn unattributed(db: &DatabaseContext) -> Operation {
        Operation {
            id: db.new_operation_id(),
            undoes: None,
            attribution: Attribution::default(),
            written: 0,
        }
    }

    pub fn report(&self, matched: u64) -> Written {
        Written {
            operation: self.id,
            matched,
            written: self.written,
            erased: Erased::default(),
        }
    }

    /// The report of a call that came to its end, or else the error of one that was stopped.
    pub fn conclude(&self, db: &DatabaseContext, matched: Result<u64>) -> Result<Written> {
        match matched {
            Ok(matched) => Ok(self.report(matched)),
            Err(cause) => Err(self.stopped_by(db, cause)),
        }
    }

    /// Says what the call had written when `cause` stopped it. In a transaction that will be nothing.
    pub fn stopped_by(&self, db: &DatabaseContext, cause: Error) -> Error {
        if self.written == 0 || db.is_in_transaction() {
            return cause;
        }
        Error::Partial {
            written: self.written,
            operation: self.id,
            cause: Box::new(cause),
        }
    }
}
