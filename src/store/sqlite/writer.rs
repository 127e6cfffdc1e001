//! The thread that owns the writing connection.
//!
//! It commits the jobs that are waiting together, so that concurrent savers share one sync to disk.
//! A job therefore has two moments: it runs, and later it learns whether its transaction committed.
//! Its caller hears nothing before the second.

use std::collections::VecDeque;
use std::sync::mpsc::Receiver;

use rusqlite::Connection;

use super::connection::{Failure, Location};
use super::memory::Outsiders;
use crate::store::Ending;
use crate::{Error, Result};

/// How many jobs share one transaction at most.
const MAX_GROUP: usize = 256;

/// A caller's work, and the way back to that caller.
pub(super) trait Job: Send {
    /// Does the work. Returns whether it succeeded, and so whether to keep what it wrote.
    fn run(&mut self, connection: &Connection) -> bool;

    /// In place of `run`, when there is no transaction to run it in.
    fn refuse(&mut self, error: Error);

    /// Answers the caller. `ended` says whether what the job wrote has been kept.
    fn reply(self: Box<Self>, ended: Result<()>);
}

pub(super) enum Message {
    /// Runs atomically.
    Write(Box<dyn Job>),
    /// Runs outside any transaction of its own.
    Run(Box<dyn Job>),
    /// Starts a transaction, and serves only the receiver until that ends.
    Begin(Receiver<Message>, Box<dyn Job>),
    End(Ending, Box<dyn Job>),
    Close(Box<dyn Job>),
}

pub(super) struct Writer {
    pub connection: Connection,
    pub location: Location,
}

impl Writer {
    /// Serves until it is told to close, or until every sender is gone.
    pub fn serve(mut self, messages: &Receiver<Message>) {
        // What turned up while a group of writes was being gathered, or a transaction was open.
        let mut held_back = VecDeque::new();
        while let Some(message) = held_back.pop_front().or_else(|| messages.recv().ok()) {
            match message {
                Message::Write(job) => {
                    let mut group = vec![job];
                    if held_back.is_empty() {
                        held_back.extend(gather_writes(messages, &mut group));
                    }
                    self.commit_group(group);
                }
                Message::Run(job) | Message::End(_, job) => self.run_and_reply(job, Ok(())),
                Message::Begin(lane, job) => {
                    let begun = self.execute("BEGIN IMMEDIATE");
                    self.run_and_reply(job, begun.clone());
                    if begun.is_ok() {
                        let outsiders = Outsiders {
                            messages,
                            held_back: &mut held_back,
                            committed: None,
                        };
                        self.serve_transaction(&lane, outsiders);
                    }
                }
                Message::Close(job) => return self.close(job),
            }
        }
    }

    fn serve_transaction(&mut self, lane: &Receiver<Message>, mut outsiders: Outsiders<'_>) {
        while let Some(message) = outsiders.wait_for(lane, self) {
            match message {
                Message::Write(mut job) => {
                    self.run_isolated(job.as_mut());
                    job.reply(self.still_open());
                }
                Message::End(ending, job) => {
                    let ended = self.end_transaction(ending, outsiders.committed);
                    return self.run_and_reply(job, ended);
                }
                Message::Run(job) | Message::Begin(_, job) | Message::Close(job) => {
                    self.run_and_reply(job, self.still_open());
                }
            }
        }
        // Every handle on the transaction was dropped, and none ended it.
        let _ = self.end_transaction(Ending::Abort, outsiders.committed);
    }

    /// If the transaction was moved to a copy, only a commit makes that the database.
    fn end_transaction(&mut self, ending: Ending, original: Option<Connection>) -> Result<()> {
        let ended = self.end(ending);
        if let Some(original) = original
            && (ending == Ending::Abort || ended.is_err())
        {
            self.connection = original;
        }
        ended
    }

    fn commit_group(&self, mut group: Vec<Box<dyn Job>>) {
        if let Err(error) = self.execute("BEGIN IMMEDIATE") {
            for mut job in group {
                job.refuse(error.clone());
                job.reply(Ok(()));
            }
            return;
        }

        let mut ending = Ending::Commit;
        if let [only] = &mut group[..] {
            // The transaction is all its own, so it needs no savepoint.
            if !only.run(&self.connection) {
                ending = Ending::Abort;
            }
        } else {
            for job in &mut group {
                self.run_isolated(job.as_mut());
            }
        }

        let ended = self.end(ending);
        for job in group {
            job.reply(ended.clone());
        }
    }

    /// Runs one of several jobs in a transaction, taking back its writes if it fails.
    fn run_isolated(&self, job: &mut dyn Job) {
        // If the savepoint itself fails, half a job may be left, and nothing may be committed.
        if self.run_in_savepoint(job).is_err() {
            let _ = self.end(Ending::Abort);
        }
    }

    fn run_in_savepoint(&self, job: &mut dyn Job) -> Result<()> {
        let started = self.still_open();
        if let Err(error) = started.and_then(|()| self.execute("SAVEPOINT job")) {
            job.refuse(error.clone());
            return Err(error);
        }

        if !job.run(&self.connection) {
            self.execute("ROLLBACK TO job")?;
        }
        self.execute("RELEASE job")
    }

    fn run_and_reply(&self, mut job: Box<dyn Job>, ended: Result<()>) {
        job.run(&self.connection);
        job.reply(ended);
    }

    /// A full disk can make SQLite roll the whole transaction back by itself. Later statements would
    /// then each be committed alone.
    fn still_open(&self) -> Result<()> {
        if self.connection.is_autocommit() {
            return Err(Error::store(format!(
                "a failed write rolled back this transaction on {}; the disk may be full",
                self.location.name()
            )));
        }
        Ok(())
    }

    /// Leaves no transaction open, even if the commit fails.
    fn end(&self, ending: Ending) -> Result<()> {
        let ended = match ending {
            Ending::Commit => self.still_open().and_then(|()| self.execute("COMMIT")),
            Ending::Abort => Ok(()),
        };
        if !self.connection.is_autocommit() {
            self.execute("ROLLBACK")?;
        }
        ended
    }

    fn close(self, mut last: Box<dyn Job>) {
        last.run(&self.connection);
        let closed = self.connection.close();
        last.reply(closed.map_err(|(_, error)| self.location.explain(Failure::Sql(error))));
    }

    fn execute(&self, sql: &str) -> Result<()> {
        let prepared = self.connection.prepare_cached(sql);
        match prepared.and_then(|mut statement| statement.execute([])) {
            Ok(_) => Ok(()),
            Err(error) => Err(self.location.explain(Failure::Sql(error))),
        }
    }
}

/// Adds to `group` the writes that are already waiting. Returns the other message that it met, if any.
fn gather_writes(messages: &Receiver<Message>, group: &mut Vec<Box<dyn Job>>) -> Option<Message> {
    while group.len() < MAX_GROUP {
        match messages.try_recv().ok()? {
            Message::Write(job) => group.push(job),
            other => return Some(other),
        }
    }
    None
}
