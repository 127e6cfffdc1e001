//! The log: the revisions of all documents, newest first, wherever each lies at the moment.

use std::cmp::Reverse;
use std::collections::VecDeque;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::command::{between, find, object};
use super::fences;
use super::layout::{self, QUEUED, REVISIONS};
use super::revisions::key_range;
use super::server::{Reading, Server};
use crate::Result;
use crate::store::{Batches, LogFilter, LogPosition};
use crate::value::{Builder, Value};

pub(super) async fn read(
    server: &Server,
    collections: &[String],
    filter: &LogFilter,
) -> Result<Batches<Value>> {
    // Pending lists first. A revision that moves meanwhile is then seen twice, never missed.
    let pending = pending(server, collections, filter).await?;
    let copied = copied(server, filter).await?;

    let merge = Merge {
        copied: Some(copied),
        pending,
    };
    let merged = stream::try_unfold(merge, Merge::next_batch);
    Ok(fences::applied_to(server, merged.boxed()))
}

/// Newest first.
async fn pending(
    server: &Server,
    collections: &[String],
    filter: &LogFilter,
) -> Result<VecDeque<Value>> {
    let mut pending = Vec::new();
    for collection in collections {
        let command = find(collection, object(QUEUED, true));
        let mut batches = server
            .cursor(command, Reading::Newest, layout::read)
            .await?;
        while let Some(batch) = batches.try_next().await? {
            for entry in batch.iter().flat_map(|stored| &stored.pending) {
                if filter.accepts(entry.revision.view()) {
                    pending.push(entry.revision.clone());
                }
            }
        }
    }

    pending.sort_by_cached_key(|revision| Reverse(LogPosition::of(revision.view())));
    Ok(pending.into())
}

/// Newest first.
async fn copied(server: &Server, filter: &LogFilter) -> Result<Batches<Value>> {
    let (since, until) = filter.dates().into_inner();
    let mut query = Builder::doc()
        .with("date", between(Value::date(since), Value::date(until)))
        .with("_id", key_range(&filter.key_range()));
    if let Some(author) = &filter.author {
        query = query.with("author", author.as_str());
    }
    if let Some(operation) = filter.operation {
        query = query.with("operation", operation.0);
    }

    let command = find(REVISIONS, query)
        .with("sort", Builder::doc().with("date", -1).with("token", -1))
        .with("allowDiskUse", true);
    server
        .cursor(command, Reading::Newest, |record| Ok(record.to_value()))
        .await
}

struct Merge {
    /// `None` once all of it has been given out.
    copied: Option<Batches<Value>>,
    pending: VecDeque<Value>,
}

impl Merge {
    async fn next_batch(mut self) -> Result<Option<(Vec<Value>, Merge)>> {
        let Some(copied) = &mut self.copied else {
            return Ok(None);
        };
        let batch = match copied.try_next().await? {
            Some(batch) => interleave(batch, &mut self.pending),
            None => {
                self.copied = None;
                self.pending.drain(..).collect()
            }
        };
        Ok(Some((batch, self)))
    }
}

/// `copied`, with the pending revisions that belong before or among them. One that is in both comes once.
fn interleave(copied: Vec<Value>, pending: &mut VecDeque<Value>) -> Vec<Value> {
    let mut merged = Vec::with_capacity(copied.len());
    for record in copied {
        let position = LogPosition::of(record.view());
        while let Some(newer) =
            pending.pop_front_if(|revision| LogPosition::of(revision.view()) >= position)
        {
            if LogPosition::of(newer.view()) != position {
                merged.push(newer);
            }
        }
        merged.push(record);
    }
    merged
}

#[cfg(test)]
mod tests {
    use super::*;

    fn dated<const N: usize>(dates: [i64; N]) -> Vec<Value> {
        Vec::from(dates.map(|date| object("date", Value::date(date))))
    }

    #[test]
    fn pending_revisions_take_their_places_and_none_comes_twice() {
        let mut pending = VecDeque::from(dated([9, 7, 6, 2]));

        assert_eq!(
            interleave(dated([8, 7, 5]), &mut pending),
            dated([9, 8, 7, 6, 5])
        );
        assert_eq!(pending, dated([2]));
    }
}
