//! One document's revisions, wherever they lie, and its state at any of them.

use std::ops::RangeInclusive;
use std::sync::Arc;

use futures_util::TryStreamExt;

use super::Collection;
use crate::codec::json;
use crate::revision::{Head, Lineage, RevisionKey, RevisionKind, RevisionRecord, State};
use crate::store::{Batches, Order, Store, StoredDocument, gather};
use crate::value::Value;
use crate::{Error, Result};

#[derive(Clone)]
pub(super) struct Ledger {
    store: Arc<dyn Store>,
    /// Read before any of its copied revisions, so that none is missed as it moves.
    pub stored: Arc<StoredDocument>,
    pub head: Head,
    pub lineage: Lineage,
    /// The document's type and id, for messages.
    pub name: Arc<str>,
}

/// A walk over a range of versions. It fails at a gap, and ends early where history was pruned.
pub(super) struct Entries {
    ledger: Ledger,
    left: RangeInclusive<u64>,
    order: Order,
    /// How many versions to ask for next. It starts small, for callers who want only the newest.
    window: u64,
    batches: Option<Batches<Value>>,
    batch: std::vec::IntoIter<Value>,
    expected: Option<u64>,
}

impl Ledger {
    /// `None` if the document has no history.
    pub async fn open(
        collection: &Collection,
        stored: Arc<StoredDocument>,
    ) -> Result<Option<Ledger>> {
        let head = match stored.head {
            Some(head) => Some(head),
            // Another program may have replaced the document whole, head and all.
            None if !stored.is_from_python => {
                let keys = RevisionKey::of_document(&collection.target().name, stored.id());
                let newest = gather(
                    collection
                        .db()
                        .store
                        .revisions(keys, Order::NewestFirst, Some(1))
                        .await?,
                )
                .await?;
                newest
                    .first()
                    .map(|record| RevisionRecord::decode(record.view()))
                    .transpose()?
                    .map(|entry| Head::after(&entry, None))
            }
            None => None,
        };
        Ok(head.map(|head| Ledger::at(collection, stored, head)))
    }

    pub fn at(collection: &Collection, stored: Arc<StoredDocument>, head: Head) -> Ledger {
        let name = format!("{} {}", collection.schema().name(), json::show(stored.id())).into();
        Ledger {
            store: collection.db().store.clone(),
            lineage: head.lineage(&collection.target().name, stored.id()),
            stored,
            head,
            name,
        }
    }

    pub fn entries(&self, versions: RangeInclusive<u64>, order: Order) -> Entries {
        let left = *versions.start().max(&1)..=*versions.end().min(&self.head.version);
        let expected = (order == Order::NewestFirst).then_some(*left.end());
        let window = if order == Order::NewestFirst {
            16
        } else {
            u64::MAX
        };
        Entries {
            ledger: self.clone(),
            left,
            order,
            window,
            batches: None,
            batch: Vec::new().into_iter(),
            expected,
        }
    }

    /// The oldest revision that is kept.
    pub async fn oldest(&self) -> Result<RevisionRecord> {
        let copied = gather(
            self.store
                .revisions(
                    self.lineage.versions(1..=self.head.version),
                    Order::OldestFirst,
                    Some(1),
                )
                .await?,
        )
        .await?;
        let record =
            copied
                .first()
                .or(self.stored.pending.first().map(|pending| &pending.revision));
        RevisionRecord::decode(record.ok_or_else(|| self.gap(1))?.view())
    }

    pub fn gap(&self, version: u64) -> Error {
        Error::corrupt(format!(
            "revision {version} of {} is missing; run `verify`",
            self.name
        ))
    }

    pub async fn entry(&self, version: u64) -> Result<RevisionRecord> {
        if !(1..=self.head.version).contains(&version) {
            return Err(Error::no_history(format!(
                "{} has no version {version}; its newest is {}",
                self.name, self.head.version
            )));
        }
        let mut walk = Entries {
            expected: None,
            ..self.entries(version..=version, Order::NewestFirst)
        };
        match walk.next().await? {
            Some(entry) => Ok(entry),
            None => Err(match self.oldest().await? {
                oldest if oldest.pruned_since.is_some() && oldest.version() > version => {
                    Error::no_history(format!(
                        "version {version} of {} was pruned; the oldest is {}",
                        self.name,
                        oldest.version()
                    ))
                }
                _ => self.gap(version),
            }),
        }
    }

    /// The stored fields at a version, with the marks of redactions. `None` if it was deleted.
    pub async fn state_at(&self, version: u64) -> Result<Option<Value>> {
        if version == self.head.version && self.stored.is_as_we_left_it() {
            return Ok(self.stored.body().map(crate::value::View::to_value));
        }
        self.state_after(&self.entry(version).await?).await
    }

    pub async fn state_after(&self, entry: &RevisionRecord) -> Result<Option<Value>> {
        let mut state = State::default();
        if entry.whole().is_none() {
            let (mut earlier, mut last) = (
                self.entries(entry.base..=entry.version() - 1, Order::OldestFirst),
                None,
            );
            while let Some(step) = earlier.next().await? {
                if last.replace(step.version()).is_none() && step.whole().is_none() {
                    return Err(self.gap(step.version() - 1));
                }
                state.advance(&step)?;
            }
            if last != Some(entry.version() - 1) {
                return Err(self.gap(entry.version() - 1));
            }
        }
        state.advance(entry)?;
        Ok(state.to_value())
    }

    /// The revision in force at `moment`. `None` if the document had not been created yet.
    pub async fn entry_at(&self, moment: i64) -> Result<Option<RevisionRecord>> {
        let mut recent = self.entries(
            self.head.version.saturating_sub(15)..=self.head.version,
            Order::NewestFirst,
        );
        let mut later = None;
        while let Some(entry) = recent.next().await? {
            if entry.date <= moment {
                return Ok(Some(entry));
            }
            later = Some(entry);
        }
        let mut after = later.as_ref().map_or(1, RevisionRecord::version);
        let mut found = if let Some(first) = later.filter(RevisionRecord::is_first) {
            first
        } else {
            self.oldest().await?
        };
        if found.date > moment {
            let is_known_absent = found.pruned_since.map_or(
                found.kind == RevisionKind::Create && found.version() == 1,
                |since| moment < since,
            );
            let why = if found.pruned_since.is_some() {
                "was pruned up to"
            } else {
                "begins at"
            };
            let refusal = || {
                Error::no_history(format!(
                    "the history of {} {why} {}",
                    self.name,
                    json::show(Value::date(found.date).view())
                ))
            };
            return if is_known_absent {
                Ok(None)
            } else {
                Err(refusal())
            };
        }
        // A document's dates never run backwards, so they can be bisected.
        while found.version() + 1 < after {
            match self.entry(found.version().midpoint(after)).await? {
                middle if middle.date <= moment => found = middle,
                middle => after = middle.version(),
            }
        }
        Ok(Some(found))
    }
}

fn version_of(record: &Value) -> u64 {
    RevisionKey::of(record.view()).map_or(0, |key| key.version())
}

impl Entries {
    async fn next_record(&mut self) -> Result<Option<Value>> {
        loop {
            if let Some(record) = self.batch.next() {
                return Ok(Some(record));
            }
            if let Some(batches) = &mut self.batches {
                match batches.try_next().await? {
                    Some(batch) => self.batch = batch.into_iter(),
                    None => self.batches = None,
                }
            } else if self.left.is_empty() {
                return Ok(None);
            } else {
                self.open_window().await?;
            }
        }
    }

    /// Takes the next run of versions off `left`, and says whether it lies within the pending list.
    fn take_window(&mut self) -> (RangeInclusive<u64>, bool) {
        // The pending list holds the newest versions, without a hole.
        let first_pending = self
            .ledger
            .stored
            .pending
            .first()
            .map_or(u64::MAX, |first| version_of(&first.revision));
        let (start, end) = (*self.left.start(), *self.left.end());
        match self.order {
            Order::OldestFirst => {
                let is_pending = start >= first_pending;
                let last = if is_pending {
                    end
                } else {
                    end.min(first_pending - 1)
                };
                self.left = last + 1..=end;
                (start..=last, is_pending)
            }
            Order::NewestFirst => {
                let is_pending = end >= first_pending;
                let first = start.max(if is_pending {
                    first_pending
                } else {
                    end.saturating_sub(self.window - 1)
                });
                self.left = start..=first - 1;
                (first..=end, is_pending)
            }
        }
    }

    async fn open_window(&mut self) -> Result<()> {
        let (window, is_pending) = self.take_window();
        let Ledger {
            store,
            stored,
            lineage,
            ..
        } = &self.ledger;
        if !is_pending {
            self.window = self.window.saturating_mul(32);
            self.batches = Some(
                store
                    .revisions(lineage.versions(window), self.order, None)
                    .await?,
            );
            return Ok(());
        }
        let pending = stored.pending.iter().map(|pending| &pending.revision);
        let mut records: Vec<Value> = pending
            .filter(|revision| window.contains(&version_of(revision)))
            .cloned()
            .collect();
        if self.order == Order::NewestFirst {
            records.reverse();
        }
        self.batch = records.into_iter();
        Ok(())
    }

    pub fn gap_before(&self, entry: &RevisionRecord) -> Error {
        self.ledger.gap(entry.version() - 1)
    }

    /// Every record in the range, gaps or not.
    pub async fn next_unchecked(&mut self) -> Result<Option<RevisionRecord>> {
        self.next_record()
            .await?
            .map(|record| RevisionRecord::decode(record.view()))
            .transpose()
    }

    pub async fn next(&mut self) -> Result<Option<RevisionRecord>> {
        let wanted = self.expected;
        let entry = self.next_unchecked().await?;
        let missing = match (&entry, wanted, self.order) {
            (Some(entry), Some(wanted), _) => (entry.version() != wanted).then_some(wanted),
            (None, Some(wanted), Order::NewestFirst) => {
                (wanted >= *self.left.start()).then_some(wanted)
            }
            (None, Some(wanted), Order::OldestFirst) => {
                (wanted <= *self.left.end()).then_some(wanted)
            }
            (_, None, _) => None,
        };
        if let Some(version) = missing {
            return Err(self.ledger.gap(version));
        }
        self.expected = entry.as_ref().and_then(|entry| match self.order {
            Order::OldestFirst => Some(entry.version() + 1),
            Order::NewestFirst => (!entry.is_first()).then(|| entry.version() - 1),
        });
        if self.expected.is_none() {
            (self.left, self.batches, self.batch) =
                (RangeInclusive::new(1, 0), None, Vec::new().into_iter());
        }
        Ok(entry)
    }
}
