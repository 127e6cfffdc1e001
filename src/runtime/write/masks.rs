//! Finds the masks that a document's history has and the program's schema lacks.
//!
//! A value that was written under a mask never enters history. A schema that has dropped the field, or
//! an older one that is still running, does not know of the mask, so history is asked where it is.

use std::sync::Arc;

use crate::Result;
use crate::revision::{Head, Secrets};
use crate::runtime::context::CollectionContext;
use crate::runtime::past::ledger::Ledger;
use crate::runtime::past::policy::Policy;
use crate::runtime::past::read_ahead::read_ahead_to_rebuild;
use crate::store::StoredDocument;
use crate::value::Path;

/// For each of `documents`, the stored paths of such masks, without indexes. Usually there are none,
/// and nothing is read.
pub(crate) async fn inherited_masks(
    collection: &CollectionContext,
    documents: &[Option<&Arc<StoredDocument>>],
) -> Result<Vec<Vec<Path>>> {
    let mut masks = vec![Vec::new(); documents.len()];
    let mut places = Vec::new();
    let mut ledgers = Vec::new();
    for (place, document) in documents.iter().enumerate() {
        if let Some(stored) = *document
            && let Some(head) = stored.head
            && has_other_masks(collection, stored, head)
        {
            places.push(place);
            ledgers.push(Ledger::at(collection, stored.clone(), head));
        }
    }
    if ledgers.is_empty() {
        return Ok(masks);
    }

    let newest: Vec<u64> = ledgers.iter().map(|ledger| ledger.head.version).collect();
    read_ahead_to_rebuild(collection.store(), &mut ledgers, &newest).await?;
    for (place, ledger) in places.into_iter().zip(ledgers) {
        if let Some(state) = ledger.state_at(ledger.head.version).await? {
            let policy = Policy::of(collection.schema(), ledger.head.schema);
            masks[place] = policy.unclaimed_masks(state.view());
        }
    }
    Ok(masks)
}

/// Whether the head's checksums are of other values than the schema masks.
fn has_other_masks(collection: &CollectionContext, stored: &StoredDocument, head: Head) -> bool {
    let (Some(withheld), Some(fields)) = (head.withheld, stored.body()) else {
        return false;
    };
    if withheld.secrets == Secrets::default() {
        return false;
    }
    let recorded = Policy::of(collection.schema(), head.schema).recorded(fields);
    Secrets::of(fields, recorded.view()) != withheld.secrets
}
