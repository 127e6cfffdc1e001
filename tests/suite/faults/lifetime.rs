//! A server on which a transaction may last one second.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use coconut::bson::doc;
use coconut::{Database, Error, Hooks, Schemas};

use super::server::Server;
use crate::support::{Site, StoreKind, run};

const DOCUMENTS: usize = 3;
/// The server looks for expired transactions once a second.
const PAST_THE_LIMIT: Duration = Duration::from_millis(2500);

#[test]
#[ignore = "needs a MongoDB server"]
fn an_undo_that_outlasts_a_transaction_runs_without_one() {
    run(StoreKind::Embedded, async |_: Site| {
        let limit = ["--setParameter", "transactionLifetimeLimitSeconds=1"];
        let server = Server::start_set("brief", &limit).await?;
        let url = format!("mongodb://{}/notes?directConnection=true", server.host);
        let db = Database::open(url, Schemas::from_yaml("Note: {n: int}")?).await?;
        let notes = db.collection("Note")?;
        notes.create_many(vec![doc! { "n": 0 }; DOCUMENTS]).await?;
        let increment = async || {
            notes
                .update_many(doc! {}, doc! { "$inc": { "n": 1 } })
                .await
        };
        let undone = async || notes.find(doc! { "n": 0 }).count().await;

        // The time runs out during a command, which the server then stops with this code.
        let operation = increment().await?.operation;
        db.flush().await?;
        let stop = doc! { "failCommands": ["update"], "errorCode": 290 };
        let fail_point =
            doc! { "configureFailPoint": "failCommand", "mode": { "times": 1 }, "data": stop };
        server.command(fail_point).await?;
        db.undo(operation).await?;
        assert_eq!(undone().await?, DOCUMENTS as u64);

        // It runs out between two commands, and the next hears only that there is no transaction.
        let calls = Arc::new(AtomicUsize::new(0));
        let counted = calls.clone();
        let slow = Hooks::new().before_save(move |_| {
            if counted.fetch_add(1, SeqCst).is_multiple_of(DOCUMENTS) {
                tokio::task::block_in_place(|| std::thread::sleep(PAST_THE_LIMIT));
            }
            Ok(())
        });
        let operation = increment().await?.operation;
        db.with_hooks("Note", slow)?.undo(operation).await?;
        assert_eq!(undone().await?, DOCUMENTS as u64);
        assert_eq!(
            calls.load(SeqCst),
            3 * DOCUMENTS,
            "two tries, and then none"
        );

        // A transaction that the caller asked for has no such way out.
        let outcome = db.transaction(async |db: Database| {
            db.collection("Note")?.create(doc! { "n": 1 }).await?;
            tokio::time::sleep(PAST_THE_LIMIT).await;
            Ok(())
        });
        let outcome = outcome.await;
        assert!(matches!(outcome, Err(Error::Unsupported(_))), "{outcome:?}");
        assert_eq!(notes.all().count().await?, DOCUMENTS as u64);
        assert_eq!(db.verify().await?.faults, []);
        Ok(())
    });
}
