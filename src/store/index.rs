//! What both stores agree on about indexes.

use crate::Error;
use crate::schema::IndexSpec;
use crate::value::{Builder, Collation, Path, Value};
use crate::words::words;

/// The name of the index that every collection has on `_id`.
pub(super) const ID_INDEX: &str = "_id_";

/// The numbers by which `$type` knows every type but undefined (6) and null (10). A list (4) is left
/// out too, so that it counts by its items.
const VALUE_TYPES: [i32; 18] = [
    -1, 1, 2, 3, 5, 7, 8, 9, 11, 12, 13, 14, 15, 16, 17, 18, 19, 127,
];

/// How a store would answer a query.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Explanation {
    /// The index that it would use. `None` if it would read every document.
    pub index: Option<String>,
    /// Whether it would have to sort the matches itself.
    pub sorts_in_memory: bool,
}

/// An index that is declared, or exists, or both.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct IndexStatus {
    /// Its name in the store.
    pub name: String,
    /// How it stands against the schema.
    pub state: IndexState,
}

words! {
    /// How an index stands against the schema.
    #[non_exhaustive]
    pub enum IndexState {
        /// Declared, and there.
        Present = "present",
        /// Declared, and not there yet.
        Missing = "missing",
        /// There, but not declared.
        Undeclared = "undeclared",
        /// A plain unique index from another program. It would refuse a second deleted document.
        Obstructing = "obstructing",
    }
}

/// What a unique index refuses, whoever made it.
pub(crate) struct UniqueIndex {
    pub name: String,
    /// As they are stored.
    pub paths: Vec<Path>,
    /// A filter for the documents that it counts. Without one it counts all, tombstones too.
    pub among: Option<Value>,
    pub collation: Option<Collation>,
}

impl From<&IndexSpec> for UniqueIndex {
    fn from(spec: &IndexSpec) -> Self {
        UniqueIndex {
            name: spec.name(),
            paths: spec.keys.iter().map(|(path, _)| path.clone()).collect(),
            among: Some(spec.unique_filter()),
            collation: None,
        }
    }
}

impl IndexSpec {
    /// The documents that a unique index counts: those with a value, not null, at each of its paths.
    pub fn unique_filter(&self) -> Value {
        let mut types = Builder::list();
        for number in VALUE_TYPES {
            types.push(Value::from(number).view());
        }
        let has_value = Builder::doc().with("$type", types).finish();

        let mut filter = Builder::doc();
        for (path, _) in &self.keys {
            filter.put(path.to_string(), has_value.view());
        }
        filter.finish()
    }

    pub fn cannot_build(&self, collection: &str) -> Error {
        Error::Refused(format!(
            "cannot build the unique index `{}`: documents in {collection} already share a value; mend them under a schema without it",
            self.name()
        ))
    }
}
