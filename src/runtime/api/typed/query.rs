//! A query whose matches are a serde type.

use std::fmt;
use std::future::IntoFuture;
use std::marker::PhantomData;

use bson::Bson;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Typed;
use crate::runtime::api::{Document, Query, Stream};
use crate::{Collation, Result};

/// A [`Query`] that gives [`Typed`] documents.
#[must_use = "nothing is read until this is awaited"]
pub struct TypedQuery<T> {
    untyped: Query,
    rust_type: PhantomData<fn() -> T>,
}

macro_rules! shape_as_untyped {
    ($($method:ident($($argument:ident: $type:ty),*);)*) => {$(
        #[doc = concat!("See [`Query::", stringify!($method), "`].")]
        pub fn $method(self, $($argument: $type),*) -> Self {
            TypedQuery::new(self.untyped.$method($($argument),*))
        }
    )*};
}

impl<T> TypedQuery<T> {
    pub(super) fn new(untyped: Query) -> Self {
        TypedQuery {
            untyped,
            rust_type: PhantomData,
        }
    }

    shape_as_untyped! {
        filter(filter: bson::Document);
        eq(path: &str, value: impl Into<Bson>);
        scope(name: &str);
        sort(order: bson::Document);
        reverse();
        skip(count: u64);
        limit(count: u64);
        only(paths: impl IntoIterator<Item = impl Into<String>>);
        exclude(paths: impl IntoIterator<Item = impl Into<String>>);
        collation(collation: Collation);
        let_vars(variables: bson::Document);
    }

    /// The same query, for all else that one can do.
    pub fn untyped(self) -> Query {
        self.untyped
    }

    /// See [`Query::count`].
    pub async fn count(self) -> Result<u64> {
        self.untyped.count().await
    }
}

impl<T: Serialize + DeserializeOwned + Send + 'static> TypedQuery<T> {
    /// See [`Query::stream`].
    pub fn stream(self) -> Stream<Typed<T>> {
        Stream::new(self.untyped.stream().map(|document| document?.typed()))
    }

    /// See [`Query::first`].
    pub async fn first(self) -> Result<Option<Typed<T>>> {
        self.untyped.first().await?.map(Document::typed).transpose()
    }

    /// See [`Query::one`].
    pub async fn one(self) -> Result<Typed<T>> {
        self.untyped.one().await?.typed()
    }
}

impl<T: Serialize + DeserializeOwned + Send + 'static> IntoFuture for TypedQuery<T> {
    type Output = Result<Vec<Typed<T>>>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        async {
            self.untyped
                .await?
                .into_iter()
                .map(Document::typed)
                .collect()
        }
        .boxed()
    }
}

impl<T> Clone for TypedQuery<T> {
    fn clone(&self) -> Self {
        TypedQuery::new(self.untyped.clone())
    }
}

impl<T> fmt::Debug for TypedQuery<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.untyped.fmt(f)
    }
}
