//! Work on several documents that is stored whole or not at all.

use std::future::Future;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::{Action, Database};
use crate::codec::dates;
use crate::store::Ending;
use crate::{Error, OperationId, Result};

pub(super) struct OpenTransaction {
    pub operation: OperationId,
    /// All its revisions share one date, so that no as-of read sees half of them.
    pub date: i64,
    /// The latest date among the documents that it met. The next try is dated no earlier.
    pub latest: AtomicI64,
    is_open: AtomicBool,
    /// MongoDB aborts at a refused write, so on every store that dooms the transaction.
    doom: Mutex<Option<Error>>,
    after_commit: Mutex<Vec<Box<dyn FnOnce() + Send>>>,
}

impl OpenTransaction {
    pub fn doom(&self, error: &Error) {
        self.doom
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .get_or_insert_with(|| error.clone());
    }

    pub fn doomed(&self) -> Result<()> {
        self.doom
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
            .map_or(Ok(()), Err)
    }

    pub fn after_commit(&self, work: impl FnOnce() + Send + 'static) {
        self.after_commit
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .push(Box::new(work));
    }
}

/// After this MongoDB aborts a transaction, unless it is set up otherwise.
const TRANSACTION_LIFETIME: Duration = Duration::from_secs(60);

/// Rolls back if the future is dropped, even while documents from inside are still held.
struct Guard(Database);

impl Drop for Guard {
    fn drop(&mut self) {
        if let (Some(transaction), Ok(runtime)) = (
            self.0.open_transaction(),
            tokio::runtime::Handle::try_current(),
        ) {
            transaction.doom(&Error::Usage(
                "this handle belongs to a transaction that was cancelled".into(),
            ));
            let store = self.0.store.clone();
            runtime.spawn(async move { store.finish(Ending::Abort).await });
        }
    }
}

/// Spaces out the tries of a write that rivals keep winning.
pub(super) struct Retries {
    started: Instant,
    count: u32,
}

impl Retries {
    const PATIENCE: Duration = Duration::from_secs(60);

    pub fn new() -> Self {
        Retries {
            started: Instant::now(),
            count: 0,
        }
    }

    /// Waits a little, or gives `error` back once it has been too long.
    pub async fn after(&mut self, error: Error) -> Result<()> {
        if self.started.elapsed() > Self::PATIENCE {
            return Err(error);
        }
        self.count += 1;
        if self.count > 1 {
            let jitter = uuid::Uuid::new_v4().as_u64_pair().0 >> 32;
            tokio::time::sleep(Duration::from_micros(jitter % (500 << self.count.min(6)))).await;
        }
        Ok(())
    }
}

/// The options of [`Database::transaction`]. There are none of its own yet.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Transaction;

impl Database {
    /// Runs `work` so that all its writes are stored or none is, under one operation and one date.
    ///
    /// `work` must read and write through the handle that it is given. It is run again after a
    /// transient error, so it should do nothing else that matters. A standalone MongoDB server has
    /// no transactions, and refuses with [`Error::Unsupported`].
    ///
    /// ```
    /// # use coconut::{Database, Schemas, bson::doc};
    /// # coconut::Blocking::new()?.run(async {
    /// # let db = Database::open(":memory:", Schemas::from_yaml("Account: {balance: {int: any, min: 0}}")?).await?;
    /// # db.collection("Account")?.create_many([doc! { "_id": 1, "balance": 5 }, doc! { "_id": 2, "balance": 0 }]).await?;
    /// let transfer = db.transaction(|tx| async move {
    ///     let accounts = tx.collection("Account")?;
    ///     accounts.update_one(doc! { "_id": 2 }, doc! { "$inc": { "balance": 10 } }).await?;
    ///     accounts.update_one(doc! { "_id": 1 }, doc! { "$inc": { "balance": -10 } }).await
    /// });
    /// assert!(transfer.await.is_err());
    /// assert_eq!(db.collection("Account")?.get(2).await?.get::<i32>("balance")?, 0);
    /// # Ok::<(), coconut::Error>(()) })?;
    /// # Ok::<(), coconut::Error>(())
    /// ```
    pub fn transaction<'a, T: Send + 'a, F>(
        &self,
        mut work: impl FnMut(Database) -> F + Send + 'a,
    ) -> Action<'a, T, Transaction>
    where
        F: Future<Output = Result<T>> + Send + 'a,
    {
        Action::new(self, |db, Transaction| async move {
            if db.open_transaction().is_some() {
                return Err(Error::Usage("transactions do not nest".into()));
            }
            let refusal = "a standalone MongoDB server has no transactions; run it as a replica set, even of one member";
            db.try_transaction(&mut work)
                .await?
                .ok_or_else(|| Error::Unsupported(refusal.into()))
        })
    }

    pub(super) fn open_transaction(&self) -> Option<&Arc<OpenTransaction>> {
        self.scope
            .transaction
            .as_ref()
            .filter(|transaction| transaction.is_open.load(SeqCst))
    }

    /// In a transaction if the store has them and the work fits in one, and otherwise as it comes.
    pub(super) async fn atomically<T, F: Future<Output = Result<T>>>(
        &self,
        mut work: impl FnMut(Database) -> F,
    ) -> Result<T> {
        if self.open_transaction().is_none() {
            match self.try_transaction(&mut work).await {
                Ok(Some(value)) => return Ok(value),
                Ok(None) | Err(Error::Unsupported(_)) => {}
                Err(error) => return Err(error),
            }
        }
        work(self.clone()).await
    }

    async fn try_transaction<T, F: Future<Output = Result<T>>>(
        &self,
        work: &mut impl FnMut(Database) -> F,
    ) -> Result<Option<T>> {
        self.check_writable()?;
        for collection in self.root_collections() {
            collection.prepare().await?;
        }
        let (mut retries, mut latest) = (Retries::new(), i64::MIN);
        loop {
            let Some(store) = self.store.begin().await? else {
                return Ok(None);
            };
            let started = Instant::now();
            let transaction = Arc::new(OpenTransaction {
                operation: OperationId(self.shared.clock.tick(None)),
                date: dates::now().max(latest),
                latest: latest.into(),
                is_open: true.into(),
                doom: Mutex::default(),
                after_commit: Mutex::default(),
            });
            let inside = Guard(Database {
                store,
                ..self.scoped(|scope| scope.transaction = Some(transaction.clone()))
            });
            let outcome = work(inside.0.clone())
                .await
                .and_then(|value| transaction.doomed().map(|()| value));
            let ended = inside
                .0
                .store
                .finish(if outcome.is_ok() {
                    Ending::Commit
                } else {
                    Ending::Abort
                })
                .await;
            transaction.is_open.store(false, SeqCst);
            match outcome.and_then(|value| ended.map(|()| value)) {
                Ok(value) => {
                    let hooks = std::mem::take(
                        &mut *transaction
                            .after_commit
                            .lock()
                            .unwrap_or_else(PoisonError::into_inner),
                    );
                    hooks.into_iter().for_each(|hook| hook());
                    return Ok(Some(value));
                }
                Err(error) => {
                    // The hooks hold documents, which hold the transaction.
                    transaction
                        .after_commit
                        .lock()
                        .unwrap_or_else(PoisonError::into_inner)
                        .clear();
                    if !matches!(
                        error.root_cause(),
                        Error::Store {
                            is_transient: true,
                            ..
                        }
                    ) {
                        return Err(error);
                    }
                    if started.elapsed() > TRANSACTION_LIFETIME {
                        return Err(Error::Unsupported(format!(
                            "the work takes too long for one transaction: {error}"
                        )));
                    }
                    retries.after(error).await?;
                }
            }
            latest = transaction.latest.load(SeqCst);
        }
    }
}
