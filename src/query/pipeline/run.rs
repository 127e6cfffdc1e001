//! Pushes documents through the stages one at a time. A stage holds back only what it must.

use std::ops::ControlFlow::{self, Break, Continue};

use super::group::Groups;
use super::join::Joins;
use super::stage::Stage;
use super::{Pipeline, Source, Visit};
use crate::limits::MAX_STORED_BYTES;
use crate::query::budget::{self, Budget, check_depth, check_size};
use crate::query::error::{Result, invalid};
use crate::query::expression::Expression;
use crate::query::{Filter, Sort, operand};
use crate::value::{Builder, Key, Path, Value, View};

/// Each stage calls the next, and there may be a thousand.
const STACK_RESERVE: usize = 512 * 1024;
const STACK_GROWTH: usize = 4 * 1024 * 1024;

type Flow<S> = Result<ControlFlow<()>, <S as Source>::Error>;

/// A stage and what it remembers. Each kind of stage uses one or two of the fields.
struct Running<'p> {
    /// `None` after the last stage, where the results gather.
    stage: Option<&'p Stage>,
    seen: u64,
    held: Vec<Value>,
    budget: Budget,
    groups: Groups,
    sorted: Vec<(Key, Value)>,
    shared_matches: Option<Value>,
    facets: Vec<Facet<'p>>,
}

struct Facet<'p> {
    filter: &'p Filter,
    stages: Vec<Running<'p>>,
    is_full: bool,
}

pub(super) struct Runner<'s, S> {
    joins: Joins<'s, S>,
}

fn start(pipeline: &Pipeline) -> Vec<Running<'_>> {
    pipeline
        .stages
        .iter()
        .map(Some)
        .chain([None])
        .map(Running::new)
        .collect()
}

impl<'p> Running<'p> {
    fn new(stage: Option<&'p Stage>) -> Running<'p> {
        let mut facets = Vec::new();
        if let Some(Stage::Facet(pipelines)) = stage {
            for (_, pipeline) in pipelines {
                facets.push(Facet {
                    filter: &pipeline.filter,
                    stages: start(pipeline),
                    is_full: false,
                });
            }
        }
        Running {
            stage,
            seen: 0,
            held: Vec::new(),
            budget: Budget::default(),
            groups: Groups::default(),
            sorted: Vec::new(),
            shared_matches: None,
            facets,
        }
    }

    fn hold(&mut self, name: &str, doc: View<'_>) -> Result<()> {
        self.budget.keep(name, doc.bytes.len())?;
        self.held.push(doc.to_value());
        Ok(())
    }

    /// Before a limit, keeps little more than the `wanted` best.
    fn hold_sorted(&mut self, order: &Sort, doc: View<'_>, wanted: Option<usize>) -> Result<()> {
        let key = order.key(doc)?;
        self.budget.keep("$sort", key.len() + doc.bytes.len())?;
        self.sorted.push((key, doc.to_value()));

        if let Some(wanted) = wanted
            && self.sorted.len() / 2 > wanted
        {
            sort(&mut self.sorted);
            self.sorted.truncate(wanted);
            self.budget = Budget::default();
            for (key, doc) in &self.sorted {
                self.budget.keep("$sort", key.len() + doc.bytes.len())?;
            }
        }
        Ok(())
    }

    /// Each document so far has the same chance to be among those that are kept.
    fn hold_sample(&mut self, size: u64, doc: View<'_>) -> Result<()> {
        if self.seen <= size {
            return self.hold("$sample", doc);
        }
        if let Some(kept) = self.held.get_mut(fastrand::u64(..self.seen) as usize) {
            self.budget
                .resize("$sample", kept.bytes.len(), doc.bytes.len())?;
            *kept = doc.to_value();
        }
        Ok(())
    }
}

/// How many documents these stages look at, if they begin with a limit.
fn demand(stages: &[Running<'_>]) -> Option<usize> {
    let mut skipped = 0_u64;
    for running in stages {
        match running.stage? {
            Stage::Skip(count) => skipped = skipped.checked_add(*count)?,
            Stage::Limit(count) => return usize::try_from(skipped.checked_add(*count)?).ok(),
            _ => break,
        }
    }
    None
}

fn sort(rows: &mut [(Key, Value)]) {
    rows.sort_by(|left, right| left.0.cmp(&right.0));
}

impl<'s, S: Source> Runner<'s, S> {
    pub fn new(source: &'s S) -> Self {
        Runner {
            joins: Joins::new(source),
        }
    }

    pub fn results(&self, pipeline: &Pipeline, collection: &str) -> Result<Vec<Value>, S::Error> {
        let results = self.run(pipeline, &pipeline.filter, |visit| {
            self.joins.source.scan(collection, &pipeline.filter, visit)
        })?;
        if results.iter().any(|doc| doc.bytes.len() > MAX_STORED_BYTES) {
            return Err(invalid!(
                "a result of the pipeline is larger than {MAX_STORED_BYTES} bytes"
            )
            .into());
        }
        Ok(results)
    }

    /// The results of a pipeline that runs again and again. `filter` stands in for its own.
    pub fn joined(
        &self,
        pipeline: &Pipeline,
        collection: &str,
        filter: &Filter,
        key: Option<&Path>,
    ) -> Result<Vec<Value>, S::Error> {
        self.run(pipeline, filter, |visit| {
            self.joins.scan(collection, filter, key, visit)
        })
    }

    fn run(
        &self,
        pipeline: &Pipeline,
        filter: &Filter,
        scan: impl FnOnce(Visit<'_, S::Error>) -> Result<(), S::Error>,
    ) -> Result<Vec<Value>, S::Error> {
        let mut stages = start(pipeline);
        match &pipeline.documents {
            Some(documents) => self.feed_given(&mut stages, documents, filter)?,
            None => scan(&mut |doc| self.feed(&mut stages, doc))?,
        }
        self.finish(&mut stages)
    }

    fn feed_given(
        &self,
        stages: &mut [Running<'_>],
        documents: &Expression,
        filter: &Filter,
    ) -> Result<(), S::Error> {
        let documents = documents.evaluate(View::EMPTY_DOC)?;
        for doc in operand::list("$documents", documents.view())?.items() {
            if filter.matches(operand::doc("$documents", doc)?)?
                && self.feed(stages, doc)?.is_break()
            {
                break;
            }
        }
        Ok(())
    }

    /// Tells each stage in turn that its input has ended.
    fn finish(&self, mut stages: &mut [Running<'_>]) -> Result<Vec<Value>, S::Error> {
        while let Some((running, rest)) = stages.split_first_mut() {
            if running.stage.is_none() {
                return Ok(std::mem::take(&mut running.held));
            }
            // A later stage that wants no more still has to pass on what it holds.
            let _ = self.flush(running, rest)?;
            stages = rest;
        }
        Ok(Vec::new())
    }

    /// Breaks once the stages want no more.
    fn feed(&self, stages: &mut [Running<'_>], doc: View<'_>) -> Flow<S> {
        let Some((running, rest)) = stages.split_first_mut() else {
            return Ok(Break(()));
        };
        stacker::maybe_grow(STACK_RESERVE, STACK_GROWTH, || {
            self.step(running, rest, doc)
        })
    }

    fn feed_all(
        &self,
        stages: &mut [Running<'_>],
        docs: impl IntoIterator<Item = Value>,
    ) -> Flow<S> {
        for doc in docs {
            if self.feed(stages, doc.view())?.is_break() {
                return Ok(Break(()));
            }
        }
        Ok(Continue(()))
    }

    fn step(&self, running: &mut Running<'_>, rest: &mut [Running<'_>], doc: View<'_>) -> Flow<S> {
        running.seen += 1;
        let Some(stage) = running.stage else {
            return Ok(Continue(running.hold("pipeline", doc)?));
        };
        match stage {
            Stage::Match(filter) if filter.matches(doc)? => self.feed(rest, doc),
            Stage::Skip(count) if running.seen > *count => self.feed(rest, doc),
            Stage::Match(_) | Stage::Skip(_) | Stage::Count(_) => Ok(Continue(())),
            Stage::Limit(count) if running.seen > *count => Ok(Break(())),
            Stage::Limit(count) => {
                let flow = self.feed(rest, doc)?;
                Ok(if running.seen == *count {
                    Break(())
                } else {
                    flow
                })
            }
            Stage::UnionWith(..) => self.feed(rest, doc),
            Stage::Transform(transform) => self.feed(rest, transform.apply(doc)?.view()),
            Stage::Redact(redact) => self.feed_all(rest, redact.apply(doc, doc)?),
            Stage::Unwind(unwind) => self.feed_all(rest, unwind.apply(doc)),
            Stage::Lookup(lookup) => self.feed(
                rest,
                lookup.apply(self, doc, &mut running.shared_matches)?.view(),
            ),
            Stage::GraphLookup(lookup) => self.feed(rest, lookup.apply(&self.joins, doc)?.view()),
            Stage::Facet(_) => self.feed_facets(&mut running.facets, doc),
            Stage::Group(group) => Ok(Continue(group.add(&mut running.groups, doc)?)),
            Stage::Sort(order) => Ok(Continue(running.hold_sorted(order, doc, demand(rest))?)),
            Stage::Sample(size) => Ok(Continue(running.hold_sample(*size, doc)?)),
            Stage::AutoBuckets(_) => Ok(Continue(running.hold("$bucketAuto", doc)?)),
            Stage::WindowFields(_) => Ok(Continue(running.hold("$setWindowFields", doc)?)),
            Stage::Densify(_) => Ok(Continue(running.hold("$densify", doc)?)),
        }
    }

    fn feed_facets(&self, facets: &mut [Facet<'_>], doc: View<'_>) -> Flow<S> {
        for facet in facets.iter_mut().filter(|facet| !facet.is_full) {
            facet.is_full =
                facet.filter.matches(doc)? && self.feed(&mut facet.stages, doc)?.is_break();
        }
        Ok(if facets.iter().all(|facet| facet.is_full) {
            Break(())
        } else {
            Continue(())
        })
    }

    /// Passes on what a stage held back until its input ended.
    fn flush(&self, running: &mut Running<'_>, rest: &mut [Running<'_>]) -> Flow<S> {
        let mut held = std::mem::take(&mut running.held);
        match running.stage {
            Some(Stage::Group(group)) => {
                for doc in group.finish(std::mem::take(&mut running.groups)) {
                    if self.feed(rest, doc?.view())?.is_break() {
                        break;
                    }
                }
                Ok(Break(()))
            }
            Some(Stage::Sort(_)) => {
                sort(&mut running.sorted);
                self.feed_all(rest, running.sorted.drain(..).map(|(_, doc)| doc))
            }
            Some(Stage::Sample(_)) => {
                fastrand::shuffle(&mut held);
                self.feed_all(rest, held)
            }
            Some(Stage::AutoBuckets(buckets)) => self.feed_all(rest, buckets.apply(held)?),
            Some(Stage::WindowFields(window)) => self.feed_all(rest, window.apply(held)?),
            Some(Stage::Densify(densify)) => self.feed_all(rest, densify.apply(held)?),
            Some(Stage::UnionWith(collection, pipeline)) => {
                self.flush_union(collection, pipeline, rest)
            }
            Some(Stage::Facet(pipelines)) => self.feed(
                rest,
                self.finish_facets(pipelines, &mut running.facets)?.view(),
            ),
            Some(Stage::Count(name)) if running.seen > 0 => {
                let count = Value::int(i64::try_from(running.seen).unwrap_or(i64::MAX));
                self.feed(rest, Builder::doc().with(name, count).finish().view())
            }
            _ => Ok(Continue(())),
        }
    }

    fn flush_union(
        &self,
        collection: &str,
        pipeline: &Pipeline,
        rest: &mut [Running<'_>],
    ) -> Flow<S> {
        if pipeline.stages.is_empty() && pipeline.documents.is_none() {
            // A collection as it stands need not fit in memory.
            self.joins
                .scan(collection, &pipeline.filter, None, &mut |doc| {
                    self.feed(rest, doc)
                })?;
            return Ok(Break(()));
        }
        self.feed_all(
            rest,
            self.joined(pipeline, collection, &pipeline.filter, None)?,
        )
    }

    fn finish_facets(
        &self,
        pipelines: &[(String, Pipeline)],
        facets: &mut [Facet<'_>],
    ) -> Result<Value, S::Error> {
        let mut doc = Builder::doc();
        for ((name, _), facet) in pipelines.iter().zip(facets) {
            let mut results = Builder::list();
            for result in self.finish(&mut facet.stages)? {
                budget::push(&mut results, result.view())?;
            }
            doc = doc.with(name, results);
            check_size(doc.size())?;
        }
        let doc = doc.finish();
        check_depth(doc.view())?;
        Ok(doc)
    }
}
