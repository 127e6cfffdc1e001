//! One declared index. Its entries are rows of `entries`, with keys that sort in MongoDB's order.

use rusqlite::{Connection, params};

use super::connection::Attempt;
use crate::query::{Direction, Filter, index_keys};
use crate::schema::{IndexKind, IndexSpec};
use crate::value::{Builder, Key, Path, Tag, Value, View, rank};
use crate::{Error, Result};

pub(super) struct Index {
    pub id: i64,
    pub name: String,
    pub spec: IndexSpec,
    /// Empty for a geo index, which is recorded but holds no entries.
    pub fields: Vec<(Path, Direction)>,
    /// Some document has had a list at one of its paths. The planner can then assume less.
    pub is_multikey: bool,
}

/// The keys under which one index lists one document.
#[derive(Default, PartialEq)]
pub(super) struct DocumentKeys {
    pub keys: Vec<Key>,
    is_multikey: bool,
    /// Uniqueness applies to them.
    is_counted: bool,
}

impl Index {
    pub fn new(id: i64, name: String, spec: IndexSpec, is_multikey: bool) -> Index {
        let mut fields = Vec::new();
        if !spec.is_geo() {
            for (path, kind) in &spec.keys {
                let direction = match kind {
                    IndexKind::Descending => Direction::Descending,
                    _ => Direction::Ascending,
                };
                fields.push((path.clone(), direction));
            }
        }
        Index {
            id,
            name,
            spec,
            fields,
            is_multikey,
        }
    }

    /// A tombstone, which has no `body`, has no keys.
    pub fn keys_of(&self, body: Option<View<'_>>) -> Result<DocumentKeys> {
        let Some(body) = body else {
            return Ok(DocumentKeys::default());
        };
        if self.fields.is_empty() {
            return Ok(DocumentKeys::default());
        }

        let found = index_keys(body, &self.fields).map_err(|error| {
            let name = &self.name;
            Error::Refused(format!(
                "the index `{name}` cannot hold the document: {error}"
            ))
        })?;
        Ok(DocumentKeys {
            keys: found.keys,
            is_multikey: found.is_multikey,
            is_counted: self.spec.is_unique && self.has_every_value(body)?,
        })
    }

    /// Whether the [filter](IndexSpec::unique_filter) that MongoDB's index has takes the document.
    fn has_every_value(&self, body: View<'_>) -> Result<bool> {
        // Nearly every document has a plain value at each path, and that needs no filter.
        let is_plain = self.fields.iter().all(|(path, _)| {
            body.at(path)
                .is_some_and(|value| !value.is_list() && rank(value.tag) > rank(Tag::Null))
        });
        if is_plain {
            return Ok(true);
        }
        let filter = Filter::parse(self.spec.unique_filter().view(), None)?;
        Ok(filter.matches(body)?)
    }

    /// Whether uniqueness forbids these keys to the document in `row`.
    pub fn is_taken(&self, connection: &Connection, row: i64, new: &DocumentKeys) -> Attempt<bool> {
        if !new.is_counted {
            return Ok(false);
        }
        let mut statement = connection.prepare_cached(
            "SELECT 1 FROM entries WHERE idx = ? AND key = ? AND row <> ? AND counted",
        )?;
        for key in &new.keys {
            if statement.exists(params![self.id, key, row])? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn replace(
        &mut self,
        connection: &Connection,
        row: i64,
        old: &DocumentKeys,
        new: &DocumentKeys,
    ) -> Attempt<()> {
        for key in &old.keys {
            connection
                .prepare_cached("DELETE FROM entries WHERE idx = ? AND key = ? AND row = ?")?
                .execute(params![self.id, key, row])?;
        }
        for key in &new.keys {
            connection
                .prepare_cached("INSERT INTO entries VALUES (?, ?, ?, ?)")?
                .execute(params![self.id, key, row, new.is_counted])?;
        }

        if new.is_multikey && !self.is_multikey {
            self.is_multikey = true;
            connection.execute("UPDATE indexes SET multikey = 1 WHERE id = ?", [self.id])?;
        }
        Ok(())
    }
}

/// The index's definition, as the table `indexes` holds it.
pub(super) fn encode(spec: &IndexSpec) -> Value {
    let mut keys = Builder::doc();
    for (path, kind) in &spec.keys {
        keys = keys.with(&path.to_string(), kind.word());
    }
    Builder::doc()
        .with("keys", keys)
        .with("unique", spec.is_unique)
        .finish()
}

pub(super) fn decode(definition: View<'_>) -> Option<IndexSpec> {
    let mut keys = Vec::new();
    for (path, word) in definition.get("keys")?.fields() {
        let word = word.as_str()?;
        let (_, kind) = IndexKind::WORDS.iter().find(|(known, _)| *known == word)?;
        keys.push((Path::parse(&path).ok()?, *kind));
    }
    Some(IndexSpec {
        keys,
        is_unique: definition.get("unique")?.as_bool()?,
    })
}

#[cfg(test)]
mod tests {
    use bson::bson;

    use super::*;

    fn unique_on(path: &str) -> IndexSpec {
        IndexSpec {
            keys: vec![(Path::parse(path).unwrap(), IndexKind::Descending)],
            is_unique: true,
        }
    }

    #[test]
    fn a_definition_comes_back_from_its_encoding() {
        let spec = unique_on("address.city");
        assert_eq!(decode(encode(&spec).view()), Some(spec));
    }

    #[test]
    fn uniqueness_counts_only_documents_that_have_a_value() {
        let index = Index::new(1, "a".into(), unique_on("a"), false);
        let cases = [
            (bson!({ "a": 0 }), true),
            (bson!({ "a": ["x"] }), true),
            (bson!({ "a": [] }), false),
            (bson!({ "a": null }), false),
            (bson!({}), false),
        ];
        for (document, is_counted) in cases {
            let body = Value::from_bson(&document).unwrap();
            let keys = index.keys_of(Some(body.view())).unwrap();
            assert_eq!(keys.is_counted, is_counted, "{document}");
        }
    }
}
