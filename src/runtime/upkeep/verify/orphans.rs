//! Finding histories whose document is gone without a tombstone.

use futures_util::TryStreamExt;

use crate::Result;
use crate::revision::{RevisionKey, RevisionRecord};
use crate::runtime::context::batch::{Digest, digest};
use crate::runtime::context::{CollectionContext, fetch};
use crate::store::{Batches, Order, gather};
use crate::value::{Value, View};

/// A revision's key starts with this many bytes for its collection and its document's id.
const DOCUMENT_KEY_BYTES: usize = 20;

fn document_of(key: &RevisionKey) -> Digest {
    digest(&key.0[..DOCUMENT_KEY_BYTES])
}

/// The documents of a collection that were read, tombstones too.
#[derive(Default)]
pub(super) struct SeenDocuments(foldhash::HashSet<Digest>);

impl SeenDocuments {
    pub fn insert(&mut self, collection: &CollectionContext, id: View<'_>) {
        let keys = RevisionKey::of_document(collection.name(), id);
        self.0.insert(document_of(keys.start()));
    }
}

/// One pass over a collection's revisions, in which each document's newest comes first.
pub(super) struct Orphans<'a> {
    collection: &'a CollectionContext,
    seen: SeenDocuments,
    batches: Batches<Value>,
    batch: std::vec::IntoIter<Value>,
    /// The document of the revision that was read last.
    current: Option<Digest>,
}

impl<'a> Orphans<'a> {
    pub async fn search(collection: &'a CollectionContext, seen: SeenDocuments) -> Result<Self> {
        let keys = RevisionKey::of_collection(collection.name());
        let batches = collection.store().revisions(keys, Order::NewestFirst, None);
        Ok(Orphans {
            collection,
            seen,
            batches: batches.await?,
            batch: Vec::new().into_iter(),
            current: None,
        })
    }

    /// The newest revision of the next history that has no document.
    pub async fn next(&mut self) -> Result<Option<RevisionRecord>> {
        while let Some(record) = self.next_record().await? {
            let document = RevisionKey::of(record.view()).map(|key| document_of(&key));
            let is_newest = document != self.current;
            self.current = document;
            if !is_newest || document.is_some_and(|document| self.seen.0.contains(&document)) {
                continue;
            }

            let newest = RevisionRecord::decode(record.view())?;
            if is_still_orphan(self.collection, &newest).await? {
                return Ok(Some(newest));
            }
        }
        Ok(None)
    }

    async fn next_record(&mut self) -> Result<Option<Value>> {
        while self.batch.len() == 0 {
            let Some(batch) = self.batches.try_next().await? else {
                return Ok(None);
            };
            self.batch = batch.into_iter();
        }
        Ok(self.batch.next())
    }
}

/// The document may have been created, or purged, since the documents were read.
async fn is_still_orphan(collection: &CollectionContext, newest: &RevisionRecord) -> Result<bool> {
    let document = fetch::stored_by_id(collection, newest.id.view()).await?;
    if document.is_some() {
        return Ok(false);
    }

    let keys = newest.key..=newest.key;
    let still_there = collection.store().revisions(keys, Order::NewestFirst, None);
    Ok(!gather(still_there.await?).await?.is_empty())
}
