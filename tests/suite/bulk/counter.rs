//! Rivals in two processes lose no update.

use std::process::Command;

use coconut::bson::doc;
use coconut::{Database, Schemas};

use crate::support::{Site, TestResult};

on_every_store!(eight_tasks_in_two_processes_count_to_1600);

const SCHEMAS: &str = "Counter: {n: int}";
/// Set in the second process, which is this same test run again.
const LOCATION: &str = "COCONUT_TEST_COUNTER_AT";

async fn count_in_four_tasks(location: &str) -> TestResult {
    let db = Database::open(location, Schemas::from_yaml(SCHEMAS)?).await?;
    let mut tasks = tokio::task::JoinSet::new();
    for task in 0..4 {
        let counters = db.collection("Counter")?;
        tasks.spawn(async move {
            for _ in 0..200 {
                if task % 2 == 0 {
                    counters
                        .update_one(doc! { "_id": 1 }, doc! { "$inc": { "n": 1 } })
                        .await?;
                } else {
                    counters
                        .modify(1, |counter| counter.set("n", counter.get::<i32>("n")? + 1))
                        .await?;
                }
            }
            Ok(())
        });
    }
    tasks
        .join_all()
        .await
        .into_iter()
        .collect::<coconut::Result<()>>()?;
    Ok(db.close().await?)
}

async fn eight_tasks_in_two_processes_count_to_1600(site: Site) -> TestResult {
    if let Ok(location) = std::env::var(LOCATION) {
        return count_in_four_tasks(&location).await;
    }
    let counters = site.open(SCHEMAS).await?.collection("Counter")?;
    counters.create(doc! { "_id": 1, "n": 0 }).await?;
    let this_test = std::thread::current().name().unwrap().to_owned();
    let mut rival = Command::new(std::env::current_exe()?)
        .args(["--include-ignored", "--exact", &this_test])
        .env(LOCATION, &site.location)
        .stdout(std::process::Stdio::null())
        .arg("--nocapture")
        .spawn()?;
    let counted = count_in_four_tasks(&site.location).await;
    assert!(rival.wait()?.success());
    counted?;
    let counter = counters.get(1).await?;
    assert_eq!(counter.get::<i32>("n")?, 1_600);
    let history = counter.history("n").all().await?;
    assert!(
        history
            .iter()
            .map(|entry| entry.value().unwrap().as_i32().unwrap())
            .eq((0..=1_600).rev())
    );
    assert_eq!(super::revisions_of(&counters, 1).await?, 1_601);
    Ok(())
}
