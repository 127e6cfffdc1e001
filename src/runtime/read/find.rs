//! Running a query, on the present or on a view of the past.

use std::sync::Arc;

use bson::Bson;
use futures_util::{StreamExt, TryStreamExt};

use super::query::{Projecting, QuerySpec};
use crate::query::distinct_values;
use crate::runtime::context::{CollectionContext, LoadedDocument, Origin, fetch, trace};
use crate::runtime::past::as_of::{Shape, load_as_of, select_as_of};
use crate::schema::Naming;
use crate::store::{Batches, Select, StoredDocument, gather};
use crate::validate::parse_path;
use crate::value::{Path, Value, View, compare_with};
use crate::{Collation, Error, Explanation, Result};

/// A document that was read, with the collection through which it is saved and followed.
#[derive(Clone)]
pub(crate) struct Found {
    pub collection: CollectionContext,
    pub origin: Origin,
}

pub(crate) async fn by_id(collection: &CollectionContext, id: &Bson) -> Result<Found> {
    let origin = match collection.db().as_of() {
        None => Origin::Whole(fetch::load_live(collection, id).await?),
        Some(moment) => {
            let mut then = None;
            for id in fetch::spellings(collection, id)? {
                if then.is_none() {
                    then = load_as_of(collection, vec![id], moment).await?.pop();
                }
            }
            Origin::Past(then.ok_or_else(|| collection.not_found(id))?)
        }
    };
    trace::count_read(1);
    Ok(Found {
        collection: collection.clone(),
        origin,
    })
}

/// The matches, each as `wrap` makes it.
pub(crate) async fn matches<T: 'static>(
    query: QuerySpec,
    wrap: fn(Found) -> T,
) -> Result<Batches<T>> {
    query.collection.check_moved().await?;
    let projecting = query.projecting()?;
    let mut select = query.select_among_sought()?;
    if let Projecting::Store(projection) = &projecting {
        select.projection = Some(projection.clone());
    }

    let shape = match projecting {
        Projecting::Nobody => Shape::AsTheyWere,
        Projecting::Store(_) | Projecting::Runtime(_) => Shape::Today(query.projected_paths()?),
    };
    let batches = stored_matches(&query, select, shape).await?;
    let wrapped = batches.map(move |batch| {
        let batch = batch?;
        let mut documents = Vec::with_capacity(batch.len());
        for stored in batch {
            documents.push(wrap(load_match(&query, &projecting, stored)?));
        }
        Ok(documents)
    });
    Ok(wrapped.boxed())
}

async fn stored_matches(
    query: &QuerySpec,
    select: Select,
    shape: Shape,
) -> Result<Batches<StoredDocument>> {
    let collection = &query.collection;
    match query.sought() {
        Some(sought) => select_as_of(collection, sought, select, shape).await,
        None => collection.store().select(collection.target(), select).await,
    }
}

fn load_match(query: &QuerySpec, projecting: &Projecting, stored: StoredDocument) -> Result<Found> {
    let collection = &query.collection;
    let is_past = query.sought().is_some();
    let mut loaded = if is_past {
        LoadedDocument::as_it_was(collection.schema(), Arc::new(stored))?
    } else {
        collection.load(stored)?
    };

    let mut collection = collection.clone();
    if let Projecting::Runtime(projection) = projecting {
        // The projection may drop `_cls`, so the document's own type is settled first.
        collection = collection.as_type(collection.schema().class_of(loaded.view()));
        let kept = projection.apply(loaded.current_fields().view())?;
        let renamed = collection.schema().rename(kept.view(), Naming::Declared);
        loaded = loaded.showing(renamed.unwrap_or(kept));
    }

    let origin = match projecting {
        _ if is_past => Origin::Past(loaded),
        Projecting::Nobody => Origin::Whole(loaded),
        Projecting::Store(_) | Projecting::Runtime(_) => Origin::Partial(loaded),
    };
    Ok(Found { collection, origin })
}

/// The only one of `found`, which are the first two matches of a query.
pub(crate) fn only_match<T>(collection: &CollectionContext, mut found: Vec<T>) -> Result<T> {
    let type_name = collection.schema().name();
    if found.len() > 1 {
        return Err(Error::Refused(format!(
            "more than one {type_name} matches the query"
        )));
    }
    found.pop().ok_or_else(|| Error::NotFound {
        type_name: type_name.to_owned(),
        id: None,
    })
}

pub(crate) async fn count(query: &QuerySpec) -> Result<u64> {
    let collection = &query.collection;
    collection.check_moved().await?;
    let mut select = query.select_among_sought()?;
    select.sort = None;
    let Some(sought) = query.sought() else {
        return collection.store().count(collection.target(), select).await;
    };

    let mut count = 0;
    let mut batches = select_as_of(collection, sought, select, Shape::AsTheyWere).await?;
    while let Some(batch) = batches.try_next().await? {
        count += batch.len() as u64;
    }
    Ok(count)
}

pub(crate) async fn distinct(query: &QuerySpec, path: &str) -> Result<Vec<Bson>> {
    query.collection.check_moved().await?;
    let select = query.select_among_sought()?;
    let path = parse_path(&query.checker(Naming::Stored).path(path)?)?;
    let mut values = values_at(query, select, path).await?;

    let collator = query.collation.as_ref().map(Collation::collator);
    let collator = collator.transpose().map_err(Error::Usage)?;
    values.sort_by(|a, b| compare_with(a.view(), b.view(), collator.as_ref()));
    values.dedup_by(|a, b| compare_with(a.view(), b.view(), collator.as_ref()).is_eq());
    Ok(values.iter().map(|value| value.view().to_bson()).collect())
}

/// In any order, and perhaps with repeats.
async fn values_at(query: &QuerySpec, mut select: Select, path: Path) -> Result<Vec<Value>> {
    let collection = &query.collection;
    // A store's own `distinct` knows only a filter on the present.
    if query.sought().is_none() && select.skip == 0 && select.limit.is_none() {
        select.sort = None;
        let store = collection.store();
        return store.distinct(collection.target(), select, path).await;
    }

    let mut values = Vec::new();
    let shape = Shape::Today(vec![path.clone()]);
    for stored in gather(stored_matches(query, select, shape).await?).await? {
        let found = distinct_values(stored.fields.view(), &path);
        values.extend(found.into_iter().map(View::to_value));
    }
    Ok(values)
}

pub(crate) async fn explain(query: &QuerySpec) -> Result<Explanation> {
    let collection = &query.collection;
    let select = query.select_among_sought()?;
    if query.sought().is_some() {
        return Ok(Explanation {
            index: None,
            sorts_in_memory: select.sort.is_some(),
        });
    }
    collection
        .store()
        .explain(collection.target(), select)
        .await
}
