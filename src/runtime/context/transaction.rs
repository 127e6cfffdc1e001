//! What the calls inside one try of a transaction share.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard, PoisonError};

use futures_util::future::BoxFuture;

use super::underway::Underway;
use crate::codec::dates;
use crate::{Error, OperationId, Result};

type AfterCommit = BoxFuture<'static, ()>;

pub(crate) struct OpenTransaction {
    pub operation: OperationId,
    /// All its revisions share one date, so that no as-of read sees half of them.
    pub date: i64,
    /// The latest date among the documents that it met. The next try is dated no earlier.
    latest_date_met: AtomicI64,
    is_open: AtomicBool,
    /// MongoDB aborts at a refused write. So that both stores act alike, on every store the first
    /// refusal dooms the transaction, even if the caller goes on.
    doomed_by: Mutex<Option<Error>>,
    after_commit: Mutex<Vec<AfterCommit>>,
    /// Its writes that have yet to add to `after_commit`.
    pub underway: Underway,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl OpenTransaction {
    pub fn new(operation: OperationId, earliest_date: i64) -> Self {
        OpenTransaction {
            operation,
            date: dates::now().max(earliest_date),
            latest_date_met: earliest_date.into(),
            is_open: true.into(),
            doomed_by: Mutex::default(),
            after_commit: Mutex::default(),
            underway: Underway::default(),
        }
    }

    pub fn is_open(&self) -> bool {
        self.is_open.load(SeqCst)
    }

    pub fn latest_date_met(&self) -> i64 {
        self.latest_date_met.load(SeqCst)
    }

    /// The date for a revision that follows one dated `last`. A document's dates never run
    /// backwards, so meeting a later one makes the transaction start again.
    pub fn date_after(&self, last: i64) -> Result<i64> {
        if last <= self.date {
            return Ok(self.date);
        }

        self.latest_date_met.fetch_max(last, SeqCst);
        let error = Error::transient("a document is newer than the transaction");
        self.doom(&error);
        Err(error)
    }

    pub fn doom(&self, error: &Error) {
        lock(&self.doomed_by).get_or_insert_with(|| error.clone());
    }

    pub fn check_not_doomed(&self) -> Result<()> {
        match &*lock(&self.doomed_by) {
            Some(error) => Err(error.clone()),
            None => Ok(()),
        }
    }

    pub fn after_commit(&self, work: Vec<AfterCommit>) {
        lock(&self.after_commit).extend(work);
    }

    /// Marks it as ended, and returns the work that waited for a commit. That work holds documents,
    /// which hold the transaction, so it is taken out after a rollback too.
    pub fn close(&self) -> Vec<AfterCommit> {
        self.is_open.store(false, SeqCst);
        std::mem::take(&mut *lock(&self.after_commit))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn transaction() -> OpenTransaction {
        OpenTransaction::new(OperationId(bson::oid::ObjectId::new()), i64::MIN)
    }

    #[test]
    fn a_newer_document_dooms_the_try_and_dates_the_next() {
        let transaction = transaction();
        let date = transaction.date;
        assert_eq!(transaction.date_after(date).unwrap(), date);
        assert!(transaction.check_not_doomed().is_ok());

        assert!(transaction.date_after(date + 5).is_err());
        assert!(transaction.check_not_doomed().is_err());
        assert_eq!(transaction.latest_date_met(), date + 5);
    }

    #[test]
    fn the_first_refusal_is_the_one_reported() {
        let transaction = transaction();
        transaction.doom(&Error::Refused("first".into()));
        transaction.doom(&Error::Refused("second".into()));
        let error = transaction.check_not_doomed().unwrap_err();
        assert!(matches!(error, Error::Refused(why) if why == "first"));
    }
}
