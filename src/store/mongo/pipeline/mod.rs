//! Rewrites a user's pipeline so that it sees only live documents, and none of our keys.
//!
//! Documents come into a pipeline at its start and at each join, at any depth. Each of those places
//! drops tombstones and hides our keys, and does so where it costs the server's optimizer least.

mod join;

use self::join::{Join, unwinds_output};
use super::command::{list, object};
use super::filter::{Split, is_our_path, live};
use super::indexes::QUEUE_INDEX;
use super::layout::RESERVED;
use crate::value::{Builder, Value, View};
use crate::{Error, Result};

/// A stage's name and what it holds.
#[derive(Clone, Copy)]
struct Stage<'a> {
    name: &'a str,
    options: View<'a>,
}

impl<'a> Stage<'a> {
    /// `None` if it is not a dict of one key. It then goes out as it is, for the server to refuse.
    fn of(stage: View<'a>) -> Option<Stage<'a>> {
        let mut entries = stage.entries();
        let (name, options) = entries.next()?;
        let name = std::str::from_utf8(name).ok()?;
        entries.next().is_none().then_some(Stage { name, options })
    }

    fn text(&self, key: &str) -> Option<&'a str> {
        self.options.get(key)?.as_str()
    }

    /// This stage with other options.
    fn holding(&self, options: Value) -> Value {
        object(self.name, options)
    }
}

/// `stages`, reading only the user's fields of the live documents of `collection`.
pub(super) fn over_live(collection: &str, stages: &[View<'_>]) -> Result<Value> {
    let mut rewritten = Vec::new();
    let used = start(collection, stages, &mut rewritten)?;
    with_live_joins(&stages[used..], &mut rewritten)?;
    Ok(list(rewritten))
}

/// Writes the start of the pipeline, after which nothing of ours is left. Returns how many of
/// `stages` went into it.
fn start(collection: &str, stages: &[View<'_>], out: &mut Vec<Value>) -> Result<usize> {
    if let Some(first) = stages.first().copied().and_then(Stage::of)
        && let Some(stages) = without_documents(collection, first)?
    {
        out.extend(stages);
        return Ok(1);
    }

    // The stages that only pick and order documents run before our keys are hidden. After that they
    // would get no index, and the server might drop values that they sort by.
    let mut used = 0;
    let mut late = None;
    let mut is_live = false;
    for &stage in stages {
        let Some(stage) = Stage::of(stage) else { break };
        let Some(early) = on_stored(stage, used == 0)? else {
            break;
        };
        if !early.must_lead && !is_live {
            out.push(object("$match", live()));
            is_live = true;
        }
        out.push(early.stage);
        used += 1;

        late = early.late;
        if late.is_some() {
            break;
        }
    }

    if !is_live {
        out.push(object("$match", live()));
    }
    out.push(object("$unset", list(RESERVED)));
    out.extend(late.map(|filter| object("$match", filter)));
    Ok(used)
}

/// A stage in a form that is right on stored documents.
struct EarlyStage {
    stage: Value,
    /// The server may take it only as the first of a pipeline.
    must_lead: bool,
    /// A part of its filter that has to wait until our keys are hidden.
    late: Option<Value>,
}

fn on_stored(stage: Stage<'_>, is_first: bool) -> Result<Option<EarlyStage>> {
    let mut options = stage.options.to_value();
    let mut must_lead = false;
    let mut late = None;
    match stage.name {
        "$skip" | "$limit" => {}
        "$sort" if !stage.options.fields().any(|(path, _)| is_our_path(&path)) => {}
        "$search" | "$vectorSearch" if is_first => must_lead = true,
        "$match" => {
            let split = Split::of(stage.options);
            options = split.early;
            late = split.late;
            // It may hold `$text`, and the order of two filters makes no difference.
            must_lead = is_first;
        }
        "$geoNear" if is_first => {
            if let Some(query) = stage.options.get("query") {
                // A later stage would see the distance among the fields.
                let query = Split::of(query).without_late_part("the `query` of `$geoNear`")?;
                options = with_option(stage.options, "query", query);
            }
            must_lead = true;
        }
        _ => return Ok(None),
    }
    Ok(Some(EarlyStage {
        stage: stage.holding(options),
        must_lead,
        late,
    }))
}

/// What to send for a first stage that gives something other than the collection's documents.
fn without_documents(collection: &str, first: Stage<'_>) -> Result<Option<Vec<Value>>> {
    let mut stages = vec![first.holding(first.options.to_value())];
    match first.name {
        "$documents" | "$searchMeta" | "$listSearchIndexes" | "$planCacheStats" => {}
        "$indexStats" => stages.push(object("$match", object("name", object("$ne", QUEUE_INDEX)))),
        "$collStats" => {
            if first.options.get("count").is_some() {
                stages.extend(counting_live(collection));
            }
        }
        "$changeStream" => {
            return Err(Error::Usage(
                "`$changeStream` would show Coconut's own writes and never end, and is refused"
                    .into(),
            ));
        }
        _ => return Ok(None),
    }
    Ok(Some(stages))
}

/// Stages that take the tombstones out of the `count` of `$collStats`. A router gives one result for
/// each shard, among which we cannot share out a total, so those stay as they are.
fn counting_live(collection: &str) -> [Value; 3] {
    let counting = [object("$match", live()), object("$count", "n")];
    let lookup = Builder::doc()
        .with("from", collection)
        .with("pipeline", list(counting))
        .with("as", "live");
    let is_of_shard = object("$gt", list([Value::from("$shard"), Value::null()]));
    let count = list([is_of_shard, "$count".into(), object("$sum", "$live.n")]);
    [
        object("$lookup", lookup),
        object("$set", object("count", object("$cond", count))),
        object("$unset", "live"),
    ]
}

/// Writes `stages`, whose input has nothing of ours, so that their joins bring in nothing of ours.
fn with_live_joins(mut stages: &[View<'_>], out: &mut Vec<Value>) -> Result<()> {
    while let Some((&given, rest)) = stages.split_first() {
        stages = rest;
        let Some(stage) = Stage::of(given) else {
            out.push(given.to_value());
            continue;
        };

        match stage.name {
            "$lookup" | "$graphLookup" if stage.text("as").is_some() => {
                // The server joins and unwinds in one step, with no bound on the number of
                // matches, but only if nothing comes between the two stages.
                let unwind = rest.first().copied().and_then(Stage::of);
                let unwind = unwind.filter(|next| unwinds_output(next, stage));
                if unwind.is_some() {
                    stages = &rest[1..];
                }
                let join = Join { stage, unwind };
                join.write(out)?;
            }
            "$unionWith" => out.push(union(stage)?),
            "$facet" => out.push(facets(stage)?),
            _ => out.push(given.to_value()),
        }
    }
    Ok(())
}

fn union(stage: Stage<'_>) -> Result<Value> {
    let options = match stage.options.as_str() {
        Some(collection) => object("coll", collection),
        None => stage.options.to_value(),
    };
    Ok(stage.holding(with_live_pipeline(options.view(), "coll")?))
}

fn facets(stage: Stage<'_>) -> Result<Value> {
    if !stage.options.is_doc() || !stage.options.items().all(View::is_list) {
        return Ok(stage.holding(stage.options.to_value()));
    }

    let mut facets = Builder::doc();
    for (name, pipeline) in stage.options.entries() {
        let stages: Vec<View<'_>> = pipeline.items().collect();
        let mut rewritten = Vec::new();
        with_live_joins(&stages, &mut rewritten)?;
        facets.put(name, list(rewritten).view());
    }
    Ok(stage.holding(facets.finish()))
}

/// The options of a join, with its `pipeline` over the live documents of the collection at `source`.
fn with_live_pipeline(options: View<'_>, source: &str) -> Result<Value> {
    let given = options.get("pipeline").unwrap_or(View::EMPTY_LIST);
    if !options.is_doc() || !given.is_list() {
        return Ok(options.to_value());
    }

    let collection = options.get(source).and_then(View::as_str);
    let stages: Vec<View<'_>> = given.items().collect();
    let pipeline = over_live(collection.unwrap_or_default(), &stages)?;
    Ok(with_option(options, "pipeline", pipeline))
}

fn with_option(options: View<'_>, key: &str, value: Value) -> Value {
    let mut changed = Builder::like(options);
    for (other, option) in options.entries() {
        if other != key.as_bytes() {
            changed.put(other, option);
        }
    }
    changed.with(key, value).finish()
}

#[cfg(test)]
mod tests {
    use bson::{Bson, bson};

    use super::*;

    /// The names of the stages that are sent for these.
    fn sent(stages: Bson) -> String {
        let stages = Value::from_bson(&stages).unwrap();
        let stages: Vec<View<'_>> = stages.view().items().collect();
        let rewritten = over_live("Item", &stages).unwrap();

        let mut names = Vec::new();
        for stage in rewritten.view().items().filter_map(Stage::of) {
            let has_pipeline = stage.options.get("pipeline").is_some();
            names.push(format!(
                "{}{}",
                stage.name,
                if has_pipeline { "(…)" } else { "" }
            ));
        }
        names.join(" ")
    }

    fn join_on(field: &str) -> Bson {
        bson!({ "$lookup": { "from": "Item", "localField": "a", "foreignField": field, "as": "to" } })
    }

    #[test]
    fn stages_that_pick_and_order_run_on_the_stored_documents() {
        let stages = bson!([{ "$match": { "a": 1 } }, { "$sort": { "a": 1 } }, { "$count": "n" }]);
        assert_eq!(sent(stages), "$match $match $sort $unset $count");

        let stages = bson!([{ "$limit": 1 }, { "$sort": { "__version__": 1 } }]);
        assert_eq!(sent(stages), "$match $limit $unset $sort");
    }

    #[test]
    fn a_plain_join_gets_no_pipeline() {
        let stages = bson!([join_on("b")]);
        assert_eq!(sent(stages), "$match $unset $lookup $set $unset");
    }

    #[test]
    fn a_join_that_may_have_many_matches_stays_next_to_its_unwind() {
        let stages = bson!([join_on("b"), { "$unwind": "$to" }]);
        assert_eq!(sent(stages), "$match $unset $lookup $unwind $match $unset");

        let outer = bson!({ "$unwind": { "path": "$to", "preserveNullAndEmptyArrays": true } });
        let stages = bson!([join_on("b"), outer.clone()]);
        assert_eq!(sent(stages), "$match $unset $lookup(…) $unwind");
        let stages = bson!([join_on("_id"), outer]);
        assert_eq!(sent(stages), "$match $unset $lookup $set $unset $unwind");
    }
}
