//! Finding documents.

use std::future::IntoFuture;
use std::sync::Arc;

use bson::{Bson, doc};
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use serde::de::DeserializeOwned;

use super::document::Origin;
use super::loaded::Loaded;
use super::{Collection, Document, Stream};
use crate::query::{Checker, Projection, QueryError, distinct_values, refuse_code};
use crate::schema::{CLASS_KEY, Naming};
use crate::store::{Batches, Select, StoredDocument, gather};
use crate::validate::parse_path;
use crate::value::{Builder, Value, View, compare_with};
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
    pub(super) collection: Collection,
    pub(super) filters: Vec<Result<Value>>,
    pub(super) sort: bson::Document,
    pub(super) is_reversed: bool,
    pub(super) projection: bson::Document,
    pub(super) skip: u64,
    pub(super) limit: Option<u64>,
    pub(super) collation: Option<Collation>,
    pub(super) is_raw: bool,
    pub(super) populated: Vec<String>,
}

impl Collection {
    /// The documents that match a MongoDB filter.
    pub fn find(&self, filter: bson::Document) -> Query {
        self.all().filter(filter)
    }

    /// Every document, to be narrowed.
    pub fn all(&self) -> Query {
        let (collection, sort, projection) = (self.clone(), doc! {}, doc! {});
        Query {
            collection,
            filters: Vec::new(),
            sort,
            is_reversed: false,
            projection,
            skip: 0,
            limit: None,
            collation: None,
            is_raw: false,
            populated: Vec::new(),
        }
    }

    /// What narrows the stored collection to this type, if it is a child.
    pub(super) fn family_filter(&self) -> Option<Value> {
        let (schema, def) = (self.schema(), self.schema().def());
        let names: Vec<Value> = [schema.id]
            .iter()
            .chain(def.parent.map(|_| &def.descendants)?)
            .map(|&id| schema.model().types[id].name.as_str().into())
            .collect();
        Some(
            Builder::doc()
                .with(
                    CLASS_KEY,
                    Builder::doc().with("$in", Value::list(names.iter().map(Value::view))),
                )
                .finish(),
        )
    }
}

impl Query {
    /// Adds a MongoDB filter. All filters must match.
    pub fn filter(mut self, filter: bson::Document) -> Self {
        self.filters.push(
            Value::from_document(&filter)
                .map_err(|flaw| Error::Usage(format!("the filter is {flaw}"))),
        );
        self
    }

    /// Adds that `path` equals `value`. The value is data even if it looks like an operator, so it
    /// may come from an untrusted source.
    pub fn eq(self, path: &str, value: impl Into<Bson>) -> Self {
        self.filter(doc! { path: { "$eq": value.into() } })
    }

    /// Adds the filter that [`Collection::with_scope`] named.
    pub fn scope(mut self, name: &str) -> Self {
        match self.collection.scope_named(name).cloned() {
            Ok(filter) => return self.filter(filter),
            Err(error) => self.filters.push(Err(error)),
        }
        self
    }

    /// Takes paths as stored keys, unchecked, and values as they are.
    pub fn raw(mut self) -> Self {
        self.is_raw = true;
        self
    }

    /// Orders the matches, as in `{"age": -1, "name": 1}`. Without it their order is not defined.
    pub fn sort(mut self, order: bson::Document) -> Self {
        self.sort = order;
        self
    }

    /// Turns the order around. Without a sort, that is descending `_id`.
    pub fn reverse(mut self) -> Self {
        self.is_reversed ^= true;
        self
    }

    /// Leaves out the first matches.
    pub fn skip(mut self, count: u64) -> Self {
        self.skip = count;
        self
    }

    /// Takes at most this many. Zero takes none.
    pub fn limit(mut self, count: u64) -> Self {
        self.limit = Some(count);
        self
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
        self.projection.extend(projection);
        self
    }

    /// Compares and sorts text by the rules of a language.
    pub fn collation(mut self, collation: Collation) -> Self {
        self.collation = Some(collation);
        self
    }

    /// Also loads the documents that `path` refers to. See [`Document::populate`].
    pub fn populate(mut self, path: impl Into<String>) -> Self {
        self.populated.push(path.into());
        self
    }

    pub(super) fn checker(&self) -> Checker<'_> {
        let schema = self.collection.schema();
        Checker {
            model: schema.model(),
            root: schema.def().root,
            naming: Naming::Stored,
            is_raw: self.is_raw,
        }
    }

    /// The caller's filters as one.
    pub(super) fn conditions(&self, checker: Checker<'_>) -> Result<Value> {
        let check = |filter: &Result<Value>| {
            let filter = filter.as_ref().map_err(Error::clone)?.view();
            Ok(refuse_code(filter).and_then(|()| checker.filter(filter))?)
        };
        Ok(all_of(
            self.filters.iter().map(check).collect::<Result<_>>()?,
        ))
    }

    pub(super) fn select(&self) -> Result<Select> {
        let filter = all_of(
            [self.conditions(self.checker())?]
                .into_iter()
                .chain(self.collection.family_filter())
                .collect(),
        );
        let mut sort = if self.is_reversed && self.sort.is_empty() {
            doc! { "_id": 1 }
        } else {
            self.sort.clone()
        };
        for (_, direction) in sort.iter_mut().filter(|_| self.is_reversed) {
            *direction = Value::from_bson(direction)?
                .view()
                .as_number()
                .map_or(direction.clone(), |number| Bson::Double(-number.to_f64()));
        }
        let sort = (!sort.is_empty())
            .then(|| {
                Ok::<_, Error>(
                    self.checker()
                        .keyed_by_path(Value::from_document(&sort)?.view())?,
                )
            })
            .transpose()?;
        Ok(Select {
            filter: Some(filter),
            sort,
            skip: self.skip,
            limit: self.limit,
            collation: self.collation.clone(),
            ..Select::default()
        })
    }

    /// The projection for the store, where it can serve, and the one to apply to what comes back.
    fn projections(&self) -> Result<(Option<Value>, Option<Projection>)> {
        if self.projection.is_empty() {
            return Ok((None, None));
        }
        let (schema, given) = (
            self.collection.schema(),
            Value::from_document(&self.projection)?,
        );
        let stored = self.checker().keyed_by_path(given.view())?;
        let projection = Projection::parse(stored.view()).map_err(|error| match error {
            QueryError::Unsupported(operator) => Error::Usage(format!(
                "a document cannot be loaded through `{operator}`; use `aggregate` to compute fields"
            )),
            invalid => invalid.into(),
        })?;
        // Migrations and `_cls` need the whole document, and a handle needs its id.
        let def = schema.def();
        let is_whole_needed = def.version > 1
            || def.parent.is_some()
            || !def.descendants.is_empty()
            || self.collection.db().scope.as_of.is_some();
        let touches_id = stored
            .view()
            .fields()
            .any(|(path, _)| path == "_id" || path.starts_with("_id."));
        Ok(if is_whole_needed || touches_id {
            (None, Some(projection))
        } else {
            (Some(stored), None)
        })
    }

    async fn stored(&self, select: Select) -> Result<Batches<StoredDocument>> {
        match self.collection.db().scope.as_of {
            Some(moment) => self.collection.select_as_of(moment, select).await,
            None => {
                self.collection
                    .db()
                    .store
                    .select(self.collection.target(), select)
                    .await
            }
        }
    }

    async fn batches(self) -> Result<Batches<Document>> {
        let (projection, local) = self.projections()?;
        let batches = self
            .stored(Select {
                projection,
                ..self.select()?
            })
            .await?;
        let (collection, is_partial, paths) = (
            self.collection,
            !self.projection.is_empty(),
            Arc::new(self.populated),
        );
        let (schema, is_past) = (
            collection.schema().clone(),
            collection.db().scope.as_of.is_some(),
        );
        let document = move |stored: StoredDocument| {
            let mut loaded = if is_past {
                Loaded::as_it_was(&schema, Arc::new(stored))
            } else {
                Loaded::new(&schema, Arc::new(stored))
            }?;
            let class = local
                .as_ref()
                .map(|_| collection.as_type(schema.class_of(loaded.view())));
            if let Some(projection) = &local {
                let kept =
                    projection.apply(loaded.upgraded().unwrap_or(&loaded.stored.fields).view());
                loaded = loaded.showing(
                    class
                        .as_ref()
                        .and_then(|class| class.schema().rename(kept.view(), Naming::Declared))
                        .unwrap_or(kept),
                );
            }
            let origin = if is_past {
                Origin::Past(loaded)
            } else if is_partial {
                Origin::Partial(loaded)
            } else {
                Origin::Whole(loaded)
            };
            Ok(Document::new(
                class.as_ref().unwrap_or(&collection),
                origin,
                None,
            ))
        };
        let documents = batches.map(move |batch| {
            batch?
                .into_iter()
                .map(&document)
                .collect::<Result<Vec<_>>>()
        });
        let populate = move |mut batch: Vec<Document>| {
            let paths = paths.clone();
            async move {
                for path in paths.iter() {
                    Document::populate_all(&mut batch, path).await?;
                }
                Ok(batch)
            }
        };
        Ok(documents.and_then(populate).boxed())
    }

    /// The matches, as they are read.
    pub fn stream(self) -> Stream<Document> {
        Stream::of_batches(self.batches())
    }

    /// The matches as a serde type, as they are read.
    pub fn typed<T: DeserializeOwned + Send + 'static>(self) -> Stream<T> {
        Stream::new(self.stream().map(|document| document?.get("")))
    }

    /// The first match.
    pub async fn first(self) -> Result<Option<Document>> {
        let limit = self.limit.unwrap_or(1).min(1);
        Ok(self.limit(limit).await?.pop())
    }

    /// The only match. None is [`Error::NotFound`], and more than one is [`Error::Refused`].
    pub async fn one(self) -> Result<Document> {
        let (type_name, limit) = (
            self.collection.schema().name().to_owned(),
            self.limit.unwrap_or(2).min(2),
        );
        match <[Document; 1]>::try_from(self.limit(limit).await?) {
            Ok([only]) => Ok(only),
            Err(none) if none.is_empty() => Err(Error::NotFound {
                type_name,
                id: None,
            }),
            Err(_) => Err(Error::Refused(format!(
                "more than one {type_name} matches the query"
            ))),
        }
    }

    /// How many match, within skip and limit.
    pub async fn count(self) -> Result<u64> {
        let select = Select {
            sort: None,
            ..self.select()?
        };
        match self.collection.db().scope.as_of {
            Some(_) => {
                self.stored(select)
                    .await?
                    .try_fold(0, async |count, batch| Ok(count + batch.len() as u64))
                    .await
            }
            None => {
                self.collection
                    .db()
                    .store
                    .count(self.collection.target(), select)
                    .await
            }
        }
    }

    /// The different values at `path` among the matches, in order. A list gives its items.
    pub async fn distinct(self, path: &str) -> Result<Vec<Bson>> {
        let (select, path) = (self.select()?, parse_path(&self.checker().path(path)?)?);
        let mut values = if self.collection.db().scope.as_of.is_some()
            || self.skip > 0
            || self.limit.is_some()
        {
            let matches = gather(self.stored(select).await?).await?;
            matches
                .iter()
                .flat_map(|stored| distinct_values(stored.fields.view(), &path))
                .map(View::to_value)
                .collect()
        } else {
            self.collection
                .db()
                .store
                .distinct(
                    self.collection.target(),
                    Select {
                        sort: None,
                        ..select
                    },
                    path,
                )
                .await?
        };
        let collator = self
            .collation
            .as_ref()
            .map(Collation::collator)
            .transpose()
            .map_err(Error::Usage)?;
        values.sort_by(|a, b| compare_with(a.view(), b.view(), collator.as_ref()));
        values.dedup_by(|a, b| compare_with(a.view(), b.view(), collator.as_ref()).is_eq());
        Ok(values.iter().map(|value| value.view().to_bson()).collect())
    }

    /// How the store would answer.
    pub async fn explain(self) -> Result<Explanation> {
        let select = self.select()?;
        match self.collection.db().scope.as_of {
            Some(_) => Ok(Explanation {
                index: None,
                sorts_in_memory: select.sort.is_some(),
            }),
            None => {
                self.collection
                    .db()
                    .store
                    .explain(self.collection.target(), select)
                    .await
            }
        }
    }
}

fn all_of(mut filters: Vec<Value>) -> Value {
    filters.retain(|filter| !filter.view().is_empty());
    match <[Value; 1]>::try_from(filters) {
        Ok([only]) => only,
        Err(none) if none.is_empty() => View::EMPTY_DOC.to_value(),
        Err(several) => Builder::doc()
            .with("$and", Value::list(several.iter().map(Value::view)))
            .finish(),
    }
}

impl IntoFuture for Query {
    type Output = Result<Vec<Document>>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(mut self) -> Self::IntoFuture {
        // Populated after the last batch, so that each target type takes one query.
        let paths = std::mem::take(&mut self.populated);
        async move {
            let mut documents = gather(self.batches().await?).await?;
            for path in &paths {
                Document::populate_all(&mut documents, path).await?;
            }
            Ok(documents)
        }
        .boxed()
    }
}
