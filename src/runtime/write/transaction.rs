//! Running work on several documents so that it is stored whole or not at all.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::hooks;
use crate::runtime::context::{DatabaseContext, OpenTransaction, Retries};
use crate::store::{Ending, holding};
use crate::{Error, Result};

/// After this MongoDB aborts a transaction, unless it is set up otherwise.
const TRANSACTION_LIFETIME: Duration = Duration::from_secs(60);
/// The least that it can be set to. Reading the setting takes a right that few users have.
const SHORTEST_LIFETIME: Duration = Duration::from_secs(1);
/// A failover also cuts a transaction off, but seldom two in a row.
const MOST_CUT_OFF: u32 = 2;

/// A transaction that the caller asked for.
pub(crate) async fn in_transaction<T, F: Future<Output = Result<T>>>(
    db: &DatabaseContext,
    mut work: impl FnMut(DatabaseContext) -> F,
) -> Result<T> {
    if db.is_in_transaction() {
        return Err(Error::Usage("transactions do not nest".into()));
    }
    match try_until_settled(db, &mut work).await? {
        Ran::Committed(value) => Ok(value),
        Ran::StoreHasNoTransactions => Err(Error::Unsupported(
            "a standalone MongoDB server has no transactions; run it as a replica set, even of one member"
                .into(),
        )),
    }
}

/// In a transaction if the store has them and the work fits in one, and otherwise as it comes.
pub(crate) async fn atomically_if_possible<T, F: Future<Output = Result<T>>>(
    db: &DatabaseContext,
    mut work: impl FnMut(DatabaseContext) -> F,
) -> Result<T> {
    if !db.is_in_transaction() {
        match try_until_settled(db, &mut work).await {
            Ok(Ran::Committed(value)) => return Ok(value),
            Ok(Ran::StoreHasNoTransactions) => {}
            Err(error @ Error::Unsupported(_)) => {
                tracing::warn!(%error, "trying again without a transaction");
            }
            Err(error) => return Err(error),
        }
    }
    work(db.clone()).await
}

enum Ran<T> {
    Committed(T),
    StoreHasNoTransactions,
}

async fn try_until_settled<T, F: Future<Output = Result<T>>>(
    db: &DatabaseContext,
    work: &mut impl FnMut(DatabaseContext) -> F,
) -> Result<Ran<T>> {
    db.check_writable()?;
    // MongoDB cannot build an index inside a transaction, and the work may write to any collection.
    for collection in db.root_collections() {
        match collection.prepare().await {
            // The work meets this again if it does write there.
            Ok(()) | Err(Error::Unsupported(_)) => {}
            Err(error) => return Err(error),
        }
    }

    let mut retries = Retries::new();
    let mut earliest_date = i64::MIN;
    let mut times_cut_off = 0;
    loop {
        let Some(store) = db.store.begin().await? else {
            return Ok(Ran::StoreHasNoTransactions);
        };
        let started = Instant::now();
        let transaction = Arc::new(OpenTransaction::new(db.new_operation_id(), earliest_date));
        let inside = AbortOnDrop(db.inside(transaction.clone(), store.clone()));

        let outcome = holding(db.store.sole_writer(), work(inside.0.clone())).await;
        let error = match finish(db, inside, &transaction, outcome).await {
            Ok(value) => return Ok(Ran::Committed(value)),
            Err(error) if !is_transient(&error) => return Err(error),
            Err(error) => error,
        };

        // Another try would run out of time again.
        if store.was_cut_off() && started.elapsed() > SHORTEST_LIFETIME {
            times_cut_off += 1;
        }
        if started.elapsed() > TRANSACTION_LIFETIME || times_cut_off == MOST_CUT_OFF {
            return Err(Error::Unsupported(format!(
                "the work takes too long for one transaction: {error}"
            )));
        }
        retries.after(error).await?;
        earliest_date = transaction.latest_date_met();
    }
}

/// Commits if the work succeeded and no write in it was refused, and otherwise rolls back.
async fn finish<T>(
    outside: &DatabaseContext,
    inside: AbortOnDrop,
    transaction: &Arc<OpenTransaction>,
    outcome: Result<T>,
) -> Result<T> {
    // The work may have dropped a write, which is part of the transaction all the same.
    transaction.underway.wait().await;
    let outcome = outcome.and_then(|value| transaction.check_not_doomed().map(|()| value));
    let ending = match outcome {
        Ok(_) => Ending::Commit,
        Err(_) => Ending::Abort,
    };

    // A commit that has begun goes on if the caller hangs up, so its hooks must too.
    let ending = end_and_announce(inside, transaction.clone(), ending);
    let ended = outside.underway().see_through(ending).await;

    // The work's own error says more than a failed rollback does.
    let value = outcome?;
    ended?;
    Ok(value)
}

async fn end_and_announce(
    inside: AbortOnDrop,
    transaction: Arc<OpenTransaction>,
    ending: Ending,
) -> Result<()> {
    let ended = inside.0.store.finish(ending).await;
    let after_commit = transaction.close();
    if ending == Ending::Commit && ended.is_ok() {
        hooks::run_all(after_commit).await;
    }
    ended
}

fn is_transient(error: &Error) -> bool {
    matches!(error.root_cause(), Error::Store { is_transient, .. } if *is_transient)
}

/// Rolls back if the caller's future is dropped. The store's own drop would not be enough, since
/// documents from inside may still hold it.
struct AbortOnDrop(DatabaseContext);

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        let Some(transaction) = self.0.open_transaction() else {
            return;
        };
        let Ok(runtime) = tokio::runtime::Handle::try_current() else {
            return;
        };

        transaction.doom(&Error::Usage(
            "this handle belongs to a transaction that was cancelled".into(),
        ));
        let store = self.0.store.clone();
        runtime.spawn(async move { store.finish(Ending::Abort).await });
    }
}
