//! The embedded store beside bare SQLite, and beside itself at other sizes.

use std::hint::black_box;

use coconut::Collection;

use crate::Outcome;
use crate::measure::{Table, timed};
use crate::samples::{open, row, save_times};

pub async fn run(table: &Table) -> Outcome {
    let folder = tempfile::tempdir()?;
    let file = |name: &str| folder.path().join(name).display().to_string();
    saves(table, &file("saves.db"), &file("bare.db")).await?;
    versions(table).await?;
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
            futures_util::future::try_join_all(tasks).await?.into_iter().collect()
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
                bare.prepare_cached("INSERT OR REPLACE INTO a VALUES (1, ?)")?.execute([bytes])?;
                bare.prepare_cached("INSERT INTO b VALUES (?)")?.execute([bytes])?;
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
        .row("embedded 32 savers, against one", COUNT, async || savers(32).await, async || savers(1).await)
        .await
}

async fn versions(table: &Table) -> Outcome {
    const NAMES: [&str; 2] = [
        "embedded rebuild a version among 100,000, against 100",
        "embedded newest entry among 100,000, against 100",
    ];
    const COUNT: u64 = 2000;
    if !NAMES.iter().any(|name| table.wants(name)) {
        return Ok(());
    }
    let (_, rows) = open(":memory:", "Row").await?;
    let (mut long, mut short) = (rows.create(row(0)).await?, rows.create(row(1)).await?);
    save_times(&mut long, 99_999).await?;
    save_times(&mut short, 99).await?;
    let rebuild = async |document: &coconut::Document| {
        for step in 0..COUNT {
            black_box(rows.get_at_version(document.id(), 1 + step * 7919 % document.version()).await?);
        }
        Ok(())
    };
    table
        .row(
            NAMES[0],
            COUNT as usize,
            async || timed(rebuild(&long)).await,
            async || timed(rebuild(&short)).await,
        )
        .await?;
    let newest = async |document: &coconut::Document| {
        for _ in 0..COUNT {
            black_box(document.history("visits").next().await.transpose()?);
        }
        Ok(())
    };
    table
        .row(
            NAMES[1],
            COUNT as usize,
            async || timed(newest(&long)).await,
            async || timed(newest(&short)).await,
        )
        .await
}

async fn lookups(table: &Table, large_file: &str, small_file: &str) -> Outcome {
    const NAME: &str = "embedded indexed lookup among a million, against 10,000";
    const COUNT: usize = 5000;
    if !table.wants(NAME) {
        return Ok(());
    }
    let ((_, large), (_, small)) = (open(large_file, "Indexed").await?, open(small_file, "Indexed").await?);
    large.create_many((0..1_000_000).map(row)).await?;
    small.create_many((0..10_000).map(row)).await?;
    let look_up = async |rows: &Collection, size: usize| {
        for step in 0..COUNT {
            black_box(rows.all().eq("name", format!("customer {}", step * 7919 % size)).one().await?);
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
