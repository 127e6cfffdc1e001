//! Reads and writes one field by a path that does not search lists.

use crate::value::{Builder, Path, Value, View};

pub(super) fn field_at<'a>(doc: View<'a>, path: &Path) -> Option<View<'a>> {
    path.parts()
        .iter()
        .try_fold(doc, |value, part| value.get(part))
}

/// Sets or removes a field. Whatever is on the way and not a dict becomes one.
pub(super) fn with_field(
    doc: View<'_>,
    parts: &[impl AsRef<str>],
    value: Option<View<'_>>,
) -> Value {
    let doc = if doc.is_doc() { doc } else { View::EMPTY_DOC };
    let Some((part, rest)) = parts.split_first() else {
        return doc.to_value();
    };
    let part = part.as_ref();
    let nested =
        (!rest.is_empty()).then(|| with_field(doc.get(part).unwrap_or(View::NULL), rest, value));

    // The field keeps its place if it had one.
    let mut pending = nested.as_ref().map(Value::view).or(value);
    let mut result = Builder::like(doc);
    for (key, old) in doc.entries() {
        if key != part.as_bytes() {
            result.put(key, old);
        } else if let Some(new) = pending.take() {
            result.put(key, new);
        }
    }
    result.with_some(part, pending).finish()
}
