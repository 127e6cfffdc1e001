//! Answers queries.

use std::ops::ControlFlow::{self, Continue};

use async_trait::async_trait;
use indexmap::IndexMap;
use rusqlite::Connection;

use super::catalog::Table;
use super::connection::{Attempt, Failure};
use super::route::Route;
use super::scan::Scan;
use super::{Page, Sqlite, documents};
use crate::Result;
use crate::query::{Context, Filter, Pipeline, Sort, Source, distinct_values};
use crate::store::{Batches, Explanation, Reads, Select, StoredDocument, Target};
use crate::value::{Path, Value, View, key_of};

#[async_trait]
impl Reads for Sqlite {
    async fn fetch(&self, target: &Target, ids: Vec<Value>) -> Result<Vec<StoredDocument>> {
        let name = target.name.clone();
        self.worker
            .read(move |connection| fetch(connection, &name, &ids))
            .await
    }

    async fn select(&self, target: &Target, select: Select) -> Result<Batches<StoredDocument>> {
        Ok(self.paged(Scan::new(&target.name, &select)?, Scan::page))
    }

    async fn count(&self, target: &Target, select: Select) -> Result<u64> {
        let scan = Scan::new(&target.name, &select)?;
        self.worker
            .read(move |connection| count(connection, scan))
            .await
    }

    async fn distinct(&self, target: &Target, select: Select, path: Path) -> Result<Vec<Value>> {
        let scan = Scan::new(&target.name, &select)?;
        self.worker
            .read(move |connection| distinct(connection, scan, &path))
            .await
    }

    async fn explain(&self, target: &Target, select: Select) -> Result<Explanation> {
        let scan = Scan::new(&target.name, &select)?;
        self.worker
            .read(move |connection| scan.explain(connection))
            .await
    }

    async fn aggregate(&self, target: &Target, stages: Vec<Value>) -> Result<Batches<Value>> {
        let start = (
            Pipeline::parse(&stages, &Context::new(None))?,
            target.name.clone(),
        );
        // One page, so that all the stages see the collections at one moment.
        Ok(self.paged(start, |(pipeline, name), connection| {
            let items = pipeline.run(&LiveDocuments(connection), &name)?;
            Ok(Page { items, next: None })
        }))
    }
}

fn fetch(connection: &Connection, collection: &str, ids: &[Value]) -> Attempt<Vec<StoredDocument>> {
    let Some(collection) = Table::id_of(connection, collection)? else {
        return Ok(Vec::new());
    };
    let mut found = Vec::with_capacity(ids.len());
    for id in ids {
        if let Some(current) = documents::by_id(connection, collection, id.view())? {
            found.push(current.document);
        }
    }
    Ok(found)
}

fn count(connection: &Connection, mut scan: Scan) -> Attempt<u64> {
    let mut count = 0;
    scan.run(connection, &mut |_| {
        count += 1;
        Ok(Continue(()))
    })?;
    Ok(count)
}

fn distinct(connection: &Connection, mut scan: Scan, path: &Path) -> Attempt<Vec<Value>> {
    // By sort key, under which 1 and 1.0 are one value.
    let mut values = IndexMap::new();
    scan.run(connection, &mut |found| {
        for value in distinct_values(found.fields, path) {
            let slot = values.entry(key_of(value));
            slot.or_insert_with(|| value.to_value());
        }
        Ok(Continue(()))
    })?;
    Ok(values.into_values().collect())
}

/// What a pipeline reads from.
struct LiveDocuments<'c>(&'c Connection);

impl Source for LiveDocuments<'_> {
    type Error = Failure;

    fn scan(
        &self,
        collection: &str,
        filter: &Filter,
        visit: &mut dyn FnMut(View<'_>) -> Attempt<ControlFlow<()>>,
    ) -> Attempt<()> {
        let any_order = Sort::parse(View::EMPTY_DOC, None)?;
        let (mut route, _) = Route::choose(self.0, collection, filter, &any_order)?;
        // Whether `visit` broke off or the rows ran out is all one to the pipeline.
        let _ = route.walk(self.0, &mut |found| {
            if found.is_live && filter.matches(found.fields)? {
                visit(found.fields)
            } else {
                Ok(Continue(()))
            }
        })?;
        Ok(())
    }

    fn has_index_for(&self, collection: &str, filter: &Filter) -> Attempt<bool> {
        let (_, explanation) = Route::choose(self.0, collection, filter, &Sort::default())?;
        Ok(explanation.index.is_some())
    }
}
