//! A transaction on documents whose revisions are still pending.

use coconut::bson::doc;
use coconut::{Database, Error};

use crate::support::{Site, StoreKind, TestResult, values};

on_every_store!(a_transaction_takes_over_pending_revisions);

const SCHEMAS: &str = "Counter: {n: int}";

async fn add_one_to_all(db: &Database) -> coconut::Result<()> {
    db.collection("Counter")?
        .update_many(doc! {}, doc! { "$inc": { "n": 1 } })
        .await
        .map(drop)
}

/// Each counter has counted its own versions, and all history replays.
async fn checked_counts(db: &Database) -> TestResult<Vec<u64>> {
    let (counters, report) = (db.collection("Counter")?.all().await?, db.verify().await?);
    assert_eq!(report.faults, []);
    for counter in &counters {
        assert_eq!(counter.get::<u64>("n")?, counter.version());
    }
    Ok(counters.iter().map(coconut::Document::version).collect())
}

async fn a_transaction_takes_over_pending_revisions(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    db.transaction(async |_| Ok(()))
        .await
        .or_else(|error| match (site.kind, &error) {
            (StoreKind::Standalone, Error::Unsupported(_)) => Ok(()),
            _ => Err(error),
        })?;
    // Created in bulk, these are their own first snapshots until a copy is made.
    db.collection("Counter")?
        .create_many([doc! { "_id": 1, "n": 1 }, doc! { "_id": 2, "n": 1 }])
        .await?;
    let work = async |db: Database| {
        add_one_to_all(&db).await?;
        db.collection("Counter")?
            .history(1, "n")
            .oldest_first()
            .all()
            .await
    };
    let seen = if site.kind == StoreKind::Standalone {
        work(db.clone()).await?
    } else {
        db.transaction(work).await?
    };
    assert_eq!(
        seen.iter()
            .map(|entry| entry.value().cloned())
            .collect::<Vec<_>>(),
        [Some(1.into()), Some(2.into())]
    );
    assert_eq!(
        values(&db.collection("Counter")?.get(2).await?, "n").await?,
        [Some(2.into()), Some(1.into())]
    );
    assert_eq!(checked_counts(&db).await?, [2, 2]);
    Ok(())
}
