//! Notices that a collection was dropped, without asking before each write.
//!
//! An insert would make the collection anew, without its unique indexes. So each commit names the
//! UUID that the collection had when it was prepared. The server refuses the commit if that has
//! changed, and the collection is then prepared again.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use foldhash::HashMap;

use super::command::object;
use super::server::{Reading, Server};
use crate::Result;
use crate::schema::IndexSpec;
use crate::value::{Builder, Value, View};

#[derive(Default)]
pub(super) struct Prepared {
    collections: Mutex<HashMap<Arc<str>, Entry>>,
    /// The server takes no UUID from this client, as under the strict Stable API.
    is_refused: AtomicBool,
}

#[derive(Default)]
struct Entry {
    uuid: Option<Value>,
    indexes: Vec<IndexSpec>,
}

impl Prepared {
    fn collections(&self) -> MutexGuard<'_, HashMap<Arc<str>, Entry>> {
        let locked = self.collections.lock();
        locked.unwrap_or_else(PoisonError::into_inner)
    }

    pub fn note(&self, collection: &Arc<str>, uuid: Option<Value>, indexes: &[IndexSpec]) {
        let mut collections = self.collections();
        let entry = collections.entry(collection.clone()).or_default();
        entry.uuid = uuid;
        for index in indexes {
            if !entry.indexes.contains(index) {
                entry.indexes.push(index.clone());
            }
        }
    }

    /// Those that the collection was prepared with.
    pub fn indexes(&self, collection: &str) -> Vec<IndexSpec> {
        let collections = self.collections();
        let entry = collections.get(collection);
        entry.map_or_else(Vec::new, |entry| entry.indexes.clone())
    }

    /// The UUID that a write is to name.
    pub fn uuid(&self, collection: &str) -> Option<Value> {
        if self.is_refused.load(Relaxed) {
            return None;
        }
        self.collections().get(collection)?.uuid.clone()
    }

    pub fn go_without_uuids(&self) {
        self.is_refused.store(true, Relaxed);
    }
}

/// `None` if there is no such collection, or this user may not ask.
pub(super) async fn uuid_of(server: &Server, collection: &str) -> Option<Value> {
    fn uuid(entry: View<'_>) -> Result<Option<Value>> {
        let uuid = entry.get("info").and_then(|info| info.get("uuid"));
        Ok(uuid.map(View::to_value))
    }

    let command = Builder::doc()
        .with("listCollections", 1)
        .with("filter", object("name", collection));
    let found = server.all(command, Reading::Catalog, uuid).await;
    found.ok()?.pop()?
}
