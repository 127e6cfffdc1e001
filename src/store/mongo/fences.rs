//! Erasure on MongoDB, where it takes several writes and a copier may be running late.
//!
//! A fence holds no values. It says below which version a lineage has no revisions, and, until
//! the rewrite is done, which paths are redacted. Readers and copiers honour it, and the next
//! writable open finishes the work of one that is marked unfinished.

use futures_util::TryStreamExt;

use super::layout::{
    self, FENCES, HEAD, REVISIONS, among, bytes, delete, find, in_batches, list, object, update,
    upsert,
};
use super::revisions::{key_range, unfenced};
use super::server::Server;
use crate::revision::{
    FORMAT, Lineage, Redaction, RevisionKey, RevisionRecord, mark_path, newer_format, redact,
    without_marks,
};
use crate::store::{Erasure, ErasureKind, Order, gather, log_position};
use crate::value::{Builder, Path, Value, View};
use crate::{Error, Result};

struct Fence {
    lineage: Lineage,
    floor: u64,
    redactions: Vec<Redaction>,
    /// As stored, so that finishing takes away only the work that was seen.
    unfinished: Value,
}

fn read(fence: View<'_>) -> Result<Fence> {
    let number = |value: View<'_>, key| {
        value
            .get(key)
            .and_then(View::as_int)
            .map(|number| number as u64)
    };
    if let Some(format) = number(fence, "format").filter(|&format| format > FORMAT.into()) {
        return Err(newer_format("a fence", format as i64));
    }
    let redaction = |work: View<'_>| {
        let path: Option<Path> = work.get("path")?.items().map(View::as_str).collect();
        Some(Redaction {
            path: path?,
            versions: number(work, "from")?..=number(work, "through")?,
        })
    };
    let lineage = fence
        .get("_id")
        .and_then(|id| id.as_binary()?.1.try_into().ok())
        .ok_or_else(|| Error::corrupt("a fence is damaged"))?;
    let unfinished = fence.get("unfinished").unwrap_or(View::EMPTY_LIST);
    let redactions = unfinished.items().filter_map(redaction).collect();
    Ok(Fence {
        lineage: Lineage(lineage),
        floor: number(fence, "floor").unwrap_or(0),
        redactions,
        unfinished: unfinished.to_value(),
    })
}

async fn around(
    server: &Server,
    keys: impl Iterator<Item = RevisionKey>,
) -> Result<foldhash::HashMap<Lineage, Fence>> {
    let lineages: Vec<Lineage> = keys
        .map(|key| key.lineage())
        .collect::<std::collections::BTreeSet<_>>()
        .into_iter()
        .collect();
    // Most databases have few fences or none, and one range then costs less than a lookup for each.
    if let [first, _, .., last] = &lineages[..] {
        const FEW: usize = 16;
        let range = Builder::doc()
            .with("$gte", bytes(&first.0))
            .with("$lte", bytes(&last.0));
        let command = find(FENCES, object("_id", range)).with("limit", FEW as i32);
        let found = gather(server.cursor(command, None, read).await?).await?;
        if found.len() < FEW {
            return Ok(found
                .into_iter()
                .map(|fence| (fence.lineage, fence))
                .collect());
        }
    }
    let mut fences = foldhash::HashMap::default();
    for batch in in_batches(&lineages, |_| 32).collect::<Vec<_>>() {
        let command = find(
            FENCES,
            object("_id", among(batch.iter().map(|lineage| bytes(&lineage.0)))),
        );
        fences.extend(
            gather(server.cursor(command, None, read).await?)
                .await?
                .into_iter()
                .map(|fence| (fence.lineage, fence)),
        );
    }
    Ok(fences)
}

/// `records` as they will be once every erasure under way is done.
pub(super) async fn apply(server: Server, records: Vec<Value>) -> Result<Vec<Value>> {
    let keys: Vec<Option<RevisionKey>> = records
        .iter()
        .map(|record| RevisionKey::of(record.view()))
        .collect();
    let fences = around(&server, keys.clone().into_iter().flatten()).await?;
    let mut kept = Vec::with_capacity(records.len());
    for (record, key) in records.into_iter().zip(keys) {
        match key.and_then(|key| Some((key.version(), fences.get(&key.lineage())?))) {
            Some((version, fence)) if version < fence.floor => {}
            Some((_, fence)) if !fence.redactions.is_empty() => {
                kept.push(redacted(&record, fence)?.unwrap_or(record))
            }
            _ => kept.push(record),
        }
    }
    Ok(kept)
}

fn redacted(record: &Value, fence: &Fence) -> Result<Option<Value>> {
    let mut entry = RevisionRecord::decode(record.view())?;
    Ok(redact(&mut entry, &fence.redactions).then(|| entry.encode()))
}

/// Takes back those of a copier's inserts that lie below a floor. A redacted revision needs no
/// such care: it keeps its key, so the late insert fails. Returns the floors that were crossed.
pub(super) async fn enforce(
    server: &Server,
    inserted: Vec<RevisionKey>,
) -> Result<foldhash::HashMap<Lineage, u64>> {
    let mut fences = around(server, inserted.iter().copied()).await?;
    let crossed = inserted.iter().filter_map(|key| {
        fences
            .get(&key.lineage())
            .filter(|fence| key.version() < fence.floor)?;
        fences.remove(&key.lineage())
    });
    let crossed: Vec<Fence> = crossed.collect();
    clear_below_floors(server, &crossed).await?;
    Ok(crossed
        .iter()
        .map(|fence| (fence.lineage, fence.floor))
        .collect())
}

async fn clear_below_floors(server: &Server, fences: &[Fence]) -> Result<()> {
    for batch in in_batches(fences, |_| 160).collect::<Vec<_>>() {
        let deletions = batch.iter().map(|fence| {
            let below = key_range(&fence.lineage.versions(0..=fence.floor.saturating_sub(1)));
            Builder::doc()
                .with("q", object("_id", below))
                .with("limit", 0)
        });
        server
            .write(
                Builder::doc()
                    .with("delete", REVISIONS)
                    .with("deletes", list(deletions)),
            )
            .await?;
    }
    Ok(())
}

/// Finishes every erasure that was cut short.
pub(super) async fn resume(server: &Server) -> Result<()> {
    finish(server, object("open", true)).await
}

async fn finish(server: &Server, filter: Value) -> Result<()> {
    for fence in gather(server.cursor(find(FENCES, filter), None, read).await?).await? {
        clear_below_floors(server, std::slice::from_ref(&fence)).await?;
        for work in fence.unfinished.view().items() {
            if let [Some(collection), Some(id), Some(head)] =
                ["collection", "id", "tombstone"].map(|key| work.get(key))
            {
                let filter = Builder::doc()
                    .with("_id", Builder::doc().with_view("$eq", id))
                    .with_view(HEAD, head);
                server
                    .write(delete(collection.as_str().unwrap_or_default(), filter))
                    .await?;
            }
        }
        let through = fence
            .redactions
            .iter()
            .map(|redaction| *redaction.versions.end())
            .max()
            .unwrap_or(0);
        let mut batches = unfenced(
            server,
            &fence.lineage.versions(0..=through),
            Order::OldestFirst,
            None,
        )
        .await?;
        while let Some(batch) = batches.try_next().await? {
            for record in batch {
                rewrite(server, record, |record| redacted(record, &fence)).await?;
            }
        }
        let id = Builder::doc().with("_id", bytes(&fence.lineage.0));
        server
            .write(update(
                FENCES,
                Builder::doc().with("q", id.clone()).with(
                    "u",
                    object("$pullAll", object("unfinished", fence.unfinished)),
                ),
            ))
            .await?;
        server
            .write(update(
                FENCES,
                Builder::doc()
                    .with("q", id.with("unfinished", list([0; 0])))
                    .with("u", object("$unset", object("open", true))),
            ))
            .await?;
    }
    Ok(())
}

/// Replaces a revision with what `change` makes of it. A count of rewrites keeps two erasers from
/// putting back each other's values.
async fn rewrite(
    server: &Server,
    mut record: Value,
    change: impl Fn(&Value) -> Result<Option<Value>>,
) -> Result<()> {
    while let Some(changed) = change(&record)? {
        let (id, rewrites) = (
            record.view().get("_id").unwrap_or(View::NULL),
            record.view().get("rewrites"),
        );
        let filter = Builder::doc()
            .with_view("_id", id)
            .with_view("rewrites", rewrites.unwrap_or(View::NULL));
        let count = Value::from(rewrites.and_then(View::as_int).unwrap_or(0) + 1);
        let replacement = Value::from_entries(
            changed
                .view()
                .entries()
                .filter(|(key, _)| *key != b"rewrites")
                .chain([(&b"rewrites"[..], count.view())]),
        );
        if server
            .write(update(
                REVISIONS,
                Builder::doc().with("q", filter).with("u", replacement),
            ))
            .await?
            .get_i32("n")
            .is_ok_and(|count| count > 0)
        {
            break;
        }
        let again = server
            .cursor(
                find(REVISIONS, Value::from_entries([("_id", id)])),
                None,
                layout::plain,
            )
            .await?;
        let Some(newer) = gather(again).await?.pop() else {
            break;
        };
        record = newer;
    }
    Ok(())
}

/// The document's pending list must have been drained. Python's records go before the fence is
/// raised: after that the erasure looks done to every reader, and nothing would come back for them.
pub(super) async fn erase(
    server: &Server,
    collection: &str,
    Erasure { id, lineage, kind }: Erasure,
) -> Result<()> {
    let fence = object("_id", bytes(&lineage.0));
    let raise = |floor: u64, work: Vec<Value>| {
        let change = Builder::doc()
            .with("$max", object("floor", floor as i64))
            .with(
                "$set",
                Builder::doc()
                    .with("format", i32::from(FORMAT))
                    .with("open", true),
            );
        server.write(upsert(
            FENCES,
            fence.clone(),
            change.with(
                "$addToSet",
                object("unfinished", object("$each", list(work))),
            ),
        ))
    };
    let python = python_filter(collection, id.view());
    match kind {
        ErasureKind::Redact(redactions) => {
            let work = redactions.iter().map(|Redaction { path, versions }| {
                let path = list(path.parts().iter().map(String::as_str));
                Builder::doc()
                    .with("path", path)
                    .with("from", *versions.start() as i64)
                    .with("through", *versions.end() as i64)
                    .finish()
            });
            for record in python_records(server, collection, id.view()).await? {
                rewrite(server, record, |record| {
                    Ok(redacted_python(record, &redactions))
                })
                .await?;
            }
            raise(0, work.collect()).await?;
        }
        ErasureKind::Prune(baseline) => {
            let floor = RevisionKey::of(baseline.view()).map_or(0, |key| key.version());
            for record in gather(
                unfenced(
                    server,
                    &lineage.versions(floor..=floor),
                    Order::OldestFirst,
                    None,
                )
                .await?,
            )
            .await?
            {
                rewrite(server, record, |_| Ok(Some(baseline.clone()))).await?;
            }
            let until = log_position(baseline.view()).0.saturating_add(1) as f64 / 1000.0;
            if let Some(filter) = python {
                server
                    .write(delete(REVISIONS, filter.with("date", object("$lt", until))))
                    .await?;
            }
            raise(floor, Vec::new()).await?;
        }
        ErasureKind::Purge { through, tombstone } => {
            if let Some(filter) = python {
                server.write(delete(REVISIONS, filter)).await?;
            }
            let work = tombstone.map(|head| {
                let place = Builder::doc()
                    .with("collection", collection)
                    .with_view("id", id.view());
                place.with("tombstone", bytes(&head.to_bytes())).finish()
            });
            raise(through + 1, Vec::from_iter(work)).await?;
        }
    }
    finish(server, fence).await
}

/// Python Coconut names a document by a DBRef whose id is hex text.
fn python_filter(collection: &str, id: View<'_>) -> Option<Builder> {
    let item = Builder::doc()
        .with("$ref", collection)
        .with("$id", id.as_object_id()?.to_hex().as_str());
    Some(Builder::doc().with("item", object("$eq", item)))
}

pub(super) async fn python_records(
    server: &Server,
    collection: &str,
    id: View<'_>,
) -> Result<Vec<Value>> {
    let Some(filter) = python_filter(collection, id) else {
        return Ok(Vec::new());
    };
    gather(
        server
            .cursor(
                find(REVISIONS, filter).with("sort", Builder::doc().with("date", 1).with("_id", 1)),
                None,
                layout::plain,
            )
            .await?,
    )
    .await
}

fn redacted_python(record: &Value, redactions: &[Redaction]) -> Option<Value> {
    let marked = redactions
        .iter()
        .fold(record.clone(), |record, Redaction { path, .. }| {
            mark_path(
                record.view(),
                &[&["changes".to_owned(), "set".to_owned()], path.parts()].concat(),
            )
        });
    without_marks(marked.view(), None).filter(|cleaned| cleaned != record)
}
