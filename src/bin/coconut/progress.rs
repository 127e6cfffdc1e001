//! Progress on standard error. It is drawn only on a terminal, and cleared when dropped.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

const SPINNER_TICK: Duration = Duration::from_millis(120);

/// For reading an input, whose size a pipe does not tell.
pub fn bytes(verb: &'static str, total: Option<u64>) -> ProgressBar {
    match total {
        Some(total) => start(
            Some(total),
            verb,
            "{msg} {wide_bar} {bytes}/{total_bytes}, {eta} left",
        ),
        None => start(None, verb, "{msg} {bytes}"),
    }
}

/// For an unknown number of documents.
pub fn documents(verb: &'static str) -> ProgressBar {
    start(None, verb, "{spinner} {msg} {human_pos} documents")
}

/// Turns a bar to counting documents.
pub fn start_count(bar: &ProgressBar, verb: &'static str, total: u64) {
    bar.set_style(style(
        "{msg} {wide_bar} {human_pos}/{human_len} documents, {eta} left",
    ));
    bar.set_message(verb);
    bar.set_length(total);
    bar.reset();
}

/// Moves the count on, or starts it when `verb` changes.
pub fn show_count(bar: &ProgressBar, verb: &'static str, done: u64, total: u64) {
    if bar.message() != verb {
        start_count(bar, verb, total);
    }
    bar.update(|state| {
        state.set_len(total);
        state.set_pos(done);
    });
}

/// Shows that `work`, which reports no progress of its own, is going on.
pub async fn during<T>(verb: &'static str, work: impl IntoFuture<Output = T>) -> T {
    let bar = start(None, verb, "{spinner} {msg}, {elapsed}");
    if !bar.is_hidden() {
        bar.enable_steady_tick(SPINNER_TICK);
    }
    let outcome = work.await;
    bar.finish_and_clear();
    outcome
}

fn start(total: Option<u64>, verb: &'static str, template: &str) -> ProgressBar {
    let bar = match total {
        Some(total) => ProgressBar::new(total),
        None => ProgressBar::no_length(),
    };
    bar.with_style(style(template)).with_message(verb)
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_spinner())
}
