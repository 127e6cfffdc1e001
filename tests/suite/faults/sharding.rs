//! A cluster whose chunks move, and one of whose shards loses its primary, under load.

use std::time::Duration;

use coconut::bson::spec::BinarySubtype;
use coconut::bson::{Binary, doc};
use coconut::mongodb::{self, Client};
use rand::RngExt;

use super::audit::audit;
use super::failover::{Fault, Progress, eventually, primary, start_three, under_load};
use super::server::Server;
use super::writer::{Writer, schemas};
use super::{Tally, effort, random};
use crate::support::cluster::{chunks_of, move_chunk, shard, spread_documents};
use crate::support::{Site, StoreKind, TestResult, run};

/// A chunk cannot move back until its orphans are gone, which by default takes a quarter of an hour.
const SHARD_OPTIONS: [&str; 3] = ["--shardsvr", "--setParameter", "orphanCleanupDelaySecs=1"];

struct Cluster {
    router: Server,
    /// The members of the shard `three`. The other shard is `one`.
    members: Vec<Server>,
    _others: [Server; 2],
}

impl Cluster {
    async fn start() -> TestResult<Cluster> {
        let config = Server::start_set("config", &["--configsvr"]).await?;
        let one = Server::start_set("one", &SHARD_OPTIONS).await?;

        let members = start_three(&SHARD_OPTIONS).await?;
        primary(&members).await?;

        let router =
            Server::start_router(&["--configdb", &format!("config/{}", config.host)]).await?;
        for shard in [
            format!("one/{}", one.host),
            format!("three/{}", members[0].host),
        ] {
            // On a busy machine the new set may hold another election.
            eventually("a shard to be added", async || {
                router.command(doc! { "addShard": &shard }).await.ok()
            })
            .await?;
        }
        Ok(Cluster {
            router,
            members,
            _others: [config, one],
        })
    }
}

/// Revisions lie in two ranges of keys, and documents are hashed. What is not sharded lies on `three`.
async fn lay_out(database: &mongodb::Database) -> TestResult {
    const KEY_BYTES: usize = 40;
    let admin = database.client().database("admin");
    let name = database.name();
    admin
        .run_command(doc! { "enableSharding": name, "primaryShard": "three" })
        .await?;

    shard(database, "Revision", doc! { "_id": 1 }).await?;
    let middle = Binary {
        subtype: BinarySubtype::Generic,
        bytes: vec![0x80; KEY_BYTES],
    };
    admin
        .run_command(doc! { "split": format!("{name}.Revision"), "middle": { "_id": middle } })
        .await?;
    spread_documents(database, &schemas(1)).await
}

/// Moves one of the collection's chunks to the other shard. `pick` chooses it.
async fn move_across(database: &mongodb::Database, collection: &str, pick: usize) -> TestResult {
    let chunks = chunks_of(database, collection).await?;
    let chunk = &chunks[pick % chunks.len()];
    let to = match chunk.get_str("shard")? {
        "one" => "three",
        _ => "one",
    };
    move_chunk(database, collection, chunk, to).await
}

/// A move gives way to a transaction or an election, and is then tried again.
async fn move_at_last(database: &mongodb::Database, collection: &str, pick: usize) -> TestResult {
    const TRIES: usize = 20;
    for _ in 1..TRIES {
        if move_across(database, collection, pick).await.is_ok() {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    move_across(database, collection, pick).await
}

/// Returns how many faults those were.
async fn inject_faults(
    cluster: &mut Cluster,
    database: &mongodb::Database,
    progress: &Progress,
    random: &mut impl RngExt,
) -> TestResult<usize> {
    let mut faults = 0;
    for collection in ["Account", "Revision", "Row", "Revision"] {
        progress.resumed().await?;
        move_at_last(database, collection, faults / 2).await?;
        faults += 1;
    }

    let kinds = [Fault::Kill, Fault::StepDown, Fault::KillAheadOfTheOthers];
    for fault in kinds.iter().take(effort(1, kinds.len())) {
        let leader = primary(&cluster.members).await?;
        progress.resumed().await?;

        // The fault falls in a move, which may or may not get through.
        let delay = Duration::from_millis(random.random_range(0..500));
        let (_, injected) = tokio::join!(move_across(database, "Item", faults), async {
            tokio::time::sleep(delay).await;
            fault.inject(&mut cluster.members, leader, progress).await
        });
        injected?;
        faults += 1;
    }
    Ok(faults)
}

#[test]
#[ignore = "needs a MongoDB server and mongos"]
fn chunks_may_move_and_a_shards_primary_may_be_killed() {
    run(StoreKind::Embedded, async |site: Site| {
        let mut cluster = Cluster::start().await?;
        let mut random = random();
        let mut tally = Tally::default();
        for pass in 0..effort(1, 5) {
            let location = format!("mongodb://{}/pass{pass}", cluster.router.host);
            let database = Client::with_uri_str(&location)
                .await?
                .database(&format!("pass{pass}"));
            lay_out(&database).await?;

            let journal = Writer::begin_at(&location, &site).await?;
            under_load(
                &location,
                &journal,
                StoreKind::ReplicaSet,
                async |progress| {
                    tally.faults +=
                        inject_faults(&mut cluster, &database, progress, &mut random).await?;
                    Ok(())
                },
            )
            .await?;

            primary(&cluster.members).await?;
            tally.add(audit(&location, &journal).await?);
        }
        println!("{tally}");
        Ok(())
    });
}
