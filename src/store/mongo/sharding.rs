//! Which sharded collections can be written, and what a cluster takes more care for.
//!
//! A commit names its document by `_id` alone, a tombstone has no other field, and a cluster keeps
//! `_id` unique only if it is the shard key. So no other key will do.

use std::sync::{Mutex, PoisonError};

use bson::{Bson, Document};
use foldhash::HashSet;

use super::command::{delete, find, list, object};
use super::files::{CHUNKS, FILES};
use super::indexes::name_of;
use super::layout::{self, COLLECTIONS, FENCES, INTENTS, REVISIONS};
use super::server::{Reading, Server};
use crate::codec::json;
use crate::schema::{Concerns, IndexSpec};
use crate::store::index::ID_INDEX;
use crate::value::{Builder, Value, View};
use crate::{Error, Result};

/// How a collection is spread over the shards.
pub(super) enum ShardKey {
    /// It lies whole on one server or shard.
    None,
    /// `_id` alone, hashed or in ranges.
    Id,
    /// Another key, if the user may read which.
    Other(Option<Value>),
}

impl ShardKey {
    pub async fn of(server: &Server, collection: &str) -> Result<ShardKey> {
        if !server.is_router {
            return Ok(ShardKey::None);
        }

        let namespace = format!("{}.{collection}", server.database.name());
        let command = find("collections", object("_id", namespace.as_str()));
        let config = server.on_database("config");
        match config.all(command, Reading::Newest, layout::plain).await {
            Ok(entries) => Ok(entries.first().map_or(ShardKey::None, Self::in_entry)),
            // The usual roles may not read `config`. If the fault is another, the plan meets it too.
            Err(_) => Self::in_plan(server, collection).await,
        }
    }

    fn in_entry(entry: &Value) -> ShardKey {
        let entry = entry.view();
        // From 8.0 a collection that was only moved to another shard has an entry too.
        let is_whole = entry.get("unsplittable").and_then(View::as_bool) == Some(true);
        match entry.get("key") {
            Some(_) if is_whole => ShardKey::None,
            Some(key) if has_paths(key, &["_id"]) => ShardKey::Id,
            Some(key) => ShardKey::Other(Some(key.to_value())),
            None => ShardKey::None,
        }
    }

    /// A shard tests each result against its shard key. If it can do that from the `_id` index
    /// alone, without fetching the document, the key is `_id`.
    async fn in_plan(server: &Server, collection: &str) -> Result<ShardKey> {
        let ids = find(collection, Builder::doc())
            .with("projection", object("_id", 1))
            .with("hint", object("_id", 1));
        let command = Builder::doc()
            .with("explain", ids)
            .with("verbosity", "queryPlanner");
        let plan = server.ask_about(command, Concerns::default()).await?;

        Ok(if !has_stage(&plan, "SHARDING_FILTER") {
            ShardKey::None
        } else if has_stage(&plan, "FETCH") {
            ShardKey::Other(None)
        } else {
            ShardKey::Id
        })
    }

    /// The names of those of `indexes` that the cluster needs, to split and move chunks.
    pub fn served_by<'a>(&self, indexes: &'a [Value]) -> Vec<&'a str> {
        let mut names = Vec::new();
        for index in indexes.iter().map(Value::view) {
            let keys = index.get("key").unwrap_or(View::EMPTY_DOC);
            let serves = match self {
                ShardKey::None => false,
                ShardKey::Id => starts_with(keys, object("_id", "hashed").view()),
                ShardKey::Other(Some(key)) => starts_with(keys, key.view()),
                // Any of them may be the one.
                ShardKey::Other(None) => name_of(index) != ID_INDEX,
            };
            if serves {
                names.push(name_of(index));
            }
        }
        names
    }

    fn ensure_by_id(&self, collection: &str) -> Result<()> {
        let ShardKey::Other(key) = self else {
            return Ok(());
        };
        Err(unfit(
            collection,
            key.as_ref(),
            r#"{_id: "hashed"} or {_id: 1}"#,
        ))
    }
}

/// The collections that were sharded when they were prepared.
#[derive(Default)]
pub(super) struct Sharded(Mutex<HashSet<String>>);

impl Sharded {
    pub fn contains(&self, collection: &str) -> bool {
        let names = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        names.contains(collection)
    }

    /// Refuses a collection whose shard key does not fit us or its `declared` indexes.
    pub async fn admit(
        &self,
        server: &Server,
        collection: &str,
        declared: &[IndexSpec],
    ) -> Result<()> {
        let key = ShardKey::of(server, collection).await?;
        key.ensure_by_id(collection)?;

        let is_sharded = matches!(key, ShardKey::Id);
        if is_sharded && let Some(unique) = declared.iter().find(|spec| spec.is_unique) {
            return Err(Error::Unsupported(format!(
                "the collection {collection} is sharded, and a cluster cannot keep the index `{}` unique across shards; make that field the primary key, do without `unique`, or leave the collection unsharded",
                unique.name()
            )));
        }

        let mut names = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if is_sharded {
            names.insert(collection.to_owned());
        } else {
            names.remove(collection);
        }
        Ok(())
    }
}

/// That only one revision can hold a version rests on its `_id` being unique.
pub(super) async fn check_history(server: &Server) -> Result<()> {
    for collection in [REVISIONS, FENCES, INTENTS, COLLECTIONS] {
        let key = ShardKey::of(server, collection).await?;
        key.ensure_by_id(collection)?;
    }
    Ok(())
}

/// These are the keys that GridFS allows.
pub(super) async fn check_files(server: &Server) -> Result<()> {
    ShardKey::of(server, FILES).await?.ensure_by_id(FILES)?;

    let key = match ShardKey::of(server, CHUNKS).await? {
        // A key that we may not read is left to the server, which refuses GridFS's unique index if it is unfit.
        ShardKey::None | ShardKey::Other(None) => return Ok(()),
        ShardKey::Id => object("_id", 1),
        ShardKey::Other(Some(key)) => key,
    };
    if has_paths(key.view(), &["files_id"]) || has_paths(key.view(), &["files_id", "n"]) {
        return Ok(());
    }
    Err(unfit(CHUNKS, Some(&key), "{files_id: 1, n: 1}"))
}

/// Deletes every document that any of the filters finds, even while chunks move.
///
/// A router sends a deletion that concerns several shards to all of them, and each takes what it owns
/// at the time. A chunk that moves in between is passed over by both, and the reply does not show it.
pub(super) async fn delete_surely(
    server: &Server,
    collection: &str,
    filters: &[Value],
) -> Result<()> {
    loop {
        server
            .write(delete(collection, filters.iter().cloned()))
            .await?;
        if !server.is_router {
            return Ok(());
        }

        let any = object("$or", list(filters.iter().cloned()));
        let command = find(collection, any)
            .with("projection", object("_id", 1))
            .with("limit", 1);
        let left = server.all(command, Reading::Newest, layout::plain).await?;
        if left.is_empty() {
            return Ok(());
        }
    }
}

fn unfit(collection: &str, key: Option<&Value>, fit_keys: &str) -> Error {
    let key = match key {
        Some(key) => json::show(key.view()),
        None => "a key other than `_id`".to_owned(),
    };
    Error::Unsupported(format!(
        "the collection {collection} is sharded by {key}, so it can be read but not written; `reshardCollection` can give it the shard key {fit_keys}"
    ))
}

fn has_paths(key: View<'_>, paths: &[&str]) -> bool {
    let found = key.entries().map(|(path, _)| path);
    found.eq(paths.iter().map(|path| path.as_bytes()))
}

/// Whether an index's keys begin with a shard key. A direction may be any type of number.
fn starts_with(keys: View<'_>, shard_key: View<'_>) -> bool {
    let mut keys = keys.entries();
    shard_key.entries().all(|(path, kind)| {
        keys.next()
            .is_some_and(|first| first.0 == path && first.1.as_str() == kind.as_str())
    })
}

fn has_stage(plan: &Document, stage: &str) -> bool {
    fn is_within(value: &Bson, stage: &str) -> bool {
        match value {
            Bson::Document(part) => has_stage(part, stage),
            Bson::Array(parts) => parts.iter().any(|part| is_within(part, stage)),
            _ => false,
        }
    }

    plan.get_str("stage").is_ok_and(|name| name == stage)
        || plan.values().any(|value| is_within(value, stage))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn index(name: &str, keys: Builder) -> Value {
        Builder::doc().with("name", name).with("key", keys).finish()
    }

    #[test]
    fn an_index_serves_the_shard_key_that_it_begins_with() {
        let indexes = [
            index("hashed", Builder::doc().with("_id", "hashed")),
            index("city", Builder::doc().with("city", 1)),
            index("longer", Builder::doc().with("city", 1.0).with("age", 1)),
            index("later", Builder::doc().with("age", 1).with("city", 1)),
        ];
        let by_city = ShardKey::Other(Some(object("city", 1)));

        assert_eq!(ShardKey::None.served_by(&indexes), [""; 0]);
        assert_eq!(ShardKey::Id.served_by(&indexes), ["hashed"]);
        assert_eq!(by_city.served_by(&indexes), ["city", "longer"]);
    }
}
