//! Moves pending revisions from their documents to `Revision`.
//!
//! Only a settled revision is copied: one that no crash or rollback can take away. A list is
//! trimmed once its copies are settled too, and only while the document's head is still the one
//! that was copied; otherwise the writer that moved the head has taken the list over.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bson::oid::ObjectId;
use futures_util::{StreamExt, TryStreamExt, stream};
use indexmap::IndexMap;
use tokio::sync::Notify;

use super::layout::{
    self, HEAD, PENDING, QUEUED, among, bytes, find, in_batches, list, object, update,
};
use super::server::Server;
use super::{fences, revisions};
use crate::revision::{Head, RevisionKey};
use crate::store::{PendingRevision, StoredDocument, Target, gather, log_position, rival_revision};
use crate::value::{Builder, Key, Value, View, key_of};
use crate::{Error, Result};

/// How long revisions wait, so that they are copied in batches.
const DELAY: Duration = Duration::from_millis(50);
/// A list this long is copied at once, so that its writer never has to wait for room.
const EAGER_LENGTH: usize = 32;
/// A long queue is worked in runs of this many documents, so that one is trimmed while the next is copied.
const RUN: usize = 2000;
const RUNS_AT_ONCE: usize = 3;
/// Past this, writers wait for the copier.
const MAX_QUEUED_BYTES: usize = 16 << 20;

struct Job {
    id: Value,
    /// The head and its pending list. `None` if they must be read back first.
    known: Option<(Head, Vec<Arc<PendingRevision>>)>,
}

/// A document's pending revisions, oldest first, under the head that they lead to.
#[derive(Clone, Copy)]
struct List<'a> {
    id: View<'a>,
    head: Head,
    pending: &'a [Arc<PendingRevision>],
}

impl<'a> List<'a> {
    fn of(stored: &'a StoredDocument) -> Option<Self> {
        Some(List {
            id: stored.id(),
            head: stored.head?,
            pending: &stored.pending,
        })
    }

    fn is_settled(&self) -> bool {
        self.pending
            .iter()
            .all(|entry| entry.is_settled.load(SeqCst))
    }

    fn is_copied(&self) -> bool {
        self.pending
            .iter()
            .all(|entry| entry.is_copied.load(SeqCst))
    }
}

fn with_ids(lists: &[List<'_>]) -> Builder {
    Builder::doc().with(
        "_id",
        object("$in", Value::list(lists.iter().map(|list| list.id))),
    )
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
        written: impl Iterator<Item = (&'a StoredDocument, &'a [Arc<PendingRevision>])>,
    ) {
        let mut queue = self.queue();
        for (stored, pending) in written {
            let job = Job {
                id: stored.id().to_value(),
                known: stored.head.map(|head| (head, pending.to_vec())),
            };
            queue.bytes += pending
                .last()
                .map_or(0, |newest| newest.revision.bytes.len());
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
        documents
            .into_iter()
            .for_each(|(collection, id)| queue.add(&collection, Job { id, known: None }));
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
            for (collection, mut jobs) in jobs {
                let runs: Vec<_> = (0..jobs.len())
                    .step_by(RUN)
                    .map(|first| {
                        copier.run(&collection, jobs[first..].values().take(RUN).collect())
                    })
                    .collect();
                let ended: Vec<_> = stream::iter(runs)
                    .buffer_unordered(RUNS_AT_ONCE)
                    .collect()
                    .await;
                for error in ended.into_iter().filter_map(Result::err) {
                    // A rival revision will not go away by trying again; it stays pending for `verify` to mend.
                    if !matches!(error, Error::Corrupt { .. }) {
                        let mut queue = copier.queue();
                        jobs.drain(..)
                            .for_each(|(_, job)| queue.add(&collection, job));
                    }
                    outcome = Err(error);
                }
            }
            outcome
        })
        .await
    }

    async fn run(&self, collection: &str, jobs: Vec<&Job>) -> Result<()> {
        let (mut lists, mut unknown) = (Vec::new(), Vec::new());
        for job in jobs {
            match &job.known {
                Some((head, pending)) => lists.push(List {
                    id: job.id.view(),
                    head: *head,
                    pending,
                }),
                None => unknown.push(job.id.clone()),
            }
        }
        let mut outcome = self.copy(collection, &lists).await;
        if outcome
            .as_ref()
            .is_err_and(|error| !matches!(error, Error::Corrupt { .. }))
        {
            return outcome;
        }
        unknown.extend(
            lists
                .iter()
                .filter(|list| !list.is_settled())
                .map(|list| list.id.to_value()),
        );
        // A document that was written again since is back in the queue, and its write trims the list.
        if let Some(waiting) = self.queue().jobs.get(collection) {
            lists.retain(|list| !waiting.contains_key(&key_of(list.id)));
        }
        self.trim(collection, &lists).await?;
        for ids in in_batches(&unknown, |id| id.bytes.len()).collect::<Vec<_>>() {
            let filter = Builder::doc()
                .with("_id", among(ids.iter().cloned()))
                .with(QUEUED, true);
            outcome = self.drain(collection, filter.finish()).await.and(outcome);
        }
        outcome
    }

    /// Reads, copies and trims the lists of the documents that `filter` finds. One document that
    /// fails does not keep the others waiting.
    pub async fn drain(&self, collection: &str, filter: Value) -> Result<()> {
        let mut batches = self
            .server
            .cursor(find(collection, filter), None, layout::read)
            .await?;
        let mut outcome = Ok(());
        while let Some(batch) = batches.try_next().await? {
            let lists: Vec<_> = batch.iter().filter_map(List::of).collect();
            outcome = outcome.and(self.copy(collection, &lists).await);
            if self.trim(collection, &lists).await? < lists.len() {
                self.take_out_copied(collection, &lists).await?;
            }
        }
        outcome
    }

    /// Copies these documents' pending revisions, before a write trims them. One that is left
    /// without a copy is no longer in its document.
    pub async fn secure(&self, target: &Target, documents: Vec<&StoredDocument>) -> Result<()> {
        if documents.is_empty() {
            return Ok(());
        }
        self.copy(
            &target.name,
            &documents
                .into_iter()
                .filter_map(List::of)
                .collect::<Vec<_>>(),
        )
        .await
    }

    /// Settles each list that its document still holds, once all earlier writes are durable.
    async fn settle(&self, collection: &str, lists: &[List<'_>]) -> Result<()> {
        let doubtful: Vec<_> = lists
            .iter()
            .copied()
            .filter(|list| !list.is_settled())
            .collect();
        for batch in in_batches(&doubtful, |list| list.id.bytes.len()).collect::<Vec<_>>() {
            // A write that matches nothing still waits for all that came before it. The ids take it to their shards.
            let nothing = Builder::doc()
                .with("q", with_ids(batch).with(HEAD, false))
                .with("u", object("$set", object(QUEUED, true)))
                .with("multi", true);
            self.server.write(update(collection, nothing)).await?;
            let only_tokens = Builder::doc()
                .with(HEAD, true)
                .with(&format!("{PENDING}.token"), true);
            let command = find(collection, with_ids(batch)).with("projection", only_tokens);
            let found = gather(
                self.server
                    .cursor(command, self.server.durable_read(), layout::tokens)
                    .await?,
            )
            .await?;
            let tokens: foldhash::HashSet<_> = found.into_iter().flatten().collect();
            for list in batch
                .iter()
                .filter(|list| tokens.contains(&list.head.token.bytes()))
            {
                list.pending
                    .iter()
                    .for_each(|entry| entry.is_settled.store(true, SeqCst));
            }
        }
        Ok(())
    }

    async fn copy(&self, collection: &str, lists: &[List<'_>]) -> Result<()> {
        let _copying = self.copying.lock().await;
        self.settle(collection, lists).await?;
        let settled = lists
            .iter()
            .filter(|list| list.is_settled())
            .flat_map(|list| list.pending);
        let entries: Vec<_> = settled
            .filter(|entry| !entry.is_copied.load(SeqCst))
            .collect();
        let records: Vec<_> = entries.iter().map(|entry| entry.revision.view()).collect();
        let refused = revisions::insert_up_to_rivals(&self.server, &records).await?;
        // An eraser raises its fence and then deletes; we insert and then look. One of us sees the other.
        // Where a list was read back, whoever copied it before may have died between the two.
        let lineages = entries.iter().filter_map(|entry| {
            let key = RevisionKey::of(entry.revision.view())?;
            Some(if entry.was_read {
                key.lineage().at(0)
            } else {
                key
            })
        });
        let floors = fences::enforce(&self.server, lineages.collect()).await?;
        let forked: foldhash::HashSet<_> = refused
            .iter()
            .filter_map(|record| Some(RevisionKey::of(*record)?.lineage()))
            .collect();
        // A head below its floor is an old reading, or else a document that was put back. Its list is then all that it has.
        for list in lists.iter().filter(|list| list.is_settled()) {
            let lineage = list.head.lineage(collection, list.id);
            if !forked.contains(&lineage)
                && floors
                    .get(&lineage)
                    .is_none_or(|&floor| list.head.version >= floor)
            {
                list.pending
                    .iter()
                    .for_each(|entry| entry.is_copied.store(true, SeqCst));
            }
        }
        refused
            .first()
            .map_or(Ok(()), |record| Err(rival_revision(*record)))
    }

    /// Removes each list that is copied and still under its head. Returns how many those were.
    async fn trim(&self, collection: &str, lists: &[List<'_>]) -> Result<usize> {
        let (copied, mut count) = (
            lists
                .iter()
                .copied()
                .filter(List::is_copied)
                .collect::<Vec<_>>(),
            0,
        );
        for batch in in_batches(&copied, |list| list.id.bytes.len() + 128).collect::<Vec<_>>() {
            let heads = among(batch.iter().map(|list| bytes(&list.head.to_bytes())));
            let statement = Builder::doc()
                .with("q", with_ids(batch).with(HEAD, heads))
                .with(
                    "u",
                    object(
                        "$unset",
                        Builder::doc().with(PENDING, true).with(QUEUED, true),
                    ),
                )
                .with("multi", true)
                .with("hint", "_id_");
            count += self
                .server
                .write(update(collection, statement))
                .await?
                .get_i32("n")
                .unwrap_or(0) as usize;
        }
        Ok(count)
    }

    /// Under any head. An erasure cannot leave its values to the writer who took a list over.
    async fn take_out_copied(&self, collection: &str, lists: &[List<'_>]) -> Result<()> {
        let copied: Vec<_> = lists.iter().copied().filter(List::is_copied).collect();
        for batch in in_batches(&copied, |list| list.id.bytes.len() + 1024).collect::<Vec<_>>() {
            let entries = batch.iter().flat_map(|list| list.pending);
            let tokens = list(
                entries.map(|entry| ObjectId::from_bytes(log_position(entry.revision.view()).1)),
            );
            let pull = object(
                "$pull",
                object(PENDING, object("token", object("$in", tokens))),
            );
            let statement = Builder::doc()
                .with("q", with_ids(batch))
                .with("u", pull)
                .with("multi", true);
            self.server.write(update(collection, statement)).await?;
        }
        Ok(())
    }
}

impl Queue {
    /// Of two jobs for one document the newer stays. Reading back covers any.
    fn add(&mut self, collection: &Arc<str>, job: Job) {
        let age = |job: &Job| {
            job.known
                .as_ref()
                .map_or((true, None), |(head, _)| (false, Some(head.token)))
        };
        match self
            .jobs
            .entry(collection.clone())
            .or_default()
            .entry(key_of(job.id.view()))
        {
            indexmap::map::Entry::Occupied(waiting) if age(waiting.get()) >= age(&job) => {}
            slot => drop(slot.insert_entry(job)),
        }
    }
}
