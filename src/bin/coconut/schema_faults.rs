//! Draws each fault in a schema under the line that has it.

use std::ops::Range;

use annotate_snippets::{AnnotationKind, Group, Level, Origin, Renderer, Snippet};
use coconut::SchemaFault;
use coconut::codec::printable;

use crate::messages;

pub fn draw(faults: &[SchemaFault]) {
    for fault in faults {
        messages::styled(&format!(
            "{}\n\n",
            Renderer::styled().render(&[picture(fault)])
        ));
    }
    if faults.iter().any(SchemaFault::is_unregistered_name) {
        messages::hint(
            "the command line registers no names; --skip-unregistered goes on without their checks",
        );
    }
}

fn picture(fault: &SchemaFault) -> Group<'_> {
    let file = printable(&messages::hide_passwords(fault.file().to_owned())).into_owned();
    let title = Level::ERROR.primary_title(printable(fault.message()));
    let group = match fault.position().zip(fault.source_line()) {
        Some(((line, column), text)) => {
            let (text, word) = marked(text, column as usize);
            let snippet = Snippet::source(text).line_start(line as usize).path(file);
            title.element(snippet.annotation(AnnotationKind::Primary.span(word)))
        }
        None => title.element(Origin::path(file)),
    };

    match fault.suggestion() {
        Some(suggestion) => group.element(Level::HELP.message(printable(suggestion))),
        None => group,
    }
}

/// The line made safe to show, and the bytes of the word that starts at `column`.
fn marked(line: &str, column: usize) -> (String, Range<usize>) {
    let line: String = line.chars().map(stand_in).collect();
    let start = line
        .char_indices()
        .nth(column.saturating_sub(1))
        .map_or(line.len(), |(at, _)| at);
    let end = line[start..]
        .find(ends_word)
        .map_or(line.len(), |length| start + length);
    (line, start..end)
}

/// One safe character for each that is not, so that columns stay true.
fn stand_in(character: char) -> char {
    let mut buffer = [0; 4];
    let text = &*character.encode_utf8(&mut buffer);
    if character == '\t' {
        ' '
    } else if printable(text) == text {
        character
    } else {
        char::REPLACEMENT_CHARACTER
    }
}

fn ends_word(character: char) -> bool {
    character.is_whitespace() || ":,{}[]".contains(character)
}

#[cfg(test)]
mod tests {
    use super::marked;

    #[test]
    fn the_mark_stays_on_its_word_after_unsafe_and_wide_characters() {
        let (line, word) = marked("\tå\u{1b}: {requird: true}", 7);
        assert_eq!(line, " å\u{fffd}: {requird: true}");
        assert_eq!(&line[word], "requird");
    }
}
