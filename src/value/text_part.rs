//! Two texts compared for people, by line or by word.

use imara_diff::{Algorithm, Diff, InternedInput};

/// A stretch of one of two texts that are compared, such as the two sides of a [`Change`](crate::Change).
///
/// The parts come in order. Without the added ones they make up the first text, and without the
/// removed ones the second.
///
/// ```
/// use coconut::TextPart::{self, Added, Removed, Same};
///
/// let parts = TextPart::by_word("a red door", "a green door");
/// assert_eq!(parts, [Same("a "), Removed("red"), Added("green"), Same(" door")]);
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TextPart<'a> {
    /// Both texts have it.
    Same(&'a str),
    /// Only the first has it.
    Removed(&'a str),
    /// Only the second has it.
    Added(&'a str),
}

impl<'a> TextPart<'a> {
    /// Compares whole lines. Each part is one or more of them, with their line ends.
    pub fn by_line(before: &'a str, after: &'a str) -> Vec<TextPart<'a>> {
        compare(before, after, |text| text.split_inclusive('\n').collect())
    }

    /// Compares words. A character that is no letter or digit counts as a word.
    pub fn by_word(before: &'a str, after: &'a str) -> Vec<TextPart<'a>> {
        compare(before, after, words)
    }
}

fn words(mut text: &str) -> Vec<&str> {
    let mut words = Vec::new();
    while let Some(first) = text.chars().next() {
        let letters = text.len() - text.trim_start_matches(char::is_alphanumeric).len();
        let (word, rest) = text.split_at(letters.max(first.len_utf8()));
        words.push(word);
        text = rest;
    }
    words
}

fn compare<'a>(
    mut before: &'a str,
    mut after: &'a str,
    split: fn(&str) -> Vec<&str>,
) -> Vec<TextPart<'a>> {
    let old = split(before);
    let new = split(after);
    let mut input = InternedInput::default();
    input.update_before(old.iter().copied());
    input.update_after(new.iter().copied());

    let mut parts = Vec::new();
    let mut done = 0;
    for hunk in Diff::compute(Algorithm::Myers, &input).hunks() {
        let unchanged = &old[done..hunk.before.start as usize];
        done = hunk.before.end as usize;
        take(&mut after, unchanged);
        parts.push(TextPart::Same(take(&mut before, unchanged)));
        parts.push(TextPart::Removed(take(
            &mut before,
            &old[hunk.before.start as usize..done],
        )));
        parts.push(TextPart::Added(take(
            &mut after,
            &new[hunk.after.start as usize..hunk.after.end as usize],
        )));
    }
    parts.push(TextPart::Same(before));
    parts.retain(|part| {
        !matches!(
            part,
            TextPart::Same("") | TextPart::Removed("") | TextPart::Added("")
        )
    });
    parts
}

/// Takes the `tokens` that `text` begins with off it, as one stretch.
fn take<'a>(text: &mut &'a str, tokens: &[&str]) -> &'a str {
    let (taken, rest) = text.split_at(tokens.iter().map(|token| token.len()).sum());
    *text = rest;
    taken
}

#[cfg(test)]
mod tests {
    use super::TextPart::{self, *};

    #[test]
    fn lines_keep_their_ends() {
        let parts = TextPart::by_line("a\nb\nc\nd", "a\nc\nd\n");
        assert_eq!(
            parts,
            [
                Same("a\n"),
                Removed("b\n"),
                Same("c\n"),
                Removed("d"),
                Added("d\n")
            ]
        );
    }

    #[test]
    fn words_end_at_punctuation_in_any_script() {
        let parts = TextPart::by_word("café, 語", "cafés, 語");
        assert_eq!(parts, [Removed("café"), Added("cafés"), Same(", 語")]);
        assert_eq!(TextPart::by_word("", ""), []);
    }
}
