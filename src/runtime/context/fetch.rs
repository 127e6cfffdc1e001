//! Reading documents by id, as the newest write left them.

use std::sync::Arc;

use bson::Bson;

use super::collection::CollectionContext;
use super::loaded::LoadedDocument;
use super::trace;
use crate::Result;
use crate::store::{Batches, Select, StoredDocument};
use crate::value::{Key, Path, Value, View, key_of};

/// The id as the schema would convert it, and then as it was given if that differs. Another
/// program may have stored either.
pub(crate) fn spellings(collection: &CollectionContext, id: &Bson) -> Result<Vec<Value>> {
    let given = Value::from_bson(id)?;
    let model = collection.model();
    let converted = model.convert_operand(model.id_node(collection.schema().id), given.view());

    if converted == given {
        Ok(vec![given])
    } else {
        Ok(vec![converted, given])
    }
}

/// The id that text stands for. Of the readings that it has, one that is stored wins.
pub(crate) async fn parse_id(collection: &CollectionContext, text: &str) -> Result<Bson> {
    let schema = collection.schema();
    let id_path = Path::from_iter([schema.id_name()]);
    let typed = schema.parse_value(&id_path.to_string(), text)?;

    for id in [typed.clone(), text.into()] {
        if let Some(stored) = find_stored(collection, &id).await? {
            return Ok(stored.id().to_bson());
        }
    }
    Ok(spellings(collection, &typed)?[0].view().to_bson())
}

/// Every document of the stored collection, tombstones too.
pub(crate) async fn everything(collection: &CollectionContext) -> Result<Batches<StoredDocument>> {
    let select = Select {
        with_tombstones: true,
        needs_primary: true,
        ..Select::default()
    };
    collection.store().select(collection.target(), select).await
}

/// The document or tombstone with exactly this id, of any type of the family.
pub(crate) async fn stored_by_id(
    collection: &CollectionContext,
    id: View<'_>,
) -> Result<Option<Arc<StoredDocument>>> {
    let ids = vec![id.to_value()];
    let mut found = collection.store().fetch(collection.target(), ids).await?;
    Ok(found.pop().map(Arc::new))
}

/// The same for an id that a caller gave, in any of its [`spellings`].
pub(crate) async fn find_stored(
    collection: &CollectionContext,
    id: &Bson,
) -> Result<Option<Arc<StoredDocument>>> {
    collection.check_moved().await?;
    let spellings = spellings(collection, id)?;
    trace::note_id(spellings[0].view());
    for id in spellings {
        if let Some(stored) = stored_by_id(collection, id.view()).await? {
            return Ok(Some(stored));
        }
    }
    Ok(None)
}

/// A live document of this type, or a tombstone, which has no type.
pub(crate) async fn load_any(collection: &CollectionContext, id: &Bson) -> Result<LoadedDocument> {
    match find_stored(collection, id).await? {
        Some(stored) if stored.body().is_none_or(|body| collection.includes(body)) => {
            collection.load(stored)
        }
        _ => Err(collection.not_found(id)),
    }
}

pub(crate) async fn load_live(collection: &CollectionContext, id: &Bson) -> Result<LoadedDocument> {
    let loaded = load_any(collection, id).await?;
    if !loaded.stored.is_live {
        return Err(collection.not_found(id));
    }
    Ok(loaded)
}

/// Those of `ids` that are stored, live or deleted, by the key of their id.
pub(crate) async fn load_many(
    collection: &CollectionContext,
    ids: Vec<Value>,
) -> Result<foldhash::HashMap<Key, LoadedDocument>> {
    let mut found = foldhash::HashMap::default();
    if ids.is_empty() {
        return Ok(found);
    }

    let documents = collection.store().fetch(collection.target(), ids).await?;
    found.reserve(documents.len());
    for stored in documents {
        found.insert(key_of(stored.id()), collection.load(stored)?);
    }
    Ok(found)
}

/// The whole document as it is now, or a conflict if a revision was added since `known` was read.
/// Another program's edit adds none, so the fields may differ.
pub(crate) async fn reread(
    collection: &CollectionContext,
    known: &LoadedDocument,
) -> Result<LoadedDocument> {
    let found = stored_by_id(collection, known.stored.id()).await?;
    match found.map(|stored| collection.load(stored)).transpose()? {
        Some(found) if found.stored.is_live && found.stored.head == known.stored.head => Ok(found),
        _ => Err(collection.conflict(&known.stored)),
    }
}
