//! Lets this program's calls take turns at a document that they all read, change and write back.
//!
//! Of several that start from one reading, only one can win, and the others' work is wasted. Taking
//! turns is only faster: the write's own condition keeps each correct, with a turn or without.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use tokio::sync::OwnedMutexGuard;

use super::batch::{Digest, digest};
use super::collection::CollectionContext;
use crate::value::View;

/// A turn that lasts longer is not waited for. Its holder may be a long call, or waiting for us, as
/// when a hook makes the same call.
const LONGEST_TURN: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(crate) struct Turns {
    lines: Mutex<foldhash::HashMap<Digest, Weak<Line>>>,
}

#[derive(Default)]
struct Line {
    front: Arc<tokio::sync::Mutex<()>>,
    /// How many turns have begun, so that those who wait can tell whether the line moves.
    served: AtomicU64,
}

/// The turn ends when this is dropped.
pub(crate) struct Turn<'a> {
    turns: &'a Turns,
    subject: Digest,
    line: Option<Arc<Line>>,
    front: Option<OwnedMutexGuard<()>>,
}

impl CollectionContext {
    /// Waits for the other calls that pick their document by the same filter or id. A transaction
    /// takes no turn, since those calls may be waiting for it.
    pub async fn take_turn(&self, picked_by: View<'_>) -> Option<Turn<'_>> {
        if self.db().is_in_transaction() {
            return None;
        }
        let subject = digest(&[self.name().as_bytes(), picked_by.bytes].concat());
        Some(self.db().turns().wait(subject).await)
    }
}

impl Turns {
    async fn wait(&self, subject: Digest) -> Turn<'_> {
        // Made first, so that a caller who is cancelled while waiting leaves the line too.
        let mut turn = Turn {
            turns: self,
            subject,
            line: Some(self.line_for(subject)),
            front: None,
        };
        if let Some(line) = &turn.line {
            turn.front = line.reach_front().await;
        }
        turn
    }

    fn line_for(&self, subject: Digest) -> Arc<Line> {
        let mut lines = self.lines.lock().unwrap_or_else(PoisonError::into_inner);
        let entry = lines.entry(subject).or_default();
        let line = entry.upgrade().unwrap_or_default();
        *entry = Arc::downgrade(&line);
        line
    }
}

impl Line {
    /// `None` if the line has stopped moving.
    async fn reach_front(&self) -> Option<OwnedMutexGuard<()>> {
        let mut waiting = std::pin::pin!(self.front.clone().lock_owned());
        loop {
            let served = self.served.load(Relaxed);
            if let Ok(front) = tokio::time::timeout(LONGEST_TURN, &mut waiting).await {
                self.served.fetch_add(1, Relaxed);
                return Some(front);
            }
            if self.served.load(Relaxed) == served {
                return None;
            }
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let lines = self.turns.lines.lock();
        let mut lines = lines.unwrap_or_else(PoisonError::into_inner);
        if self.line.take().and_then(Arc::into_inner).is_some() {
            lines.remove(&self.subject);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn only_calls_on_one_subject_wait_for_each_other() {
        let turns = Turns::default();
        let first = turns.wait([1; 3]).await;

        assert!(turns.wait([1; 3]).now_or_never().is_none());
        assert!(turns.wait([2; 3]).now_or_never().is_some());
        drop(first);
        assert!(turns.wait([1; 3]).now_or_never().is_some());
        assert!(turns.lines.lock().unwrap().is_empty());
    }

    #[tokio::test]
    async fn a_turn_that_does_not_end_holds_nobody_up() {
        let turns = Turns::default();
        let _first = turns.wait([1; 3]).await;
        assert!(turns.wait([1; 3]).await.front.is_none());
    }
}
