//! The second half of every write: from staged changes to stored documents.

use std::sync::Arc;

use super::attachments::check_attachments;
use super::catch_up::{Standing, catch_up};
use super::hooks;
use super::revision::{RevisionDraft, build_write};
use super::send::{Attempt, Committed, send};
use super::stage::StagedChange;
use crate::Result;
use crate::revision::RevisionKind;
use crate::runtime::context::{CollectionContext, LoadedDocument, Operation};
use crate::store::StoredDocument;
use crate::value::Value;

/// Stores each change with its revision, on condition that its document is still the change's `prior`.
///
/// It gives one outcome for each change, in order, and tries none after one that is refused, except
/// on a sharded collection. If it fails as a whole, none of them was stored, though catching up may
/// have moved a `prior` on.
pub(crate) async fn commit(
    collection: &CollectionContext,
    operation: &mut Operation,
    changes: &mut [StagedChange],
) -> Result<Vec<Committed<LoadedDocument>>> {
    if changes.is_empty() {
        return Ok(Vec::new());
    }
    collection.prepare().await?;
    check_attachments(collection, changes).await?;
    let standings = catch_up(collection, operation, changes).await?;

    let mut writes = Vec::with_capacity(changes.len());
    for (change, standing) in changes.iter().zip(&standings) {
        if *standing == Standing::Current {
            let draft = draft_of(collection, change);
            writes.push(build_write(collection, operation, draft)?);
        }
    }
    let mut answers = send(collection, writes).await?.into_iter();

    let mut outcomes = Vec::with_capacity(changes.len());
    for (change, standing) in changes.iter().zip(standings) {
        let answer = match standing {
            Standing::Current => answers.next().unwrap_or(Committed::NotTried),
            Standing::Stale => Committed::Stale,
        };
        outcomes.push(match answer {
            Committed::Stored(stored) => {
                operation.written += 1;
                load_and_announce(collection, change, stored)
            }
            Committed::Stale => Committed::Stale,
            Committed::Refused(error) => Committed::Refused(error),
            Committed::NotTried => Committed::NotTried,
        });
    }
    Ok(outcomes)
}

pub(crate) async fn commit_one(
    collection: &CollectionContext,
    operation: &mut Operation,
    change: &mut StagedChange,
) -> Result<Attempt<LoadedDocument>> {
    let mut outcomes = commit(collection, operation, std::slice::from_mut(change)).await?;
    outcomes.pop().unwrap_or(Committed::NotTried).or_refusal()
}

fn draft_of<'a>(collection: &CollectionContext, change: &'a StagedChange) -> RevisionDraft<'a> {
    let prior = change.prior.as_ref().map(|prior| &prior.stored);
    // Catching up has migrated a live document if it can be. One that cannot stays in its version.
    let schema_version = match prior {
        Some(prior) if prior.is_live => prior.schema_version(),
        _ => collection.type_version(),
    };

    RevisionDraft {
        class: &change.class,
        id: change.id.view(),
        prior,
        history_end: None,
        body: change.body.as_ref().map(Value::view),
        kind: change.kind,
        schema_version,
        redactions: &change.redactions,
    }
}

fn load_and_announce(
    collection: &CollectionContext,
    change: &StagedChange,
    stored: Arc<StoredDocument>,
) -> Committed<LoadedDocument> {
    let loaded = match collection.load(stored) {
        Ok(loaded) => loaded,
        Err(error) => return Committed::Refused(error),
    };

    if collection.db().has_hooks() && change.kind != RevisionKind::Redact {
        match &change.prior {
            Some(prior) if change.is_deletion() => hooks::after_delete(collection, prior),
            _ => hooks::after_save(collection, &loaded),
        }
    }
    Committed::Stored(loaded)
}
