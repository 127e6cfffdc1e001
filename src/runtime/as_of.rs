//! Documents as they were, at a version or at a moment.

use std::sync::Arc;

use bson::Bson;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::document::Origin;
use super::ledger::Ledger;
use super::loaded::Loaded;
use super::{Collection, Document};
use crate::query::{Filter, Sort};
use crate::revision::{Head, RevisionRecord, without_marks};
use crate::store::{Batches, Select, StoredDocument};
use crate::value::{Value, View};
use crate::{Error, Result};

impl Collection {
    /// A document as it was at a version, without migrations and without what was redacted since.
    /// It is read-only, and its references lead to their targets as of that version's date.
    pub async fn get_at_version(&self, id: impl Into<Bson>, version: u64) -> Result<Document> {
        let id = id.into();
        let ledger = self.ledger(&id).await?;
        let entry = ledger.entry(version).await?;
        let then = self.on(self.db().as_of(bson::DateTime::from_millis(entry.date)));
        then.past_document(
            past(&ledger, &entry)
                .await?
                .ok_or_else(|| self.not_found(&id))?,
        )
    }

    fn past_document(&self, stored: StoredDocument) -> Result<Document> {
        Ok(Document::new(
            self,
            Origin::Past(Loaded::as_it_was(self.schema(), Arc::new(stored))?),
            None,
        ))
    }

    pub(super) async fn get_as_of(&self, id: &Bson) -> Result<Document> {
        let found = match (self.find_stored(id).await?, self.db().scope.as_of) {
            (Some(stored), Some(moment)) => self.document_as_of(stored, moment).await?,
            _ => None,
        };
        found.ok_or_else(|| self.not_found(id))
    }

    pub(super) async fn document_as_of(
        &self,
        stored: Arc<StoredDocument>,
        moment: i64,
    ) -> Result<Option<Document>> {
        self.stored_as_of(stored, moment)
            .await?
            .filter(|then| self.includes(then.fields.view()))
            .map(|then| self.past_document(then))
            .transpose()
    }

    async fn stored_as_of(
        &self,
        stored: Arc<StoredDocument>,
        moment: i64,
    ) -> Result<Option<StoredDocument>> {
        if stored.head.is_some_and(|head| head.date <= moment) && stored.is_as_we_left_it() {
            return Ok(stored.is_live.then(|| Arc::unwrap_or_clone(stored)));
        }
        let name = crate::codec::json::show(stored.id());
        let unknown = || {
            Error::no_history(format!(
                "the history of {} {name} has not begun: another program wrote it",
                self.schema().name()
            ))
        };
        let ledger = Ledger::open(self, stored).await?.ok_or_else(unknown)?;
        match ledger.entry_at(moment).await? {
            Some(entry) => past(&ledger, &entry).await,
            None => Ok(None),
        }
    }

    /// Indexes know only the present, so every document is rebuilt and matched here, on both stores.
    pub(super) async fn select_as_of(
        &self,
        moment: i64,
        select: Select,
    ) -> Result<Batches<StoredDocument>> {
        const REBUILDS_AT_ONCE: usize = 8;
        let collator = select.collator()?;
        let unsupported = |error| match error {
            crate::query::QueryError::Unsupported(operator) => {
                Error::Unsupported(format!("a view of the past does not support `{operator}`"))
            }
            other => other.into(),
        };
        let filter = Filter::parse(
            select.filter.as_ref().map_or(View::EMPTY_DOC, Value::view),
            collator.clone(),
        )
        .map_err(unsupported)?;
        let sort = select
            .sort
            .as_ref()
            .map(|sort| Sort::parse(sort.view(), collator))
            .transpose()
            .map_err(unsupported)?;
        let everything = match filter.pinned_ids() {
            Some(ids) => stream::iter([self.db().store.fetch(self.target(), ids).await]).boxed(),
            None => self.everything().await?,
        };
        let collection = self.clone();
        let rebuild = move |stored: StoredDocument| {
            let collection = collection.clone();
            async move { collection.stored_as_of(Arc::new(stored), moment).await }
        };
        let rebuilt = everything
            .map_ok(|batch| stream::iter(batch).map(Ok))
            .try_flatten()
            .map_ok(rebuild)
            .try_buffered(REBUILDS_AT_ONCE);
        let keep = move |then: Option<StoredDocument>| {
            std::future::ready(then.map_or(Ok(None), |then| {
                Ok(filter.matches(then.fields.view())?.then_some(then))
            }))
        };
        let mut matches = rebuilt.try_filter_map(keep).boxed();
        let [skip, limit] = [select.skip, select.limit.unwrap_or(u64::MAX)]
            .map(|count| usize::try_from(count).unwrap_or(usize::MAX));
        if let Some(sort) = sort {
            let mut best = std::collections::BTreeMap::new();
            for arrival in 0_u64.. {
                let Some(then) = matches.try_next().await? else {
                    break;
                };
                best.insert((sort.key(then.fields.view())?, arrival), then);
                if best.len() > skip.saturating_add(limit) {
                    best.pop_last();
                }
            }
            matches = stream::iter(best.into_values().map(Ok)).boxed();
        }
        let mut skipped = 0;
        let is_skipped = move |_: &StoredDocument| {
            skipped += 1;
            std::future::ready(Ok(skipped <= skip))
        };
        Ok(matches
            .try_skip_while(is_skipped)
            .take(limit)
            .ready_chunks(256)
            .map(|chunk| chunk.into_iter().collect())
            .boxed())
    }
}

/// The document after `entry`, unless that deleted it.
async fn past(ledger: &Ledger, entry: &RevisionRecord) -> Result<Option<StoredDocument>> {
    let fields = ledger
        .state_after(entry)
        .await?
        .and_then(|fields| without_marks(fields.view(), None));
    Ok(fields.map(|fields| {
        StoredDocument::new(ledger.stored.id(), Some(fields), Head::after(entry, None))
    }))
}
