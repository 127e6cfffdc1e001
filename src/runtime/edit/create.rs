//! Creating one document or many. An id that was deleted comes back with its history.

use super::working_copy::WorkingCopy;
use crate::codec::Place;
use crate::runtime::context::batch::take_batch;
use crate::runtime::context::{
    CollectionContext, LoadedDocument, Operation, Written, fetch, trace,
};
use crate::runtime::write::commit::commit;
use crate::runtime::write::send::Committed;
use crate::runtime::write::stage::{Proposal, StagedChange, stage};
use crate::value::{Value, View, key_of};
use crate::{Error, Result};

/// Why a batch stopped, and at which of its documents.
struct Failure {
    place: usize,
    cause: Error,
}

impl Failure {
    fn at(place: usize) -> impl FnOnce(Error) -> Failure {
        move |cause| Failure { place, cause }
    }
}

pub(crate) async fn create(collection: CollectionContext, fields: Value) -> Result<WorkingCopy> {
    let mut operation = Operation::begin(collection.db())?;
    let created = create_one(&collection, &mut operation, fields).await?;
    Ok(WorkingCopy::written(collection, created, operation.id))
}

/// The same as part of an operation that is under way.
pub(super) async fn create_one(
    collection: &CollectionContext,
    operation: &mut Operation,
    fields: Value,
) -> Result<LoadedDocument> {
    let created = create_batch(collection, operation, &[fields]).await;
    let mut created = created.map_err(|failure| failure.cause)?;
    let created = created
        .pop()
        .ok_or_else(|| Error::store("the store gave no answer"))?;
    trace::note_id(created.stored.id());
    Ok(created)
}

pub(crate) async fn create_many(
    collection: &CollectionContext,
    mut encoded: impl Iterator<Item = Result<Value>>,
) -> Result<Written> {
    let mut operation = Operation::begin(collection.db())?;

    loop {
        let done = operation.written;
        let outcome = match next_batch(&mut encoded) {
            Ok(batch) if batch.is_empty() => return Ok(operation.report(done)),
            Ok(batch) => create_batch(collection, &mut operation, &batch).await,
            Err(failure) => Err(failure),
        };

        if let Err(failure) = outcome {
            let error = Error::Record {
                place: Place::Record(done + failure.place as u64 + 1),
                cause: Box::new(failure.cause),
            };
            return Err(operation.stopped_by(collection.db(), error));
        }
    }
}

fn next_batch(encoded: &mut impl Iterator<Item = Result<Value>>) -> Result<Vec<Value>, Failure> {
    let taken = take_batch(encoded, |fields| {
        fields.as_ref().map_or(0, |fields| fields.bytes.len())
    });

    let mut batch = Vec::with_capacity(taken.len());
    for (place, fields) in taken.into_iter().enumerate() {
        batch.push(fields.map_err(Failure::at(place))?);
    }
    Ok(batch)
}

async fn create_batch(
    collection: &CollectionContext,
    operation: &mut Operation,
    batch: &[Value],
) -> Result<Vec<LoadedDocument>, Failure> {
    let mut waiting = Vec::with_capacity(batch.len());
    for (place, fields) in batch.iter().enumerate() {
        let staged = stage(collection, Proposal::creation(fields.view()));
        waiting.extend(staged.map_err(Failure::at(place))?);
    }

    // Most ids are free, so a lone insert is simply tried. But a refused one would abort a
    // transaction, and would let the rest of a batch overtake it.
    let id_name = collection.schema().id_name();
    let has_own_ids = batch.iter().any(|new| new.view().get(id_name).is_some());
    if has_own_ids && (batch.len() > 1 || collection.db().is_in_transaction()) {
        look_up_ids(collection, &mut waiting, 0).await?;
    }

    let mut created = Vec::with_capacity(batch.len());
    loop {
        let done = created.len();
        let outcomes = commit(collection, operation, &mut waiting).await;
        let outcomes = outcomes.map_err(Failure::at(done))?;

        let mut stale = Vec::new();
        for (place, (change, outcome)) in waiting.into_iter().zip(outcomes).enumerate() {
            match outcome {
                Committed::Stored(loaded) => created.push(loaded),
                Committed::Refused(cause) => return Err(Failure::at(done + place)(cause)),
                Committed::Stale | Committed::NotTried => stale.push(change),
            }
        }
        if stale.is_empty() {
            return Ok(created);
        }

        // Those ids were not free after all: each is a duplicate, or has a tombstone to replace.
        waiting = stale;
        look_up_ids(collection, &mut waiting, created.len()).await?;
    }
}

/// Gives each change the tombstone that it replaces, if any, and refuses an id that is taken.
/// `done` documents of the batch come before them.
async fn look_up_ids(
    collection: &CollectionContext,
    changes: &mut [StagedChange],
    done: usize,
) -> Result<(), Failure> {
    let ids = changes.iter().map(|change| change.id.clone()).collect();
    let found = fetch::load_many(collection, ids).await;
    let mut found = found.map_err(Failure::at(done))?;

    let mut seen = foldhash::HashSet::default();
    for (place, change) in changes.iter_mut().enumerate() {
        let key = key_of(change.id.view());
        change.prior = found.remove(&key);

        let is_live = change.prior.as_ref().is_some_and(|old| old.stored.is_live);
        if is_live || !seen.insert(key) {
            let body = change.body.as_ref().map_or(View::EMPTY_DOC, Value::view);
            return Err(Failure {
                place: done + place,
                cause: collection.duplicate_id(body),
            });
        }
        change.keep_first_id();
    }
    Ok(())
}
