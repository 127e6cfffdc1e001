//! One document's history, and its state at any version or moment.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::walk::{ReadAhead, RevisionSource, RevisionWalk, version_of};
use crate::codec::json;
use crate::revision::{Head, KeyRange, Lineage, RevisionKey, RevisionKind, RevisionRecord, State};
use crate::runtime::context::{CollectionContext, DatabaseContext};
use crate::store::{Order, Store, StoredDocument, gather};
use crate::value::{Value, View};
use crate::{Error, Result};

pub(crate) const ALL_VERSIONS: RangeInclusive<u64> = 1..=u64::MAX;

/// How many of the newest revisions are read in one request before a date is searched for.
pub(super) const RECENT_REVISIONS: u64 = 16;

/// A document's history as far as `head`. Later saves do not show in it.
#[derive(Clone)]
pub(crate) struct Ledger {
    source: RevisionSource,
    pub head: Head,
}

impl Ledger {
    /// The history that ends at `head`, whether or not the document carries that.
    pub fn at(collection: &CollectionContext, stored: Arc<StoredDocument>, head: Head) -> Ledger {
        let source = RevisionSource {
            store: collection.db().store.clone(),
            lineage: head.lineage(collection.name(), stored.id()),
            label: collection.label(stored.id()).into(),
            document: stored,
            read_ahead: None,
        };
        Ledger { source, head }
    }

    /// The same for the document that `record` is of, whose type the schemas may no longer have.
    pub fn of_record(
        db: &DatabaseContext,
        record: &RevisionRecord,
        stored: Arc<StoredDocument>,
        head: Head,
    ) -> Ledger {
        let source = RevisionSource {
            store: db.store.clone(),
            lineage: record.key.lineage(),
            label: format!("{} {}", record.type_name, json::show(record.id.view())).into(),
            document: stored,
            read_ahead: None,
        };
        Ledger { source, head }
    }

    /// The history up to `record`, where no stored document carries it.
    pub fn ending_with(db: &DatabaseContext, record: &RevisionRecord) -> Ledger {
        let head = Head::without_document(record);
        let stand_in = Arc::new(StoredDocument::new(record.id.view(), None, head));
        Ledger::of_record(db, record, stand_in, head)
    }

    /// The document's own history first, and then those of any earlier lives of its id that
    /// another program cut off, newest first.
    pub async fn of_every_life(
        collection: &CollectionContext,
        id: View<'_>,
        stored: Option<&Arc<StoredDocument>>,
    ) -> Result<Vec<Ledger>> {
        let mut ledgers = Vec::new();
        if let Some(stored) = stored
            && let Some(head) = stored.head
        {
            ledgers.push(Ledger::at(collection, stored.clone(), head));
        }

        let store = collection.store();
        let mut keys = RevisionKey::of_document(collection.name(), id);
        while let Some(newest) = first_among(store, keys.clone(), Order::NewestFirst).await? {
            let lineage = newest.key.lineage();
            // No revision has version 0, so this leaves exactly the earlier lives.
            keys = *keys.start()..=lineage.at(0);

            if ledgers.iter().all(|ledger| ledger.lineage() != lineage) {
                ledgers.push(Ledger::ending_with(collection.db(), &newest));
            }
        }
        Ok(ledgers)
    }

    /// The document as it was read.
    pub fn document(&self) -> &Arc<StoredDocument> {
        &self.source.document
    }

    pub fn lineage(&self) -> Lineage {
        self.source.lineage
    }

    /// The document's type and id, for messages.
    pub fn label(&self) -> &str {
        &self.source.label
    }

    /// From this version on, its revisions are in memory.
    pub(super) fn first_held_version(&self) -> u64 {
        self.source
            .first_held_version()
            .unwrap_or(self.head.version + 1)
    }

    /// Takes all that the store has from `first_version` up to what it holds already.
    pub(super) fn hold(&mut self, first_version: u64, mut records: Vec<Value>) {
        if let Some(later) = &self.source.read_ahead {
            records.extend_from_slice(&later.records);
        }
        self.source.read_ahead = Some(Arc::new(ReadAhead {
            first_version,
            records,
        }));
    }

    /// The base of `version`, if that revision is in memory.
    pub(super) fn held_base_of(&self, version: u64) -> Option<u64> {
        let record = self
            .source
            .held()
            .find(|held| version_of(held) == version)?;
        record.view().get("base")?.as_int()?.try_into().ok()
    }

    /// Those of `versions` that the history has.
    pub fn walk(&self, versions: RangeInclusive<u64>, order: Order) -> RevisionWalk {
        let first = (*versions.start()).max(1);
        let last = (*versions.end()).min(self.head.version);
        RevisionWalk::new(self.source.clone(), first..=last, order)
    }

    /// The oldest revision that is kept.
    pub async fn oldest(&self) -> Result<RevisionRecord> {
        // The oldest that was read ahead is the oldest of all if it says so.
        if let Some(record) = self
            .source
            .read_ahead
            .as_ref()
            .and_then(|held| held.records.first())
        {
            let revision = RevisionRecord::decode(record.view())?;
            if revision.is_first() {
                return Ok(revision);
            }
        }

        let keys = self.lineage().versions(1..=self.head.version);
        if let Some(copied) = first_among(&*self.source.store, keys, Order::OldestFirst).await? {
            return Ok(copied);
        }
        match self.document().pending.first() {
            Some(pending) => RevisionRecord::decode(pending.revision.view()),
            None => Err(self.source.gap(1)),
        }
    }

    /// The revision that made `version`, or an error that says why there is none.
    pub async fn revision(&self, version: u64) -> Result<RevisionRecord> {
        if !(1..=self.head.version).contains(&version) {
            return Err(Error::no_history(format!(
                "{} has no version {version}; its newest is {}",
                self.label(),
                self.head.version
            )));
        }

        let mut walk = self.walk(version..=version, Order::NewestFirst);
        if let Some(revision) = walk.next_despite_gaps().await? {
            return Ok(revision);
        }

        let oldest = self.oldest().await?;
        if oldest.pruned_since.is_some() && oldest.version() > version {
            return Err(Error::no_history(format!(
                "version {version} of {} was pruned; the oldest is {}",
                self.label(),
                oldest.version()
            )));
        }
        Err(self.source.gap(version))
    }

    /// The stored fields at a version, with the marks of redactions. `None` if it was deleted.
    pub async fn state_at(&self, version: u64) -> Result<Option<Value>> {
        if version == self.head.version && self.document().is_as_we_left_it() {
            return Ok(self.document().body().map(View::to_value));
        }
        self.state_after(&self.revision(version).await?).await
    }

    /// The same for a revision that is at hand: it replays from that revision's base.
    pub async fn state_after(&self, revision: &RevisionRecord) -> Result<Option<Value>> {
        let mut state = if revision.whole().is_some() {
            State::default()
        } else {
            self.replay(revision.base..=revision.version() - 1).await?
        };
        state.advance(revision)?;
        Ok(state.to_value())
    }

    async fn replay(&self, versions: RangeInclusive<u64>) -> Result<State> {
        let mut state = State::default();
        let mut reached = None;

        let mut walk = self.walk(versions.clone(), Order::OldestFirst);
        while let Some(revision) = walk.next().await? {
            // It starts at the base, or at a prune's baseline. Both hold the whole document.
            if reached.is_none() && revision.whole().is_none() {
                return Err(walk.gap_before(&revision));
            }
            state.advance(&revision)?;
            reached = Some(revision.version());
        }

        if reached != Some(*versions.end()) {
            return Err(self.source.gap(*versions.end()));
        }
        Ok(state)
    }

    /// The revision in force at `moment`. `None` if the document had not been created yet.
    pub async fn revision_at(&self, moment: i64) -> Result<Option<RevisionRecord>> {
        // Most questions are about the recent past.
        let first_recent = self.head.version.saturating_sub(RECENT_REVISIONS - 1);
        let mut recent = self.walk(first_recent..=self.head.version, Order::NewestFirst);
        let mut oldest_read = None;
        while let Some(revision) = recent.next().await? {
            if revision.date <= moment {
                return Ok(Some(revision));
            }
            oldest_read = Some(revision);
        }

        let too_late = oldest_read.as_ref().map_or(1, RevisionRecord::version);
        let oldest = match oldest_read {
            Some(revision) if revision.is_first() => revision,
            _ => self.oldest().await?,
        };
        if oldest.date > moment {
            self.check_absent_at(moment, &oldest)?;
            return Ok(None);
        }
        self.bisect(moment, oldest, too_late).await.map(Some)
    }

    /// Before the `oldest` revision, the document either did not exist or is unknown.
    fn check_absent_at(&self, moment: i64, oldest: &RevisionRecord) -> Result<()> {
        let why = match oldest.pruned_since {
            Some(created) if moment < created => return Ok(()),
            Some(_) => "was pruned up to",
            None if oldest.kind == RevisionKind::Create && oldest.version() == 1 => return Ok(()),
            None => "begins at",
        };
        Err(Error::no_history(format!(
            "the history of {} {why} {}",
            self.label(),
            json::show(Value::date(oldest.date).view())
        )))
    }

    /// A document's dates never run backwards. Throughout, `in_time` is dated `moment` or earlier,
    /// and the version `too_late` is dated later.
    async fn bisect(
        &self,
        moment: i64,
        mut in_time: RevisionRecord,
        mut too_late: u64,
    ) -> Result<RevisionRecord> {
        while in_time.version() + 1 < too_late {
            let middle = self.revision(in_time.version().midpoint(too_late)).await?;
            if middle.date <= moment {
                in_time = middle;
            } else {
                too_late = middle.version();
            }
        }
        Ok(in_time)
    }
}

/// The first of the copied revisions among `keys`.
async fn first_among(
    store: &dyn Store,
    keys: KeyRange,
    order: Order,
) -> Result<Option<RevisionRecord>> {
    let found = gather(store.revisions(keys, order, Some(1)).await?).await?;
    match found.first() {
        Some(record) => Ok(Some(RevisionRecord::decode(record.view())?)),
        None => Ok(None),
    }
}
