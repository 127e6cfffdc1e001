//! Aggregation pipelines.

use futures_util::{StreamExt, TryStreamExt};

use super::query::{compute_variables, family_filter};
use crate::query::refuse_code_in_expression;
use crate::runtime::context::CollectionContext;
use crate::runtime::past::pipeline::aggregate_as_of;
use crate::store::Batches;
use crate::value::{Builder, Value, View};
use crate::{Error, Result};

pub(crate) async fn aggregate(
    collection: CollectionContext,
    pipeline: Vec<bson::Document>,
    variables: bson::Document,
) -> Result<Batches<bson::Document>> {
    collection.check_moved().await?;
    let context = compute_variables(&collection, &variables)?;
    let mut stages = Vec::with_capacity(pipeline.len() + 1);
    for stage in &pipeline {
        stages.push(context.inline(Value::from_document(stage)?.view()));
    }
    for stage in &stages {
        check_stage(stage.view())?;
    }

    if let Some(family) = family_filter(&collection)
        && let Some(position) = place_of_family_filter(stages.first())
    {
        stages.insert(position, Builder::doc().with("$match", family).finish());
    }

    if let Some(moment) = collection.db().as_of() {
        return aggregate_as_of(collection, moment, &stages, &context).await;
    }

    let store = collection.store();
    let batches = store.aggregate(collection.target(), stages).await?;
    Ok(batches.map_ok(|batch| decode_all(&batch)).boxed())
}

/// As early as MongoDB allows. `None` if the pipeline reads no documents, and so none of another type.
fn place_of_family_filter(first: Option<&Value>) -> Option<usize> {
    let first = first.and_then(|stage| stage.view().entries().next());
    match first.map_or(&[][..], |(name, _)| name) {
        b"$collStats" | b"$indexStats" | b"$planCacheStats" | b"$listSearchIndexes" => None,
        // It takes these, and a `$match` with `$text`, only as the first stage.
        b"$match" | b"$geoNear" | b"$search" | b"$vectorSearch" => Some(1),
        _ => Some(0),
    }
}

fn decode_all(results: &[Value]) -> Vec<bson::Document> {
    results
        .iter()
        .map(|result| result.view().to_document())
        .collect()
}

/// Refuses what must reach no store, in the stage and in any pipeline inside it.
fn check_stage(stage: View<'_>) -> Result<()> {
    refuse_code_in_expression(stage)?;

    for (name, options) in stage.fields() {
        match &*name {
            "$out" | "$merge" => {
                return Err(Error::Usage(format!(
                    "`{name}` would write without history, and is refused"
                )));
            }
            // MongoDB 6.0 crashes on this.
            "$unwind" if index_is_above_path(options) => {
                return Err(Error::Usage(
                    "`includeArrayIndex` cannot name a parent of the unwound path".into(),
                ));
            }
            "$facet" => {
                for pipeline in options.items() {
                    check_pipeline(pipeline)?;
                }
            }
            _ => check_pipeline(options.get("pipeline").unwrap_or(View::EMPTY_LIST))?,
        }
    }
    Ok(())
}

fn check_pipeline(stages: View<'_>) -> Result<()> {
    stages.items().try_for_each(check_stage)
}

fn index_is_above_path(unwind: View<'_>) -> bool {
    let path = unwind.get("path").and_then(View::as_str);
    let index = unwind.get("includeArrayIndex").and_then(View::as_str);
    let (Some(path), Some(index)) = (path, index) else {
        return false;
    };

    path.trim_start_matches('$')
        .strip_prefix(index.trim_start_matches('$'))
        .is_some_and(|rest| rest.starts_with('.'))
}
