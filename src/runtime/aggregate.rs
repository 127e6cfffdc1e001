//! Aggregation pipelines.

use super::{Collection, Stream};
use crate::query::refuse_code_in_expression;
use crate::value::{Builder, Value, View};
use crate::{Error, Result};
use futures_util::{StreamExt, TryStreamExt};

impl Collection {
    /// Runs an aggregation pipeline over the live documents, under their stored names.
    /// Stages that write are refused, since they would skip history.
    pub fn aggregate(
        &self,
        pipeline: impl IntoIterator<Item = bson::Document>,
    ) -> Stream<bson::Document> {
        let collection = self.clone();
        let stages: Result<Vec<Value>> = pipeline
            .into_iter()
            .map(|stage| Ok(Value::from_document(&stage)?))
            .collect();
        Stream::of_batches(async move {
            if collection.db().scope.as_of.is_some() {
                return Err(Error::Unsupported(
                    "a view of the past cannot aggregate".into(),
                ));
            }
            let mut stages = stages?;
            stages
                .iter()
                .try_for_each(|stage| check_stage(stage.view()))?;
            if let Some(family) = collection.family_filter() {
                let leads = stages.first().is_some_and(|first| {
                    ["$match", "$geoNear"]
                        .iter()
                        .any(|name| first.view().get(name).is_some())
                });
                stages.insert(
                    usize::from(leads),
                    Builder::doc().with("$match", family).finish(),
                );
            }
            let batches = collection
                .db()
                .store
                .aggregate(collection.target(), stages)
                .await?;
            Ok(batches
                .map_ok(|batch| {
                    batch
                        .iter()
                        .map(|result| result.view().to_document())
                        .collect()
                })
                .boxed())
        })
    }
}

fn check_stage(stage: View<'_>) -> Result<()> {
    refuse_code_in_expression(stage)?;
    for (name, options) in stage.fields() {
        let text = |key| {
            options
                .get(key)
                .and_then(View::as_str)
                .map(|path| format!("{}.", path.trim_start_matches('$')))
        };
        match &*name {
            "$out" | "$merge" => {
                return Err(Error::Usage(format!(
                    "`{name}` would write without history, and is refused"
                )));
            }
            // MongoDB 6.0 crashes on this.
            "$unwind"
                if text("path")
                    .zip(text("includeArrayIndex"))
                    .is_some_and(|(path, index)| path != index && path.starts_with(&index)) =>
            {
                return Err(Error::Usage(
                    "`includeArrayIndex` cannot name a parent of the unwound path".into(),
                ));
            }
            "$facet" => options
                .items()
                .flat_map(View::items)
                .try_for_each(check_stage)?,
            _ => options
                .get("pipeline")
                .iter()
                .flat_map(|stages| stages.items())
                .try_for_each(check_stage)?,
        }
    }
    Ok(())
}
