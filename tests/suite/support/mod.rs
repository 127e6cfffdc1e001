//! A fresh database on each store, and the macro that runs a test on all of them.

#[cfg(feature = "mongodb")]
pub mod cluster;

pub mod history;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use coconut::bson::{self, Bson};
use coconut::{Database, Document, Schemas};

pub type TestResult<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// A server has one `failCommand`, so the tests that set it take turns.
#[cfg(feature = "mongodb")]
pub static FAIL_POINT: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum StoreKind {
    Embedded,
    Standalone,
    ReplicaSet,
}

/// Holds the URL of a sharded cluster's router. If it is set, the cluster stands in for the replica set.
const CLUSTER: &str = "COCONUT_TEST_SHARDED";

pub fn has_cluster() -> bool {
    std::env::var_os(CLUSTER).is_some()
}

fn is_on_cluster(kind: StoreKind) -> bool {
    kind == StoreKind::ReplicaSet && has_cluster()
}

/// An empty database that belongs to one test.
pub struct Site {
    pub kind: StoreKind,
    /// What `Database::open` and `--db` take.
    pub location: String,
    /// For the test's own files too.
    pub folder: tempfile::TempDir,
    has_unique_indexes: AtomicBool,
}

impl Site {
    pub fn new(kind: StoreKind) -> Site {
        let folder = tempfile::tempdir().unwrap();
        let on_server = |variable: &str| {
            let url = std::env::var(variable)
                .unwrap_or_else(|_| panic!("{variable} is not set; run scripts/test.sh"));
            url.replacen("/?", &format!("/t{}?", bson::oid::ObjectId::new()), 1)
        };
        let location = match kind {
            StoreKind::Embedded => folder.path().join("test.db").display().to_string(),
            StoreKind::Standalone => on_server("COCONUT_TEST_STANDALONE"),
            StoreKind::ReplicaSet if has_cluster() => on_server(CLUSTER),
            StoreKind::ReplicaSet => on_server("COCONUT_TEST_REPLICA_SET"),
        };
        Site {
            kind,
            location,
            folder,
            has_unique_indexes: AtomicBool::new(!is_on_cluster(kind)),
        }
    }

    /// A sharded collection can have no unique index, so on a cluster [`open`](Self::open) makes them
    /// plain. A test that relies on one calls this first, and only its revisions are sharded.
    pub fn keep_unique_indexes(&self) {
        self.has_unique_indexes.store(true, Relaxed);
    }

    pub async fn open(&self, yaml: &str) -> coconut::Result<Database> {
        let schemas = if self.has_unique_indexes.load(Relaxed) {
            Schemas::from_yaml(yaml)?
        } else {
            Schemas::from_yaml(&yaml.replace("index: unique", "index: true"))?
        };
        self.spread(&schemas).await;
        Database::open(&self.location, schemas).await
    }

    /// On a cluster, shards the revisions and each of the types' collections that can be.
    #[cfg_attr(not(feature = "mongodb"), allow(unused_variables))]
    pub async fn spread(&self, schemas: &Schemas) {
        self.spread_revisions().await;
        #[cfg(feature = "mongodb")]
        if !self.has_unique_indexes.load(Relaxed) {
            let driver = self.driver().await;
            cluster::spread_documents(&driver, schemas).await.unwrap();
        }
    }

    async fn spread_revisions(&self) {
        #[cfg(feature = "mongodb")]
        if is_on_cluster(self.kind) {
            cluster::spread_revisions(&self.driver().await)
                .await
                .unwrap();
        }
    }

    /// Waits until the server is done with the commands of a writer that is gone. It rolls back any
    /// transaction that the writer left open, as the server would after a minute.
    pub async fn await_quiet(&self) -> TestResult {
        #[cfg(feature = "mongodb")]
        if self.kind != StoreKind::Embedded {
            let database = self.driver().await;
            let admin = database.client().database("admin");
            let of_writer =
                bson::doc! { "$match": { "appName": format!("{}-writer", database.name()) } };
            // On a cluster, first the router's own operations and then those of the shards.
            let mut on_router = true;
            loop {
                let options = bson::doc! { "idleConnections": true, "localOps": on_router };
                let current = bson::doc! { "$currentOp": options };
                let mut operations = admin.aggregate([current, of_writer.clone()]).await?;
                if !operations.advance().await? {
                    if !on_router {
                        break;
                    }
                    on_router = false;
                    continue;
                }
                let operation = operations.deserialize_current()?;
                if let Ok(session) = operation
                    .get_document("lsid")
                    .map(|session| session.get("id"))
                {
                    admin
                        .run_command(bson::doc! { "killSessions": [{ "id": session }] })
                        .await?;
                }
                tokio::time::sleep(std::time::Duration::from_millis(5)).await;
            }
        }
        Ok(())
    }

    /// The location for a writer that [`await_quiet`](Self::await_quiet) is to wait for.
    pub fn writers_location(&self) -> String {
        match self
            .location
            .split_once('?')
            .and_then(|(address, _)| address.rsplit_once('/'))
        {
            Some((_, name)) => format!("{}&appName={name}-writer", self.location),
            None => self.location.clone(),
        }
    }

    /// The same database through the bare driver, as another program would see it.
    #[cfg(feature = "mongodb")]
    pub async fn driver(&self) -> coconut::mongodb::Database {
        coconut::mongodb::Client::with_uri_str(&self.location)
            .await
            .unwrap()
            .default_database()
            .unwrap()
    }
}

impl Drop for Site {
    /// The server keeps files open for every collection and index, so each test takes its own away.
    fn drop(&mut self) {
        #[cfg(feature = "mongodb")]
        if self.kind != StoreKind::Embedded {
            let dropping = || {
                coconut::Blocking::new()
                    .map(|blocking| blocking.run(async { self.driver().await.drop().await }))
            };
            std::thread::scope(|scope| drop(scope.spawn(dropping).join()));
        }
    }
}

/// A file of the public test data.
pub fn data(path: &str) -> PathBuf {
    PathBuf::from(std::env::var("COCONUT_TEST_DATA").expect("COCONUT_TEST_DATA is not set"))
        .join(path)
}

/// The values that `path` has had, newest first.
pub async fn values(document: &Document, path: &str) -> coconut::Result<Vec<Option<Bson>>> {
    Ok(document
        .history(path)
        .all()
        .await?
        .iter()
        .map(|entry| entry.value().cloned())
        .collect())
}

/// Whether `text` is in the bytes of the embedded store's files, or of any collection on MongoDB.
pub async fn holds(site: &Site, text: &str) -> TestResult<bool> {
    let mut bytes = Vec::new();
    for file in std::fs::read_dir(site.folder.path())? {
        // Closing the shared-memory index would drop this process's locks on it; it holds no values.
        let path = file?.path();
        if !path.to_string_lossy().ends_with("-shm") {
            bytes.extend(std::fs::read(path)?);
        }
    }
    #[cfg(feature = "mongodb")]
    if site.kind != StoreKind::Embedded {
        let driver = site.driver().await;
        for name in driver.list_collection_names().await? {
            let mut documents = driver
                .collection::<bson::Document>(&name)
                .find(bson::doc! {})
                .await?;
            while documents.advance().await? {
                bytes.extend(documents.current().as_bytes());
            }
        }
    }
    Ok(bytes
        .windows(text.len())
        .any(|window| window == text.as_bytes()))
}

/// Unlike `==` on documents, this tells key orders apart.
#[track_caller]
pub fn assert_identical(actual: &bson::Document, expected: &bson::Document) {
    let bytes = |document: &bson::Document| document.to_vec().unwrap();
    assert!(
        bytes(actual) == bytes(expected),
        "got      {actual:?}\nexpected {expected:?}"
    );
}

pub fn run<F: Future<Output = TestResult>>(kind: StoreKind, test: impl FnOnce(Site) -> F) {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()
        .unwrap();
    let site = Site::new(kind);
    // For the tests that open the database by other ways than `Site::open`, such as the command line.
    runtime.block_on(site.spread_revisions());
    if let Err(error) = runtime.block_on(test(site)) {
        panic!("{error}\n{error:?}");
    }
}

/// Makes the tests `NAME::standalone` and `NAME::replica_set` of each `async fn NAME(Site) -> TestResult`.
macro_rules! on_mongodb {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            on_servers!($name);
        }
    )*};
}

/// The same with `NAME::embedded` too, which `with_data:` before the names marks as ignored.
macro_rules! on_every_store {
    (with_data: $($name:ident),* $(,)?) => {$(
        on_every_store!(@one $name, #[ignore = "needs COCONUT_TEST_DATA"]);
    )*};
    (@one $name:ident, $(#[$attribute:meta])?) => {
        mod $name {
            #[test]
            $(#[$attribute])?
            fn embedded() {
                $crate::support::run($crate::support::StoreKind::Embedded, super::$name);
            }

            on_servers!($name);
        }
    };
    ($($name:ident),* $(,)?) => {$(
        on_every_store!(@one $name,);
    )*};
}

macro_rules! on_servers {
    ($name:ident) => {
        #[test]
        #[ignore = "needs a MongoDB server"]
        fn standalone() {
            $crate::support::run($crate::support::StoreKind::Standalone, super::$name);
        }

        #[test]
        #[ignore = "needs a MongoDB server"]
        fn replica_set() {
            $crate::support::run($crate::support::StoreKind::ReplicaSet, super::$name);
        }
    };
}
