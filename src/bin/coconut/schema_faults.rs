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
    group.elements(
        fault
            .suggestion()
            .map(|suggestion| Level::HELP.message(printable(suggestion))),
    )
}

/// The line made safe to show, and the bytes of the word that starts at `column`.
fn marked(line: &str, column: usize) -> (String, Range<usize>) {
    // One character for another, so that the column stays true.
    let safe = |character: char| match character {
        '\t' => ' ',
        _ if printable(character.encode_utf8(&mut [0; 4])).len() != character.len_utf8() => {
            '\u{fffd}'
        }
        _ => character,
    };
    let line: String = line.chars().map(safe).collect();
    let start = line
        .char_indices()
        .nth(column.saturating_sub(1))
        .map_or(line.len(), |(at, _)| at);
    let ends_word = |character: char| character.is_whitespace() || ":,{}[]".contains(character);
    let end = line[start..]
        .find(ends_word)
        .map_or(line.len(), |length| start + length);
    (line, start..end)
}
