//! The declared indexes against those that exist.

use crate::runtime::context::CollectionContext;
use crate::runtime::write::unique::build_all;
use crate::{Error, IndexState, IndexStatus, Result};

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
    /// Those among them that were obstructing, as they stood. Each one's note says what its going may break.
    pub replaced: Vec<IndexStatus>,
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
    build_all(collection, declared).await?;
    for index in index_statuses(collection).await? {
        let is_unwanted = index.state == IndexState::Obstructing
            || index.state == IndexState::Undeclared && options.drops_undeclared;
        if !is_unwanted {
            continue;
        }

        store.remove_index(target, &index, declared).await?;
        applied.dropped.push(index.name.clone());
        if index.state == IndexState::Obstructing {
            applied.replaced.push(index);
        }
    }

    // One that has gone may have served as one of ours, or held its place.
    build_all(collection, declared).await?;
    let mut statuses = index_statuses(collection).await?.into_iter();
    match statuses.find(|index| index.state == IndexState::Missing) {
        None => Ok(applied),
        Some(missing) => Err(Error::Refused(format!(
            "cannot build the index `{}` of {}: {}",
            missing.name,
            collection.name(),
            missing
                .note
                .as_deref()
                .unwrap_or("another program has dropped it")
        ))),
    }
}
