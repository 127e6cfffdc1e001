//! What a reader decided by itself, put in words.

use std::fmt;

/// How many things a list in a note names.
const NAMED: usize = 8;

/// Something that was decided about an input, such as that a line is a title.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Note {
    text: String,
    is_warning: bool,
}

impl Note {
    pub(crate) fn new(text: impl Into<String>) -> Note {
        Note {
            text: text.into(),
            is_warning: false,
        }
    }

    pub(crate) fn warning(text: impl Into<String>) -> Note {
        Note {
            text: text.into(),
            is_warning: true,
        }
    }

    /// Whether the decision may well be wrong. The text then names the option that overrules it.
    pub fn is_warning(&self) -> bool {
        self.is_warning
    }
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// `a, b and c`, or the first few and how many more there are.
pub(crate) fn listed(items: impl IntoIterator<Item = impl fmt::Display>) -> String {
    let mut items = items.into_iter();
    let named = items.by_ref().take(NAMED).map(|item| item.to_string());
    let named = named.collect();
    joined(named, items.count() as u64)
}

fn joined(mut named: Vec<String>, more: u64) -> String {
    if more > 0 {
        named.push(format!("{more} more"));
    }
    match named.pop() {
        Some(last) if !named.is_empty() => format!("{} and {last}", named.join(", ")),
        last => last.unwrap_or_default(),
    }
}

/// The start of a cell or a line, in quotes.
pub(crate) fn excerpt(text: &str) -> String {
    const CHARACTERS: usize = 50;
    match text.char_indices().nth(CHARACTERS) {
        Some((end, _)) => format!("{:?}", format!("{}…", &text[..end])),
        None => format!("{text:?}"),
    }
}

/// Some lines of an input, in bounded memory.
#[derive(Debug, Clone, Default)]
pub(crate) struct Lines {
    first: Vec<u64>,
    pub count: u64,
}

impl Lines {
    pub fn add(&mut self, line: u64) {
        if self.first.len() < NAMED {
            self.first.push(line);
        }
        self.count += 1;
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }
}

impl FromIterator<u64> for Lines {
    fn from_iter<I: IntoIterator<Item = u64>>(numbers: I) -> Self {
        let mut lines = Lines::default();
        for line in numbers {
            lines.add(line);
        }
        lines
    }
}

impl fmt::Display for Lines {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let named = self.first.iter().map(u64::to_string).collect();
        let more = self.count - self.first.len() as u64;
        let plural = if self.count == 1 { "" } else { "s" };
        write!(f, "line{plural} {}", joined(named, more))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_list_is_cut_short() {
        assert_eq!(Lines::from_iter([3]).to_string(), "line 3");
        assert_eq!(listed(["a", "b", "c"]), "a, b and c");
        assert_eq!(
            Lines::from_iter(1..=20).to_string(),
            "lines 1, 2, 3, 4, 5, 6, 7, 8 and 12 more"
        );
    }
}
