//! Starting the history of documents that other programs wrote.

use std::sync::Arc;

use futures_util::TryStreamExt;

use crate::Result;
use crate::runtime::context::{CollectionContext, Operation, Written, fetch};
use crate::runtime::past::trace::trace;
use crate::runtime::write::outside::record_as_found;

pub(crate) async fn adopt(collection: &CollectionContext) -> Result<Written> {
    let mut operation = Operation::begin(collection.db())?;
    let matched = adopt_all(collection, &mut operation).await;
    operation.conclude(collection.db(), matched)
}

/// Returns how many documents had no head of their own.
async fn adopt_all(collection: &CollectionContext, operation: &mut Operation) -> Result<u64> {
    collection.prepare().await?;

    let mut matched = 0;
    let mut batches = fetch::everything(collection).await?;
    while let Some(batch) = batches.try_next().await? {
        let batch: Vec<_> = batch.into_iter().map(Arc::new).collect();
        let traced = trace(collection, &batch).await?.into_iter();
        let stored = traced.map(|found| found.stored);
        let foreign: Vec<_> = stored.filter(|stored| stored.head.is_none()).collect();
        matched += foreign.len() as u64;

        // One that changes meanwhile is left for the next run, or for its next save.
        record_as_found(collection, operation, &foreign).await?;
    }
    Ok(matched)
}
