//! Histories that no stored document leads to, because another program deleted it.
//!
//! A delete, a TTL index or a drop takes the head away with the document, and leaves the revisions.
//! If the id is then created again, that starts a new life, since an insert does not ask what came
//! before it. Such a history is found only by its keys. It counts until the next life begins.

use bson::Bson;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::ledger::Ledger;
use crate::Result;
use crate::revision::{KeyRange, Lineage, RevisionKey, RevisionRecord};
use crate::runtime::context::batch::{BATCH_DOCUMENTS, Digest, digest};
use crate::runtime::context::{CollectionContext, fetch};
use crate::store::{Batches, gather};
use crate::value::{Value, View};

/// The lives of one id, newest first, and at least one. A tombstone stands in for each one's document.
pub(crate) type Lives = Vec<Ledger>;

/// What a pass over the stored documents has dealt with, so that the rest can be looked for.
#[derive(Default)]
pub(crate) struct Covered(foldhash::HashSet<Digest>);

impl Covered {
    /// Every life of the id.
    pub fn add_document(&mut self, collection: &CollectionContext, id: View<'_>) {
        let keys = RevisionKey::of_document(collection.name(), id);
        self.0.insert(digest(keys.start().lineage().document()));
    }

    pub fn add_life(&mut self, lineage: Lineage) {
        self.0.insert(digest(&lineage.0));
    }

    fn has(&self, lineage: Lineage) -> bool {
        self.0.contains(&digest(lineage.document())) || self.0.contains(&digest(&lineage.0))
    }

    /// The lives in the whole collection that it lacks. This reads every key, and no other revision.
    pub async fn rest_of(self, collection: &CollectionContext) -> Result<Batches<Lives>> {
        let keys = RevisionKey::of_collection(collection.name());
        self.rest_among(collection, vec![keys]).await
    }

    /// The same among some ids.
    pub async fn rest_of_ids(
        self,
        collection: &CollectionContext,
        ids: &[Value],
    ) -> Result<Batches<Lives>> {
        let mut ranges = Vec::new();
        for id in ids {
            let keys = RevisionKey::of_document(collection.name(), id.view());
            if !self.has(keys.start().lineage()) {
                ranges.push(keys);
            }
        }
        self.rest_among(collection, ranges).await
    }

    async fn rest_among(
        self,
        collection: &CollectionContext,
        ranges: Vec<KeyRange>,
    ) -> Result<Batches<Lives>> {
        if ranges.is_empty() {
            return Ok(stream::empty().boxed());
        }
        await_own_copies(collection).await;
        let newest = self.newest_keys(collection, ranges).await?;

        let collection = collection.clone();
        let batches = stream::iter(in_batches_of_whole_ids(&newest)).then(move |keys| {
            let collection = collection.clone();
            async move { read_lives(&collection, keys).await }
        });
        Ok(batches.boxed())
    }

    /// The last key of each life that it lacks, in order.
    async fn newest_keys(
        &self,
        collection: &CollectionContext,
        mut ranges: Vec<KeyRange>,
    ) -> Result<Vec<RevisionKey>> {
        ranges.sort_unstable_by_key(|keys| *keys.start());
        ranges.dedup();

        let mut newest: Vec<RevisionKey> = Vec::new();
        let mut batches = collection.store().revision_keys(ranges).await?;
        while let Some(batch) = batches.try_next().await? {
            for run in batch.chunk_by(|a, b| a.lineage() == b.lineage()) {
                let last = run[run.len() - 1];
                if !self.has(last.lineage()) {
                    newest.pop_if(|earlier| earlier.lineage() == last.lineage());
                    newest.push(last);
                }
            }
        }
        Ok(newest)
    }
}

/// A revision that was pending in a document which is gone lives on only in our copier's memory.
async fn await_own_copies(collection: &CollectionContext) {
    // A transaction has waited as it began, and might now be what the copier waits for.
    if !collection.db().is_in_transaction() {
        // In a task, since it holds the copier's lock and whoever reads our stream may pause at any await.
        let store = collection.db().store.clone();
        let flushing = collection
            .db()
            .runtime()
            .spawn(async move { store.flush().await });
        // A failure is about documents that still hold their revisions, and is reported by `close`.
        let _ = flushing.await;
    }
}

fn is_same_id(a: Lineage, b: Lineage) -> bool {
    a.document() == b.document()
}

fn in_batches_of_whole_ids(keys: &[RevisionKey]) -> Vec<Vec<RevisionKey>> {
    let mut batches: Vec<Vec<RevisionKey>> = Vec::new();
    for of_one_id in keys.chunk_by(|a, b| is_same_id(a.lineage(), b.lineage())) {
        match batches.last_mut() {
            Some(batch) if batch.len() < BATCH_DOCUMENTS => batch.extend(of_one_id),
            _ => batches.push(of_one_id.to_vec()),
        }
    }
    batches
}

/// The lives that end at `newest`, but for any that were purged meanwhile.
async fn read_lives(
    collection: &CollectionContext,
    newest: Vec<RevisionKey>,
) -> Result<Vec<Lives>> {
    let mut found: Vec<Lives> = Vec::new();
    let mut batches = collection.store().revisions_by_key(newest).await?;
    while let Some(batch) = batches.try_next().await? {
        for record in batch {
            let ledger =
                Ledger::ending_with(collection.db(), &RevisionRecord::decode(record.view())?);
            match found.last_mut() {
                Some(lives) if is_same_id(lives[0].lineage(), ledger.lineage()) => {
                    lives.insert(0, ledger);
                }
                _ => found.push(vec![ledger]),
            }
        }
    }
    Ok(found)
}

/// The last life of an id that a caller gave, and that no document has.
pub(crate) async fn of_vanished(
    collection: &CollectionContext,
    id: &Bson,
) -> Result<Option<Ledger>> {
    for id in fetch::spellings(collection, id)? {
        let found = Covered::default().rest_of_ids(collection, &[id]).await?;
        if let Some(lives) = gather(found).await?.pop() {
            return Ok(lives.into_iter().next());
        }
    }
    Ok(None)
}

/// The lives of `ledger`'s id that came before it, newest first.
pub(crate) async fn before(collection: &CollectionContext, ledger: &Ledger) -> Result<Vec<Ledger>> {
    // Once this life's first revision has been copied, so have theirs.
    if ledger.document().pending.len() as u64 == ledger.head.version {
        await_own_copies(collection).await;
    }

    let of_id = RevisionKey::of_document(collection.name(), ledger.document().id());
    // No revision has version 0, so this leaves exactly the earlier lives.
    let keys = *of_id.start()..=ledger.lineage().at(0);

    let newest = Covered::default()
        .newest_keys(collection, vec![keys])
        .await?;
    if newest.is_empty() {
        return Ok(Vec::new());
    }
    Ok(read_lives(collection, newest)
        .await?
        .pop()
        .unwrap_or_default())
}
