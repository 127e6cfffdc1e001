//! The collection `Revision`. Ours have a binary `_id`, which keeps them apart from Python Coconut's.

use std::collections::VecDeque;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::fences;
use super::layout::{self, QUEUED, REVISIONS, among, bytes, find, in_batches, object};
use super::server::{Server, write_errors};
use crate::Result;
use crate::revision::{KeyRange, RevisionKey};
use crate::store::{Batches, LogFilter, Order, gather, log_position, rival_revision};
use crate::value::{Builder, Val, Value};

pub(super) fn key_range(keys: &KeyRange) -> Value {
    Builder::doc().with("$gte", bytes(&keys.start().0)).with("$lte", bytes(&keys.end().0)).finish()
}

/// The same revision again is no fault; another under its key is.
pub(super) async fn insert(server: &Server, records: &[Val<'_>]) -> Result<()> {
    for batch in in_batches(records, |record| record.bytes.len()).collect::<Vec<_>>() {
        let command = Builder::doc()
            .with("insert", REVISIONS)
            .with("documents", Value::list(batch.iter().copied()))
            .with("ordered", false);
        let reply = server.write(command).await?;
        let refused: Vec<Val<'_>> = write_errors(&reply)
            .filter_map(|error| batch.get(error.get_i32("index").ok()? as usize).copied())
            .collect();
        if refused.is_empty() {
            continue;
        }
        let keys = refused.iter().filter_map(|record| record.get("_id")).map(Val::to_value);
        let command = find(REVISIONS, object("_id", among(keys))).with("projection", object("token", 1));
        let copies = gather(
            server.cursor(command, None, |copy| Ok((RevisionKey::of(copy), log_position(copy).1))).await?,
        )
        .await?;
        let tokens: foldhash::HashMap<_, _> = copies.into_iter().collect();
        if let Some(record) = refused.iter().find(|record| {
            tokens.get(&RevisionKey::of(**record)).is_some_and(|token| *token != log_position(**record).1)
        }) {
            return Err(rival_revision(*record));
        }
    }
    Ok(())
}

/// As they are stored, whatever a fence says.
pub(super) async fn unfenced(
    server: &Server,
    keys: &KeyRange,
    order: Order,
    limit: Option<u64>,
) -> Result<Batches<Value>> {
    let command = find(REVISIONS, object("_id", key_range(keys)))
        .with("sort", object("_id", if order == Order::OldestFirst { 1 } else { -1 }))
        .with_some("limit", limit.map(|limit| Value::from(limit as i64)).as_ref().map(Value::view));
    server.cursor(command, None, |record| Ok(record.to_value())).await
}

pub(super) fn fenced(server: &Server, batches: Batches<Value>) -> Batches<Value> {
    let server = server.clone();
    batches.and_then(move |batch| fences::apply(server.clone(), batch)).boxed()
}

/// Pending lists are read first. A revision that moves meanwhile is then seen twice, never missed.
pub(super) async fn log(
    server: &Server,
    collections: Vec<String>,
    filter: LogFilter,
) -> Result<Batches<Value>> {
    let mut pending = Vec::new();
    for collection in collections {
        let mut batches = server.cursor(find(&collection, object(QUEUED, true)), None, layout::read).await?;
        while let Some(batch) = batches.try_next().await? {
            let revisions = batch.iter().flat_map(|stored| &stored.pending).map(|entry| &entry.revision);
            pending.extend(revisions.filter(|revision| filter.accepts(revision.view())).cloned());
        }
    }
    pending.sort_by_cached_key(|revision| std::cmp::Reverse(log_position(revision.view())));

    let dates = Builder::doc()
        .with("$gte", Value::date(filter.since.unwrap_or(i64::MIN)))
        .with("$lte", Value::date(filter.until.unwrap_or(i64::MAX)));
    let query = Builder::doc()
        .with("date", dates)
        .with("_id", key_range(&filter.keys.unwrap_or_else(|| RevisionKey::with_prefix(&[]))))
        .with_some("author", filter.author.as_deref().map(Value::from).as_ref().map(Value::view))
        .with_some(
            "operation",
            filter.operation.map(|operation| Value::from(operation.0)).as_ref().map(Value::view),
        );
    let command = find(REVISIONS, query)
        .with("sort", Builder::doc().with("date", -1).with("token", -1))
        .with("allowDiskUse", true);
    let copied = server.cursor(command, None, |record| Ok(record.to_value())).await?;

    let merged =
        stream::try_unfold((Some(copied), VecDeque::from(pending)), |(copied, mut pending)| async move {
            let Some(mut copied) = copied else { return Ok(None) };
            let Some(batch) = copied.try_next().await? else {
                return Ok(Some((pending.into(), (None, VecDeque::new()))));
            };
            let mut merged = Vec::with_capacity(batch.len());
            for record in batch {
                let position = log_position(record.view());
                while let Some(newer) =
                    pending.pop_front_if(|revision| log_position(revision.view()) >= position)
                {
                    merged.extend((log_position(newer.view()) != position).then_some(newer));
                }
                merged.push(record);
            }
            Ok(Some((merged, (Some(copied), pending))))
        });
    Ok(fenced(server, merged.boxed()))
}
