//! A collection whose documents are a serde type.

use std::borrow::Borrow;
use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;

use bson::Bson;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Typed, TypedQuery, as_written};
use crate::runtime::api::options::{Create, Modify};
use crate::runtime::api::{Action, Collection, Document};
use crate::runtime::edit::create::{create, create_many};
use crate::runtime::edit::working_copy::new_fields;
use crate::validate::Source;
use crate::{Result, Written};

/// The documents of one type as a serde type. See [`Typed`] for an example. It derefs to its
/// [`Collection`] for the calls that take and give no document.
#[must_use]
pub struct TypedCollection<T> {
    untyped: Collection,
    rust_type: PhantomData<fn() -> T>,
}

impl Collection {
    /// The same collection, whose documents go in and come out as a serde type.
    pub fn typed<T: Serialize + DeserializeOwned>(&self) -> TypedCollection<T> {
        TypedCollection {
            untyped: self.clone(),
            rust_type: PhantomData,
        }
    }
}

impl<T: Serialize + DeserializeOwned + Send + 'static> TypedCollection<T> {
    /// Validates and stores a new document. An id that is `None` is generated, and any other field
    /// that is `None` takes its default or stays absent.
    pub fn create(&self, value: &T) -> Action<'static, Typed<T>, Create> {
        let fields = new_fields(self.context(), value, Source::Typed);
        Action::on(self.context(), |collection, Create| async move {
            as_written(Document::new(create(collection, fields?).await?))
        })
    }

    /// See [`Collection::create_many`]. It takes values or references to them.
    pub fn create_many<'a>(
        &self,
        values: impl IntoIterator<Item: Borrow<T>, IntoIter: Send + 'a>,
    ) -> Action<'a, Written, Create> {
        let values = values.into_iter();
        Action::on(self.context(), |collection, Create| async move {
            let fields = values.map(|value| new_fields(&collection, value.borrow(), Source::Typed));
            create_many(&collection, fields).await
        })
    }

    /// See [`Collection::get`].
    pub async fn get(&self, id: impl Into<Bson>) -> Result<Typed<T>> {
        self.untyped.get(id).await?.typed()
    }

    /// See [`Collection::find`].
    pub fn find(&self, filter: bson::Document) -> TypedQuery<T> {
        TypedQuery::new(self.untyped.find(filter))
    }

    /// See [`Collection::all`].
    pub fn all(&self) -> TypedQuery<T> {
        TypedQuery::new(self.untyped.all())
    }

    /// See [`Collection::modify`].
    pub fn modify<'a>(
        &self,
        id: impl Into<Bson>,
        mut change: impl FnMut(&mut T) -> Result<()> + Send + 'a,
    ) -> Action<'a, Typed<T>, Modify> {
        let modifying = self
            .untyped
            .modify(id, move |document| document.edit(&mut change)?);
        modifying.and_then(as_written)
    }
}

impl<T> Deref for TypedCollection<T> {
    type Target = Collection;

    fn deref(&self) -> &Collection {
        &self.untyped
    }
}

impl<T> Clone for TypedCollection<T> {
    fn clone(&self) -> Self {
        TypedCollection {
            untyped: self.untyped.clone(),
            rust_type: PhantomData,
        }
    }
}

impl<T> fmt::Debug for TypedCollection<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.untyped.fmt(f)
    }
}
