//! Records of intent, which hold a bulk creation's revisions until they are in `Revision`.
//!
//! A pending list costs a second write to each document, to trim it. A bulk creation does without:
//!
//! 1. It stores one intent with all the batch's revisions, durably.
//! 2. It inserts the documents, with heads and no pending list.
//! 3. It copies the revisions of those that were stored to `Revision`, and deletes the intent.
//!
//! So a document's first revision is always in an intent, in `Revision`, or in both, and moves only
//! that way. An intent proves nothing by itself, since step 2 may have failed or never come. One of
//! its revisions counts only if the document's head has that revision's token as its incarnation.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bson::oid::ObjectId;
use foldhash::HashSet;
use tokio::sync::Semaphore;

use super::command::{among, bytes, delete, find, in_batches, insert, list, object, update_one};
use super::layout::{self, HEAD, INTENTS};
use super::server::{Reading, Server, uncancellable};
use super::{copier, fences, revisions};
use crate::codec::dates;
use crate::revision::{FORMAT, KeyRange, Lineage, RevisionKey, newer_format};
use crate::store::rival_revision;
use crate::value::{Builder, Tag, Value, View, key_of};
use crate::{Error, Result};

/// How many batches may be at step 3 while the next one is written.
const COPIES_AT_ONCE: u32 = 2;
/// A revision without a document may belong to a writer that is between steps 1 and 2. After this
/// long, that writer is taken to be dead.
const ABANDONED_AFTER: Duration = Duration::from_secs(3600);

pub(super) struct Intent {
    id: ObjectId,
    collection: Arc<str>,
    revisions: Vec<Value>,
}

/// What the writer of an intent learned at step 2.
pub(super) enum Inserted {
    /// The revisions of the documents that no crash or rollback can take away. No other was stored.
    Durably(Vec<Value>),
    /// The outcome of each is known, but not that those which were stored will stay.
    Unsettled,
    /// Some may still be on their way.
    InDoubt,
}

impl Intent {
    pub fn new(collection: Arc<str>, revisions: Vec<Value>) -> Intent {
        Intent {
            id: ObjectId::new(),
            collection,
            revisions,
        }
    }

    /// Step 1.
    pub async fn record(&self, server: &Server) -> Result<()> {
        let keys = keys_of(&self.revisions);
        let (Some(first), Some(last)) = (keys.iter().min(), keys.iter().max()) else {
            return Ok(());
        };

        let size = self.revisions.iter().map(|each| each.bytes.len() + 8).sum();
        let mut revisions = Builder::with_capacity(Tag::Array, size);
        for revision in &self.revisions {
            revisions.push(revision.view());
        }

        let record = Builder::with_capacity(Tag::EmbeddedDocument, size + 512)
            .with("_id", self.id)
            .with("format", i32::from(FORMAT))
            .with("collection", &*self.collection)
            .with("first", bytes(&first.0))
            .with("last", bytes(&last.0))
            .with("revisions", revisions);
        server.write(insert(INTENTS, list([record]))).await?;
        Ok(())
    }

    fn read(record: View<'_>) -> Result<Intent> {
        let record = layout::plain(record)?;
        let record = record.view();
        if let Some(format) = record.get("format").and_then(View::as_int)
            && format > FORMAT.into()
        {
            return Err(newer_format("a record of intent", format));
        }

        let id = record.get("_id").and_then(View::as_object_id);
        let collection = record.get("collection").and_then(View::as_str);
        let (Some(id), Some(collection), Some(revisions)) =
            (id, collection, record.get("revisions"))
        else {
            return Err(Error::corrupt(format!("a record in {INTENTS} is damaged")));
        };
        Ok(Intent {
            id,
            collection: collection.into(),
            revisions: revisions.items().map(View::to_value).collect(),
        })
    }

    fn is_abandoned(&self) -> bool {
        let age = dates::now() - self.id.timestamp().timestamp_millis();
        age > ABANDONED_AFTER.as_millis() as i64
    }

    /// Its revisions whose documents are there.
    async fn counting(&self, server: &Server, reading: Reading) -> Result<Vec<Value>> {
        let mut lineages = HashSet::<Lineage>::default();
        for batch in in_batches(&self.revisions, |revision| id_in(revision).bytes.len()) {
            let ids = Value::list(batch.iter().map(id_in));
            if let Reading::Durable = reading {
                copier::await_durability(server, &self.collection, &ids).await?;
            }

            let command = find(&self.collection, object("_id", object("$in", ids)))
                .with("projection", object(HEAD, true));
            for stored in server.all(command, reading, layout::read).await? {
                let head = stored.head;
                lineages.extend(head.map(|head| head.lineage(&self.collection, stored.id())));
            }
        }

        let mut counting = self.revisions.clone();
        counting.retain(|revision| {
            RevisionKey::of(revision.view()).is_some_and(|key| lineages.contains(&key.lineage()))
        });
        Ok(counting)
    }

    /// Step 3 for someone who has only the documents to go by. Returns what it copied.
    async fn copy_counting(&self, server: &Server) -> Result<Vec<Value>> {
        let counting = self.counting(server, Reading::Durable).await?;
        copy(server, &counting).await?;
        Ok(counting)
    }

    async fn take_out(&self, server: &Server, revisions: &[Value]) -> Result<()> {
        let keys = among(keys_of(revisions).iter().map(|key| bytes(&key.0)));
        let pull = object("$pull", object("revisions", object("_id", keys)));
        let command = update_one(INTENTS, object("_id", self.id), pull);
        server.write(command).await?;
        Ok(())
    }

    async fn delete(&self, server: &Server) -> Result<()> {
        let command = delete(INTENTS, [object("_id", self.id)]);
        server.write(command).await?;
        Ok(())
    }

    /// Does as much of step 3 as is safe while its writer may be alive.
    async fn recover(&self, server: &Server) -> Result<()> {
        // Asked first, so that no document can have come between the look and the verdict.
        let is_abandoned = self.is_abandoned();
        let copied = self.copy_counting(server).await?;

        if is_abandoned || copied.len() == self.revisions.len() {
            self.delete(server).await
        } else {
            self.take_out(server, &copied).await
        }
    }

    async fn fulfil(&self, server: &Server, inserted: &Inserted) -> Result<()> {
        match inserted {
            Inserted::Durably(revisions) => copy(server, revisions).await?,
            Inserted::Unsettled => drop(self.copy_counting(server).await?),
            Inserted::InDoubt => return self.recover(server).await,
        }
        self.delete(server).await
    }
}

fn id_in(revision: &Value) -> View<'_> {
    revision.view().get("id").unwrap_or(View::NULL)
}

fn keys_of(revisions: &[Value]) -> Vec<RevisionKey> {
    let views = revisions.iter().map(Value::view);
    views.filter_map(RevisionKey::of).collect()
}

/// Like any copier, it inserts and then looks for a fence.
async fn copy(server: &Server, revisions: &[Value]) -> Result<()> {
    let records: Vec<View<'_>> = revisions.iter().map(Value::view).collect();
    let refused = revisions::insert_up_to_rivals(server, &records).await?;
    fences::enforce(server, &keys_of(revisions)).await?;

    match refused.first() {
        Some(record) => Err(rival_revision(*record)),
        None => Ok(()),
    }
}

/// The intents that may hold any of `keys`. There are none, unless a bulk creation is under way or
/// was cut short.
async fn around(server: &Server, keys: &KeyRange) -> Result<Vec<Intent>> {
    let overlaps = Builder::doc()
        .with("first", object("$lte", bytes(&keys.end().0)))
        .with("last", object("$gte", bytes(&keys.start().0)));
    let command = find(INTENTS, overlaps);
    server.all(command, Reading::Newest, Intent::read).await
}

/// The revisions among `keys` that count and may not be in `Revision` yet, in key order. A reader
/// asks for these before it reads `Revision`, so that none slips by.
pub(super) async fn uncopied(server: &Server, keys: &KeyRange) -> Result<Vec<Value>> {
    let is_one_lineage = keys.start().lineage() == keys.end().lineage();
    if is_one_lineage && keys.start().version() > 1 {
        return Ok(Vec::new());
    }

    let mut uncopied = Vec::new();
    for mut intent in around(server, keys).await? {
        intent.revisions.retain(|revision| {
            RevisionKey::of(revision.view()).is_some_and(|key| keys.contains(&key))
        });
        uncopied.extend(intent.counting(server, Reading::Newest).await?);
    }
    uncopied.sort_by_cached_key(|revision| RevisionKey::of(revision.view()));
    Ok(uncopied)
}

/// Leaves no revision of these documents in any intent. An erasure reaches only `Revision`.
pub(super) async fn empty_of(server: &Server, collection: &str, ids: View<'_>) -> Result<()> {
    let intents = around(server, &RevisionKey::of_collection(collection)).await?;
    if intents.is_empty() {
        return Ok(());
    }

    let ids: HashSet<_> = ids.items().map(key_of).collect();
    for mut intent in intents {
        let is_concerned = |revision: &Value| ids.contains(&key_of(id_in(revision)));
        intent.revisions.retain(is_concerned);
        if !intent.revisions.is_empty() {
            intent.copy_counting(server).await?;
            intent.take_out(server, &intent.revisions).await?;
        }
    }
    Ok(())
}

/// Finishes the intents that dead writers left.
pub(super) async fn recover(server: &Server) -> Result<()> {
    let mut outcome = Ok(());
    for intent in around(server, &RevisionKey::with_prefix(&[])).await? {
        outcome = outcome.and(intent.recover(server).await);
    }
    outcome
}

/// Takes this program's intents through step 3, while their writers go on.
pub(super) struct Fulfiller {
    server: Server,
    /// One is held for each intent that is under way.
    permits: Arc<Semaphore>,
    /// Those that met a failure, for the next flush.
    unfinished: Mutex<Vec<(Intent, Inserted)>>,
}

impl Fulfiller {
    pub fn new(server: Server) -> Arc<Fulfiller> {
        Arc::new(Fulfiller {
            server,
            permits: Arc::new(Semaphore::new(COPIES_AT_ONCE as usize)),
            unfinished: Mutex::default(),
        })
    }

    fn unfinished(&self) -> MutexGuard<'_, Vec<(Intent, Inserted)>> {
        let unfinished = self.unfinished.lock();
        unfinished.unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits only if too many are under way already.
    pub async fn take_over(self: &Arc<Self>, intent: Intent, inserted: Inserted) {
        let permit = self.permits.clone().acquire_owned().await;
        let fulfiller = self.clone();
        tokio::spawn(async move {
            if let Err(error) = fulfiller.fulfil(intent, inserted).await {
                tracing::warn!(%error, "revisions stay in their record of intent until the next flush");
            }
            drop(permit);
        });
    }

    /// Waits for those that are under way, and tries again those that failed.
    pub async fn flush(self: &Arc<Self>) -> Result<()> {
        let fulfiller = self.clone();
        // The intents are out of the list meanwhile, and would be lost with a cancelled caller.
        uncancellable(async move {
            let _all = fulfiller.permits.acquire_many(COPIES_AT_ONCE).await;
            let unfinished = std::mem::take(&mut *fulfiller.unfinished());

            let mut outcome = Ok(());
            for (intent, inserted) in unfinished {
                outcome = outcome.and(fulfiller.fulfil(intent, inserted).await);
            }
            outcome
        })
        .await
    }

    async fn fulfil(&self, intent: Intent, inserted: Inserted) -> Result<()> {
        let outcome = intent.fulfil(&self.server, &inserted).await;
        if outcome.is_err() {
            self.unfinished().push((intent, inserted));
        }
        outcome
    }
}
