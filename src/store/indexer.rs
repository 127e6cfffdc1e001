//! What an index makes of a document. The file builds its entries from this, and the runtime foresees
//! from it what either store will refuse.

use std::sync::Arc;

use crate::query::{Direction, Filter, index_keys};
use crate::schema::{CLASS_KEY, IndexKind, IndexSpec};
use crate::value::{Collator, Key, Path, Tag, View, rank};
use crate::{Error, Result};

pub(crate) struct Indexer {
    pub spec: IndexSpec,
    /// Empty for a geo or a text index, of which we make no keys.
    pub fields: Vec<(Path, Direction)>,
    pub collator: Option<Arc<Collator>>,
    pub filter: Option<Filter>,
}

/// The keys under which one index lists one document.
#[derive(Default, PartialEq)]
pub(crate) struct DocumentKeys {
    pub keys: Vec<Key>,
    pub is_multikey: bool,
    /// Uniqueness applies to them.
    pub is_counted: bool,
}

impl Indexer {
    pub fn new(spec: IndexSpec) -> Result<Indexer> {
        let mut fields = Vec::new();
        if !spec.is_geo() && !spec.is_text() {
            for (path, kind) in &spec.keys {
                let direction = match kind {
                    IndexKind::Descending => Direction::Descending,
                    _ => Direction::Ascending,
                };
                fields.push((path.clone(), direction));
            }
        }

        let collator = match &spec.collation {
            Some(collation) => Some(Arc::new(collation.collator().map_err(Error::Usage)?)),
            None => None,
        };
        let filter = match &spec.filter {
            Some(filter) => Some(Filter::parse(filter.view(), collator.clone())?),
            None => None,
        };
        Ok(Indexer {
            spec,
            fields,
            collator,
            filter,
        })
    }

    /// A tombstone, which has no `body`, has no keys.
    pub fn keys_of(&self, body: Option<View<'_>>) -> Result<DocumentKeys> {
        let Some(body) = body else {
            return Ok(DocumentKeys::default());
        };
        if self.fields.is_empty() || !self.takes(body)? {
            return Ok(DocumentKeys::default());
        }

        let found = index_keys(body, &self.fields, self.collator.as_deref()).map_err(|error| {
            let name = self.spec.name();
            Error::Refused(format!(
                "the index `{name}` cannot hold the document: {error}"
            ))
        })?;
        Ok(DocumentKeys {
            keys: found.keys,
            is_multikey: found.is_multikey,
            is_counted: self.spec.is_unique && self.binds(body) && self.has_every_value(body)?,
        })
    }

    /// The keys that no other document may have. One that cannot be indexed has none.
    pub fn claims_of(&self, body: View<'_>) -> Vec<Key> {
        match self.keys_of(Some(body)) {
            Ok(found) if found.is_counted => found.keys,
            _ => Vec::new(),
        }
    }

    fn takes(&self, body: View<'_>) -> Result<bool> {
        match &self.filter {
            Some(filter) => Ok(filter.matches(body)?),
            None => Ok(true),
        }
    }

    fn binds(&self, body: View<'_>) -> bool {
        let classes = &self.spec.classes;
        if classes.is_empty() {
            return true;
        }
        let class = body.get(CLASS_KEY).and_then(View::as_str);
        class.is_some_and(|class| classes.iter().any(|name| name == class))
    }

    /// Whether the [filter](IndexSpec::has_every_value) that MongoDB's index has takes the document.
    fn has_every_value(&self, body: View<'_>) -> Result<bool> {
        // Nearly every document has a plain value at each path, and that needs no filter.
        let is_plain = self.fields.iter().all(|(path, _)| {
            body.at(path)
                .is_some_and(|value| !value.is_list() && rank(value.tag) > rank(Tag::Null))
        });
        if is_plain {
            return Ok(true);
        }
        let filter = Filter::parse(self.spec.has_every_value().view(), None)?;
        Ok(filter.matches(body)?)
    }
}

#[cfg(test)]
mod tests {
    use bson::{Bson, bson};

    use super::*;
    use crate::value::Value;

    fn unique_on_a() -> IndexSpec {
        IndexSpec {
            keys: vec![(Path::from_iter(["a"]), IndexKind::Descending)],
            is_unique: true,
            ..IndexSpec::default()
        }
    }

    fn keys(spec: IndexSpec, document: &Bson) -> DocumentKeys {
        let body = Value::from_bson(document).unwrap();
        let indexer = Indexer::new(spec).unwrap();
        indexer.keys_of(Some(body.view())).unwrap()
    }

    #[test]
    fn uniqueness_counts_only_documents_that_have_a_value() {
        let cases = [
            (bson!({ "a": 0 }), true),
            (bson!({ "a": ["x"] }), true),
            (bson!({ "a": [] }), false),
            (bson!({ "a": null }), false),
            (bson!({}), false),
        ];
        for (document, is_counted) in cases {
            let found = keys(unique_on_a(), &document);
            assert_eq!(found.is_counted, is_counted, "{document}");
        }
    }

    #[test]
    fn a_document_of_another_type_is_listed_and_not_counted() {
        let of_books = IndexSpec {
            classes: vec!["Book".into()],
            ..unique_on_a()
        };
        let film = keys(of_books, &bson!({ "_cls": "Film", "a": 1 }));
        assert!(film.keys.len() == 1 && !film.is_counted);
    }
}
