//! Opening a database, and the handles that scope one.

use std::fmt;
use std::future::IntoFuture;
use std::path::{Path, PathBuf};
use std::sync::{Arc, RwLock};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::attribution::{Attributions, Call};
use super::transaction::OpenTransaction;
use super::{Collection, Hooks};
use crate::revision::{Attribution, Clock};
use crate::schema::TypeId;
use crate::store::Store;
use crate::store::sqlite::{Location, Sqlite};
use crate::value::Value;
use crate::{Error, Result, Schemas};

/// An open database. Clones share the connection, and so do the handles that `with_…` and
/// [`as_of`](Self::as_of) make.
///
/// ```
/// use coconut::{Database, Schemas, bson::doc};
///
/// # coconut::Blocking::new()?.run(async {
/// let db = Database::open(":memory:", Schemas::from_yaml("Person: {name: str}")?).await?;
/// let ann = db.with_author("admin").collection("Person")?.create(doc! { "name": "Ann" }).await?;
/// assert_eq!(ann.version(), 1);
/// db.close().await?;
/// # Ok::<(), coconut::Error>(()) })?;
/// # Ok::<(), coconut::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Database {
    pub(super) shared: Arc<Shared>,
    pub(super) store: Arc<dyn Store>,
    pub(super) scope: Arc<Scope>,
}

pub(super) struct Shared {
    pub schemas: Schemas,
    pub clock: Clock,
    pub is_read_only: bool,
    /// The collections whose indexes are known to exist.
    pub prepared: RwLock<foldhash::HashSet<Arc<str>>>,
}

#[derive(Clone, Default)]
pub(super) struct Scope {
    pub attribution: Attributions,
    /// Metadata that could not be encoded. It fails the next write.
    pub fault: Option<Error>,
    pub date: Option<i64>,
    pub as_of: Option<i64>,
    pub hooks: Vec<(TypeId, Hooks)>,
    pub transaction: Option<Arc<OpenTransaction>>,
}

/// A database about to be opened. Chain options, then `.await` it.
#[must_use = "nothing is opened until this is awaited"]
pub struct Open {
    place: Place,
    schemas: Schemas,
    is_read_only: bool,
}

enum Place {
    Named(PathBuf),
    #[cfg(feature = "mongodb")]
    Client(mongodb::Database),
}

impl Open {
    /// Writes nothing, and does not create a file that is missing.
    pub fn read_only(mut self) -> Self {
        self.is_read_only = true;
        self
    }
}

async fn open_store(place: Place, is_read_only: bool) -> Result<Arc<dyn Store>> {
    #[cfg(feature = "mongodb")]
    use crate::store::mongo::Mongo;
    match place {
        #[cfg(feature = "mongodb")]
        Place::Client(database) => Ok(Arc::new(Mongo::on(database, is_read_only).await?)),
        Place::Named(path) => match path
            .to_str()
            .and_then(|text| Some((text, text.split_once("://")?.0)))
        {
            #[cfg(feature = "mongodb")]
            Some((url, "mongodb" | "mongodb+srv")) => {
                Ok(Arc::new(Mongo::connect(url, is_read_only).await?))
            }
            #[cfg(not(feature = "mongodb"))]
            Some((_, "mongodb" | "mongodb+srv")) => Err(Error::Unsupported(
                "this build lacks the `mongodb` feature".into(),
            )),
            Some(_) => Err(Error::Usage(
                "a database's URL starts with mongodb:// or mongodb+srv://".into(),
            )),
            None if path.as_os_str().is_empty() => {
                Err(Error::Usage("the database's name is empty".into()))
            }
            None => Ok(Arc::new(
                Sqlite::open(Location {
                    path: Some(path).filter(|path| path != Path::new(":memory:")),
                    is_read_only,
                })
                .await?,
            )),
        },
    }
}

impl IntoFuture for Open {
    type Output = Result<Database>;
    type IntoFuture = BoxFuture<'static, Result<Database>>;

    fn into_future(self) -> Self::IntoFuture {
        let Open {
            place,
            schemas,
            is_read_only,
        } = self;
        async move {
            if tokio::runtime::Handle::try_current().is_err() {
                return Err(Error::Usage(
                    "a database needs a Tokio runtime; without one, use `coconut::Blocking`".into(),
                ));
            }
            let shared = Arc::new(Shared {
                schemas,
                clock: Clock::new(),
                is_read_only,
                prepared: RwLock::default(),
            });
            Ok(Database {
                store: open_store(place, is_read_only).await?,
                shared,
                scope: Arc::default(),
            })
        }
        .boxed()
    }
}

impl Database {
    /// Opens a file, which is created if it is missing; `:memory:`; or `mongodb://host/name`.
    pub fn open(location: impl AsRef<Path>, schemas: Schemas) -> Open {
        Open {
            place: Place::Named(location.as_ref().to_owned()),
            schemas,
            is_read_only: false,
        }
    }

    /// Opens the database `name` on a client that the program has, and leaves that open at `close`.
    #[cfg(feature = "mongodb")]
    pub fn on_client(client: &mongodb::Client, name: &str, schemas: Schemas) -> Open {
        Open {
            place: Place::Client(client.database(name)),
            schemas,
            is_read_only: false,
        }
    }

    /// The schemas that it was opened with.
    pub fn schemas(&self) -> &Schemas {
        &self.shared.schemas
    }

    /// The documents of a type, and of the types that extend it.
    pub fn collection(&self, type_name: &str) -> Result<Collection> {
        let schema = self.schemas().get(type_name)?;
        match schema.collection_name() {
            Some(_) => Ok(self.collection_of(schema.id)),
            None => Err(Error::Usage(format!(
                "`{type_name}` is embedded in other types, and has no collection"
            ))),
        }
    }

    pub(super) fn collection_of(&self, id: TypeId) -> Collection {
        Collection::new(self.clone(), self.schemas().by_id(id))
    }

    /// One for each collection that the schemas name.
    pub(super) fn root_collections(&self) -> Vec<Collection> {
        let roots = self
            .schemas()
            .iter()
            .filter(|schema| schema.collection_name().is_some() && schema.parent_name().is_none());
        roots.map(|schema| self.collection_of(schema.id)).collect()
    }

    pub(super) fn scoped(&self, change: impl FnOnce(&mut Scope)) -> Database {
        let mut db = self.clone();
        change(Arc::make_mut(&mut db.scope));
        db
    }

    /// A handle whose writes are recorded as made by `author`.
    pub fn with_author(&self, author: impl AsRef<str>) -> Database {
        self.attributed(None, |who| who.author = Some(author.as_ref().into()))
    }

    /// A handle whose writes are recorded with `message`.
    pub fn with_message(&self, message: impl AsRef<str>) -> Database {
        self.attributed(None, |who| who.message = Some(message.as_ref().into()))
    }

    /// A handle whose writes are recorded with `metadata`.
    pub fn with_metadata(&self, metadata: bson::Document) -> Database {
        self.annotated(None, &metadata)
    }

    pub(super) fn attributed(
        &self,
        call: Option<&Call>,
        change: impl Fn(&mut Attribution),
    ) -> Database {
        self.scoped(|scope| scope.attribution.change(call, change))
    }

    pub(super) fn annotated(&self, call: Option<&Call>, metadata: &bson::Document) -> Database {
        match Value::from_document(metadata).map(Arc::new) {
            Ok(metadata) => self.attributed(call, |who| who.metadata = Some(metadata.clone())),
            Err(flaw) => self.scoped(|scope| {
                scope.fault = Some(Error::Usage(format!(
                    "the metadata cannot be stored: {flaw}"
                )))
            }),
        }
    }

    /// A handle whose revisions bear `date`, for loading old data in order. A write is refused if
    /// that is in the future, or earlier than its document's last revision.
    pub fn with_date(&self, date: impl Into<bson::DateTime>) -> Database {
        self.scoped(|scope| scope.date = Some(date.into().timestamp_millis()))
    }

    /// A handle that runs `hooks` around each write to a type, or to one that extends it.
    pub fn with_hooks(&self, type_name: &str, hooks: Hooks) -> Result<Database> {
        let id = self.schemas().get(type_name)?.id;
        Ok(self.scoped(|scope| scope.hooks.push((id, hooks))))
    }

    /// A read-only view of the database as it was at `moment`, revisions of exactly then included.
    pub fn as_of(&self, moment: impl Into<bson::DateTime>) -> Database {
        self.scoped(|scope| scope.as_of = Some(moment.into().timestamp_millis()))
    }

    /// Waits until the revisions of this handle's writes have left their documents' pending lists.
    /// They are stored and readable before that too.
    pub async fn flush(&self) -> Result<()> {
        self.store.flush().await
    }

    /// Finishes background work and lets go of the file or the server, for every handle. No write is
    /// lost if a program ends without it.
    pub async fn close(&self) -> Result<()> {
        match self.open_transaction() {
            Some(_) => Err(Error::Usage(
                "a database cannot be closed inside a transaction".into(),
            )),
            None => self.store.close().await,
        }
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Database")
            .field("schemas", self.schemas())
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for Open {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Open").finish_non_exhaustive()
    }
}
