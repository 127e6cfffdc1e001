//! What the server or the driver said went wrong, and the same in our words.

use bson::{Bson, Document};
use mongodb::error::{ErrorKind, TRANSIENT_TRANSACTION_ERROR};

use super::{Server, codes};
use crate::Error;

pub type Answer<T> = Result<T, Refusal>;

/// A command that failed, before it is worded for the user.
#[derive(Debug, Clone)]
pub struct Refusal {
    /// One of [`codes`], if it was the server that refused.
    pub code: Option<i32>,
    pub message: String,
    /// The command may have run, and is worth sending again.
    pub is_interruption: bool,
    /// The transaction that it was part of is worth running again.
    pub is_transient: bool,
}

impl Refusal {
    /// One that trying again will not change.
    pub fn lasting(message: impl Into<String>) -> Refusal {
        Refusal {
            code: None,
            message: message.into(),
            is_interruption: false,
            is_transient: false,
        }
    }

    /// The server looked at the command and said no, and would again.
    pub fn is_verdict(&self) -> bool {
        self.code.is_some() && !self.is_interruption && !self.is_transient
    }

    fn with_code(code: Option<i32>, message: &str) -> Refusal {
        Refusal {
            code,
            is_interruption: code.is_some_and(|code| codes::INTERRUPTIONS.contains(&code)),
            ..Refusal::lasting(message)
        }
    }

    /// From an item of `writeErrors`, or a `writeConcernError`.
    pub fn from_reply(error: &Document) -> Refusal {
        let message = error.get_str("errmsg").unwrap_or("no reason given");
        Refusal::with_code(error.get_i32("code").ok(), message)
    }
}

impl From<mongodb::error::Error> for Refusal {
    fn from(error: mongodb::error::Error) -> Self {
        let refusal = match &*error.kind {
            ErrorKind::Command(failure) => Refusal::with_code(Some(failure.code), &failure.message),
            ErrorKind::Io(_) | ErrorKind::ConnectionPoolCleared { .. } => Refusal {
                is_interruption: true,
                ..Refusal::lasting(format!("the connection was lost: {}", error.kind))
            },
            // The driver has already waited for a server as long as it should.
            ErrorKind::ServerSelection { message, .. } => {
                let cause = first_cause(message).unwrap_or("none is fit to take the command");
                Refusal::lasting(format!("no server answers ({cause})"))
            }
            ErrorKind::Shutdown => Refusal::lasting("it is closed"),
            other => Refusal::lasting(other.to_string()),
        };
        Refusal {
            is_transient: error.contains_label(TRANSIENT_TRANSACTION_ERROR),
            ..refusal
        }
    }
}

/// The driver describes the whole topology when it finds no server. This is the part that says why.
fn first_cause(description: &str) -> Option<&str> {
    let cause = description.split("Error: Kind: ").nth(1)?;
    cause.split(", labels").next()
}

/// The statements that a write command refused. If it was ordered, there is at most one.
pub fn write_errors(reply: &Document) -> impl Iterator<Item = &Document> {
    let errors = reply.get_array("writeErrors").into_iter().flatten();
    errors.filter_map(Bson::as_document)
}

/// Which of a command's `sent` statements an item of `writeErrors` is about.
pub fn refused_place(error: &Document, sent: usize) -> usize {
    let place = error.get_i32("index").unwrap_or(0) as usize;
    place.min(sent - 1)
}

/// How many documents a write command inserted, matched or deleted.
pub fn written_count(reply: &Document) -> usize {
    reply.get_i32("n").unwrap_or(0) as usize
}

impl Server {
    pub fn explain(&self, refusal: Refusal) -> Error {
        let name = &self.name;
        if refusal.is_transient {
            // Whatever else fails afterwards does so only because the transaction is over.
            let _ = self.first_abort.set(refusal.code.unwrap_or_default());
        }

        match refusal.code {
            Some(codes::TRANSACTION_EXCEEDED_LIFETIME_LIMIT) => Error::Unsupported(format!(
                "{name}: the work takes too long for one transaction, by the server's `transactionLifetimeLimitSeconds`"
            )),
            Some(codes::TRANSACTION_TOO_LARGE_FOR_CACHE) => {
                Error::Unsupported(format!("{name}: the work is too large for one transaction"))
            }
            Some(code) if codes::is_server_fault(code) => {
                Error::store(format!("{name}: {}", refusal.message))
            }
            Some(code) if codes::blames_the_query(code) && !refusal.is_transient => {
                Error::Usage(refusal.message)
            }
            _ => Error::Store {
                message: format!("{name}: {}", refusal.message),
                is_transient: refusal.is_transient || refusal.is_interruption,
            },
        }
    }

    pub fn unknown_outcome(&self, refusal: &Refusal) -> Error {
        Error::unknown_outcome(format!("{}: {}", self.name, refusal.message))
    }
}
