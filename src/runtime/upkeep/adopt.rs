//! Starting the history of documents that other programs wrote.

use std::sync::Arc;

use futures_util::TryStreamExt;

use crate::Result;
use crate::runtime::context::{CollectionContext, Operation, Written, fetch};
use crate::runtime::write::outside::record_as_found;

pub(crate) async fn adopt(collection: &CollectionContext) -> Result<Written> {
    let mut operation = Operation::begin(collection.db())?;
    let matched = adopt_all(collection, &mut operation).await;
    operation.conclude(collection.db(), matched)
}

/// Returns how many documents had no head.
async fn adopt_all(collection: &CollectionContext, operation: &mut Operation) -> Result<u64> {
    collection.prepare().await?;

    let mut matched = 0;
    let mut batches = fetch::everything(collection).await?;
    while let Some(mut batch) = batches.try_next().await? {
        batch.retain(|stored| stored.head.is_none());
        matched += batch.len() as u64;

        // One that changes meanwhile is left for the next run, or for its next save.
        let foreign: Vec<_> = batch.into_iter().map(Arc::new).collect();
        record_as_found(collection, operation, &foreign).await?;
    }
    Ok(matched)
}
