use std::fmt;

use crate::value::Flaw;

/// Where in its input a document or a fault lies.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Place {
    /// A line of text, counted from 1.
    Line(u64),
    /// A record of a binary stream or of an iterator, counted from 1.
    Record(u64),
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Place::Line(line) => write!(f, "line {line}"),
            Place::Record(record) => write!(f, "record {record}"),
        }
    }
}

/// Input that could not be read, or a value that could not be written.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CodecError(Box<Details>);

#[derive(Debug, Clone, PartialEq, Eq)]
struct Details {
    message: String,
    place: Option<Place>,
    column: Option<u64>,
    reach: Reach,
}

#[derive(Debug, Clone, PartialEq, Eq)]
enum Reach {
    /// One record, with its text if it has any.
    Record(String),
    Input,
    Io,
}

impl CodecError {
    pub(crate) fn new(message: impl fmt::Display) -> Self {
        let message = message.to_string();
        CodecError(Box::new(Details {
            message,
            place: None,
            column: None,
            reach: Reach::Input,
        }))
    }

    pub(crate) fn at(mut self, place: Place) -> Self {
        self.0.place.get_or_insert(place);
        self
    }

    pub(crate) fn at_column(mut self, line: u64, column: u64) -> Self {
        self.0.column = Some(column);
        self.at(Place::Line(line))
    }

    pub(crate) fn in_record(mut self, text: impl Into<String>) -> Self {
        self.0.reach = Reach::Record(text.into());
        self
    }

    /// The cause, without the place.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The line or record at fault.
    pub fn place(&self) -> Option<Place> {
        self.0.place
    }

    /// The column at fault, counted in characters from 1.
    pub fn column(&self) -> Option<u64> {
        self.0.column
    }

    /// The text of the one record at fault. `None` if the input as a whole cannot be trusted.
    pub fn record_text(&self) -> Option<&str> {
        if let Reach::Record(text) = &self.0.reach {
            Some(text)
        } else {
            None
        }
    }

    /// Whether reading failed, as opposed to what was read being wrong.
    pub fn is_io(&self) -> bool {
        self.0.reach == Reach::Io
    }
}

impl fmt::Display for CodecError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.0.place, self.0.column) {
            (Some(place), Some(column)) => write!(f, "{place}, column {column}: ")?,
            (Some(place), None) => write!(f, "{place}: ")?,
            _ => {}
        }
        f.write_str(&self.0.message)
    }
}

impl std::error::Error for CodecError {}

impl From<Flaw> for CodecError {
    fn from(flaw: Flaw) -> Self {
        CodecError::new(flaw)
    }
}

impl From<std::io::Error> for CodecError {
    fn from(error: std::io::Error) -> Self {
        use std::io::ErrorKind::{InvalidData, InvalidInput, UnexpectedEof};
        let mut converted = CodecError::new(&error);
        match error.kind() {
            UnexpectedEof => converted.0.message = "the input is cut off".into(),
            InvalidData | InvalidInput => {}
            _ => converted.0.reach = Reach::Io,
        }
        converted
    }
}
