//! A type whose collection has been renamed, until `migrate` has moved its documents.

use super::collection::CollectionContext;
use crate::revision::RevisionKey;
use crate::store::{Order, Select, gather};
use crate::{Error, Result};

impl CollectionContext {
    /// Each earlier name that is a collection which Coconut has written, and which no type has now.
    pub async fn former_collections(&self) -> Result<Vec<CollectionContext>> {
        let mut former = Vec::new();
        if !self.may_be_renamed() {
            return Ok(former);
        }
        for name in self.store().collections().await? {
            if name != self.name() && self.model().owner_of(&name) == Some(self.family()) {
                former.push(self.with_name(&name)?);
            }
        }
        Ok(former)
    }

    /// Refuses to go on while something waits under an earlier name. A query would miss it, and a
    /// write could take its id.
    pub async fn check_moved(&self) -> Result<()> {
        if !self.may_be_renamed() || self.db().has_moved(self.name()) {
            return Ok(());
        }
        for former in self.former_collections().await? {
            if former.holds_anything().await? {
                return Err(Error::Refused(format!(
                    "the collection {} has yet to be moved to {}; run `migrate`",
                    former.name(),
                    self.name()
                )));
            }
        }
        self.db().note_moved(self.target().name.clone());
        Ok(())
    }

    fn may_be_renamed(&self) -> bool {
        let family = &self.model().types[self.family()];
        !family.former_names.is_empty() && self.name() == family.collection
    }

    /// A move that was interrupted may have left only revisions.
    async fn holds_anything(&self) -> Result<bool> {
        let any = Select {
            with_tombstones: true,
            needs_primary: true,
            limit: Some(1),
            ..Select::default()
        };
        if !gather(self.store().select(self.target(), any).await?)
            .await?
            .is_empty()
        {
            return Ok(true);
        }

        let keys = RevisionKey::of_collection(self.name());
        let revisions = self.store().revisions(keys, Order::OldestFirst, Some(1));
        Ok(!gather(revisions.await?).await?.is_empty())
    }
}
