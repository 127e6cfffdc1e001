//! Creating one document or many.

use super::loaded::Loaded;
use super::operation::Operation;
use super::stage::Staged;
use super::{Action, Collection, Document, Written};
use crate::codec::Place;
use crate::revision::RevisionKind;
use crate::validate::Purpose;
use crate::value::{Path, Value, View, key_of};
use crate::{Error, Result};

use super::batch::take_batch;

/// The options of [`Collection::create`] and [`Collection::create_many`]. There are none of its own yet.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Create;

impl Collection {
    /// Validates and stores a new document.
    pub fn create(&self, fields: bson::Document) -> Action<'static, Document, Create> {
        self.act(|collection, Create| async move {
            let (mut operation, fields) =
                (collection.db().operation()?, collection.encode(&fields)?);
            let created = collection
                .create_batch(&mut operation, &[fields])
                .await
                .map_err(|(_, error)| error)?;
            let document = created
                .into_iter()
                .next()
                .map(|loaded| collection.document(loaded).written_in(operation.id));
            document.ok_or_else(|| Error::store("the store gave no answer"))
        })
    }

    /// Creates documents in order. If one is refused, those before it in earlier batches of 1,000
    /// are stored, and the error is an [`Error::Partial`] that says how many.
    pub fn create_many<'a>(
        &self,
        documents: impl IntoIterator<Item = bson::Document, IntoIter: Send + 'a>,
    ) -> Action<'a, Written, Create> {
        let documents = documents.into_iter();
        self.act(|collection, Create| async move {
            let mut operation = collection.db().operation()?;
            let mut encoded = documents.map(|fields| collection.encode(&fields));
            loop {
                let first = operation.written;
                let batch = take_batch(&mut encoded, |fields| {
                    fields.as_ref().map_or(0, |fields| fields.bytes.len())
                });
                let outcome = match batch
                    .into_iter()
                    .enumerate()
                    .map(|(place, fields)| fields.map_err(|error| (place, error)))
                    .collect::<Result<Vec<_>, _>>()
                {
                    Ok(batch) if batch.is_empty() => return Ok(operation.report(first)),
                    Ok(batch) => collection.create_batch(&mut operation, &batch).await,
                    Err(refused) => Err(refused),
                };
                if let Err((place, cause)) = outcome {
                    let error = Error::Record {
                        place: Place::Record(first + place as u64 + 1),
                        cause: Box::new(cause),
                    };
                    return Err(collection.db().stopped(&operation, error));
                }
            }
        })
    }

    /// An id that was deleted comes back with its history. The error says which document failed.
    pub(super) async fn create_batch(
        &self,
        operation: &mut Operation,
        batch: &[Value],
    ) -> Result<Vec<Loaded>, (usize, Error)> {
        let stage = |(place, fields): (usize, &Value)| {
            self.stage(None, fields.view(), Purpose::Edit, RevisionKind::Create)
                .map_err(|error| (place, error))
                .transpose()
        };
        let mut staged: Vec<Staged> = batch
            .iter()
            .enumerate()
            .filter_map(stage)
            .collect::<Result<_, _>>()?;
        let taken = |change: &Staged| {
            self.duplicate(
                &[Path::from_iter(["_id"])],
                change.body.as_ref().map_or(View::EMPTY_DOC, Value::view),
            )
        };
        // A refused insert would abort a transaction, and would let the rest of a batch overtake it.
        let has_own_ids = batch
            .iter()
            .any(|fields| fields.view().get(self.schema().id_name()).is_some());
        let mut looks_first =
            has_own_ids && (batch.len() > 1 || self.db().open_transaction().is_some());
        let mut created = Vec::with_capacity(batch.len());
        while !staged.is_empty() {
            let done = created.len();
            if std::mem::replace(&mut looks_first, true) {
                let mut found = self
                    .load_many(staged.iter().map(|change| change.id.clone()).collect())
                    .await
                    .map_err(|error| (done, error))?;
                let mut seen = foldhash::HashSet::default();
                for (place, change) in staged.iter_mut().enumerate() {
                    change.prior = found.remove(&key_of(change.id.view()));
                    if !seen.insert(key_of(change.id.view()))
                        || change
                            .prior
                            .as_ref()
                            .is_some_and(|prior| prior.stored.is_live)
                    {
                        return Err((done + place, taken(change)));
                    }
                    change.keep_first_id();
                }
            }
            let outcomes = self
                .commit(operation, &mut staged)
                .await
                .map_err(|error| (done, error))?;
            let mut outcomes = outcomes.into_iter().enumerate();
            let mut stale = Vec::new();
            for change in staged {
                match outcomes.next() {
                    Some((_, Ok(Some(loaded)))) => created.push(loaded),
                    Some((place, Err(error))) => return Err((done + place, error)),
                    _ => stale.push(change),
                }
            }
            staged = stale;
        }
        Ok(created)
    }
}
