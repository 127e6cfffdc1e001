//! Finding documents.

use std::future::IntoFuture;
use std::sync::Arc;

use bson::{Bson, doc};
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use serde::de::DeserializeOwned;

use super::collection::NamedFilters;
use super::options::{Delete, Update};
use super::{Action, Document, Stream};
use crate::runtime::context::{CollectionContext, Written, trace};
use crate::runtime::edit;
use crate::runtime::edit::update::Changes;
use crate::runtime::read::find;
use crate::runtime::read::query::{QuerySpec, compute_variables};
use crate::store::gather;
use crate::{Collation, Error, Explanation, Result};

/// A query. Chain conditions, then `.await` it for all the matches or ask it for something else.
///
/// Paths are checked against the schema, and text is converted where that wants an id or a date.
///
/// ```
/// # use coconut::{Database, Schemas, bson::doc};
/// # coconut::Blocking::new()?.run(async {
/// # let db = Database::open(":memory:", Schemas::from_yaml("Person: {name: str, age: int}")?).await?;
/// # let people = db.collection("Person")?;
/// # people.create_many([doc! { "name": "Ann", "age": 29 }, doc! { "name": "Bo", "age": 41 }]).await?;
/// let adults = people.find(doc! { "age": { "$gte": 18 } });
/// let oldest = adults.clone().sort(doc! { "age": -1 }).first().await?.unwrap();
/// assert_eq!((oldest["name"].as_str(), adults.count().await?), (Some("Bo"), 2));
/// # Ok::<(), coconut::Error>(()) })?;
/// # Ok::<(), coconut::Error>(())
/// ```
#[derive(Debug, Clone)]
#[must_use = "nothing is read until this is awaited"]
pub struct Query {
    spec: QuerySpec,
    named_filters: NamedFilters,
    /// The paths whose targets are loaded too.
    populated: Vec<String>,
}

impl Query {
    pub(super) fn new(spec: QuerySpec, named_filters: NamedFilters) -> Query {
        Query {
            spec,
            named_filters,
            populated: Vec::new(),
        }
    }

    /// Adds a MongoDB filter. All filters must match.
    pub fn filter(mut self, filter: bson::Document) -> Self {
        self.spec.add_filter(&filter);
        self
    }

    /// Adds that `path` equals `value`. The value is data even if it looks like an operator, so it
    /// may come from an untrusted source.
    pub fn eq(self, path: &str, value: impl Into<Bson>) -> Self {
        self.filter(doc! { path: { "$eq": value.into() } })
    }

    /// Adds the filter that [`Collection::with_scope`](crate::Collection::with_scope) named.
    pub fn scope(mut self, name: &str) -> Self {
        if let Some((_, filter)) = self.named_filters.iter().find(|(known, _)| known == name) {
            self.spec.add_filter(filter);
        } else {
            let type_name = self.spec.collection.schema().name();
            let unknown = Error::Usage(format!("{type_name} has no scope `{name}`"));
            self.spec.filters.push(Err(unknown));
        }
        self
    }

    /// Takes paths as stored keys, unchecked, and values as they are.
    pub fn raw(mut self) -> Self {
        self.spec.is_raw = true;
        self
    }

    /// Searches the deleted documents in place of the live ones, each as it last was. They can be read and
    /// their history walked, and [`Collection::restore`](crate::Collection::restore) brings one back.
    ///
    /// ```
    /// # use coconut::{Database, Schemas, bson::doc};
    /// # coconut::Blocking::new()?.run(async {
    /// # let db = Database::open(":memory:", Schemas::from_yaml("Person: {name: str}")?).await?;
    /// # let people = db.collection("Person")?;
    /// people.create(doc! { "name": "Ann" }).await?.delete().await?;
    /// let gone = people.find(doc! { "name": "Ann" }).deleted().one().await?;
    /// people.restore(gone.id()).await?;
    /// # Ok::<(), coconut::Error>(()) })?;
    /// # Ok::<(), coconut::Error>(())
    /// ```
    pub fn deleted(mut self) -> Self {
        self.spec.is_of_deleted = true;
        self
    }

    /// Orders the matches, as in `{"age": -1, "name": 1}`. Without it their order is not defined.
    pub fn sort(mut self, order: bson::Document) -> Self {
        self.spec.sort = order;
        self
    }

    /// Turns the order around. Without a sort, that is descending `_id`.
    pub fn reverse(mut self) -> Self {
        self.spec.is_reversed = !self.spec.is_reversed;
        self
    }

    /// Leaves out the first matches.
    pub fn skip(mut self, count: u64) -> Self {
        self.spec.skip = count;
        self
    }

    /// Takes at most this many. Zero takes none.
    pub fn limit(mut self, count: u64) -> Self {
        self.spec.limit = Some(count);
        self
    }

    /// Lowers the limit, and never raises it.
    fn at_most(self, count: u64) -> Self {
        let limit = self.spec.limit.unwrap_or(count);
        self.limit(limit.min(count))
    }

    /// Loads only these paths and the id. Saving such a document leaves its other fields alone.
    pub fn only(self, paths: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.project(
            paths
                .into_iter()
                .map(|path| (path.into(), 1.into()))
                .collect(),
        )
    }

    /// Loads all but these paths.
    pub fn exclude(self, paths: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.project(
            paths
                .into_iter()
                .map(|path| (path.into(), 0.into()))
                .collect(),
        )
    }

    /// Loads what a MongoDB projection keeps: inclusions, exclusions, `$slice` and `$elemMatch`.
    pub fn project(mut self, projection: bson::Document) -> Self {
        self.spec.projection.extend(projection);
        self
    }

    /// Compares and sorts text by the rules of a language.
    pub fn collation(mut self, collation: Collation) -> Self {
        self.spec.collation = Some(collation);
        self
    }

    /// MongoDB's `let`: variables that `$expr`, a projection and an update's pipeline read as `$$name`.
    /// Each is an expression, so untrusted values go in `$literal`.
    pub fn let_vars(mut self, variables: bson::Document) -> Self {
        self.spec.variables = compute_variables(&self.spec.collection, &variables);
        self
    }

    /// Also loads the documents that `path` refers to. See [`Document::populate`].
    pub fn populate(mut self, path: impl Into<String>) -> Self {
        self.populated.push(path.into());
        self
    }

    /// The matches, as they are read.
    pub fn stream(self) -> Stream<Document> {
        let paths: Arc<[String]> = self.populated.into();
        let schema = self.spec.collection.schema().clone();
        Stream::of_batches(async move {
            let batches = find::matches(self.spec, Document::found).await?;
            let batches = batches.and_then(move |batch| populated(batch, paths.clone()));
            Ok(batches.boxed())
        })
        .traced("Find", Some(schema.name()))
    }

    /// The matches as a serde type, as they are read.
    pub fn typed<T: DeserializeOwned + Send + 'static>(self) -> Stream<T> {
        Stream::new(self.stream().map(|document| document?.get("")))
    }

    /// The first match.
    pub async fn first(self) -> Result<Option<Document>> {
        Ok(self.at_most(1).await?.pop())
    }

    /// The only match. None is [`Error::NotFound`], and more than one is [`Error::Refused`].
    pub async fn one(self) -> Result<Document> {
        let collection = self.spec.collection.clone();
        find::only_match(&collection, self.at_most(2).await?)
    }

    /// How many match, within skip and limit.
    pub async fn count(self) -> Result<u64> {
        let counting = find::count(&self.spec);
        self.spec.collection.traced("Count", counting).await
    }

    /// The different values at `path` among the matches, in order. A list gives its items.
    pub async fn distinct(self, path: &str) -> Result<Vec<Bson>> {
        let values = find::distinct(&self.spec, path);
        self.spec.collection.traced("Distinct", values).await
    }

    /// How the store would answer.
    pub async fn explain(self) -> Result<Explanation> {
        find::explain(&self.spec).await
    }

    /// Applies MongoDB's update operators to the matches. See
    /// [`Collection::update_many`](crate::Collection::update_many).
    pub fn update(self, update: bson::Document) -> Action<'static, Written, Update> {
        self.change(Changes::Operators(update))
    }

    /// Computes each match anew from its own fields, by the stages `$set`, `$unset`, `$project`,
    /// `$replaceWith` and their synonyms. The result is validated and revised like any other change.
    /// Paths are field names, and one that the schema lacks is refused.
    ///
    /// ```
    /// # use coconut::{Database, Schemas, bson::doc};
    /// # #[tokio::main] async fn main() -> coconut::Result<()> {
    /// let db = Database::open(":memory:", Schemas::from_yaml("Line: {price: int, count: int}")?).await?;
    /// let lines = db.collection("Line")?;
    /// lines.create(doc! { "price": 3, "count": 4 }).await?;
    ///
    /// let total = doc! { "$set": { "price": { "$multiply": ["$price", "$count"] } } };
    /// lines.all().update_by_pipeline([total]).await?;
    /// assert_eq!(lines.find(doc! { "price": 12 }).count().await?, 1);
    /// # Ok(()) }
    /// ```
    pub fn update_by_pipeline(
        self,
        pipeline: impl IntoIterator<Item = bson::Document>,
    ) -> Action<'static, Written, Update> {
        self.change(Changes::Pipeline(pipeline.into_iter().collect()))
    }

    fn change(self, update: Changes) -> Action<'static, Written, Update> {
        let collection = self.spec.collection.clone();
        Action::on(&collection, |collection, options| {
            edit::update::update(self.spec_on(collection), update, options)
        })
    }

    /// Deletes the matches. Without delete rules they stream; with rules, all that will change is
    /// found and checked first, and written in a transaction where the store has them.
    pub fn delete(self) -> Action<'static, Written, Delete> {
        let collection = self.spec.collection.clone();
        Action::on(&collection, |collection, options: Delete| {
            edit::delete::delete_matches(self.spec_on(collection), options.condition)
        })
    }

    /// The same query, through a context that has a call's own attribution.
    fn spec_on(self, collection: CollectionContext) -> QuerySpec {
        QuerySpec {
            collection,
            ..self.spec
        }
    }
}

async fn populated(mut documents: Vec<Document>, paths: Arc<[String]>) -> Result<Vec<Document>> {
    for path in paths.iter() {
        Document::populate_all(&mut documents, path).await?;
    }
    Ok(documents)
}

impl IntoFuture for Query {
    type Output = Result<Vec<Document>>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let collection = self.spec.collection.clone();
        let finding = async move {
            // Populated after the last batch, so that each target type takes one query.
            let documents = gather(find::matches(self.spec, Document::found).await?).await?;
            trace::count_read(documents.len() as u64);
            populated(documents, self.populated.into()).await
        };
        async move { collection.traced("Find", finding).await }.boxed()
    }
}
