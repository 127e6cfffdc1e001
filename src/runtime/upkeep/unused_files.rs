//! Deleting the attachments that an erasure has left without a document or a revision to name them.
//!
//! Once history is erased, nothing tells which attachments it named. So they are first noted in the
//! store, where the next erasure or repair finds them if this one dies before it has deleted them.

use bson::oid::ObjectId;
use futures_util::TryStreamExt;

use crate::Result;
use crate::codec::dates;
use crate::runtime::context::DatabaseContext;
use crate::runtime::read::attachments::files_among;
use crate::store::{Chore, LogFilter, Select, Target};
use crate::value::View;

pub(super) type ObjectIds = foldhash::HashSet<ObjectId>;

/// Every ObjectId in `value`. Old revisions have no schema to say which are attachments.
pub(super) fn collect_object_ids(value: View<'_>, ids: &mut ObjectIds) {
    ids.extend(value.as_object_id());
    for child in value.items() {
        collect_object_ids(child, ids);
    }
}

/// After this long, the erasure that left a note is taken for dead.
const ABANDONED_AFTER_MILLIS: i64 = 24 * 60 * 60 * 1000;

/// The attachments that erased values named. Something else may name them still.
///
/// The notes are in the store, so what a clone notes is deleted with the rest.
#[derive(Clone)]
pub(super) struct ErasedFiles {
    erasure: ObjectId,
    noted: ObjectIds,
}

impl Default for ErasedFiles {
    fn default() -> Self {
        ErasedFiles {
            erasure: ObjectId::new(),
            noted: ObjectIds::default(),
        }
    }
}

impl ErasedFiles {
    /// Notes those of `ids` that are files.
    pub async fn note(&mut self, db: &DatabaseContext, mut ids: ObjectIds) -> Result<()> {
        ids.retain(|id| !self.noted.contains(id));
        let erasure = self.erasure;

        let mut chores = Vec::new();
        for file in files_among(db, &Vec::from_iter(ids)).await?.into_keys() {
            self.noted.insert(file);
            chores.push(Chore::Sweep { file, erasure });
        }
        db.store.add_chores(&chores).await
    }

    /// Deletes those that no document and no revision names, with any that other erasures left.
    pub async fn delete_unused(self, db: &DatabaseContext) -> Result<()> {
        let mut chores = db.store.chores().await?;
        let unused = unused_among(db, &chores).await?;
        for &file in &unused {
            db.store.delete_file(file).await?;
        }

        // Another erasure may still be under way, and be about to remove what spared its file.
        let abandoned_before = dates::now() - ABANDONED_AFTER_MILLIS;
        chores.retain(|chore| match chore {
            Chore::Sweep { file, erasure } => {
                *erasure == self.erasure
                    || unused.contains(file)
                    || erasure.timestamp().timestamp_millis() < abandoned_before
            }
            _ => false,
        });
        db.store.remove_chores(&chores).await
    }
}

/// The files that `chores` note and that nothing names. If they note any, that takes a full scan.
pub(super) async fn unused_among(db: &DatabaseContext, chores: &[Chore]) -> Result<ObjectIds> {
    let mut unused = Unused::default();
    for chore in chores {
        if let Chore::Sweep { file, .. } = chore {
            unused.0.insert(*file);
        }
    }

    if !unused.0.is_empty() {
        unused.spare_those_in_documents(db).await?;
    }
    if !unused.0.is_empty() {
        unused.spare_those_in_revisions(db).await?;
    }
    Ok(unused.0)
}

/// Files that nothing has been seen to name so far.
#[derive(Default)]
struct Unused(ObjectIds);

impl Unused {
    async fn spare_those_in_documents(&mut self, db: &DatabaseContext) -> Result<()> {
        for name in db.collection_names().await? {
            let select = Select {
                needs_primary: true,
                // Another program may have put fields on one.
                with_tombstones: true,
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
