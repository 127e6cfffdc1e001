//! Fences, which keep erased revisions erased.
//!
//! An erasure takes several writes, and a copier in another program may hold a revision in memory
//! and insert it afterwards. So before it removes anything, an eraser raises a fence: a record, with
//! no values in it, of what one lineage no longer has. Three parties honour it:
//!
//! - A reader applies it to what it reads, so the erasure looks done from the moment it is raised.
//! - A copier looks for it after inserting, and takes back what lies below its floor. The eraser
//!   raises and then deletes, so whichever of the two comes second removes the revision.
//! - The next writable open finishes the work of a fence that is still open.
//!
//! A fence is never removed, since nothing bounds how late a copier can be.

use std::collections::BTreeSet;

use foldhash::HashMap;
use futures_util::{StreamExt, TryStreamExt};

use super::command::{
    among, between, bytes, changing, empty_list, find, in_batches, list, object, update,
    update_one, upsert,
};
use super::layout::{FENCES, REVISIONS};
use super::revisions::key_range;
use super::server::{Reading, Server};
use super::sharding::delete_surely;
use crate::revision::{
    FIRST_FORMAT, FORMAT, Head, Lineage, Redaction, RevisionKey, RevisionRecord, newer_format,
    redact,
};
use crate::store::Batches;
use crate::value::{Builder, Path, Value, View};
use crate::{Error, Result};

/// The floor of a lineage that has lost no revisions.
pub(super) const NO_FLOOR: u64 = 0;
/// How many fences are worth reading as one range, in the hope that there are no more.
const FEW_FENCES: usize = 16;
/// About what a statement on one lineage takes.
const STATEMENT_BYTES: usize = 160;

pub(super) struct Fence {
    pub lineage: Lineage,
    /// There are no revisions below this version.
    pub floor: u64,
    /// The work that is not known to be done.
    pub redactions: Vec<Redaction>,
    pub tombstones: Vec<Tombstone>,
    /// That work as it is stored, so that closing takes away only what was seen.
    unfinished: Value,
}

/// A purged document's tombstone, which is to be removed if it still has this head.
pub(super) struct Tombstone {
    pub collection: String,
    pub id: Value,
    pub head: Value,
}

/// An item of a fence's unfinished work, as it is stored.
pub(super) fn redaction_work(redaction: &Redaction) -> Value {
    let path = list(redaction.path.parts().iter().map(String::as_str));
    Builder::doc()
        .with("path", path)
        .with("from", *redaction.versions.start() as i64)
        .with("through", *redaction.versions.end() as i64)
        .finish()
}

fn read_redaction(work: View<'_>) -> Option<Redaction> {
    let path: Option<Path> = work.get("path")?.items().map(View::as_str).collect();
    Some(Redaction {
        path: path?,
        versions: number(work, "from")?..=number(work, "through")?,
    })
}

/// The other kind of item.
pub(super) fn tombstone_work(collection: &str, id: View<'_>, head: Head) -> Value {
    Builder::doc()
        .with("collection", collection)
        .with_view("id", id)
        .with("tombstone", bytes(&head.to_bytes()))
        .finish()
}

fn read_tombstone(work: View<'_>) -> Option<Tombstone> {
    let collection = work.get("collection")?.as_str().unwrap_or_default();
    Some(Tombstone {
        collection: collection.to_owned(),
        id: work.get("id")?.to_value(),
        head: work.get("tombstone")?.to_value(),
    })
}

fn number(record: View<'_>, key: &str) -> Option<u64> {
    Some(record.get(key)?.as_int()? as u64)
}

impl Fence {
    fn read(fence: View<'_>) -> Result<Fence> {
        if let Some(format) = number(fence, "format")
            && format > FORMAT.into()
        {
            return Err(newer_format("a fence", format as i64));
        }
        let id = fence.get("_id").and_then(View::as_binary);
        let Some(lineage) = id.and_then(|(_subtype, bytes)| bytes.try_into().ok()) else {
            return Err(Error::corrupt("a fence is damaged"));
        };

        let unfinished = fence.get("unfinished").unwrap_or(View::EMPTY_LIST);
        Ok(Fence {
            lineage: Lineage(lineage),
            floor: number(fence, "floor").unwrap_or(NO_FLOOR),
            redactions: unfinished.items().filter_map(read_redaction).collect(),
            tombstones: unfinished.items().filter_map(read_tombstone).collect(),
            unfinished: unfinished.to_value(),
        })
    }

    /// `record` with the unfinished redactions applied. `None` if they find nothing to erase.
    pub fn redacted(&self, record: &Value) -> Result<Option<Value>> {
        if self.redactions.is_empty() {
            return Ok(None);
        }
        let mut decoded = RevisionRecord::decode(record.view())?;
        let has_changed = redact(&mut decoded, &self.redactions);
        Ok(has_changed.then(|| decoded.encode()))
    }
}

fn of_lineage(lineage: Lineage) -> Builder {
    Builder::doc().with("_id", bytes(&lineage.0))
}

async fn read_all(server: &Server, command: Builder) -> Result<Vec<Fence>> {
    server.all(command, Reading::Newest, Fence::read).await
}

/// Makes or opens a lineage's fence, and returns it as it then stands. A floor only ever rises, and
/// work is only added, so two erasers at once both have their way.
pub(super) async fn raise(
    server: &Server,
    lineage: Lineage,
    floor: u64,
    work: Vec<Value>,
) -> Result<Option<Fence>> {
    let command = upsert(FENCES, of_lineage(lineage), raising(floor, work));
    server.write(command).await?;

    let mut found = read_all(server, find(FENCES, of_lineage(lineage))).await?;
    Ok(found.pop())
}

/// The same for many lineages, with no other work.
pub(super) async fn raise_floors(server: &Server, floors: &[RevisionKey]) -> Result<()> {
    for batch in in_batches(floors, |_| STATEMENT_BYTES) {
        let statements = batch.iter().map(|floor| {
            let change = raising(floor.version(), Vec::new());
            changing(of_lineage(floor.lineage()), change).with("upsert", true)
        });
        server.write_all(update(FENCES, list(statements))).await?;
    }
    Ok(())
}

fn raising(floor: u64, work: Vec<Value>) -> Builder {
    let state = Builder::doc()
        .with("format", i32::from(FIRST_FORMAT))
        .with("open", true);
    let added = object("unfinished", object("$each", list(work)));
    Builder::doc()
        .with("$max", object("floor", floor as i64))
        .with("$set", state)
        .with("$addToSet", added)
}

/// The fences whose work is not known to be done.
pub(super) async fn still_open(server: &Server) -> Result<Vec<Fence>> {
    read_all(server, find(FENCES, object("open", true))).await
}

/// Notes that the work which `fence` lists is done. It stays open if more was added meanwhile.
pub(super) async fn close(server: &Server, fence: Fence) -> Result<()> {
    let done = object("$pullAll", object("unfinished", fence.unfinished));
    let command = update_one(FENCES, of_lineage(fence.lineage), done);
    server.write(command).await?;

    let if_finished = of_lineage(fence.lineage).with("unfinished", empty_list());
    let command = update_one(FENCES, if_finished, object("$unset", object("open", true)));
    server.write(command).await?;
    Ok(())
}

/// The fences of the lineages of `keys`, and perhaps a few more.
async fn around(server: &Server, keys: &[RevisionKey]) -> Result<HashMap<Lineage, Fence>> {
    let lineages: BTreeSet<Lineage> = keys.iter().map(RevisionKey::lineage).collect();
    let lineages: Vec<Lineage> = lineages.into_iter().collect();

    // Most databases have few fences or none, and one range then costs less than a lookup for each.
    if let [first, _, .., last] = &lineages[..] {
        let filter = object("_id", between(bytes(&first.0), bytes(&last.0)));
        let command = find(FENCES, filter).with("limit", FEW_FENCES as i32);
        let found = read_all(server, command).await?;
        if found.len() < FEW_FENCES {
            return Ok(by_lineage(found));
        }
    }

    let mut found = Vec::new();
    for batch in in_batches(&lineages, |lineage| lineage.0.len()) {
        let ids = among(batch.iter().map(|lineage| bytes(&lineage.0)));
        found.extend(read_all(server, find(FENCES, object("_id", ids))).await?);
    }
    Ok(by_lineage(found))
}

fn by_lineage(fences: Vec<Fence>) -> HashMap<Lineage, Fence> {
    let keyed = fences.into_iter().map(|fence| (fence.lineage, fence));
    keyed.collect()
}

/// `records` as they will be once every erasure under way is done.
pub(super) async fn apply(server: &Server, records: Vec<Value>) -> Result<Vec<Value>> {
    let keys: Vec<RevisionKey> = records
        .iter()
        .filter_map(|record| RevisionKey::of(record.view()))
        .collect();
    let fences = around(server, &keys).await?;

    let mut kept = Vec::with_capacity(records.len());
    for record in records {
        if let Some(key) = RevisionKey::of(record.view())
            && let Some(fence) = fences.get(&key.lineage())
        {
            if key.version() >= fence.floor {
                kept.push(fence.redacted(&record)?.unwrap_or(record));
            }
        } else {
            kept.push(record);
        }
    }
    Ok(kept)
}

/// The same for each batch of a stream.
pub(super) fn applied_to(server: &Server, batches: Batches<Value>) -> Batches<Value> {
    let server = server.clone();
    let fenced = batches.and_then(move |batch| {
        let server = server.clone();
        async move { apply(&server, batch).await }
    });
    fenced.boxed()
}

/// Takes back those of a copier's inserts that lie below a floor. A redacted revision needs no
/// such care: it keeps its key, so the late insert fails. Returns the floors that were crossed.
pub(super) async fn enforce(
    server: &Server,
    inserted: &[RevisionKey],
) -> Result<HashMap<Lineage, u64>> {
    let fences = around(server, inserted).await?;
    let mut crossed = HashMap::default();
    for key in inserted {
        if let Some(fence) = fences.get(&key.lineage())
            && key.version() < fence.floor
        {
            crossed.insert(fence.lineage, fence.floor);
        }
    }

    let floors: Vec<RevisionKey> = crossed
        .iter()
        .map(|(lineage, &floor)| lineage.at(floor))
        .collect();
    clear_below(server, &floors).await?;
    Ok(crossed)
}

/// Deletes the revisions that come before each of `floors` in its lineage.
pub(super) async fn clear_below(server: &Server, floors: &[RevisionKey]) -> Result<()> {
    for batch in in_batches(floors, |_| STATEMENT_BYTES) {
        let filters = batch.iter().map(|floor| {
            let below = 0..=floor.version().saturating_sub(1);
            object("_id", key_range(&floor.lineage().versions(below)))
        });
        delete_surely(server, REVISIONS, &filters.collect::<Vec<_>>()).await?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fence_gives_back_the_work_that_was_put_in_it() {
        let redaction = Redaction {
            path: Path::from_iter(["a.b", "c"]),
            versions: 2..=9,
        };
        let stored = of_lineage(Lineage([7; 32]))
            .with("floor", 4_i64)
            .with("unfinished", list([redaction_work(&redaction)]))
            .finish();

        let fence = Fence::read(stored.view()).unwrap();

        assert_eq!(fence.lineage, Lineage([7; 32]));
        assert_eq!(fence.floor, 4);
        assert_eq!(fence.redactions, [redaction]);
        assert!(fence.tombstones.is_empty());
    }
}
