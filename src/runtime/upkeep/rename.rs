//! Moving a type's documents, with their history, out of a collection that it had before.
//!
//! A revision's key holds its collection's name, so each is stored anew. Everything arrives before it
//! leaves, and revisions before their documents. So a move that stops can be run again.

use futures_util::TryStreamExt;

use super::copy::without_pending;
use crate::codec::json;
use crate::revision::{Lineage, RevisionKey, RevisionRecord};
use crate::runtime::context::{CollectionContext, Retries, fetch};
use crate::store::{Order, StoredDocument};
use crate::value::{Value, key_of};
use crate::{Error, Result};

pub(super) struct Move {
    pub from: CollectionContext,
    to: CollectionContext,
}

impl Move {
    pub async fn all_into(collection: &CollectionContext) -> Result<Vec<Move>> {
        let former = collection.former_collections().await?;
        let moves = former.into_iter().map(|from| Move {
            from,
            to: collection.clone(),
        });
        Ok(moves.collect())
    }

    /// How many documents there are to move, deleted ones too. It is refused if one cannot be.
    pub async fn check(&self) -> Result<u64> {
        let mut count = 0;
        let mut batches = fetch::everything(&self.from).await?;
        while let Some(batch) = batches.try_next().await? {
            count += batch.len() as u64;
            self.not_yet_there(&batch).await?;
        }
        Ok(count)
    }

    pub async fn run(&self) -> Result<()> {
        if self.to.db().is_in_transaction() {
            return Err(Error::Usage(
                "a collection cannot be renamed inside a transaction".into(),
            ));
        }
        let store = self.to.store();
        store.flush().await?;
        store.prepare(self.to.target(), &[]).await?;

        // A document that a program with the old schemas writes meanwhile stays for another round.
        let mut retries = Retries::new();
        loop {
            self.graft_revisions(Originals::Stay).await?;
            let Some(straggler) = self.move_documents().await? else {
                break;
            };
            retries.after(self.from.conflict(&straggler)).await?;
        }
        self.graft_revisions(Originals::Go).await
    }

    /// Returns one that is still there afterwards, if any is.
    async fn move_documents(&self) -> Result<Option<StoredDocument>> {
        let store = self.to.store();
        let mut batches = fetch::everything(&self.from).await?;
        while let Some(batch) = batches.try_next().await? {
            let mut pending = Vec::new();
            for entry in batch.iter().flat_map(|stored| &stored.pending) {
                pending.push(self.rekeyed(RevisionRecord::decode(entry.revision.view())?));
            }
            store.graft_revisions(pending).await?;
            store
                .graft_documents(self.to.target(), self.not_yet_there(&batch).await?)
                .await?;
            store.remove_documents(self.from.target(), batch).await?;
        }

        let mut left = fetch::everything(&self.from).await?;
        while let Some(mut batch) = left.try_next().await? {
            if let Some(straggler) = batch.pop() {
                return Ok(Some(straggler));
            }
        }
        Ok(None)
    }

    /// Those of `batch` that an earlier run has not brought over as they are, or further.
    async fn not_yet_there(&self, batch: &[StoredDocument]) -> Result<Vec<StoredDocument>> {
        let ids = batch.iter().map(|stored| stored.id().to_value()).collect();
        let mut there = foldhash::HashMap::default();
        for theirs in self.to.store().fetch(self.to.target(), ids).await? {
            there.insert(key_of(theirs.id()), theirs);
        }

        let mut missing = Vec::new();
        for ours in batch {
            if ours.is_from_python {
                return Err(self.refusal(ours, "its history is still Python Coconut's; run `adopt` under the old schemas first"));
            }
            match there.get(&key_of(ours.id())) {
                Some(theirs) if !is_same_life(ours, theirs) => {
                    return Err(self.refusal(
                        ours,
                        "another document has that id there; purge one of the two, under schemas without `renamed_from`",
                    ));
                }
                Some(theirs) if theirs.version() > ours.version() => {}
                _ => missing.push(without_pending(ours)),
            }
        }
        Ok(missing)
    }

    async fn graft_revisions(&self, originals: Originals) -> Result<()> {
        let store = self.to.store();
        let range = RevisionKey::of_collection(self.from.name());
        let mut batches = store.revisions(range, Order::OldestFirst, None).await?;
        while let Some(batch) = batches.try_next().await? {
            let mut keys = Vec::with_capacity(batch.len());
            let mut records = Vec::with_capacity(batch.len());
            for encoded in &batch {
                let record = RevisionRecord::decode(encoded.view())?;
                keys.push(record.key);
                records.push(self.rekeyed(record));
            }

            store.graft_revisions(records).await?;
            if originals == Originals::Go {
                store.remove_revisions(keys).await?;
            }
        }
        Ok(())
    }

    fn rekeyed(&self, mut record: RevisionRecord) -> Value {
        let incarnation = record.key.lineage().incarnation();
        record.key =
            Lineage::new(self.to.name(), record.id.view(), incarnation).at(record.version());
        record.collection = self.to.name().to_owned();
        record.encode()
    }

    fn refusal(&self, document: &StoredDocument, why: &str) -> Error {
        let id = json::show(document.id());
        Error::Refused(format!(
            "cannot move {id} from {} to {}: {why}",
            self.from.name(),
            self.to.name()
        ))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Originals {
    Stay,
    Go,
}

fn is_same_life(ours: &StoredDocument, theirs: &StoredDocument) -> bool {
    match (ours.head, theirs.head) {
        (Some(ours), Some(theirs)) => ours.incarnation == theirs.incarnation,
        (None, None) => ours.fields == theirs.fields,
        _ => false,
    }
}
