//! Keeps SQLite off the async executor.
//!
//! Writes go as jobs to the one [`Writer`] thread. Reads take a pooled connection on a blocking
//! thread, unless they must see an open transaction, or the database is in memory and has only one.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rusqlite::Connection;
use tokio::sync::{Semaphore, oneshot};

use super::connection::{Attempt, LOCK_TIMEOUT, Location};
use super::writer::{Job, Message, Writer};
use crate::store::holding::is_held_by_caller;
use crate::store::{Ending, WriterId};
use crate::{Error, Result};

const MAX_READERS: usize = 16;
/// How long a job waits for the writer before it is withdrawn. A transaction that waits on itself
/// through another task then ends in an error, and does not hang.
const QUEUE_TIMEOUT: Duration = LOCK_TIMEOUT.saturating_mul(3);

/// What a caller wants done on a connection.
pub(super) trait Work<T>: FnOnce(&Connection) -> Attempt<T> + Send + 'static {}

impl<T, F: FnOnce(&Connection) -> Attempt<T> + Send + 'static> Work<T> for F {}

/// A way to the writer: the common one, or one that a transaction has to itself.
type Lane = Sender<Message>;

struct Shared {
    location: Location,
    common_lane: Lane,
    /// The reading connections that are not in use. `None` once closed.
    idle_readers: Mutex<Option<Vec<Connection>>>,
    reader_permits: Arc<Semaphore>,
}

#[derive(Clone)]
pub(super) struct Worker {
    shared: Arc<Shared>,
    /// If this is a transaction: its lane, until it ends.
    transaction: Option<Arc<Mutex<Option<Lane>>>>,
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The right to decide a job's fate. The writer takes it to start the job, and the caller to withdraw
/// it. Only one of them can, so a job that is reported as withdrawn never runs.
#[derive(Clone, Default)]
struct Claim(Arc<AtomicBool>);

impl Claim {
    fn take(&self) -> bool {
        !self.0.swap(true, SeqCst)
    }
}

struct Request<T, W> {
    /// `None` once it has run.
    work: Option<W>,
    /// `None` until then, and for good if it was withdrawn.
    outcome: Option<Result<T>>,
    claim: Claim,
    caller: oneshot::Sender<Result<T>>,
    location: Location,
}

impl<T: Send, W: Work<T>> Job for Request<T, W> {
    fn run(&mut self, connection: &Connection) -> bool {
        if self.claim.take()
            && let Some(work) = self.work.take()
        {
            let outcome = work(connection).map_err(|failure| self.location.explain(failure));
            self.outcome = Some(outcome);
        }
        matches!(self.outcome, Some(Ok(_)))
    }

    fn refuse(&mut self, error: Error) {
        if self.claim.take() {
            self.outcome = Some(Err(error));
        }
    }

    fn reply(self: Box<Self>, ended: Result<()>) {
        let answer = match (self.outcome, ended) {
            (None, _) => return,
            (Some(Ok(_)), Err(error)) => Err(error),
            (Some(outcome), _) => outcome,
        };
        // The caller may have been cancelled. The work is done whole all the same.
        let _ = self.caller.send(answer);
    }
}

/// The body of the writer's thread.
fn open_and_serve(
    location: Location,
    opener: oneshot::Sender<Result<()>>,
    messages: &Receiver<Message>,
) {
    let connection = match location.open() {
        Ok(connection) => connection,
        Err(error) => {
            let _ = opener.send(Err(error));
            return;
        }
    };
    // If the opener has been cancelled, nobody will ever send a message.
    if opener.send(Ok(())).is_ok() {
        let writer = Writer {
            connection,
            location,
        };
        writer.serve(messages);
    }
}

impl Worker {
    pub async fn start(location: Location) -> Result<Worker> {
        let (common_lane, messages) = channel();
        let (opener, opened) = oneshot::channel();
        let writers_location = location.clone();
        let spawned = std::thread::Builder::new()
            .name("coconut-writer".into())
            .spawn(move || open_and_serve(writers_location, opener, &messages));
        if let Err(error) = spawned {
            let name = location.name();
            return Err(Error::store(format!(
                "cannot start a thread for {name}: {error}"
            )));
        }

        let shared = Shared {
            location,
            common_lane,
            idle_readers: Mutex::new(Some(Vec::new())),
            reader_permits: Arc::new(Semaphore::new(MAX_READERS)),
        };
        let worker = Worker {
            shared: Arc::new(shared),
            transaction: None,
        };
        opened.await.map_err(|_| worker.closed())??;
        Ok(worker)
    }

    fn closed(&self) -> Error {
        Error::store(format!("{} is closed", self.shared.location.name()))
    }

    pub fn writer_id(&self) -> WriterId {
        WriterId(Arc::as_ptr(&self.shared).addr())
    }

    fn check_caller_is_not_in_the_way(&self) -> Result<()> {
        if !is_held_by_caller(self.writer_id()) {
            return Ok(());
        }
        Err(Error::Usage(format!(
            "this would wait for the transaction that it is inside, which has {} to itself; \
             write through the transaction's handle, and `join` a document that was loaded earlier",
            self.shared.location.name()
        )))
    }

    fn transaction_lane(&self) -> Option<Lane> {
        locked(self.transaction.as_ref()?).clone()
    }

    /// Has the writer do `work`, in the way that `as_message` says. Without a `lane` it takes the common one.
    async fn send<T: Send + 'static>(
        &self,
        lane: Option<Lane>,
        as_message: impl FnOnce(Box<dyn Job>) -> Message,
        work: impl Work<T>,
    ) -> Result<T> {
        let (caller, mut answer) = oneshot::channel();
        let claim = Claim::default();
        let message = as_message(Box::new(Request {
            work: Some(work),
            outcome: None,
            claim: claim.clone(),
            caller,
            location: self.shared.location.clone(),
        }));
        if lane.is_none() && !matches!(message, Message::Run(_)) {
            self.check_caller_is_not_in_the_way()?;
        }
        // A transaction ends whether or not its job runs, so the caller must hear how.
        let may_withdraw = !matches!(message, Message::End(..));
        let lane = lane.as_ref().unwrap_or(&self.shared.common_lane);
        lane.send(message).map_err(|_| self.closed())?;

        let answer = match tokio::time::timeout(QUEUE_TIMEOUT, &mut answer).await {
            Ok(answer) => answer,
            Err(_) if may_withdraw && claim.take() => {
                let name = self.shared.location.name();
                return Err(Error::store(format!(
                    "{name} is busy with a long transaction; inside one, use only the handle that it gives"
                )));
            }
            // It has started, and is only slow.
            Err(_) => answer.await,
        };
        answer.map_err(|_| self.closed())?
    }

    /// Runs `work` atomically and durably.
    pub async fn write<T: Send + 'static>(&self, work: impl Work<T>) -> Result<T> {
        self.send(self.transaction_lane(), Message::Write, work)
            .await
    }

    /// Runs `work` on the writing connection, for what SQLite does only outside a transaction.
    pub async fn run<T: Send + 'static>(&self, work: impl Work<T>) -> Result<T> {
        self.send(None, Message::Run, work).await
    }

    /// Runs `work` on one consistent view.
    pub async fn read<T: Send + 'static>(&self, work: impl Work<T>) -> Result<T> {
        let lane = self.transaction_lane();
        let is_in_memory = self.shared.location.path.is_none();
        if lane.is_some() || is_in_memory {
            return self.send(lane, Message::Run, work).await;
        }

        let permits = self.shared.reader_permits.clone();
        let permit = permits.acquire_owned().await.map_err(|_| self.closed())?;
        let idle = match locked(&self.shared.idle_readers).as_mut() {
            Some(readers) => readers.pop(),
            None => return Err(self.closed()),
        };

        let shared = self.shared.clone();
        let reading = tokio::task::spawn_blocking(move || {
            let outcome = shared.read_on(idle, work);
            // The permit stays with the read and not its caller, so that closing waits for the read.
            drop(permit);
            outcome.map_err(|failure| shared.location.explain(failure))
        });
        reading
            .await
            .map_err(|error| Error::store(format!("a read was cut short: {error}")))?
    }

    /// A worker whose work is one transaction. All other writes wait until it ends.
    pub async fn begin(&self) -> Result<Worker> {
        let (lane, messages) = channel();
        self.send(None, |job| Message::Begin(messages, job), |_| Ok(()))
            .await?;
        Ok(Worker {
            shared: self.shared.clone(),
            transaction: Some(Arc::new(Mutex::new(Some(lane)))),
        })
    }

    pub async fn finish(&self, ending: Ending) -> Result<()> {
        let Some(transaction) = &self.transaction else {
            return Ok(());
        };
        let Some(lane) = locked(transaction).take() else {
            return Ok(());
        };
        self.send(Some(lane), |job| Message::End(ending, job), |_| Ok(()))
            .await
    }

    /// Runs `last` once the readers are gone, and closes the file. Closing twice does nothing.
    pub async fn close(&self, last: impl Work<()>) -> Result<()> {
        self.check_caller_is_not_in_the_way()?;
        let permits = &self.shared.reader_permits;
        let Ok(_all_permits) = permits.acquire_many(MAX_READERS as u32).await else {
            return Ok(());
        };
        permits.close();

        let readers = locked(&self.shared.idle_readers).take();
        let is_read_only = self.shared.location.is_read_only;
        self.send(None, Message::Close, move |connection| {
            // Closing a connection blocks, so it too is done on the writer's thread.
            drop(readers);
            if is_read_only {
                return Ok(());
            }
            last(connection)
        })
        .await
    }
}

impl Shared {
    /// Reads on an idle connection, or else a new one. One whose read failed is not used again.
    fn read_on<T>(&self, idle: Option<Connection>, work: impl Work<T>) -> Attempt<T> {
        let connection = match idle {
            Some(connection) => connection,
            None => {
                let mut location = self.location.clone();
                location.is_read_only = true;
                location.connect()?
            }
        };

        connection.prepare_cached("BEGIN")?.execute([])?;
        let value = work(&connection)?;
        connection.prepare_cached("COMMIT")?.execute([])?;

        if let Some(readers) = locked(&self.idle_readers).as_mut() {
            readers.push(connection);
        }
        Ok(value)
    }
}
