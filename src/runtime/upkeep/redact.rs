//! Erasing one path from a document and from its history.
//!
//! First a revision removes the live value and names the path; then the older revisions are
//! rewritten. So a redaction that stops between the two can be found, and finished.

use std::sync::Arc;

use bson::Bson;

use super::erase::check_erasable;
use super::redact_history::{RedactionExtent, count_in_every_life, redact_history};
use super::redacted_keys::{check_escapes, key_that_stays};
use super::unused_files::{ErasedFiles, ObjectIds, collect_object_ids};
use crate::revision::{self, Redaction, RevisionKind, mark_path, without_marks};
use crate::runtime::context::{
    CollectionContext, Erased, Listener, LoadedDocument, Operation, Retries, Written, fetch,
};
use crate::runtime::past::fork::find_fork;
use crate::runtime::past::ledger::{ALL_VERSIONS, Ledger};
use crate::runtime::past::names::stored_path;
use crate::runtime::write::commit::commit_one;
use crate::runtime::write::outside::{load_even_if_vanished, record_one_as_found};
use crate::runtime::write::send::Attempt;
use crate::runtime::write::stage::StagedChange;
use crate::runtime::write::versions::check_not_newer;
use crate::schema::{CLASS_KEY, Kind};
use crate::store::{Order, StoredDocument};
use crate::validate::parse_path;
use crate::value::{Path, View, index_of, key_text};
use crate::{Error, Result};

/// The path to erase, in the forms that it is needed in.
struct ErasedPath<'a> {
    text: &'a str,
    declared: Path,
    stored: Path,
}

pub(crate) async fn redact(
    collection: &CollectionContext,
    id: &Bson,
    text: &str,
    mut listener: Listener,
) -> Result<Written> {
    let db = collection.db();
    check_erasable(db)?;
    let path = ErasedPath {
        text,
        declared: parse_path(text)?,
        stored: stored_path(collection, text)?.0,
    };

    let mut operation = Operation::begin(db)?;
    let mut retries = Retries::new();
    let mut extent = RedactionExtent {
        paths: vec![path.stored.clone()],
        schema_version: collection.type_version(),
        through: 0,
    };
    let mut files = ErasedFiles::default();
    let (after, erased) = loop {
        let current = load_with_history(collection, id).await?;
        check_not_newer(collection, &current.stored)?;
        check_redactable(collection, &path, current.stored.fields.view())?;

        let mut change = stage_redaction(collection, &current, &path.stored);
        let is_live_value = change
            .body
            .as_ref()
            .is_some_and(|body| body != current.current_fields());
        let erased = Erased {
            documents: is_live_value.into(),
            revisions: count_in_every_life(collection, &current.stored, &extent).await?,
        };
        // Finding nothing is an answer, and is recorded, unless the path looks like a slip.
        if erased == Erased::default() {
            check_escapes(collection, text, &path.stored, &current.stored).await?;
            check_known(collection, &path, &current.stored).await?;
        }

        // A file that another program put there was never in a revision.
        let mut live_ids = ObjectIds::default();
        collect_object_ids(current.stored.fields.view(), &mut live_ids);
        files.note(db, live_ids).await?;

        match commit_one(collection, &mut operation, &mut change).await? {
            Attempt::Stored(saved) => break (saved.stored, erased),
            Attempt::Stale => retries.after(collection.conflict(&current.stored)).await?,
        }
    };

    extent.through = after.version();
    redact_history(collection, &after, &extent, &mut files).await?;
    files.delete_unused(db).await?;

    let key = key_that_stays(collection, after.id(), &path.declared);
    listener.tell(Vec::from_iter(key));
    Ok(Written {
        erased,
        ..operation.report(1)
    })
}

/// The document, once its history is within reach: Python's is converted, a fork is mended, and a
/// deletion by another program has its tombstone.
pub(super) async fn load_with_history(
    collection: &CollectionContext,
    id: &Bson,
) -> Result<LoadedDocument> {
    if let Some(stored) = fetch::find_stored(collection, id).await?
        && (stored.is_from_python || find_fork(collection, &stored).await?.is_some())
    {
        let operation = Operation::unattributed(collection.db());
        record_one_as_found(collection, operation, &stored).await?;
    }
    load_even_if_vanished(collection, id).await
}

/// It is not validated, and runs no hook: an erasure must not be refusable.
fn stage_redaction(
    collection: &CollectionContext,
    current: &LoadedDocument,
    path: &Path,
) -> StagedChange {
    let stored = &current.stored;
    let fields = current.current_fields();

    // A document whose migration fails keeps its old names.
    let today = collection.type_version();
    let version_of_fields = if stored.is_live && current.upgraded().is_none() {
        stored.schema_version()
    } else {
        today
    };
    let paths = collection
        .schema()
        .former_paths(path, today, version_of_fields);

    let mut marked = fields.clone();
    for path in &paths {
        marked = mark_path(marked.view(), path.parts());
    }
    let body = without_marks(marked.view(), None).filter(|_| stored.is_live);
    StagedChange {
        redactions: in_every_version(paths),
        ..StagedChange::unchecked(collection.schema(), current, body, RevisionKind::Redact)
    }
}

pub(super) fn in_every_version(paths: Vec<Path>) -> Vec<Redaction> {
    paths
        .into_iter()
        .map(|path| Redaction {
            path,
            versions: 0..=u64::MAX,
        })
        .collect()
}

fn check_redactable(
    collection: &CollectionContext,
    path: &ErasedPath<'_>,
    fields: View<'_>,
) -> Result<()> {
    let first = path.stored.parts().first();
    if first.is_none_or(|first| first == "_id" || first == CLASS_KEY) {
        return Err(Error::Usage(
            "a document's id and type cannot be redacted; `purge` removes it whole".into(),
        ));
    }

    for (depth, part) in path.declared.parts().iter().enumerate() {
        if key_text(part).is_some() && names_an_item(collection, path, depth, fields) {
            return Err(Error::Usage(format!(
                "one item alone cannot be redacted; leave `{part}` out of `{}` to redact every item",
                path.text
            )));
        }
        let is_position = index_of(part).is_some() || part == "$" || part.starts_with("$[");
        if is_position && has_list_at(collection, path, depth, fields) {
            return Err(Error::Usage(format!(
                "an item's index changes over time, so `{}` cannot be redacted; leave the index out to redact every item",
                path.text
            )));
        }
    }
    Ok(())
}

/// Whether the part of `path` at `depth` is an item's key, and not a field of items such as `@id`.
fn names_an_item(
    collection: &CollectionContext,
    path: &ErasedPath<'_>,
    depth: usize,
    fields: View<'_>,
) -> bool {
    let to_item = Path::from_iter(&path.declared.parts()[..=depth]);
    let stored = Path::from_iter(path.stored.parts().iter().take(depth));
    let part = &path.declared.parts()[depth];
    match fields
        .at(&stored)
        .filter(|list| list.is_list() && !list.is_empty())
    {
        Some(list) => list.items().all(|item| item.get(part).is_none()),
        None => collection.schema().with_any_item(&to_item) != to_item,
    }
}

/// Whether the schema or the document has a list at the first `depth` parts of `path`.
fn has_list_at(
    collection: &CollectionContext,
    path: &ErasedPath<'_>,
    depth: usize,
    fields: View<'_>,
) -> bool {
    let stored = Path::from_iter(path.stored.parts().iter().take(depth));
    if fields.at(&stored).is_some_and(View::is_list) {
        return true;
    }

    let model = collection.model();
    let declared = Path::from_iter(&path.declared.parts()[..depth]);
    let Ok(place) = model.resolve(collection.root(), &declared) else {
        return false;
    };
    let mut alternatives = place.nodes.iter().flat_map(|&at| model.alternatives(at));
    alternatives.any(|node| matches!(model.nodes[node].kind, Kind::List(_)))
}

/// A path that the schema lacks may have had values once. One that never did is a slip.
async fn check_known(
    collection: &CollectionContext,
    path: &ErasedPath<'_>,
    stored: &Arc<StoredDocument>,
) -> Result<()> {
    let model = collection.model();
    let Err(unknown) = model.resolve(collection.root(), &path.declared) else {
        return Ok(());
    };

    let has_value = mark_path(stored.fields.view(), path.stored.parts()) != stored.fields;
    if has_value || has_ever_had_value(collection, &path.stored, stored).await? {
        return Ok(());
    }
    Err(Error::Usage(unknown))
}

async fn has_ever_had_value(
    collection: &CollectionContext,
    path: &Path,
    stored: &Arc<StoredDocument>,
) -> Result<bool> {
    let schema = collection.schema();
    for ledger in Ledger::of_every_life(collection, stored.id(), Some(stored)).await? {
        let mut walk = ledger.walk(ALL_VERSIONS, Order::OldestFirst);
        while let Some(mut record) = walk.next_despite_gaps().await? {
            let mut erased = record.redacted.iter();
            let was_redacted = erased.any(|erased| path.parts().starts_with(erased.parts()));

            let names = schema.former_paths(path, collection.type_version(), record.schema);
            if was_redacted || revision::redact(&mut record, &in_every_version(names)) {
                return Ok(true);
            }
        }
    }
    Ok(false)
}
