//! Deleting documents, under their delete rules.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bson::Bson;

use super::apply::{Applied, apply_plan};
use super::condition::VersionCondition;
use super::delete_rules::{has_delete_rules, plan_deletion};
use super::working_copy::WorkingCopy;
use crate::revision::RevisionKind;
use crate::runtime::context::{
    CollectionContext, LoadedDocument, Operation, Origin, Retries, Written, fetch,
};
use crate::runtime::read::query::QuerySpec;
use crate::runtime::write::rewrite::rewrite_matches;
use crate::runtime::write::stage::stage_deletion;
use crate::runtime::write::transaction::atomically_if_possible;
use crate::store::{Select, gather};
use crate::value::key_of;
use crate::{Error, Result};

/// What a call is to delete. It is read again whenever a rival gets in between.
enum Selection<'a> {
    Id(&'a Bson),
    /// This document, as long as it has no newer revision.
    Unchanged {
        known: &'a LoadedDocument,
        /// Without rules the first try needs no read, since the write's own condition checks it.
        skips_read: AtomicBool,
    },
    Matches(&'a Select),
}

impl Selection<'_> {
    async fn read(&self, collection: &CollectionContext) -> Result<Vec<LoadedDocument>> {
        match self {
            Selection::Id(id) => Ok(vec![fetch::load_live(collection, id).await?]),
            Selection::Unchanged { known, skips_read } => {
                if skips_read.swap(false, Relaxed) {
                    return Ok(vec![LoadedDocument::clone(known)]);
                }
                Ok(vec![fetch::reread(collection, known).await?])
            }
            Selection::Matches(select) => {
                let store = collection.store();
                let batches = store.select(collection.target(), Select::clone(select));
                let matches = gather(batches.await?).await?.into_iter();
                matches.map(|stored| collection.load(stored)).collect()
            }
        }
    }
}

pub(crate) async fn delete_by_id(
    collection: &CollectionContext,
    id: &Bson,
    condition: VersionCondition,
) -> Result<Written> {
    delete_selection(collection, &Selection::Id(id), condition).await
}

/// Deletes the document that `copy` stands for, unless that has changed since it was read.
pub(crate) async fn delete_copy(
    collection: &CollectionContext,
    copy: &mut WorkingCopy,
    condition: VersionCondition,
) -> Result<Written> {
    let loaded = match &copy.origin {
        Origin::Whole(loaded) => loaded.clone(),
        Origin::Partial(part) => fetch::reread(collection, part).await?,
        Origin::Past(_) => {
            return Err(Error::Usage("an earlier version cannot be deleted".into()));
        }
        Origin::Unsaved | Origin::Deleted(_) => return Err(collection.not_found(copy.id())),
    };

    let selection = Selection::Unchanged {
        known: &loaded,
        skips_read: AtomicBool::new(!has_delete_rules(collection)),
    };
    let written = delete_selection(collection, &selection, condition).await?;
    copy.settle(Origin::Deleted(loaded), Some(written.operation));
    Ok(written)
}

pub(crate) async fn delete_matches(
    query: QuerySpec,
    condition: VersionCondition,
) -> Result<Written> {
    let collection = &query.collection;
    if has_delete_rules(collection) {
        let mut select = query.select()?;
        select.needs_primary = true;
        return delete_selection(collection, &Selection::Matches(&select), condition).await;
    }

    let mut operation = Operation::begin(collection.db())?;
    let matched = delete_selected(&query, &mut operation, condition).await;
    operation.conclude(collection.db(), matched)
}

/// The same as part of an operation that is under way. Returns how many matched.
pub(super) async fn delete_selected(
    query: &QuerySpec,
    operation: &mut Operation,
    condition: VersionCondition,
) -> Result<u64> {
    let collection = &query.collection;
    let mut select = query.select()?;
    select.needs_primary = true;
    if has_delete_rules(collection) {
        let selection = Selection::Matches(&select);
        return plan_and_apply(collection, operation, &selection, condition).await;
    }

    // Without rules nothing need be known beforehand, so the matches stream.
    rewrite_matches(collection, operation, select, &[], |doomed| {
        condition.check(collection, &doomed.stored)?;
        stage_deletion(collection, doomed, RevisionKind::Delete).map(Some)
    })
    .await
}

async fn delete_selection(
    collection: &CollectionContext,
    selection: &Selection<'_>,
    condition: VersionCondition,
) -> Result<Written> {
    if !has_delete_rules(collection) {
        return delete_as_one_operation(collection.clone(), selection, condition).await;
    }
    atomically_if_possible(collection.db(), |db| {
        delete_as_one_operation(collection.through(db), selection, condition)
    })
    .await
}

async fn delete_as_one_operation(
    collection: CollectionContext,
    selection: &Selection<'_>,
    condition: VersionCondition,
) -> Result<Written> {
    let mut operation = Operation::begin(collection.db())?;
    let matched = plan_and_apply(&collection, &mut operation, selection, condition).await;
    operation.conclude(collection.db(), matched)
}

/// Returns how many documents the selection named.
async fn plan_and_apply(
    collection: &CollectionContext,
    operation: &mut Operation,
    selection: &Selection<'_>,
    condition: VersionCondition,
) -> Result<u64> {
    let mut retries = Retries::new();
    let mut chosen = foldhash::HashSet::default();
    let written_before = operation.written;

    loop {
        let mut doomed = selection.read(collection).await?;
        if operation.written == written_before {
            chosen = doomed.iter().map(|old| key_of(old.stored.id())).collect();
        } else {
            // With some gone, a query with a limit would reach further than it was meant to.
            doomed.retain(|old| chosen.contains(&key_of(old.stored.id())));
        }

        for document in &doomed {
            condition.check(collection, &document.stored)?;
        }

        let plan = plan_deletion(collection, doomed).await?;
        match apply_plan(operation, plan).await? {
            Applied::Whole => return Ok(chosen.len() as u64),
            Applied::UpToConflict(conflict) => retries.after(conflict).await?,
        }
    }
}
