//! A long history beside a short one.

use std::hint::black_box;

use crate::Outcome;
use crate::measure::{Table, timed};
use crate::samples::{open, row, save_times};

pub async fn versions(table: &Table, store: &str, location: &str) -> Outcome {
    let names = ["rebuild a version", "newest entry"]
        .map(|work| format!("{store} {work} among 100,000, against 100"));
    const COUNT: u64 = 500;
    if !names.iter().any(|name| table.wants(name)) {
        return Ok(());
    }
    let (db, rows) = open(location, "Row").await?;
    let (mut long, mut short) = (rows.create(row(0)).await?, rows.create(row(1)).await?);
    save_times(&mut long, 99_999).await?;
    save_times(&mut short, 99).await?;
    db.flush().await?;
    let rebuild = async |document: &coconut::Document| {
        for step in 0..COUNT {
            black_box(
                rows.get_at_version(document.id(), 1 + step * 7919 % document.version())
                    .await?,
            );
        }
        Ok(())
    };
    table
        .row(
            &names[0],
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
            &names[1],
            COUNT as usize,
            async || timed(newest(&long)).await,
            async || timed(newest(&short)).await,
        )
        .await
}
