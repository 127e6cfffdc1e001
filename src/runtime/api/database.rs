//! Opening a database, and the calls that span its collections.

use std::fmt;
use std::future::IntoFuture;
use std::path::Path;
use std::sync::Arc;

use bson::oid::ObjectId;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::io::AsyncRead;

use super::options::{Transaction, Undo, Verify};
use super::{Action, Attachment, Collection, Hooks, Log};
use crate::runtime::context::{DatabaseContext, OpenRequest, Place, Written};
use crate::runtime::edit::undo::undo;
use crate::runtime::edit::upload::upload;
use crate::runtime::past::log::LogRequest;
use crate::runtime::read::attachments::file_by_id;
use crate::runtime::upkeep::copy::{Copied, copy};
use crate::runtime::upkeep::verify::report::Verification;
use crate::runtime::upkeep::verify::verify;
use crate::runtime::write::transaction::in_transaction;
use crate::{OperationId, Result, Schemas};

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
pub struct Database(pub(super) DatabaseContext);

/// A database about to be opened. Chain options, then `.await` it.
#[must_use = "nothing is opened until this is awaited"]
pub struct Open(OpenRequest);

impl Open {
    fn at(place: Place, schemas: Schemas) -> Open {
        Open(OpenRequest {
            place,
            schemas,
            is_read_only: false,
        })
    }

    /// Writes nothing, and does not create a file that is missing.
    pub fn read_only(mut self) -> Self {
        self.0.is_read_only = true;
        self
    }
}

impl IntoFuture for Open {
    type Output = Result<Database>;
    type IntoFuture = BoxFuture<'static, Result<Database>>;

    fn into_future(self) -> Self::IntoFuture {
        async move { self.0.open().await.map(Database) }.boxed()
    }
}

impl Database {
    /// Opens a file, which is created if it is missing; `:memory:`; or `mongodb://host/name`.
    pub fn open(location: impl AsRef<Path>, schemas: Schemas) -> Open {
        Open::at(Place::Named(location.as_ref().to_owned()), schemas)
    }

    /// Opens the database `name` on a client that the program has, and leaves that open at `close`.
    #[cfg(feature = "mongodb")]
    pub fn on_client(client: &mongodb::Client, name: &str, schemas: Schemas) -> Open {
        Open::at(Place::Client(client.database(name)), schemas)
    }

    /// The schemas that this handle works under.
    pub fn schemas(&self) -> &Schemas {
        self.0.schemas()
    }

    /// A handle on the same store under other schemas, with this one's hooks and author. Other
    /// handles, and the documents that they gave, keep theirs. Hooks go by their type's name, and
    /// new indexes are made at a collection's first write.
    ///
    /// ```
    /// # use coconut::{Database, Schemas, bson::doc};
    /// # coconut::Blocking::new()?.run(async {
    /// let old = Database::open(":memory:", Schemas::from_yaml("Person: {name: str}")?).await?;
    /// let new = old.with_schemas(Schemas::from_yaml("Person: {name: str, age: int}")?);
    /// assert!(old.collection("Person")?.create(doc! { "age": 29 }).await.is_err());
    /// new.collection("Person")?.create(doc! { "age": 29 }).await?;
    /// # Ok::<(), coconut::Error>(()) })?;
    /// # Ok::<(), coconut::Error>(())
    /// ```
    pub fn with_schemas(&self, schemas: Schemas) -> Database {
        Database(self.0.with_schemas(schemas))
    }

    /// The documents of a type, and of the types that extend it.
    pub fn collection(&self, type_name: &str) -> Result<Collection> {
        self.0.collection(type_name).map(Collection::new)
    }

    /// A handle whose writes are recorded as made by `author`.
    pub fn with_author(&self, author: impl AsRef<str>) -> Database {
        Database(
            self.0
                .with_attribution(None, |who| who.author = Some(author.as_ref().into())),
        )
    }

    /// A handle whose writes are recorded with `message`.
    pub fn with_message(&self, message: impl AsRef<str>) -> Database {
        Database(
            self.0
                .with_attribution(None, |who| who.message = Some(message.as_ref().into())),
        )
    }

    /// A handle whose writes are recorded with `metadata`.
    pub fn with_metadata(&self, metadata: bson::Document) -> Database {
        Database(self.0.with_metadata(None, &metadata))
    }

    /// A handle whose revisions bear `date`, for loading old data in order. A write is refused if
    /// that is in the future, or earlier than its document's last revision.
    pub fn with_date(&self, date: impl Into<bson::DateTime>) -> Database {
        Database(self.0.with_revision_date(date.into().timestamp_millis()))
    }

    /// A handle that runs `hooks` around each write to a type, or to one that extends it.
    pub fn with_hooks(&self, type_name: &str, hooks: Hooks) -> Result<Database> {
        let hooked = self.schemas().get(type_name)?;
        Ok(Database(self.0.with_hooks(&hooked, Arc::new(hooks))))
    }

    /// A read-only view of the database as it was at `moment`, revisions of exactly then included.
    pub fn as_of(&self, moment: impl Into<bson::DateTime>) -> Database {
        Database(self.0.at_moment(moment.into().timestamp_millis()))
    }

    /// Runs `work` so that all its writes are stored or none is, under one operation and one date.
    ///
    /// `work` must read and write through the handle that it is given. It is run again after a
    /// transient error, so it should do nothing else that matters. A standalone MongoDB server has
    /// no transactions, and refuses with [`Error::Unsupported`](crate::Error::Unsupported).
    ///
    /// A document that was loaded earlier can [`join`](crate::Document::join) it. Any other handle
    /// stays outside: it reads what was last committed, and its writes are no part of the
    /// transaction. On the embedded store they would wait for it for ever, so they fail at once.
    ///
    /// ```
    /// # use coconut::{Database, Schemas, bson::doc};
    /// # coconut::Blocking::new()?.run(async {
    /// # let db = Database::open(":memory:", Schemas::from_yaml("Account: {balance: {int: any, min: 0}}")?).await?;
    /// # db.collection("Account")?.create_many([doc! { "_id": 1, "balance": 5 }, doc! { "_id": 2, "balance": 0 }]).await?;
    /// let transfer = db.transaction(|tx| async move {
    ///     let accounts = tx.collection("Account")?;
    ///     accounts.update_one(doc! { "_id": 2 }, doc! { "$inc": { "balance": 10 } }).await?;
    ///     accounts.update_one(doc! { "_id": 1 }, doc! { "$inc": { "balance": -10 } }).await
    /// });
    /// assert!(transfer.await.is_err());
    /// assert_eq!(db.collection("Account")?.get(2).await?.get::<i32>("balance")?, 0);
    /// # Ok::<(), coconut::Error>(()) })?;
    /// # Ok::<(), coconut::Error>(())
    /// ```
    pub fn transaction<'a, T: Send + 'a, F>(
        &self,
        mut work: impl FnMut(Database) -> F + Send + 'a,
    ) -> Action<'a, T, Transaction>
    where
        F: Future<Output = Result<T>> + Send + 'a,
    {
        Action::new(&self.0, |db, Transaction| async move {
            in_transaction(&db, move |inside| work(Database(inside))).await
        })
    }

    /// Every revision of every document.
    pub fn log(&self) -> Log {
        Log(LogRequest::all(&self.0))
    }

    /// Takes back every change of an operation, and keeps later edits to other paths.
    ///
    /// It is refused, naming the documents, where a later edit touched the same path or shifted its
    /// list. It runs in a transaction where the store has them. Elsewhere, if it is interrupted,
    /// calling it again finishes it. Undoing a creation deletes: a `deny` rule refuses that, and
    /// the references under other rules stay, each with a [notice](Action::on_notice).
    pub fn undo(&self, undone: OperationId) -> Action<'static, Written, Undo> {
        Action::new(&self.0, move |db, options: Undo| undo(db, undone, options))
    }

    /// Stores a file, for a `file` or `image` field to hold by its id. On MongoDB it is in GridFS.
    pub async fn upload(&self, name: &str, content: impl AsyncRead + Unpin) -> Result<Attachment> {
        upload(&self.0, name, content).await.map(Attachment)
    }

    /// The file with this id.
    pub async fn attachment(&self, id: ObjectId) -> Result<Attachment> {
        file_by_id(&self.0, id).await.map(Attachment)
    }

    /// Replays the history of every document of every type, and checks every reference.
    pub fn verify(&self) -> Action<'static, Verification, Verify> {
        Action::new(&self.0, verify)
    }

    /// Copies every document, revision and attachment to `target`, exactly as it is.
    ///
    /// Running it again resumes it, or brings the copy up to date. Each document arrives whole with
    /// its history, but the copy is not one moment of a database that is being written. It is
    /// refused where the target has a history of its own for a document. Redactions reach what an
    /// earlier run copied; prunes and purges do not.
    pub async fn copy_to(&self, target: &Database) -> Result<Copied> {
        copy(&self.0, &target.0).await
    }

    /// Waits until the revisions of this handle's writes have left their documents' pending lists.
    /// They are stored and readable before that too. It also waits for the [`Hooks`] of the writes
    /// that have begun.
    pub async fn flush(&self) -> Result<()> {
        self.0.flush().await
    }

    /// Rewrites the embedded file without the bytes that erasures left in it, as
    /// [`close`](Self::close) does. Returns whether none are left. `false` means that another process
    /// is in the way, most often with a long read, and that a later call or close will do it.
    ///
    /// On MongoDB there is nothing for it to do.
    ///
    /// ```
    /// # use coconut::{Database, Schemas, bson::doc};
    /// # coconut::Blocking::new()?.run(async {
    /// # let db = Database::open(":memory:", Schemas::from_yaml("Person: {email: str}")?).await?;
    /// let people = db.collection("Person")?;
    /// people.create(doc! { "_id": 1, "email": "ann@example.com" }).await?;
    /// people.redact(1, "email").await?;
    /// assert!(db.scrub().await?);
    /// # Ok::<(), coconut::Error>(()) })?;
    /// # Ok::<(), coconut::Error>(())
    /// ```
    pub async fn scrub(&self) -> Result<bool> {
        self.0.scrub().await
    }

    /// Finishes background work and lets go of the file or the server, for every handle. No write is
    /// lost if a program ends without it.
    pub async fn close(&self) -> Result<()> {
        self.0.close().await
    }

    /// Removes a database file to which nothing was ever written and which no program has open,
    /// this one included. Tells whether it did.
    pub fn remove_if_unused(path: impl AsRef<std::path::Path>) -> Result<bool> {
        crate::store::sqlite::remove_if_unused(path.as_ref())
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Debug for Open {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Open").finish_non_exhaustive()
    }
}
