//! The indexes that the server needs for a declared one.

use super::definition;
use super::existing::{Existing, same_filter};
use crate::schema::{IndexKind, IndexSpec};
use crate::value::{Builder, Value, View, compare};

/// By default a text index takes a document's `language` as its own setting, and refuses a document
/// that has anything else there. No document has this key.
pub(super) const NO_LANGUAGE_KEY: &str = "__language__";

/// One index on the server.
pub(super) struct Wanted(pub IndexSpec);

impl Wanted {
    /// A unique index leaves out documents without a value, and the planner will not use such an
    /// index for most queries, so it has a plain companion.
    pub fn for_spec(spec: &IndexSpec) -> Vec<Wanted> {
        let mut wanted = vec![Wanted(spec.clone())];
        if spec.is_unique {
            wanted.push(Wanted(spec.plain()));
        }
        wanted
    }

    fn keys(&self) -> Value {
        let mut keys = Builder::doc();
        for (path, kind) in &self.0.keys {
            let kind = match kind {
                IndexKind::Ascending => Value::from(1),
                IndexKind::Descending => Value::from(-1),
                other => other.word().into(),
            };
            keys.put(path.parts().join("."), kind.view());
        }
        keys.finish()
    }

    /// The definition, but for its collation.
    pub fn bare_definition(&self, name: &str) -> Builder {
        let mut index = definition(name, self.keys());
        if self.0.is_unique {
            index = index.with("unique", true);
        }
        if self.0.is_text() {
            index = index.with("language_override", NO_LANGUAGE_KEY);
        }
        let filter = self.0.partial_filter();
        index.with_some("partialFilterExpression", filter.as_ref().map(Value::view))
    }

    pub fn definition(&self, name: &str) -> Builder {
        let index = self.bare_definition(name);
        match &self.0.collation {
            Some(collation) => index.with("collation", collation.to_command()),
            None => index,
        }
    }

    /// Whatever its name, and its options that we do not manage. A plain unique index also serves as
    /// a companion, until it is replaced.
    pub fn is_met_by(&self, existing: Existing<'_>) -> bool {
        existing.has_collation(self.0.collation.as_ref()) && self.is_met_but_for_collation(existing)
    }

    pub fn is_met_but_for_collation(&self, existing: Existing<'_>) -> bool {
        let has_keys = if self.0.is_text() {
            self.has_text_keys(existing)
        } else {
            compare(existing.keys(), self.keys().view()).is_eq()
        };
        let holds_enough = if self.0.is_unique {
            existing.is_set("unique")
        } else {
            !existing.is_set("sparse") || self.0.is_text()
        };
        let filter = self.0.partial_filter();
        has_keys && holds_enough && same_filter(filter.as_ref().map(Value::view), existing.filter())
    }

    /// The server lists two keys of its own in place of the text keys, and those under `weights`.
    fn has_text_keys(&self, existing: Existing<'_>) -> bool {
        let weights = existing.0.get("weights").unwrap_or(View::EMPTY_DOC);
        let mut listed = Builder::doc();
        let mut text_keys = 0;
        for (path, kind) in self.keys().view().entries() {
            if kind.as_str() != Some(IndexKind::Text.word()) {
                listed.put(path, kind);
                continue;
            }
            if weights.get(path).is_none() {
                return false;
            }
            if text_keys == 0 {
                listed = listed.with("_fts", "text").with("_ftsx", 1);
            }
            text_keys += 1;
        }
        text_keys == weights.entries().count()
            && compare(existing.keys(), listed.finish().view()).is_eq()
    }
}
