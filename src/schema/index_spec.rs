//! One index, as the stores are asked for it.

use xxhash_rust::xxh3::xxh3_64;

use crate::value::{Collation, Path, Value};
use crate::words::words;

words! {
    pub(crate) enum IndexKind {
        Ascending = "1", Descending = "-1", Sphere = "2dsphere", Plane = "2d", Text = "text",
    }
}

/// An index, on paths as they are stored.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct IndexSpec {
    pub keys: Vec<(Path, IndexKind)>,
    pub is_unique: bool,
    /// How it compares text, in its keys and in its filter.
    pub collation: Option<Collation>,
    /// The schema's `where`. The index holds only the documents that match it.
    pub filter: Option<Value>,
    /// For a child type's unique index, the values of `_cls` that it binds. Empty if it binds all.
    pub classes: Vec<String>,
}

impl IndexSpec {
    /// MongoDB's default name for these keys, and then whatever sets the index apart from others on them.
    pub fn name(&self) -> String {
        let mut parts = Vec::new();
        for (path, kind) in &self.keys {
            parts.push(format!("{path}_{}", kind.word()));
        }
        if self.is_unique {
            parts.push("unique".to_owned());
        }
        // MongoEngine's `Animal.Dog` is only another spelling of a name that is there too.
        let plain_names = self.classes.iter().filter(|name| !name.contains('.'));
        parts.extend(plain_names.cloned());
        if let Some(collation) = &self.collation {
            parts.push(collation.label());
        }
        if let Some(filter) = &self.filter {
            parts.push(format!("where_{:08x}", xxh3_64(&filter.bytes) as u32));
        }
        parts.join("_")
    }

    pub fn paths(&self) -> Vec<Path> {
        self.keys.iter().map(|(path, _)| path.clone()).collect()
    }

    pub fn is_geo(&self) -> bool {
        self.kinds()
            .any(|kind| matches!(kind, IndexKind::Sphere | IndexKind::Plane))
    }

    pub fn is_text(&self) -> bool {
        self.kinds().any(|kind| kind == IndexKind::Text)
    }

    pub fn kinds(&self) -> impl Iterator<Item = IndexKind> {
        self.keys.iter().map(|(_, kind)| *kind)
    }

    /// The index that serves the same queries, and forbids nothing.
    pub fn plain(&self) -> IndexSpec {
        IndexSpec {
            is_unique: false,
            classes: Vec::new(),
            ..self.clone()
        }
    }

    /// Whether a collection that has this index has no need of `other`.
    pub fn covers(&self, other: &IndexSpec) -> bool {
        let binds_as_many = self.classes.is_empty()
            || !other.classes.is_empty()
                && other.classes.iter().all(|name| self.classes.contains(name));
        self.plain() == other.plain() && (!other.is_unique || self.is_unique && binds_as_many)
    }

    /// What the first release built for a child type's unique index: one that binds the whole family.
    pub fn as_first_built(&self) -> Option<IndexSpec> {
        let was_declarable = self.collation.is_none() && self.filter.is_none();
        (was_declarable && !self.classes.is_empty()).then(|| IndexSpec {
            classes: Vec::new(),
            ..self.clone()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn unique_among(classes: &[&str]) -> IndexSpec {
        IndexSpec {
            keys: vec![(Path::from_iter(["code"]), IndexKind::Ascending)],
            is_unique: true,
            classes: classes.iter().map(|&name| name.to_owned()).collect(),
            ..IndexSpec::default()
        }
    }

    #[test]
    fn an_index_covers_those_that_forbid_less() {
        let all = unique_among(&[]);
        let books = unique_among(&["Book", "Novel"]);
        let novels = unique_among(&["Novel"]);

        assert!(all.covers(&books) && books.covers(&novels) && novels.covers(&all.plain()));
        assert!(!books.covers(&all) && !novels.covers(&books) && !all.plain().covers(&novels));

        let caseless = IndexSpec {
            collation: Some(Collation::case_insensitive()),
            ..all.clone()
        };
        assert!(!all.covers(&caseless) && !caseless.covers(&all));
        assert_eq!(caseless.name(), "code_1_unique_en_2");
    }
}
