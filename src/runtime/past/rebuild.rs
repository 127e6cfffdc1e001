//! Rebuilding documents as they were at one moment, a batch at a time.
//!
//! The stored documents come first. Then come the [lives](super::lives) that another program has cut
//! off, for each id that has no document, or whose document is younger than the moment.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::ledger::{Ledger, RECENT_REVISIONS};
use super::lives::{Covered, Lives};
use super::read_ahead::read_ahead;
use super::trace::{trace, with_documents};
use crate::revision::{Head, RevisionRecord};
use crate::runtime::context::{CollectionContext, fetch};
use crate::store::{Batches, Order, StoredDocument};
use crate::value::Value;
use crate::{Error, Result};

const REBUILDS_AT_ONCE: usize = 8;

/// What one life of a document was at the moment.
enum Then {
    NotBegun,
    /// As of this revision.
    Deleted(Box<RevisionRecord>),
    Live(Box<StoredDocument>),
}

/// Which documents a pass is after.
#[derive(Clone, Copy)]
pub(crate) enum Sought {
    LiveAt(i64),
    /// Each as it last was.
    DeletedAt(i64),
    /// The same, with those that another program has deleted, which nothing dates.
    DeletedNow,
}

impl Sought {
    fn moment(self) -> i64 {
        match self {
            Sought::LiveAt(moment) | Sought::DeletedAt(moment) => moment,
            Sought::DeletedNow => i64::MAX,
        }
    }

    /// The answer for a stored document, where that needs no history.
    fn at_a_glance(self, present: StoredDocument) -> Glance {
        let is_unchanged = present.is_as_we_left_it()
            && present.head.is_some_and(|head| head.date <= self.moment());

        match self {
            Sought::LiveAt(_) if is_unchanged => {
                Glance::Settled(present.is_live.then_some(present))
            }
            Sought::DeletedAt(_) if is_unchanged && present.is_live => Glance::Settled(None),
            Sought::DeletedNow if present.is_live => Glance::Settled(None),
            // Python Coconut keeps the fields of what it deletes.
            Sought::DeletedNow if present.is_from_python => Glance::Settled(Some(StoredDocument {
                is_live: true,
                ..present
            })),
            _ => Glance::NeedsHistory(present),
        }
    }

    async fn pick(self, ledger: &Ledger, then: Then) -> Result<Option<StoredDocument>> {
        match (self, then) {
            (Sought::LiveAt(_) | Sought::DeletedNow, Then::Live(document)) => Ok(Some(*document)),
            (Sought::DeletedAt(_) | Sought::DeletedNow, Then::Deleted(revision)) => {
                as_it_last_was(ledger, &revision).await.map(Some)
            }
            _ => Ok(None),
        }
    }
}

enum Glance {
    Settled(Option<StoredDocument>),
    NeedsHistory(StoredDocument),
}

/// The documents that are `sought`, with their marks: all, or those among `ids`.
pub(super) async fn rebuild(
    collection: &CollectionContext,
    ids: Option<Vec<Value>>,
    sought: Sought,
) -> Result<Batches<StoredDocument>> {
    let stored = match &ids {
        Some(ids) => {
            let found = collection.store().fetch(collection.target(), ids.clone());
            stream::iter([found.await]).boxed()
        }
        None => fetch::everything(collection).await?,
    };
    let pass = Pass {
        collection: collection.clone(),
        sought,
        ids,
        phase: Phase::Stored(stored, Covered::default()),
    };
    Ok(stream::try_unfold(pass, Pass::next_batch).boxed())
}

struct Pass {
    collection: CollectionContext,
    sought: Sought,
    ids: Option<Vec<Value>>,
    phase: Phase,
}

enum Phase {
    Stored(Batches<StoredDocument>, Covered),
    CutOff(Batches<Lives>),
}

impl Pass {
    async fn next_batch(mut self) -> Result<Option<(Vec<StoredDocument>, Pass)>> {
        let collection = &self.collection;
        let found = match &mut self.phase {
            Phase::Stored(batches, covered) => match batches.try_next().await? {
                Some(batch) => of_stored(collection, batch, self.sought, covered).await?,
                None => {
                    let covered = std::mem::take(covered);
                    self.phase = Phase::CutOff(match &self.ids {
                        Some(ids) => covered.rest_of_ids(collection, ids).await?,
                        None => covered.rest_of(collection).await?,
                    });
                    Vec::new()
                }
            },
            Phase::CutOff(batches) => match batches.try_next().await? {
                Some(batch) => of_cut_off(collection, batch, self.sought).await?,
                None => return Ok(None),
            },
        };
        Ok(Some((found, self)))
    }
}

async fn of_stored(
    collection: &CollectionContext,
    batch: Vec<StoredDocument>,
    sought: Sought,
    covered: &mut Covered,
) -> Result<Vec<StoredDocument>> {
    // Each keeps its place, so that the past comes in the order that the present does.
    let mut found = Vec::with_capacity(batch.len());
    let mut changed = Vec::new();
    let mut places = Vec::new();
    for present in batch {
        let id = present.id().to_value();
        match sought.at_a_glance(present) {
            Glance::Settled(answer) => {
                covered.add_document(collection, id.view());
                found.push(answer);
            }
            Glance::NeedsHistory(present) => {
                places.push(found.len());
                found.push(None);
                changed.push(Arc::new(present));
            }
        }
    }

    let mut ledgers = Vec::new();
    let mut ledger_places = Vec::new();
    for (traced, place) in trace(collection, &changed).await?.into_iter().zip(places) {
        if let Some(ledger) = traced.ledger {
            ledgers.push(ledger);
            ledger_places.push(place);
        } else if !traced.stored.is_copy() {
            // A copy counts from when it is recorded. Any other may be older than all history.
            return Err(Error::no_history(format!(
                "the history of {} has not begun: another program wrote it",
                collection.label(traced.stored.id())
            )));
        }
    }

    let states = states_at(collection, &mut ledgers, sought.moment()).await?;
    for ((ledger, then), place) in ledgers.iter().zip(states).zip(ledger_places) {
        match then {
            Then::NotBegun => covered.add_life(ledger.lineage()),
            _ => covered.add_document(collection, ledger.document().id()),
        }
        found[place] = sought.pick(ledger, then).await?;
    }
    Ok(found.into_iter().flatten().collect())
}

/// Of each id's lives, the newest that had begun counts.
async fn of_cut_off(
    collection: &CollectionContext,
    batch: Vec<Lives>,
    sought: Sought,
) -> Result<Vec<StoredDocument>> {
    let mut found = Vec::new();
    let mut undecided = batch;
    if let Sought::DeletedNow = sought {
        // One that was created after the pass went by has no deletion behind it.
        let paired = with_documents(collection, undecided).await?.into_iter();
        let vanished = paired.filter(|(_, document)| document.is_none());
        undecided = vanished.map(|(lives, _)| lives).collect();
    }

    while !undecided.is_empty() {
        let mut newest: Vec<Ledger> = undecided.iter_mut().map(|lives| lives.remove(0)).collect();
        let states = states_at(collection, &mut newest, sought.moment()).await?;

        let earlier_lives = std::mem::take(&mut undecided);
        for ((ledger, then), earlier) in newest.iter().zip(states).zip(earlier_lives) {
            match then {
                Then::NotBegun if !earlier.is_empty() => undecided.push(earlier),
                then => found.extend(sought.pick(ledger, then).await?),
            }
        }
    }
    Ok(found)
}

async fn states_at(
    collection: &CollectionContext,
    ledgers: &mut [Ledger],
    moment: i64,
) -> Result<Vec<Then>> {
    let mut first_wanted = Vec::with_capacity(ledgers.len());
    for head in ledgers.iter().map(|ledger| ledger.head) {
        first_wanted.push(
            head.base
                .min(head.version.saturating_sub(RECENT_REVISIONS - 1)),
        );
    }
    read_ahead(collection.store(), ledgers, &first_wanted).await?;

    let mut states = Vec::with_capacity(ledgers.len());
    for ledger in &*ledgers {
        states.push(state_at(ledger, moment));
    }
    stream::iter(states)
        .buffered(REBUILDS_AT_ONCE)
        .try_collect()
        .await
}

async fn state_at(ledger: &Ledger, moment: i64) -> Result<Then> {
    let Some(revision) = ledger.revision_at(moment).await? else {
        return Ok(Then::NotBegun);
    };
    Ok(match stored_after(ledger, &revision).await? {
        Some(document) => Then::Live(Box::new(document)),
        None => Then::Deleted(Box::new(revision)),
    })
}

/// What the deletion that holds at `revision` took away. Only the id is left if that was pruned.
async fn as_it_last_was(ledger: &Ledger, revision: &RevisionRecord) -> Result<StoredDocument> {
    let id = ledger.document().id();
    let mut fields = Value::from_entries([("_id", id)]);
    let mut head = Head::after(revision, None);

    // A redaction may have come after the deletion.
    let mut walk = ledger.walk(1..=revision.version(), Order::NewestFirst);
    while let Some(earlier) = walk.next().await? {
        let of_whole = earlier.edits.into_iter().rfind(|edit| edit.path.is_empty());
        if let Some(before) = of_whole.and_then(|edit| edit.before) {
            fields = before;
            head.schema = earlier.schema;
            break;
        }
    }
    Ok(StoredDocument::new(id, Some(fields), head))
}

/// The document after `revision` with its marks, unless that deleted it.
pub(super) async fn stored_after(
    ledger: &Ledger,
    revision: &RevisionRecord,
) -> Result<Option<StoredDocument>> {
    let Some(fields) = ledger.state_after(revision).await? else {
        return Ok(None);
    };
    let id = ledger.document().id();
    let head = Head::after(revision, None);
    Ok(Some(StoredDocument::new(id, Some(fields), head)))
}
