//! Replays all history against the live documents.

use std::fmt;
use std::sync::Arc;

use bson::Bson;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::batch::{Digest, digest};
use super::commit::Draft;
use super::ledger::Ledger;
use super::loaded::Loaded;
use super::redact::Scope;
use super::{Action, Collection, Database};
use crate::codec::{json, printable};
use crate::revision::{Head, RevisionKey, RevisionKind, RevisionRecord, State};
use crate::store::{Order, StoredDocument, gather};
use crate::value::{View, show_steps};
use crate::words::words;
use crate::{Error, Result};

/// The options of [`Database::verify`].
#[derive(Debug, Default)]
pub struct Verify {
    repairs: bool,
}

impl<T> Action<'_, T, Verify> {
    /// Records other programs' edits, creations and deletions as revisions, and finishes
    /// redactions that were interrupted.
    pub fn repair(mut self) -> Self {
        self.options.repairs = true;
        self
    }
}

words! {
    /// What is wrong.
    #[non_exhaustive]
    pub enum FaultKind {
        /// A revision is missing.
        Gap = "gap",
        /// A revision does not follow from the one before it, or cannot be read.
        Mismatch = "mismatch",
        /// Another program changed the document.
        OutsideEdit = "outside_edit",
        /// Another program put an earlier copy of the document back, so its next versions are taken.
        Fork = "fork",
        /// Another program created the document, and it has no history.
        Unadopted = "unadopted",
        /// Another program deleted the document.
        OutsideDelete = "outside_delete",
        /// A reference leads to no live document.
        DanglingReference = "dangling_reference",
        /// A redaction was interrupted, and old revisions still hold the value.
        UnfinishedRedaction = "unfinished_redaction",
        /// The file itself is damaged.
        Damage = "damage",
    }
}

/// One thing that [`Database::verify`] found.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Fault {
    /// What kind of thing.
    pub kind: FaultKind,
    /// The stored collection. Empty for damage to the file.
    pub collection: String,
    /// The document.
    pub id: Option<Bson>,
    /// The particulars.
    pub message: String,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let id = self
            .id
            .as_ref()
            .and_then(|id| crate::value::Value::from_stored_bson(id).ok());
        id.iter().try_for_each(|id| {
            write!(
                f,
                "{} {}: ",
                printable(&self.collection),
                json::show(id.view())
            )
        })?;
        f.write_str(&printable(&self.message))
    }
}

/// What [`Database::verify`] found.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Verification {
    /// How many documents it read, deleted ones too.
    pub documents: u64,
    /// How many revisions it replayed.
    pub revisions: u64,
    /// How many faults it repaired. These are not in `faults`.
    pub repaired: u64,
    /// What is still wrong.
    pub faults: Vec<Fault>,
}

impl Database {
    /// Replays the history of every document of every type, and checks every reference.
    pub fn verify(&self) -> Action<'static, Verification, Verify> {
        Action::new(self, |db, options: Verify| async move {
            let damage = db.store.check().await?.into_iter().map(|message| Fault {
                kind: FaultKind::Damage,
                collection: String::new(),
                id: None,
                message,
            });
            let mut report = Verification {
                faults: damage.collect(),
                ..Verification::default()
            };
            for collection in db.scoped(|scope| scope.as_of = None).root_collections() {
                collection.verify(options.repairs, &mut report).await?;
            }
            Ok(report)
        })
    }
}

/// What replaying one document showed.
#[derive(Default)]
struct Replayed {
    count: u64,
    faults: Vec<Fault>,
    unfinished: Vec<Scope>,
}

impl Collection {
    fn fault(&self, kind: FaultKind, id: View<'_>, message: impl Into<String>) -> Fault {
        Fault {
            kind,
            collection: self.target().name.to_string(),
            id: Some(id.to_bson()),
            message: message.into(),
        }
    }

    async fn verify(&self, repairs: bool, report: &mut Verification) -> Result<()> {
        const REPLAYS_AT_ONCE: usize = 8;
        let mut lineages = foldhash::HashSet::<Digest>::default();
        let mut batches = self.everything().await?;
        while let Some(batch) = batches.try_next().await? {
            let batch: Vec<Arc<StoredDocument>> = batch.into_iter().map(Arc::new).collect();
            let replays: Vec<_> = batch
                .iter()
                .map(|stored| self.replay(stored.clone()))
                .collect();
            let replayed: Vec<_> = stream::iter(replays)
                .buffered(REPLAYS_AT_ONCE)
                .try_collect()
                .await?;
            for (mut stored, mut replayed) in batch.iter().cloned().zip(replayed) {
                // A fork hides all else.
                if repairs
                    && replayed
                        .faults
                        .iter()
                        .any(|fault| fault.kind == FaultKind::Fork)
                {
                    let mended = self
                        .record_findings(&mut self.db().operation()?, &[stored.clone()])
                        .await?;
                    if let Some(mended) = mended.into_iter().flatten().next() {
                        (replayed, stored) = (self.replay(mended.clone()).await?, mended);
                        report.repaired += 1;
                    }
                }
                let (
                    stored,
                    Replayed {
                        count,
                        faults,
                        unfinished,
                    },
                ) = (&stored, replayed);
                (report.documents, report.revisions) =
                    (report.documents + 1, report.revisions + count);
                lineages.insert(digest(
                    &RevisionKey::of_document(&self.target().name, stored.id())
                        .start()
                        .0[..20],
                ));
                for scope in unfinished {
                    if repairs {
                        self.check_erasable()?;
                        let mut files = Default::default();
                        self.redact_history(stored, &scope, &mut files).await?;
                        self.db().delete_unused(files).await?;
                    }
                    let paths: Vec<String> =
                        scope.paths.iter().map(|path| format!("`{path}`")).collect();
                    let message = format!(
                        "the redaction of {} did not reach every revision",
                        paths.join(", ")
                    );
                    report.note(
                        self.fault(FaultKind::UnfinishedRedaction, stored.id(), message),
                        repairs,
                    );
                }
                for fault in faults {
                    let is_repaired = repairs
                        && matches!(fault.kind, FaultKind::OutsideEdit | FaultKind::Unadopted)
                        && self
                            .record_findings(
                                &mut self.db().operation()?,
                                std::slice::from_ref(stored),
                            )
                            .await?
                            .iter()
                            .all(Option::is_some);
                    report.note(fault, is_repaired);
                }
            }
            report.faults.extend(self.dangling(&batch).await?);
        }
        self.find_orphans(&lineages, repairs, report).await
    }

    async fn replay(&self, stored: Arc<StoredDocument>) -> Result<Replayed> {
        let fault = |kind, message: String| self.fault(kind, stored.id(), message);
        let Some(ledger) = Ledger::open(self, stored.clone()).await? else {
            let unadopted = fault(
                FaultKind::Unadopted,
                "another program created it, and it has no history".into(),
            );
            return Ok(Replayed {
                faults: vec![unadopted],
                ..Replayed::default()
            });
        };
        if let Some(fork) = self.fork_of(&stored).await? {
            let message = format!(
                "its history goes on to version {}: an earlier copy was put back, or a `copy` to here must be run again",
                fork.newest.version()
            );
            return Ok(Replayed {
                faults: vec![fault(FaultKind::Fork, message)],
                ..Replayed::default()
            });
        }
        let (mut entries, mut state, mut faults) = (
            ledger.entries(1..=u64::MAX, Order::OldestFirst),
            State::default(),
            Vec::new(),
        );
        let (mut count, mut last, mut is_tracking) = (0, None::<RevisionRecord>, true);
        let mut redactions = Vec::new();
        loop {
            let entry = match entries.next_unchecked().await {
                Ok(Some(entry)) => entry,
                Ok(None) => break,
                Err(Error::Corrupt { message, .. }) => {
                    let faults = vec![fault(FaultKind::Mismatch, message)];
                    return Ok(Replayed {
                        count,
                        faults,
                        unfinished: Vec::new(),
                    });
                }
                Err(error) => return Err(error),
            };
            let (version, expected) = (
                entry.version(),
                last.as_ref().map_or(1, |last| last.version() + 1),
            );
            if entry.pruned_since.is_some() {
                (faults, is_tracking) = (Vec::new(), false);
            } else if version != expected {
                faults.push(fault(
                    FaultKind::Gap,
                    format!("revisions {expected} to {} are missing", version - 1),
                ));
                is_tracking = false;
            }
            let is_in_order = last.as_ref().is_none_or(|last| last.date <= entry.date);
            if !(state.advance_checking(&entry) && is_in_order) && std::mem::take(&mut is_tracking)
            {
                faults.push(fault(
                    FaultKind::Mismatch,
                    format!("revision {version} does not follow from the one before it"),
                ));
            }
            redactions.extend(Scope::of(&entry));
            is_tracking |= entry.whole().is_some();
            (count, last) = (count + 1, Some(entry));
        }
        match last.filter(|last| last.version() == ledger.head.version) {
            None => faults.push(fault(
                FaultKind::Gap,
                format!("its newest revision, {}, is missing", ledger.head.version),
            )),
            Some(last)
                if (last.token, last.date, last.schema)
                    != (ledger.head.token, ledger.head.date, ledger.head.schema) =>
            {
                faults.push(fault(
                    FaultKind::Mismatch,
                    format!("revision {} is not the one that made it", last.version()),
                ))
            }
            Some(_) if is_tracking && stored.is_as_we_left_it() && !state.is(stored.body()) => {
                faults.push(fault(
                    FaultKind::Mismatch,
                    "its history does not lead to it".into(),
                ))
            }
            Some(_) => {}
        }
        if !stored.is_as_we_left_it() {
            let edits = state
                .to_value()
                .zip(stored.body())
                .map(|(recorded, now)| crate::value::diff(recorded.view(), now))
                .unwrap_or_default();
            let paths: Vec<String> = edits
                .iter()
                .take(10)
                .map(|edit| format!("`{}`", show_steps(&edit.path)))
                .collect();
            faults.push(fault(
                FaultKind::OutsideEdit,
                format!(
                    "another program changed {}",
                    if paths.is_empty() {
                        "it".into()
                    } else {
                        paths.join(", ")
                    }
                ),
            ));
        }
        let mut unfinished = Vec::new();
        for scope in redactions {
            if self.is_unfinished(&ledger, &scope).await? {
                unfinished.push(scope);
            }
        }
        Ok(Replayed {
            count,
            faults,
            unfinished,
        })
    }

    async fn dangling(&self, batch: &[Arc<StoredDocument>]) -> Result<Vec<Fault>> {
        let readable = batch
            .iter()
            .filter(|stored| stored.is_live)
            .filter_map(|stored| Loaded::new(self.schema(), stored.clone()).ok());
        let references: Vec<_> = readable
            .map(|loaded| {
                (
                    self.schema()
                        .model()
                        .references(self.schema().def().root, loaded.view()),
                    loaded.stored,
                )
            })
            .collect();
        let found = self
            .db()
            .load_targets(
                references
                    .iter()
                    .flat_map(|(references, _)| references)
                    .collect::<Vec<_>>()
                    .into_iter(),
            )
            .await?;
        let mut faults = Vec::new();
        for (references, stored) in &references {
            for reference in references.iter().filter(|reference| {
                reference.target.is_some()
                    && !reference
                        .addresses()
                        .any(|address| found.contains_key(&address))
            }) {
                let message = format!(
                    "`{}` refers to {}, which is not there",
                    show_steps(&reference.steps),
                    json::show(reference.id.view())
                );
                faults.push(self.fault(FaultKind::DanglingReference, stored.id(), message));
            }
        }
        Ok(faults)
    }

    /// Histories whose document is gone without a tombstone.
    async fn find_orphans(
        &self,
        seen: &foldhash::HashSet<Digest>,
        repairs: bool,
        report: &mut Verification,
    ) -> Result<()> {
        let store = &self.db().store;
        let (mut batches, mut last) = (
            store
                .revisions(
                    RevisionKey::of_collection(&self.target().name),
                    Order::NewestFirst,
                    None,
                )
                .await?,
            None,
        );
        while let Some(batch) = batches.try_next().await? {
            for record in batch {
                let document = RevisionKey::of(record.view()).map(|key| digest(&key.0[..20]));
                if std::mem::replace(&mut last, document) == document
                    || document.is_some_and(|document| seen.contains(&document))
                {
                    continue;
                }
                let newest = RevisionRecord::decode(record.view())?;
                // It may have been created, or purged, since the documents were read.
                let is_back = !store
                    .fetch(self.target(), vec![newest.id.clone()])
                    .await?
                    .is_empty();
                if is_back
                    || gather(
                        store
                            .revisions(newest.key..=newest.key, Order::NewestFirst, None)
                            .await?,
                    )
                    .await?
                    .is_empty()
                {
                    continue;
                }
                let fault = self.fault(
                    FaultKind::OutsideDelete,
                    newest.id.view(),
                    format!(
                        "another program deleted it after version {}",
                        newest.version()
                    ),
                );
                report.note(fault, repairs && self.record_deletion(&newest).await?);
            }
        }
        Ok(())
    }

    pub(super) async fn record_deletion(&self, newest: &RevisionRecord) -> Result<bool> {
        let (head, id) = (Head::after(newest, None), newest.id.view());
        let state = Ledger::at(self, Arc::new(StoredDocument::new(id, None, head)), head)
            .state_after(newest)
            .await?;
        let recorded = Some((head, state.as_ref().map(crate::value::Value::view)));
        let draft = Draft {
            class: self.schema(),
            id,
            prior: None,
            recorded,
            body: None,
            kind: RevisionKind::Outside,
            schema_version: newest.schema,
            redactions: &[],
        };
        Ok(self
            .send(vec![self.write(&self.db().operation()?, draft)?])
            .await?
            .pop()
            .transpose()?
            .flatten()
            .is_some())
    }
}

impl Verification {
    fn note(&mut self, fault: Fault, is_repaired: bool) {
        if is_repaired {
            self.repaired += 1
        } else {
            self.faults.push(fault)
        }
    }
}
