//! Writing to every match of a query, a batch at a time, among rivals.

use futures_util::TryStreamExt;

use super::commit::commit;
use super::positions::name_the_same_items;
use super::send::Attempt;
use super::stage::StagedChange;
use crate::Result;
use crate::runtime::context::batch::{Digest, digest_of, take_batch};
use crate::runtime::context::{CollectionContext, LoadedDocument, Operation, Retries};
use crate::store::{Select, gather};
use crate::value::{Builder, Path, Value, View};

type Ids = foldhash::HashSet<Digest>;

/// Writes what `stage` makes of each match, and tries again those that a rival changed first.
/// That is a conflict where one of the `positions` that it writes to has come to name another item.
/// Returns how many matched.
pub(crate) async fn rewrite_matches(
    collection: &CollectionContext,
    operation: &mut Operation,
    mut select: Select,
    positions: &[Path],
    stage: impl Fn(&LoadedDocument) -> Result<Option<StagedChange>>,
) -> Result<u64> {
    collection.prepare().await?;
    select.needs_primary = true;
    let filter = select.filter.as_ref().map_or(View::EMPTY_DOC, Value::view);
    let _turn = collection.take_turn(filter).await;

    let mut matched = Ids::default();
    loop {
        let mut lost_to_rivals = 0;
        let store = collection.store();
        let mut pages = store.select(collection.target(), select.clone()).await?;

        while let Some(mut page) = pages.try_next().await? {
            // A document that we change can move ahead in the index that is being walked.
            page.retain(|stored| matched.insert(digest_of(stored.id())));

            let mut page = page.into_iter();
            while page.len() > 0 {
                let mut batch = Vec::new();
                for stored in take_batch(&mut page, |stored| stored.fields.bytes.len()) {
                    batch.push(collection.load(stored)?);
                }
                for id in
                    rewrite_batch(collection, operation, &select, positions, batch, &stage).await?
                {
                    matched.remove(&id);
                    lost_to_rivals += 1;
                }
            }
        }

        // If one was asked for and a rival took that one, another may match.
        let looks_again = select.limit == Some(1) && lost_to_rivals == 1;
        if !looks_again {
            return Ok(matched.len() as u64);
        }
    }
}

/// Returns the documents that a rival changed so that they no longer match.
async fn rewrite_batch(
    collection: &CollectionContext,
    operation: &mut Operation,
    select: &Select,
    positions: &[Path],
    mut batch: Vec<LoadedDocument>,
    stage: &impl Fn(&LoadedDocument) -> Result<Option<StagedChange>>,
) -> Result<Ids> {
    let mut lost = Ids::default();
    let mut retries = Retries::new();

    loop {
        let mut changes = Vec::with_capacity(batch.len());
        for document in &batch {
            changes.extend(stage(document)?);
        }
        let outcomes = commit(collection, operation, &mut changes).await?;

        let mut stale = Vec::new();
        for (change, outcome) in changes.into_iter().zip(outcomes) {
            if let Attempt::Stale = outcome.or_refusal()? {
                stale.extend(change.prior);
            }
        }
        let Some(first) = stale.first() else {
            return Ok(lost);
        };
        retries.after(collection.conflict(&first.stored)).await?;

        batch = match_again(collection, select, &stale).await?;
        check_positions(collection, positions, &stale, &batch)?;
        let still_matching = ids_of(&batch);
        lost.extend(ids_of(&stale).difference(&still_matching));
    }
}

fn check_positions(
    collection: &CollectionContext,
    positions: &[Path],
    stale: &[LoadedDocument],
    fresh: &[LoadedDocument],
) -> Result<()> {
    if positions.is_empty() {
        return Ok(());
    }
    let stale: foldhash::HashMap<Digest, _> = stale
        .iter()
        .map(|old| (digest_of(old.stored.id()), old))
        .collect();
    for new in fresh {
        if let Some(old) = stale.get(&digest_of(new.stored.id()))
            && !name_the_same_items(collection.schema(), positions, old.view(), new.view())
        {
            return Err(collection.conflict(&old.stored));
        }
    }
    Ok(())
}

fn ids_of(documents: &[LoadedDocument]) -> Ids {
    let ids = documents.iter().map(|document| document.stored.id());
    ids.map(digest_of).collect()
}

/// Those of `documents` that match now, as they are now.
async fn match_again(
    collection: &CollectionContext,
    select: &Select,
    documents: &[LoadedDocument],
) -> Result<Vec<LoadedDocument>> {
    let ids = Value::list(documents.iter().map(|document| document.stored.id()));
    let is_among = Builder::doc().with("$in", ids);
    let has_id = Builder::doc().with("_id", is_among).finish();
    let both = Value::list(select.filter.iter().chain([&has_id]).map(Value::view));
    let select = Select {
        filter: Some(Builder::doc().with("$and", both).finish()),
        collation: select.collation.clone(),
        needs_primary: true,
        ..Select::default()
    };

    // Under a collation, `$in` also finds ids that differ only in case.
    let wanted = ids_of(documents);
    let mut found = Vec::new();
    let store = collection.store();
    for stored in gather(store.select(collection.target(), select).await?).await? {
        if wanted.contains(&digest_of(stored.id())) {
            found.push(collection.load(stored)?);
        }
    }
    Ok(found)
}
