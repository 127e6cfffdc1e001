//! Deleting the documents that the input lacks.

use futures_util::TryStreamExt;

use super::undeclared::Undeclared;
use crate::runtime::context::batch::{BATCH_DOCUMENTS, Digest, digest_of};
use crate::runtime::context::{CollectionContext, Operation, Retries, fetch};
use crate::runtime::edit::apply::{Applied, apply_plan};
use crate::runtime::edit::delete_rules::{PlannedChange, has_delete_rules, plan_deletion};
use crate::runtime::read::query::QuerySpec;
use crate::runtime::write::approve::{Foresight, ask_hooks};
use crate::runtime::write::revision::date_after;
use crate::value::{Builder, Value};
use crate::{Error, Result};

/// The ids of the live documents that the input does not name.
pub(super) async fn absent_from(
    collection: &CollectionContext,
    named_ids: &foldhash::HashSet<Digest>,
    allows_mass_delete: bool,
) -> Result<Vec<Value>> {
    let mut select = QuerySpec::all(collection).select()?;
    select.projection = Some(Builder::doc().with("_id", 1).finish());
    select.needs_primary = true;

    let mut doomed = Vec::new();
    let mut total = 0;
    let store = collection.store();
    let mut batches = store.select(collection.target(), select).await?;
    while let Some(batch) = batches.try_next().await? {
        for stored in &batch {
            total += 1;
            if !named_ids.contains(&digest_of(stored.id())) {
                // A date that its deletion could not bear is refused now, before any write.
                date_after(collection, stored.head, stored.id(), None)?;
                doomed.push(stored.id().to_value());
            }
        }
    }

    // An input that was cut short looks just like this.
    let to_delete = doomed.len() as u64;
    if 2 * to_delete > total && !allows_mass_delete {
        return Err(Error::MassDelete { to_delete, total });
    }
    Ok(doomed)
}

/// What the deletions leave of the documents of the import's own collection that they touch, by
/// id: nothing, or the stored fields once a delete rule has changed them.
pub(super) type Aftermath = foldhash::HashMap<Digest, Option<Value>>;

/// Plans the deletions as [`delete_all`] will, and fails where that would.
pub(super) async fn rehearse(
    collection: &CollectionContext,
    operation: &Operation,
    ids: &[Value],
    undeclared: &mut Undeclared,
    targets: &mut Foresight,
) -> Result<Aftermath> {
    let mut aftermath = Aftermath::default();
    let can_be_refused = has_delete_rules(collection)
        || collection.db().has_hooks()
        || !undeclared.is_empty()
        || targets.is_needed();
    if !can_be_refused {
        aftermath.extend(ids.iter().map(|id| (digest_of(id.view()), None)));
        return Ok(aftermath);
    }

    // A cascade meets the indexes of other collections.
    let mut elsewhere = foldhash::HashMap::<String, Undeclared>::default();
    for ids in in_batches(collection, ids) {
        for planned in plan_for(collection, ids).await? {
            let PlannedChange {
                collection: theirs,
                change,
            } = planned;
            let Some(prior) = &change.prior else {
                continue;
            };
            date_after(&theirs, prior.stored.head, change.id.view(), None)?;
            ask_hooks(&theirs, operation, &change).await?;
            targets.note(&theirs, &change);

            let is_ours = theirs.name() == collection.name();
            if change.is_deletion() {
                if !is_ours && !elsewhere.contains_key(theirs.name()) {
                    elsewhere.insert(theirs.name().into(), Undeclared::load(&theirs).await?);
                }
                let indexes = elsewhere.get_mut(theirs.name()).unwrap_or(undeclared);
                indexes.delete(&theirs, prior.stored.fields.view())?;
            }
            if is_ours {
                aftermath.insert(digest_of(change.id.view()), change.body);
            }
        }
    }
    Ok(aftermath)
}

pub(super) async fn delete_all(
    collection: &CollectionContext,
    operation: &mut Operation,
    ids: &[Value],
) -> Result<()> {
    for ids in in_batches(collection, ids) {
        let mut retries = Retries::new();
        while let Applied::UpToConflict(conflict) =
            apply_plan(operation, plan_for(collection, ids).await?).await?
        {
            retries.after(conflict).await?;
        }
    }
    Ok(())
}

fn in_batches<'a>(
    collection: &CollectionContext,
    ids: &'a [Value],
) -> std::slice::Chunks<'a, Value> {
    // With delete rules all is planned at once, so that a `deny` is found before anything changes.
    if has_delete_rules(collection) {
        ids.chunks(usize::MAX)
    } else {
        ids.chunks(BATCH_DOCUMENTS)
    }
}

async fn plan_for(collection: &CollectionContext, ids: &[Value]) -> Result<Vec<PlannedChange>> {
    let found = fetch::load_many(collection, ids.to_vec()).await?;
    let live = found.into_values().filter(|old| old.stored.is_live);
    plan_deletion(collection, live.collect()).await
}
