//! Reading many documents' recent revisions in one request.
//!
//! A head gives the exact key of each of its document's revisions. What is read ahead stays with the
//! [`Ledger`], whose calls then need no round trip. They ask the store for anything else as usual, so
//! reading too little ahead costs time and never changes an answer.

use futures_util::TryStreamExt;

use super::ledger::Ledger;
use crate::Result;
use crate::revision::{Lineage, RevisionKey};
use crate::store::Store;
use crate::value::Value;

/// A longer history is worth its own round trip, in which one range of keys serves.
const MOST_VERSIONS: u64 = 64;
/// A tombstone is small and its revisions may be large, so a batch of documents does not bound this.
const MOST_BYTES: usize = 32 << 20;
const KEYS_IN_A_REQUEST: usize = 16_384;

/// The versions that one ledger asks for.
struct Request {
    /// Its place among the ledgers.
    place: usize,
    lineage: Lineage,
    versions: std::ops::Range<u64>,
    records: Vec<Value>,
}

/// Has each of `ledgers` hold its revisions from the version that `first_wanted` gives. It can be
/// called again, to reach further back.
pub(crate) async fn read_ahead(
    store: &dyn Store,
    ledgers: &mut [Ledger],
    first_wanted: &[u64],
) -> Result<()> {
    let mut requests = Vec::new();
    for (place, (ledger, &first)) in ledgers.iter().zip(first_wanted).enumerate() {
        let versions = first.max(1)..ledger.first_held_version();
        if !versions.is_empty() && ledger.head.version - versions.start < MOST_VERSIONS {
            requests.push(Request {
                place,
                lineage: ledger.lineage(),
                versions,
                records: Vec::new(),
            });
        }
    }
    requests.sort_unstable_by_key(|request| request.lineage);
    // Two ledgers of one history cannot both have its records.
    requests.dedup_by_key(|request| request.lineage);

    let answered = fill(store, &mut requests).await?;
    for request in requests.into_iter().take(answered) {
        ledgers[request.place].hold(request.versions.start, request.records);
    }
    Ok(())
}

/// Returns how many of `requests`, which are in key order, got all that the store has for them.
async fn fill(store: &dyn Store, requests: &mut [Request]) -> Result<usize> {
    let mut keys = Vec::new();
    for request in &*requests {
        let versions = request.versions.clone();
        keys.extend(versions.map(|version| request.lineage.at(version)));
    }

    let mut current = 0;
    let mut bytes = 0;
    for start in (0..keys.len()).step_by(KEYS_IN_A_REQUEST) {
        let end = keys.len().min(start + KEYS_IN_A_REQUEST);
        let mut batches = store.revisions_by_key(keys[start..end].to_vec()).await?;

        while let Some(batch) = batches.try_next().await? {
            for record in batch {
                let lineage = RevisionKey::of(record.view()).map(|key| key.lineage());
                let mut rest = requests[current..].iter();
                let Some(passed) = rest.position(|next| Some(next.lineage) == lineage) else {
                    // It is damaged. Its ledger will meet it by itself, and say so.
                    return Ok(current);
                };
                current += passed;
                bytes += record.bytes.len();
                requests[current].records.push(record);
            }
            if bytes > MOST_BYTES {
                return Ok(current);
            }
        }
    }
    Ok(requests.len())
}

/// Reads ahead what it takes to rebuild each ledger's state at the version given, and at any later one.
pub(crate) async fn read_ahead_to_rebuild(
    store: &dyn Store,
    ledgers: &mut [Ledger],
    versions: &[u64],
) -> Result<()> {
    // The newest revision's base is in its head. If that is early enough, it is theirs too.
    let mut first_wanted = Vec::with_capacity(ledgers.len());
    for (ledger, &version) in ledgers.iter().zip(versions) {
        first_wanted.push(version.min(ledger.head.base));
    }
    read_ahead(store, ledgers, &first_wanted).await?;

    for (ledger, first) in ledgers.iter().zip(&mut first_wanted) {
        *first = ledger.held_base_of(*first).unwrap_or(*first);
    }
    read_ahead(store, ledgers, &first_wanted).await
}

/// [`read_ahead`] for ledgers that are parts of other things, each with the first version wanted.
pub(crate) async fn read_ahead_in_place(
    store: &dyn Store,
    wanted: Vec<(&mut Ledger, u64)>,
) -> Result<()> {
    let (places, first_wanted): (Vec<_>, Vec<_>) = wanted.into_iter().unzip();
    let mut ledgers: Vec<Ledger> = places.iter().map(|place| Ledger::clone(place)).collect();
    read_ahead(store, &mut ledgers, &first_wanted).await?;

    for (place, ledger) in places.into_iter().zip(ledgers) {
        *place = ledger;
    }
    Ok(())
}

/// Reads ahead what it takes to rebuild each ledger's newest state.
pub(crate) async fn read_ahead_to_the_end(store: &dyn Store, ledgers: &mut [Ledger]) -> Result<()> {
    let bases: Vec<u64> = ledgers.iter().map(|ledger| ledger.head.base).collect();
    read_ahead(store, ledgers, &bases).await
}
