//! Writers in other processes that die, by `kill -9` or by leaving without `close`.

use std::process::Child;
use std::time::Duration;

use rand::RngExt;

use super::audit::audit;
use super::journal::{Answer, Journal};
use super::writer::{Job, Work, Writer};
use super::{Tally, effort, random};
use crate::support::{Site, TestResult};

on_every_store!(
    killed_writers_lose_nothing,
    writers_that_never_close_lose_nothing
);
#[cfg(feature = "mongodb")]
on_mongodb!(two_processes_copy_the_same_pending_revisions);

fn job(site: &Site, journal: &Journal, work: Work, turns: usize) -> Job {
    Job {
        location: site.writers_location(),
        journal: journal.path.clone(),
        work,
        turns,
    }
}

fn acknowledged(journal: &Journal) -> TestResult<usize> {
    Ok(journal
        .calls()?
        .values()
        .filter(|(_, answer)| *answer == Answer::Acknowledged)
        .count())
}

async fn killed_writers_lose_nothing(site: Site) -> TestResult {
    Job::run_if_given().await;
    let (kind, mut random, mut tally) = (site.kind, random(), Tally::default());
    while tally.faults < effort(1, 200) {
        // An audit reads everything, so each pass over the kinds of work starts on an empty database.
        let site = Site::new(kind);
        let (journal, mut audited) = (Writer::begin(&site).await?, Tally::default());
        for work in Work::all_on(kind) {
            let before = acknowledged(&journal)?;
            let rivals = if matches!(work, Work::Save | Work::BulkUpdate | Work::Import) {
                2
            } else {
                1
            };
            let start = |_| job(&site, &journal, work, usize::MAX).start(&site);
            let mut writers: Vec<Child> = (0..rivals).map(start).collect::<TestResult<_>>()?;
            while acknowledged(&journal)? == before && writers[0].try_wait()?.is_none() {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
            let mut endings = Vec::new();
            for writer in &mut writers {
                std::thread::sleep(Duration::from_micros(random.random_range(0..120_000)));
                writer.kill()?;
                endings.push(writer.wait()?.code());
            }
            assert_eq!(
                endings,
                vec![None; rivals],
                "a writer failed before it was killed"
            );
            site.await_quiet().await?;
            audited = audit(&site.location, &journal).await?;
            tally.faults += 1;
        }
        tally.add(audited);
    }
    println!("{tally}");
    Ok(())
}

async fn writers_that_never_close_lose_nothing(site: Site) -> TestResult {
    Job::run_if_given().await;
    let (journal, works) = (Writer::begin(&site).await?, Work::all_on(site.kind));
    for work in &works {
        assert!(
            job(&site, &journal, *work, 3)
                .start(&site)?
                .wait()?
                .success(),
            "{work:?}"
        );
    }
    site.await_quiet().await?;
    println!(
        "{}",
        Tally {
            faults: works.len(),
            ..audit(&site.location, &journal).await?
        }
    );
    Ok(())
}

#[cfg(feature = "mongodb")]
async fn two_processes_copy_the_same_pending_revisions(site: Site) -> TestResult {
    use coconut::bson::{Document, doc};

    Job::run_if_given().await;
    let (journal, driver, rounds) = (
        Writer::begin(&site).await?,
        site.driver().await,
        effort(1, 10),
    );
    let queued = async || {
        driver
            .collection::<Document>("Row")
            .count_documents(doc! { "__queued__": true })
            .await
    };
    for _ in 0..rounds {
        // While `Revision` refuses every copy, a writer leaves all that it writes pending.
        driver
            .run_command(doc! { "collMod": "Revision", "validator": { "never": true } })
            .await?;
        assert!(
            job(&site, &journal, Work::Create, 200)
                .start(&site)?
                .wait()?
                .success()
        );
        site.await_quiet().await?;
        driver
            .run_command(doc! { "collMod": "Revision", "validator": {} })
            .await?;
        assert_eq!(queued().await?, 200);
        let opener = job(&site, &journal, Work::Create, 0);
        for mut process in [opener.start(&site)?, opener.start(&site)?] {
            assert!(process.wait()?.success());
        }
        assert_eq!(queued().await?, 0);
    }
    println!(
        "{}",
        Tally {
            faults: rounds,
            ..audit(&site.location, &journal).await?
        }
    );
    Ok(())
}
