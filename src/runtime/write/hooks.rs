//! When a program's hooks run.

use std::panic::{AssertUnwindSafe, resume_unwind};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use crate::runtime::context::{Announcement, CollectionContext, LoadedDocument};
use crate::value::Value;
use crate::{Result, Schema};

/// The fields as the hooks of `class` leave them. `None` if it has no such hook.
pub(super) fn before_save(
    collection: &CollectionContext,
    class: &Schema,
    fields: &Value,
) -> Result<Option<Value>> {
    let db = collection.db();
    if !db.hooks_of(class).any(|hooks| hooks.may_change_fields()) {
        return Ok(None);
    }

    let mut document = fields.view().to_document();
    for hooks in db.hooks_of(class) {
        hooks.before_save(&mut document)?;
    }
    Ok(Some(Value::from_document(&document)?))
}

pub(super) fn before_delete(
    collection: &CollectionContext,
    class: &Schema,
    doomed: &LoadedDocument,
) -> Result<()> {
    for hooks in collection.db().hooks_of(class) {
        hooks.before_delete(collection, doomed)?;
    }
    Ok(())
}

/// Tells the hooks of each document's type now, or in a transaction once that commits.
pub(super) async fn announce(collection: &CollectionContext, stored: Vec<(Schema, Announcement)>) {
    let db = collection.db();
    let mut calls = Vec::new();
    for (class, announcement) in stored {
        for hooks in db.hooks_of(&class) {
            calls.extend(hooks.after_write(collection, &announcement));
        }
    }

    match db.open_transaction() {
        Some(transaction) => transaction.after_commit(calls),
        None => run_all(calls).await,
    }
}

/// One hook's panic must not cost the others their call, so it is passed on only at the end.
pub(super) async fn run_all(calls: Vec<BoxFuture<'static, ()>>) {
    let mut first_panic = None;
    for call in calls {
        if let Err(panic) = AssertUnwindSafe(call).catch_unwind().await {
            first_panic.get_or_insert(panic);
        }
    }
    if let Some(panic) = first_panic {
        resume_unwind(panic);
    }
}
