//! A walk over a run of one document's revisions, wherever they lie.
//!
//! The newest may still be pending in the document; the rest are in the store. The document was
//! read first, so a revision that is copied out meanwhile is still in the reading that we hold.

use std::ops::RangeInclusive;
use std::sync::Arc;

use futures_util::TryStreamExt;

use crate::revision::{Lineage, RevisionKey, RevisionRecord};
use crate::store::{Batches, Order, Store, StoredDocument};
use crate::value::Value;
use crate::{Error, Result};

/// Most walks from the newest revision stop after a few, so the first request is small.
const FIRST_WINDOW: u64 = 16;
const WINDOW_GROWTH: u64 = 32;

const NO_VERSIONS: RangeInclusive<u64> = RangeInclusive::new(1, 0);

/// Where one document's revisions lie.
#[derive(Clone)]
pub(crate) struct RevisionSource {
    pub store: Arc<dyn Store>,
    /// Read before any of its copied revisions.
    pub document: Arc<StoredDocument>,
    pub lineage: Lineage,
    /// The document's type and id, for messages.
    pub label: Arc<str>,
}

impl RevisionSource {
    pub fn gap(&self, version: u64) -> Error {
        Error::corrupt(format!(
            "revision {version} of {} is missing; run `verify`",
            self.label
        ))
    }

    /// The pending list holds the newest versions without a hole, so this splits history in two.
    fn first_pending_version(&self) -> Option<u64> {
        let first = self.document.pending.first()?;
        Some(version_of(&first.revision))
    }

    fn pending_among(&self, versions: &RangeInclusive<u64>, order: Order) -> Vec<Value> {
        let mut records = Vec::new();
        for pending in &self.document.pending {
            if versions.contains(&version_of(&pending.revision)) {
                records.push(pending.revision.clone());
            }
        }
        if order == Order::NewestFirst {
            records.reverse();
        }
        records
    }
}

fn version_of(record: &Value) -> u64 {
    RevisionKey::of(record.view()).map_or(0, |key| key.version())
}

/// A run of versions that one request can read.
#[derive(Debug, PartialEq)]
enum Window {
    Pending(RangeInclusive<u64>),
    Copied(RangeInclusive<u64>),
}

/// The versions that a walk has not asked for yet.
struct Unread {
    versions: RangeInclusive<u64>,
    order: Order,
    /// How many copied versions a walk from the newest asks for next.
    window_size: u64,
}

impl Unread {
    fn take_window(&mut self, first_pending: Option<u64>) -> Option<Window> {
        if self.versions.is_empty() {
            return None;
        }
        let start = *self.versions.start();
        let end = *self.versions.end();
        let first_pending = first_pending.filter(|&first| first <= end);

        let window = match (self.order, first_pending) {
            (_, Some(first)) if first <= start => Window::Pending(start..=end),
            (Order::OldestFirst, Some(first)) => Window::Copied(start..=first - 1),
            (Order::OldestFirst, None) => Window::Copied(start..=end),
            (Order::NewestFirst, Some(first)) => Window::Pending(first..=end),
            (Order::NewestFirst, None) => {
                let first = start.max(end.saturating_sub(self.window_size - 1));
                self.window_size = self.window_size.saturating_mul(WINDOW_GROWTH);
                Window::Copied(first..=end)
            }
        };

        let (Window::Pending(taken) | Window::Copied(taken)) = &window;
        self.versions = match self.order {
            Order::OldestFirst => taken.end() + 1..=end,
            Order::NewestFirst => start..=taken.start() - 1,
        };
        Some(window)
    }
}

pub(crate) struct RevisionWalk {
    source: RevisionSource,
    unread: Unread,
    /// The rest of the current window, if that is in the store.
    batches: Option<Batches<Value>>,
    batch: std::vec::IntoIter<Value>,
    /// The version that must come next. A walk from the oldest may start anywhere, since history
    /// may have been pruned.
    expected: Option<u64>,
}

impl RevisionWalk {
    /// `versions` starts at 1 or later, and ends at the document's version or earlier.
    pub(super) fn new(source: RevisionSource, versions: RangeInclusive<u64>, order: Order) -> Self {
        let expected = (order == Order::NewestFirst).then_some(*versions.end());
        RevisionWalk {
            source,
            unread: Unread {
                versions,
                order,
                window_size: FIRST_WINDOW,
            },
            batches: None,
            batch: Vec::new().into_iter(),
            expected,
        }
    }

    /// The next revision. It fails at a gap, and ends early where history was pruned.
    pub async fn next(&mut self) -> Result<Option<RevisionRecord>> {
        let Some(revision) = self.next_despite_gaps().await? else {
            return match self.expected.take() {
                Some(expected) if self.is_within_range(expected) => Err(self.source.gap(expected)),
                _ => Ok(None),
            };
        };

        if let Some(expected) = self.expected
            && revision.version() != expected
        {
            return Err(self.source.gap(expected));
        }

        match self.unread.order {
            Order::OldestFirst => self.expected = Some(revision.version() + 1),
            // An interrupted prune may have left older ones, which no longer count.
            Order::NewestFirst if revision.is_first() => self.stop(),
            Order::NewestFirst => self.expected = Some(revision.version() - 1),
        }
        Ok(Some(revision))
    }

    /// The next revision that is there, for work that must reach all that is left of a history.
    pub async fn next_despite_gaps(&mut self) -> Result<Option<RevisionRecord>> {
        match self.next_encoded().await? {
            Some(record) => Ok(Some(RevisionRecord::decode(record.view())?)),
            None => Ok(None),
        }
    }

    pub fn gap_before(&self, revision: &RevisionRecord) -> Error {
        self.source.gap(revision.version() - 1)
    }

    /// The far end of `unread.versions` never moves.
    fn is_within_range(&self, version: u64) -> bool {
        match self.unread.order {
            Order::OldestFirst => version <= *self.unread.versions.end(),
            Order::NewestFirst => version >= *self.unread.versions.start(),
        }
    }

    fn stop(&mut self) {
        self.unread.versions = NO_VERSIONS;
        self.batches = None;
        self.batch = Vec::new().into_iter();
        self.expected = None;
    }

    async fn next_encoded(&mut self) -> Result<Option<Value>> {
        loop {
            if let Some(record) = self.batch.next() {
                return Ok(Some(record));
            }

            if let Some(batches) = &mut self.batches {
                match batches.try_next().await? {
                    Some(batch) => self.batch = batch.into_iter(),
                    None => self.batches = None,
                }
                continue;
            }

            let order = self.unread.order;
            match self.unread.take_window(self.source.first_pending_version()) {
                None => return Ok(None),
                Some(Window::Pending(versions)) => {
                    self.batch = self.source.pending_among(&versions, order).into_iter();
                }
                Some(Window::Copied(versions)) => {
                    let keys = self.source.lineage.versions(versions);
                    self.batches = Some(self.source.store.revisions(keys, order, None).await?);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Window::{Copied, Pending};
    use super::*;

    fn windows(versions: RangeInclusive<u64>, order: Order, pending: Option<u64>) -> Vec<Window> {
        let mut unread = Unread {
            versions,
            order,
            window_size: FIRST_WINDOW,
        };
        std::iter::from_fn(|| unread.take_window(pending)).collect()
    }

    #[test]
    fn from_the_oldest_the_store_is_asked_once() {
        assert_eq!(
            windows(1..=1000, Order::OldestFirst, Some(998)),
            [Copied(1..=997), Pending(998..=1000)]
        );
    }

    #[test]
    fn from_the_newest_the_windows_grow() {
        assert_eq!(
            windows(1..=1000, Order::NewestFirst, Some(998)),
            [
                Pending(998..=1000),
                Copied(982..=997),
                Copied(470..=981),
                Copied(1..=469)
            ]
        );
    }

    #[test]
    fn a_run_on_one_side_of_the_pending_list_stays_there() {
        for order in [Order::OldestFirst, Order::NewestFirst] {
            assert_eq!(windows(5..=6, order, Some(4)), [Pending(5..=6)]);
            assert_eq!(windows(2..=3, order, Some(4)), [Copied(2..=3)]);
            assert_eq!(windows(NO_VERSIONS, order, None), []);
        }
    }
}
