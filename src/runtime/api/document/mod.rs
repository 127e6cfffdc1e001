//! One document: reading it, editing it and saving it.

mod part;
mod references;

use std::fmt;
use std::ops::{Index, IndexMut};

use bson::oid::ObjectId;
use bson::{Bson, RawDocumentBuf};
use futures_util::future::BoxFuture;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::part::{Part, PartIter};
pub use self::references::Link;
use self::references::Targets;
use super::options::{Delete, Save};
use super::{Action, Attachment, Database, History};
use crate::codec::{JsonFormat, json};
use crate::runtime::context::{CollectionContext, DatabaseContext, Operation, Origin, Written};
use crate::runtime::edit::delete::delete_copy;
use crate::runtime::edit::save::save;
use crate::runtime::edit::working_copy::{NULL, WorkingCopy};
use crate::runtime::past::change::Change;
use crate::runtime::past::history::HistoryRequest;
use crate::runtime::read::attachments::file_by_id;
use crate::runtime::read::find::{self, Found};
use crate::{OperationId, Result, Schema, Violations};

/// A document, with the changes that have not been saved yet. Its fields stay bytes until they are read.
///
/// ```
/// # use coconut::{Database, Schemas, bson::doc};
/// # coconut::Blocking::new()?.run(async {
/// # let db = Database::open(":memory:", Schemas::from_yaml("Person: {name: str, age: int}")?).await?;
/// #[derive(serde::Serialize, serde::Deserialize)]
/// struct Person { age: i64 }
///
/// let mut john = db.collection("Person")?.new_document(doc! { "name": "Jonno", "age": 32 })?;
/// john.set("name", "Jonathan")?;
/// john["name"] = "John".into();
/// john.edit(|person: &mut Person| person.age += 1)?;
/// john.save().await?;
/// assert_eq!((john.version(), john.get::<i64>("age")?), (1, 33));
/// # Ok::<(), coconut::Error>(()) })?;
/// # Ok::<(), coconut::Error>(())
/// ```
#[derive(Clone)]
pub struct Document {
    copy: WorkingCopy,
    targets: Targets,
}

impl Document {
    pub(super) fn new(copy: WorkingCopy) -> Document {
        Document {
            copy,
            targets: Targets::default(),
        }
    }

    pub(super) fn of(collection: CollectionContext, origin: Origin) -> Document {
        Document::new(WorkingCopy::new(collection, origin))
    }

    pub(super) fn found(found: Found) -> Document {
        Document::of(found.collection, found.origin)
    }

    pub(super) fn working_copy(&self) -> &WorkingCopy {
        &self.copy
    }

    pub(super) fn working_copy_mut(&mut self) -> &mut WorkingCopy {
        &mut self.copy
    }

    /// The document's own type.
    pub fn schema(&self) -> &Schema {
        &self.copy.class
    }

    /// Its `_id`, or its primary key. Null while a primary key has not been given.
    pub fn id(&self) -> &Bson {
        self.copy.id()
    }

    /// 1 after the first save, and one more with each change. 0 before that, and for a document
    /// that only other programs have written.
    pub fn version(&self) -> u64 {
        self.copy.version()
    }

    /// The operation of the last write through this handle.
    pub fn last_operation(&self) -> Option<OperationId> {
        self.copy.last_operation
    }

    /// The value at a dot path, such as `tags.0`. On a list, `@KEY` names the item with that key, as
    /// in `items.@10.done`. A backslash escapes a dot in a key.
    pub fn get_path(&self, path: &str) -> Option<&Bson> {
        self.copy.at_path(path)
    }

    /// The value at a dot path as any serde type. An absent value reads as null, so an `Option`
    /// takes it. The empty path is the whole document.
    pub fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.copy.read_as(path)
    }

    /// The value at a dot path as a type that is [registered](crate::codec::Codec::register) with
    /// the schemas' codec.
    pub fn get_custom<T: std::any::Any>(&self, path: &str) -> Result<T> {
        let value = self.get_path(path).unwrap_or(&NULL);
        Ok(self.copy.codec().decode_custom(value)?)
    }

    /// The file that a `file` or `image` field holds. `None` if the field is absent or null.
    pub async fn attachment(&self, path: &str) -> Result<Option<Attachment>> {
        let Some(id) = self.get::<Option<ObjectId>>(path)? else {
            return Ok(None);
        };
        let file = file_by_id(self.copy.collection.db(), id).await?;
        Ok(Some(Attachment(file)))
    }

    /// The fields, decoded.
    pub fn to_document(&self) -> Result<bson::Document> {
        self.copy.with_fields(|fields| Ok(fields.to_document()))
    }

    /// The fields as BSON bytes.
    pub fn to_raw(&self) -> Result<RawDocumentBuf> {
        Ok(self.copy.fields()?.into_raw())
    }

    /// The fields as one line of Extended JSON.
    pub fn to_json(&self, format: JsonFormat) -> Result<String> {
        self.copy.with_fields(|fields| {
            let mut text = String::with_capacity(2 * fields.bytes.len());
            json::write(&mut text, fields, format, &self.copy.codec().zone);
            Ok(text)
        })
    }

    /// Every violation, those that were already stored included.
    pub fn validate(&self) -> Violations {
        self.copy.violations()
    }

    /// What a save would change.
    pub fn pending_changes(&self) -> Result<Vec<Change>> {
        self.copy.pending_changes()
    }

    /// Sets the value at a dot path, making any missing parents. It is converted and checked at
    /// once; after an error the document is as it was.
    pub fn set(&mut self, path: &str, value: impl Into<Bson>) -> Result<()> {
        self.set_many([(path, value.into())])
    }

    /// Sets several paths, and checks them together.
    pub fn set_many<P: AsRef<str>>(
        &mut self,
        values: impl IntoIterator<Item = (P, Bson)>,
    ) -> Result<()> {
        self.copy.set_many(values)
    }

    /// Sets a value of a type that is [registered](crate::codec::Codec::register) with the
    /// schemas' codec.
    pub fn set_custom<T: std::any::Any>(&mut self, path: &str, value: &T) -> Result<()> {
        self.set(path, self.copy.codec().encode_custom(value)?)
    }

    /// Removes a key, or an item so that the later ones move up, and returns its value.
    pub fn unset(&mut self, path: &str) -> Result<Option<Bson>> {
        self.copy.unset(path)
    }

    /// Adds an item at the end of a list, which is made if it is absent or null.
    pub fn push(&mut self, path: &str, item: impl Into<Bson>) -> Result<()> {
        self.copy.insert_item(path, None, &item.into())
    }

    /// Adds an item before the one at `index`.
    pub fn insert(&mut self, path: &str, index: usize, item: impl Into<Bson>) -> Result<()> {
        self.copy.insert_item(path, Some(index), &item.into())
    }

    /// Removes and returns the item at `index` of a list.
    pub fn remove(&mut self, path: &str, index: usize) -> Result<Bson> {
        self.copy.remove_item(path, index)
    }

    /// Edits the document through any serde type. Only what `change` alters is written back, so
    /// fields that the type lacks are kept.
    ///
    /// If it lacks fields of a list's items, those items must be recognised afterwards: by their
    /// key, or by being unchanged. Editing one looks just like putting another in its place, so
    /// without a key that is an [`Error::Refused`](crate::Error::Refused). [`Part::edit`] edits one
    /// item by its path.
    pub fn edit<T: Serialize + DeserializeOwned, R>(
        &mut self,
        change: impl FnOnce(&mut T) -> R,
    ) -> Result<R> {
        self.copy.edit_as("", change)
    }

    /// Takes `body` as all the fields, as for an HTTP `PUT`. It is read by the schema and by the
    /// types that are stored, so text may be an id or a date, and its `$` keys are data. A field
    /// that it lacks is removed or takes its default, but the id stays.
    ///
    /// The error lists every violation, and leaves the document as it was.
    ///
    /// ```
    /// # use coconut::{Database, Schemas, bson::doc};
    /// # coconut::Blocking::new()?.run(async {
    /// # let db = Database::open(":memory:", Schemas::from_yaml("Ticket: {title: str, due: datetime}")?).await?;
    /// let mut ticket = db.collection("Ticket")?.create(doc! { "due": "2030-01-01" }).await?;
    /// let body = serde_json::to_value(&ticket).unwrap();
    /// assert_eq!(body["due"], "2030-01-01T00:00:00Z");
    ///
    /// ticket.replace(&body)?;
    /// assert!(ticket.pending_changes()?.is_empty());
    /// ticket.merge_patch(&serde_json::json!({ "title": "Later", "due": null }))?;
    /// assert_eq!(ticket.pending_changes()?.len(), 2);
    /// # Ok::<(), coconut::Error>(()) })?;
    /// # Ok::<(), coconut::Error>(())
    /// ```
    pub fn replace<T: Serialize + ?Sized>(&mut self, body: &T) -> Result<()> {
        self.copy.replace(body)
    }

    /// Applies a JSON merge patch (RFC 7386), which is read and checked as by
    /// [`replace`](Self::replace). Null or `None` removes a field, unless that is null already.
    pub fn merge_patch<T: Serialize + ?Sized>(&mut self, patch: &T) -> Result<()> {
        self.copy.merge_patch(patch)
    }

    /// Stores the pending changes with a revision, or does nothing if there are none.
    ///
    /// It fails with [`Error::Conflict`](crate::Error::Conflict) if the document was saved or
    /// deleted through another handle since this one read it. After any error the changes are still
    /// pending.
    pub fn save(&mut self) -> Action<'_, (), Save> {
        let collection = self.copy.collection.clone();
        Action::on(&collection, |collection, options| async move {
            self.save_through(collection.db(), options).await
        })
    }

    pub(super) async fn save_through(&mut self, db: &DatabaseContext, options: Save) -> Result<()> {
        let mut operation = Operation::begin(db)?;
        let saved = if options.include_targets {
            self.save_with_targets(db, &mut operation).await
        } else {
            save(db, &mut operation, &mut self.copy).await
        };
        saved.map_err(|error| operation.stopped_by(db, error))
    }

    fn save_with_targets<'a>(
        &'a mut self,
        db: &'a DatabaseContext,
        operation: &'a mut Operation,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            for target in self.targets.documents_mut() {
                target.save_with_targets(db, operation).await?;
            }
            save(db, operation, &mut self.copy).await
        })
    }

    /// A copy, with the pending changes, that reads and writes through `db`. This is how a document
    /// that was loaded earlier takes part in a transaction. The original stays as it is, so a try
    /// that is rolled back leaves no trace in it.
    ///
    /// ```
    /// # use coconut::{Database, Schemas, bson::doc};
    /// # coconut::Blocking::new()?.run(async {
    /// # let db = Database::open(":memory:", Schemas::from_yaml("Person: {age: int}")?).await?;
    /// let ann = &db.collection("Person")?.create(doc! { "age": 29 }).await?;
    /// let older = db.transaction(|tx| async move {
    ///     let mut ann = ann.join(&tx)?;
    ///     ann.set("age", 30)?;
    ///     ann.save().await?;
    ///     Ok(ann)
    /// });
    /// assert_eq!(older.await?.version(), 2);
    /// # Ok::<(), coconut::Error>(()) })?;
    /// # Ok::<(), coconut::Error>(())
    /// ```
    pub fn join(&self, db: &Database) -> Result<Document> {
        let mut joined = Document {
            copy: self.copy.through(&db.0)?,
            targets: self.targets.clone(),
        };
        for target in joined.targets.documents_mut() {
            *target = target.join(db)?;
        }
        Ok(joined)
    }

    /// Reads the document again, whole, and drops the pending changes.
    pub async fn reload(&mut self) -> Result<()> {
        let id = self.copy.stored_id().unwrap_or_else(|| self.id().clone());
        let collection = &self.copy.collection;
        let found = collection
            .traced("Get", find::by_id(collection, &id))
            .await?;
        *self = Document::found(found);
        Ok(())
    }

    /// Deletes the document, and applies the delete rules of those that refer to it. It fails with
    /// [`Error::Conflict`](crate::Error::Conflict) if the document has changed since this handle
    /// read it.
    pub fn delete(&mut self) -> Action<'_, Written, Delete> {
        let collection = self.copy.collection.clone();
        Action::on(&collection, |collection, options: Delete| async move {
            delete_copy(&collection, &mut self.copy, options.condition).await
        })
    }

    /// The stored history of a dot path, or with `""` of the whole document.
    pub fn history(&self, path: &str) -> History {
        let mut request = HistoryRequest::new(&self.copy.collection, self.copy.stored_id(), path);
        if let Origin::Past(_) = self.copy.origin {
            request.newest_version = Some(self.version());
        }
        History::new(request)
    }
}

/// A top-level key, taken as it is. An absent one reads as null.
impl Index<&str> for Document {
    type Output = Bson;

    fn index(&self, key: &str) -> &Bson {
        self.copy.field(key).unwrap_or(&NULL)
    }
}

/// What is written this way is checked at the next save. An absent key starts as null.
impl IndexMut<&str> for Document {
    fn index_mut(&mut self, key: &str) -> &mut Bson {
        self.copy.lend(key)
    }
}

impl fmt::Debug for Document {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fields = self.to_json(JsonFormat::Relaxed);
        let fields = fields.as_deref().unwrap_or("…");
        write!(
            f,
            "{} (version {}) {fields}",
            self.schema().name(),
            self.version()
        )
    }
}
