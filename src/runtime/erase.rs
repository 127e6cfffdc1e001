//! Removing revisions: prune and purge, and what they share with `redact`.

use std::sync::Arc;

use bson::Bson;
use bson::oid::ObjectId;
use futures_util::TryStreamExt;

use super::attachment::collect_ids;
use super::ledger::Ledger;
use super::{Action, Collection, Written};
use crate::revision::{Head, RevisionKey, RevisionKind, RevisionRecord};
use crate::store::{Erasure, ErasureKind, Order, StoredDocument, gather};
use crate::value::{Edit, Value, View};
use crate::{Error, Result};

/// The options of [`Collection::prune`].
#[derive(Debug, Default)]
pub struct Prune {
    before: Option<i64>,
    keep: Option<u64>,
    id: Option<Bson>,
}

/// What [`Collection::prune`] removed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pruned {
    /// How many documents lost revisions.
    pub documents: u64,
    /// How many revisions went.
    pub revisions: u64,
}

impl<T> Action<'_, T, Prune> {
    /// Keeps all that is needed to read `moment` and later.
    pub fn before(mut self, moment: impl Into<bson::DateTime>) -> Self {
        self.options.before = Some(moment.into().timestamp_millis());
        self
    }

    /// Keeps at least the newest `count` revisions of each document.
    pub fn keep(mut self, count: u64) -> Self {
        self.options.keep = Some(count.max(1));
        self
    }

    /// Prunes only this document.
    pub fn id(mut self, id: impl Into<Bson>) -> Self {
        self.options.id = Some(id.into());
        self
    }
}

/// The options of [`Collection::purge`]. There are none of its own yet.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Purge;

/// What [`Collection::purge`] did beside erasing.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Purged {
    /// If the document was live: its deletion, with all that the delete rules changed.
    pub deletion: Option<Written>,
}

pub(super) type FileIds = foldhash::HashSet<ObjectId>;

impl Collection {
    pub(super) fn check_erasable(&self) -> Result<()> {
        self.db().check_writable()?;
        self.db().open_transaction().map_or(Ok(()), |_| {
            Err(Error::Usage(
                "history cannot be erased inside a transaction".into(),
            ))
        })
    }

    /// The document's ledger, and those of any earlier lives that another program cut off.
    pub(super) async fn all_ledgers(
        &self,
        id: View<'_>,
        stored: Option<&Arc<StoredDocument>>,
    ) -> Result<Vec<Ledger>> {
        let mut ledgers: Vec<Ledger> = stored
            .and_then(|stored| Some(Ledger::at(self, stored.clone(), stored.head?)))
            .into_iter()
            .collect();
        let mut keys = RevisionKey::of_document(&self.target().name, id);
        while let Some(record) = gather(
            self.db()
                .store
                .revisions(keys.clone(), Order::NewestFirst, Some(1))
                .await?,
        )
        .await?
        .pop()
        {
            let newest = RevisionRecord::decode(record.view())?;
            keys = *keys.start()..=newest.key.lineage().at(0);
            if ledgers
                .iter()
                .all(|ledger| ledger.lineage != newest.key.lineage())
            {
                let head = Head {
                    fingerprint: 1,
                    ..Head::after(&newest, None)
                };
                ledgers.push(Ledger::at(
                    self,
                    Arc::new(StoredDocument::new(id, None, head)),
                    head,
                ));
            }
        }
        Ok(ledgers)
    }

    /// Erases, and notes the attachments that the erased revisions named.
    pub(super) async fn erase(
        &self,
        ledger: &Ledger,
        through: u64,
        kind: ErasureKind,
        files: &mut FileIds,
    ) -> Result<()> {
        let (mut entries, mut ids) = (
            ledger.entries(1..=through, Order::OldestFirst),
            FileIds::default(),
        );
        while let Some(entry) = entries.next_unchecked().await? {
            entry
                .edits
                .iter()
                .flat_map(|edit| edit.before.iter().chain(&edit.after))
                .for_each(|value| collect_ids(value.view(), &mut ids));
        }
        files.extend(self.db().attachments_among(ids).await?.into_keys());
        self.db()
            .store
            .erase(
                self.target(),
                Erasure {
                    id: ledger.stored.id().to_value(),
                    lineage: ledger.lineage,
                    kind,
                },
            )
            .await
    }

    /// Removes old revisions, [by age](Action::before), [by count](Action::keep) or both. The
    /// oldest one that is kept becomes a baseline, which holds the whole document.
    pub fn prune(&self) -> Action<'static, Pruned, Prune> {
        self.act(|collection, options: Prune| async move {
            collection.check_erasable()?;
            if options.before.is_none() && options.keep.is_none() {
                return Err(Error::Usage(
                    "say what to prune: revisions before a date, or all but the newest few".into(),
                ));
            }
            let (mut pruned, mut files) = (Pruned::default(), FileIds::default());
            if let Some(id) = &options.id {
                collection
                    .prune_one(
                        collection.load_any(id).await?.stored,
                        &options,
                        &mut pruned,
                        &mut files,
                    )
                    .await?;
            } else {
                let mut batches = collection.everything().await?;
                while let Some(batch) = batches.try_next().await? {
                    for stored in batch.into_iter().filter(|stored| {
                        stored
                            .body()
                            .map_or(collection.schema().parent_name().is_none(), |body| {
                                collection.includes(body)
                            })
                    }) {
                        collection
                            .prune_one(Arc::new(stored), &options, &mut pruned, &mut files)
                            .await?;
                    }
                }
            }
            collection.db().delete_unused(files).await.map(|()| pruned)
        })
    }

    async fn prune_one(
        &self,
        stored: Arc<StoredDocument>,
        options: &Prune,
        pruned: &mut Pruned,
        files: &mut FileIds,
    ) -> Result<()> {
        let Some(ledger) = stored
            .head
            .filter(|head| head.version > 1)
            .map(|head| Ledger::at(self, stored, head))
        else {
            return Ok(());
        };
        let (mut floor, oldest) = (
            (ledger.head.version + 1).saturating_sub(options.keep.unwrap_or(1)),
            ledger.oldest().await?,
        );
        if let Some(moment) = options.before {
            floor = floor.min(if moment < oldest.date {
                0
            } else {
                ledger
                    .entry_at(moment)
                    .await?
                    .map_or(0, |entry| entry.version())
            });
        }
        if floor <= oldest.version() {
            return Ok(());
        }
        let entry = ledger.entry(floor).await?;
        let edits = vec![Edit::new(
            Vec::new(),
            None,
            ledger.state_after(&entry).await?.as_ref().map(Value::view),
        )];
        let since = oldest
            .pruned_since
            .unwrap_or(if oldest.kind == RevisionKind::Create {
                oldest.date
            } else {
                i64::MIN
            });
        let baseline = RevisionRecord {
            edits,
            snapshot: None,
            base: floor,
            pruned_since: Some(since),
            ..entry
        };
        self.erase(&ledger, floor, ErasureKind::Prune(baseline.encode()), files)
            .await?;
        self.redact_again(&ledger, floor, files).await?;
        (pruned.documents, pruned.revisions) = (
            pruned.documents + 1,
            pruned.revisions + floor - oldest.version(),
        );
        Ok(())
    }

    /// Removes a document and all its history. A live one is deleted first, under its delete rules.
    pub fn purge(&self, id: impl Into<Bson>) -> Action<'static, Purged, Purge> {
        let id = id.into();
        self.act(|collection, Purge| async move {
            collection.check_erasable()?;
            let (mut files, mut is_found, mut purged) =
                (FileIds::default(), false, Purged::default());
            loop {
                let stored = collection.find_stored(&id).await?;
                match &stored {
                    Some(stored) if stored.is_live => {
                        purged.deletion = Some(collection.delete(&id).await?)
                    }
                    Some(stored) if stored.head.is_none() => drop(
                        collection
                            .record_findings(
                                &mut collection.db().operation()?,
                                std::slice::from_ref(stored),
                            )
                            .await?,
                    ),
                    _ => {
                        let keys = match &stored {
                            Some(stored) => vec![stored.id().to_value()],
                            None => collection.spellings(&id)?,
                        };
                        let mut ledgers = Vec::new();
                        for key in keys {
                            ledgers
                                .extend(collection.all_ledgers(key.view(), stored.as_ref()).await?);
                        }
                        if ledgers.is_empty() {
                            return if is_found {
                                collection.db().delete_unused(files).await.map(|()| purged)
                            } else {
                                Err(collection.not_found(&id))
                            };
                        }
                        for ledger in ledgers {
                            let kind = ErasureKind::Purge {
                                through: ledger.head.version,
                                tombstone: Some(ledger.head),
                            };
                            collection
                                .erase(&ledger, ledger.head.version, kind, &mut files)
                                .await?;
                        }
                        is_found = true;
                    }
                }
            }
        })
    }
}
