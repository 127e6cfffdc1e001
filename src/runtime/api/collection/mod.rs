//! The documents of one type: its handles, and the calls that read the present.

mod history;
mod single;
mod writes;

use std::fmt;
use std::sync::Arc;

use bson::Bson;

use super::{Document, Query, Stream};
use crate::runtime::context::{CollectionContext, fetch};
use crate::runtime::edit::working_copy::WorkingCopy;
use crate::runtime::read::aggregate::aggregate;
use crate::runtime::read::find;
use crate::runtime::read::query::QuerySpec;
use crate::{ReadConcern, ReadPreference, Result, Schema, WriteConcern};

/// The filters that [`Collection::with_scope`] has named, the newest first.
pub(super) type NamedFilters = Arc<[(String, bson::Document)]>;

/// The documents of one type, and of the types that extend it. Cheap to clone.
///
/// ```
/// # use coconut::{Database, Schemas, bson::doc};
/// # coconut::Blocking::new()?.run(async {
/// # let db = Database::open(":memory:", Schemas::from_yaml("Person: {name: str, age: int}")?).await?;
/// let people = db.collection("Person")?;
/// let ann = people.create(doc! { "name": "Ann", "age": 29 }).await?;
/// assert_eq!(people.get(ann.id()).await?.get::<String>("name")?, "Ann");
/// assert_eq!(people.find(doc! { "age": { "$lt": 30 } }).await?.len(), 1);
/// # Ok::<(), coconut::Error>(()) })?;
/// # Ok::<(), coconut::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Collection {
    context: CollectionContext,
    named_filters: NamedFilters,
}

impl Collection {
    pub(super) fn new(context: CollectionContext) -> Collection {
        Collection {
            context,
            named_filters: NamedFilters::default(),
        }
    }

    pub(super) fn context(&self) -> &CollectionContext {
        &self.context
    }

    fn with_context(&self, context: CollectionContext) -> Collection {
        Collection {
            context,
            named_filters: self.named_filters.clone(),
        }
    }

    /// The type.
    pub fn schema(&self) -> &Schema {
        self.context.schema()
    }

    /// A handle that keeps this type in another collection. References and delete rules know
    /// only the collection that the schema names.
    pub fn with_name(&self, name: &str) -> Result<Collection> {
        Ok(self.with_context(self.context.with_name(name)?))
    }

    /// A handle with another read concern on MongoDB.
    pub fn with_read_concern(&self, concern: ReadConcern) -> Collection {
        self.with_context(self.context.with_concerns(|own| own.read = Some(concern)))
    }

    /// A handle with another write concern on MongoDB.
    pub fn with_write_concern(&self, concern: WriteConcern) -> Collection {
        self.with_context(self.context.with_concerns(|own| own.write = Some(concern)))
    }

    /// A handle whose queries go to other members of a replica set.
    pub fn with_read_preference(&self, preference: ReadPreference) -> Collection {
        self.with_context(
            self.context
                .with_concerns(|own| own.preference = Some(preference)),
        )
    }

    /// A handle whose queries can call for `filter` by name, with [`Query::scope`].
    pub fn with_scope(&self, name: &str, filter: bson::Document) -> Collection {
        let mut named_filters = self.named_filters.to_vec();
        named_filters.insert(0, (name.to_owned(), filter));
        Collection {
            context: self.context.clone(),
            named_filters: named_filters.into(),
        }
    }

    /// A document that is not saved yet, with its id and defaults. Required fields may come later.
    pub fn new_document(&self, fields: bson::Document) -> Result<Document> {
        WorkingCopy::unsaved(&self.context, &fields).map(Document::new)
    }

    /// The document with this id, or [`Error::NotFound`](crate::Error::NotFound).
    pub async fn get(&self, id: impl Into<Bson>) -> Result<Document> {
        let id = id.into();
        let found = self.context.traced("Get", find::by_id(&self.context, &id));
        found.await.map(Document::found)
    }

    /// The id that text, such as a command-line argument, stands for. Where the schema does not
    /// give `_id` a type, `5` may be a number or text, and the one that is stored wins.
    pub async fn parse_id(&self, text: &str) -> Result<Bson> {
        fetch::parse_id(&self.context, text).await
    }

    /// The documents that match a MongoDB filter.
    pub fn find(&self, filter: bson::Document) -> Query {
        self.all().filter(filter)
    }

    /// Every document, to be narrowed.
    pub fn all(&self) -> Query {
        Query::new(QuerySpec::all(&self.context), self.named_filters.clone())
    }

    /// Runs an aggregation pipeline over the live documents, under their stored names.
    /// Stages that write are refused, since they would skip history. On a view of the past, the
    /// pipeline and its joins read the documents as they were.
    pub fn aggregate(
        &self,
        pipeline: impl IntoIterator<Item = bson::Document>,
    ) -> Stream<bson::Document> {
        self.aggregate_with(pipeline, bson::Document::new())
    }

    /// The same with MongoDB's `let`: the pipeline reads each variable as `$$name`.
    ///
    /// ```
    /// # use coconut::{Database, Schemas, bson::doc};
    /// # #[tokio::main] async fn main() -> coconut::Result<()> {
    /// let db = Database::open(":memory:", Schemas::from_yaml("Order: {total: int}")?).await?;
    /// let orders = db.collection("Order")?;
    /// orders.create(doc! { "total": 40 }).await?;
    ///
    /// let taxed = doc! { "$project": { "_id": 0, "tax": { "$multiply": ["$total", "$$rate"] } } };
    /// let rows = orders.aggregate_with([taxed], doc! { "rate": 0.25 }).all().await?;
    /// assert_eq!(rows, [doc! { "tax": 10.0 }]);
    /// # Ok(()) }
    /// ```
    pub fn aggregate_with(
        &self,
        pipeline: impl IntoIterator<Item = bson::Document>,
        let_vars: bson::Document,
    ) -> Stream<bson::Document> {
        let pipeline = pipeline.into_iter().collect();
        Stream::of_batches(aggregate(self.context.clone(), pipeline, let_vars))
            .traced("Aggregate", Some(self.schema().name()))
    }
}

impl fmt::Debug for Collection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.context.fmt(f)
    }
}
