//! Values, changes and counts as text for people.

use anstyle::{AnsiColor, Style};
use coconut::Change;
use coconut::bson::{Bson, Document, doc};

use crate::failure::Result;
use crate::output::Output;
use crate::text_changes::{Side, changed_lines};

pub const HEADING: Style = AnsiColor::Yellow.on_default();
pub const REMOVED: Style = AnsiColor::Red.on_default();
const ADDED: Style = AnsiColor::Green.on_default();
const MOVED: Style = AnsiColor::Cyan.on_default();
const KEY: Style = AnsiColor::Blue.on_default();

pub const REDACTED: &str = "(redacted)";
pub const MASKED: &str = "(masked)";

/// Such as `1 document` or `2 documents`.
pub fn counted(count: u64, noun: &str) -> String {
    let plural = if count == 1 { "" } else { "s" };
    format!("{count} {noun}{plural}")
}

/// A count for `--json`. BSON has no unsigned integer.
pub fn number(count: u64) -> i64 {
    i64::try_from(count).unwrap_or(i64::MAX)
}

/// A value without the wrapper that JSON needs for an ObjectId or a date.
pub fn plain(out: &Output, value: &Bson) -> Result<String> {
    match value {
        Bson::ObjectId(id) => Ok(id.to_hex()),
        Bson::DateTime(date) => Ok(out.codec.show_datetime(*date)),
        other => out.to_json(other),
    }
}

/// A document's name in a sentence, such as `Person "ann"`.
pub fn named(out: &Output, type_name: &str, id: &Bson) -> Result<String> {
    Ok(format!("{type_name} {}", plain(out, id)?))
}

/// A path as it is shown. The empty one is the whole document.
pub fn path(path: &str) -> &str {
    if path.is_empty() { "(document)" } else { path }
}

/// Keeps one value from filling the screen.
pub fn shortened(mut text: String) -> String {
    const MAX_CHARACTERS: usize = 240;
    if let Some((end, _)) = text.char_indices().nth(MAX_CHARACTERS) {
        text.replace_range(end.., "…");
    }
    text
}

/// A `-` line for what was there and a `+` line for what is. `fit` may shorten the values.
/// A move is one `>` line, and of a long text only the changed lines are shown.
pub fn change_lines(
    out: &Output,
    change: &Change,
    fit: fn(String) -> String,
) -> Result<Vec<String>> {
    let path = path(change.path());
    let mut lines = Vec::new();

    // The insertion tells of the whole move.
    if change.moved_to().is_some() {
        return Ok(lines);
    }
    if let Some(from) = change.moved_from() {
        let list = path.rsplit_once('.').map_or("", |(list, _)| list);
        lines.push(out.paint(MOVED, &format!("> {path}: moved from {list}.{from}")));
        return Ok(lines);
    }

    if let (Some(Bson::String(before)), Some(Bson::String(after))) =
        (change.before(), change.after())
        && let Some(changed) = changed_lines(before, after)
    {
        for line in changed {
            let (sign, style) = match line.side {
                Side::Removed => ('-', REMOVED),
                Side::Added => ('+', ADDED),
            };
            let text = fit(out.to_json(&line.text.into())?);
            lines.push(out.paint(
                style,
                &format!("{sign} {path}, line {}: {text}", line.number),
            ));
        }
        return Ok(lines);
    }

    for (sign, style, value) in [
        ('-', REMOVED, change.before()),
        ('+', ADDED, change.after()),
    ] {
        if let Some(value) = value {
            let value = fit(plain(out, value)?);
            lines.push(out.paint(style, &format!("{sign} {path}: {value}")));
        }
    }
    if change.is_redacted() {
        lines.push(out.paint(HEADING, &format!("! {path}: {REDACTED}")));
    }
    if change.is_masked() && change.before().is_none() && change.after().is_none() {
        lines.push(out.paint(HEADING, &format!("! {path}: {MASKED}")));
    }
    Ok(lines)
}

/// A change for `--json`. A side with no value has no key, since null is a value.
pub fn change_fields(change: &Change) -> Document {
    let mut fields = doc! { "path": change.path() };
    if let Some(value) = change.before() {
        fields.insert("before", value.clone());
    }
    if let Some(value) = change.after() {
        fields.insert("after", value.clone());
    }
    if change.is_redacted() {
        fields.insert("redacted", true);
    }
    if change.is_masked() {
        fields.insert("masked", true);
    }
    if let Some(index) = change.moved_from() {
        fields.insert("moved_from", number(index as u64));
    }
    if let Some(index) = change.moved_to() {
        fields.insert("moved_to", number(index as u64));
    }
    fields
}

/// Relaxed Extended JSON with a line for each field. Short lists and dicts inside stay on one line.
pub fn indented(out: &Output, value: &Bson) -> Result<String> {
    indented_at(out, value, 0)
}

fn indented_at(out: &Output, value: &Bson, depth: usize) -> Result<String> {
    const MAX_INLINE_BYTES: usize = 60;

    // At the top, only what is empty stays on one line.
    let room = if depth == 0 {
        "{}".len()
    } else {
        MAX_INLINE_BYTES
    };
    let inline = out.to_json(value)?;
    if inline.len() <= room {
        return Ok(inline);
    }

    let mut lines = Vec::new();
    let (open, close) = match value {
        Bson::Document(fields) => {
            for (key, value) in fields {
                let key = out.paint(KEY, &out.to_json(&key.as_str().into())?);
                lines.push(format!("{key}: {}", indented_at(out, value, depth + 1)?));
            }
            ('{', '}')
        }
        Bson::Array(items) => {
            for item in items {
                lines.push(indented_at(out, item, depth + 1)?);
            }
            ('[', ']')
        }
        _ => return Ok(inline),
    };

    let margin = "  ".repeat(depth);
    let body = lines.join(&format!(",\n{margin}  "));
    Ok(format!("{open}\n{margin}  {body}\n{margin}{close}"))
}
