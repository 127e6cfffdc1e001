//! Servers that die or step down under load.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use coconut::bson::doc;
use rand::RngExt;

use super::audit::audit;
use super::journal::Journal;
use super::server::Server;
use super::writer::{Work, Writer};
use super::{Tally, effort, random};
use crate::support::{Site, StoreKind, TestResult, run};

/// Keeps three writers at work, whatever they are told, while `faults` runs. That is given a way to
/// wait until writes succeed again.
pub async fn under_load(
    location: &str,
    journal: &Journal,
    kind: StoreKind,
    faults: impl AsyncFnOnce(&Progress) -> TestResult,
) -> TestResult {
    let progress = Progress::default();
    let write = async |works: Vec<Work>| {
        let mut writer = Writer::open(location, journal).await?;
        for work in works
            .into_iter()
            .cycle()
            .take_while(|_| !progress.is_over.load(SeqCst))
        {
            match writer.run(work).await {
                Ok(()) => drop(progress.successes.fetch_add(1, SeqCst)),
                Err(_) => tokio::time::sleep(Duration::from_millis(20)).await,
            }
        }
        TestResult::Ok(writer.db.close().await?)
    };
    let injected = async {
        let outcome = faults(&progress).await;
        let recovered = progress.resumed().await;
        progress.is_over.store(true, SeqCst);
        outcome.and(recovered)
    };
    let mut others = Work::all_on(kind);
    others.retain(|work| *work != Work::Migration);
    tokio::try_join!(
        write(vec![Work::Save]),
        write(vec![Work::Create, Work::Save]),
        write(others),
        injected
    )
    .map(drop)
}

#[derive(Default)]
pub struct Progress {
    successes: AtomicUsize,
    is_over: AtomicBool,
}

impl Progress {
    pub async fn resumed(&self) -> TestResult {
        let goal = self.successes.load(SeqCst) + 30;
        eventually("writes to succeed", async || {
            (self.successes.load(SeqCst) >= goal).then_some(())
        })
        .await
    }
}

pub async fn eventually<T>(
    awaited: &str,
    mut look: impl AsyncFnMut() -> Option<T>,
) -> TestResult<T> {
    for _ in 0..2400 {
        if let Some(found) = look().await {
            return Ok(found);
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    Err(format!("gave up waiting for {awaited}").into())
}

/// The members of the replica set `three`, which holds its elections quickly.
pub async fn start_three(options: &[&str]) -> TestResult<Vec<Server>> {
    let options = [&["--replSet", "three", "--oplogSize", "256"], options].concat();
    let mut members = Vec::new();
    let mut listed = Vec::new();
    for id in 0..3 {
        let member = Server::start(&options).await?;
        listed.push(doc! { "_id": id, "host": &member.host });
        members.push(member);
    }

    let settings = doc! { "electionTimeoutMillis": 2000, "heartbeatIntervalMillis": 300 };
    let set = doc! { "_id": "three", "members": listed, "settings": settings };
    members[0].command(doc! { "replSetInitiate": set }).await?;
    Ok(members)
}

/// The primary, once all the others follow it.
pub async fn primary(members: &[Server]) -> TestResult<usize> {
    eventually("a primary and its secondaries", async || {
        let mut roles = Vec::new();
        for member in members {
            let hello = member.command(doc! { "hello": 1 }).await.ok()?;
            roles.push((
                hello.get_bool("isWritablePrimary").ok()?,
                hello.get_bool("secondary").ok()?,
            ));
        }
        let is_whole = roles
            .iter()
            .filter(|(_, is_secondary)| *is_secondary)
            .count()
            == members.len() - 1;
        roles
            .iter()
            .position(|(is_primary, _)| *is_primary && is_whole)
    })
    .await
}

pub async fn set_replication(members: &[Server], primary: usize, is_running: bool) -> TestResult {
    for (_, member) in members
        .iter()
        .enumerate()
        .filter(|(place, _)| *place != primary)
    {
        let mode = if is_running { "off" } else { "alwaysOn" };
        member
            .command(doc! { "configureFailPoint": "stopReplProducer", "mode": mode })
            .await?;
    }
    Ok(())
}

#[test]
#[ignore = "needs a MongoDB server"]
fn a_primary_of_three_may_be_killed_or_step_down() {
    run(StoreKind::Embedded, async |site: Site| {
        let mut members = start_three(&[]).await?;
        let hosts: Vec<String> = members.iter().map(|member| member.host.clone()).collect();
        let (mut random, mut tally) = (random(), Tally::default());
        for pass in 0..effort(1, 10) {
            primary(&members).await?;
            let location = format!("mongodb://{}/pass{pass}?replicaSet=three", hosts.join(","));
            let journal = Writer::begin_at(&location, &site).await?;
            under_load(
                &location,
                &journal,
                StoreKind::ReplicaSet,
                async |progress| {
                    for fault in [Fault::StepDown, Fault::Kill, Fault::KillAheadOfTheOthers] {
                        let leader = primary(&members).await?;
                        progress.resumed().await?;
                        tokio::time::sleep(Duration::from_millis(random.random_range(0..200)))
                            .await;
                        fault.inject(&mut members, leader, progress).await?;
                        tally.faults += 1;
                    }
                    Ok(())
                },
            )
            .await?;
            primary(&members).await?;
            tally.add(audit(&location, &journal).await?);
        }
        println!("{tally}");
        Ok(())
    });
}

pub enum Fault {
    StepDown,
    Kill,
    /// The primary dies with writes that no other member has, and rolls them back when it returns.
    KillAheadOfTheOthers,
}

impl Fault {
    pub async fn inject(
        &self,
        members: &mut [Server],
        leader: usize,
        progress: &Progress,
    ) -> TestResult {
        match self {
            Fault::StepDown => {
                let command =
                    doc! { "replSetStepDown": 2, "secondaryCatchUpPeriodSecs": 0, "force": true };
                return Ok(members[leader].command(command).await.map(drop)?);
            }
            Fault::Kill => members[leader].kill(),
            Fault::KillAheadOfTheOthers => {
                set_replication(members, leader, false).await?;
                tokio::time::sleep(Duration::from_millis(500)).await;
                members[leader].kill();
                set_replication(members, leader, true).await?;
            }
        }
        progress.resumed().await?;
        members[leader].restart().await
    }
}

#[test]
#[ignore = "needs a MongoDB server"]
fn a_standalone_server_may_be_killed() {
    run(StoreKind::Embedded, async |site: Site| {
        let (mut server, mut random, mut tally) =
            (Server::start(&[]).await?, random(), Tally::default());
        for pass in 0..effort(1, 10) {
            // Without `journal=true`, one server acknowledges a write before it is on the disk.
            let location = format!("mongodb://{}/pass{pass}?journal=true", server.host);
            let journal = Writer::begin_at(&location, &site).await?;
            under_load(
                &location,
                &journal,
                StoreKind::Standalone,
                async |progress| {
                    progress.resumed().await?;
                    tokio::time::sleep(Duration::from_millis(random.random_range(0..200))).await;
                    server.kill();
                    server.restart().await
                },
            )
            .await?;
            tally.faults += 1;
            tally.add(audit(&location, &journal).await?);
        }
        println!("{tally}");
        Ok(())
    });
}
