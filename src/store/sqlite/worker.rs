//! Keeps SQLite off the async executor.
//!
//! One thread owns the writing connection, and commits the jobs that are waiting together, so that
//! concurrent savers share one sync to disk. Reads take a pooled connection on a blocking thread.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex, PoisonError};

use rusqlite::Connection;
use tokio::sync::{Semaphore, oneshot};

use super::connection::{Attempt, Failure, LOCK_TIMEOUT, Location};
use crate::store::Ending;
use crate::{Error, Result};

const MAX_GROUP: usize = 256;
const MAX_READERS: usize = 16;

/// Tells the caller how the job ended, once it is known whether its transaction committed.
type Reply = Box<dyn FnOnce(Result<()>) + Send>;
/// Returns whether to keep what it wrote.
type Job = Box<dyn FnOnce(Result<&Connection>) -> (bool, Reply) + Send>;

enum Message {
    Write(Job),
    /// Runs outside any transaction of its own.
    Run(Job),
    /// Starts a transaction, and serves only the receiver until that ends.
    Begin(Receiver<Message>, Job),
    End(Ending, Job),
    Close(Job),
}

struct Shared {
    location: Location,
    writer: Sender<Message>,
    /// `None` once closed.
    readers: Mutex<Option<Vec<Connection>>>,
    reader_permits: Arc<Semaphore>,
}

#[derive(Clone)]
pub(super) struct Worker {
    shared: Arc<Shared>,
    transaction: Option<Arc<Mutex<Option<Sender<Message>>>>>,
}

pub(super) fn locked<T>(mutex: &Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Worker {
    pub async fn start(location: Location) -> Result<Worker> {
        let ((writer, messages), (report, opened)) = (channel(), oneshot::channel());
        let theirs = location.clone();
        let thread = std::thread::Builder::new()
            .name("coconut-writer".into())
            .spawn(move || match theirs.open() {
                Ok(connection) if report.is_closed() => drop(connection),
                Ok(connection) => {
                    let _ = report.send(Ok(()));
                    Writer {
                        connection,
                        location: theirs,
                    }
                    .serve(&messages);
                }
                Err(error) => drop(report.send(Err(error))),
            });
        thread.map_err(|error| {
            Error::store(format!(
                "cannot start a thread for {}: {error}",
                location.name()
            ))
        })?;
        let shared = Shared {
            location,
            writer,
            readers: Mutex::new(Some(Vec::new())),
            reader_permits: Arc::new(Semaphore::new(MAX_READERS)),
        };
        let worker = Worker {
            shared: Arc::new(shared),
            transaction: None,
        };
        opened.await.map_err(|_| worker.closed())?.map(|()| worker)
    }

    fn closed(&self) -> Error {
        Error::store(format!("{} is closed", self.shared.location.name()))
    }

    fn open_transaction(&self) -> Option<Sender<Message>> {
        locked(self.transaction.as_ref()?).clone()
    }

    async fn send<T: Send + 'static>(
        &self,
        lane: Option<Sender<Message>>,
        wrap: impl FnOnce(Job) -> Message,
        work: impl FnOnce(&Connection) -> Attempt<T> + Send + 'static,
    ) -> Result<T> {
        let ((report, mut answer), claim) = (oneshot::channel(), Arc::new(AtomicBool::new(false)));
        let (location, their_claim) = (self.shared.location.clone(), claim.clone());
        let job: Job = Box::new(move |connection| {
            if their_claim.swap(true, SeqCst) {
                return (false, Box::new(drop));
            }
            let outcome = connection.and_then(|connection| {
                work(connection).map_err(|failure| location.explain(failure))
            });
            (
                outcome.is_ok(),
                Box::new(move |committed| {
                    drop(report.send(outcome.and_then(|value| committed.map(|()| value))))
                }),
            )
        });
        let message = wrap(job);
        let may_withdraw = !matches!(message, Message::End(..));
        lane.as_ref()
            .unwrap_or(&self.shared.writer)
            .send(message)
            .map_err(|_| self.closed())?;
        // A job that has not started in time is withdrawn, so a transaction that waits on itself ends in an error.
        let answer = match tokio::time::timeout(3 * LOCK_TIMEOUT, &mut answer).await {
            Err(_) if may_withdraw && !claim.swap(true, SeqCst) => {
                let name = self.shared.location.name();
                return Err(Error::store(format!(
                    "{name} is busy with a long transaction; inside one, use only the handle that it gives"
                )));
            }
            Err(_) => answer.await,
            Ok(answer) => answer,
        };
        answer.map_err(|_| self.closed())?
    }

    /// Runs `work` atomically and durably.
    pub async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> Attempt<T> + Send + 'static,
    ) -> Result<T> {
        self.send(self.open_transaction(), Message::Write, work)
            .await
    }

    /// Runs `work` on one consistent view.
    pub async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> Attempt<T> + Send + 'static,
    ) -> Result<T> {
        let lane = self.open_transaction();
        if lane.is_some() || self.shared.location.path.is_none() {
            return self.send(lane, Message::Run, work).await;
        }
        let permit = self
            .shared
            .reader_permits
            .clone()
            .acquire_owned()
            .await
            .map_err(|_| self.closed())?;
        let pooled = locked(&self.shared.readers)
            .as_mut()
            .ok_or_else(|| self.closed())?
            .pop();
        let shared = self.shared.clone();
        let reading = tokio::task::spawn_blocking(move || {
            let attempt = || {
                let connection = pooled.map_or_else(
                    || {
                        Location {
                            is_read_only: true,
                            ..shared.location.clone()
                        }
                        .connect()
                    },
                    Ok,
                )?;
                connection.prepare_cached("BEGIN")?.execute([])?;
                let value = work(&connection)?;
                connection.prepare_cached("COMMIT")?.execute([])?;
                if let Some(pool) = locked(&shared.readers).as_mut() {
                    pool.push(connection);
                }
                Ok(value)
            };
            let outcome = attempt().map_err(|failure| shared.location.explain(failure));
            drop(permit);
            outcome
        });
        reading
            .await
            .map_err(|error| Error::store(format!("a read was cut short: {error}")))?
    }

    pub async fn begin(&self) -> Result<Worker> {
        let (sender, receiver) = channel();
        self.send(None, |job| Message::Begin(receiver, job), |_| Ok(()))
            .await?;
        Ok(Worker {
            shared: self.shared.clone(),
            transaction: Some(Arc::new(Mutex::new(Some(sender)))),
        })
    }

    pub async fn finish(&self, ending: Ending) -> Result<()> {
        match self
            .transaction
            .as_ref()
            .and_then(|lane| locked(lane).take())
        {
            Some(lane) => {
                self.send(Some(lane), |job| Message::End(ending, job), |_| Ok(()))
                    .await
            }
            None => Ok(()),
        }
    }

    /// Runs `last` once the readers are gone, and closes the file. Closing twice does nothing.
    pub async fn close(
        &self,
        last: impl FnOnce(&Connection) -> Attempt<()> + Send + 'static,
    ) -> Result<()> {
        let Ok(_all_readers) = self
            .shared
            .reader_permits
            .acquire_many(MAX_READERS as u32)
            .await
        else {
            return Ok(());
        };
        self.shared.reader_permits.close();
        let (readers, is_read_only) = (
            locked(&self.shared.readers).take(),
            self.shared.location.is_read_only,
        );
        let work = move |connection: &Connection| {
            drop(readers);
            if is_read_only {
                Ok(())
            } else {
                last(connection)
            }
        };
        self.send(None, Message::Close, work).await
    }
}

struct Writer {
    connection: Connection,
    location: Location,
}

impl Writer {
    fn sql(&self, statement: &str) -> Result<()> {
        let executed = self
            .connection
            .prepare_cached(statement)
            .and_then(|mut statement| statement.execute([]));
        executed
            .map(drop)
            .map_err(|error| self.location.explain(Failure::Sql(error)))
    }

    fn run(&self, job: Job, outcome: Result<()>) {
        job(Ok(&self.connection)).1(outcome);
    }

    fn serve(self, messages: &Receiver<Message>) {
        let mut next = None;
        while let Some(message) = next.take().or_else(|| messages.recv().ok()) {
            match message {
                Message::Write(job) => {
                    let mut group = vec![job];
                    while group.len() < MAX_GROUP && next.is_none() {
                        match messages.try_recv() {
                            Ok(Message::Write(job)) => group.push(job),
                            Ok(other) => next = Some(other),
                            Err(_) => break,
                        }
                    }
                    self.commit_group(group);
                }
                Message::Run(job) | Message::End(_, job) => self.run(job, Ok(())),
                Message::Begin(lane, job) => {
                    let begun = self.sql("BEGIN IMMEDIATE");
                    self.run(job, begun.clone());
                    if begun.is_ok() {
                        self.serve_transaction(&lane);
                    }
                }
                Message::Close(job) => {
                    let (_, reply) = job(Ok(&self.connection));
                    let Writer {
                        connection,
                        location,
                    } = self;
                    return reply(
                        connection
                            .close()
                            .map_err(|(_, error)| location.explain(Failure::Sql(error))),
                    );
                }
            }
        }
    }

    /// A full disk can make SQLite roll the whole transaction back by itself.
    fn still_open(&self) -> Result<()> {
        match self.connection.is_autocommit() {
            true => Err(Error::store(format!(
                "a failed write rolled back this transaction on {}; the disk may be full",
                self.location.name()
            ))),
            false => Ok(()),
        }
    }

    fn end(&self, ending: Ending) -> Result<()> {
        let ended = if ending == Ending::Commit {
            self.still_open().and_then(|()| self.sql("COMMIT"))
        } else {
            Ok(())
        };
        if !self.connection.is_autocommit() {
            self.sql("ROLLBACK")?;
        }
        ended
    }

    /// Runs one of several jobs in a transaction, taking back its writes if it fails.
    fn isolated(&self, job: Job) -> Reply {
        let started = self.still_open().and_then(|()| self.sql("SAVEPOINT job"));
        let (keeps, reply) = job(started.clone().map(|()| &self.connection));
        let undone = if keeps {
            Ok(())
        } else {
            started.and_then(|()| self.sql("ROLLBACK TO job"))
        };
        if undone.and_then(|()| self.sql("RELEASE job")).is_err() {
            let _ = self.end(Ending::Abort);
        }
        reply
    }

    fn commit_group(&self, mut group: Vec<Job>) {
        if let Err(error) = self.sql("BEGIN IMMEDIATE") {
            return group
                .into_iter()
                .for_each(|job| job(Err(error.clone())).1(Ok(())));
        }
        let (keeps, replies) = match group.pop() {
            Some(only) if group.is_empty() => {
                let (keeps, reply) = only(Ok(&self.connection));
                (keeps, vec![reply])
            }
            last => (
                true,
                group
                    .into_iter()
                    .chain(last)
                    .map(|job| self.isolated(job))
                    .collect(),
            ),
        };
        let committed = self.end(if keeps { Ending::Commit } else { Ending::Abort });
        replies
            .into_iter()
            .for_each(|reply| reply(committed.clone()));
    }

    fn serve_transaction(&self, lane: &Receiver<Message>) {
        for message in lane {
            match message {
                Message::Write(job) => self.isolated(job)(self.still_open()),
                Message::End(ending, job) => return self.run(job, self.end(ending)),
                Message::Run(job) | Message::Begin(_, job) | Message::Close(job) => {
                    self.run(job, self.still_open())
                }
            }
        }
        let _ = self.end(Ending::Abort);
    }
}
