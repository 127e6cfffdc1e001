//! Reading a database in memory while a transaction is open on it.
//!
//! A file's readers have connections of their own, and see what was last committed. A database in
//! memory has one connection. So the first reader that a transaction keeps waiting moves the
//! transaction to a copy of the database, and the original is rolled back and serves the readers.

use std::collections::VecDeque;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use rusqlite::backup::Backup;
use rusqlite::{Connection, MAIN_DB};

use super::connection::Attempt;
use super::writer::{Job, Message, Writer};

/// How long a transaction must be idle before a reader is worth a copy of the database.
const IDLE_BEFORE_COPYING: Duration = Duration::from_millis(20);
/// How often readers are looked for once there is a copy.
const IDLE_ONCE_COPIED: Duration = Duration::from_millis(1);

/// The callers outside one transaction.
pub(super) struct Outsiders<'a> {
    pub messages: &'a Receiver<Message>,
    /// What must wait for the transaction's end, in order.
    pub held_back: &'a mut VecDeque<Message>,
    /// The database without the transaction, once a reader has needed it.
    pub committed: Option<Connection>,
}

impl Outsiders<'_> {
    /// The transaction's next message. Until it comes, readers are served.
    pub fn wait_for(&mut self, lane: &Receiver<Message>, writer: &mut Writer) -> Option<Message> {
        if writer.location.path.is_some() {
            return lane.recv().ok();
        }

        loop {
            let idle = match self.committed {
                Some(_) => IDLE_ONCE_COPIED,
                None => IDLE_BEFORE_COPYING,
            };
            match lane.recv_timeout(idle) {
                Ok(message) => return Some(message),
                Err(RecvTimeoutError::Disconnected) => return None,
                Err(RecvTimeoutError::Timeout) => self.serve_readers(writer),
            }
        }
    }

    fn serve_readers(&mut self, writer: &mut Writer) {
        let mut waiting = std::mem::take(self.held_back);
        waiting.extend(self.messages.try_iter());

        for message in waiting {
            match message {
                Message::Run(job) => self.read(job, writer),
                other => self.held_back.push_back(other),
            }
        }
    }

    fn read(&mut self, mut job: Box<dyn Job>, writer: &mut Writer) {
        // A transaction that SQLite rolled back by itself has left just what was committed.
        if self.committed.is_none() && !writer.connection.is_autocommit() {
            match move_transaction_to_copy(writer) {
                Ok(original) => self.committed = Some(original),
                Err(failure) => {
                    job.refuse(writer.location.explain(failure));
                    return job.reply(Ok(()));
                }
            }
        }
        job.run(self.committed.as_ref().unwrap_or(&writer.connection));
        job.reply(Ok(()));
    }
}

/// Returns the original, as it was before the transaction. After an error nothing has changed.
fn move_transaction_to_copy(writer: &mut Writer) -> Attempt<Connection> {
    // A backup refuses a source in a transaction, whereas an image includes the uncommitted pages.
    // But a database that is opened on an image cannot grow past 1 GiB, so it is only a step.
    let mut image = Connection::open_in_memory()?;
    let bytes = writer.connection.serialize(MAIN_DB)?;
    image.deserialize_read_exact(MAIN_DB, &bytes[..], bytes.len(), true)?;
    drop(bytes);

    let mut copy = writer.location.connect()?;
    Backup::new(&image, &mut copy)?.run_to_completion(i32::MAX, Duration::ZERO, None)?;
    copy.execute_batch("BEGIN IMMEDIATE")?;

    writer.connection.execute_batch("ROLLBACK")?;
    Ok(std::mem::replace(&mut writer.connection, copy))
}
