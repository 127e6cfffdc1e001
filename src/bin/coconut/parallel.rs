//! Work on all cores that keeps the order of its input.

use std::sync::mpsc::sync_channel;
use std::thread;

use crate::STACK_BYTES;
use crate::failure::{Failure, Result};

/// Gives `consume` the result of `work` for each item, in order.
///
/// Items are dealt to the workers in turn and collected in the same turn, through channels of one
/// place, so a few items for each core are all that is ever in memory.
pub fn map_in_order<T: Send, U: Send>(
    items: impl Iterator<Item = T> + Send,
    work: impl Fn(T) -> U + Sync,
    consume: impl FnMut(U) -> Result,
) -> Result {
    let builder = || thread::Builder::new().stack_size(STACK_BYTES);
    let no_thread = |error| Failure::io("cannot start a thread", &error);
    thread::scope(|scope| {
        let (mut inboxes, mut outboxes) = (Vec::new(), Vec::new());
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            let ((inbox, jobs), (results, outbox)) = (sync_channel(1), sync_channel(1));
            let work = &work;
            let serve = move || {
                jobs.into_iter()
                    .all(|item| results.send(work(item)).is_ok())
            };
            builder().spawn_scoped(scope, serve).map_err(no_thread)?;
            inboxes.push(inbox);
            outboxes.push(outbox);
        }
        let deal = move || {
            items
                .zip(inboxes.iter().cycle())
                .all(|(item, inbox)| inbox.send(item).is_ok())
        };
        builder().spawn_scoped(scope, deal).map_err(no_thread)?;
        outboxes
            .iter()
            .cycle()
            .map_while(|outbox| outbox.recv().ok())
            .try_for_each(consume)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_keep_their_order() {
        let mut results = Vec::new();
        let keep = |result| {
            results.push(result);
            Ok(())
        };
        assert!(map_in_order(0..1000, |item| item * 2, keep).is_ok());
        assert!(results.into_iter().eq((0..2000).step_by(2)));
    }

    #[test]
    fn a_failure_stops_an_endless_input() {
        let outcome = map_in_order(0_u64.., |item| item, |_| Err(Failure::ClosedPipe));
        assert!(matches!(outcome, Err(Failure::ClosedPipe)));
    }
}
