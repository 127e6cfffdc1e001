//! The log: the revisions of all documents, newest first, wherever each lies at the moment.

use std::cmp::Reverse;

use futures_util::TryStreamExt;

use super::command::{between, find, object};
use super::layout::{self, QUEUED, REVISIONS};
use super::merge::merged;
use super::revisions::key_range;
use super::server::{Reading, Server};
use super::{fences, intents};
use crate::Result;
use crate::store::{Batches, LogFilter, LogPosition};
use crate::value::{Builder, Value};

pub(super) async fn read(
    server: &Server,
    collections: &[String],
    filter: &LogFilter,
) -> Result<Batches<Value>> {
    // `Revision` last. A revision that moves meanwhile is then seen twice, never missed.
    let mut uncopied = pending(server, collections).await?;
    uncopied.extend(intents::uncopied(server, &filter.key_range()).await?);
    uncopied.retain(|revision| filter.accepts(revision.view()));
    uncopied.sort_by_cached_key(newest_first);

    let all = merged(copied(server, filter).await?, uncopied, newest_first);
    Ok(fences::applied_to(server, all))
}

fn newest_first(revision: &Value) -> Reverse<LogPosition> {
    Reverse(LogPosition::of(revision.view()))
}

async fn pending(server: &Server, collections: &[String]) -> Result<Vec<Value>> {
    let mut pending = Vec::new();
    for collection in collections {
        let command = find(collection, object(QUEUED, true));
        let mut batches = server
            .cursor(command, Reading::Newest, layout::read)
            .await?;
        while let Some(batch) = batches.try_next().await? {
            for entry in batch.iter().flat_map(|stored| &stored.pending) {
                pending.push(entry.revision.clone());
            }
        }
    }
    Ok(pending)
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
