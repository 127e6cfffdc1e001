//! Handing writes to the store, and wording its answers.

use std::sync::Arc;

use crate::runtime::context::CollectionContext;
use crate::store::{DocumentWrite, Outcome, StoredDocument};
use crate::{Error, Result};

/// What became of one change among several.
pub(crate) enum Committed<T> {
    Stored(T),
    /// The document is no longer what the change was made on. Nothing was written.
    Stale,
    Refused(Error),
    /// An earlier change was refused, and the store went no further.
    NotTried,
}

/// The same for a caller to whom a refusal is an error.
pub(crate) enum Attempt<T> {
    Stored(T),
    /// Nothing was written. Read the document again, and make the change anew.
    Stale,
}

impl<T> Committed<T> {
    pub fn or_refusal(self) -> Result<Attempt<T>> {
        match self {
            Committed::Stored(stored) => Ok(Attempt::Stored(stored)),
            Committed::Stale | Committed::NotTried => Ok(Attempt::Stale),
            Committed::Refused(error) => Err(error),
        }
    }
}

/// Gives one outcome for each write, in order. If it fails as a whole, none was stored.
pub(crate) async fn send(
    collection: &CollectionContext,
    writes: Vec<DocumentWrite>,
) -> Result<Vec<Committed<Arc<StoredDocument>>>> {
    if writes.is_empty() {
        return Ok(Vec::new());
    }
    if let Some(transaction) = collection.db().open_transaction() {
        transaction.check_not_doomed()?;
    }

    // Shared, because the store's work goes on if this future is dropped.
    let writes = Arc::new(writes);
    let store = collection.store();
    let outcomes = store.commit(collection.target(), writes.clone()).await;
    let mut outcomes = outcomes
        .inspect_err(|error| doom_transaction(collection, error))?
        .into_iter();

    let mut committed = Vec::with_capacity(writes.len());
    for next in into_documents(writes) {
        committed.push(match outcomes.next() {
            Some(Outcome::Stored(pending)) => {
                Committed::Stored(Arc::new(StoredDocument { pending, ..next }))
            }
            Some(Outcome::Stale) => Committed::Stale,
            Some(Outcome::Duplicate(paths)) => {
                refused(collection, collection.duplicate(&paths, next.fields.view()))
            }
            Some(Outcome::Failed(error)) => refused(collection, error),
            None => Committed::NotTried,
        });
    }
    Ok(committed)
}

/// The documents that the writes lead to, without a copy if the store has let go of them.
fn into_documents(writes: Arc<Vec<DocumentWrite>>) -> Vec<StoredDocument> {
    match Arc::try_unwrap(writes) {
        Ok(writes) => writes.into_iter().map(|write| write.next).collect(),
        Err(writes) => writes.iter().map(|write| write.next.clone()).collect(),
    }
}

fn refused<T>(collection: &CollectionContext, error: Error) -> Committed<T> {
    doom_transaction(collection, &error);
    Committed::Refused(error)
}

fn doom_transaction(collection: &CollectionContext, error: &Error) {
    if let Some(transaction) = collection.db().open_transaction() {
        transaction.doom(error);
    }
}
