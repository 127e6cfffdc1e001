//! Many tasks of one program that write at the same time.

use std::time::Duration;

use coconut::bson::doc;
use tokio::task::JoinSet;

use crate::Outcome;
use crate::measure::{Table, timed};
use crate::mongo::{bare, fresh};
use crate::samples::{open, row, save_times};

async fn all_done(tasks: JoinSet<Outcome>) -> Outcome {
    tasks.join_all().await.into_iter().collect()
}

pub async fn own_documents(table: &Table, server: &str, url: &str) -> Outcome {
    const TASKS: usize = 32;
    const EACH: usize = 100;

    let ours = async || {
        let (db, rows) = open(&fresh(url), "Row").await?;
        rows.create_many((0..TASKS).map(row)).await?;
        db.flush().await?;
        let documents = rows.all().await?;

        timed(async {
            let mut tasks = JoinSet::new();
            for mut document in documents {
                tasks.spawn(async move { save_times(&mut document, EACH).await });
            }
            all_done(tasks).await?;
            Ok(db.close().await?)
        })
        .await
    };

    let theirs = async || {
        // A connection for each task, all made before the clock starts.
        let url = format!("{}&minPoolSize={TASKS}&maxPoolSize={TASKS}", fresh(url));
        let rows = bare(&url, "Row").await?;
        let inserted = rows.insert_many((0..TASKS).map(row)).await?;
        let round = |first: i32, last: i32| {
            let mut tasks = JoinSet::new();
            for id in inserted.inserted_ids.values() {
                let filter = doc! { "_id": id };
                let rows = rows.clone();
                tasks.spawn(async move {
                    for visits in first..=last {
                        let change = doc! { "$set": { "visits": visits } };
                        rows.update_one(filter.clone(), change).await?;
                    }
                    Ok(())
                });
            }
            all_done(tasks)
        };
        round(-10, -1).await?;
        timed(async { round(1, EACH as i32).await }).await
    };

    let name = format!("tasks, {server}: {TASKS} that each save their own document");
    table.row(&name, TASKS * EACH, ours, theirs).await
}

pub async fn one_document(table: &Table, store: &str, fresh: impl Fn() -> String) -> Outcome {
    const TASKS: usize = 16;
    const TOTAL: usize = 800;

    let increments = async |count: usize| -> Outcome<Duration> {
        let (db, rows) = open(&fresh(), "Row").await?;
        let filter = doc! { "_id": rows.create(row(0)).await?.id() };

        timed(async {
            let mut tasks = JoinSet::new();
            for _ in 0..count {
                let rows = rows.clone();
                let filter = filter.clone();
                tasks.spawn(async move {
                    for _ in 0..TOTAL / count {
                        let increment = doc! { "$inc": { "visits": 1 } };
                        rows.update_one(filter.clone(), increment).await?;
                    }
                    Ok(())
                });
            }
            all_done(tasks).await?;
            Ok(db.close().await?)
        })
        .await
    };

    let name = format!("tasks, {store}: {TASKS} that `$inc` one document, against one");
    let many = async || increments(TASKS).await;
    let one = async || increments(1).await;
    table.row(&name, TOTAL, many, one).await
}
