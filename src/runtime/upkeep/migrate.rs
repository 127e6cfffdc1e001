//! Carrying stored documents to today's version of their type.

use std::sync::Arc;

use bson::Bson;
use futures_util::TryStreamExt;

use super::rename::Move;
use crate::runtime::context::{CollectionContext, Operation, fetch};
use crate::runtime::edit::unique_values::UniqueValues;
use crate::runtime::write::catch_up::migration_write;
use crate::runtime::write::masks::inherited_masks;
use crate::runtime::write::outside::{may_be_edited_outside, record_as_found};
use crate::runtime::write::send::{Committed, send};
use crate::schema::Naming;
use crate::store::StoredDocument;
use crate::value::{Path, Value, View};
use crate::{Error, OperationId, Result, Schema, ViolationCode};

/// The options of [`Collection::migrate`](crate::Collection::migrate).
#[derive(Debug, Default)]
pub struct Migrate {
    pub(crate) is_dry_run: bool,
}

/// What [`Collection::migrate`](crate::Collection::migrate) did.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Migrated {
    /// The operation that its revisions share.
    pub operation: OperationId,
    /// How many documents it carried to today's version.
    pub migrated: u64,
    /// How many, deleted ones too, it moved here from a collection that `renamed_from` names.
    pub moved: u64,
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

pub(crate) async fn migrate(collection: &CollectionContext, options: Migrate) -> Result<Migrated> {
    let db = collection.db();
    let operation = if options.is_dry_run {
        Operation::unattributed(db)
    } else {
        Operation::begin(db)?
    };

    let mut run = Run {
        // A family has one version, so all its types go together.
        collection: collection.as_type(db.schemas().by_id(collection.family())),
        rehearsal: None,
        report: Migrated {
            operation: operation.id,
            migrated: 0,
            moved: 0,
            failures: Vec::new(),
        },
        operation,
    };
    if let Err(error) = run.move_and_migrate(options.is_dry_run).await {
        run.operation.written = run.report.migrated;
        return Err(run.operation.stopped_by(db, error));
    }
    Ok(run.report)
}

struct Run {
    collection: CollectionContext,
    /// In a dry run, what stands in for the indexes.
    rehearsal: Option<UniqueValues>,
    operation: Operation,
    report: Migrated,
}

impl Run {
    async fn move_and_migrate(&mut self, is_dry_run: bool) -> Result<()> {
        let moves = Move::all_into(&self.collection).await?;
        for planned in &moves {
            self.report.moved += planned.check().await?;
        }

        let mut sources = vec![self.collection.clone()];
        if is_dry_run {
            sources.extend(moves.into_iter().map(|planned| planned.from));
            self.rehearsal = Some(UniqueValues::of(&self.collection, &sources[1..]).await?);
        } else {
            for planned in &moves {
                planned.run().await?;
            }
            // The indexes on new names must be there to refuse a duplicate. One that cannot be built
            // may be waiting for this very migration.
            match self.collection.prepare().await {
                Ok(()) | Err(Error::Refused(_)) => {}
                Err(error) => return Err(error),
            }
        }

        for source in &sources {
            self.migrate_all(source).await?;
        }
        Ok(())
    }

    /// Does with a document all that the real run would, short of writing.
    async fn rehearse(
        &mut self,
        stored: &Arc<StoredDocument>,
        upgraded: View<'_>,
        masks: &[Path],
    ) -> Result<()> {
        migration_write(
            &self.collection,
            &self.operation,
            stored,
            upgraded,
            &[],
            masks,
        )?;

        let Some(values) = &mut self.rehearsal else {
            return Ok(());
        };
        match values.replace(stored.fields.view(), upgraded).await {
            Ok(()) => self.report.migrated += 1,
            Err(error @ Error::Duplicate { .. }) => self.note_failure(stored.id(), error),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    async fn migrate_all(&mut self, source: &CollectionContext) -> Result<()> {
        let mut batches = fetch::everything(source).await?;
        while let Some(batch) = batches.try_next().await? {
            let mut batch: Vec<Arc<StoredDocument>> = batch.into_iter().map(Arc::new).collect();
            while !batch.is_empty() {
                let again = self.migrate_batch(batch).await?;
                let reread = fetch::load_many(&self.collection, again).await?;
                batch = reread.into_values().map(|loaded| loaded.stored).collect();
            }
        }
        Ok(())
    }

    /// Returns the ids to read and try again.
    async fn migrate_batch(&mut self, mut batch: Vec<Arc<StoredDocument>>) -> Result<Vec<Value>> {
        let mut edited_outside = Vec::new();
        let mut ids = Vec::new();
        let mut writes = Vec::new();

        let today = self.collection.type_version();
        batch.retain(|stored| stored.is_live && stored.schema_version() < today);
        // Another program's edit is recorded first, and that finds the masks by itself.
        let is_recorded =
            |stored: &&Arc<StoredDocument>| !may_be_edited_outside(&self.collection, stored);
        let recorded: Vec<_> = batch
            .iter()
            .map(|stored| Some(stored).filter(is_recorded))
            .collect();
        let masks = inherited_masks(&self.collection, &recorded).await?;

        for (stored, masks) in batch.into_iter().zip(&masks) {
            match checked_upgrade(self.collection.schema(), &stored) {
                Err(error) => self.note_failure(stored.id(), error),
                Ok(upgraded) if self.rehearsal.is_some() => {
                    self.rehearse(&stored, upgraded.view(), masks).await?
                }
                Ok(_) if may_be_edited_outside(&self.collection, &stored) => {
                    edited_outside.push(stored)
                }
                Ok(upgraded) => {
                    ids.push(stored.id().to_value());
                    writes.push(migration_write(
                        &self.collection,
                        &self.operation,
                        &stored,
                        upgraded.view(),
                        &[],
                        masks,
                    )?);
                }
            }
        }
        if self.rehearsal.is_some() {
            return Ok(Vec::new());
        }

        // A migration must start from a recorded state, so these have their turn in the next round.
        record_as_found(&self.collection, &mut self.operation, &edited_outside).await?;
        let mut again: Vec<Value> = edited_outside
            .iter()
            .map(|stored| stored.id().to_value())
            .collect();

        let outcomes = send(&self.collection, writes).await?;
        for (id, outcome) in ids.into_iter().zip(outcomes) {
            match outcome {
                Committed::Stored(_) => self.report.migrated += 1,
                Committed::Refused(error @ (Error::Duplicate { .. } | Error::Refused(_))) => {
                    self.note_failure(id.view(), error);
                }
                Committed::Refused(error) => return Err(error),
                Committed::Stale | Committed::NotTried => again.push(id),
            }
        }
        Ok(again)
    }

    fn note_failure(&mut self, id: View<'_>, error: Error) {
        let id = id.to_bson();
        self.report.failures.push(MigrationFailure { id, error });
    }
}

/// A migration may not add a violation. It may change what is `immutable`, but for the id.
fn checked_upgrade(schema: &Schema, stored: &StoredDocument) -> Result<Value> {
    let upgraded = schema.upgrade(stored.fields.view(), stored.schema_version());
    let upgraded = upgraded.map_err(Error::Refused)?;

    let old = schema.rename(stored.fields.view(), Naming::Declared);
    let old = old.as_ref().unwrap_or(&stored.fields);
    let new = schema.rename(upgraded.view(), Naming::Declared);
    let new = new.as_ref().unwrap_or(&upgraded);

    let mut violations = schema.new_violations(new.view(), Some(old.view()));
    violations.retain(|violation| {
        violation.code() != ViolationCode::Immutable || violation.path() == schema.id_name()
    });
    if !violations.is_empty() {
        return Err(schema.invalid(violations));
    }
    Ok(upgraded)
}
