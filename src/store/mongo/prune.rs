//! Prunes many documents at once, in the same steps as any [erasure](super::erase).

use std::collections::BTreeMap;

use super::command::{
    among, bytes, changing, empty_list, in_batches, list, literal, object, update,
};
use super::erase::{REWRITES, empty_pending_lists};
use super::layout::{FENCES, REVISIONS};
use super::server::Server;
use super::sharding::delete_surely;
use super::{Mongo, fences, python};
use crate::Result;
use crate::revision::RevisionKey;
use crate::store::{Baseline, LogPosition};
use crate::value::{Builder, Value};

/// Up to this many revisions of a document are deleted by key, in one statement with the others'.
/// A range takes a statement of its own, which the server plans.
const MOST_DELETED_BY_KEY: u64 = 16;
const KEY_BYTES: usize = size_of::<RevisionKey>();

pub(super) async fn run(store: &Mongo, collection: &str, baselines: &[Baseline]) -> Result<()> {
    let server = &store.server;
    for batch in in_batches(baselines, |baseline| baseline.id.bytes.len()) {
        let ids = Value::list(batch.iter().map(|baseline| baseline.id.view()));
        empty_pending_lists(store, collection, ids).await?;
    }

    // Nothing comes back for these two if this program dies, so they go before the fences.
    put_baselines(server, baselines).await?;
    if python::has_records(server).await? {
        store.ensure_python_index(server).await?;
        for baseline in baselines {
            let date = LogPosition::of(baseline.revision.view()).date;
            python::delete_through(server, collection, baseline.id.view(), date).await?;
        }
    }

    let floors: Vec<RevisionKey> = baselines.iter().map(|baseline| baseline.key).collect();
    fences::raise_floors(server, &floors).await?;
    delete_older(server, baselines).await?;
    close_fences(server, &floors).await
}

/// Each counts as a rewrite, so that a redaction which read the old revision starts again from it.
async fn put_baselines(server: &Server, baselines: &[Baseline]) -> Result<()> {
    let count_so_far = object(
        "$ifNull",
        list([Value::from(&*format!("${REWRITES}")), 0.into()]),
    );
    let counted = object(REWRITES, object("$add", list([count_so_far, 1_i64.into()])));

    for batch in in_batches(baselines, |baseline| baseline.revision.bytes.len() + 256) {
        let statements = batch.iter().map(|baseline| {
            let parts = list([literal(baseline.revision.view()), counted.clone()]);
            let replace = object("$replaceWith", object("$mergeObjects", parts));
            changing(object("_id", bytes(&baseline.key.0)), list([replace]))
        });
        let command = update(REVISIONS, list(statements));
        server.write_all(command).await?;
    }
    Ok(())
}

async fn delete_older(server: &Server, baselines: &[Baseline]) -> Result<()> {
    let mut keys = Vec::new();
    let mut long_histories = Vec::new();
    for baseline in baselines {
        let floor = baseline.key.version();
        if floor <= MOST_DELETED_BY_KEY {
            keys.extend((1..floor).map(|version| baseline.key.lineage().at(version)));
        } else {
            long_histories.push(baseline.key);
        }
    }

    for batch in in_batches(&keys, |_| KEY_BYTES) {
        let filter = object("_id", among(batch.iter().map(|key| bytes(&key.0))));
        delete_surely(server, REVISIONS, &[filter]).await?;
    }
    fences::clear_below(server, &long_histories).await
}

/// A fence whose floor a rival has raised further, or that has other work, stays open for that.
async fn close_fences(server: &Server, floors: &[RevisionKey]) -> Result<()> {
    let mut by_floor: BTreeMap<u64, Vec<Value>> = BTreeMap::new();
    for floor in floors {
        let fences = by_floor.entry(floor.version()).or_default();
        fences.push(bytes(&floor.lineage().0));
    }

    let mut statements = Vec::new();
    for (floor, ids) in by_floor {
        let filter = Builder::doc()
            .with("_id", among(ids))
            .with("floor", floor as i64)
            .with("unfinished", empty_list());
        let close = object("$unset", object("open", true));
        statements.push(changing(filter, close).with("multi", true).finish());
    }
    for batch in in_batches(&statements, |statement| statement.bytes.len()) {
        let statements = Value::list(batch.iter().map(Value::view));
        server.write_all(update(FENCES, statements)).await?;
    }
    Ok(())
}
