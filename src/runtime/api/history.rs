//! The values that a path has had.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::{StreamExt, TryStreamExt};

use super::Stream;
use crate::Result;
use crate::runtime::past::entry::HistoryEntry;
use crate::runtime::past::history::{HistoryRequest, entries};
use crate::store::Order;

/// The revisions that changed the value at one path, newest first. It is a `futures::Stream`, and
/// [`Blocking::iter`](crate::Blocking::iter) makes it an iterator.
///
/// ```
/// # use coconut::{Database, Schemas, bson::doc};
/// # coconut::Blocking::new()?.run(async {
/// # let db = Database::open(":memory:", Schemas::from_yaml("Person: {age: int}")?).await?;
/// let mut john = db.collection("Person")?.create(doc! { "age": 32 }).await?;
/// john.set("age", 33)?;
/// john.save().await?;
///
/// let mut history = john.history("age");
/// let newest = history.next().await.unwrap()?;
/// assert_eq!((newest.version(), newest.value()), (2, Some(&33.into())));
/// # Ok::<(), coconut::Error>(()) })?;
/// # Ok::<(), coconut::Error>(())
/// ```
#[derive(Debug)]
#[must_use = "nothing is read until this is polled"]
pub struct History {
    request: HistoryRequest,
    /// Made at the first poll, when the request is final.
    entries: Option<Stream<HistoryEntry>>,
}

impl History {
    pub(super) fn new(request: HistoryRequest) -> History {
        History {
            request,
            entries: None,
        }
    }

    /// Walks from the oldest entry to the newest instead.
    pub fn oldest_first(mut self) -> Self {
        self.request.order = Order::OldestFirst;
        History::new(self.request)
    }

    /// Starts at this version, and goes on to the older ones, or with
    /// [`oldest_first`](Self::oldest_first) to the newer.
    pub fn from_version(mut self, version: u64) -> Self {
        self.request.from_version = Some(version);
        History::new(self.request)
    }

    /// Gives at most this many entries.
    pub fn limit(mut self, count: u64) -> Self {
        self.request.limit = Some(count);
        History::new(self.request)
    }

    /// The first value that the path had, which is the oldest entry.
    pub async fn first(self) -> Result<Option<HistoryEntry>> {
        self.oldest_first().next().await.transpose()
    }

    /// The next entry, or `None` at the end.
    pub async fn next(&mut self) -> Option<Result<HistoryEntry>> {
        self.stream().next().await
    }

    /// All the entries.
    pub async fn all(self) -> Result<Vec<HistoryEntry>> {
        self.try_collect().await
    }

    fn stream(&mut self) -> &mut Stream<HistoryEntry> {
        self.entries
            .get_or_insert_with(|| Stream::new(entries(self.request.clone())))
    }
}

impl futures_util::Stream for History {
    type Item = Result<HistoryEntry>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.stream().poll_next_unpin(context)
    }
}
