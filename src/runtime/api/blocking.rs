//! The library for programs without async.

use std::future::IntoFuture;
use std::sync::Arc;

use futures_util::{Stream, StreamExt};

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
pub struct Blocking(Arc<tokio::runtime::Runtime>);

impl Blocking {
    /// Starts a thread for background work. Async code has no need of it, and is refused.
    pub fn new() -> Result<Self> {
        if tokio::runtime::Handle::try_current().is_ok() {
            return Err(Error::Usage(
                "`Blocking` would block this async runtime; use `.await` here".into(),
            ));
        }
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("coconut")
            .enable_all()
            .build();
        runtime
            .map(|runtime| Blocking(Arc::new(runtime)))
            .map_err(|error| Error::store(format!("cannot start a runtime: {error}")))
    }

    /// Waits for anything that could be awaited. Like any blocking call, it panics inside async code.
    pub fn run<F: IntoFuture>(&self, call: F) -> F::Output {
        self.0.block_on(async { call.await })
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
