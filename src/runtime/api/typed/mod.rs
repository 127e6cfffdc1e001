//! Documents as a program's own serde types.

mod collection;
mod query;

use std::fmt;
use std::ops::{Deref, DerefMut};

use bson::Bson;
use serde::de::DeserializeOwned;
use serde::{Serialize, Serializer};

pub use self::collection::TypedCollection;
pub use self::query::TypedQuery;
use super::options::{Delete, Save};
use super::{Action, Database, Document, History, Link};
use crate::codec::Given;
use crate::runtime::edit::working_copy::record;
use crate::{Change, Error, OperationId, Result, Violations, Written};

/// A document as a serde type, which it derefs to. A save writes only what was changed, so fields
/// that the type lacks are kept. See [`Document::edit`] for the changes to a list that it refuses.
///
/// ```
/// # use coconut::{Database, Schemas, bson::oid::ObjectId};
/// # coconut::Blocking::new()?.run(async {
/// # let db = Database::open(":memory:", Schemas::from_yaml("Person: {name: str, age: int}")?).await?;
/// #[derive(serde::Serialize, serde::Deserialize)]
/// struct Person {
///     #[serde(rename = "_id")]
///     id: Option<ObjectId>,
///     age: u32,
/// }
///
/// let people = db.collection("Person")?.typed::<Person>();
/// let mut ann = people.create(&Person { id: None, age: 29 }).await?;
/// ann.age += 1;
/// ann.save().await?;
/// assert_eq!((people.get(ann.id).await?.age, ann.version()), (30, 2));
/// # Ok::<(), coconut::Error>(()) })?;
/// # Ok::<(), coconut::Error>(())
/// ```
#[derive(Clone)]
pub struct Typed<T> {
    value: T,
    /// What `value` said of itself when it last agreed with `document`.
    agreed: Given,
    document: Document,
}

impl Document {
    /// The same document as a serde type, with its pending changes.
    pub fn typed<T: Serialize + DeserializeOwned>(self) -> Result<Typed<T>> {
        let value = self.get("")?;
        Ok(Typed {
            agreed: record(self.schema(), &value)?,
            value,
            document: self,
        })
    }
}

impl<T> Typed<T> {
    /// See [`Document::id`].
    pub fn id(&self) -> &Bson {
        self.document.id()
    }

    /// See [`Document::version`].
    pub fn version(&self) -> u64 {
        self.document.version()
    }

    /// See [`Document::last_operation`].
    pub fn last_operation(&self) -> Option<OperationId> {
        self.document.last_operation()
    }

    /// See [`Document::history`].
    pub fn history(&self, path: &str) -> History {
        self.document.history(path)
    }

    /// See [`Document::link`].
    pub fn link(&self) -> Result<Link> {
        self.document.link()
    }

    /// See [`Document::delete`].
    pub fn delete(&mut self) -> Action<'_, Written, Delete> {
        self.document.delete()
    }

    /// The value alone.
    pub fn into_inner(self) -> T {
        self.value
    }
}

impl<T: Serialize + DeserializeOwned> Typed<T> {
    /// The whole document, with the changes that have not been saved yet.
    pub fn to_untyped(&self) -> Result<Document> {
        let mut document = self.document.clone();
        let now = record(document.schema(), &self.value)?;
        document
            .working_copy_mut()
            .carry::<T>("", &self.agreed, &now)?;
        Ok(document)
    }

    /// Edits the whole document, fields that the type lacks included. After an error, nothing has
    /// changed.
    pub fn edit_untyped<R>(
        &mut self,
        change: impl FnOnce(&mut Document) -> Result<R>,
    ) -> Result<R> {
        let mut document = self.to_untyped()?;
        let returned = change(&mut document)?;
        *self = document.typed()?;
        Ok(returned)
    }

    /// See [`Document::pending_changes`].
    pub fn pending_changes(&self) -> Result<Vec<Change>> {
        self.to_untyped()?.pending_changes()
    }

    /// See [`Document::validate`]. It fails if a save could not tell what has changed.
    pub fn validate(&self) -> Result<Violations> {
        match self.to_untyped() {
            Ok(document) => Ok(document.validate()),
            Err(Error::Invalid { violations, .. }) => Ok(violations),
            Err(error) => Err(error),
        }
    }

    /// See [`Document::follow`].
    pub async fn follow(&self, path: &str) -> Result<Option<Document>> {
        self.to_untyped()?.follow(path).await
    }

    /// See [`Document::join`].
    pub fn join(&self, db: &Database) -> Result<Typed<T>> {
        self.to_untyped()?.join(db)?.typed()
    }

    /// See [`Document::reload`].
    pub async fn reload(&mut self) -> Result<()> {
        let mut document = self.document.clone();
        document.reload().await?;
        *self = document.typed()?;
        Ok(())
    }

    /// See [`Document::save`]. Afterwards the value shows what hooks and defaults have added.
    pub fn save(&mut self) -> Action<'_, (), Save>
    where
        T: Send,
    {
        let collection = self.document.working_copy().collection.clone();
        Action::on(&collection, |collection, options| async move {
            let now = record(self.document.schema(), &self.value)?;
            let copy = self.document.working_copy_mut();
            copy.carry::<T>("", &self.agreed, &now)?;
            self.agreed = now;

            let has_changes = copy.is_edited();
            self.document.save_through(collection.db(), options).await?;
            if !has_changes {
                return Ok(());
            }
            // The value that we have may hold what serde skips, so it stays if it is still right.
            let saved = as_written(self.document.clone())?;
            if saved.agreed != self.agreed {
                *self = saved;
            }
            Ok(())
        })
    }
}

/// A document that has just been stored. If it is no `T`, the caller must still learn of the write.
fn as_written<T: Serialize + DeserializeOwned>(document: Document) -> Result<Typed<T>> {
    let operation = document.last_operation();
    document.typed().map_err(|cause| match operation {
        Some(operation) => Error::Partial {
            written: 1,
            operation,
            cause: Box::new(cause),
        },
        None => cause,
    })
}

impl<T> Deref for Typed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for Typed<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

/// The type's own fields. In JSON, BSON's ids and dates among them are plain text.
impl<T: Serialize> Serialize for Typed<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let given = Given::of(&self.value).map_err(serde::ser::Error::custom)?;
        given.serialize(serializer)
    }
}

impl<T: fmt::Debug> fmt::Debug for Typed<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "(version {}) {:?}", self.version(), self.value)
    }
}
