//! The embedded store beside bare SQLite, and beside itself at other sizes.

use std::hint::black_box;
use std::time::{Duration, Instant};

use coconut::Collection;
use coconut::bson::oid::ObjectId;

use crate::Outcome;
use crate::measure::{Table, timed};
use crate::samples::{open, row, save_times};

pub async fn run(table: &Table) -> Outcome {
    let folder = tempfile::tempdir()?;
    let file = |name: &str| folder.path().join(name).display().to_string();
    saves(table, &file("saves.db"), &file("bare.db")).await?;
    fairness(table, &file("fairness.db")).await?;
    let fresh = || file(&format!("{}.db", ObjectId::new()));
    crate::tasks::one_document(table, "embedded", fresh).await?;
    crate::past::run(table, "embedded", fresh).await?;
    crate::history::versions(table, "embedded", ":memory:").await?;
    crate::lists::run(table).await?;
    lookups(table, &file("large.db"), &file("small.db")).await
}

async fn saves(table: &Table, our_file: &str, their_file: &str) -> Outcome {
    const COUNT: usize = 960;
    let (_, rows) = open(our_file, "Row").await?;
    let savers = async |count: usize| {
        let mut documents = Vec::new();
        for number in 0..count {
            documents.push(rows.create(row(number)).await?);
        }
        timed(async {
            let tasks = documents.into_iter().map(|mut document| {
                tokio::spawn(async move { save_times(&mut document, COUNT / count).await })
            });
            futures_util::future::try_join_all(tasks)
                .await?
                .into_iter()
                .collect()
        })
        .await
    };
    let bare = rusqlite::Connection::open(their_file)?;
    bare.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE a (id INTEGER PRIMARY KEY, v); CREATE TABLE b (v)")?;
    let two_rows = async || {
        timed(async {
            for number in 0..COUNT {
                let bytes = [number as u8; 300];
                bare.execute_batch("BEGIN IMMEDIATE")?;
                bare.prepare_cached("INSERT OR REPLACE INTO a VALUES (1, ?)")?
                    .execute([bytes])?;
                bare.prepare_cached("INSERT INTO b VALUES (?)")?
                    .execute([bytes])?;
                bare.execute_batch("COMMIT")?;
            }
            Ok(())
        })
        .await
    };
    table
        .row(
            "embedded durable save, against a bare commit of two rows",
            COUNT,
            async || savers(1).await,
            two_rows,
        )
        .await?;
    table
        .row(
            "embedded 32 savers, against one",
            COUNT,
            async || savers(32).await,
            async || savers(1).await,
        )
        .await
}

/// Every saver works for the same time, so one that is starved gets fewer saves in.
async fn fairness(table: &Table, file: &str) -> Outcome {
    const NAME: &str = "embedded 32 savers: fewest saves ÷ most saves";
    if !table.wants(NAME) {
        return Ok(());
    }
    let ((_, rows), mut savers) = (open(file, "Row").await?, tokio::task::JoinSet::new());
    let end = Instant::now() + Duration::from_secs(3);
    for number in 0..32 {
        let rows = rows.clone();
        savers.spawn(async move {
            let mut document = rows.create(row(number)).await?;
            while Instant::now() < end {
                save_times(&mut document, 1).await?;
            }
            Ok(document.version() as f64)
        });
    }
    let mut counts: Vec<f64> = savers
        .join_all()
        .await
        .into_iter()
        .collect::<Outcome<_>>()?;
    counts.sort_by(f64::total_cmp);
    println!("| {NAME} | | | {:.2} |", counts[0] / counts[31]);
    Ok(())
}

async fn lookups(table: &Table, large_file: &str, small_file: &str) -> Outcome {
    const NAME: &str = "embedded indexed lookup among a million, against 10,000";
    const COUNT: usize = 5000;
    if !table.wants(NAME) {
        return Ok(());
    }
    let ((_, large), (_, small)) = (
        open(large_file, "Indexed").await?,
        open(small_file, "Indexed").await?,
    );
    large.create_many((0..1_000_000).map(row)).await?;
    small.create_many((0..10_000).map(row)).await?;
    let look_up = async |rows: &Collection, size: usize| {
        for step in 0..COUNT {
            black_box(
                rows.all()
                    .eq("name", format!("customer {}", step * 7919 % size))
                    .one()
                    .await?,
            );
        }
        Ok(())
    };
    table
        .row(
            NAME,
            COUNT,
            async || timed(look_up(&large, 1_000_000)).await,
            async || timed(look_up(&small, 10_000)).await,
        )
        .await
}
