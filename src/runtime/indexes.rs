//! The declared indexes against those that exist.

use super::{Action, Collection};
use crate::{IndexState, IndexStatus, Result};

/// The options of [`Collection::apply_indexes`].
#[derive(Debug, Default)]
pub struct ApplyIndexes {
    drops_undeclared: bool,
}

impl<T> Action<'_, T, ApplyIndexes> {
    /// Also drops the indexes that the schema does not declare.
    pub fn drop_undeclared(mut self) -> Self {
        self.options.drops_undeclared = true;
        self
    }
}

/// What [`Collection::apply_indexes`] did.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct IndexesApplied {
    /// The names of the declared indexes that were missing.
    pub created: Vec<String>,
    /// The names of those that it dropped.
    pub dropped: Vec<String>,
}

impl Collection {
    /// The declared indexes beside those that exist.
    pub async fn indexes(&self) -> Result<Vec<IndexStatus>> {
        self.db()
            .store
            .indexes(self.target(), &self.schema().def().indexes)
            .await
    }

    /// Creates the missing indexes, and replaces those that are [obstructing](IndexState::Obstructing).
    pub fn apply_indexes(&self) -> Action<'static, IndexesApplied, ApplyIndexes> {
        self.act(|collection, options: ApplyIndexes| async move {
            let (store, target, declared) = (
                &collection.db().store,
                collection.target(),
                &collection.schema().def().indexes,
            );
            collection.db().check_writable()?;
            let missing = collection
                .indexes()
                .await?
                .into_iter()
                .filter(|index| index.state == IndexState::Missing);
            let mut applied = IndexesApplied {
                created: missing.map(|index| index.name).collect(),
                dropped: Vec::new(),
            };
            // Ours are built first, so that uniqueness never lapses.
            store.prepare(target, declared).await?;
            for IndexStatus { name, state } in collection.indexes().await? {
                if state == IndexState::Obstructing
                    || state == IndexState::Undeclared && options.drops_undeclared
                {
                    store.drop_index(target, &name).await?;
                    applied.dropped.push(name);
                }
            }
            store.prepare(target, declared).await.map(|()| applied)
        })
    }
}
