//! The names of a table's columns, as paths.

use super::{Codec, JsonFormat, JsonSyntax, cell, json};
use crate::value::{Path, Value};

/// A name in double quotes is a JSON string that holds one key exactly.
pub(crate) fn parse(name: &str) -> Result<Path, String> {
    let name = name.trim();
    let quoted = name
        .starts_with('"')
        .then(|| json::parse(name, JsonSyntax::Strict, &Codec::new()).ok());
    match quoted
        .flatten()
        .as_ref()
        .and_then(|key| key.view().as_str())
        .filter(|key| !key.contains('\0'))
    {
        Some(key) => Ok(Path::from_iter([key])),
        None => Path::parse(&dotted(cell::unescape(name, |_| false).unwrap_or(name))),
    }
}

/// A name that [`parse`] reads as `path`, and that is neither a formula nor taken for a title or
/// for the start of another format. Only a path of one key may need the quotes.
pub(crate) fn spell(path: &Path) -> String {
    let plain = path.to_string();
    let name = if cell::looks_like_formula(plain.trim_start_matches('\'')) {
        format!("'{plain}")
    } else {
        plain
    };
    match path.parts() {
        [key] if !is_ordinary(key) || parse(&name).as_ref() != Ok(path) => {
            let mut quoted = String::new();
            json::write(
                &mut quoted,
                Value::from(key.as_str()).view(),
                JsonFormat::Relaxed,
                &jiff::tz::TimeZone::UTC,
            );
            quoted
        }
        _ => name,
    }
}

pub(crate) fn is_number(name: &str) -> bool {
    name.parse::<f64>().is_ok_and(f64::is_finite)
}

/// Whether a key can be part of a dotted name.
pub(crate) fn is_ordinary(key: &str) -> bool {
    !key.is_empty()
        && key.trim() == key
        && !is_number(key)
        && !key.starts_with(['"', '\'', '{', '#', '/', '%', '\u{feff}'])
        && !key.starts_with("sep=")
        && !key.contains(|c: char| matches!(c, '[' | ':' | ';' | '|') || c.is_control())
}

/// `tags[0].name` as `tags.0.name`.
fn dotted(header: &str) -> String {
    let mut pieces = header.split('[');
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |path, piece| match piece.split_once(']') {
        Some((index, rest))
            if crate::value::index_of(index).is_some()
                && (rest.is_empty() || rest.starts_with('.')) =>
        {
            format!("{path}.{index}{rest}")
        }
        _ => format!("{path}[{piece}"),
    })
}
