//! Our callers may drop our futures at any await. The driver's must not be dropped midway, and nor
//! must a write that hooks are to hear of.

use std::future::Future;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

/// A future that runs on in a task if it is dropped unfinished. Until then its caller polls it,
/// which spares every command the cost of a task.
pub struct Uncancellable<T: Send + 'static> {
    /// `None` once it has finished.
    future: Option<BoxFuture<'static, T>>,
}

pub fn uncancellable<T: Send>(
    future: impl Future<Output = T> + Send + 'static,
) -> Uncancellable<T> {
    Uncancellable {
        future: Some(future.boxed()),
    }
}

impl<T: Send> Future for Uncancellable<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        // Taken out while it runs, so that one that panics is not spawned as we unwind.
        let Some(mut future) = self.future.take() else {
            return Poll::Pending;
        };
        let polled = future.as_mut().poll(context);
        if polled.is_pending() {
            self.future = Some(future);
        }
        polled
    }
}

impl<T: Send> Drop for Uncancellable<T> {
    fn drop(&mut self) {
        if let Some(future) = self.future.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(future);
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn work_that_is_dropped_midway_still_ends() {
        let (report, ended) = oneshot::channel();
        let work = uncancellable(async move {
            tokio::task::yield_now().await;
            report.send("done")
        });

        assert!(work.now_or_never().is_none());
        assert_eq!(ended.await, Ok("done"));
    }
}
