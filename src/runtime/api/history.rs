//! The values that a path has had.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::{StreamExt, TryStreamExt};

use super::Stream;
use super::blocking::{is_async_code, wait_for};
use crate::runtime::past::entry::HistoryEntry;
use crate::runtime::past::history::{HistoryRequest, entries};
use crate::store::Order;
use crate::{Error, Result};

/// The revisions that changed the value at one path, newest first. It is a `futures::Stream`, and
/// blocking code can loop over it with `for`.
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

    /// Fails with [`Error::Usage`], where it would be empty, if the schema never had the path:
    /// neither today, nor before a migration renamed or removed it.
    pub fn strict(mut self) -> Self {
        self.request.is_strict = true;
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
        self.entries.get_or_insert_with(|| {
            let type_name = self.request.collection.schema().name();
            Stream::new(entries(self.request.clone())).traced("History", Some(type_name))
        })
    }
}

impl futures_util::Stream for History {
    type Item = Result<HistoryEntry>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.stream().poll_next_unpin(context)
    }
}

/// Async code must not block. There the only item is an error that says to await [`History::next`].
///
/// ```
/// # use coconut::{Blocking, Database, Schemas, bson::doc};
/// # let blocking = Blocking::new()?;
/// # let db = blocking.run(Database::open(":memory:", Schemas::from_yaml("Person: {age: int}")?))?;
/// let john = blocking.run(db.collection("Person")?.create(doc! { "age": 32 }))?;
/// for entry in john.history("age") {
///     assert_eq!(entry?.value(), Some(&32.into()));
/// }
/// # Ok::<(), coconut::Error>(())
/// ```
impl IntoIterator for History {
    type Item = Result<HistoryEntry>;
    type IntoIter = HistoryIter;

    fn into_iter(self) -> HistoryIter {
        HistoryIter(Some(self))
    }
}

/// A [`History`] for blocking code. It ends after an error.
#[derive(Debug)]
pub struct HistoryIter(Option<History>);

impl Iterator for HistoryIter {
    type Item = Result<HistoryEntry>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut history = self.0.take()?;
        if is_async_code() {
            return Some(Err(Error::Usage(
                "looping over a history would block this async runtime; \
                 use `while let Some(entry) = history.next().await` or `history.all().await`"
                    .into(),
            )));
        }

        let home = history.request.collection.db().runtime().clone();
        match wait_for(&home, async move { (history.next().await, history) }) {
            Ok((Some(Ok(entry)), rest)) => {
                self.0 = Some(rest);
                Some(Ok(entry))
            }
            Ok((last, _)) => last,
            Err(error) => Some(Err(error)),
        }
    }
}
