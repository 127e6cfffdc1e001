//! Knowing that a write could only wait for its own caller.
//!
//! A store with one writer gives it to a transaction. If that transaction's own work then writes
//! through another handle, each waits for the other.

/// Tells one store's writer from another's.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct WriterId(pub usize);

tokio::task_local! {
    /// The writers of the transactions whose work is being polled.
    static HELD: Vec<WriterId>;
}

/// Runs the work of a transaction that has `writer` to itself, if it has one.
pub(crate) fn holding<F: Future>(
    writer: Option<WriterId>,
    work: F,
) -> impl Future<Output = F::Output> {
    let mut held = HELD.try_with(Vec::clone).unwrap_or_default();
    held.extend(writer);
    HELD.scope(held, work)
}

pub(super) fn is_held_by_caller(writer: WriterId) -> bool {
    HELD.try_with(|held| held.contains(&writer))
        .unwrap_or(false)
}
