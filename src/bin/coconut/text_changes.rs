//! A change to a long text, as only the lines that changed.

use coconut::TextPart;

/// Text of one line that is longer than this, in bytes, is not shown whole.
const LONG_TEXT: usize = 1000;
/// Nor is a longer line within a text, or a longer text of several lines.
const LONG: usize = 240;
/// How many characters are shown on each side of a change within a long line.
const CONTEXT: usize = 30;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Side {
    Removed,
    Added,
}

/// A line that only one of two texts has, or the changed part of one.
#[derive(Debug, PartialEq)]
pub struct ChangedLine {
    pub side: Side,
    /// Its number in its own text, from 1.
    pub number: usize,
    pub text: String,
}

/// `None` if both texts are short enough to show whole.
pub fn changed_lines(before: &str, after: &str) -> Option<Vec<ChangedLine>> {
    let has_lines = before.contains('\n') || after.contains('\n');
    if before.len().max(after.len()) <= if has_lines { LONG } else { LONG_TEXT } {
        return None;
    }

    let mut lines = Vec::new();
    for hunk in hunks(&TextPart::by_line(before, after)) {
        let has_long_line = hunk
            .removed
            .lines()
            .chain(hunk.added.lines())
            .any(|line| line.len() > LONG);
        if has_long_line && !hunk.removed.is_empty() && !hunk.added.is_empty() {
            for words in hunks(&TextPart::by_word(hunk.removed, hunk.added)) {
                lines.extend(excerpts(&words, hunk.old_line, hunk.new_line));
            }
        } else {
            // Otherwise a line that only gained or lost its end would show twice alike.
            let shows_ends = hunk.removed.ends_with('\n') != hunk.added.ends_with('\n')
                && !hunk.removed.is_empty()
                && !hunk.added.is_empty();
            lines.extend(whole_lines(
                Side::Removed,
                hunk.old_line,
                hunk.removed,
                shows_ends,
            ));
            lines.extend(whole_lines(
                Side::Added,
                hunk.new_line,
                hunk.added,
                shows_ends,
            ));
        }
    }
    Some(lines)
}

/// One stretch that gave way to another, with what both texts have around it.
#[derive(Default, Clone, Copy)]
struct Hunk<'a> {
    /// How many lines end before it in each text.
    old_line: usize,
    new_line: usize,
    leading: &'a str,
    removed: &'a str,
    added: &'a str,
    trailing: &'a str,
}

fn hunks<'a>(parts: &[TextPart<'a>]) -> Vec<Hunk<'a>> {
    let mut hunks = Vec::new();
    let mut hunk = Hunk::default();
    for &part in parts.iter().chain([&TextPart::Same("")]) {
        match part {
            TextPart::Removed(text) => hunk.removed = text,
            TextPart::Added(text) => hunk.added = text,
            TextPart::Same(text) => {
                hunk.trailing = text;
                if !hunk.removed.is_empty() || !hunk.added.is_empty() {
                    hunks.push(hunk);
                }
                hunk = Hunk {
                    old_line: hunk.old_line + line_ends(hunk.removed) + line_ends(text),
                    new_line: hunk.new_line + line_ends(hunk.added) + line_ends(text),
                    leading: text,
                    ..Hunk::default()
                };
            }
        }
    }
    hunks
}

fn line_ends(text: &str) -> usize {
    text.matches('\n').count()
}

fn whole_lines(side: Side, lines_before: usize, text: &str, shows_ends: bool) -> Vec<ChangedLine> {
    let mut lines = Vec::new();
    for (number, line) in (lines_before + 1..).zip(text.split_inclusive('\n')) {
        let shown = if shows_ends {
            line
        } else {
            line.trim_end_matches('\n')
        };
        lines.push(ChangedLine {
            side,
            number,
            text: shown.to_owned(),
        });
    }
    lines
}

/// Both sides of some changed words, each with a little of the line around them.
fn excerpts(words: &Hunk<'_>, old_line: usize, new_line: usize) -> [ChangedLine; 2] {
    // Text without spaces is one word, so what both sides begin and end with counts as context too.
    let head = shared_length(words.removed.chars(), words.added.chars());
    let tail = shared_length(
        words.removed[head..].chars().rev(),
        words.added[head..].chars().rev(),
    );
    let removed = &words.removed[head..words.removed.len() - tail];
    let added = &words.added[head..words.added.len() - tail];

    let leading = [words.leading, &words.removed[..head]].concat();
    let leading = leading.rsplit('\n').next().unwrap_or_default();
    let leading = match leading.char_indices().nth_back(CONTEXT - 1) {
        Some((start, _)) if start > 0 => format!("…{}", &leading[start..]),
        _ => leading.to_owned(),
    };
    let trailing = [&words.removed[words.removed.len() - tail..], words.trailing].concat();
    let trailing = trailing.split('\n').next().unwrap_or_default();
    let trailing = match trailing.char_indices().nth(CONTEXT) {
        Some((end, _)) => format!("{}…", &trailing[..end]),
        None => trailing.to_owned(),
    };

    [
        ChangedLine {
            side: Side::Removed,
            number: old_line + words.old_line + 1,
            text: format!("{leading}{removed}{trailing}"),
        },
        ChangedLine {
            side: Side::Added,
            number: new_line + words.new_line + 1,
            text: format!("{leading}{added}{trailing}"),
        },
    ]
}

/// In bytes.
fn shared_length(ours: impl Iterator<Item = char>, theirs: impl Iterator<Item = char>) -> usize {
    let shared = ours.zip(theirs).take_while(|(our, their)| our == their);
    shared.map(|(character, _)| character.len_utf8()).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(before: &str, after: &str) -> Vec<String> {
        let lines = changed_lines(before, after).unwrap();
        lines
            .iter()
            .map(|line| format!("{:?} {} {}", line.side, line.number, line.text))
            .collect()
    }

    #[test]
    fn each_side_counts_its_own_lines() {
        let filler = "same\n".repeat(100);
        let found = shown(&format!("gone\n{filler}old\n"), &format!("{filler}new\n"));
        assert_eq!(
            found,
            ["Removed 1 gone", "Removed 102 old", "Added 101 new"]
        );
    }

    #[test]
    fn of_a_long_line_only_the_changed_part_is_shown() {
        let filler = "é".repeat(500);
        let found = shown(
            &format!("title\n{filler}a{filler}"),
            &format!("title\n{filler}b{filler}"),
        );
        let context = "é".repeat(CONTEXT);
        assert_eq!(
            found,
            [
                format!("Removed 2 …{context}a{context}…"),
                format!("Added 2 …{context}b{context}…")
            ]
        );
    }

    #[test]
    fn a_line_end_is_shown_where_it_is_the_change() {
        let filler = "same\n".repeat(100);
        let found = shown(&format!("{filler}end"), &format!("{filler}end\n"));
        assert_eq!(found, ["Removed 101 end", "Added 101 end\n"]);
    }
}
