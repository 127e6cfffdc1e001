//! Results that arrive as they are read.

use std::future::Future;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryFutureExt, TryStreamExt};

use crate::Result;
use crate::runtime::context::trace::traced_stream;
use crate::store::Batches;

/// Results that arrive as they are read. It is a `futures::Stream`, and has its own `next`.
#[must_use = "nothing is read until this is polled"]
pub struct Stream<T>(BoxStream<'static, Result<T>>);

impl<T: Send + 'static> Stream<T> {
    pub(super) fn new(items: impl futures_util::Stream<Item = Result<T>> + Send + 'static) -> Self {
        Stream(items.fuse().boxed())
    }

    /// The items of the batches that `open` leads to.
    pub(super) fn of_batches(
        open: impl Future<Output = Result<Batches<T>>> + Send + 'static,
    ) -> Self {
        Self::new(
            open.try_flatten_stream()
                .map_ok(|batch| stream::iter(batch).map(Ok))
                .try_flatten(),
        )
    }

    /// The same, as a call with a span of its own.
    pub(super) fn traced(self, call: &str, type_name: Option<&str>) -> Self {
        Stream(traced_stream(call, type_name, self.0))
    }

    /// The next result, or `None` at the end.
    pub async fn next(&mut self) -> Option<Result<T>> {
        self.0.next().await
    }

    /// All the results, or the first error.
    pub async fn all(self) -> Result<Vec<T>> {
        self.0.try_collect().await
    }
}

impl<T> futures_util::Stream for Stream<T> {
    type Item = Result<T>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

impl<T> std::fmt::Debug for Stream<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Stream").finish_non_exhaustive()
    }
}
