//! A query on revisions.

use std::future::IntoFuture;

use bson::Bson;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::Stream;
use crate::runtime::past::log::{LogRequest, Revision, revisions};
use crate::{OperationId, Result, RevisionKind};

/// A query on revisions, which come newest first. Narrow it, then `.await` or stream it.
#[derive(Debug, Clone)]
#[must_use = "nothing is read until this is awaited"]
pub struct Log(pub(super) LogRequest);

impl Log {
    /// Only those of a type, or of one that extends it.
    pub fn of_type(mut self, type_name: &str) -> Self {
        self.0.type_name = Some(type_name.into());
        self
    }

    /// Only those of one document.
    pub fn of_document(mut self, type_name: &str, id: impl Into<Bson>) -> Self {
        self.0.id = Some(id.into());
        self.of_type(type_name)
    }

    /// Only those dated `moment` or later.
    pub fn since(mut self, moment: impl Into<bson::DateTime>) -> Self {
        self.0.filter.since = Some(moment.into().timestamp_millis());
        self
    }

    /// Only those dated `moment` or earlier.
    pub fn until(mut self, moment: impl Into<bson::DateTime>) -> Self {
        self.0.set_until(moment.into().timestamp_millis());
        self
    }

    /// Only those by `author`.
    pub fn author(mut self, author: impl Into<String>) -> Self {
        self.0.filter.author = Some(author.into());
        self
    }

    /// Only those of one operation.
    pub fn operation(mut self, operation: OperationId) -> Self {
        self.0.filter.operation = Some(operation);
        self
    }

    /// Only those of this kind. Called again, it takes another kind too.
    pub fn kind(mut self, kind: RevisionKind) -> Self {
        self.0.conditions.kinds.push(kind);
        self
    }

    /// Only those that changed the value at a dot path, or one inside it. The path may run through
    /// a list without naming an item.
    pub fn path(mut self, path: impl Into<String>) -> Self {
        self.0.conditions.path = Some(path.into());
        self
    }

    /// Only those whose metadata matches a MongoDB filter.
    ///
    /// ```
    /// # use coconut::{Database, Schemas, bson::doc};
    /// # coconut::Blocking::new()?.run(async {
    /// # let db = Database::open(":memory:", Schemas::from_yaml("Note: any")?).await?;
    /// let notes = db.collection("Note")?;
    /// notes.create(doc! { "text": "Hi" }).metadata(doc! { "ticket": 7 }).await?;
    /// notes.create(doc! { "text": "Bye" }).await?;
    /// assert_eq!(db.log().metadata(doc! { "ticket": 7 }).await?.len(), 1);
    /// # Ok::<(), coconut::Error>(()) })?;
    /// # Ok::<(), coconut::Error>(())
    /// ```
    pub fn metadata(mut self, filter: bson::Document) -> Self {
        self.0.conditions.metadata.push(filter);
        self
    }

    /// Only the newest so many.
    pub fn limit(mut self, count: u64) -> Self {
        self.0.limit = Some(count);
        self
    }

    /// The revisions, as they are read.
    pub fn stream(self) -> Stream<Revision> {
        let type_name = self.0.type_name.clone();
        Stream::new(revisions(self.0)).traced("Log", type_name.as_deref())
    }
}

impl IntoFuture for Log {
    type Output = Result<Vec<Revision>>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        self.stream().all().boxed()
    }
}
