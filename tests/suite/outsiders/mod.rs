//! Databases that other programs use too, and work that was cut short.

#[cfg(feature = "mongodb")]
mod dropping;
mod file;
#[cfg(feature = "mongodb")]
mod mangling;
mod mongoengine;
#[cfg(feature = "mongodb")]
mod random;
#[cfg(feature = "mongodb")]
mod vanishing;

use coconut::bson::{Bson, DateTime, doc};
use coconut::{Collection, Database, FaultKind};

use crate::support::TestResult;

const NOTES: &str = "Note: {_id: int, n: int, text: str, email: {str: any, index: unique}}";

/// The notes, as another program sees them.
#[cfg(feature = "mongodb")]
async fn theirs(
    site: &crate::support::Site,
) -> coconut::mongodb::Collection<coconut::bson::Document> {
    site.driver().await.collection("Note")
}

async fn set(notes: &Collection, id: i32, n: i32) -> TestResult {
    notes.modify(id, |note| note.set("n", n)).await?;
    Ok(())
}

/// A moment after every write so far, and before every later one.
async fn moment() -> DateTime {
    let pause = std::time::Duration::from_millis(2);
    tokio::time::sleep(pause).await;
    let now = DateTime::now();
    tokio::time::sleep(pause).await;
    now
}

/// The values that a note's `n` has had, oldest first.
async fn numbers(notes: &Collection, id: i32) -> TestResult<Vec<Option<i32>>> {
    let entries = notes.history(id, "n").oldest_first().all().await?;
    let values = entries.iter().map(|entry| entry.value()?.as_i32());
    Ok(values.collect())
}

/// The id and `n` of each note that `db` sees.
async fn listing(db: &Database) -> TestResult<Vec<(i32, i32)>> {
    let mut found = Vec::new();
    for note in db.collection("Note")?.all().sort(doc! { "_id": 1 }).await? {
        found.push((note.get("_id")?, note.get("n")?));
    }
    Ok(found)
}

/// What `verify` finds, with the id that it names.
async fn faults(db: &Database) -> TestResult<Vec<(FaultKind, Option<i32>)>> {
    let found = db.verify().await?.faults;
    let mut named: Vec<_> = found
        .iter()
        .map(|fault| (fault.kind, fault.id.as_ref().and_then(Bson::as_i32)))
        .collect();
    // Shards give their documents in no order.
    named.sort_by_key(|(_, id)| *id);
    Ok(named)
}

/// Repairs, after which nothing may be left. Returns how many faults that took.
async fn repair(db: &Database) -> TestResult<u64> {
    let report = db.verify().repair().await?;
    assert_eq!(report.faults, []);
    db.flush().await?;
    assert_eq!(db.verify().await?.faults, []);
    Ok(report.repaired)
}
