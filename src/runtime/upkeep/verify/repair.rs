//! Recording what other programs did, a batch at a time.

use std::sync::Arc;

use super::report::Fault;
use crate::runtime::context::{CollectionContext, Operation};
use crate::runtime::past::ledger::Ledger;
use crate::runtime::write::outside::{record_deletions, try_to_record};
use crate::runtime::write::send::Committed;
use crate::store::StoredDocument;
use crate::{Error, OperationId, Result};

/// A refusal leaves the rest of its batch to be built again, so from then on batches are small.
const BATCH_AFTER_A_REFUSAL: usize = 16;

/// What became of one repair.
pub(super) enum Repair {
    Done(Arc<StoredDocument>),
    /// A rival wrote to the document first.
    Missed,
    Refused(Error),
}

impl Repair {
    /// What is left of the `fault` that it was for.
    pub fn leaves(&self, mut fault: Fault) -> Option<Fault> {
        match self {
            Repair::Done(_) => return None,
            Repair::Missed => {}
            Repair::Refused(why) => fault.message += &format!("; it cannot be repaired: {why}"),
        }
        Some(fault)
    }
}

/// What one kind of repair is to record.
#[derive(Clone, Copy)]
pub(super) enum Unrecorded<'a> {
    Edits(&'a [Arc<StoredDocument>]),
    Creations(&'a [Arc<StoredDocument>]),
    Deletions(&'a [Ledger]),
}

/// The operations of one run. An adoption cannot be undone, so those have their own, and the rest can.
#[derive(Default)]
pub(super) struct Repairs {
    changes: Option<Operation>,
    adoptions: Option<Operation>,
}

impl Repairs {
    pub fn operation(&self) -> Option<OperationId> {
        let mut begun = self.changes.iter().chain(&self.adoptions);
        Some(begun.find(|operation| operation.written > 0)?.id)
    }

    /// One outcome for each. A document that cannot be recorded does not stop the others.
    pub async fn record(
        &mut self,
        collection: &CollectionContext,
        unrecorded: Unrecorded<'_>,
    ) -> Result<Vec<Repair>> {
        let (count, slot) = match unrecorded {
            Unrecorded::Edits(found) => (found.len(), &mut self.changes),
            Unrecorded::Creations(found) => (found.len(), &mut self.adoptions),
            Unrecorded::Deletions(ledgers) => (ledgers.len(), &mut self.changes),
        };
        let mut repairs: Vec<Repair> = (0..count).map(|_| Repair::Missed).collect();
        let mut waiting: Vec<usize> = (0..count).collect();
        let mut batch_size = count;

        while !waiting.is_empty() {
            let operation = match slot {
                Some(operation) => operation,
                None => slot.insert(Operation::begin(collection.db())?),
            };
            let places = waiting.split_off(waiting.len().saturating_sub(batch_size));
            let outcomes = match unrecorded {
                Unrecorded::Edits(found) | Unrecorded::Creations(found) => {
                    try_to_record(collection, operation, &at(&places, found)).await?
                }
                Unrecorded::Deletions(ledgers) => {
                    record_deletions(collection, operation, &at(&places, ledgers)).await?
                }
            };

            for (place, outcome) in places.into_iter().zip(outcomes) {
                match outcome {
                    Committed::Stored(stored) => repairs[place] = Repair::Done(stored),
                    Committed::Stale => {}
                    Committed::NotTried => waiting.push(place),
                    Committed::Refused(why) if is_about_the_document(&why) => {
                        repairs[place] = Repair::Refused(why);
                    }
                    Committed::Refused(error) => return Err(error),
                }
            }
            batch_size = BATCH_AFTER_A_REFUSAL;
        }
        Ok(repairs)
    }
}

fn at<T: Clone>(places: &[usize], items: &[T]) -> Vec<T> {
    places.iter().map(|&place| items[place].clone()).collect()
}

fn is_about_the_document(error: &Error) -> bool {
    matches!(
        error,
        Error::Refused(_) | Error::Invalid { .. } | Error::Duplicate { .. } | Error::Corrupt { .. }
    )
}
