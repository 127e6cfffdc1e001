//! Deleting the attachments that an erasure has left without a document or a revision to name them.

use bson::oid::ObjectId;
use futures_util::TryStreamExt;

use crate::Result;
use crate::runtime::context::DatabaseContext;
use crate::runtime::read::attachments::files_among;
use crate::store::{LogFilter, Select, Target};
use crate::value::View;

pub(super) type ObjectIds = foldhash::HashSet<ObjectId>;

/// Every ObjectId in `value`. Old revisions have no schema to say which are attachments.
pub(super) fn collect_object_ids(value: View<'_>, ids: &mut ObjectIds) {
    ids.extend(value.as_object_id());
    for child in value.items() {
        collect_object_ids(child, ids);
    }
}

/// The attachments that erased values named. Something else may name them still.
#[derive(Default)]
pub(super) struct ErasedFiles(ObjectIds);

impl ErasedFiles {
    /// Notes those of `ids` that are files.
    pub async fn note(&mut self, db: &DatabaseContext, ids: ObjectIds) -> Result<()> {
        let files = files_among(db, &Vec::from_iter(ids)).await?;
        self.0.extend(files.into_keys());
        Ok(())
    }

    /// Deletes those that no document and no revision names. That takes a full scan.
    pub async fn delete_unused(mut self, db: &DatabaseContext) -> Result<()> {
        if !self.0.is_empty() {
            self.spare_those_in_documents(db).await?;
        }
        if !self.0.is_empty() {
            self.spare_those_in_revisions(db).await?;
        }

        for id in self.0 {
            db.store.delete_file(id).await?;
        }
        Ok(())
    }

    async fn spare_those_in_documents(&mut self, db: &DatabaseContext) -> Result<()> {
        for name in db.collection_names().await? {
            let select = Select {
                needs_primary: true,
                ..Select::default()
            };
            let mut batches = db.store.select(&Target::named(&name), select).await?;
            while let Some(batch) = batches.try_next().await? {
                for stored in &batch {
                    self.spare_those_in(stored.fields.view());
                }
            }
        }
        Ok(())
    }

    async fn spare_those_in_revisions(&mut self, db: &DatabaseContext) -> Result<()> {
        let mut batches = db.store.log(LogFilter::default()).await?;
        while let Some(batch) = batches.try_next().await? {
            for revision in &batch {
                self.spare_those_in(revision.view());
            }
        }
        Ok(())
    }

    fn spare_those_in(&mut self, value: View<'_>) {
        if let Some(id) = value.as_object_id() {
            self.0.remove(&id);
        }
        for child in value.items() {
            self.spare_those_in(child);
        }
    }
}
