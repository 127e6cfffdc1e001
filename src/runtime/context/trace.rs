//! A `tracing` span for each call. It has the type, the id, counts and time, and never a field's
//! value. An error is given by its kind alone, since messages quote values.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use tracing::field::{Empty, display};
use tracing::{Instrument, Span};

use crate::codec::json;
use crate::value::View;
use crate::{OperationId, Result};

tokio::task_local! {
    /// The innermost call that is being polled, if anybody listens.
    static CURRENT: Arc<Trace>;
}

/// One call. It reports when it is dropped, so also if it is cancelled.
struct Trace {
    span: Span,
    started: Instant,
    read: AtomicU64,
    written: AtomicU64,
    outcome: std::sync::OnceLock<&'static str>,
}

impl Trace {
    fn start(call: &str, type_name: Option<&str>) -> Option<Arc<Trace>> {
        let span = tracing::debug_span!(
            target: "coconut",
            "coconut",
            call,
            "type" = type_name,
            id = Empty,
            operation = Empty,
            read = Empty,
            written = Empty,
            outcome = Empty,
            elapsed_us = Empty,
        );
        if span.is_disabled() {
            return None;
        }
        Some(Arc::new(Trace {
            span,
            started: Instant::now(),
            read: 0.into(),
            written: 0.into(),
            outcome: std::sync::OnceLock::new(),
        }))
    }

    fn end<T>(&self, result: &Result<T>) {
        let outcome = result.as_ref().map_or_else(|error| error.code(), |_| "ok");
        self.outcome.get_or_init(|| outcome);
    }
}

impl Drop for Trace {
    fn drop(&mut self) {
        let span = &self.span;
        span.record("read", self.read.load(Relaxed));
        span.record("written", self.written.load(Relaxed));
        span.record("outcome", self.outcome.get().copied().unwrap_or("dropped"));
        span.record("elapsed_us", self.started.elapsed().as_micros() as u64);
        // Most subscribers print events, and spans only as their context.
        tracing::debug!(target: "coconut", parent: span, "finished");
    }
}

/// Runs `work` in a span.
pub(crate) async fn traced<T>(
    call: &str,
    type_name: Option<&str>,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let work = std::pin::pin!(work);
    let Some(trace) = Trace::start(call, type_name) else {
        return work.await;
    };
    let work = work.instrument(trace.span.clone());
    CURRENT
        .scope(trace.clone(), work)
        .inspect(|result| trace.end(result))
        .await
}

/// The same for a stream, whose items are counted as read.
pub(crate) fn traced_stream<T: Send + 'static>(
    call: &str,
    type_name: Option<&str>,
    mut items: BoxStream<'static, Result<T>>,
) -> BoxStream<'static, Result<T>> {
    let Some(trace) = Trace::start(call, type_name) else {
        return items;
    };
    let counted = stream::poll_fn(move |context| {
        let _entered = trace.span.enter();
        let polled = CURRENT.sync_scope(trace.clone(), || items.poll_next_unpin(context));
        match std::task::ready!(polled) {
            Some(Ok(item)) => {
                trace.read.fetch_add(1, Relaxed);
                Some(Ok(item)).into()
            }
            Some(failed) => {
                trace.end(&failed);
                Some(failed).into()
            }
            None => {
                trace.end(&Ok(()));
                None.into()
            }
        }
    });
    counted.boxed()
}

fn with_current(note: impl FnOnce(&Trace)) {
    // Outside a traced call there is nobody to tell.
    let _ = CURRENT.try_with(|trace| note(trace));
}

/// The call is about this one document.
pub(crate) fn note_id(id: View<'_>) {
    with_current(|trace| {
        trace.span.record("id", json::show(id));
    });
}

pub(crate) fn note_operation(operation: OperationId) {
    with_current(|trace| {
        trace.span.record("operation", display(operation));
    });
}

pub(crate) fn count_read(documents: u64) {
    with_current(|trace| {
        trace.read.fetch_add(documents, Relaxed);
    });
}

pub(crate) fn count_written(documents: u64) {
    with_current(|trace| {
        trace.written.fetch_add(documents, Relaxed);
    });
}
