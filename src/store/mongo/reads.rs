//! Answers queries, narrowed to live documents and without our own keys.

use std::borrow::Cow;

use async_trait::async_trait;
use bson::{Bson, Document};
use futures_util::{StreamExt, TryStreamExt, stream};
use indexmap::IndexMap;

use super::command::{self, among, in_batches, list, object};
use super::filter::{Split, live};
use super::layout::{self, HEAD};
use super::server::{Reading, Server};
use super::{Mongo, pipeline};
use crate::Result;
use crate::query::{Projection, distinct_values};
use crate::store::index::ID_INDEX;
use crate::store::{Batches, Explanation, Reads, Select, StoredDocument, Target};
use crate::value::{Builder, Path, Tag, Value, View, key_of};

#[async_trait]
impl Reads for Mongo {
    async fn fetch(&self, target: &Target, mut ids: Vec<Value>) -> Result<Vec<StoredDocument>> {
        ids.retain(|id| can_be_id(id.view()));
        self.fetch_newest(target, &ids).await
    }

    async fn select(&self, target: &Target, select: Select) -> Result<Batches<StoredDocument>> {
        // The server takes a limit of zero for none.
        if select.limit == Some(0) {
            return Ok(stream::empty().boxed());
        }
        let filter = filter(&select);
        if filter.late.is_some() {
            return self.select_by_pipeline(target, &select, &filter).await;
        }
        let command = find(target, &select, filter.early);
        let reading = reading(target, &select);
        self.reader_of(target)
            .cursor(command, reading, layout::read)
            .await
    }

    async fn count(&self, target: &Target, select: Select) -> Result<u64> {
        fn total(answer: View<'_>) -> Result<u64> {
            Ok(answer.get("n").and_then(View::as_int).unwrap_or(0) as u64)
        }

        if select.limit == Some(0) {
            return Ok(0);
        }
        let command = count(target, &select);
        let reading = reading(target, &select);
        // With no matches there is no answer at all.
        let mut totals = self.reader_of(target).all(command, reading, total).await?;
        Ok(totals.pop().unwrap_or(0))
    }

    async fn distinct(&self, target: &Target, select: Select, path: Path) -> Result<Vec<Value>> {
        let filter = filter(&select);
        if filter.late.is_some() {
            let matches = self.select_by_pipeline(target, &select, &filter).await?;
            return values_in(matches, &path).await;
        }

        let command = Builder::doc()
            .with("distinct", &*target.name)
            .with("key", path.parts().join(".").as_str())
            .with("query", filter.early);
        let command = with_collation(command, &select);
        let reply = self
            .reader_of(target)
            .ask(command, reading(target, &select))
            .await?;

        let mut values = Vec::new();
        for value in reply.get_array("values").into_iter().flatten() {
            values.push(Value::from_stored_bson(value)?);
        }
        Ok(values)
    }

    async fn explain(&self, target: &Target, mut select: Select) -> Result<Explanation> {
        let filter = filter(&select);
        // In a pipeline the sort comes after the late part, where no index serves it.
        let late_sort = select.sort.take_if(|_| filter.late.is_some());
        let command = Builder::doc()
            .with("explain", find(target, &select, filter.early))
            .with("verbosity", "queryPlanner");
        let reply = self.direct().ask_about(command, target.concerns).await?;

        let mut explanation = explanation(&reply);
        explanation.sorts_in_memory |= late_sort.is_some();
        Ok(explanation)
    }

    async fn aggregate(&self, target: &Target, stages: Vec<Value>) -> Result<Batches<Value>> {
        let stages: Vec<View<'_>> = stages.iter().map(Value::view).collect();
        let command = aggregate(target, pipeline::over_live(&target.name, &stages)?);
        let reading = Reading::Asked(target.concerns);
        self.reader_of(target)
            .cursor(command, reading, layout::plain)
            .await
    }
}

impl Mongo {
    /// MongoDB 6.0 lets no transaction read a capped collection. We write none, so it can as well be
    /// read from outside.
    fn reader_of(&self, target: &Target) -> Cow<'_, Server> {
        if self.server.session.is_some() && self.capped.contains(&target.name) {
            return Cow::Owned(self.direct());
        }
        Cow::Borrowed(&self.server)
    }

    /// The documents with these ids, tombstones too, as the newest write left them.
    pub(super) async fn fetch_newest(
        &self,
        target: &Target,
        ids: &[Value],
    ) -> Result<Vec<StoredDocument>> {
        let server = self.reader_of(target);
        let mut found = Vec::with_capacity(ids.len());
        for batch in in_batches(ids, |id| id.bytes.len()) {
            let command = find_by_ids(target, batch);
            found.extend(server.all(command, Reading::Newest, layout::read).await?);
        }
        Ok(found)
    }

    /// For a filter that has a late part, which `find` has no place for.
    async fn select_by_pipeline(
        &self,
        target: &Target,
        select: &Select,
        filter: &Split,
    ) -> Result<Batches<StoredDocument>> {
        let mut stages = matching(filter);
        let sort = select.sort.as_ref().map_or(View::EMPTY_DOC, Value::view);
        // A pipeline takes the order of storage as a hint, and not as a sort.
        let is_natural = sort.get("$natural").is_some();
        if !is_natural && !sort.is_empty() {
            stages.push(object("$sort", sort.to_value()));
        }
        stages.extend(skip_and_limit(select));

        let mut command = with_collation(aggregate(target, list(stages)), select);
        if is_natural {
            command = command.with_view("hint", sort);
        }
        let reading = reading(target, select);
        let batches = self
            .reader_of(target)
            .cursor(command, reading, layout::read)
            .await?;

        // `$project` is another language than the projection of a `find`, so we apply that ourselves.
        let Some(projection) = &select.projection else {
            return Ok(batches);
        };
        let projection = Projection::parse(projection.view())?;
        let projected = batches.map(move |batch| {
            let mut batch = batch?;
            for stored in &mut batch {
                stored.fields = projection.apply(stored.fields.view())?;
            }
            Ok(batch)
        });
        Ok(projected.boxed())
    }
}

async fn values_in(mut matches: Batches<StoredDocument>, path: &Path) -> Result<Vec<Value>> {
    let mut values = IndexMap::new();
    while let Some(batch) = matches.try_next().await? {
        for stored in &batch {
            for value in distinct_values(stored.fields.view(), path) {
                let slot = values.entry(key_of(value));
                slot.or_insert_with(|| value.to_value());
            }
        }
    }
    Ok(values.into_values().collect())
}

/// The server stores no such id, and `$in` would take it for a pattern or an operator.
fn can_be_id(value: View<'_>) -> bool {
    let first = value.entries().next();
    let is_operator = first.is_some_and(|(key, _)| key.starts_with(b"$") && key != b"$ref");
    !is_operator && !matches!(value.tag, Tag::RegularExpression | Tag::Undefined)
}

fn find_by_ids(target: &Target, ids: &[Value]) -> Builder {
    // A bare value takes the server's shortest path, but a document might be read as operators.
    if let [id] = ids
        && !id.view().is_container()
    {
        return command::find(&target.name, object("_id", id.clone()));
    }
    // With room for one more, the first reply also says that there are no more.
    command::find(&target.name, object("_id", among(ids.iter().cloned())))
        .with("batchSize", ids.len() as i32 + 1)
}

fn reading(target: &Target, select: &Select) -> Reading {
    if select.needs_primary {
        Reading::Newest
    } else {
        Reading::Asked(target.concerns)
    }
}

fn filter(select: &Select) -> Split {
    let mut filter = Split::of(select.filter.as_ref().map_or(View::EMPTY_DOC, Value::view));
    if !select.with_tombstones {
        let given = filter.early.view().entries();
        filter.early = Value::from_entries(given.chain(live().view().entries()));
    }
    filter
}

/// The stages that keep the stored documents which `filter` finds.
fn matching(filter: &Split) -> Vec<Value> {
    let mut stages = vec![object("$match", filter.early.clone())];
    stages.extend(filter.late_stages());
    stages
}

fn skip_and_limit(select: &Select) -> Vec<Value> {
    let mut stages = Vec::new();
    if select.skip > 0 {
        stages.push(object("$skip", signed(select.skip)));
    }
    if let Some(limit) = select.limit {
        stages.push(object("$limit", signed(limit)));
    }
    stages
}

fn with_collation(command: Builder, select: &Select) -> Builder {
    match &select.collation {
        Some(collation) => command.with("collation", collation.to_command()),
        None => command,
    }
}

/// The server counts in signed numbers.
fn signed(number: u64) -> i64 {
    i64::try_from(number).unwrap_or(i64::MAX)
}

/// A projection that lists what to keep must keep the head too, which holds the version.
fn with_head(projection: View<'_>) -> Builder {
    let mut extended = Builder::like(projection);
    for (path, rule) in projection.entries() {
        extended.put(path, rule);
    }
    if Projection::parse(projection).is_ok_and(|parsed| parsed.is_inclusion) {
        extended = extended.with(HEAD, true);
    }
    extended
}

fn find(target: &Target, select: &Select, filter: Value) -> Builder {
    let mut command = command::find(&target.name, filter);
    if let Some(sort) = &select.sort {
        command = command.with_view("sort", sort.view());
    }
    if let Some(projection) = &select.projection {
        command = command.with("projection", with_head(projection.view()));
    }
    if select.skip > 0 {
        command = command.with("skip", signed(select.skip));
    }
    if let Some(limit) = select.limit {
        command = command.with("limit", signed(limit));
    }
    with_collation(command, select)
}

fn aggregate(target: &Target, stages: Value) -> Builder {
    Builder::doc()
        .with("aggregate", &*target.name)
        .with("pipeline", stages)
        .with("cursor", Builder::doc())
}

/// A pipeline, since a transaction does not allow the `count` command.
fn count(target: &Target, select: &Select) -> Builder {
    let mut stages = matching(&filter(select));
    stages.extend(skip_and_limit(select));
    stages.push(object("$count", "n"));
    with_collation(aggregate(target, list(stages)), select)
}

fn explanation(reply: &Document) -> Explanation {
    let mut found = Explanation {
        index: None,
        sorts_in_memory: false,
    };
    if let Ok(planner) = reply.get_document("queryPlanner")
        && let Ok(plan) = planner.get_document("winningPlan")
    {
        note_stage(plan, &mut found);
    }
    found
}

/// Notes the first index and any sort in a stage of a plan, or in those that feed it.
fn note_stage(stage: &Document, found: &mut Explanation) {
    let name = stage.get_str("stage").unwrap_or_default();
    if name == "SORT" {
        found.sorts_in_memory = true;
    }
    if found.index.is_none() {
        if let Ok(index) = stage.get_str("indexName") {
            found.index = Some(index.to_owned());
        } else if name == "IDHACK" {
            found.index = Some(ID_INDEX.to_owned());
        }
    }

    // The key under which a stage holds its inputs differs between stages and between versions.
    for value in stage.values() {
        let inputs = match value {
            Bson::Array(items) => items.as_slice(),
            single => std::slice::from_ref(single),
        };
        for input in inputs.iter().filter_map(Bson::as_document) {
            note_stage(input, found);
        }
    }
}
