//! Moves pending revisions from their documents to `Revision`.
//!
//! Two rules keep history whole through any crash:
//!
//! - Only a settled revision is copied: one that no crash or rollback can take away. So `Revision`
//!   never records a change that did not happen.
//! - A revision leaves its document only once its copy is durable. So it is never in neither place.
//!
//! [`steps`] keeps the rules. This file decides when the steps run.

mod queue;
mod steps;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::Notify;

use self::queue::{Job, Jobs, Knowledge, Queue};
use self::steps::PendingList;
pub(super) use self::steps::await_durability;
use super::command::{among, find, in_batches, object};
use super::layout::{self, QUEUED};
use super::server::{Reading, Server, uncancellable};
use crate::store::{PendingRevision, StoredDocument, Target};
use crate::value::{Builder, Value, View};
use crate::{Error, Result};

/// How long revisions wait, so that they are copied in batches.
const DELAY: Duration = Duration::from_millis(50);
const DELAY_AFTER_FAILURE: Duration = Duration::from_secs(1);
/// A list this long is copied at once, so that its writer never has to wait for room.
const EAGER_LENGTH: usize = 32;
/// So is a queue of this size.
const EAGER_BYTES: usize = 1 << 20;
/// Past this, writers wait for the copier.
const MAX_QUEUED_BYTES: usize = 16 << 20;
/// A long queue is worked in runs of this many documents, so that one is trimmed while the next is copied.
const RUN: usize = 2000;
const RUNS_AT_ONCE: usize = 3;

/// Whether the copy failed on what is stored, such as a rival revision. Trying again will not help:
/// the revision stays pending for `verify` to mend, and the other documents go on.
pub(super) fn needs_repair(error: &Error) -> bool {
    matches!(error, Error::Corrupt { .. })
}

pub(super) struct Copier {
    server: Server,
    queue: Mutex<Queue>,
    /// The collections in which a copy has met something that [`needs_repair`].
    stuck: Mutex<Vec<Arc<str>>>,
    /// Cuts the task's delay short.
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
            stuck: Mutex::default(),
            hurry: Notify::new(),
            working: Default::default(),
            copying: Default::default(),
        })
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn stuck(&self) -> MutexGuard<'_, Vec<Arc<str>>> {
        self.stuck.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes over documents that were just written, each with its pending list.
    pub fn enqueue<'a>(
        self: &Arc<Self>,
        collection: &Arc<str>,
        written: impl Iterator<Item = (&'a StoredDocument, &'a [Arc<PendingRevision>])>,
    ) {
        let mut queue = self.queue();
        for (stored, pending) in written {
            let id = stored.id().to_value();
            let knowledge = match stored.head {
                Some(head) => Knowledge::Written(head, pending.to_vec()),
                None => Knowledge::Unknown,
            };
            queue.add(collection, Job { id, knowledge });

            // The earlier revisions of the list were counted when they were written.
            if let Some(newest) = pending.last() {
                queue.bytes += newest.revision.bytes.len();
            }
            if pending.len() == EAGER_LENGTH || queue.bytes > EAGER_BYTES {
                self.hurry.notify_one();
            }
        }
        self.ensure_task(&mut queue);
    }

    /// Has the copier read these documents back, and copy whatever they hold.
    pub fn revisit<'a>(
        self: &Arc<Self>,
        collection: &Arc<str>,
        ids: impl Iterator<Item = View<'a>>,
    ) {
        let mut queue = self.queue();
        for id in ids {
            let job = Job {
                id: id.to_value(),
                knowledge: Knowledge::Unknown,
            };
            queue.add(collection, job);
        }
        self.ensure_task(&mut queue);
    }

    fn ensure_task(self: &Arc<Self>, queue: &mut Queue) {
        if !queue.is_empty() && !queue.has_task {
            queue.has_task = true;
            tokio::spawn(self.clone().work_until_idle());
        }
    }

    async fn work_until_idle(self: Arc<Self>) {
        loop {
            let _ = tokio::time::timeout(DELAY, self.hurry.notified()).await;
            let outcome = self.flush().await;
            if let Err(error) = &outcome {
                tracing::warn!(%error, "revisions stay in their documents until the next try");
                tokio::time::sleep(DELAY_AFTER_FAILURE).await;
            }

            // Once the store is gone, what cannot be copied is left to the next writable open.
            let mut queue = self.queue();
            let is_abandoned = outcome.is_err() && Arc::strong_count(&self) == 1;
            if queue.is_empty() || is_abandoned {
                queue.has_task = false;
                return;
            }
        }
    }

    /// Makes a writer wait if the queue has grown too large.
    pub async fn keep_up(self: &Arc<Self>) {
        // The writes are stored whatever happens here; the task reports a failure and tries again.
        if self.queue().bytes > MAX_QUEUED_BYTES {
            let _ = self.flush().await;
        }
    }

    /// Does all that is queued now, and waits for what is under way.
    pub async fn flush(self: &Arc<Self>) -> Result<()> {
        let copier = self.clone();
        // The jobs are out of the queue meanwhile, and would be lost with a cancelled caller.
        uncancellable(async move {
            let _working = copier.working.lock().await;
            let taken = copier.queue().take();

            let mut outcome = Ok(());
            for (collection, jobs) in taken {
                outcome = copier
                    .flush_collection(&collection, jobs)
                    .await
                    .and(outcome);
            }
            outcome
        })
        .await
    }

    /// A [`flush`](Self::flush) that fails for as long as revisions are stuck. The task may have been
    /// the one to meet them, and it has nobody to tell.
    pub async fn finish(self: &Arc<Self>) -> Result<()> {
        self.flush().await?;

        let stuck = self.stuck().clone();
        for collection in stuck {
            self.drain(&collection, object(QUEUED, true)).await?;
            self.stuck().retain(|other| *other != collection);
        }
        Ok(())
    }

    async fn flush_collection(&self, collection: &Arc<str>, jobs: Jobs) -> Result<()> {
        let jobs: Vec<Job> = jobs.into_values().collect();
        let mut runs = Vec::new();
        for run in jobs.chunks(RUN) {
            runs.push(self.run(collection, run));
        }
        let ended: Vec<Result<()>> = stream::iter(runs)
            .buffer_unordered(RUNS_AT_ONCE)
            .collect()
            .await;
        let mut errors: Vec<Error> = ended.into_iter().filter_map(Result::err).collect();

        if errors.iter().any(needs_repair) && !self.stuck().contains(collection) {
            self.stuck().push(collection.clone());
        }

        // The jobs that did succeed go back too, since doing one again does no harm.
        if !errors.iter().all(needs_repair) {
            let mut queue = self.queue();
            for job in jobs {
                queue.add(collection, job);
            }
        }
        errors.pop().map_or(Ok(()), Err)
    }

    async fn run(&self, collection: &str, jobs: &[Job]) -> Result<()> {
        let mut lists = Vec::new();
        let mut to_read_back = Vec::new();
        for job in jobs {
            match &job.knowledge {
                Knowledge::Written(head, entries) => lists.push(PendingList {
                    id: job.id.view(),
                    head: *head,
                    entries,
                }),
                Knowledge::Unknown => to_read_back.push(job.id.clone()),
            }
        }

        let mut outcome = self.copy(collection, &lists).await;
        if outcome.as_ref().is_err_and(|error| !needs_repair(error)) {
            return outcome;
        }
        // A list that did not settle is not what its document holds, so we must see what that is.
        for list in &lists {
            if !list.is_settled() {
                to_read_back.push(list.id.to_value());
            }
        }

        // A document that was written again since is back in the queue, and its write trims the list.
        {
            let queue = self.queue();
            lists.retain(|list| !queue.holds(collection, list.id));
        }
        steps::trim(&self.server, collection, &lists).await?;

        for ids in in_batches(&to_read_back, |id| id.bytes.len()) {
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
        let server = &self.server;
        let command = find(collection, filter);
        let mut batches = server
            .cursor(command, Reading::Newest, layout::read)
            .await?;

        let mut outcome = Ok(());
        while let Some(batch) = batches.try_next().await? {
            let lists: Vec<_> = batch.iter().filter_map(PendingList::of).collect();
            outcome = outcome.and(self.copy(collection, &lists).await);

            let trimmed = steps::trim(server, collection, &lists).await?;
            if trimmed < lists.len() {
                steps::take_out_copied(server, collection, &lists).await?;
            }
        }
        outcome
    }

    /// Copies these documents' pending revisions, before a write trims them. One that is left
    /// without a copy is no longer in its document.
    pub async fn secure(&self, target: &Target, documents: &[&StoredDocument]) -> Result<()> {
        // Nearly every save has none, and must not wait for a copy that is under way.
        if documents.is_empty() {
            return Ok(());
        }
        let lists: Vec<_> = documents
            .iter()
            .filter_map(|stored| PendingList::of(stored))
            .collect();
        self.copy(&target.name, &lists).await
    }

    async fn copy(&self, collection: &str, lists: &[PendingList<'_>]) -> Result<()> {
        let _copying = self.copying.lock().await;
        steps::settle(&self.server, collection, lists).await?;
        steps::copy(&self.server, collection, lists).await
    }
}
