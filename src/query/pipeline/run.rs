//! Pushes documents through the stages one at a time. Only `$sort` and `$group` hold any back.

use std::ops::ControlFlow::{self, Break, Continue};

use super::group::Groups;
use super::stage::Stage;
use super::{Pipeline, Source};
use crate::limits::{MAX_STORED_BYTES, MAX_STORED_DEPTH};
use crate::query::error::{Result, invalid, require};
use crate::value::{Builder, Key, Value, View, depth};

/// Each stage calls the next, and there may be a thousand.
const STACK_RESERVE: usize = 512 * 1024;
const STACK_GROWTH: usize = 4 * 1024 * 1024;

/// A stage and what it remembers.
struct Running<'p> {
    stage: &'p Stage,
    seen: u64,
    groups: Groups,
    sorted: Vec<(Key, Value)>,
}

struct Runner<'s, S> {
    source: &'s S,
    results: Vec<Value>,
}

pub(super) fn run<S: Source>(
    pipeline: &Pipeline,
    source: &S,
    collection: &str,
) -> Result<Vec<Value>, S::Error> {
    let start = |stage| Running {
        stage,
        seen: 0,
        groups: Groups::default(),
        sorted: Vec::new(),
    };
    let mut stages: Vec<Running<'_>> = pipeline.stages.iter().map(start).collect();
    let mut runner = Runner {
        source,
        results: Vec::new(),
    };
    source.scan(collection, &pipeline.filter, &mut |doc| {
        runner.feed(&mut stages, doc)
    })?;
    let mut remaining = &mut stages[..];
    while let Some((running, rest)) = remaining.split_first_mut() {
        runner.flush(running, rest)?;
        remaining = rest;
    }
    Ok(runner.results)
}

/// A stage that builds documents could otherwise deepen them until a walk overflows the stack.
fn within_depth(doc: Value) -> Result<Value> {
    require!(
        depth(doc.view()) <= MAX_STORED_DEPTH,
        "the pipeline nests a document more than {MAX_STORED_DEPTH} levels deep"
    );
    Ok(doc)
}

/// How many documents these stages look at, if they begin with a limit.
fn demand(stages: &[Running<'_>]) -> Option<usize> {
    let mut skipped = 0_u64;
    for running in stages {
        match running.stage {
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

impl<S: Source> Runner<'_, S> {
    /// Breaks once the stages want no more.
    fn feed(
        &mut self,
        stages: &mut [Running<'_>],
        doc: View<'_>,
    ) -> Result<ControlFlow<()>, S::Error> {
        match stages.split_first_mut() {
            Some((running, rest)) => stacker::maybe_grow(STACK_RESERVE, STACK_GROWTH, || {
                self.step(running, rest, doc)
            }),
            None if doc.bytes.len() > MAX_STORED_BYTES => Err(invalid!(
                "a result of the pipeline is larger than {MAX_STORED_BYTES} bytes"
            )
            .into()),
            None => {
                self.results.push(doc.to_value());
                Ok(Continue(()))
            }
        }
    }

    fn feed_all(
        &mut self,
        stages: &mut [Running<'_>],
        docs: impl IntoIterator<Item = Result<Value>>,
    ) -> Result<ControlFlow<()>, S::Error> {
        for doc in docs {
            if self.feed(stages, doc?.view())?.is_break() {
                return Ok(Break(()));
            }
        }
        Ok(Continue(()))
    }

    fn step(
        &mut self,
        running: &mut Running<'_>,
        rest: &mut [Running<'_>],
        doc: View<'_>,
    ) -> Result<ControlFlow<()>, S::Error> {
        running.seen += 1;
        match running.stage {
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
            Stage::Project(projection) => self.feed(rest, projection.apply(doc).view()),
            Stage::Reshape(reshape) => self.feed(rest, within_depth(reshape.apply(doc)?)?.view()),
            Stage::Lookup(lookup) => {
                self.feed(rest, within_depth(lookup.apply(self.source, doc)?)?.view())
            }
            Stage::Unwind(unwind) => self.feed_all(rest, unwind.apply(doc).map(Ok)),
            Stage::Group(group) => Ok(Continue(group.add(&mut running.groups, doc)?)),
            Stage::Sort(order) => {
                running.sorted.push((order.key(doc)?, doc.to_value()));
                if let Some(wanted) =
                    demand(rest).filter(|&wanted| running.sorted.len() / 2 > wanted)
                {
                    sort(&mut running.sorted);
                    running.sorted.truncate(wanted);
                }
                Ok(Continue(()))
            }
        }
    }

    /// Passes on what a stage held back until its input ended.
    fn flush(
        &mut self,
        running: &mut Running<'_>,
        rest: &mut [Running<'_>],
    ) -> Result<(), S::Error> {
        match running.stage {
            Stage::Group(group) => {
                let docs = group.finish(std::mem::take(&mut running.groups));
                self.feed_all(rest, docs.map(|doc| within_depth(doc?)))
                    .map(drop)
            }
            Stage::Sort(_) => {
                sort(&mut running.sorted);
                self.feed_all(rest, running.sorted.drain(..).map(|(_, doc)| Ok(doc)))
                    .map(drop)
            }
            Stage::Count(name) if running.seen > 0 => {
                let count = Value::int(i64::try_from(running.seen).unwrap_or(i64::MAX));
                self.feed(rest, Builder::doc().with(name, count).finish().view())
                    .map(drop)
            }
            _ => Ok(()),
        }
    }
}
