//! Clusters and URLs whose defaults we did not choose, with another program writing beside us.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use coconut::bson::{Document, doc};
use coconut::mongodb::Client;
use coconut::{Database, Schemas};
use rand::RngExt;

use super::audit::{RIVALS_STAMP, audit};
use super::failover::{primary, set_replication, under_load};
use super::server::Server;
use super::writer::{Writer, schemas};
use super::{Tally, effort, random};
use crate::support::{Site, StoreKind, TestResult, run};

/// A primary, and a secondary that can be made to lag. A majority needs both.
struct Pair {
    members: [Server; 2],
}

impl Pair {
    async fn start() -> TestResult<Pair> {
        const OPTIONS: &[&str] = &["--replSet", "pair", "--oplogSize", "256"];
        let members = [Server::start(OPTIONS).await?, Server::start(OPTIONS).await?];
        let listed = [
            doc! { "_id": 0, "host": &members[0].host },
            doc! { "_id": 1, "host": &members[1].host, "priority": 0 },
        ];
        let settings = doc! { "heartbeatIntervalMillis": 300 };
        let config = doc! { "_id": "pair", "members": &listed[..], "settings": settings };
        let initiate = doc! { "replSetInitiate": config };
        members[0].command(initiate).await?;
        primary(&members).await?;
        Ok(Pair { members })
    }

    fn url(&self, database: &str, options: &str) -> String {
        let host = &self.members[0].host;
        format!("mongodb://{host}/{database}?replicaSet=pair{options}")
    }

    async fn set_defaults(&self, read: &str, write: Document) -> TestResult {
        let command = doc! {
            "setDefaultRWConcern": 1,
            "defaultReadConcern": { "level": read },
            "defaultWriteConcern": write,
            "writeConcern": { "w": "majority" },
        };
        self.members[0].command(command).await?;
        Ok(())
    }

    async fn set_replication(&self, is_running: bool) -> TestResult {
        set_replication(&self.members, 0, is_running).await
    }
}

/// Options under which a test itself sees the newest state, whatever the cluster's defaults are.
const PLAINLY: &str = "&readConcernLevel=local&w=1";

#[test]
#[ignore = "needs a MongoDB server"]
fn an_increment_is_applied_once_while_a_majority_lags() {
    run(StoreKind::Embedded, async |_: Site| {
        const ROUNDS: i32 = 10;
        let pair = Pair::start().await?;
        pair.set_defaults("majority", doc! { "w": "majority" })
            .await?;
        let schemas = Schemas::from_yaml("Counter: {n: int}")?;
        let db = Database::open(pair.url("counters", "&w=1"), schemas).await?;
        let counters = db.collection("Counter")?;
        counters
            .create_many((0..50).map(|id| doc! { "_id": id, "n": 0 }))
            .await?;
        db.flush().await?;

        // The hook runs between our read and our write, so the rival makes one write of each batch stale.
        let url = pair.url("counters", PLAINLY);
        let rival = Client::with_uri_str(&url).await?.database("counters");
        let rival = rival.collection::<Document>("Counter");
        let is_due = std::sync::Arc::new(AtomicBool::new(false));
        let hooks = coconut::Hooks::new().before_save({
            let is_due = is_due.clone();
            let rival = rival.clone();
            move |_| {
                if is_due.swap(false, SeqCst) {
                    let edit = rival.update_one(doc! { "_id": 0 }, doc! { "$inc": { "n": 100 } });
                    let runtime = tokio::runtime::Handle::current();
                    tokio::task::block_in_place(|| runtime.block_on(edit.into_future())).unwrap();
                }
                Ok(())
            }
        });
        let counters = db.with_hooks("Counter", hooks)?.collection("Counter")?;

        pair.set_replication(false).await?;
        for _ in 0..ROUNDS {
            is_due.store(true, SeqCst);
            let increment = doc! { "$inc": { "n": 1 } };
            assert_eq!(counters.update_many(doc! {}, increment).await?.written, 50);
        }
        pair.set_replication(true).await?;

        assert_eq!(rival.count_documents(doc! { "n": ROUNDS }).await?, 49);
        let contested = doc! { "_id": 0, "n": 101 * ROUNDS };
        assert_eq!(rival.count_documents(contested).await?, 1);
        db.flush().await?;
        assert_eq!(db.verify().await?.faults, []);
        Ok(())
    });
}

#[derive(Debug)]
struct Mix {
    /// The cluster's default read concern.
    read: &'static str,
    write: AcknowledgedBy,
    /// The URL's read preference.
    preference: &'static str,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum AcknowledgedBy {
    Majority,
    OneAsTheUrlSays,
    OneAsTheClusterSays,
}

/// All 27 at full length. Otherwise three, which have each setting once and start with the worst.
fn mixes() -> Vec<Mix> {
    const READS: [&str; 3] = ["majority", "local", "available"];
    const WRITES: [AcknowledgedBy; 3] = [
        AcknowledgedBy::OneAsTheUrlSays,
        AcknowledgedBy::Majority,
        AcknowledgedBy::OneAsTheClusterSays,
    ];
    const PREFERENCES: [&str; 3] = ["secondary", "primary", "nearest"];

    let mut mixes = Vec::new();
    for shift in 0..effort(1, 9) {
        for (place, read) in READS.into_iter().enumerate() {
            mixes.push(Mix {
                read,
                write: WRITES[(place + shift) % 3],
                preference: PREFERENCES[(place + shift / 3) % 3],
            });
        }
    }
    mixes
}

/// Overwrites the field that the writers write, through the bare driver, until it is told to stop.
async fn meddle(location: &str, is_over: &AtomicBool) -> TestResult<usize> {
    let client = Client::with_uri_str(location).await?;
    let database = client.default_database().ok_or("no database")?;
    let accounts = database.collection::<Document>("Account");

    let mut edits = 0;
    while !is_over.load(SeqCst) {
        edits += 1;
        let change = doc! { "$set": { "stamp": format!("{RIVALS_STAMP}{edits}") } };
        accounts.update_one(doc! { "_id": "a5" }, change).await?;
        // In bursts, with pauses in which even a slow writer gets its turn.
        tokio::time::sleep(Duration::from_millis(5 << (edits % 9))).await;
    }
    Ok(edits)
}

#[test]
#[ignore = "needs a MongoDB server"]
fn no_mix_of_defaults_loses_or_doubles_a_write() {
    run(StoreKind::Embedded, async |site: Site| {
        let pair = Pair::start().await?;
        let mut random = random();
        let mut tally = Tally::default();

        for (number, mix) in mixes().into_iter().enumerate() {
            println!("{mix:?}");
            let name = format!("mix{number}");
            let plainly = pair.url(&name, "&readConcernLevel=local");
            let journal = Writer::begin_at(&plainly, &site).await?;

            let mut options = format!("&readPreference={}", mix.preference);
            let mut clusters_write = doc! { "w": "majority" };
            match mix.write {
                AcknowledgedBy::Majority => {}
                AcknowledgedBy::OneAsTheUrlSays => options.push_str("&w=1"),
                AcknowledgedBy::OneAsTheClusterSays => clusters_write = doc! { "w": 1 },
            }
            pair.set_defaults(mix.read, clusters_write).await?;

            let location = pair.url(&name, &options);
            let is_over = AtomicBool::new(false);
            let writing = async {
                let kind = StoreKind::ReplicaSet;
                let outcome = under_load(&location, &journal, kind, async |progress| {
                    for _ in 0..effort(1, 5) {
                        progress.resumed().await?;
                        pair.set_replication(false).await?;
                        let lag = Duration::from_millis(random.random_range(200..500));
                        tokio::time::sleep(lag).await;
                        pair.set_replication(true).await?;
                        tally.faults += 1;
                    }
                    Ok(())
                });
                let outcome = outcome.await;
                is_over.store(true, SeqCst);
                outcome
            };
            let rivals_location = pair.url(&name, PLAINLY);
            let ((), edits) = tokio::try_join!(writing, meddle(&rivals_location, &is_over))?;
            assert!(edits > 2, "the rival made only {edits} edits");

            // The rival may have had the last word, which nothing has recorded yet.
            let db = Database::open(&plainly, schemas(journal.schema_version()?)).await?;
            for fault in db.verify().repair().await?.faults {
                assert_eq!(fault.kind, coconut::FaultKind::OutsideEdit, "{fault}");
            }
            db.close().await?;
            tally.add(audit(&plainly, &journal).await?);
        }
        println!("{tally}");
        Ok(())
    });
}
