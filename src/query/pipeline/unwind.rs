//! `$unwind`.

use crate::query::error::{Result, invalid};
use crate::query::operand::{self, is_nullish, wrong};
use crate::value::{Builder, Path, Value, View};

#[derive(Debug, Clone)]
pub(super) struct Unwind {
    path: Path,
    keeps_empty: bool,
    index_path: Option<Path>,
}

impl Unwind {
    pub fn parse(spec: View<'_>) -> Result<Unwind> {
        let path = if spec.is_doc() {
            spec.get("path").unwrap_or(View::NULL)
        } else {
            spec
        };
        let path = (path.as_str().and_then(|text| text.strip_prefix('$')))
            .ok_or_else(|| wrong("$unwind", "a path that starts with `$`", path))?;
        let mut unwind = Unwind {
            path: operand::field_path(path)?,
            keeps_empty: false,
            index_path: None,
        };
        for (name, value) in spec.fields() {
            match &*name {
                "path" => {}
                "preserveNullAndEmptyArrays" => {
                    unwind.keeps_empty = value
                        .as_bool()
                        .ok_or_else(|| wrong(&name, "true or false", value))?;
                }
                "includeArrayIndex" => {
                    unwind.index_path = Some(operand::field_path(operand::text(&name, value)?)?)
                }
                _ => return Err(invalid!("`{name}` is not an option of `$unwind`")),
            }
        }
        Ok(unwind)
    }

    pub fn apply<'a>(&'a self, doc: View<'a>) -> impl Iterator<Item = Value> + 'a {
        let parts = self.path.parts();
        let value = parts
            .iter()
            .try_fold(doc, |value, part| value.get(part))
            .unwrap_or(View::NULL);
        let single = match value.is_list() {
            true => (self.keeps_empty && value.is_empty()).then(|| with_field(doc, parts, None)),
            false => (self.keeps_empty || !is_nullish(value)).then(|| doc.to_value()),
        };
        let items = if value.is_list() {
            value
        } else {
            View::EMPTY_LIST
        }
        .items()
        .zip(0_i64..);
        let each = items
            .map(move |(item, index)| (with_field(doc, parts, Some(item)), Value::from(index)));
        each.chain(single.map(|doc| (doc, Value::null())))
            .map(|(doc, index)| match &self.index_path {
                Some(path) => with_field(doc.view(), path.parts(), Some(index.view())),
                None => doc,
            })
    }
}

/// Sets or removes a field. Whatever is on the way and not a dict becomes one.
pub(super) fn with_field(doc: View<'_>, parts: &[String], value: Option<View<'_>>) -> Value {
    let doc = if doc.is_doc() { doc } else { View::EMPTY_DOC };
    let Some((part, rest)) = parts.split_first() else {
        return doc.to_value();
    };
    let nested =
        (!rest.is_empty()).then(|| with_field(doc.get(part).unwrap_or(View::NULL), rest, value));
    let mut pending = nested.as_ref().map(Value::view).or(value);
    let mut result = Builder::like(doc);
    for (key, old) in doc.entries() {
        if let Some(value) = if key == part.as_bytes() {
            pending.take()
        } else {
            Some(old)
        } {
            result.put(key, value);
        }
    }
    result.with_some(part, pending).finish()
}
