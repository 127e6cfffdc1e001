//! Documents as they were, at a version or at a moment: without migrations, and without what was
//! redacted since.

use std::collections::BTreeMap;
use std::sync::Arc;

use bson::Bson;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};

use super::asked::Asked;
use super::locate::history_of;
use super::rebuild::{Sought, rebuild, stored_after};
use crate::query::{Filter, QueryError, Sort};
use crate::revision::{has_mark, without_marks};
use crate::runtime::context::{CollectionContext, LoadedDocument};
use crate::store::{Batches, Select, StoredDocument, gather};
use crate::value::{Path, Value, View};
use crate::{Error, Result};

const DOCUMENTS_IN_A_BATCH: usize = 256;

type Documents = BoxStream<'static, Result<Match>>;

/// Which names the documents that a query of the past finds come under.
#[derive(Clone)]
pub(crate) enum Shape {
    AsTheyWere,
    /// Today's, for a caller who goes on to pick fields. It depends on the values at these paths.
    Today(Vec<Path>),
}

struct Match {
    then: StoredDocument,
    /// Its fields under the names that the query uses.
    asked: Value,
}

impl Match {
    fn in_shape(self, shape: &Shape) -> StoredDocument {
        match shape {
            Shape::AsTheyWere => unmarked(self.then),
            Shape::Today(_) => StoredDocument {
                fields: self.asked,
                ..self.then
            },
        }
    }
}

/// The document at `version`, and the view of that version's date in which its references are followed.
pub(crate) async fn load_at_version(
    collection: &CollectionContext,
    id: &Bson,
    version: u64,
) -> Result<(CollectionContext, LoadedDocument)> {
    let ledger = history_of(collection, id).await?;
    let revision = ledger.revision(version).await?;
    let Some(stored) = stored_after(&ledger, &revision).await? else {
        return Err(collection.not_found(id));
    };

    let loaded = LoadedDocument::as_it_was(collection.schema(), Arc::new(unmarked(stored)))?;
    let view = collection.through(collection.db().at_moment(revision.date));
    Ok((view, loaded))
}

/// Those of `ids` that were there at `moment`, and were of this type.
pub(crate) async fn load_as_of(
    collection: &CollectionContext,
    ids: Vec<Value>,
    moment: i64,
) -> Result<Vec<LoadedDocument>> {
    let mut found = Vec::new();
    for then in gather(rebuild(collection, Some(ids), Sought::LiveAt(moment)).await?).await? {
        if collection.includes(then.fields.view()) {
            found.push(LoadedDocument::as_it_was(
                collection.schema(),
                Arc::new(unmarked(then)),
            )?);
        }
    }
    Ok(found)
}

fn unmarked(mut then: StoredDocument) -> StoredDocument {
    if has_mark(then.fields.view())
        && let Some(fields) = without_marks(then.fields.view(), None)
    {
        then.fields = fields;
    }
    then
}

/// Indexes know only the present, so every document is rebuilt and matched here, on both stores.
pub(crate) async fn select_as_of(
    collection: &CollectionContext,
    sought: Sought,
    select: Select,
    shape: Shape,
) -> Result<Batches<StoredDocument>> {
    let asked = match &shape {
        Shape::AsTheyWere => Asked::by(collection, &select, &[]),
        Shape::Today(paths) => Asked::by(collection, &select, paths),
    };
    let collator = select.collator()?;
    let conditions = select.filter.as_ref().map_or(View::EMPTY_DOC, Value::view);
    let filter = Filter::parse(conditions, collator.clone()).map_err(unsupported_in_the_past)?;
    let sort = match &select.sort {
        Some(sort) => Some(Sort::parse(sort.view(), collator).map_err(unsupported_in_the_past)?),
        None => None,
    };
    let skip = usize::try_from(select.skip).unwrap_or(usize::MAX);
    let limit = select.limit.and_then(|limit| usize::try_from(limit).ok());
    let limit = limit.unwrap_or(usize::MAX);

    let mut matches = matches_as_of(collection, sought, filter, asked).await?;
    if let Some(sort) = sort {
        matches = first_in_order(matches, &sort, skip.saturating_add(limit)).await?;
    }

    // Not `skip`, which would pass over an error too.
    let mut seen = 0;
    let after_skipped = matches.try_skip_while(move |_| {
        seen += 1;
        std::future::ready(Ok(seen <= skip))
    });
    Ok(after_skipped
        .take(limit)
        .map_ok(move |found| found.in_shape(&shape))
        .ready_chunks(DOCUMENTS_IN_A_BATCH)
        .map(|chunk| chunk.into_iter().collect())
        .boxed())
}

pub(super) fn unsupported_in_the_past(error: QueryError) -> Error {
    match error {
        QueryError::Unsupported(operator) => {
            Error::Unsupported(format!("a view of the past does not support `{operator}`"))
        }
        other => other.into(),
    }
}

async fn matches_as_of(
    collection: &CollectionContext,
    sought: Sought,
    filter: Filter,
    asked: Asked,
) -> Result<Documents> {
    // An id never changes, so there the present does narrow the past.
    let rebuilt = rebuild(collection, filter.pinned_ids(), sought).await?;
    let rebuilt = rebuilt
        .map_ok(|batch| stream::iter(batch).map(Ok))
        .try_flatten();

    let matched_in = collection.clone();
    Ok(rebuilt
        .try_filter_map(move |then| {
            std::future::ready(if_matching(&matched_in, &filter, &asked, then))
        })
        .boxed())
}

fn if_matching(
    collection: &CollectionContext,
    filter: &Filter,
    asked: &Asked,
    then: StoredDocument,
) -> Result<Option<Match>> {
    // A document of another type of the family is no match, whatever history lacks of it.
    if !collection.includes(then.fields.view()) {
        return Ok(None);
    }
    let asked = asked.fields_of(collection, &then)?;
    Ok(filter
        .matches(asked.view())?
        .then_some(Match { then, asked }))
}

/// Sorts, and holds no more than `count` documents meanwhile. Ties stay in the order that they came.
async fn first_in_order(mut documents: Documents, sort: &Sort, count: usize) -> Result<Documents> {
    let mut best = BTreeMap::new();
    let mut arrival = 0_u64;
    while let Some(document) = documents.try_next().await? {
        best.insert((sort.key(document.asked.view())?, arrival), document);
        arrival += 1;
        if best.len() > count {
            best.pop_last();
        }
    }
    Ok(stream::iter(best.into_values().map(Ok)).boxed())
}
