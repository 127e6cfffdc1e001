//! Foreseeing what the unique indexes that the schema does not declare will refuse.
//!
//! Such an index may serve no query of ours, so its entries are worked out from one reading of the
//! collection, and not looked up batch by batch.

use futures_util::TryStreamExt;

use super::unique::Claim;
use crate::runtime::context::batch::{Digest, digest_of};
use crate::runtime::context::{CollectionContext, fetch};
use crate::runtime::edit::unique_values::Rule;
use crate::value::{Value, View};
use crate::{Error, Result};

#[derive(Default)]
pub(super) struct Undeclared {
    rules: Vec<Rule>,
    /// The id of the stored document that has each entry.
    holders: foldhash::HashMap<Digest, Digest>,
}

impl Undeclared {
    pub async fn load(collection: &CollectionContext) -> Result<Undeclared> {
        let declared = &collection.schema().def().indexes;
        let store = collection.store();
        let indexes = store
            .undeclared_unique_indexes(collection.target(), declared)
            .await?;

        let mut undeclared = Undeclared {
            rules: indexes.into_iter().filter_map(Rule::new).collect(),
            ..Undeclared::default()
        };
        if undeclared.is_empty() {
            return Ok(undeclared);
        }

        let mut batches = fetch::everything(collection).await?;
        while let Some(batch) = batches.try_next().await? {
            for stored in batch {
                for claim in undeclared.claims_of(stored.fields.view()) {
                    let id = digest_of(stored.id());
                    undeclared.holders.insert(claim.digest, id);
                }
            }
        }
        Ok(undeclared)
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    pub fn claims_of(&self, fields: View<'_>) -> Vec<Claim> {
        let mut claims = Vec::new();
        for rule in &self.rules {
            for digest in rule.entries(fields) {
                let paths = rule.fields.iter().map(|(path, _)| path.clone()).collect();
                claims.push(Claim { paths, digest });
            }
        }
        claims
    }

    pub fn holder_of(&self, claim: &Claim) -> Option<Digest> {
        self.holders.get(&claim.digest).copied()
    }

    /// Takes a deletion into account. To an index that counts absent values, all tombstones are alike.
    pub fn delete(&mut self, collection: &CollectionContext, fields: View<'_>) -> Result<()> {
        let id = fields.get("_id").unwrap_or(View::NULL);
        let tombstone = Value::from_entries([("_id", id)]);
        for rule in &self.rules {
            for entry in rule.entries(fields) {
                self.holders.remove(&entry);
            }
            for entry in rule.entries(tombstone.view()) {
                if self.holders.insert(entry, digest_of(id)).is_some() {
                    return Err(Error::Refused(format!(
                        "cannot delete {}: the unique index `{}` of {} counts absent values, so it refuses a second deleted document; declare the field `index: unique`, and `indexes --apply` replaces it",
                        collection.label(id),
                        rule.name,
                        collection.name()
                    )));
                }
            }
        }
        Ok(())
    }
}
