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
    mut consume: impl FnMut(U) -> Result,
) -> Result {
    let work = &work;
    // A thread ends when either of its channels closes, so a failure here stops them all.
    thread::scope(|scope| {
        let mut inboxes = Vec::new();
        let mut outboxes = Vec::new();
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            let (inbox, jobs) = sync_channel(1);
            let (results, outbox) = sync_channel(1);
            spawn(scope, move || {
                for item in jobs {
                    if results.send(work(item)).is_err() {
                        break;
                    }
                }
            })?;
            inboxes.push(inbox);
            outboxes.push(outbox);
        }

        spawn(scope, move || {
            for (item, inbox) in items.zip(inboxes.iter().cycle()) {
                if inbox.send(item).is_err() {
                    break;
                }
            }
        })?;

        // The first worker to run dry is the one that the next item would have gone to.
        for outbox in outboxes.iter().cycle() {
            let Ok(result) = outbox.recv() else {
                break;
            };
            consume(result)?;
        }
        Ok(())
    })
}

fn spawn<'scope>(
    scope: &'scope thread::Scope<'scope, '_>,
    task: impl FnOnce() + Send + 'scope,
) -> Result {
    let builder = thread::Builder::new().stack_size(STACK_BYTES);
    match builder.spawn_scoped(scope, task) {
        Ok(_) => Ok(()),
        Err(error) => Err(Failure::io("cannot start a thread", &error)),
    }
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
