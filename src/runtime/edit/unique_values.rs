//! A collection's unique indexes in memory, for a run that must not write.

use foldhash::HashMap;
use futures_util::TryStreamExt;

use crate::Result;
use crate::query::{Direction, Filter, each_key};
use crate::runtime::context::batch::{Digest, digest};
use crate::runtime::context::{CollectionContext, fetch};
use crate::store::{Indexer, UniqueIndex};
use crate::value::{Collator, Path, View};

/// One index, ready to be tried on documents.
pub(super) struct Rule {
    pub name: String,
    pub fields: Vec<(Path, Direction)>,
    among: Option<Filter>,
    collator: Option<Collator>,
}

impl Rule {
    /// `None` if only the server can tell which documents the index counts.
    pub fn new(index: UniqueIndex) -> Option<Rule> {
        let among = index.among.map(|among| Filter::parse(among.view(), None));
        let ascending = |path| (path, Direction::Ascending);
        Some(Rule {
            name: index.name,
            fields: index.paths.into_iter().map(ascending).collect(),
            among: among.transpose().ok()?,
            // Without its collation, fewer values clash.
            collator: index.collation.and_then(|order| order.collator().ok()),
        })
    }

    pub fn entries(&self, fields: View<'_>) -> Vec<Digest> {
        let mut entries = Vec::new();
        let is_counted = |among: &Filter| among.matches(fields) == Ok(true);
        if !self.among.as_ref().is_none_or(is_counted) {
            return entries;
        }

        let mut add = |key: Vec<u8>| {
            entries.push(digest(&[self.name.as_bytes(), &[0], &key].concat()));
        };
        if each_key(fields, &self.fields, self.collator.as_ref(), &mut add).is_err() {
            return Vec::new();
        }
        entries.sort_unstable();
        entries.dedup();
        entries
    }
}

enum Index {
    Declared(Box<Indexer>),
    Undeclared(Box<Rule>),
}

impl Index {
    fn entries(&self, fields: View<'_>) -> Vec<Digest> {
        match self {
            Index::Declared(indexer) => {
                let name = indexer.spec.name();
                let keys = indexer.claims_of(fields);
                keys.iter()
                    .map(|key| digest(&[name.as_bytes(), &[0], &key[..]].concat()))
                    .collect()
            }
            Index::Undeclared(rule) => rule.entries(fields),
        }
    }

    fn paths(&self) -> Vec<Path> {
        match self {
            Index::Declared(indexer) => indexer.spec.paths(),
            Index::Undeclared(rule) => rule.fields.iter().map(|(path, _)| path.clone()).collect(),
        }
    }
}

/// All the unique indexes that a write would meet, declared or not.
pub(crate) struct UniqueValues {
    collection: CollectionContext,
    indexes: Vec<Index>,
    /// The collections whose documents count, and have yet to be read.
    unread: Vec<CollectionContext>,
    /// How many documents have each entry.
    holders: HashMap<Digest, u32>,
}

impl UniqueValues {
    /// The documents of the `arriving` collections count as its own.
    pub async fn of(
        collection: &CollectionContext,
        arriving: &[CollectionContext],
    ) -> Result<UniqueValues> {
        let declared = &collection.schema().def().indexes;
        let store = collection.store();
        let undeclared = store
            .undeclared_unique_indexes(collection.target(), declared)
            .await?;

        let mut indexes = Vec::new();
        for spec in declared.iter().filter(|spec| spec.is_unique) {
            indexes.push(Index::Declared(Box::new(Indexer::new(spec.clone())?)));
        }
        for rule in undeclared.into_iter().filter_map(Rule::new) {
            indexes.push(Index::Undeclared(Box::new(rule)));
        }

        Ok(UniqueValues {
            collection: collection.clone(),
            indexes,
            unread: [std::slice::from_ref(collection), arriving].concat(),
            holders: HashMap::default(),
        })
    }

    /// Puts the stored fields `new` in place of `old`, unless an index refuses that as a duplicate.
    pub async fn replace(&mut self, old: View<'_>, new: View<'_>) -> Result<()> {
        // Most changes leave the unique values alone, and then nothing need be read.
        if self
            .indexes
            .iter()
            .all(|index| index.entries(old) == index.entries(new))
        {
            return Ok(());
        }
        self.read_stored().await?;

        for index in &self.indexes {
            let own = index.entries(old);
            let is_taken = |entry: &Digest| {
                !own.contains(entry) && self.holders.get(entry).is_some_and(|&count| count > 0)
            };
            if index.entries(new).iter().any(is_taken) {
                return Err(self.collection.duplicate(&index.paths(), new));
            }
        }

        for entry in self.indexes.iter().flat_map(|index| index.entries(old)) {
            let count = self.holders.entry(entry).or_default();
            *count = count.saturating_sub(1);
        }
        self.add(new);
        Ok(())
    }

    async fn read_stored(&mut self) -> Result<()> {
        while let Some(collection) = self.unread.pop() {
            let mut batches = fetch::everything(&collection).await?;
            while let Some(batch) = batches.try_next().await? {
                for stored in batch {
                    self.add(stored.fields.view());
                }
            }
        }
        Ok(())
    }

    fn add(&mut self, fields: View<'_>) {
        for entry in self.indexes.iter().flat_map(|index| index.entries(fields)) {
            *self.holders.entry(entry).or_default() += 1;
        }
    }
}
