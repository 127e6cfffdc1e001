//! What both stores agree on about indexes.

use crate::Error;
use crate::schema::{CLASS_KEY, IndexSpec};
use crate::value::{Builder, Collation, Path, Value, View};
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
    /// Why it stands so, or what replacing it will break, where the state alone does not say.
    pub note: Option<String>,
}

impl IndexStatus {
    pub(super) fn new(name: String, state: IndexState) -> Self {
        IndexStatus {
            name,
            state,
            note: None,
        }
    }

    pub(super) fn with_note(mut self, note: impl Into<String>) -> Self {
        self.note = Some(note.into());
        self
    }

    /// Of an index [as the first release built it](IndexSpec::as_first_built).
    pub(super) fn binding_too_many(name: String) -> Self {
        Self::new(name, IndexState::Obstructing).with_note(
            "it binds every type in the collection, though only a child type declares it",
        )
    }
}

/// A declared index that a collection still lacks after a try to build it.
#[derive(Debug, Clone)]
pub(crate) struct UnbuiltIndex {
    pub spec: IndexSpec,
    pub obstacle: Obstacle,
}

#[derive(Debug, Clone)]
pub(crate) enum Obstacle {
    /// It is unique, and documents share a value.
    Duplicates,
    /// Most often a document that it cannot hold.
    Other(Error),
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
        /// A unique index that refuses what the schema allows, as another program's plain one does a
        /// second deleted document. A declared index can take over from it.
        Obstructing = "obstructing",
        /// There and not declared, with an option that would be lost, such as a TTL. It is never dropped.
        Unmanaged = "unmanaged",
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
            paths: spec.paths(),
            among: spec.partial_filter(),
            collation: spec.collation.clone(),
        }
    }
}

impl IndexSpec {
    /// A unique index counts only the documents that this finds: those with a value, not null, at each of its paths.
    pub fn has_every_value(&self) -> Value {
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

    /// The documents that it holds on MongoDB, and that it counts if it is unique. `None` for all.
    pub fn partial_filter(&self) -> Option<Value> {
        if !self.is_unique {
            return self.filter.clone();
        }

        let mut clauses = vec![self.has_every_value()];
        if !self.classes.is_empty() {
            let is_among = Builder::doc().with("$in", self.class_list());
            clauses.push(Builder::doc().with(CLASS_KEY, is_among).finish());
        }
        if clauses.len() == 1 && self.filter.is_none() {
            return clauses.pop();
        }

        // Side by side with the user's clauses, since the server allows a filter few levels.
        let mut filter = Builder::doc();
        for (key, value) in self.filter.iter().flat_map(|given| given.view().entries()) {
            if key == b"$and" {
                clauses.extend(value.items().map(View::to_value));
            } else {
                filter.put(key, value);
            }
        }
        let clauses = Value::list(clauses.iter().map(Value::view));
        Some(filter.with("$and", clauses).finish())
    }

    pub fn class_list(&self) -> Value {
        let mut names = Builder::list();
        for name in &self.classes {
            names.push(Value::from(name.as_str()).view());
        }
        names.finish()
    }
}
