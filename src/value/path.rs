//! Dot paths as people write them, and the exact steps that revisions store.

use std::fmt;

use crate::limits::MAX_STORED_DEPTH;

/// One step into a value. Unlike a part of a dot path, it tells the key `"0"` from the index 0.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Step {
    /// A key of a dict.
    Key(String),
    /// A position in a list.
    Index(usize),
}

impl Step {
    /// Whether a part of a dot path could mean this step.
    pub(crate) fn is_named_by(&self, part: &str) -> bool {
        match self {
            Step::Key(key) => key == part,
            Step::Index(index) => index_of(part) == Some(*index),
        }
    }

    pub(crate) fn to_part(&self) -> String {
        match self {
            Step::Key(key) => key.clone(),
            Step::Index(index) => index.to_string(),
        }
    }
}

/// A parsed dot path. Whether a part is a key or an index depends on the value that it meets.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Path(Vec<String>);

impl Path {
    /// A backslash escapes a dot or a backslash; before anything else it is itself.
    /// The empty text is the whole document.
    pub fn parse(text: &str) -> Result<Path, String> {
        if text.is_empty() {
            return Ok(Path::default());
        }
        let mut parts = Vec::new();
        let mut part = String::new();
        let mut characters = text.chars().peekable();
        while let Some(character) = characters.next() {
            match character {
                '\\' => {
                    let escaped = characters.next_if(|next| matches!(next, '.' | '\\'));
                    part.push(escaped.unwrap_or('\\'));
                }
                '.' if parts.len() + 1 >= MAX_STORED_DEPTH => {
                    return Err(format!("a path has at most {MAX_STORED_DEPTH} parts"));
                }
                '.' => parts.push(std::mem::take(&mut part)),
                '\0' => return Err("a path cannot contain a NUL character".into()),
                other => part.push(other),
            }
        }
        parts.push(part);
        Ok(Path(parts))
    }

    pub fn from_steps(steps: &[Step]) -> Path {
        steps.iter().map(Step::to_part).collect()
    }

    pub fn parts(&self) -> &[String] {
        &self.0
    }

    pub fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether a part has the form `@KEY`, which on a list names an item.
    pub fn may_name_items(&self) -> bool {
        self.0.iter().any(|part| key_text(part).is_some())
    }

    pub fn join(&self, part: impl Into<String>) -> Path {
        self.0.iter().cloned().chain([part.into()]).collect()
    }

    /// Whether one path is the other or lies inside it.
    pub fn overlaps(&self, other: &Path) -> bool {
        self.0
            .iter()
            .zip(&other.0)
            .all(|(ours, theirs)| ours == theirs)
    }

    /// Whether MongoDB's dot notation, which has no escape, can name this path.
    pub fn is_addressable(&self) -> bool {
        self.0
            .iter()
            .all(|part| !part.is_empty() && !part.contains('.') && !part.starts_with('$'))
    }
}

impl<S: Into<String>> FromIterator<S> for Path {
    fn from_iter<I: IntoIterator<Item = S>>(parts: I) -> Self {
        Path(parts.into_iter().map(Into::into).collect())
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (position, part) in self.0.iter().enumerate() {
            let dot = if position == 0 { "" } else { "." };
            write!(f, "{dot}{}", part.replace('\\', "\\\\").replace('.', "\\."))?;
        }
        Ok(())
    }
}

pub(crate) fn show_steps(steps: &[Step]) -> String {
    Path::from_steps(steps).to_string()
}

/// The `KEY` of a part that has the form `@KEY`.
pub(crate) fn key_text(part: &str) -> Option<&str> {
    part.strip_prefix('@')
}

/// The list index that `part` spells: digits, without a sign or a leading zero.
pub(crate) fn index_of(part: &str) -> Option<usize> {
    let is_digits = part.bytes().all(|byte| byte.is_ascii_digit());
    let is_padded = part.len() > 1 && part.starts_with('0');
    if !is_digits || is_padded {
        return None;
    }
    part.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_round_trip() {
        let path = Path::parse(r"a\.b.c\\.0.d\e").unwrap();
        assert_eq!(path.parts(), ["a.b", "c\\", "0", r"d\e"]);
        assert_eq!(Path::parse(&path.to_string()).unwrap(), path);
    }

    #[test]
    fn only_plain_digits_are_indexes() {
        let parts = ["0", "12", "01", "+1", "", "99999999999999999999999"];
        assert_eq!(
            parts.map(index_of),
            [Some(0), Some(12), None, None, None, None]
        );
    }
}
