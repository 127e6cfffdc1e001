//! `$unwind`.

use crate::query::error::Result;
use crate::query::field_edit::{field_at, with_field};
use crate::query::operand::{self, Options, is_nullish, wrong};
use crate::value::{Path, Value, View};

#[derive(Debug, Clone)]
pub(super) struct Unwind {
    path: Path,
    keeps_empty: bool,
    index_path: Option<Path>,
}

fn unwound_path(path: View<'_>) -> Result<Path> {
    let text = path.as_str().and_then(|text| text.strip_prefix('$'));
    operand::field_path(text.ok_or_else(|| wrong("$unwind", "a path that starts with `$`", path))?)
}

impl Unwind {
    pub fn parse(spec: View<'_>) -> Result<Unwind> {
        if !spec.is_doc() {
            return Ok(Unwind {
                path: unwound_path(spec)?,
                keeps_empty: false,
                index_path: None,
            });
        }
        let options = Options::parse(
            "$unwind",
            spec,
            &["path"],
            &["preserveNullAndEmptyArrays", "includeArrayIndex"],
        )?;
        Ok(Unwind {
            path: unwound_path(options.value("path")?)?,
            keeps_empty: options.flag("preserveNullAndEmptyArrays")?,
            index_path: options.optional_path("includeArrayIndex")?,
        })
    }

    pub fn apply<'a>(&'a self, doc: View<'a>) -> impl Iterator<Item = Value> + 'a {
        let value = field_at(doc, &self.path).unwrap_or(View::NULL);
        let list = if value.is_list() {
            value
        } else {
            View::EMPTY_LIST
        };
        let each = list.items().zip(0_i64..).map(move |(item, index)| {
            self.with_index(with_field(doc, self.path.parts(), Some(item)), index.into())
        });
        let alone = self
            .without_items(doc, value)
            .map(|doc| self.with_index(doc, Value::null()));
        each.chain(alone)
    }

    /// What becomes of a document that has no items to unwind. A value that is no list is its own item.
    fn without_items(&self, doc: View<'_>, value: View<'_>) -> Option<Value> {
        if value.is_list() {
            (self.keeps_empty && value.is_empty()).then(|| with_field(doc, self.path.parts(), None))
        } else {
            (self.keeps_empty || !is_nullish(value)).then(|| doc.to_value())
        }
    }

    fn with_index(&self, doc: Value, index: Value) -> Value {
        match &self.index_path {
            Some(path) => with_field(doc.view(), path.parts(), Some(index.view())),
            None => doc,
        }
    }
}
