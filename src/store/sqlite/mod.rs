//! The embedded store: one SQLite file, in which a change and its revision are one transaction.
//!
//! SQLite holds bytes and keeps them in order. Filters, sorts and index keys are our own, from
//! `query/`, so that the answers are MongoDB's. The functions here take a connection and block;
//! [`worker`] decides where they run.

mod catalog;
mod check;
mod chores;
mod connection;
mod discard;
mod documents;
mod erase;
mod files;
mod index;
mod memory;
mod reads;
mod revisions;
mod route;
mod scan;
mod scrub;
mod worker;
mod writer;

use std::sync::Arc;

use async_trait::async_trait;
use futures_util::{StreamExt, stream};
use rusqlite::Connection;

use self::connection::Attempt;
pub(crate) use self::connection::Location;
pub(crate) use self::discard::remove_if_unused;
use self::worker::Worker;
use super::{Batches, Ending, Store, WriterId};
use crate::Result;

/// About how much one page of a long answer holds.
const PAGE_BYTES: usize = 1 << 20;

/// A part of a long answer. No lock or snapshot is held between two pages.
struct Page<T, S> {
    items: Vec<T>,
    /// What the next page starts from, if there may be one.
    next: Option<S>,
}

pub(crate) struct Sqlite {
    worker: Worker,
}

impl Sqlite {
    pub async fn open(location: Location) -> Result<Sqlite> {
        let worker = Worker::start(location).await?;
        Ok(Sqlite { worker })
    }

    /// Reads each page only when it is asked for.
    fn paged<S: Send + 'static, T: Send + 'static>(
        &self,
        start: S,
        read_page: fn(S, &Connection) -> Attempt<Page<T, S>>,
    ) -> Batches<T> {
        let start = (self.worker.clone(), Some(start));
        let pages = stream::try_unfold(start, move |(worker, state)| async move {
            let Some(state) = state else {
                return Ok(None);
            };
            let page = worker
                .read(move |connection| read_page(state, connection))
                .await?;
            Ok(Some((page.items, (worker, page.next))))
        });
        pages.boxed()
    }
}

#[async_trait]
impl Store for Sqlite {
    async fn begin(&self) -> Result<Option<Arc<dyn Store>>> {
        let worker = self.worker.begin().await?;
        Ok(Some(Arc::new(Sqlite { worker })))
    }

    async fn finish(&self, ending: Ending) -> Result<()> {
        self.worker.finish(ending).await
    }

    fn sole_writer(&self) -> Option<WriterId> {
        Some(self.worker.writer_id())
    }

    async fn check(&self) -> Result<Vec<String>> {
        self.worker.read(check::findings).await
    }

    /// No revision is ever pending here.
    async fn flush(&self) -> Result<()> {
        Ok(())
    }

    async fn scrub(&self) -> Result<bool> {
        self.worker.run(scrub::run).await
    }

    async fn close(&self) -> Result<()> {
        let last = |connection: &Connection| {
            if !scrub::run(connection)? {
                tracing::warn!("erased values stay in the file while another process is using it");
            }
            Ok(())
        };
        self.worker.close(last).await
    }
}
