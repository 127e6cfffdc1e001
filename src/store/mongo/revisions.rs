//! The collection `Revision`. Ours have a binary `_id`, which keeps them apart from Python Coconut's.

use std::collections::VecDeque;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::fences;
use super::layout::{self, QUEUED, REVISIONS, among, bytes, find, in_batches, object};
use super::server::{Refusal, Server, write_errors};
use crate::Result;
use crate::revision::{KeyRange, RevisionKey};
use crate::schema::Concerns;
use crate::store::{Batches, LogFilter, Order, gather, log_position, rival_revision};
use crate::value::{Builder, Value, View};

pub(super) fn key_range(keys: &KeyRange) -> Value {
    Builder::doc()
        .with("$gte", bytes(&keys.start().0))
        .with("$lte", bytes(&keys.end().0))
        .finish()
}

/// The same revision again is no fault; another under its key is.
pub(super) async fn insert(server: &Server, records: &[View<'_>]) -> Result<()> {
    insert_up_to_rivals(server, records)
        .await?
        .first()
        .map_or(Ok(()), |record| Err(rival_revision(*record)))
}

/// Each document's revisions must come oldest first. Returns those that were left out: one whose key
/// another revision holds, and the document's later ones, so that two histories never mix.
pub(super) async fn insert_up_to_rivals<'a>(
    server: &Server,
    records: &[View<'a>],
) -> Result<Vec<View<'a>>> {
    let (mut refused, mut forked) = (Vec::new(), foldhash::HashSet::default());
    for batch in in_batches(records, |record| record.bytes.len()).collect::<Vec<_>>() {
        let (mut left, mut tokens) = (batch.to_vec(), foldhash::HashMap::default());
        loop {
            left.retain(|record| {
                let Some(key) = RevisionKey::of(*record) else {
                    return true;
                };
                let taken_by = tokens.get(&key);
                if taken_by.is_some_and(|token| *token != log_position(*record).1) {
                    forked.insert(key.lineage());
                }
                let is_refused = forked.contains(&key.lineage());
                refused.extend(is_refused.then_some(*record));
                !is_refused && taken_by.is_none()
            });
            if left.is_empty() {
                break;
            }
            let command = Builder::doc()
                .with("insert", REVISIONS)
                .with("documents", Value::list(left.iter().copied()));
            let reply = server.write(command).await?;
            let Some(error) = write_errors(&reply).next() else {
                break;
            };
            if !error
                .get_document("keyPattern")
                .is_ok_and(|keys| keys.contains_key("_id"))
            {
                let cause = Refusal::from_reply(error).message;
                return Err(crate::Error::store(format!(
                    "an index that is not ours refuses a revision: {cause}"
                )));
            }
            left.drain(..(error.get_i32("index").unwrap_or(0) as usize).min(left.len() - 1));
            // The failed insert has ended the transaction, and its versions are new.
            if server.is_in_transaction().await {
                return Ok(left);
            }
            let keys = left
                .iter()
                .filter_map(|record| RevisionKey::of(*record))
                .collect();
            tokens = tokens_of(server, keys, server.durable_read()).await?;
        }
    }
    Ok(refused)
}

/// The token of each of these revisions that is there.
pub(super) async fn tokens_of(
    server: &Server,
    keys: Vec<RevisionKey>,
    concerns: Option<Concerns>,
) -> Result<foldhash::HashMap<RevisionKey, [u8; 12]>> {
    if keys.is_empty() {
        return Ok(Default::default());
    }
    let command = find(
        REVISIONS,
        object("_id", among(keys.iter().map(|key| bytes(&key.0)))),
    )
    .with("projection", object("token", 1));
    let read = |copy: View<'_>| Ok(RevisionKey::of(copy).zip(Some(log_position(copy).1)));
    Ok(gather(server.cursor(command, concerns, read).await?)
        .await?
        .into_iter()
        .flatten()
        .collect())
}

/// As they are stored, whatever a fence says.
pub(super) async fn unfenced(
    server: &Server,
    keys: &KeyRange,
    order: Order,
    limit: Option<u64>,
) -> Result<Batches<Value>> {
    let command = find(REVISIONS, object("_id", key_range(keys)))
        .with(
            "sort",
            object("_id", if order == Order::OldestFirst { 1 } else { -1 }),
        )
        .with_some(
            "limit",
            limit
                .map(|limit| Value::from(limit as i64))
                .as_ref()
                .map(Value::view),
        );
    server
        .cursor(command, None, |record| Ok(record.to_value()))
        .await
}

/// Without those that a fence has erased.
pub(super) async fn read(
    server: &Server,
    keys: &KeyRange,
    order: Order,
    limit: Option<u64>,
) -> Result<Batches<Value>> {
    let Some(limit) = limit else {
        return Ok(fenced(server, unfenced(server, keys, order, None).await?));
    };
    // A late copier may have left erased revisions, which must not use up the limit.
    let mut asked = limit;
    loop {
        let found = gather(unfenced(server, keys, order, Some(asked)).await?).await?;
        let is_all = (found.len() as u64) < asked;
        let mut kept = fences::apply(server.clone(), found).await?;
        if is_all || kept.len() as u64 >= limit {
            kept.truncate(limit as usize);
            return Ok(stream::iter([Ok(kept)]).boxed());
        }
        asked = asked.saturating_mul(32);
    }
}

fn fenced(server: &Server, batches: Batches<Value>) -> Batches<Value> {
    let server = server.clone();
    batches
        .and_then(move |batch| fences::apply(server.clone(), batch))
        .boxed()
}

/// Pending lists are read first. A revision that moves meanwhile is then seen twice, never missed.
pub(super) async fn log(
    server: &Server,
    collections: Vec<String>,
    filter: LogFilter,
) -> Result<Batches<Value>> {
    let mut pending = Vec::new();
    for collection in collections {
        let mut batches = server
            .cursor(find(&collection, object(QUEUED, true)), None, layout::read)
            .await?;
        while let Some(batch) = batches.try_next().await? {
            let revisions = batch
                .iter()
                .flat_map(|stored| &stored.pending)
                .map(|entry| &entry.revision);
            pending.extend(
                revisions
                    .filter(|revision| filter.accepts(revision.view()))
                    .cloned(),
            );
        }
    }
    pending.sort_by_cached_key(|revision| std::cmp::Reverse(log_position(revision.view())));

    let dates = Builder::doc()
        .with("$gte", Value::date(filter.since.unwrap_or(i64::MIN)))
        .with("$lte", Value::date(filter.until.unwrap_or(i64::MAX)));
    let query = Builder::doc()
        .with("date", dates)
        .with(
            "_id",
            key_range(&filter.keys.unwrap_or_else(|| RevisionKey::with_prefix(&[]))),
        )
        .with_some(
            "author",
            filter
                .author
                .as_deref()
                .map(Value::from)
                .as_ref()
                .map(Value::view),
        )
        .with_some(
            "operation",
            filter
                .operation
                .map(|operation| Value::from(operation.0))
                .as_ref()
                .map(Value::view),
        );
    let command = find(REVISIONS, query)
        .with("sort", Builder::doc().with("date", -1).with("token", -1))
        .with("allowDiskUse", true);
    let copied = server
        .cursor(command, None, |record| Ok(record.to_value()))
        .await?;

    let merged = stream::try_unfold(
        (Some(copied), VecDeque::from(pending)),
        |(copied, mut pending)| async move {
            let Some(mut copied) = copied else {
                return Ok(None);
            };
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
        },
    );
    Ok(fenced(server, merged.boxed()))
}
