//! Which stored document each value of the import's key belongs to.

use std::sync::Arc;

use futures_util::TryStreamExt;

use super::options::Key;
use crate::revision::Head;
use crate::runtime::context::batch::{Digest, digest_of};
use crate::runtime::context::{CollectionContext, fetch};
use crate::runtime::past::ledger::{ALL_VERSIONS, Ledger};
use crate::store::{Order, StoredDocument};
use crate::validate::parse_path;
use crate::value::{Builder, Path, Value, View};
use crate::{Error, Result};

#[derive(Debug, PartialEq)]
pub(super) enum Owner {
    Live { id: Value },
    Deleted { id: Value, date: i64 },
    SeveralLive,
}

impl Owner {
    /// The owner of a value that both have had: a live document, or else the last to be deleted.
    fn or(self, newcomer: Owner) -> Owner {
        match (&self, &newcomer) {
            (Owner::Deleted { date: known, .. }, Owner::Deleted { date, .. }) if known > date => {
                self
            }
            (Owner::Deleted { .. }, _) => newcomer,
            (_, Owner::Deleted { .. }) => self,
            _ => Owner::SeveralLive,
        }
    }
}

#[derive(Default)]
pub(super) struct KeyOwners {
    /// The declared paths of the key. None if it is the id.
    pub key: Vec<Path>,
    owners: foldhash::HashMap<Digest, Owner>,
}

impl KeyOwners {
    /// Reads the key of every document, so that a key needs no index and a deleted one is found too.
    pub async fn load(collection: &CollectionContext, key: Option<&Key>) -> Result<KeyOwners> {
        let key = match key {
            Some(key) => paths_of(collection, key)?,
            None => Vec::new(),
        };
        if key.is_empty() {
            return Ok(KeyOwners::default());
        }

        let mut owners = foldhash::HashMap::<Digest, Owner>::default();
        let mut batches = fetch::everything(collection).await?;
        while let Some(batch) = batches.try_next().await? {
            for stored in batch {
                let stored = Arc::new(stored);
                let Some(value) = last_key_of(collection, &stored, &key).await? else {
                    continue;
                };
                let owner = match owners.remove(&value) {
                    Some(known) => known.or(as_owner(&stored)),
                    None => as_owner(&stored),
                };
                owners.insert(value, owner);
            }
        }
        Ok(KeyOwners { key, owners })
    }

    pub fn owner_of(&self, value: View<'_>) -> Option<&Owner> {
        self.owners.get(&digest_of(value))
    }
}

fn paths_of(collection: &CollectionContext, key: &Key) -> Result<Vec<Path>> {
    let schema = collection.schema();
    let is_declared = |name: &str| {
        let dict = collection.model().root_dict(schema.id);
        dict.is_some_and(|dict| dict.field(name).is_some())
    };
    let texts = match key {
        Key::Text(text) if is_declared(text) || !text.contains(',') => vec![text.as_str()],
        Key::Text(text) => text.split(',').map(str::trim).collect(),
        Key::Paths(texts) => texts.iter().map(String::as_str).collect(),
    };
    if texts.is_empty() || texts.contains(&"") {
        return Err(Error::Usage("the key of an import names no field".into()));
    }

    let id = Path::from_iter([schema.id_name()]);
    let mut paths = Vec::new();
    for text in texts {
        let path = match text {
            "_id" => id.clone(),
            // As a header that equals a declared field is that field.
            _ if is_declared(text) => Path::from_iter([text]),
            _ => parse_path(text)?,
        };
        if path != id {
            let resolved = collection.model().resolve(collection.root(), &path);
            resolved.map_err(Error::Usage)?;
        }
        paths.push(path);
    }
    if paths == [id] {
        paths.clear();
    }
    Ok(paths)
}

/// The values at the paths of a key, as one. The error is a path that has none.
pub(super) fn key_in<'p>(fields: View<'_>, key: &'p [Path]) -> Result<Value, &'p Path> {
    let mut values = Builder::list();
    for path in key {
        let value = fields.at(path).filter(|value| !value.is_null());
        values.push(value.ok_or(path)?);
    }
    Ok(values.finish())
}

fn as_owner(stored: &StoredDocument) -> Owner {
    let id = stored.id().to_value();
    if stored.is_live {
        return Owner::Live { id };
    }
    let date = stored.head.map_or(0, |head| head.date);
    Owner::Deleted { id, date }
}

/// The value at `key` that a document of this type has, or last had.
async fn last_key_of(
    collection: &CollectionContext,
    stored: &Arc<StoredDocument>,
    key: &[Path],
) -> Result<Option<Digest>> {
    let last = if stored.is_live {
        Some(stored.clone())
    } else {
        last_alive(collection, stored).await?
    };
    match last {
        Some(last) if collection.includes(last.fields.view()) => {
            let value = key_in(collection.load(last)?.view(), key).ok();
            Ok(value.map(|value| digest_of(value.view())))
        }
        _ => Ok(None),
    }
}

/// What a deleted document last held, unless that was pruned. A deletion's revision holds it whole.
async fn last_alive(
    collection: &CollectionContext,
    tombstone: &Arc<StoredDocument>,
) -> Result<Option<Arc<StoredDocument>>> {
    let Some(head) = tombstone.head else {
        return Ok(None);
    };

    let ledger = Ledger::at(collection, tombstone.clone(), head);
    let mut walk = ledger.walk(ALL_VERSIONS, Order::NewestFirst);
    while let Some(revision) = walk.next_despite_gaps().await? {
        if let Some(edit) = revision.edits.first()
            && edit.path.is_empty()
            && let Some(fields) = &edit.before
        {
            let head = Head::after(&revision, None);
            let last = StoredDocument::new(tombstone.id(), Some(fields.clone()), head);
            return Ok(Some(Arc::new(last)));
        }
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn live(id: i32) -> Owner {
        Owner::Live { id: id.into() }
    }

    fn deleted(id: i32, date: i64) -> Owner {
        let id = id.into();
        Owner::Deleted { id, date }
    }

    #[test]
    fn a_live_document_owns_a_key_before_the_last_deleted_one() {
        assert_eq!(live(1).or(deleted(2, 9)), live(1));
        assert_eq!(deleted(2, 9).or(live(1)), live(1));
        assert_eq!(deleted(1, 9).or(deleted(2, 5)), deleted(1, 9));
        assert_eq!(deleted(2, 5).or(deleted(1, 9)), deleted(1, 9));
        assert_eq!(live(1).or(live(2)).or(deleted(3, 9)), Owner::SeveralLive);
    }
}
