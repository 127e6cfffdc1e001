//! What is wrong with a schema, and where.

use std::fmt;
use std::sync::Arc;

use crate::codec::printable;
use crate::codec::yaml::Position;

/// A schema file, or the text or value that stood in for one.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Source {
    pub name: String,
    pub text: String,
}

/// One fault in a schema.
#[derive(Clone, PartialEq, Eq)]
pub struct SchemaFault {
    pub(crate) source: Arc<Source>,
    pub(crate) at: Position,
    pub(crate) message: String,
    pub(crate) suggestion: Option<String>,
    pub(crate) is_unregistered: bool,
}

impl SchemaFault {
    pub(crate) fn new(source: &Arc<Source>, at: Position, message: impl Into<String>) -> Self {
        SchemaFault {
            source: source.clone(),
            at,
            message: message.into(),
            suggestion: None,
            is_unregistered: false,
        }
    }

    pub(crate) fn suggest(&mut self, suggestion: impl Into<String>) -> &mut Self {
        self.suggestion = Some(suggestion.into());
        self
    }

    /// Suggests the word that `found` is probably a slip for, or else lists the words.
    pub(crate) fn suggest_among<'a>(
        &mut self,
        found: &str,
        words: impl IntoIterator<Item = &'a str>,
    ) -> &mut Self {
        const MAX_LISTED: usize = 30;
        let words: Vec<&str> = words.into_iter().collect();
        match closest(found, words.iter().copied()) {
            Some(word) => self.suggest(format!("did you mean `{word}`?")),
            None if words.is_empty() => self,
            None if words.len() > MAX_LISTED => self.suggest(format!(
                "expected one of: {}, …",
                words[..MAX_LISTED].join(", ")
            )),
            None => self.suggest(format!("expected one of: {}", words.join(", "))),
        }
    }

    /// The file's path, or `<yaml>`, `<json>` or `<value>`.
    pub fn file(&self) -> &str {
        &self.source.name
    }

    /// Line and column, counted from 1, unless the schema was a value.
    pub fn position(&self) -> Option<(u64, u64)> {
        (self.at.line > 0).then_some((self.at.line, self.at.column))
    }

    /// The text of the line at fault.
    pub fn source_line(&self) -> Option<&str> {
        self.source
            .text
            .lines()
            .nth(usize::try_from(self.at.line).ok()?.checked_sub(1)?)
    }

    /// What is wrong.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// What to write instead.
    pub fn suggestion(&self) -> Option<&str> {
        self.suggestion.as_deref()
    }

    /// Whether the fault may be only that the program has not registered a name.
    pub fn is_unregistered_name(&self) -> bool {
        self.is_unregistered
    }
}

impl fmt::Display for SchemaFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.file())?;
        if let Some((line, column)) = self.position() {
            write!(f, ":{line}:{column}")?;
        }
        write!(f, ": {}", printable(&self.message))?;
        if let Some(suggestion) = &self.suggestion {
            write!(f, " ({})", printable(suggestion))?;
        }
        Ok(())
    }
}

impl fmt::Debug for SchemaFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Every fault found in a set of schemas, in the order of their places.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SchemaFaults(pub(crate) Vec<SchemaFault>);

impl std::ops::Deref for SchemaFaults {
    type Target = [SchemaFault];

    fn deref(&self) -> &[SchemaFault] {
        &self.0
    }
}

impl fmt::Display for SchemaFaults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            &self
                .iter()
                .map(SchemaFault::to_string)
                .collect::<Vec<_>>()
                .join("\n"),
        )
    }
}

/// The candidate that `found` is probably a slip for.
pub(crate) fn closest<'a>(
    found: &str,
    candidates: impl IntoIterator<Item = &'a str>,
) -> Option<&'a str> {
    // Comparing is quadratic, and the words come from users.
    const MAX_FOUND_BYTES: usize = 100;
    const MAX_CANDIDATE_BYTES: usize = 200;
    // What other schema languages call our keys.
    const SYNONYMS: [(&str, &str); 14] = [
        ("string", "str"),
        ("text", "str"),
        ("integer", "int"),
        ("number", "float"),
        ("double", "float"),
        ("boolean", "bool"),
        ("array", "list"),
        ("object", "dict"),
        ("map", "dict"),
        ("date", "datetime"),
        ("ref", "id"),
        ("enum", "choices"),
        ("minimum", "min"),
        ("maximum", "max"),
    ];

    let found = found
        .get(..found.floor_char_boundary(MAX_FOUND_BYTES))?
        .trim()
        .to_lowercase();
    let synonym = SYNONYMS
        .iter()
        .find(|(word, _)| *word == found)
        .map(|(_, ours)| *ours);

    // About one slip in three letters. Among equals, the first wins.
    let mut distance_to_beat = (found.len() + 1) / 3 + 1;
    let mut best = None;
    for candidate in candidates {
        if candidate.len() >= MAX_CANDIDATE_BYTES {
            continue;
        }
        let distance = if synonym == Some(candidate) {
            0
        } else {
            strsim::osa_distance(&found, &candidate.to_lowercase())
        };
        if distance < distance_to_beat {
            distance_to_beat = distance;
            best = Some(candidate);
        }
    }
    best
}

impl std::error::Error for SchemaFault {}

impl std::error::Error for SchemaFaults {}

#[cfg(test)]
mod tests {
    use super::closest;

    #[test]
    fn slips_and_synonyms_are_recognised_and_strangers_are_not() {
        let words = ["str", "required", "min", "max"];
        assert_eq!(closest("Requierd", words), Some("required"));
        assert_eq!(closest("text", words), Some("str"));
        assert_eq!(closest("mix", words), Some("min"));
        assert_eq!(closest("colour", words), None);
    }
}
