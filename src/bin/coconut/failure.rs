//! Why a command stopped, and the exit code for it.

use std::{fmt, io};

use coconut::codec::CodecError;
use coconut::{Collection, Error};

use crate::{messages, schema_faults};

pub type Result<T = ()> = std::result::Result<T, Failure>;

#[derive(Debug, Clone, Copy)]
pub enum Exit {
    Done = 0,
    /// The data said no.
    Data = 1,
    /// Bad arguments or schemas.
    Usage = 2,
    /// The store or a file failed.
    Store = 3,
}

#[derive(Debug)]
pub enum Failure {
    Message {
        exit: Exit,
        text: String,
        hint: Option<String>,
    },
    Schemas(coconut::SchemaFaults),
    /// The command has said all there is to say.
    Quiet(Exit),
    /// Whoever read our output has seen enough.
    ClosedPipe,
}

impl Failure {
    fn new(exit: Exit, text: impl fmt::Display) -> Self {
        Failure::Message {
            exit,
            text: text.to_string(),
            hint: None,
        }
    }

    pub fn data(text: impl fmt::Display) -> Self {
        Self::new(Exit::Data, text)
    }

    pub fn usage(text: impl fmt::Display) -> Self {
        Self::new(Exit::Usage, text)
    }

    pub fn io(attempt: impl fmt::Display, error: &io::Error) -> Self {
        Self::new(Exit::Store, format_args!("{attempt}: {error}"))
    }

    /// Adds what to do about it.
    pub fn hint(mut self, advice: impl Into<String>) -> Self {
        if let Failure::Message { hint, .. } = &mut self {
            *hint = Some(advice.into());
        }
        self
    }

    /// Names the file or document that it concerns.
    pub fn within(mut self, place: impl fmt::Display) -> Self {
        if let Failure::Message { text, .. } = &mut self {
            *text = format!("{place}: {text}");
        }
        self
    }

    /// For output that lists faults: they are there whether or not anyone reads to the end.
    pub fn while_listing_faults(self) -> Self {
        if let Failure::ClosedPipe = self {
            Failure::Quiet(Exit::Data)
        } else {
            self
        }
    }

    /// Explains it on standard error.
    pub fn report(self) -> Exit {
        match self {
            Failure::Message { exit, text, hint } => {
                messages::error(text);
                if let Some(hint) = hint {
                    messages::hint(hint);
                }
                exit
            }
            Failure::Schemas(faults) => {
                schema_faults::draw(&faults);
                Exit::Usage
            }
            Failure::Quiet(exit) => exit,
            Failure::ClosedPipe => Exit::Done,
        }
    }
}

/// For a command that goes through several types: one that is refused does not stop the others.
pub struct PassedOver {
    has_others: bool,
    exit: Option<Exit>,
}

impl PassedOver {
    pub fn among(collections: &[Collection]) -> Self {
        PassedOver {
            has_others: collections.len() > 1,
            exit: None,
        }
    }

    /// What came of one type. A refusal is reported now, and fails the command at its end.
    pub fn unless_refused<T>(&mut self, outcome: coconut::Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(error @ (Error::Unsupported(_) | Error::Refused(_))) if self.has_others => {
                self.exit = Some(Failure::from(error).report());
                Ok(None)
            }
            outcome => Ok(Some(outcome?)),
        }
    }

    pub fn conclude(self) -> Result {
        self.exit.map_or(Ok(()), |exit| Err(Failure::Quiet(exit)))
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let exit = match error.root_cause() {
            Error::Schema(faults) => return Failure::Schemas(faults.clone()),
            Error::Codec(cause) if cause.is_io() => Exit::Store,
            Error::Invalid { .. }
            | Error::NotFound { .. }
            | Error::Conflict { .. }
            | Error::Duplicate { .. }
            | Error::Refused(_)
            | Error::NoHistory { .. }
            | Error::MassDelete { .. }
            | Error::Codec(_) => Exit::Data,
            Error::Usage(_) | Error::Unsupported(_) => Exit::Usage,
            _ => Exit::Store,
        };

        let failure = Failure::new(exit, &error);
        match error {
            Error::Partial { operation, .. } => failure.hint(format!(
                "`coconut undo {operation}` takes back what was written"
            )),
            _ => failure,
        }
    }
}

impl From<CodecError> for Failure {
    fn from(error: CodecError) -> Self {
        Error::from(error).into()
    }
}
