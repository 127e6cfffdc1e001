//! The declared indexes against those that exist.

use crate::runtime::context::CollectionContext;
use crate::{IndexState, IndexStatus, Result};

/// The options of [`Collection::apply_indexes`](crate::Collection::apply_indexes).
#[derive(Debug, Default)]
pub struct ApplyIndexes {
    pub(crate) drops_undeclared: bool,
}

/// What [`Collection::apply_indexes`](crate::Collection::apply_indexes) did.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct IndexesApplied {
    /// The names of the declared indexes that were missing.
    pub created: Vec<String>,
    /// The names of those that it dropped.
    pub dropped: Vec<String>,
}

pub(crate) async fn index_statuses(collection: &CollectionContext) -> Result<Vec<IndexStatus>> {
    let declared = &collection.schema().def().indexes;
    let store = collection.store();
    store.indexes(collection.target(), declared).await
}

pub(crate) async fn apply_indexes(
    collection: &CollectionContext,
    options: ApplyIndexes,
) -> Result<IndexesApplied> {
    collection.db().check_writable()?;
    let store = collection.store();
    let target = collection.target();
    let declared = &collection.schema().def().indexes;

    let mut applied = IndexesApplied::default();
    for index in index_statuses(collection).await? {
        if index.state == IndexState::Missing {
            applied.created.push(index.name);
        }
    }

    // Ours are built first, so that uniqueness never lapses.
    store.prepare(target, declared).await?;
    for index in index_statuses(collection).await? {
        let is_unwanted = index.state == IndexState::Obstructing
            || index.state == IndexState::Undeclared && options.drops_undeclared;
        if is_unwanted {
            store.drop_index(target, &index.name).await?;
            applied.dropped.push(index.name);
        }
    }

    // An obstructing index may have held the name of one of ours.
    store.prepare(target, declared).await?;
    Ok(applied)
}
