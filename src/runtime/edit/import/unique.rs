//! Foreseeing what the unique indexes will refuse.

use futures_util::TryStreamExt;

use crate::Result;
use crate::query::{Direction, distinct_values, index_keys};
use crate::runtime::context::CollectionContext;
use crate::runtime::context::batch::{Digest, digest, digest_of};
use crate::schema::IndexSpec;
use crate::store::Select;
use crate::value::{Builder, Path, Tag, Value, View, key_of};

/// A value that only one document may have.
pub(super) struct Claim {
    /// The stored paths that it is made of.
    pub paths: Vec<Path>,
    pub digest: Digest,
}

impl Claim {
    /// The claim on a value of the import's own key.
    pub fn of_key(stored_paths: Vec<Path>, value: View<'_>) -> Claim {
        // Claims are told apart by the number of their index, and no index has this one.
        const NO_INDEX: u8 = u8::MAX;
        Claim::new(stored_paths, NO_INDEX, &key_of(value))
    }

    fn new(paths: Vec<Path>, index_number: u8, key: &[u8]) -> Claim {
        let digest = digest(&[&[index_number], key].concat());
        Claim { paths, digest }
    }
}

/// The entries that the stored `fields` would have in the unique indexes.
pub(super) fn claims_of(collection: &CollectionContext, fields: View<'_>) -> Vec<Claim> {
    let mut claims = Vec::new();
    for (number, index) in collection.schema().def().indexes.iter().enumerate() {
        if !index.is_unique || !has_every_value(index, fields) {
            continue;
        }

        let paths: Vec<Path> = index.keys.iter().map(|(path, _)| path.clone()).collect();
        let ascending: Vec<(Path, Direction)> = paths
            .iter()
            .map(|path| (path.clone(), Direction::Ascending))
            .collect();
        // A document that cannot be indexed is refused when it is written.
        let Ok(entries) = index_keys(fields, &ascending) else {
            continue;
        };
        for key in entries.keys {
            claims.push(Claim::new(paths.clone(), number as u8, &key));
        }
    }
    claims
}

/// A unique index counts a document only if it has a value, not null, at each of its paths.
fn has_every_value(index: &IndexSpec, fields: View<'_>) -> bool {
    index.keys.iter().all(|(path, _)| {
        let values = distinct_values(fields, path);
        values.iter().any(|value| !value.is_null())
    })
}

/// For each claim that `bodies` may make and a stored document has, that document's id.
pub(super) async fn holders(
    collection: &CollectionContext,
    bodies: &[View<'_>],
) -> Result<foldhash::HashMap<Digest, Digest>> {
    let mut holders = foldhash::HashMap::default();
    if bodies.is_empty() {
        return Ok(holders);
    }

    for index in &collection.schema().def().indexes {
        if !index.is_unique {
            continue;
        }
        let select = Select {
            filter: Some(sharing_a_value(index, bodies)),
            needs_primary: true,
            ..Select::default()
        };

        let store = collection.store();
        let mut batches = store.select(collection.target(), select).await?;
        while let Some(batch) = batches.try_next().await? {
            for stored in batch {
                for claim in claims_of(collection, stored.fields.view()) {
                    holders.insert(claim.digest, digest_of(stored.id()));
                }
            }
        }
    }
    Ok(holders)
}

/// A filter that finds at least the documents that would clash with one of `bodies` in `index`.
fn sharing_a_value(index: &IndexSpec, bodies: &[View<'_>]) -> Value {
    let mut filter = Builder::doc();
    for (path, _) in &index.keys {
        let mut values = Builder::list();
        for body in bodies {
            for value in distinct_values(*body, path) {
                // To `$in` these are not plain values.
                if !matches!(
                    value.tag,
                    Tag::Null | Tag::Undefined | Tag::RegularExpression
                ) {
                    values.push(value);
                }
            }
        }
        filter = filter.with(&path.to_string(), Builder::doc().with("$in", values));
    }
    filter.finish()
}
