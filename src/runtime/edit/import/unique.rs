//! Foreseeing what the unique indexes will refuse.

use futures_util::TryStreamExt;

use crate::Result;
use crate::runtime::context::CollectionContext;
use crate::runtime::context::batch::{Digest, digest, digest_of};
use crate::runtime::write::unique::possible_clashes;
use crate::store::Indexer;
use crate::value::{Path, View, key_of};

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
        if index.is_unique
            && let Ok(indexer) = Indexer::new(index.clone())
        {
            for key in indexer.claims_of(fields) {
                claims.push(Claim::new(index.paths(), number as u8, &key));
            }
        }
    }
    claims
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

        let mut batches = possible_clashes(collection, index, bodies).await?;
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
