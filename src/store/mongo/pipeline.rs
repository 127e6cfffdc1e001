//! Rewrites a user's pipeline so that it sees only live documents, and none of our keys.

use super::command::{list, object};
use super::layout::RESERVED;
use super::reads::live;
use crate::value::{Builder, Value, View};

/// `stages`, reading only the user's fields of live documents.
pub(super) fn over_live(stages: Vec<View<'_>>) -> Value {
    let leading = usize::from(stages.first().is_some_and(|first| must_lead(*first)));
    let (first, rest) = stages.split_at(leading);
    // A sort that follows `$unset` gets no index, and the server may drop values that it sorts by.
    let (selecting, rest) = rest.split_at(
        rest.iter()
            .take_while(|stage| only_selects(**stage))
            .count(),
    );
    list(
        (first.iter().map(|stage| joining_live(*stage)))
            .chain([object("$match", live())])
            .chain(selecting.iter().map(|stage| stage.to_value()))
            .chain([object("$unset", list(RESERVED))])
            .chain(rest.iter().map(|stage| joining_live(*stage))),
    )
}

/// Whether `stage` picks or orders documents, and does so the same with our keys as without.
fn only_selects(stage: View<'_>) -> bool {
    const WHOLE_DOCUMENT_READERS: [&str; 4] = ["$$ROOT", "$$CURRENT", "$getField", "$jsonSchema"];
    fn may_see_our_keys(value: View<'_>) -> bool {
        let reaches = |text: &str| {
            RESERVED
                .iter()
                .chain(&WHOLE_DOCUMENT_READERS)
                .any(|name| text.contains(name))
        };
        value.as_str().is_some_and(reaches)
            || value
                .fields()
                .any(|(key, inner)| reaches(&key) || may_see_our_keys(inner))
    }
    ["$match", "$sort", "$skip", "$limit"]
        .iter()
        .any(|name| stage.get(name).is_some())
        && !may_see_our_keys(stage)
}

/// Whether the server takes `stage` only as the first of a pipeline.
fn must_lead(stage: View<'_>) -> bool {
    fn searches_text(filter: View<'_>) -> bool {
        filter
            .entries()
            .any(|(key, inner)| key == b"$text" || searches_text(inner))
    }
    ["$geoNear", "$search", "$vectorSearch", "$documents"]
        .iter()
        .any(|name| stage.get(name).is_some())
        || stage.get("$match").is_some_and(searches_text)
}

/// The same for the other collections that a stage reads.
fn joining_live(stage: View<'_>) -> Value {
    let Some((name, options)) = stage.fields().next() else {
        return stage.to_value();
    };
    let with = |key: &str, value: Value| {
        let kept = options
            .entries()
            .filter(|(other, _)| *other != key.as_bytes());
        object(
            &name,
            Value::from_entries(kept.chain([(key.as_bytes(), value.view())])),
        )
    };
    let inner = || {
        over_live(
            options
                .get("pipeline")
                .iter()
                .flat_map(|stages| stages.items())
                .collect(),
        )
    };
    match &*name {
        "$lookup" | "$unionWith" if options.is_doc() => with("pipeline", inner()),
        "$unionWith" => object(
            &name,
            Builder::doc()
                .with_view("coll", options)
                .with("pipeline", inner()),
        ),
        "$graphLookup" => {
            let given = options
                .get("restrictSearchWithMatch")
                .unwrap_or(View::EMPTY_DOC);
            with(
                "restrictSearchWithMatch",
                object("$and", Value::list([given, live().view()])),
            )
        }
        "$facet" => {
            let facets = options
                .fields()
                .fold(Builder::doc(), |facets, (key, stages)| {
                    facets.with(&key, list(stages.items().map(joining_live)))
                });
            object(&name, facets)
        }
        _ => stage.to_value(),
    }
}

/// `$graphLookup` takes no pipeline, so its results lose our keys in a stage after it.
pub(super) fn hiding_graph_keys(stages: &[Value]) -> Vec<Value> {
    let with_hiding = |stage: &Value| {
        let output = stage
            .view()
            .get("$graphLookup")
            .and_then(|options| options.get("as")?.as_str());
        [
            Some(stage.clone()),
            output.map(|output| {
                object(
                    "$unset",
                    list(RESERVED.map(|key| Value::from(format!("{output}.{key}").as_str()))),
                )
            }),
        ]
    };
    stages.iter().flat_map(with_hiding).flatten().collect()
}
