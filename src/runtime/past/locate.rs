//! Finding the history that a caller means by an id.

use bson::Bson;

use super::ledger::Ledger;
use super::lives;
use super::trace::trace;
use crate::runtime::context::{CollectionContext, fetch};
use crate::{Error, Result};

/// The history of the document that a caller has named, which must have one.
pub(crate) async fn history_of(collection: &CollectionContext, id: &Bson) -> Result<Ledger> {
    if let Some(ledger) = history_in_view(collection, id).await? {
        return Ok(ledger);
    }
    Err(Error::no_history(format!(
        "{} has no history yet: another program wrote it, and `adopt` has not run",
        collection.label(fetch::spellings(collection, id)?[0].view())
    )))
}

/// The same, or `None` if it has no history. It need not be there any more. In a view of the
/// past, this is the life that its id was in then.
pub(super) async fn history_in_view(
    collection: &CollectionContext,
    id: &Bson,
) -> Result<Option<Ledger>> {
    let newest = match fetch::find_stored(collection, id).await? {
        Some(stored) => {
            let traced = trace(collection, &[stored]).await?.pop();
            traced.and_then(|found| found.ledger)
        }
        None => {
            let vanished = lives::of_vanished(collection, id).await?;
            Some(vanished.ok_or_else(|| collection.not_found(id))?)
        }
    };

    // If history cannot say whether a life had begun, the caller meets that error.
    if let (Some(newest), Some(moment)) = (&newest, collection.db().as_of())
        && let Ok(None) = newest.revision_at(moment).await
    {
        for life in lives::before(collection, newest).await? {
            if !matches!(life.revision_at(moment).await, Ok(None)) {
                return Ok(Some(life));
            }
        }
    }
    Ok(newest)
}
