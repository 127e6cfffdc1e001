//! A walk over a run of one document's revisions, wherever they lie.
//!
//! The newest may still be pending in the document; the rest are in the store. The document was
//! read first, so a revision that is copied out meanwhile is still in the reading that we hold.
//! Those just before the pending ones may have been [read ahead](super::read_ahead), and are held too.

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
    pub read_ahead: Option<Arc<ReadAhead>>,
}

/// All that the store has from one version up to the pending ones, oldest first.
pub(crate) struct ReadAhead {
    pub first_version: u64,
    pub records: Vec<Value>,
}

impl RevisionSource {
    pub fn gap(&self, version: u64) -> Error {
        Error::corrupt(format!(
            "revision {version} of {} is missing; run `verify`",
            self.label
        ))
    }

    /// From this version on, the store need not be asked. The pending list has no hole.
    pub fn first_held_version(&self) -> Option<u64> {
        match &self.read_ahead {
            Some(read_ahead) => Some(read_ahead.first_version),
            None => Some(version_of(&self.document.pending.first()?.revision)),
        }
    }

    /// The encoded revisions from that version on, oldest first.
    pub fn held(&self) -> impl Iterator<Item = &Value> {
        let copied = self.read_ahead.iter().flat_map(|held| &held.records);
        let pending = self.document.pending.iter();
        copied.chain(pending.map(|pending| &pending.revision))
    }

    fn held_among(&self, versions: &RangeInclusive<u64>, order: Order) -> Vec<Value> {
        let mut records = Vec::new();
        for record in self.held() {
            if versions.contains(&version_of(record)) {
                records.push(record.clone());
            }
        }
        if order == Order::NewestFirst {
            records.reverse();
        }
        records
    }
}

pub(super) fn version_of(record: &Value) -> u64 {
    RevisionKey::of(record.view()).map_or(0, |key| key.version())
}

/// A run of versions that one request can read.
#[derive(Debug, PartialEq)]
enum Window {
    Held(RangeInclusive<u64>),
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
    fn take_window(&mut self, first_held: Option<u64>) -> Option<Window> {
        if self.versions.is_empty() {
            return None;
        }
        let start = *self.versions.start();
        let end = *self.versions.end();
        let first_held = first_held.filter(|&first| first <= end);

        let window = match (self.order, first_held) {
            (_, Some(first)) if first <= start => Window::Held(start..=end),
            (Order::OldestFirst, Some(first)) => Window::Copied(start..=first - 1),
            (Order::OldestFirst, None) => Window::Copied(start..=end),
            (Order::NewestFirst, Some(first)) => Window::Held(first..=end),
            (Order::NewestFirst, None) => {
                let first = start.max(end.saturating_sub(self.window_size - 1));
                self.window_size = self.window_size.saturating_mul(WINDOW_GROWTH);
                Window::Copied(first..=end)
            }
        };

        let (Window::Held(taken) | Window::Copied(taken)) = &window;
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
            match self.unread.take_window(self.source.first_held_version()) {
                None => return Ok(None),
                Some(Window::Held(versions)) => {
                    self.batch = self.source.held_among(&versions, order).into_iter();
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
    use super::Window::{Copied, Held};
    use super::*;

    fn windows(versions: RangeInclusive<u64>, order: Order, held: Option<u64>) -> Vec<Window> {
        let mut unread = Unread {
            versions,
            order,
            window_size: FIRST_WINDOW,
        };
        std::iter::from_fn(|| unread.take_window(held)).collect()
    }

    #[test]
    fn from_the_oldest_the_store_is_asked_once() {
        assert_eq!(
            windows(1..=1000, Order::OldestFirst, Some(998)),
            [Copied(1..=997), Held(998..=1000)]
        );
    }

    #[test]
    fn from_the_newest_the_windows_grow() {
        assert_eq!(
            windows(1..=1000, Order::NewestFirst, Some(998)),
            [
                Held(998..=1000),
                Copied(982..=997),
                Copied(470..=981),
                Copied(1..=469)
            ]
        );
    }

    #[test]
    fn a_run_on_one_side_of_those_held_stays_there() {
        for order in [Order::OldestFirst, Order::NewestFirst] {
            assert_eq!(windows(5..=6, order, Some(4)), [Held(5..=6)]);
            assert_eq!(windows(2..=3, order, Some(4)), [Copied(2..=3)]);
            assert_eq!(windows(NO_VERSIONS, order, None), []);
        }
    }
}
