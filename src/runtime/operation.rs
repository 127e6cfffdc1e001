//! One call that writes: whether it may, who makes it, and how far it got.

use super::{Database, Written};
use crate::codec::dates;
use crate::revision::Attribution;
use crate::{Error, OperationId, Result};

/// Author, message and metadata must fit in the room that a largest document leaves.
const MAX_ATTRIBUTION_BYTES: usize = 16 << 10;

/// One call that writes, and what it has written so far.
pub(super) struct Operation {
    pub id: OperationId,
    pub undoes: Option<OperationId>,
    pub attribution: Attribution,
    pub written: u64,
}

impl Operation {
    pub fn report(&self, matched: u64) -> Written {
        Written {
            operation: self.id,
            matched,
            written: self.written,
        }
    }
}

impl Database {
    pub(super) fn check_writable(&self) -> Result<()> {
        let Attribution {
            author,
            message,
            metadata,
        } = self.scope.attribution.current();
        let size = author
            .iter()
            .chain(message)
            .map(|text| text.len())
            .sum::<usize>()
            + metadata.as_ref().map_or(0, |metadata| metadata.bytes.len());
        let refusal = match () {
            () if self.shared.is_read_only => "the database was opened read-only",
            () if self.scope.as_of.is_some() => "a view of the past is read-only",
            () if self.scope.date.is_some_and(|date| date > dates::now()) => {
                "a revision cannot be dated in the future"
            }
            () if size > MAX_ATTRIBUTION_BYTES => {
                "author, message and metadata may take 16 KiB together"
            }
            () => return self.scope.fault.clone().map_or(Ok(()), Err),
        };
        Err(Error::Usage(refusal.into()))
    }

    /// An operation that nobody asked for, or that will write nothing.
    pub(super) fn unattributed(&self) -> Operation {
        Operation {
            id: OperationId(self.shared.clock.tick(None)),
            undoes: None,
            attribution: Attribution::default(),
            written: 0,
        }
    }

    pub(super) fn operation(&self) -> Result<Operation> {
        self.check_writable()?;
        let id = self.open_transaction().map_or_else(
            || OperationId(self.shared.clock.tick(None)),
            |transaction| transaction.operation,
        );
        Ok(Operation {
            id,
            undoes: None,
            attribution: self.scope.attribution.current().clone(),
            written: 0,
        })
    }

    /// Says what a call had written when `cause` stopped it. In a transaction that will be nothing.
    pub(super) fn stopped(&self, operation: &Operation, cause: Error) -> Error {
        match (operation.written, self.open_transaction()) {
            (0, _) | (_, Some(_)) => cause,
            (written, None) => Error::Partial {
                written,
                operation: operation.id,
                cause: Box::new(cause),
            },
        }
    }
}
