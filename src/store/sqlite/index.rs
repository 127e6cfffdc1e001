//! One declared index. Its entries are rows of `entries`, with keys that sort in MongoDB's order.

use rusqlite::{Connection, params};
use xxhash_rust::xxh3::xxh3_64;

use super::connection::Attempt;
use crate::Result;
use crate::schema::{IndexKind, IndexSpec};
use crate::store::indexer::{DocumentKeys, Indexer};
use crate::value::{Builder, Collation, Path, Value, View};

/// Text from many scripts. A new version of Unicode's tables moves the sort keys of some of it.
const SAMPLE_TEXT: &str = "aA zZ 0 9 10 _-.,@€ ßåÄčñøı αЯאعकก あ漢한 😀";

pub(super) struct Index {
    pub id: i64,
    pub name: String,
    pub indexer: Indexer,
    /// Some document has had a list at one of its paths. The planner can then assume less.
    pub is_multikey: bool,
}

impl Index {
    pub fn spec(&self) -> &IndexSpec {
        &self.indexer.spec
    }

    pub fn keys_of(&self, body: Option<View<'_>>) -> Result<DocumentKeys> {
        self.indexer.keys_of(body)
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

/// Whether the first format has no words for it.
pub(super) fn needs_second_format(spec: &IndexSpec) -> bool {
    spec.is_text() || spec.collation.is_some() || spec.filter.is_some() || !spec.classes.is_empty()
}

/// The index's definition, as the table `indexes` holds it.
pub(super) fn encode(indexer: &Indexer) -> Value {
    let spec = &indexer.spec;
    let mut keys = Builder::doc();
    for (path, kind) in &spec.keys {
        keys = keys.with(&path.to_string(), kind.word());
    }
    if !needs_second_format(spec) {
        let definition = Builder::doc().with("keys", keys);
        return definition.with("unique", spec.is_unique).finish();
    }

    let collation = spec.collation.as_ref().map(Collation::to_command);
    // Without `keys`, so that a first release that has the file open already fails, and does not
    // take this for a plain index.
    Builder::doc()
        .with("paths", keys)
        .with("unique", spec.is_unique)
        .with("classes", spec.class_list())
        .with_some("where", spec.filter.as_ref().map(Value::view))
        .with_some("collation", collation.as_ref().map(Value::view))
        .with_some("sample", sample(indexer).as_ref().map(Value::view))
        .finish()
}

pub(super) fn decode(definition: View<'_>) -> Option<Indexer> {
    let mut spec = IndexSpec {
        is_unique: definition.get("unique")?.as_bool()?,
        filter: definition.get("where").map(View::to_value),
        ..IndexSpec::default()
    };
    for (path, word) in definition.get("keys").or(definition.get("paths"))?.fields() {
        let word = word.as_str()?;
        let (_, kind) = IndexKind::WORDS.iter().find(|(known, _)| *known == word)?;
        spec.keys.push((Path::parse(&path).ok()?, *kind));
    }
    for name in definition.get("classes").into_iter().flat_map(View::items) {
        spec.classes.push(name.as_str()?.to_owned());
    }
    if let Some(collation) = definition.get("collation") {
        spec.collation = Some(Collation::from_command(collation)?);
    }
    Indexer::new(spec).ok()
}

/// Stands for the tables by which a collated index makes its keys.
fn sample(indexer: &Indexer) -> Option<Value> {
    let key = indexer.collator.as_ref()?.sort_key(SAMPLE_TEXT.as_bytes());
    Some(Value::from(xxh3_64(&key) as i64))
}

/// Whether its entries were made by a build with other tables, and so are not the keys that we would seek.
pub(super) fn is_outdated(definition: View<'_>, indexer: &Indexer) -> bool {
    definition.get("sample") != sample(indexer).as_ref().map(Value::view)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_definition_comes_back_from_its_encoding() {
        let plain = IndexSpec {
            keys: vec![(Path::parse("address.city").unwrap(), IndexKind::Descending)],
            is_unique: true,
            ..IndexSpec::default()
        };
        let rich = IndexSpec {
            collation: Some(Collation::new("de").ignore_accents().numeric()),
            filter: Some(Builder::doc().with("open", true).finish()),
            classes: vec!["Shop".into()],
            ..plain.clone()
        };

        for (spec, is_of_first_format) in [(plain, true), (rich, false)] {
            let definition = encode(&Indexer::new(spec.clone()).unwrap());
            let back = decode(definition.view()).unwrap();
            assert_eq!(back.spec, spec);
            assert!(!is_outdated(definition.view(), &back));
            assert_eq!(definition.view().get("keys").is_some(), is_of_first_format);
        }
    }
}
