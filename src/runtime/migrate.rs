//! Carrying stored documents to today's version of their type.

use std::sync::Arc;

use bson::Bson;
use futures_util::TryStreamExt;

use super::operation::Operation;

use super::{Action, Collection};
use crate::schema::Naming;
use crate::store::{DocumentWrite, StoredDocument};
use crate::value::Value;
use crate::{Error, OperationId, Result};

/// The options of [`Collection::migrate`].
#[derive(Debug, Default)]
pub struct Migrate {
    is_dry_run: bool,
}

impl<T> Action<'_, T, Migrate> {
    /// Reports what would happen, and writes nothing.
    pub fn dry_run(mut self) -> Self {
        self.options.is_dry_run = true;
        self
    }
}

/// What [`Collection::migrate`] did.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Migrated {
    /// The operation that its revisions share.
    pub operation: OperationId,
    /// How many documents it carried to today's version.
    pub migrated: u64,
    /// The documents that it left as they were.
    pub failures: Vec<MigrationFailure>,
}

/// A document that could not be migrated.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct MigrationFailure {
    /// Its id.
    pub id: Bson,
    /// Why.
    pub error: Error,
}

impl Collection {
    /// Carries every document to today's version of its type, with a revision for each. One that
    /// cannot be migrated, or would be invalid, is left and reported. Run it again to resume.
    pub fn migrate(&self) -> Action<'static, Migrated, Migrate> {
        self.act(|collection, options: Migrate| async move {
            let db = collection.db();
            let collection = collection.as_type(
                db.schemas()
                    .by_id(db.schemas().model().family_of(collection.schema().id)),
            );
            let mut operation = if options.is_dry_run {
                db.unattributed()
            } else {
                db.operation()?
            };
            let mut report = Migrated {
                operation: operation.id,
                migrated: 0,
                failures: Vec::new(),
            };
            let outcome = async {
                let mut batches = collection.everything().await?;
                while let Some(batch) = batches.try_next().await? {
                    let mut batch: Vec<Arc<StoredDocument>> =
                        batch.into_iter().map(Arc::new).collect();
                    while !batch.is_empty() {
                        let again = collection
                            .migrate_batch(&mut operation, batch, &options, &mut report)
                            .await?;
                        batch = collection
                            .load_many(again)
                            .await?
                            .into_values()
                            .map(|loaded| loaded.stored)
                            .collect();
                    }
                }
                Ok(())
            };
            outcome
                .await
                .map_err(|error| {
                    db.stopped(
                        &Operation {
                            written: report.migrated,
                            ..operation
                        },
                        error,
                    )
                })
                .map(|()| report)
        })
    }

    /// Returns the ids to read and try again.
    async fn migrate_batch(
        &self,
        operation: &mut Operation,
        batch: Vec<Arc<StoredDocument>>,
        options: &Migrate,
        report: &mut Migrated,
    ) -> Result<Vec<Value>> {
        let (mut ready, mut unrecorded): (Vec<(Value, DocumentWrite)>, _) =
            (Vec::new(), Vec::new());
        for stored in batch.into_iter().filter(|stored| {
            stored.is_live && stored.schema_version() < self.schema().def().version
        }) {
            match self.checked_upgrade(&stored) {
                Err(error) => report.failures.push(MigrationFailure {
                    id: stored.id().to_bson(),
                    error,
                }),
                Ok(_) if options.is_dry_run => report.migrated += 1,
                Ok(_) if !stored.is_as_we_left_it() => unrecorded.push(stored),
                Ok(upgraded) => ready.push((
                    stored.id().to_value(),
                    self.migration(operation, &stored, upgraded.view(), &[])?,
                )),
            }
        }
        if options.is_dry_run {
            return Ok(Vec::new());
        }
        self.record_findings(operation, &unrecorded).await?;
        let mut again: Vec<Value> = unrecorded
            .iter()
            .map(|stored| stored.id().to_value())
            .collect();
        let (ids, writes): (Vec<Value>, Vec<DocumentWrite>) = ready.into_iter().unzip();
        let mut outcomes = self.send(writes).await?.into_iter();
        for id in ids {
            match outcomes.next() {
                Some(Ok(Some(_))) => report.migrated += 1,
                Some(Err(error @ (Error::Duplicate { .. } | Error::Refused(_)))) => {
                    report.failures.push(MigrationFailure {
                        id: id.view().to_bson(),
                        error,
                    })
                }
                Some(Err(error)) => return Err(error),
                Some(Ok(None)) | None => again.push(id),
            }
        }
        Ok(again)
    }

    /// A migration may not add a violation.
    fn checked_upgrade(&self, stored: &StoredDocument) -> Result<Value> {
        let schema = self.schema();
        let upgraded = schema
            .upgrade(stored.fields.view(), stored.schema_version())
            .map_err(Error::Refused)?;
        let [old, new] = [&stored.fields, &upgraded].map(|fields| {
            schema
                .rename(fields.view(), Naming::Declared)
                .unwrap_or_else(|| fields.clone())
        });
        let mut violations = schema.new_violations(new.view(), Some(old.view()));
        violations.retain(|violation| {
            violation.code() != crate::ViolationCode::Immutable
                || violation.path() == schema.id_name()
        });
        if violations.is_empty() {
            Ok(upgraded)
        } else {
            Err(schema.invalid(violations))
        }
    }
}
