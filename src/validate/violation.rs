//! What a document does against its schema.

use std::fmt;

use crate::codec::printable;
use crate::value::{Step, show_steps};
use crate::words::words;

words! {
    /// The kind of a violation. Its [text](Self::as_str) never changes.
    #[non_exhaustive]
    pub enum ViolationCode {
        /// The value has the wrong type.
        Type = "type",
        /// A required field is absent.
        Required = "required",
        /// Null where `nullable` is false.
        Null = "null",
        /// Empty where `blank` is false.
        Blank = "blank",
        /// A key that the dict does not admit.
        UnknownKey = "unknown_key",
        /// A top-level key spelled `__name__`.
        ReservedKey = "reserved_key",
        /// Not among the `choices`.
        Choice = "choice",
        /// Below `min`.
        Min = "min",
        /// Above `max`.
        Max = "max",
        /// Shorter than `min_length`.
        MinLength = "min_length",
        /// Longer than `max_length`, or than a positional list.
        MaxLength = "max_length",
        /// No match for `pattern`.
        Pattern = "pattern",
        /// Not in the `format`.
        Format = "format",
        /// The wrong binary `subtype`.
        Subtype = "subtype",
        /// Not the GeoJSON geometry that is asked for.
        Geometry = "geometry",
        /// Not a reference to the target type, or not a stored attachment.
        Reference = "reference",
        /// No alternative of a union fits.
        OneOf = "one_of",
        /// `_cls` names no type that may stand here.
        Class = "class",
        /// An `_id` that MongoDB does not allow.
        Id = "id",
        /// A field's registered validator said no.
        Validator = "validator",
        /// A type's registered rule said no.
        Rule = "rule",
        /// A change to an `immutable` field or to `_id`.
        Immutable = "immutable",
        /// Text that could mean two values, or none that is asked for.
        Text = "text",
        /// Not BSON that can be stored: damaged, too deep or too large.
        Malformed = "malformed",
        /// An item with the same `key` as an earlier one in its list.
        DuplicateKey = "duplicate_key",
    }
}

/// One way in which a document breaks its schema.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Violation {
    pub(super) steps: Vec<Step>,
    path: String,
    code: ViolationCode,
    expected: String,
    found: String,
}

impl Violation {
    pub(crate) fn new(
        steps: Vec<Step>,
        code: ViolationCode,
        expected: impl Into<String>,
        found: impl Into<String>,
    ) -> Self {
        Violation {
            path: show_steps(&steps),
            steps,
            code,
            expected: expected.into(),
            found: found.into(),
        }
    }

    /// The dot path of the value. Empty for the document as a whole.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// The same path, with keys and indexes told apart.
    pub fn steps(&self) -> &[Step] {
        &self.steps
    }

    /// The kind of violation.
    pub fn code(&self) -> ViolationCode {
        self.code
    }

    /// What the schema asks for.
    pub fn expected(&self) -> &str {
        &self.expected
    }

    /// What is there.
    pub fn found(&self) -> &str {
        &self.found
    }

    /// What stays the same while lists shift around the violation.
    pub(super) fn identity(&self) -> (Vec<&Step>, &'static str, &str) {
        (
            self.steps
                .iter()
                .filter(|step| matches!(step, Step::Key(_)))
                .collect(),
            self.code.word(),
            &self.found,
        )
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = if self.steps.is_empty() {
            "the document"
        } else {
            &self.path
        };
        f.write_str(&printable(&format!(
            "{place}: expected {}, found {}",
            self.expected, self.found
        )))
    }
}

/// All the violations of one document. Empty if it is valid.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[must_use]
pub struct Violations(pub(crate) Vec<Violation>);

impl std::ops::Deref for Violations {
    type Target = [Violation];

    fn deref(&self) -> &[Violation] {
        &self.0
    }
}

impl IntoIterator for Violations {
    type Item = Violation;
    type IntoIter = std::vec::IntoIter<Violation>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

impl<'a> IntoIterator for &'a Violations {
    type Item = &'a Violation;
    type IntoIter = std::slice::Iter<'a, Violation>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.iter()
    }
}

impl fmt::Display for Violations {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 20;
        f.write_str(
            &self
                .iter()
                .take(SHOWN)
                .map(Violation::to_string)
                .collect::<Vec<_>>()
                .join("; "),
        )?;
        if self.len() > SHOWN {
            write!(f, "; and {} more", self.len() - SHOWN)
        } else {
            Ok(())
        }
    }
}

impl std::error::Error for Violations {}
