//! Writers that stop at any moment: a change and its revision are there together or not at all.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::task::Poll;
use std::time::Duration;

use coconut::bson::doc;
use coconut::{Blocking, Database, Error, Schemas};
use futures_util::FutureExt;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::support::{Site, StoreKind, TestResult, values};

on_every_store!(
    a_write_may_be_cancelled_at_every_await,
    a_transaction_takes_over_pending_revisions,
    a_killed_writer_loses_nothing_that_it_acknowledged
);

const SCHEMAS: &str = "Counter: {n: int}";

/// Lets `work` wait `polls` times, and drops it at the next wait. Returns whether it finished first.
async fn finishes_within(
    polls: usize,
    work: impl Future<Output = coconut::Result<()>>,
) -> coconut::Result<bool> {
    let (mut work, mut left) = (Box::pin(work), polls);
    std::future::poll_fn(|context| match work.poll_unpin(context) {
        Poll::Pending if left == 0 => Poll::Ready(Ok(false)),
        polled => {
            left = left.saturating_sub(1);
            polled.map_ok(|()| true)
        }
    })
    .await
}

async fn add_one_to_all(db: &Database) -> coconut::Result<()> {
    db.collection("Counter")?.update_many(doc! {}, doc! { "$inc": { "n": 1 } }).await.map(drop)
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

async fn a_write_may_be_cancelled_at_every_await(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    db.collection("Counter")?.create_many([doc! { "n": 1 }, doc! { "n": 1 }]).await?;
    for polls in 0.. {
        if finishes_within(polls, add_one_to_all(&db)).await? {
            break;
        }
        // This one has to get past whatever the cancelled one left running.
        add_one_to_all(&db).await?;
    }
    for polls in (0..).take_while(|_| site.kind != StoreKind::Standalone) {
        if finishes_within(polls, db.transaction(|tx| async move { add_one_to_all(&tx).await }).into_future())
            .await?
        {
            break;
        }
        add_one_to_all(&db).await?;
    }
    let counts = checked_counts(&db).await?;
    assert_eq!(db.log().await?.len() as u64, counts.iter().sum::<u64>());
    Ok(())
}

async fn a_transaction_takes_over_pending_revisions(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    db.transaction(async |_| Ok(())).await.or_else(|error| match (site.kind, &error) {
        (StoreKind::Standalone, Error::Unsupported(_)) => Ok(()),
        _ => Err(error),
    })?;
    // Created in bulk, these are their own first snapshots until a copy is made.
    db.collection("Counter")?.create_many([doc! { "_id": 1, "n": 1 }, doc! { "_id": 2, "n": 1 }]).await?;
    let work = async |db: Database| {
        add_one_to_all(&db).await?;
        db.collection("Counter")?.history(1, "n").oldest_first().all().await
    };
    let seen = if site.kind == StoreKind::Standalone {
        work(db.clone()).await?
    } else {
        db.transaction(work).await?
    };
    assert_eq!(
        seen.iter().map(|entry| entry.value().cloned()).collect::<Vec<_>>(),
        [Some(1.into()), Some(2.into())]
    );
    assert_eq!(
        values(&db.collection("Counter")?.get(2).await?, "n").await?,
        [Some(2.into()), Some(1.into())]
    );
    assert_eq!(checked_counts(&db).await?, [2, 2]);
    Ok(())
}

/// Says so after each write that it was told is stored.
async fn write_until_killed(location: String) -> coconut::Result<()> {
    let db = Database::open(location, Schemas::from_yaml(SCHEMAS)?).await?;
    loop {
        add_one_to_all(&db).await?;
        println!("acknowledged");
    }
}

async fn a_killed_writer_loses_nothing_that_it_acknowledged(site: Site) -> TestResult {
    const WRITER: &str = "COCONUT_TEST_WRITER";
    if let Ok(location) = std::env::var(WRITER) {
        return Ok(std::thread::spawn(|| Blocking::new()?.run(write_until_killed(location)))
            .join()
            .unwrap()?);
    }
    let db = site.open(SCHEMAS).await?;
    db.collection("Counter")?.create_many((0..3).map(|_| doc! { "n": 1 })).await?;
    let (mut random, mut counts) = (StdRng::seed_from_u64(7), vec![1; 3]);
    let this_test = "documents::interruptions::a_killed_writer_loses_nothing_that_it_acknowledged::embedded";
    for _ in 0..std::env::var("COCONUT_TEST_KILLS").map_or(Ok(6), |count| count.parse())? {
        let mut command = Command::new(std::env::current_exe()?);
        let mut writer = command
            .args([this_test, "--exact", "--nocapture"])
            .env(WRITER, &site.location)
            .env("TMPDIR", site.folder.path())
            .stdout(Stdio::piped())
            .spawn()?;
        let lines = BufReader::new(writer.stdout.take().unwrap()).lines();
        let mut acknowledgements = lines.map_while(Result::ok).filter(|line| line.ends_with("acknowledged"));
        assert!(acknowledgements.next().is_some(), "the writer wrote nothing");
        std::thread::sleep(Duration::from_micros(random.random_range(0..150_000)));
        writer.kill()?;
        writer.wait()?;
        let acknowledged = 1 + acknowledgements.count() as u64;
        // The server may still be applying the writer's last command; this write lands after it or makes it stale.
        let reopened = site.open(SCHEMAS).await?;
        add_one_to_all(&reopened).await?;
        let before = std::mem::replace(&mut counts, checked_counts(&reopened).await?);
        assert!(
            before.iter().zip(&counts).all(|(before, now)| (1..=2).contains(&(now - before - acknowledged))),
            "{before:?} + {acknowledged} is not {counts:?}"
        );
        reopened.close().await?;
    }
    Ok(())
}
