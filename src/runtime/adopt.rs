//! Starting the history of documents that other programs wrote.

use super::operation::Operation;
use super::{Action, Collection, Written};
use crate::Result;
use crate::store::StoredDocument;
use futures_util::TryStreamExt;
use std::sync::Arc;

/// The options of [`Collection::adopt`]. There are none of its own yet.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Adopt;

impl Collection {
    /// Records documents as other programs left them. `None` stands for one that changed meanwhile.
    pub(super) async fn record_findings(
        &self,
        operation: &mut Operation,
        found: &[Arc<StoredDocument>],
    ) -> Result<Vec<Option<Arc<StoredDocument>>>> {
        self.prepare().await?;
        let mut writes = Vec::new();
        for stored in found {
            writes.push(self.finding(operation, stored, &[]).await?);
        }
        let outcomes = self.send(writes).await?;
        operation.written += outcomes
            .iter()
            .filter(|outcome| matches!(outcome, Ok(Some(_))))
            .count() as u64;
        outcomes.into_iter().collect()
    }

    /// Starts the history of each document that another program wrote, carrying over any that
    /// Python Coconut kept. Running it again changes nothing.
    pub fn adopt(&self) -> Action<'static, Written, Adopt> {
        self.act(|collection, Adopt| async move {
            let (mut operation, mut matched) = (collection.db().operation()?, 0);
            let outcome = async {
                collection.prepare().await?;
                let mut batches = collection.everything().await?;
                while let Some(batch) = batches.try_next().await? {
                    let foreign: Vec<Arc<StoredDocument>> = batch
                        .into_iter()
                        .filter(|stored| stored.head.is_none())
                        .map(Arc::new)
                        .collect();
                    matched += foreign.len() as u64;
                    collection.record_findings(&mut operation, &foreign).await?;
                }
                Ok(())
            };
            outcome
                .await
                .map(|()| operation.report(matched))
                .map_err(|error| collection.db().stopped(&operation, error))
        })
    }
}
