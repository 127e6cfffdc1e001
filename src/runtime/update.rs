//! Updating many documents, a batch at a time, each with its revision.

use std::sync::Arc;

use futures_util::TryStreamExt;

use super::batch::{digest, take_batch};
use super::loaded::Loaded;
use super::operation::Operation;
use super::stage::Staged;
use super::transaction::Retries;
use super::{Action, Collection, Query, Written};
use crate::codec::dates;
use crate::query::{self, Checker};
use crate::revision::RevisionKind;
use crate::schema::Naming;
use crate::store::{Select, gather};
use crate::validate::Purpose;
use crate::value::{Builder, Key, Value, View, key_of};
use crate::{Error, Result};

/// The options of [`Collection::update_many`], [`Collection::update_one`] and [`Query::update`].
#[derive(Debug, Default)]
pub struct Update {
    upserts: bool,
    is_raw: bool,
    array_filters: Vec<bson::Document>,
}

impl<T> Action<'_, T, Update> {
    /// Creates a document from the filter and the update if nothing matches.
    pub fn upsert(mut self) -> Self {
        self.options.upserts = true;
        self
    }

    /// The conditions for the `$[name]` parts of the update's paths.
    pub fn array_filters(mut self, filters: impl IntoIterator<Item = bson::Document>) -> Self {
        self.options.array_filters = filters.into_iter().collect();
        self
    }

    /// Does not check paths against the schema. The changed documents are validated all the same.
    pub fn raw(mut self) -> Self {
        self.options.is_raw = true;
        self
    }
}

impl Collection {
    /// Applies MongoDB's update operators to every match. Each changed document is validated and
    /// gets its revision.
    pub fn update_many(
        &self,
        filter: bson::Document,
        update: bson::Document,
    ) -> Action<'static, Written, Update> {
        self.find(filter).update(update)
    }

    /// The same for the first match.
    pub fn update_one(
        &self,
        filter: bson::Document,
        update: bson::Document,
    ) -> Action<'static, Written, Update> {
        self.find(filter).limit(1).update(update)
    }

    /// Those of `ids` that match now.
    async fn match_again(&self, select: &Select, ids: &[Value]) -> Result<Vec<Loaded>> {
        let pinned = Builder::doc()
            .with(
                "_id",
                Builder::doc().with("$in", Value::list(ids.iter().map(Value::view))),
            )
            .finish();
        let filter = Builder::doc()
            .with(
                "$and",
                Value::list(select.filter.iter().chain([&pinned]).map(Value::view)),
            )
            .finish();
        let select = Select {
            filter: Some(filter),
            collation: select.collation.clone(),
            needs_primary: true,
            ..Select::default()
        };
        // Under a collation, `$in` also finds ids that differ only in case.
        let wanted: foldhash::HashSet<Key> = ids.iter().map(|id| key_of(id.view())).collect();
        gather(self.db().store.select(self.target(), select).await?)
            .await?
            .into_iter()
            .filter(|stored| wanted.contains(&key_of(stored.id())))
            .map(|stored| Loaded::new(self.schema(), Arc::new(stored)))
            .collect()
    }

    /// Writes what `stage` makes of each match, and tries again those that a rival changed first.
    /// Returns how many matched.
    pub(super) async fn rewrite_matches(
        &self,
        operation: &mut Operation,
        select: Select,
        stage: impl Fn(&Loaded) -> Result<Option<Staged>>,
    ) -> Result<u64> {
        self.prepare().await?;
        let select = Select {
            needs_primary: true,
            ..select
        };
        let mut seen = foldhash::HashSet::default();
        loop {
            let mut pages = self
                .db()
                .store
                .select(self.target(), select.clone())
                .await?;
            let mut lost = 0;
            while let Some(mut page) = pages.try_next().await? {
                // A document that we change can move ahead in the index that is being walked.
                page.retain(|stored| seen.insert(digest(&key_of(stored.id()))));
                let mut page = page.into_iter();
                while page.len() > 0 {
                    let batch = take_batch(&mut page, |stored| stored.fields.bytes.len())
                        .into_iter()
                        .map(|stored| Loaded::new(self.schema(), Arc::new(stored)))
                        .collect::<Result<_>>()?;
                    for key in self
                        .rewrite_batch(operation, &select, batch, &stage)
                        .await?
                    {
                        seen.remove(&digest(&key));
                        lost += 1;
                    }
                }
            }
            // Asked for one, and that one was taken by a rival: another may match.
            if (select.limit, lost) != (Some(1), 1) {
                return Ok(seen.len() as u64);
            }
        }
    }

    /// Returns the keys of the documents that a rival changed so that they no longer match.
    async fn rewrite_batch(
        &self,
        operation: &mut Operation,
        select: &Select,
        mut batch: Vec<Loaded>,
        stage: &impl Fn(&Loaded) -> Result<Option<Staged>>,
    ) -> Result<Vec<Key>> {
        let (mut lost, mut retries) = (Vec::new(), Retries::new());
        while !batch.is_empty() {
            let mut staged: Vec<Staged> = batch
                .iter()
                .filter_map(|loaded| stage(loaded).transpose())
                .collect::<Result<_>>()?;
            let outcomes = self.commit(operation, &mut staged).await?;
            let mut stale = Vec::new();
            for (change, outcome) in staged.into_iter().zip(outcomes) {
                if outcome?.is_none() {
                    stale.extend(change.prior);
                }
            }
            let Some(first) = stale.first() else { break };
            retries.after(self.conflict(&first.stored)).await?;
            let ids: Vec<Value> = stale
                .iter()
                .map(|loaded| loaded.stored.id().to_value())
                .collect();
            batch = self.match_again(select, &ids).await?;
            let still: foldhash::HashSet<Key> = batch
                .iter()
                .map(|loaded| key_of(loaded.stored.id()))
                .collect();
            lost.extend(
                ids.iter()
                    .map(|id| key_of(id.view()))
                    .filter(|key| !still.contains(key)),
            );
        }
        Ok(lost)
    }
}

impl Query {
    /// Applies MongoDB's update operators to the matches. See [`Collection::update_many`].
    pub fn update(self, update: bson::Document) -> Action<'static, Written, Update> {
        self.collection
            .clone()
            .act(|collection, options: Update| async move {
                let mut operation = collection.db().operation()?;
                let query = Query {
                    collection: collection.clone(),
                    ..if options.is_raw { self.raw() } else { self }
                };
                let matched = query.run_update(&mut operation, &update, &options).await;
                matched
                    .map(|matched| operation.report(matched))
                    .map_err(|error| collection.db().stopped(&operation, error))
            })
    }

    async fn run_update(
        &self,
        operation: &mut Operation,
        update: &bson::Document,
        options: &Update,
    ) -> Result<u64> {
        let (collection, select) = (
            &self.collection,
            Select {
                projection: None,
                ..self.select()?
            },
        );
        let update = Value::from_document(update)?;
        let compares_text = |(operator, fields): (&[u8], View<'_>)| {
            !matches!(
                operator,
                b"$set"
                    | b"$unset"
                    | b"$inc"
                    | b"$mul"
                    | b"$rename"
                    | b"$currentDate"
                    | b"$setOnInsert"
                    | b"$pop"
            ) || fields.entries().any(|(path, _)| path.contains(&b'$'))
        };
        if select.collation.is_some() && update.view().entries().any(compares_text) {
            return Err(Error::Usage(
                "with a collation, an update cannot use positional paths or operators that compare values"
                    .into(),
            ));
        }
        let checker = Checker {
            naming: Naming::Declared,
            ..self.checker()
        };
        let array_filters: Vec<Value> = options
            .array_filters
            .iter()
            .map(Value::from_document)
            .collect::<Result<_, _>>()?;
        let update = query::Update::parse(
            checker.update(update.view())?.view(),
            &array_filters,
            self.conditions(checker)?.view(),
        )?;
        let now = dates::now();
        let stage = |loaded: &Loaded| {
            let updated = update.apply(loaded.view(), now).map_err(|error| {
                Error::Refused(format!(
                    "cannot update {} {}: {error}",
                    collection.schema().name(),
                    crate::codec::json::show(loaded.stored.id())
                ))
            })?;
            collection.stage(
                Some(loaded),
                updated.view(),
                Purpose::Edit,
                RevisionKind::Update,
            )
        };
        let matched = collection
            .rewrite_matches(operation, select.clone(), stage)
            .await?;
        if matched > 0 || !options.upserts {
            return Ok(matched);
        }
        match collection
            .create_batch(operation, &[update.upsert(now)?])
            .await
        {
            Ok(_) => Ok(0),
            // A rival upsert may have created the document first.
            Err((_, duplicate @ Error::Duplicate { .. }))
                if collection.db().open_transaction().is_none() =>
            {
                Some(collection.rewrite_matches(operation, select, stage).await?)
                    .filter(|&matched| matched > 0)
                    .ok_or(duplicate)
            }
            Err((_, error)) => Err(error),
        }
    }
}
