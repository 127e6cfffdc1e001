//! A collection's unique indexes in memory, for a run that must not write.

use foldhash::HashMap;

use crate::Result;
use crate::runtime::context::CollectionContext;
use crate::runtime::context::batch::{Digest, digest};
use crate::store::Indexer;
use crate::value::{Path, View};

pub(super) struct UniqueValues(Vec<Index>);

struct Index {
    indexer: Indexer,
    /// How many documents have each key.
    holders: HashMap<Digest, u32>,
}

impl Index {
    /// A document that the index cannot hold is refused for that, not as a duplicate.
    fn keys(&self, fields: View<'_>) -> Vec<Digest> {
        let claims = self.indexer.claims_of(fields);
        claims.iter().map(|key| digest(key)).collect()
    }
}

impl UniqueValues {
    pub fn of(collection: &CollectionContext) -> Result<UniqueValues> {
        let mut indexes = Vec::new();
        for spec in collection
            .schema()
            .def()
            .indexes
            .iter()
            .filter(|spec| spec.is_unique)
        {
            indexes.push(Index {
                indexer: Indexer::new(spec.clone())?,
                holders: HashMap::default(),
            });
        }
        Ok(UniqueValues(indexes))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, fields: View<'_>) {
        for index in &mut self.0 {
            for key in index.keys(fields) {
                *index.holders.entry(key).or_default() += 1;
            }
        }
    }

    /// Puts `new` in place of `old`. The error is the paths of an index that refuses it.
    pub fn replace(&mut self, old: View<'_>, new: View<'_>) -> Result<(), Vec<Path>> {
        for index in &self.0 {
            let own = index.keys(old);
            let is_taken = index.keys(new).iter().any(|key| {
                !own.contains(key) && index.holders.get(key).is_some_and(|&count| count > 0)
            });
            if is_taken {
                return Err(index.indexer.spec.paths());
            }
        }

        for index in &mut self.0 {
            for key in index.keys(old) {
                index
                    .holders
                    .entry(key)
                    .and_modify(|count| *count = count.saturating_sub(1));
            }
        }
        self.add(new);
        Ok(())
    }
}
