//! Creates many documents under a [record of intent](crate::store::mongo::intents).

use super::outgoing::Outgoing;
use super::tries::Sending;
use super::{delivery, into_commands, stored};
use crate::store::mongo::Mongo;
use crate::store::mongo::intents::{Inserted, Intent};
use crate::store::{DocumentWrite, Outcome, Target};
use crate::value::Value;
use crate::{Error, Result};

/// Fewer documents do not pay for the intent's own round trips.
const FEWEST_DOCUMENTS: usize = 16;
/// An intent is one document, and so must stay well under the server's limit.
const MAX_INTENT_BYTES: usize = 12 << 20;

pub(super) fn is_bulk_creation(writes: &[DocumentWrite]) -> bool {
    let mut total_bytes = 0;
    for write in writes {
        match (&write.prior, &write.revision) {
            (None, Some(revision)) => total_bytes += revision.bytes.len(),
            _ => return false,
        }
    }
    writes.len() >= FEWEST_DOCUMENTS && total_bytes <= MAX_INTENT_BYTES
}

pub(super) async fn create(
    store: &Mongo,
    target: &Target,
    writes: &[DocumentWrite],
) -> Result<Vec<Outcome>> {
    let outgoing: Vec<_> = writes.iter().map(Outgoing::without_pending).collect();
    let commands = into_commands(&outgoing)?;

    let intent = Intent::new(target.name.clone(), revisions_of(outgoing.iter()));
    if let Err(error) = intent.record(&store.server).await {
        // It may have been stored all the same, and holds values that no document has.
        let nothing = Inserted::Durably(Vec::new());
        store.fulfiller.take_over(intent, nothing).await;
        return Err(error);
    }

    let mut outcomes = Vec::with_capacity(writes.len());
    for batch in commands {
        outcomes.extend(delivery::deliver(store, target, batch, Sending::Plain).await);
        if outcomes.iter().any(Outcome::stops_the_commit) {
            break;
        }
    }

    let is_in_doubt = outcomes
        .iter()
        .any(|outcome| matches!(outcome, Outcome::Failed(Error::UnknownOutcome { .. })));
    let inserted = if is_in_doubt {
        Inserted::InDoubt
    } else if store
        .server
        .acknowledgement(target.concerns.write)
        .is_settling
    {
        Inserted::Durably(revisions_of(stored(&outgoing, &outcomes)))
    } else {
        Inserted::Unsettled
    };
    store.fulfiller.take_over(intent, inserted).await;
    Ok(outcomes)
}

fn revisions_of<'a>(writes: impl Iterator<Item = &'a Outgoing<'a>>) -> Vec<Value> {
    writes
        .filter_map(|sent| sent.write.revision.clone())
        .collect()
}
