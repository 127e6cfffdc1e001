//! Moves pending revisions from their documents to `Revision`.
//!
//! Only what a majority has committed is copied, by insert alone. A list is trimmed once a
//! majority has the copies, and only while the document's head is still the one that was copied;
//! otherwise the writer that moved the head has taken the list over.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use indexmap::IndexMap;
use tokio::sync::Notify;

use super::layout::{self, HEAD, PENDING, QUEUED, among, bytes, find, in_batches, object, update};
use super::server::Server;
use super::{fences, revisions};
use crate::revision::{Head, RevisionKey};
use crate::schema::{Concerns, ReadConcern, ReadPreference};
use crate::store::{Batches, Pending, Stored, Target, gather};
use crate::value::{Builder, Key, Value, key_of};
use crate::{Error, Result};
use futures_util::TryStreamExt;

/// How long revisions wait, so that they are copied in batches.
const DELAY: Duration = Duration::from_millis(50);
/// A list this long is copied at once, so that its writer never has to wait for room.
const EAGER_LENGTH: usize = 16;
/// Past this, writers wait for the copier.
const MAX_QUEUED_BYTES: usize = 16 << 20;

struct Job {
    id: Value,
    /// The head and its pending list. `None` if they must be read back first.
    known: Option<(Head, Vec<Arc<Pending>>)>,
}

#[derive(Default)]
struct Queue {
    jobs: IndexMap<Arc<str>, IndexMap<Key, Job>>,
    bytes: usize,
    has_task: bool,
}

pub(super) struct Copier {
    server: Server,
    queue: Mutex<Queue>,
    hurry: Notify,
    /// Held while a batch is under way, so that a flush waits for it.
    working: tokio::sync::Mutex<()>,
    /// Held for the copy alone. A trim can be held up by an open transaction, so a writer, which
    /// may be that transaction, must never wait for one.
    copying: tokio::sync::Mutex<()>,
}

impl Copier {
    pub fn new(server: Server) -> Arc<Copier> {
        Arc::new(Copier {
            server,
            queue: Mutex::default(),
            hurry: Notify::new(),
            working: Default::default(),
            copying: Default::default(),
        })
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn enqueue<'a>(
        self: &Arc<Self>,
        collection: &Arc<str>,
        written: impl Iterator<Item = (&'a Stored, &'a [Arc<Pending>])>,
    ) {
        let mut queue = self.queue();
        for (stored, pending) in written {
            let is_settled = pending.iter().all(|entry| entry.is_settled.load(SeqCst));
            let job = Job {
                id: stored.id().to_value(),
                known: stored.head.filter(|_| is_settled).map(|head| (head, pending.to_vec())),
            };
            queue.bytes += pending.last().map_or(0, |newest| newest.revision.bytes.len());
            queue.add(collection, job);
            if pending.len() == EAGER_LENGTH || queue.bytes > MAX_QUEUED_BYTES / 16 {
                self.hurry.notify_one();
            }
        }
        self.start(&mut queue);
    }

    /// Has the copier read these documents back, and copy whatever they hold.
    pub fn revisit(self: &Arc<Self>, documents: impl IntoIterator<Item = (Arc<str>, Value)>) {
        let mut queue = self.queue();
        documents.into_iter().for_each(|(collection, id)| queue.add(&collection, Job { id, known: None }));
        self.start(&mut queue);
    }

    fn start(self: &Arc<Self>, queue: &mut Queue) {
        if queue.jobs.is_empty() || std::mem::replace(&mut queue.has_task, true) {
            return;
        }
        let copier = self.clone();
        tokio::spawn(async move {
            loop {
                let _ = tokio::time::timeout(DELAY, copier.hurry.notified()).await;
                let outcome = copier.flush().await;
                if let Err(error) = &outcome {
                    tracing::warn!(%error, "revisions stay in their documents until the next try");
                    tokio::time::sleep(20 * DELAY).await;
                }
                let mut queue = copier.queue();
                let is_abandoned = outcome.is_err() && Arc::strong_count(&copier) == 1;
                if queue.jobs.is_empty() || is_abandoned {
                    return queue.has_task = false;
                }
            }
        });
    }

    pub async fn keep_up(self: &Arc<Self>) {
        // The writes are stored whatever happens here; the task reports a failure and tries again.
        if self.queue().bytes > MAX_QUEUED_BYTES {
            let _ = self.flush().await;
        }
    }

    pub async fn flush(self: &Arc<Self>) -> Result<()> {
        let copier = self.clone();
        super::server::uncancellable(async move {
            let _working = copier.working.lock().await;
            let jobs = {
                let mut queue = copier.queue();
                queue.bytes = 0;
                std::mem::take(&mut queue.jobs)
            };
            let mut outcome = Ok(());
            for (collection, jobs) in jobs {
                if let Err(error) = copier.run(&collection, jobs.values()).await {
                    // A rival revision will not go away by trying again; it stays pending for `verify` to show.
                    if !matches!(error, Error::Corrupt(_)) {
                        let mut queue = copier.queue();
                        jobs.into_values().for_each(|job| queue.add(&collection, job));
                    }
                    outcome = Err(error);
                }
            }
            outcome
        })
        .await
    }

    async fn run(&self, collection: &str, jobs: impl Iterator<Item = &Job>) -> Result<()> {
        let (mut lists, mut unknown) = (Vec::new(), Vec::new());
        for job in jobs {
            match &job.known {
                Some((head, pending)) => lists.push((&job.id, *head, &pending[..])),
                None => unknown.push(job.id.clone()),
            }
        }
        self.copy_and_trim(collection, &lists).await?;
        for ids in in_batches(&unknown, |id| id.bytes.len()).collect::<Vec<_>>() {
            self.drain(
                collection,
                Builder::doc().with("_id", among(ids.iter().cloned())).with(QUEUED, true).finish(),
            )
            .await?;
        }
        Ok(())
    }

    /// Documents as a majority has them, at least as new as they were when this was called.
    async fn committed(&self, collection: &str, filter: Value) -> Result<Batches<Stored>> {
        if self.server.is_replicated {
            // A write that matches nothing still waits until a majority has all that came before it.
            let nothing = Builder::doc()
                .with("q", object("_id", among([0; 0])))
                .with("u", object("$set", object(QUEUED, true)));
            self.server.write(update(collection, nothing)).await?;
        }
        let majority = Concerns {
            read: Some(ReadConcern::Majority),
            preference: Some(ReadPreference::Primary),
            write: None,
        };
        self.server
            .cursor(find(collection, filter), self.server.is_replicated.then_some(majority), layout::read)
            .await
    }

    /// Copies and trims the lists of the documents that `filter` finds.
    pub async fn drain(&self, collection: &str, filter: Value) -> Result<()> {
        let mut batches = self.committed(collection, filter).await?;
        while let Some(batch) = batches.try_next().await? {
            let ids: Vec<Value> = batch.iter().map(|stored| stored.id().to_value()).collect();
            let lists: Vec<_> = batch
                .iter()
                .zip(&ids)
                .filter_map(|(stored, id)| Some((id, stored.head?, &stored.pending[..])))
                .collect();
            self.copy_and_trim(collection, &lists).await?;
        }
        Ok(())
    }

    /// Makes sure that these documents' pending revisions have copies, before a write trims them.
    pub async fn secure(&self, target: &Target, documents: Vec<&Stored>) -> Result<()> {
        if documents.is_empty() {
            return Ok(());
        }
        let is_settled = |stored: &&Stored| {
            !self.server.is_replicated || stored.pending.iter().all(|entry| entry.is_settled.load(SeqCst))
        };
        let (mut settled, doubtful): (Vec<&Stored>, Vec<&Stored>) =
            documents.into_iter().partition(is_settled);
        if !doubtful.is_empty() {
            let filter = object("_id", among(doubtful.iter().map(|stored| stored.id().to_value())));
            let committed = gather(self.committed(&target.name, filter).await?).await?;
            let tokens: foldhash::HashSet<_> =
                committed.iter().filter_map(|stored| Some(stored.head?.token)).collect();
            // Under any other head, the write that asked for room is stale anyway.
            settled.extend(
                doubtful
                    .into_iter()
                    .filter(|stored| stored.head.is_some_and(|head| tokens.contains(&head.token))),
            );
        }
        self.copy(settled.iter().flat_map(|stored| &stored.pending).collect()).await
    }

    async fn copy(&self, mut entries: Vec<&Arc<Pending>>) -> Result<()> {
        let _copying = self.copying.lock().await;
        entries.retain(|entry| !entry.is_copied.load(SeqCst));
        let records: Vec<_> = entries.iter().map(|entry| entry.revision.view()).collect();
        revisions::insert(&self.server, &records).await?;
        // An eraser raises its fence and then deletes; we insert and then look. One of us sees the other.
        fences::enforce(&self.server, records.iter().filter_map(|record| RevisionKey::of(*record)).collect())
            .await?;
        entries.iter().for_each(|entry| entry.is_copied.store(true, SeqCst));
        Ok(())
    }

    async fn copy_and_trim(&self, collection: &str, lists: &[(&Value, Head, &[Arc<Pending>])]) -> Result<()> {
        self.copy(lists.iter().flat_map(|(.., pending)| *pending).collect()).await?;
        // A document that was written again since is back in the queue, and its write trims the list.
        let is_superseded = |id: &Value| {
            self.queue().jobs.get(collection).is_some_and(|jobs| jobs.contains_key(&key_of(id.view())))
        };
        let idle: Vec<_> = lists.iter().filter(|(id, ..)| !is_superseded(id)).collect();
        for batch in in_batches(&idle, |(id, ..)| id.bytes.len() + 128).collect::<Vec<_>>() {
            let filter = Builder::doc()
                .with("_id", among(batch.iter().map(|(id, ..)| (*id).clone())))
                .with(HEAD, among(batch.iter().map(|(_, head, _)| bytes(&head.to_bytes()))));
            let trim = object("$unset", Builder::doc().with(PENDING, true).with(QUEUED, true));
            self.server
                .write(update(
                    collection,
                    Builder::doc().with("q", filter).with("u", trim).with("multi", true).with("hint", "_id_"),
                ))
                .await?;
        }
        Ok(())
    }
}

impl Queue {
    /// Of two jobs for one document the newer stays. Reading back covers any.
    fn add(&mut self, collection: &Arc<str>, job: Job) {
        let age = |job: &Job| job.known.as_ref().map_or((true, None), |(head, _)| (false, Some(head.token)));
        match self.jobs.entry(collection.clone()).or_default().entry(key_of(job.id.view())) {
            indexmap::map::Entry::Occupied(waiting) if age(waiting.get()) >= age(&job) => {}
            slot => drop(slot.insert_entry(job)),
        }
    }
}
