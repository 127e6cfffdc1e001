//! Moving a database, with its history and attachments, to another store.
//!
//! Whatever is named arrives before what names it: attachments, then revisions, then their
//! documents. So a copy that stops leaves no document without its history, and can be run again.
//! Until it ends, a chore in the target says why a history may be ahead of its document.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::redact_history::{RedactionExtent, redact_history, redact_up_to_its_life};
use super::unused_files::{ErasedFiles, ObjectIds};
use crate::codec::json;
use crate::revision::{Head, RevisionRecord};
use crate::runtime::context::batch::BATCH_BYTES;
use crate::runtime::context::{CollectionContext, DatabaseContext, fetch};
use crate::runtime::past::ledger::{ALL_VERSIONS, Ledger};
use crate::runtime::past::lives::{self, Covered, Lives};
use crate::runtime::past::read_ahead::{read_ahead, read_ahead_in_place};
use crate::runtime::past::trace::{Traced, trace, with_documents};
use crate::runtime::read::attachments::all_files;
use crate::runtime::write::unique::build_all;
use crate::store::{Chore, Order, StoredDocument, gather};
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
        is_ahead: false,
    };

    let names = source.collection_names().await?;
    let earlier = target.store.chores().await?;
    let mut chores: Vec<Chore> = names.iter().cloned().map(Chore::Copy).collect();
    target.store.add_chores(&chores).await?;

    let outcome = run.copy_all(source, &names).await;
    match &outcome {
        Ok(()) => {}
        // Running it again would not help, and it has left no history ahead of its document.
        Err(Error::Refused(_)) if !run.is_ahead => chores.retain(|chore| !earlier.contains(chore)),
        Err(_) => chores.clear(),
    }
    let cleared = target.store.remove_chores(&chores).await;
    outcome.and(cleared).map(|()| run.copied)
}

struct Run<'a> {
    target: &'a DatabaseContext,
    copied: Copied,
    erased_files: ErasedFiles,
    /// It has sent revisions, and not yet their documents.
    is_ahead: bool,
}

/// A document that the target lacks, or has in another state.
struct Missing {
    ours: Traced,
    theirs: Option<Traced>,
}

/// A history to copy, from the first version that the target may lack.
struct Wanted {
    ledger: Ledger,
    first_version: u64,
    /// No document leads to it.
    is_cut_off: bool,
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
    is_cut_off: bool,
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
    async fn copy_all(&mut self, source: &DatabaseContext, names: &[String]) -> Result<()> {
        self.copy_attachments(source).await?;
        for name in names {
            self.copy_collection(source, name).await?;
        }
        // A document that was saved meanwhile may name a newer one.
        self.copy_attachments(source).await?;

        // Only now is every document there that might still name one.
        let erased_files = std::mem::take(&mut self.erased_files);
        erased_files.delete_unused(self.target).await
    }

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
        let mut covered = Covered::default();
        let mut batches = fetch::everything(&collection).await?;
        while let Some(batch) = batches.try_next().await? {
            let batch: Vec<_> = batch.into_iter().map(Arc::new).collect();
            let traced = trace(&collection, &batch).await?;
            for ledger in traced.iter().flat_map(|found| &found.ledger) {
                covered.add_life(ledger.lineage());
            }
            self.copy_batch(&collection, traced).await?;
        }

        let mut batches = covered.rest_of(&collection).await?;
        while let Some(batch) = batches.try_next().await? {
            self.copy_cut_off(&collection, batch).await?;
        }
        let indexes = declared.map_or(&[][..], |declared| &declared.schema().def().indexes);
        build_all(&collection.through(self.target.clone()), indexes).await
    }

    async fn copy_batch(
        &mut self,
        collection: &CollectionContext,
        batch: Vec<Traced>,
    ) -> Result<()> {
        let mut missing = missing_among(collection, self.target, batch).await?;
        let mut unread = Vec::new();
        for Missing { ours, theirs } in &mut missing {
            // The target's newest revision too, which shows that ours continue its history.
            let theirs = theirs.as_ref().and_then(|theirs| theirs.ledger.as_ref());
            let first = theirs.map_or(1, |theirs| theirs.head.version);
            unread.extend(ours.ledger.as_mut().map(|ledger| (ledger, first)));
        }
        read_ahead_in_place(collection.store(), unread).await?;

        let mut checks = Vec::new();
        for document in &missing {
            checks.push(continuing_history(collection, document));
        }
        let checks = stream::iter(checks).buffered(HISTORIES_AT_ONCE);
        let wanted: Vec<Option<Wanted>> = checks.try_collect().await?;

        self.is_ahead = true;
        self.copy_histories(collection, wanted.into_iter().flatten().collect())
            .await?;
        self.copied.documents += missing.len() as u64;
        let documents = missing.iter().map(|new| as_grafted(&new.ours.stored));
        let store = &self.target.store;
        store
            .graft_documents(collection.target(), documents.collect())
            .await?;
        self.is_ahead = false;
        Ok(())
    }

    /// The histories of documents that another program deleted, which the target must not keep either.
    async fn copy_cut_off(
        &mut self,
        collection: &CollectionContext,
        batch: Vec<Lives>,
    ) -> Result<()> {
        let mut ledgers = Vec::new();
        for (mut lives, document) in with_documents(collection, batch).await? {
            // One that was created meanwhile comes with its history, in the next run.
            let own = document.and_then(|document| Some(document.ledger?.lineage()));
            lives.retain(|life| Some(life.lineage()) != own);
            ledgers.extend(lives.into_iter().rev());
        }

        let from_the_start = vec![1; ledgers.len()];
        read_ahead(collection.store(), &mut ledgers, &from_the_start).await?;

        let store = &self.target.store;
        let ranges = ledgers
            .iter()
            .map(|life| life.lineage().versions(ALL_VERSIONS));
        let mut their_versions = foldhash::HashMap::default();
        for key in gather(store.revision_keys(ranges.collect()).await?).await? {
            their_versions.insert(key.lineage(), key.version());
        }

        let ids = ledgers.iter().map(|life| life.document().id().to_value());
        let by_lineage: foldhash::HashMap<_, _> =
            ledgers.iter().map(|life| (life.lineage(), life)).collect();
        let mut outlived = Vec::new();
        for theirs in store.fetch(collection.target(), ids.collect()).await? {
            if let Some(head) = theirs.head
                && let Some(life) = by_lineage.get(&head.lineage(collection.name(), theirs.id()))
                && theirs.is_untouched()
                && is_ancestor(head, life).await
            {
                outlived.push(theirs);
            }
        }

        let mut wanted = Vec::new();
        for ledger in ledgers {
            let first_version = their_versions.get(&ledger.lineage()).unwrap_or(&0) + 1;
            wanted.push(Wanted {
                ledger,
                first_version,
                is_cut_off: true,
            });
        }
        self.copy_histories(collection, wanted).await?;
        store.remove_documents(collection.target(), outlived).await
    }

    async fn copy_histories(
        &mut self,
        collection: &CollectionContext,
        wanted: Vec<Wanted>,
    ) -> Result<()> {
        let mut reads = Vec::new();
        for history in wanted {
            reads.push(read_lacking(collection, self.target, history));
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
            let files = &mut self.erased_files;
            if redaction.is_cut_off {
                redact_up_to_its_life(&there, &document, &redaction.extent, files).await?;
            } else {
                redact_history(&there, &document, &redaction.extent, files).await?;
            }
        }
        Ok(())
    }
}

/// With the head that it bears even if that is another's, which there too shows it to be a copy.
fn as_grafted(stored: &StoredDocument) -> StoredDocument {
    StoredDocument {
        head: head_to_graft(stored),
        ..without_pending(stored)
    }
}

fn head_to_graft(stored: &StoredDocument) -> Option<Head> {
    stored.head.or_else(|| stored.found_head())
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
    batch: Vec<Traced>,
) -> Result<Vec<Missing>> {
    let ids = batch
        .iter()
        .map(|ours| ours.stored.id().to_value())
        .collect();
    let found = target.store.fetch(collection.target(), ids).await?;
    let found: Vec<_> = found.into_iter().map(Arc::new).collect();
    let mut there = foldhash::HashMap::default();
    for theirs in trace(&collection.through(target.clone()), &found).await? {
        there.insert(key_of(theirs.stored.id()), theirs);
    }

    let mut missing = Vec::new();
    for ours in batch {
        let theirs = there.remove(&key_of(ours.stored.id()));
        let is_there = theirs.as_ref().is_some_and(|theirs| {
            head_to_graft(&theirs.stored) == head_to_graft(&ours.stored)
                && theirs.stored.fields == ours.stored.fields
        });
        if !is_there {
            missing.push(Missing { ours, theirs });
        }
    }
    Ok(missing)
}

/// A long history is sent on the way; the rest is returned.
async fn read_lacking(
    collection: &CollectionContext,
    target: &DatabaseContext,
    wanted: Wanted,
) -> Result<Lacking> {
    let mut lacking = Lacking::default();
    let mut walk = wanted
        .ledger
        .walk(wanted.first_version..=u64::MAX, Order::OldestFirst);
    while let Some(revision) = walk.next_despite_gaps().await? {
        if let Some(extent) = RedactionExtent::of(&revision) {
            lacking.redactions.push(CopiedRedaction {
                collection: as_family_of(collection, &revision),
                document: wanted.ledger.document().clone(),
                extent,
                is_cut_off: wanted.is_cut_off,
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
) -> Result<Option<Wanted>> {
    let ours = &document.ours;
    let from = |first_version| {
        let ledger = ours.ledger.clone()?;
        Some(Wanted {
            ledger,
            first_version,
            is_cut_off: false,
        })
    };

    let why = match (&ours.ledger, &document.theirs) {
        _ if ours.stored.is_from_python => {
            "its history is still Python Coconut's; run `adopt` first"
        }
        (_, None) => return Ok(from(1)),
        // An earlier run brought it, before it was adopted here.
        (_, Some(theirs)) if theirs.ledger.is_none() && theirs.stored.is_copy() => {
            return Ok(from(1));
        }
        (Some(ledger), Some(theirs)) => {
            if let Some(theirs) = &theirs.ledger
                && let Some(first_version) = first_to_send(collection, ledger, theirs).await?
            {
                return Ok(from(first_version));
            }
            "the target has a history for it that this one does not continue; copy to an empty target"
        }
        (None, Some(_)) => "the target has another document with that id",
    };

    Err(Error::Refused(format!(
        "cannot copy {} {}: {why}",
        collection.name(),
        json::show(ours.stored.id())
    )))
}

/// `None` unless `theirs` is the start of `ours`, or of an earlier life of that id.
async fn first_to_send(
    collection: &CollectionContext,
    ours: &Ledger,
    theirs: &Ledger,
) -> Result<Option<u64>> {
    if is_ancestor(theirs.head, ours).await {
        return Ok(Some(theirs.head.version + 1));
    }
    for life in lives::before(collection, ours).await? {
        if is_ancestor(theirs.head, &life).await {
            return Ok(Some(1));
        }
    }
    Ok(None)
}

async fn is_ancestor(head: Head, ours: &Ledger) -> bool {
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
