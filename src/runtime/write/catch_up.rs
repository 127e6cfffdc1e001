//! Before a change is recorded, so is all that happened to its document unrecorded: another
//! program's writes, Python Coconut's history, a migration that so far was only applied on reading.
//! So every revision starts exactly where the one before it ended.

use std::sync::Arc;

use super::masks::inherited_masks;
use super::outside::{may_be_edited_outside, trace_to_record, write_as_found};
use super::revision::{RevisionDraft, build_write};
use super::send::{Attempt, send};
use super::stage::StagedChange;
use super::versions::mends_a_clash;
use crate::Result;
use crate::revision::{Redaction, RevisionKind};
use crate::runtime::context::{CollectionContext, Operation};
use crate::store::{DocumentWrite, StoredDocument};
use crate::value::{Path, View};

/// Whether a change can go ahead.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Standing {
    Current,
    /// A rival wrote to its document while we were catching up.
    Stale,
}

/// Brings each change's `prior` up to date, and gives each change's standing.
pub(super) async fn catch_up(
    collection: &CollectionContext,
    callers: &Operation,
    changes: &mut [StagedChange],
) -> Result<Vec<Standing>> {
    let standings = vec![Standing::Current; changes.len()];
    if !changes.iter().any(|change| is_behind(collection, change)) {
        return Ok(standings);
    }

    // These are not the caller's doing, and undoing the caller's operation leaves them.
    let mut operation = Operation::unattributed(collection.db());
    let mut batch = Batch {
        collection,
        changes,
        standings,
    };

    // Outside edits first: a migration must start from a recorded state.
    batch.record_outside_edits(&operation).await?;
    operation.attribution = callers.attribution.clone();
    batch.record_due_migrations(&operation).await?;
    Ok(batch.standings)
}

/// The [masks](super::masks) that each change inherits.
pub(super) async fn masks_of_priors(
    collection: &CollectionContext,
    changes: &[StagedChange],
) -> Result<Vec<Vec<Path>>> {
    let priors: Vec<_> = changes
        .iter()
        .map(|change| Some(&change.prior.as_ref()?.stored))
        .collect();
    inherited_masks(collection, &priors).await
}

fn is_behind(collection: &CollectionContext, change: &StagedChange) -> bool {
    let prior = change.prior.as_ref();
    prior.is_some_and(|prior| {
        prior.upgraded().is_some() || may_be_edited_outside(collection, &prior.stored)
    })
}

struct Batch<'a> {
    collection: &'a CollectionContext,
    changes: &'a mut [StagedChange],
    standings: Vec<Standing>,
}

impl Batch<'_> {
    async fn record_outside_edits(&mut self, operation: &Operation) -> Result<()> {
        let mut places = Vec::new();
        let mut priors = Vec::new();
        for (place, change) in self.changes.iter().enumerate() {
            if let Some(prior) = &change.prior
                && may_be_edited_outside(self.collection, &prior.stored)
            {
                places.push(place);
                priors.push(prior.clone());
            }
        }
        let found: Vec<_> = priors.iter().map(|prior| prior.stored.clone()).collect();
        let traced = trace_to_record(self.collection, &found).await?;

        let mut writes = Vec::new();
        for (&place, traced) in places.iter().zip(traced) {
            let redactions = &self.changes[place].redactions;
            let write = write_as_found(self.collection, operation, traced, redactions);
            writes.push((place, write.await?));
        }
        self.send(writes).await?;

        // Only history knew which migrations a document without its head has had. If it was read
        // with others, the change was made on fields that it does not have.
        for (place, read) in places.into_iter().zip(priors) {
            if let Some(recorded) = &self.changes[place].prior
                && recorded.current_fields() != read.current_fields()
            {
                self.standings[place] = Standing::Stale;
            }
        }
        Ok(())
    }

    async fn record_due_migrations(&mut self, operation: &Operation) -> Result<()> {
        let masks = masks_of_priors(self.collection, self.changes).await?;
        let mut writes = Vec::new();
        for (place, change) in self.changes.iter_mut().enumerate() {
            if self.standings[place] == Standing::Stale {
                continue;
            }
            // A deletion needs no migration, and must not fail on one.
            let (Some(prior), Some(body)) = (&change.prior, &change.body) else {
                continue;
            };
            let Some(upgraded) = prior.upgraded() else {
                continue;
            };

            if mends_a_clash(self.collection, &prior.stored, upgraded.view(), body.view()).await? {
                change.migrate_in_one_step(self.collection.schema());
                continue;
            }
            let write = migration_write(
                self.collection,
                operation,
                &prior.stored,
                upgraded.view(),
                &change.redactions,
                &masks[place],
            )?;
            writes.push((place, write));
        }
        self.send(writes).await
    }

    /// Each write comes with the place of the change that waits for it.
    async fn send(&mut self, writes: Vec<(usize, DocumentWrite)>) -> Result<()> {
        let (places, writes): (Vec<usize>, Vec<DocumentWrite>) = writes.into_iter().unzip();
        let outcomes = send(self.collection, writes).await?;

        for (place, outcome) in places.into_iter().zip(outcomes) {
            match outcome.or_refusal()? {
                Attempt::Stored(stored) => {
                    self.changes[place].prior = Some(self.collection.load(stored)?);
                }
                Attempt::Stale => self.standings[place] = Standing::Stale,
            }
        }
        Ok(())
    }
}

/// The write that carries `stored`, which is as we left it, to today's version of its type.
pub(crate) fn migration_write(
    collection: &CollectionContext,
    operation: &Operation,
    stored: &Arc<StoredDocument>,
    upgraded: View<'_>,
    redactions: &[Redaction],
    inherited_masks: &[Path],
) -> Result<DocumentWrite> {
    let draft = RevisionDraft {
        class: &collection.schema().class_of(upgraded),
        id: stored.id(),
        prior: Some(stored),
        history_end: None,
        body: Some(upgraded),
        kind: RevisionKind::Migrate,
        schema_version: collection.type_version(),
        redactions,
        inherited_masks,
        stamped_at: None,
    };
    build_write(collection, operation, draft)
}
