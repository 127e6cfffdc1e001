//! A program's own code around saves and deletes.

mod writes;

use std::fmt;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use self::writes::handle_on;
pub use self::writes::{PendingWrite, StoredWrite};
use super::Document;
use crate::Result;
use crate::runtime::context::{
    Announcement, CollectionContext, Intent, LoadedDocument, WriteHooks,
};

type Change = Arc<dyn Fn(&mut bson::Document) -> Result<()> + Send + Sync>;
type Guard = Arc<dyn Fn(&Document) -> Result<()> + Send + Sync>;
type Notice = Arc<dyn Fn(&Document) + Send + Sync>;
type Awaited<W, T> = Arc<dyn Fn(W) -> BoxFuture<'static, T> + Send + Sync>;

/// Functions for [`Database::with_hooks`](super::Database::with_hooks). They run for every document
/// of every write, bulk calls and delete rules included, but not for migrations or redactions.
///
/// A `before` hook runs again if its write is retried, and an error from it stops the write.
/// An `after` hook runs once the write is stored; in a transaction, once that commits. The caller
/// waits for it. If the caller is dropped it runs all the same, and
/// [`flush`](super::Database::flush) and [`close`](super::Database::close) wait for it.
///
/// ```
/// # use coconut::{Database, Hooks, Schemas, bson::doc};
/// # coconut::Blocking::new()?.run(async {
/// # let db = Database::open(":memory:", Schemas::from_yaml("Ticket: {state: str}")?).await?;
/// let hooks = Hooks::new()
///     .before_write(|write| async move {
///         let closes = write.after().is_some_and(|new| new["state"] == "closed".into());
///         if closes && write.author() != Some("admin") {
///             return Err(write.violation("state", "a state that this author may set"));
///         }
///         Ok(())
///     })
///     .after_write(|write| async move { println!("version {}", write.revision().version()) });
///
/// let tickets = db.with_hooks("Ticket", hooks)?.collection("Ticket")?;
/// assert!(tickets.create(doc! { "state": "closed" }).await.is_err());
/// tickets.create(doc! { "state": "closed" }).author("admin").await?;
/// # Ok::<(), coconut::Error>(()) })?;
/// # Ok::<(), coconut::Error>(())
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct Hooks {
    before_save: Vec<Change>,
    after_save: Vec<Notice>,
    before_delete: Vec<Guard>,
    after_delete: Vec<Notice>,
    before_write: Vec<Awaited<PendingWrite, Result<()>>>,
    after_write: Vec<Awaited<StoredWrite, ()>>,
}

impl Hooks {
    /// No hooks yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// May change the fields of a document that is new or changed. They are validated afterwards.
    pub fn before_save(
        mut self,
        hook: impl Fn(&mut bson::Document) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.before_save.push(Arc::new(hook));
        self
    }

    /// Sees a document as it was stored.
    pub fn after_save(mut self, hook: impl Fn(&Document) + Send + Sync + 'static) -> Self {
        self.after_save.push(Arc::new(hook));
        self
    }

    /// Sees a document that is about to be deleted.
    pub fn before_delete(
        mut self,
        hook: impl Fn(&Document) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.before_delete.push(Arc::new(hook));
        self
    }

    /// Sees a document as it was before it was deleted.
    pub fn after_delete(mut self, hook: impl Fn(&Document) + Send + Sync + 'static) -> Self {
        self.after_delete.push(Arc::new(hook));
        self
    }

    /// Sees each creation, change and deletion once it is known to be valid. It may await, and may
    /// refuse with any error, such as a [violation](PendingWrite::violation).
    pub fn before_write<F>(
        mut self,
        hook: impl Fn(PendingWrite) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        self.before_write
            .push(Arc::new(move |write| hook(write).boxed()));
        self
    }

    /// Sees each creation, change and deletion that was stored, with its revision. It may await.
    /// A change to `history: false` fields alone has no revision, and is not seen.
    pub fn after_write<F>(mut self, hook: impl Fn(StoredWrite) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.after_write
            .push(Arc::new(move |write| hook(write).boxed()));
        self
    }
}

impl fmt::Debug for Hooks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hooks").finish_non_exhaustive()
    }
}

impl WriteHooks for Hooks {
    fn may_change_fields(&self) -> bool {
        !self.before_save.is_empty()
    }

    fn before_save(&self, fields: &mut bson::Document) -> Result<()> {
        self.before_save.iter().try_for_each(|hook| hook(fields))
    }

    fn before_delete(&self, collection: &CollectionContext, doomed: &LoadedDocument) -> Result<()> {
        let doomed = handle_on(collection, doomed);
        self.before_delete.iter().try_for_each(|hook| hook(&doomed))
    }

    fn before_write(
        &self,
        collection: &CollectionContext,
        intent: &Intent<'_>,
    ) -> Vec<BoxFuture<'static, Result<()>>> {
        if self.before_write.is_empty() {
            return Vec::new();
        }
        calls_of(&self.before_write, PendingWrite::new(collection, intent))
    }

    fn after_write(
        &self,
        collection: &CollectionContext,
        stored: &Announcement,
    ) -> Vec<BoxFuture<'static, ()>> {
        let (notices, seen) = match &stored.after {
            Some(saved) => (&self.after_save, Some(saved)),
            None => (&self.after_delete, stored.before.as_ref()),
        };
        let mut calls = Vec::new();
        if let Some(seen) = seen {
            for notice in notices {
                let notice = notice.clone();
                let document = handle_on(collection, seen);
                calls.push(async move { notice(&document) }.boxed());
            }
        }

        if let Some(revision) = stored
            .revision
            .as_ref()
            .filter(|_| !self.after_write.is_empty())
        {
            match StoredWrite::new(collection, stored, revision.view()) {
                Ok(write) => calls.extend(calls_of(&self.after_write, write)),
                Err(error) => tracing::error!(error = error.code(), "a new revision is unreadable"),
            }
        }
        calls
    }
}

/// A hook's function is called only when its future is first polled, so never for a write that is
/// rolled back.
fn calls_of<W, T>(hooks: &[Awaited<W, T>], write: W) -> Vec<BoxFuture<'static, T>>
where
    W: Clone + Send + 'static,
    T: 'static,
{
    let mut calls = Vec::with_capacity(hooks.len());
    for hook in hooks {
        let hook = hook.clone();
        let write = write.clone();
        calls.push(async move { hook(write).await }.boxed());
    }
    calls
}
