//! Between the stored keys that revisions have, and the declared names that callers use.

use bson::Bson;

use crate::revision::{has_mark, without_marks};
use crate::runtime::context::CollectionContext;
use crate::schema::{ANY, Migration, Naming, NodeId};
use crate::validate::parse_path;
use crate::value::{Path, View};
use crate::{Error, Result};

/// The stored form of a declared path, and its node. A path that today's schema lacks is taken as
/// it is, since it may have had values once.
pub(crate) fn stored_path(collection: &CollectionContext, text: &str) -> Result<(Path, NodeId)> {
    let path = parse_path(text)?;
    match collection.schema().resolve_item_path(&path) {
        Ok(place) => Ok((place.stored, place.nodes[0])),
        Err(_) => Ok((path, ANY)),
    }
}

/// Refuses a path that today's schema lacks, unless a migration took it away.
pub(super) fn check_ever_declared(collection: &CollectionContext, text: &str) -> Result<()> {
    let path = parse_path(text)?;
    let Err(why) = collection.model().resolve(collection.root(), &path) else {
        return Ok(());
    };

    for step in collection.schema().def().migrations_after(0) {
        if let Migration::Rename { from: former, .. } | Migration::Unset(former) = step
            && former.overlaps(&path)
        {
            return Ok(());
        }
    }
    let type_name = collection.schema().name();
    Err(Error::Usage(format!(
        "{type_name} has no such history: {why}"
    )))
}

/// A stored value as the caller should see it. `None` if all of it was redacted.
pub(crate) fn shown(collection: &CollectionContext, node: NodeId, value: View<'_>) -> Option<Bson> {
    if !collection.schema().def().has_renames && !has_mark(value) {
        return Some(value.to_bson());
    }

    let kept = without_marks(value, None)?;
    let renamed = collection
        .model()
        .rename(node, kept.view(), Naming::Declared);
    Some(renamed.view().to_bson())
}
