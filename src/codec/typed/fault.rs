//! Why a value and a serde type do not fit each other, and where.

use std::fmt;

use serde::de::{self, Expected, Unexpected};
use serde::ser;

use crate::value::{Step, show_steps};

#[derive(Debug)]
pub(crate) struct Fault {
    steps: Vec<Step>,
    pub(super) cause: Cause,
}

#[derive(Debug)]
pub(super) enum Cause {
    Absent,
    /// This may be only how a date or an id was spelled.
    UnexpectedMap {
        expected: String,
    },
    Other(String),
}

impl Fault {
    fn of(cause: Cause) -> Self {
        Fault {
            steps: Vec::new(),
            cause,
        }
    }

    pub(super) fn under(mut self, step: Step) -> Self {
        self.steps.insert(0, step);
        self
    }

    /// Where, and why.
    pub fn into_parts(mut self) -> (Vec<Step>, String) {
        (std::mem::take(&mut self.steps), self.to_string())
    }

    pub(super) fn is_clearer_than(&self, other: &Fault) -> bool {
        matches!(
            (&self.cause, &other.cause),
            (Cause::Absent, _) | (Cause::Other(_), Cause::UnexpectedMap { .. })
        )
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = show_steps(&self.steps);
        let place = if path.is_empty() {
            String::new()
        } else {
            format!("`{path}`: ")
        };
        match &self.cause {
            Cause::Absent => write!(f, "`{path}` is absent"),
            Cause::UnexpectedMap { expected } => {
                write!(f, "{place}invalid type: map, expected {expected}")
            }
            Cause::Other(why) => write!(f, "{place}{why}"),
        }
    }
}

impl std::error::Error for Fault {}

impl de::Error for Fault {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Fault::of(Cause::Other(message.to_string()))
    }

    fn missing_field(field: &'static str) -> Self {
        Fault::of(Cause::Absent).under(Step::Key(field.to_owned()))
    }

    fn invalid_type(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Fault::of(match found {
            Unexpected::Map => Cause::UnexpectedMap {
                expected: expected.to_string(),
            },
            Unexpected::Unit => Cause::Other(format!("invalid type: null, expected {expected}")),
            _ => Cause::Other(format!("invalid type: {found}, expected {expected}")),
        })
    }
}

impl ser::Error for Fault {
    fn custom<T: fmt::Display>(message: T) -> Self {
        de::Error::custom(message)
    }
}
