//! When a program's hooks run.

use std::sync::Arc;

use crate::runtime::context::{CollectionContext, LoadedDocument, WriteHooks};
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

pub(super) fn after_save(collection: &CollectionContext, saved: &LoadedDocument) {
    once_stored(collection, saved, |hooks, collection, document| {
        hooks.after_save(collection, document);
    });
}

pub(super) fn after_delete(collection: &CollectionContext, deleted: &LoadedDocument) {
    once_stored(collection, deleted, |hooks, collection, document| {
        hooks.after_delete(collection, document);
    });
}

/// Tells the hooks of the document's type now, or in a transaction once that commits.
fn once_stored(
    collection: &CollectionContext,
    document: &LoadedDocument,
    tell: fn(&dyn WriteHooks, &CollectionContext, &LoadedDocument),
) {
    let db = collection.db();
    let class = collection.schema().class_of(document.view());

    for hooks in db.hooks_of(&class) {
        let Some(transaction) = db.open_transaction() else {
            tell(&**hooks, collection, document);
            continue;
        };
        let hooks = Arc::clone(hooks);
        let collection = collection.clone();
        let document = document.clone();
        transaction.after_commit(move || tell(&*hooks, &collection, &document));
    }
}
