//! Work on several documents that is stored whole or not at all.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use coconut::bson::doc;
use coconut::{Database, Error};

use super::{assert_fails, revisions_in, revisions_of};
use crate::support::{Site, StoreKind, TestResult};

on_every_store!(
    all_is_stored_or_nothing,
    rival_transfers_keep_the_total,
    a_slow_transaction_on_new_documents_does_not_stall
);
on_mongodb!(an_aborted_try_leaves_no_trace);

async fn bank(site: &Site) -> TestResult<Database> {
    let db = site.open("Account: {balance: {int: any, min: 0}}").await?;
    db.collection("Account")?
        .create_many((1..=2).map(|id| doc! { "_id": id, "balance": 20 }))
        .await?;
    Ok(db)
}

async fn add(db: &Database, id: i32, amount: i32) -> coconut::Result<coconut::Written> {
    db.collection("Account")?
        .update_one(doc! { "_id": id }, doc! { "$inc": { "balance": amount } })
        .await
}

async fn transfer(db: &Database, amount: i32) -> coconut::Result<coconut::Written> {
    db.transaction(|tx| async move {
        add(&tx, 2, amount).await?;
        add(&tx, 1, -amount).await
    })
    .await
}

async fn balances(db: &Database) -> TestResult<[i32; 2]> {
    let accounts = db.collection("Account")?;
    Ok([
        accounts.get(1).await?.get("balance")?,
        accounts.get(2).await?.get("balance")?,
    ])
}

async fn all_is_stored_or_nothing(site: Site) -> TestResult {
    let db = bank(&site).await?;
    if site.kind == StoreKind::Standalone {
        assert_fails!(transfer(&db, 5).await, Error::Unsupported(_), "replica set");
        return Ok(());
    }
    assert_fails!(transfer(&db, 21).await, Error::Invalid { .. }, "balance");
    assert_eq!(balances(&db).await?, [20, 20]);
    let done = transfer(&db, 5).await?;
    assert_eq!(
        (
            balances(&db).await?,
            revisions_in(&db, done.operation).await?
        ),
        ([15, 25], 2)
    );
    assert_eq!(db.log().stream().all().await?.len(), 4);
    Ok(())
}

async fn rival_transfers_keep_the_total(site: Site) -> TestResult {
    let db = bank(&site).await?;
    let outcomes = futures_util::future::join_all((0..8).map(|_| transfer(&db, 3))).await;
    let done = outcomes.iter().flatten().count();
    assert_eq!(
        done,
        if site.kind == StoreKind::Standalone {
            0
        } else {
            6
        },
        "{outcomes:?}"
    );
    assert_eq!(
        balances(&db).await?,
        [20 - 3 * done as i32, 20 + 3 * done as i32]
    );
    assert_eq!(revisions_of(&db.collection("Account")?, 2).await?, 1 + done);
    Ok(())
}

async fn an_aborted_try_leaves_no_trace(site: Site) -> TestResult {
    let (db, tries) = (&bank(&site).await?, &AtomicU32::new(0));
    let outcome = db.transaction(|tx| async move {
        add(&tx, 1, 1).await?;
        // A write from outside, after the snapshot was taken, makes the server abort this try.
        if tries.fetch_add(1, SeqCst) == 0 {
            add(db, 2, 100).await?;
        }
        add(&tx, 2, 1).await
    });
    if site.kind == StoreKind::Standalone {
        assert_fails!(outcome.await, Error::Unsupported(_), "standalone");
        assert_eq!(tries.load(SeqCst), 0);
        return Ok(());
    }
    outcome.await?;
    assert_eq!((tries.load(SeqCst), balances(db).await?), (2, [21, 121]));
    assert_eq!(revisions_of(&db.collection("Account")?, 1).await?, 2);
    Ok(())
}

/// On a replica set the first write holds up the tidying of both documents' first revisions.
async fn a_slow_transaction_on_new_documents_does_not_stall(site: Site) -> TestResult {
    let db = bank(&site).await?;
    let slow = db.transaction(|tx| async move {
        add(&tx, 1, -1).await?;
        tokio::time::sleep(Duration::from_millis(500)).await;
        add(&tx, 2, 1).await
    });
    let outcome = tokio::time::timeout(Duration::from_secs(30), slow.into_future()).await?;
    let expected = if site.kind == StoreKind::Standalone {
        [20, 20]
    } else {
        [19, 21]
    };
    assert_eq!(balances(&db).await?, expected, "{outcome:?}");
    Ok(())
}
