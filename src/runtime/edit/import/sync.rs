//! Deleting the documents that the input lacks.

use futures_util::TryStreamExt;

use crate::runtime::context::batch::{BATCH_DOCUMENTS, Digest, digest_of};
use crate::runtime::context::{CollectionContext, Operation, Retries, fetch};
use crate::runtime::edit::apply::{Applied, apply_plan};
use crate::runtime::edit::delete_rules::{has_delete_rules, plan_deletion};
use crate::runtime::read::query::QuerySpec;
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

pub(super) async fn delete_all(
    collection: &CollectionContext,
    operation: &mut Operation,
    ids: &[Value],
) -> Result<()> {
    // With delete rules all is planned at once, so that a `deny` is found before anything changes.
    if has_delete_rules(collection) && !ids.is_empty() {
        return delete_together(collection, operation, ids).await;
    }
    for batch in ids.chunks(BATCH_DOCUMENTS) {
        delete_together(collection, operation, batch).await?;
    }
    Ok(())
}

async fn delete_together(
    collection: &CollectionContext,
    operation: &mut Operation,
    ids: &[Value],
) -> Result<()> {
    let mut retries = Retries::new();
    loop {
        let found = fetch::load_many(collection, ids.to_vec()).await?;
        let live = found.into_values().filter(|old| old.stored.is_live);

        let plan = plan_deletion(collection, live.collect()).await?;
        match apply_plan(operation, plan).await? {
            Applied::Whole => return Ok(()),
            Applied::UpToConflict(conflict) => retries.after(conflict).await?,
        }
    }
}
