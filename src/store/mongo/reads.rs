//! The commands that answer queries, narrowed to live documents and without our own keys.

use bson::{Bson, Document};

use super::layout::{self, ACTIVE, HEAD, RESERVED, list, object};
use crate::query::Projection;
use crate::schema::Concerns;
use crate::store::{Explanation, Select, Target};
use crate::value::{Builder, Value, View};

fn live() -> Value {
    object(ACTIVE, object("$ne", false))
}

pub(super) fn filter(select: &Select) -> Value {
    let given = select.filter.as_ref().map_or(View::EMPTY_DOC, Value::view);
    if select.with_tombstones {
        given.to_value()
    } else {
        Value::from_entries(given.entries().chain(live().view().entries()))
    }
}

pub(super) fn concerns(target: &Target, select: &Select) -> Option<Concerns> {
    (!select.needs_primary).then_some(target.concerns)
}

pub(super) fn with_collation(command: Builder, select: &Select) -> Builder {
    select.collation.iter().fold(command, |command, collation| {
        command.with("collation", collation.to_command())
    })
}

pub(super) fn find(target: &Target, select: &Select) -> Builder {
    let projection = select.projection.as_ref().map(|projection| {
        let is_inclusive =
            Projection::parse(projection.view()).is_ok_and(|parsed| parsed.is_inclusion);
        let head = Value::from(true);
        Value::from_entries(
            projection
                .view()
                .entries()
                .chain(is_inclusive.then_some((HEAD.as_bytes(), head.view()))),
        )
    });
    let number = |number: u64| Value::from(i64::try_from(number).unwrap_or(i64::MAX));
    let command = layout::find(&target.name, filter(select))
        .with_some("sort", select.sort.as_ref().map(Value::view))
        .with_some("projection", projection.as_ref().map(Value::view))
        .with_some(
            "skip",
            (select.skip > 0)
                .then(|| number(select.skip))
                .as_ref()
                .map(Value::view),
        )
        .with_some("limit", select.limit.map(number).as_ref().map(Value::view));
    with_collation(command, select)
}

pub(super) fn aggregate(target: &Target, stages: Value) -> Builder {
    Builder::doc()
        .with("aggregate", &*target.name)
        .with("pipeline", stages)
        .with("cursor", Builder::doc())
}

pub(super) fn count(target: &Target, select: &Select) -> Builder {
    let number = |number: u64| i64::try_from(number).unwrap_or(i64::MAX);
    let narrowing = [
        ("$skip", Some(select.skip).filter(|&skip| skip > 0)),
        ("$limit", select.limit),
    ];
    let narrowing = narrowing
        .into_iter()
        .filter_map(|(stage, count)| Some(object(stage, number(count?))));
    let stages = [object("$match", filter(select))]
        .into_iter()
        .chain(narrowing)
        .chain([object("$count", "n")]);
    with_collation(aggregate(target, list(stages)), select)
}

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

pub(super) fn explanation(reply: &Document) -> Explanation {
    fn visit(stage: &Document, found: &mut Explanation) {
        let name = stage.get_str("stage").unwrap_or_default();
        found.sorts_in_memory |= name == "SORT";
        found.index = found.index.take().or(stage
            .get_str("indexName")
            .ok()
            .or((name == "IDHACK").then_some("_id_"))
            .map(str::to_owned));
        let inner = stage.values().flat_map(|value| {
            value
                .as_array()
                .map_or(std::slice::from_ref(value), Vec::as_slice)
        });
        inner
            .filter_map(Bson::as_document)
            .for_each(|inner| visit(inner, found));
    }
    let mut found = Explanation {
        index: None,
        sorts_in_memory: false,
    };
    reply
        .get_document("queryPlanner")
        .and_then(|planner| planner.get_document("winningPlan"))
        .into_iter()
        .for_each(|plan| visit(plan, &mut found));
    found
}
