//! Committing a plan of changes, in order, across collections.

use std::collections::hash_map::Entry;
use std::iter::Peekable;

use super::delete_rules::{PlannedChange, has_delete_rules};
use super::unique_values::UniqueValues;
use crate::runtime::context::batch::is_full;
use crate::runtime::context::{CollectionContext, Operation};
use crate::runtime::read::referrers::Among;
use crate::runtime::write::approve::{Foresight, ask_hooks};
use crate::runtime::write::attachments::check_attachments;
use crate::runtime::write::commit::check_buildable;
use crate::runtime::write::commit::commit_approved;
use crate::runtime::write::send::Attempt;
use crate::runtime::write::stage::StagedChange;
use crate::validate::Address;
use crate::value::{Value, key_of};
use crate::{Error, Result};

pub(super) enum Applied {
    Whole,
    /// A document had changed since the plan was made, so the rest must be planned again.
    UpToConflict(Error),
}

/// Stops after the first batch in which a document had changed.
pub(super) async fn apply_plan(
    operation: &mut Operation,
    plan: Vec<PlannedChange>,
) -> Result<Applied> {
    // A collection that cannot be written stops the plan before any other is.
    for run in plan.chunk_by(|a, b| a.collection.name() == b.collection.name()) {
        run[0].collection.prepare().await?;
    }

    // All of it first, so that a refusal leaves nothing half done where there is no transaction.
    for planned in &plan {
        ask_hooks(&planned.collection, operation, &planned.change).await?;
    }

    let mut plan = plan.into_iter().peekable();
    while let Some(mut batch) = Batch::take(&mut plan) {
        let outcomes = commit_approved(&batch.collection, operation, &mut batch.changes).await?;

        // A refusal anywhere in the batch outranks a conflict.
        let mut conflict = None;
        for (change, outcome) in batch.changes.iter().zip(outcomes) {
            if let Attempt::Stale = outcome.or_refusal()?
                && let Some(prior) = &change.prior
            {
                conflict.get_or_insert_with(|| batch.collection.conflict(&prior.stored));
            }
        }
        if let Some(conflict) = conflict {
            return Ok(Applied::UpToConflict(conflict));
        }
    }
    Ok(Applied::Whole)
}

/// Counts what [`apply_plan`] would write, and fails where that would be refused.
pub(super) async fn rehearse_plan(
    operation: &mut Operation,
    plan: Vec<PlannedChange>,
) -> Result<()> {
    let Some(first) = plan.first() else {
        return Ok(());
    };
    let mut targets = Foresight::across_collections(&first.collection);
    let mut unique_values = foldhash::HashMap::default();
    let mut count = 0;

    let mut plan = plan.into_iter().peekable();
    while let Some(Batch {
        collection,
        changes,
        ..
    }) = Batch::take(&mut plan)
    {
        collection.ensure_writable().await?;
        check_attachments(&collection, &changes).await?;
        targets
            .look_up(&collection, &Vec::from_iter(&changes))
            .await?;
        // Documents that come back together may refer to each other.
        for change in changes.iter().filter(|change| !change.is_deletion()) {
            targets.note(&collection, change);
        }

        let values = match unique_values.entry(collection.name().to_owned()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => unknown.insert(UniqueValues::of(&collection, &[]).await?),
        };
        for change in &changes {
            ask_hooks(&collection, operation, change).await?;
            targets.check(&collection, change)?;
            targets.note(&collection, change);
            check_buildable(&collection, operation, change)?;

            let tombstone = Value::from_entries([("_id", change.id.view())]);
            let old = change
                .prior
                .as_ref()
                .map_or(&tombstone, |prior| &prior.stored.fields);
            let new = change.body.as_ref().unwrap_or(&tombstone);
            values.replace(old.view(), new.view()).await?;
        }
        count += changes.len() as u64;
    }
    operation.written = count;
    Ok(())
}

/// Neighbours in a plan that can be committed together.
struct Batch {
    collection: CollectionContext,
    are_deletions: bool,
    changes: Vec<StagedChange>,
    bytes: usize,
    /// The documents that those in the batch refer to under a rule, where that matters.
    ///
    /// Without a transaction the rest of a batch is stored even if one change conflicts. So a
    /// document is deleted only in a batch after those that refer to it.
    referred_to: Option<foldhash::HashSet<Address>>,
}

impl Batch {
    fn take(plan: &mut Peekable<impl Iterator<Item = PlannedChange>>) -> Option<Batch> {
        let PlannedChange { collection, change } = plan.next()?;
        let keeps_order = change.is_deletion()
            && !collection.db().is_in_transaction()
            && has_delete_rules(&collection);

        let mut batch = Batch {
            collection,
            are_deletions: change.is_deletion(),
            changes: Vec::new(),
            bytes: 0,
            referred_to: keeps_order.then(Default::default),
        };
        batch.add(change);
        while let Some(next) = plan.next_if(|next| batch.admits(next)) {
            batch.add(next.change);
        }
        Some(batch)
    }

    fn admits(&self, next: &PlannedChange) -> bool {
        let must_wait = self.referred_to.as_ref().is_some_and(|referred_to| {
            referred_to.contains(&(self.collection.family(), key_of(next.change.id.view())))
        });
        !is_full(self.changes.len(), self.bytes)
            && next.collection.name() == self.collection.name()
            && next.change.is_deletion() == self.are_deletions
            && !must_wait
    }

    fn add(&mut self, change: StagedChange) {
        if let Some(prior) = &change.prior {
            self.bytes += prior.stored.fields.bytes.len();

            if let Some(referred_to) = &mut self.referred_to {
                let model = self.collection.model();
                for reference in model.references(self.collection.root(), prior.view()) {
                    if Among::ThoseWithDeleteRules.includes(reference.on_delete) {
                        referred_to.extend(reference.addresses());
                    }
                }
            }
        }
        self.changes.push(change);
    }
}
