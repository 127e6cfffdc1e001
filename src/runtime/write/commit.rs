//! The second half of every write: from staged changes to stored documents.

use std::sync::Arc;

use super::approve::{Objection, ask_hooks, first_dangling};
use super::attachments::check_attachments;
use super::catch_up::{Standing, catch_up, masks_of_priors};
use super::hooks;
use super::revision::{RevisionDraft, build_write};
use super::send::{Attempt, Committed, send};
use super::stage::StagedChange;
use super::unique::prepare_for;
use crate::revision::RevisionKind;
use crate::runtime::context::{Announcement, CollectionContext, LoadedDocument, Operation, trace};
use crate::store::{DocumentWrite, StoredDocument};
use crate::value::{Path, Value};
use crate::{Result, Schema};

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
    for (place, change) in changes.iter().enumerate() {
        if let Err(cause) = ask_hooks(collection, operation, change).await {
            return Ok(none_but(Objection { place, cause }, changes.len()));
        }
    }
    commit_approved(collection, operation, changes).await
}

/// The same for changes that the hooks have been [asked](ask_hooks) about.
pub(crate) async fn commit_approved(
    collection: &CollectionContext,
    operation: &mut Operation,
    changes: &mut [StagedChange],
) -> Result<Vec<Committed<LoadedDocument>>> {
    if changes.is_empty() {
        return Ok(Vec::new());
    }
    prepare_for(collection, changes).await?;
    check_attachments(collection, changes).await?;
    if let Some(objection) = first_dangling(collection, changes).await? {
        return Ok(none_but(objection, changes.len()));
    }
    let standings = catch_up(collection, operation, changes).await?;

    let masks = masks_of_priors(collection, changes).await?;

    let mut writes = Vec::with_capacity(changes.len());
    let mut subjects = Vec::new();
    for ((change, standing), masks) in changes.iter().zip(&standings).zip(&masks) {
        if *standing == Standing::Current {
            let draft = draft_of(collection, change, masks);
            let write = build_write(collection, operation, draft)?;
            subjects.extend(Subject::of(collection, change, &write, writes.len()));
            writes.push(write);
        }
    }

    let answers = if subjects.is_empty() {
        send(collection, writes).await?
    } else {
        // The store finishes a write whose caller has gone, so the hooks must hear of it too.
        let sending = send_and_announce(collection.clone(), writes, subjects);
        collection.db().underway().see_through(sending).await?
    };
    let mut answers = answers.into_iter();

    let mut outcomes = Vec::with_capacity(changes.len());
    for standing in standings {
        let answer = match standing {
            Standing::Current => answers.next().unwrap_or(Committed::NotTried),
            Standing::Stale => Committed::Stale,
        };
        outcomes.push(match answer {
            Committed::Stored(stored) => {
                operation.written += 1;
                trace::count_written(1);
                match collection.load(stored) {
                    Ok(loaded) => Committed::Stored(loaded),
                    Err(error) => Committed::Refused(error),
                }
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
    trace::note_id(change.id.view());
    let mut outcomes = commit(collection, operation, std::slice::from_mut(change)).await?;
    outcomes.pop().unwrap_or(Committed::NotTried).or_refusal()
}

/// Fails where the revision of `change` could not be built: for its date or its size.
pub(crate) fn check_buildable(
    collection: &CollectionContext,
    operation: &Operation,
    change: &StagedChange,
) -> Result<()> {
    build_write(collection, operation, draft_of(collection, change, &[])).map(drop)
}

/// The outcomes of `count` changes of which one was refused before any was tried.
fn none_but(objection: Objection, count: usize) -> Vec<Committed<LoadedDocument>> {
    let mut outcomes: Vec<_> = (0..count).map(|_| Committed::NotTried).collect();
    outcomes[objection.place] = Committed::Refused(objection.cause);
    outcomes
}

fn draft_of<'a>(
    collection: &CollectionContext,
    change: &'a StagedChange,
    inherited_masks: &'a [Path],
) -> RevisionDraft<'a> {
    let prior = change.prior.as_ref().map(|prior| &prior.stored);
    // Catching up has migrated a live document if it can be. One that cannot stays in its version.
    let schema_version = match (change.schema_version, prior) {
        (Some(version), _) => version,
        (None, Some(prior)) if prior.is_live => prior.schema_version(),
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
        inherited_masks,
        stamped_at: change.stamped_at,
    }
}

/// A write that hooks are to hear of if it is stored.
struct Subject {
    /// Its place among the writes.
    place: usize,
    class: Schema,
    before: Option<LoadedDocument>,
    revision: Option<Value>,
}

impl Subject {
    fn of(
        collection: &CollectionContext,
        change: &StagedChange,
        write: &DocumentWrite,
        place: usize,
    ) -> Option<Subject> {
        let has_hooks = collection.db().hooks_of(&change.class).next().is_some();
        (has_hooks && change.kind != RevisionKind::Redact).then(|| Subject {
            place,
            class: change.class.clone(),
            before: change.live_prior().cloned(),
            revision: write.revision.clone(),
        })
    }
}

async fn send_and_announce(
    collection: CollectionContext,
    writes: Vec<DocumentWrite>,
    subjects: Vec<Subject>,
) -> Result<Vec<Committed<Arc<StoredDocument>>>> {
    let answers = send(&collection, writes).await?;

    let mut announcements = Vec::with_capacity(subjects.len());
    for subject in subjects {
        if let Committed::Stored(stored) = &answers[subject.place]
            && let Ok(loaded) = collection.load(stored.clone())
        {
            let announcement = Announcement {
                before: subject.before,
                after: stored.is_live.then_some(loaded),
                revision: subject.revision,
            };
            announcements.push((subject.class, announcement));
        }
    }
    hooks::announce(&collection, announcements).await;
    Ok(answers)
}
