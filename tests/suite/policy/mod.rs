//! What a schema says about history, and what happens when the schema changes.

mod changing_schemas;
mod masked;
#[cfg(feature = "mongodb")]
mod other_programs;
mod random;
mod renames;
mod retention;
mod rules;
mod stamps;
mod unrecorded;

use std::sync::{Arc, Mutex};

use coconut::bson::Document;
use coconut::{Collection, Database, Notice, NoticeKind, OperationId};

use crate::support::history::contains;
use crate::support::{Site, StoreKind, TestResult};

/// Collects the notices of a call.
#[derive(Clone, Default)]
struct Heard(Arc<Mutex<Vec<Notice>>>);

impl Heard {
    fn listener(&self) -> impl FnMut(&Notice) + Send + use<> {
        let heard = self.0.clone();
        move |notice| heard.lock().unwrap().push(notice.clone())
    }

    /// Checks the kind and path of each notice since the last check.
    #[track_caller]
    fn assert(&self, expected: &[(NoticeKind, &str)]) {
        let notices = std::mem::take(&mut *self.0.lock().unwrap());
        let heard: Vec<_> = notices.iter().map(|one| (one.kind, &*one.path)).collect();
        assert_eq!(heard, expected);
    }
}

async fn create(collection: &Collection, fields: Document) -> coconut::Result<OperationId> {
    let created = collection.create(fields).await?;
    Ok(created.last_operation().unwrap())
}

/// Closes `db`, and opens its database under other schemas.
async fn redeploy(site: &Site, db: Database, yaml: &str) -> coconut::Result<Database> {
    db.close().await?;
    site.open(yaml).await
}

/// Whether `text` is in any revision as it is stored, pending ones too.
async fn history_holds(site: &Site, text: &str) -> TestResult<bool> {
    let mut bytes = Vec::new();
    if site.kind == StoreKind::Embedded {
        let connection = rusqlite::Connection::open(&site.location)?;
        let mut records = connection.prepare("SELECT record FROM revisions")?;
        for record in records.query_map([], |row| row.get::<_, Vec<u8>>(0))? {
            bytes.extend(record?);
        }
    }

    #[cfg(feature = "mongodb")]
    if site.kind != StoreKind::Embedded {
        let driver = site.driver().await;
        let mut names = driver.list_collection_names().await?;
        // The way that revisions move, so that none slips by.
        names.sort_by_key(|name| name.starts_with("Revision"));
        for name in names {
            let mut find = Document::new();
            if !name.starts_with("Revision") {
                find.insert("__pending__", 1);
            }
            let collection = driver.collection::<Document>(&name);
            let mut found = collection.find(Document::new()).projection(find).await?;
            while found.advance().await? {
                bytes.extend(found.current().as_bytes());
            }
        }
    }
    Ok(contains(&bytes, text))
}
