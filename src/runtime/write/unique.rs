//! Writing to a collection whose documents keep a declared index from being built.
//!
//! Those documents must be open to mending and deleting, or the index could never be built. So changes
//! and deletions go ahead, and are held to uniqueness here. A new document that the index would have to
//! vouch for is refused, with what is in the way.

use foldhash::{HashMap, HashSet};
use futures_util::TryStreamExt;
use indexmap::IndexMap;

use super::stage::StagedChange;
use crate::codec::json;
use crate::query::distinct_values;
use crate::runtime::context::CollectionContext;
use crate::runtime::context::batch::{Digest, digest, digest_of};
use crate::schema::IndexSpec;
use crate::store::{Batches, Indexer, Obstacle, Select, StoredDocument, UnbuiltIndex};
use crate::value::{Builder, Tag, Value, View};
use crate::{Error, IndexState, Result};

/// How many shared values a refusal names, and how many documents for each.
const MOST_VALUES: usize = 20;
const MOST_DOCUMENTS: usize = 10;

/// Makes the collection ready for `changes`, or refuses them all.
pub(super) async fn prepare_for(
    collection: &CollectionContext,
    changes: &[StagedChange],
) -> Result<()> {
    // Before anything is refused on the strength of an earlier try: the obstacle may have gone since.
    let earlier = collection.last_unbuilt_indexes();
    let unbuilt = if earlier.iter().any(|index| is_barring(index, changes)) {
        collection.build_indexes().await?
    } else {
        collection.unbuilt_indexes().await?
    };

    for index in &unbuilt {
        if is_barring(index, changes)
            && let Some(error) = explain_obstacle(collection, index).await?
        {
            return Err(error);
        }
        if index.spec.is_unique {
            check_claims(collection, &index.spec, changes).await?;
        }
    }
    Ok(())
}

/// Whether any of the changes brings in a document that needs the index.
fn is_barring(index: &UnbuiltIndex, changes: &[StagedChange]) -> bool {
    let mut newcomers = changes
        .iter()
        .filter(|change| body_before(change).is_none())
        .filter_map(|change| change.body.as_ref());
    match (&index.obstacle, Indexer::new(index.spec.clone())) {
        (Obstacle::Duplicates, Ok(indexer)) => {
            newcomers.any(|body| !indexer.claims_of(body.view()).is_empty())
        }
        _ => newcomers.next().is_some(),
    }
}

fn body_before(change: &StagedChange) -> Option<View<'_>> {
    change.prior.as_ref()?.stored.body()
}

/// Refuses a change that would add to the duplicates. A value that a document has already, it may keep.
async fn check_claims(
    collection: &CollectionContext,
    spec: &IndexSpec,
    changes: &[StagedChange],
) -> Result<()> {
    let indexer = Indexer::new(spec.clone())?;
    let mut claimants = HashMap::default();
    for change in changes {
        let Some(body) = change.body.as_ref().map(Value::view) else {
            continue;
        };
        let held = body_before(change).map_or_else(Vec::new, |old| indexer.claims_of(old));
        for key in indexer.claims_of(body) {
            if !held.contains(&key) && claimants.insert(key, body).is_some() {
                return Err(collection.duplicate(&spec.paths(), body));
            }
        }
    }
    if claimants.is_empty() {
        return Ok(());
    }

    let bodies: Vec<View<'_>> = claimants.values().copied().collect();
    let mut batches = possible_clashes(collection, spec, &bodies).await?;
    while let Some(batch) = batches.try_next().await? {
        for stored in batch {
            for key in indexer.claims_of(stored.fields.view()) {
                if let Some(&body) = claimants.get(&key) {
                    return Err(collection.duplicate(&spec.paths(), body));
                }
            }
        }
    }
    Ok(())
}

/// At least the stored documents that would clash with one of `bodies` in `index`.
pub(crate) async fn possible_clashes(
    collection: &CollectionContext,
    index: &IndexSpec,
    bodies: &[View<'_>],
) -> Result<Batches<StoredDocument>> {
    let mut filter = sharing_a_value(index, bodies);
    // Without its `where`, a partial index would not be used.
    if let Some(partial) = &index.filter {
        let both = Value::list([filter.view(), partial.view()]);
        filter = Builder::doc().with("$and", both).finish();
    }
    let select = Select {
        filter: Some(filter),
        collation: index.collation.clone(),
        needs_primary: true,
        ..Select::default()
    };
    collection.store().select(collection.target(), select).await
}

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

/// Builds `indexes` on the collection, or fails with what is in the way of one.
pub(crate) async fn build_all(collection: &CollectionContext, indexes: &[IndexSpec]) -> Result<()> {
    let unbuilt = collection
        .store()
        .prepare(collection.target(), indexes)
        .await?;
    let Some(index) = unbuilt.first() else {
        return Ok(());
    };
    Err(explain_obstacle(collection, index)
        .await?
        .unwrap_or_else(|| {
            cannot_build(collection, &index.spec, "none was found on a second look")
        }))
}

/// `None` if the duplicates are gone.
async fn explain_obstacle(
    collection: &CollectionContext,
    index: &UnbuiltIndex,
) -> Result<Option<Error>> {
    if let Obstacle::Other(error) = &index.obstacle {
        return Ok(Some(error.clone()));
    }
    name_duplicates(collection, &index.spec, &[]).await
}

/// Refuses now, and without a write, a call that would delete the ids in `doomed` and then be refused
/// a new document.
pub(crate) async fn foresee_duplicates(
    collection: &CollectionContext,
    doomed: &[Value],
) -> Result<()> {
    let declared = &collection.schema().def().indexes;
    if !declared.iter().any(|spec| spec.is_unique) {
        return Ok(());
    }

    let statuses = collection
        .store()
        .indexes(collection.target(), declared)
        .await?;
    for (spec, status) in declared.iter().zip(statuses) {
        if spec.is_unique
            && status.state == IndexState::Missing
            && let Some(error) = name_duplicates(collection, spec, doomed).await?
        {
            return Err(error);
        }
    }
    Ok(())
}

async fn name_duplicates(
    collection: &CollectionContext,
    spec: &IndexSpec,
    ignored_ids: &[Value],
) -> Result<Option<Error>> {
    let groups = duplicates(collection, spec, ignored_ids).await?;
    if groups.is_empty() {
        return Ok(None);
    }

    let mut named: Vec<String> = groups
        .iter()
        .take(MOST_VALUES)
        .map(Group::describe)
        .collect();
    if groups.len() > MOST_VALUES {
        named.push("and more".to_owned());
    }
    Ok(Some(cannot_build(collection, spec, &named.join("; "))))
}

fn cannot_build(collection: &CollectionContext, spec: &IndexSpec, duplicates: &str) -> Error {
    Error::Refused(format!(
        "cannot build the unique index `{}`: documents in {} already share a value ({duplicates}); change or delete all but one of each",
        spec.name(),
        collection.name()
    ))
}

/// Documents that share one key.
struct Group {
    /// What one of them has at the index's paths.
    values: String,
    first_ids: Vec<String>,
    size: usize,
}

impl Group {
    fn starting_with(id: View<'_>, spec: &IndexSpec, fields: View<'_>) -> Group {
        let mut values = Vec::new();
        for (path, _) in &spec.keys {
            values.extend(distinct_values(fields, path).into_iter().map(json::show));
        }
        Group {
            values: values.join(", "),
            first_ids: vec![json::show(id)],
            size: 1,
        }
    }

    fn add(&mut self, id: View<'_>) {
        self.size += 1;
        if self.size <= MOST_DOCUMENTS {
            self.first_ids.push(json::show(id));
        }
    }

    fn describe(&self) -> String {
        let mut text = format!("{} in the ids {}", self.values, self.first_ids.join(", "));
        if self.size > MOST_DOCUMENTS {
            text += &format!(" and {} more", self.size - MOST_DOCUMENTS);
        }
        text
    }
}

/// It stops soon after it has more than can be named.
async fn duplicates(
    collection: &CollectionContext,
    spec: &IndexSpec,
    ignored_ids: &[Value],
) -> Result<Vec<Group>> {
    let ignored: HashSet<Digest> = ignored_ids.iter().map(|id| digest_of(id.view())).collect();
    let indexer = Indexer::new(spec.clone())?;
    let mut first_holders: HashMap<Digest, Value> = HashMap::default();
    let mut groups: IndexMap<Digest, Group> = IndexMap::new();

    let select = Select {
        needs_primary: true,
        ..Select::default()
    };
    let mut batches = collection
        .store()
        .select(collection.target(), select)
        .await?;
    while groups.len() <= MOST_VALUES
        && let Some(batch) = batches.try_next().await?
    {
        for stored in &batch {
            let id = stored.id();
            if ignored.contains(&digest_of(id)) {
                continue;
            }
            for key in indexer.claims_of(stored.fields.view()) {
                let key = digest(&key);
                let first = first_holders.entry(key).or_insert_with(|| id.to_value());
                if digest_of(first.view()) != digest_of(id) {
                    let start = || Group::starting_with(first.view(), spec, stored.fields.view());
                    groups.entry(key).or_insert_with(start).add(id);
                }
            }
        }
    }
    Ok(groups.into_values().collect())
}
