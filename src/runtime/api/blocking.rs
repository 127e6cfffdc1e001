//! The library for programs without async.

use std::future::IntoFuture;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::{Stream, StreamExt};
use tokio::runtime::{Handle, Runtime};

use crate::{Error, Result};

/// Runs the library from a program without async. Keep it for as long as the database is open.
///
/// ```
/// use coconut::{Blocking, Database, Schemas, bson::doc};
///
/// let blocking = Blocking::new()?;
/// let db = blocking.run(Database::open(":memory:", Schemas::from_yaml("Note: any")?))?;
/// let note = blocking.run(db.collection("Note")?.create(doc! { "text": "Hi" }))?;
/// for entry in blocking.iter(note.history("text")) {
///     assert_eq!(entry?.version(), 1);
/// }
/// blocking.run(db.close())?;
/// # Ok::<(), coconut::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Blocking(Arc<OwnRuntime>);

/// A plain runtime waits for its threads as it is dropped, and so panics if async code drops it.
#[derive(Debug)]
struct OwnRuntime {
    handle: Handle,
    /// `None` only while this is dropped.
    runtime: Option<Runtime>,
}

impl Drop for OwnRuntime {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take()
            && is_async_code()
        {
            runtime.shutdown_background();
        }
    }
}

impl Blocking {
    /// Starts a thread for background work. It serves in `spawn_blocking` too, also for a database
    /// that async code opened. Async code has no need of it, and is refused.
    pub fn new() -> Result<Self> {
        if is_async_code() {
            return Err(Error::Usage(
                "`Blocking` would block this async runtime; use `.await` here".into(),
            ));
        }
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("coconut")
            .enable_all()
            .build()
            .map_err(|error| Error::store(format!("cannot start a runtime: {error}")))?;
        Ok(Blocking(Arc::new(OwnRuntime {
            handle: runtime.handle().clone(),
            runtime: Some(runtime),
        })))
    }

    /// Waits for anything that could be awaited. Like any blocking call, it panics inside async code.
    pub fn run<F: IntoFuture>(&self, call: F) -> F::Output {
        self.0.handle.block_on(async { call.await })
    }

    /// A history, or any other stream, as a plain iterator.
    pub fn iter<S: Stream + Unpin>(&self, mut stream: S) -> impl Iterator<Item = S::Item> + use<S> {
        let mut blocking = Some(self.clone());
        std::iter::from_fn(move || {
            let item = blocking.as_ref()?.run(stream.next());
            blocking.take_if(|_| item.is_none());
            item
        })
    }
}

/// Whether this thread is polling async code, which must not block.
///
/// Tokio has no call for that, and `spawn_blocking` has a current runtime too. But only async code
/// has a budget of steps, after which it must yield. So steps are borrowed until they run out or
/// plainly never will, and each is given back as it is dropped.
pub(super) fn is_async_code() -> bool {
    /// The budget is counted in a byte.
    const MORE_THAN_ANY_BUDGET: usize = 256;
    if Handle::try_current().is_err() {
        return false;
    }

    let mut context = Context::from_waker(Waker::noop());
    let mut borrowed = Vec::with_capacity(MORE_THAN_ANY_BUDGET);
    while borrowed.len() < MORE_THAN_ANY_BUDGET {
        match tokio::task::coop::poll_proceed(&mut context) {
            Poll::Ready(step) => borrowed.push(step),
            Poll::Pending => break,
        }
    }
    let has_budget = borrowed.len() < MORE_THAN_ANY_BUDGET;

    // Each restores the budget that it found, so the first must be dropped last.
    while borrowed.pop().is_some() {}
    has_budget
}

/// Waits for `work` where the caller has no [`Blocking`]. It runs on a thread that all such calls
/// share, but a server's connections are driven by `home`, on which the database was opened.
pub(super) fn wait_for<T: Send + 'static>(
    home: &Handle,
    work: impl Future<Output = T> + Send + 'static,
) -> Result<T> {
    const PATIENCE: Duration = Duration::from_secs(5);
    static SHARED: OnceLock<Result<Blocking>> = OnceLock::new();
    let shared = SHARED.get_or_init(Blocking::new).clone()?;

    let (sender, outcome) = channel();
    let task = shared
        .0
        .handle
        .spawn(async move { sender.send(work.await).is_ok() });

    // Slow work is waited for as long as `home` shows that it is running.
    let mut sign_of_life: Option<tokio::task::JoinHandle<()>> = None;
    loop {
        match outcome.recv_timeout(PATIENCE) {
            Ok(value) => return Ok(value),
            Err(RecvTimeoutError::Disconnected) => {
                return Err(Error::store("a read was cut short"));
            }
            Err(RecvTimeoutError::Timeout) => {}
        }
        if sign_of_life.is_some_and(|sign| !sign.is_finished()) {
            task.abort();
            return Err(Error::Usage(
                "the runtime that opened this database is not running; open it through `Blocking`"
                    .into(),
            ));
        }
        sign_of_life = Some(home.spawn(async {}));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn async_code_is_told_from_blocking_code() {
        assert!(is_async_code());
        assert!(tokio::task::coop::has_budget_remaining());
        assert!(tokio::spawn(async { is_async_code() }).await.unwrap());
        assert!(!tokio::task::spawn_blocking(is_async_code).await.unwrap());
        assert!(!tokio::task::block_in_place(is_async_code));
    }
}
