//! Moving a database, with its history and attachments, to another store.
//!
//! Whatever is named arrives before what names it: attachments, then revisions, then their
//! documents. So a copy that stops leaves no document without its history, and can be run again.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::redact_history::{RedactionExtent, redact_history};
use super::unused_files::{ErasedFiles, ObjectIds};
use crate::codec::json;
use crate::revision::RevisionRecord;
use crate::runtime::context::batch::BATCH_BYTES;
use crate::runtime::context::{CollectionContext, DatabaseContext, fetch};
use crate::runtime::past::ledger::Ledger;
use crate::runtime::read::attachments::all_files;
use crate::store::{Order, StoredDocument};
use crate::value::{Value, key_of};
use crate::{Error, Result};

const HISTORIES_AT_ONCE: usize = 8;
/// Each history that is being read may hold this much, and together they fill a batch.
const UNSENT_BYTES: usize = BATCH_BYTES / HISTORIES_AT_ONCE;

/// What [`Database::copy_to`](crate::Database::copy_to) added to its target.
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

pub(crate) async fn copy(source: &DatabaseContext, target: &DatabaseContext) -> Result<Copied> {
    target.check_writable()?;
    let mut run = Run {
        target,
        copied: Copied::default(),
        erased_files: ErasedFiles::default(),
    };

    run.copy_attachments(source).await?;
    for name in source.collection_names().await? {
        run.copy_collection(source, &name).await?;
    }
    // A document that was saved meanwhile may name a newer one.
    run.copy_attachments(source).await?;

    // Only now is every document there that might still name one.
    run.erased_files.delete_unused(target).await?;
    Ok(run.copied)
}

struct Run<'a> {
    target: &'a DatabaseContext,
    copied: Copied,
    erased_files: ErasedFiles,
}

/// A document that the target lacks, or has in another state.
struct Missing {
    ours: Arc<StoredDocument>,
    theirs: Option<StoredDocument>,
}

/// What the target lacks of one document's history.
#[derive(Default)]
struct Lacking {
    count: u64,
    unsent: Unsent,
    redactions: Vec<CopiedRedaction>,
}

/// A redaction among the copied revisions. An earlier run may have copied the values before they were erased.
struct CopiedRedaction {
    collection: CollectionContext,
    document: Arc<StoredDocument>,
    extent: RedactionExtent,
}

/// Encoded revisions that wait to be sent together.
#[derive(Default)]
struct Unsent {
    records: Vec<Value>,
    bytes: usize,
}

impl Unsent {
    async fn add(&mut self, records: Vec<Value>, target: &DatabaseContext) -> Result<()> {
        for record in records {
            self.bytes += record.bytes.len();
            self.records.push(record);
        }
        if self.bytes > UNSENT_BYTES {
            self.send(target).await?;
        }
        Ok(())
    }

    async fn send(&mut self, target: &DatabaseContext) -> Result<()> {
        let records = std::mem::take(self).records;
        target.store.graft_revisions(records).await
    }
}

impl Run<'_> {
    async fn copy_attachments(&mut self, source: &DatabaseContext) -> Result<()> {
        let theirs = all_files(self.target).await?;
        let there: ObjectIds = theirs.iter().map(|file| file.id).collect();

        let store = &self.target.store;
        for file in all_files(source).await? {
            if there.contains(&file.id) {
                continue;
            }
            for number in 0..file.chunk_count() {
                let chunk = file.chunk(number).await?;
                store.put_chunk(file.id, number, chunk).await?;
            }
            store.put_file(file.id, file.description).await?;
            self.copied.attachments += 1;
        }
        Ok(())
    }

    async fn copy_collection(&mut self, source: &DatabaseContext, name: &str) -> Result<()> {
        // Copying reads no schema, so any type serves for a collection that has none.
        let roots = source.root_collections();
        let declared = roots.iter().find(|root| root.name() == name);
        let Some(any_type) = declared.or(roots.first()) else {
            return Ok(());
        };
        let collection = any_type.with_name(name)?;

        // Indexes come last: on the way, old and new documents may share a unique value.
        let store = &self.target.store;
        store.prepare(collection.target(), &[]).await?;
        let mut batches = fetch::everything(&collection).await?;
        while let Some(batch) = batches.try_next().await? {
            self.copy_batch(&collection, batch).await?;
        }
        let indexes = declared.map_or(&[][..], |declared| &declared.schema().def().indexes);
        store.prepare(collection.target(), indexes).await
    }

    async fn copy_batch(
        &mut self,
        collection: &CollectionContext,
        batch: Vec<StoredDocument>,
    ) -> Result<()> {
        let missing = missing_among(collection, self.target, batch).await?;

        let mut reads = Vec::new();
        for document in &missing {
            reads.push(read_lacking(collection, self.target, document));
        }
        let mut reads = stream::iter(reads).buffered(HISTORIES_AT_ONCE);
        let mut unsent = Unsent::default();
        let mut redactions = Vec::new();
        while let Some(lacking) = reads.try_next().await? {
            self.copied.revisions += lacking.count;
            redactions.extend(lacking.redactions);
            unsent.add(lacking.unsent.records, self.target).await?;
        }
        unsent.send(self.target).await?;

        for redaction in redactions {
            let there = redaction.collection.through(self.target.clone());
            let document = Arc::new(without_pending(&redaction.document));
            redact_history(&there, &document, &redaction.extent, &mut self.erased_files).await?;
        }

        self.copied.documents += missing.len() as u64;
        let documents = missing.iter().map(|new| without_pending(&new.ours));
        let store = &self.target.store;
        store
            .graft_documents(collection.target(), documents.collect())
            .await
    }
}

/// In the target every revision has left its document.
pub(super) fn without_pending(stored: &StoredDocument) -> StoredDocument {
    StoredDocument {
        pending: Vec::new(),
        ..stored.clone()
    }
}

async fn missing_among(
    collection: &CollectionContext,
    target: &DatabaseContext,
    batch: Vec<StoredDocument>,
) -> Result<Vec<Missing>> {
    let ids = batch.iter().map(|ours| ours.id().to_value()).collect();
    let mut there = foldhash::HashMap::default();
    for theirs in target.store.fetch(collection.target(), ids).await? {
        there.insert(key_of(theirs.id()), theirs);
    }

    let mut missing = Vec::new();
    for ours in batch {
        let theirs = there.remove(&key_of(ours.id()));
        let is_there = theirs
            .as_ref()
            .is_some_and(|theirs| theirs.head == ours.head && theirs.fields == ours.fields);
        if !is_there {
            let ours = Arc::new(ours);
            missing.push(Missing { ours, theirs });
        }
    }
    Ok(missing)
}

/// A long history is sent on the way; the rest is returned.
async fn read_lacking(
    collection: &CollectionContext,
    target: &DatabaseContext,
    document: &Missing,
) -> Result<Lacking> {
    let mut lacking = Lacking::default();
    let Some(ledger) = continuing_history(collection, document).await? else {
        return Ok(lacking);
    };

    let their_version = document.theirs.as_ref().map_or(0, StoredDocument::version);
    let mut walk = ledger.walk(their_version + 1..=u64::MAX, Order::OldestFirst);
    while let Some(revision) = walk.next_despite_gaps().await? {
        if let Some(extent) = RedactionExtent::of(&revision) {
            lacking.redactions.push(CopiedRedaction {
                collection: as_family_of(collection, &revision),
                document: document.ours.clone(),
                extent,
            });
        }
        lacking.count += 1;
        lacking.unsent.add(vec![revision.encode()], target).await?;
    }
    Ok(lacking)
}

/// Our history of the document, which must continue any that the target has. `None` if it has none.
async fn continuing_history(
    collection: &CollectionContext,
    document: &Missing,
) -> Result<Option<Ledger>> {
    let why = if document.ours.is_from_python {
        "its history is still Python Coconut's; run `adopt` first"
    } else {
        let ledger = Ledger::open(collection, document.ours.clone()).await?;
        match (&ledger, &document.theirs) {
            (_, None) => return Ok(ledger),
            (Some(ours), Some(theirs)) if is_ancestor(theirs, ours).await => return Ok(ledger),
            (Some(_), Some(_)) => {
                "the target has a history for it that this one does not continue; copy to an empty target"
            }
            (None, Some(_)) => "the target has another document with that id",
        }
    };

    Err(Error::Refused(format!(
        "cannot copy {} {}: {why}",
        collection.name(),
        json::show(document.ours.id())
    )))
}

async fn is_ancestor(theirs: &StoredDocument, ours: &Ledger) -> bool {
    let Some(head) = theirs.head else {
        return false;
    };
    let revision = ours.revision(head.version).await;
    revision.is_ok_and(|revision| revision.token == head.token)
}

/// A revision's own type knows the old names of its paths, which a stand-in type does not.
fn as_family_of(collection: &CollectionContext, revision: &RevisionRecord) -> CollectionContext {
    let schemas = collection.db().schemas();
    let family = match schemas.of_revision(&revision.type_name, &revision.collection) {
        Some(class) => schemas.model().family_of(class.id),
        None => collection.family(),
    };
    collection.as_type(schemas.by_id(family))
}
