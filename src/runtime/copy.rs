//! Moving a database, with its history and attachments, to another store.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::commit::BATCH_BYTES;
use super::erase::FileIds;
use super::ledger::Ledger;
use super::redact::Scope;
use super::{Collection, Database};
use crate::codec::json;
use crate::store::{Order, StoredDocument};
use crate::value::{Value, key_of};
use crate::{Error, Result};

/// What [`Database::copy_to`] added to its target.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Copied {
    /// Documents, deleted ones too.
    pub documents: u64,
    /// Revisions.
    pub revisions: u64,
    /// Attachments.
    pub attachments: u64,
}

/// What the target lacks of one document's history.
#[derive(Default)]
struct Lacking {
    count: u64,
    /// Those of the revisions that have not been sent yet.
    records: Vec<Value>,
    /// The redactions among them, each with its document.
    redactions: Vec<(Collection, Arc<StoredDocument>, Scope)>,
}

impl Database {
    /// The collections that the schemas name, and any other that was written through Coconut.
    pub(super) async fn collection_names(&self) -> Result<Vec<String>> {
        let declared = self
            .root_collections()
            .into_iter()
            .map(|collection| collection.target().name.to_string());
        Ok(declared
            .chain(self.store.collections().await?)
            .collect::<indexmap::IndexSet<_>>()
            .into_iter()
            .collect())
    }

    /// Copies every document, revision and attachment to `target`, exactly as it is.
    ///
    /// Running it again resumes it, or brings the copy up to date. Each document arrives whole with
    /// its history, but the copy is not one moment of a database that is being written. It is
    /// refused where the target has a history of its own for a document. Redactions reach what an
    /// earlier run copied; prunes and purges do not.
    pub async fn copy_to(&self, target: &Database) -> Result<Copied> {
        target.check_writable()?;
        let mut copied = Copied {
            attachments: self.copy_attachments(target).await?,
            ..Copied::default()
        };
        let (roots, mut erased_files) = (self.root_collections(), FileIds::default());
        for name in self.collection_names().await? {
            // Copying reads no schema, so any type serves for a collection that has none.
            let declared = roots
                .iter()
                .find(|collection| *collection.target().name == name);
            let Some(source) = declared
                .or(roots.first())
                .map(|collection| collection.with_name(&name))
                .transpose()?
            else {
                continue;
            };
            target.store.prepare(source.target(), &[]).await?;
            let mut batches = source.everything().await?;
            while let Some(batch) = batches.try_next().await? {
                source
                    .copy_batch(batch, target, &mut copied, &mut erased_files)
                    .await?;
            }
            target
                .store
                .prepare(
                    source.target(),
                    declared.map_or(&[], |collection| &collection.schema().def().indexes),
                )
                .await?;
        }
        // A document that was saved meanwhile may name a newer one.
        copied.attachments += self.copy_attachments(target).await?;
        // Only now is every document there that might still name one.
        target.delete_unused(erased_files).await?;
        Ok(copied)
    }

    async fn copy_attachments(&self, target: &Database) -> Result<u64> {
        let mut count = 0;
        let there: foldhash::HashSet<_> = target
            .attachments(None)
            .await?
            .iter()
            .map(super::Attachment::id)
            .collect();
        for file in self
            .attachments(None)
            .await?
            .into_iter()
            .filter(|file| !there.contains(&file.id()))
            .collect::<Vec<_>>()
        {
            for number in 0..file.chunk_count() {
                target
                    .store
                    .put_chunk(file.id(), number, file.chunk(number).await?)
                    .await?;
            }
            target
                .store
                .put_file(file.id(), file.description.clone())
                .await?;
            count += 1;
        }
        Ok(count)
    }
}

impl Collection {
    /// Revisions go first, so that no document is ever there without its history.
    async fn copy_batch(
        &self,
        batch: Vec<StoredDocument>,
        target: &Database,
        copied: &mut Copied,
        erased_files: &mut FileIds,
    ) -> Result<()> {
        const READS_AT_ONCE: usize = 8;
        let there = target
            .store
            .fetch(
                self.target(),
                batch.iter().map(|stored| stored.id().to_value()).collect(),
            )
            .await?;
        let there: foldhash::HashMap<_, _> = there
            .into_iter()
            .map(|stored| (key_of(stored.id()), stored))
            .collect();
        let is_there = |stored: &StoredDocument| {
            there
                .get(&key_of(stored.id()))
                .is_some_and(|theirs| theirs.head == stored.head && theirs.fields == stored.fields)
        };
        let missing: Vec<Arc<StoredDocument>> = batch
            .into_iter()
            .filter(|stored| !is_there(stored))
            .map(Arc::new)
            .collect();
        let reads: Vec<_> = missing
            .iter()
            .map(|stored| {
                self.revisions_to_copy(stored.clone(), there.get(&key_of(stored.id())), target)
            })
            .collect();
        let (mut reads, mut revisions) = (stream::iter(reads).buffered(READS_AT_ONCE), Vec::new());
        let mut redactions = Vec::new();
        while let Some(lacking) = reads.try_next().await? {
            copied.revisions += lacking.count;
            revisions.extend(lacking.records);
            redactions.extend(lacking.redactions);
            if revisions
                .iter()
                .map(|revision| revision.bytes.len())
                .sum::<usize>()
                > BATCH_BYTES / 8
            {
                target
                    .store
                    .graft_revisions(std::mem::take(&mut revisions))
                    .await?;
            }
        }
        target.store.graft_revisions(revisions).await?;
        // An earlier run may have copied the values before they were erased.
        for (collection, stored, scope) in redactions {
            let stored = Arc::new(StoredDocument {
                pending: Vec::new(),
                ..StoredDocument::clone(&stored)
            });
            collection
                .on(target.clone())
                .redact_history(&stored, &scope, erased_files)
                .await?;
        }
        copied.documents += missing.len() as u64;
        target
            .store
            .graft_documents(
                self.target(),
                missing
                    .iter()
                    .map(|stored| StoredDocument {
                        pending: Vec::new(),
                        ..StoredDocument::clone(stored)
                    })
                    .collect(),
            )
            .await
    }

    /// A long history is sent on the way; the rest is returned.
    async fn revisions_to_copy(
        &self,
        stored: Arc<StoredDocument>,
        theirs: Option<&StoredDocument>,
        target: &Database,
    ) -> Result<Lacking> {
        let name = format!("{} {}", self.target().name, json::show(stored.id()));
        let refusal = |why: &str| Error::Refused(format!("cannot copy {name}: {why}"));
        if stored.is_from_python {
            return Err(refusal(
                "its history is still Python Coconut's; run `adopt` first",
            ));
        }
        let (ledger, known) = (
            Ledger::open(self, stored).await?,
            theirs.and_then(|theirs| theirs.head),
        );
        let Some(ledger) = ledger else {
            return theirs.map_or(Ok(Lacking::default()), |_| {
                Err(refusal("the target has another document with that id"))
            });
        };
        let is_ancestor = match known {
            Some(known) if known.version <= ledger.head.version => ledger
                .entry(known.version)
                .await
                .is_ok_and(|entry| entry.token == known.token),
            _ => theirs.is_none(),
        };
        if !is_ancestor {
            return Err(refusal(
                "the target has a history for it that this one does not continue; copy to an empty target",
            ));
        }
        let first = known.map_or(1, |known| known.version + 1);
        let mut entries = ledger.entries(first..=u64::MAX, Order::OldestFirst);
        let (mut lacking, mut size) = (Lacking::default(), 0);
        while let Some(entry) = entries.next_unchecked().await? {
            if let Some(scope) = Scope::of(&entry) {
                // Its own type knows the old names, which ours may not.
                let schema = self
                    .db()
                    .schemas()
                    .get(&entry.type_name)
                    .unwrap_or_else(|_| self.schema().clone());
                let family = schema.model().family_of(schema.id);
                lacking.redactions.push((
                    self.as_type(self.db().schemas().by_id(family)),
                    ledger.stored.clone(),
                    scope,
                ));
            }
            lacking.count += 1;
            size += lacking.records.push_mut(entry.encode()).bytes.len();
            if size > BATCH_BYTES / 8 {
                size = 0;
                target
                    .store
                    .graft_revisions(std::mem::take(&mut lacking.records))
                    .await?;
            }
        }
        Ok(lacking)
    }
}
