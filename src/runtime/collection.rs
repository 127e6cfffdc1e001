//! The documents of one type.

use std::fmt;
use std::sync::Arc;

use bson::Bson;

use super::loaded::Loaded;
use super::transaction::Retries;
use super::{Action, Database, Document};
use crate::schema::{CLASS_KEY, check_collection_name};
use crate::store::{Batches, Select, StoredDocument, Target};
use crate::validate::Purpose;
use crate::value::{Key, Value, View, key_of};
use crate::{Error, ReadConcern, ReadPreference, Result, Schema, WriteConcern};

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
pub struct Collection(Arc<Inner>);

#[derive(Clone)]
struct Inner {
    db: Database,
    schema: Schema,
    target: Target,
    scopes: Vec<(String, bson::Document)>,
}

/// The options of [`Collection::modify`]. There are none of its own yet.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Modify;

impl Collection {
    pub(super) fn new(db: Database, schema: Schema) -> Self {
        let target = Target {
            name: schema.def().collection.as_str().into(),
            concerns: schema.def().concerns,
        };
        Collection(Arc::new(Inner {
            db,
            schema,
            target,
            scopes: Vec::new(),
        }))
    }

    /// The type.
    pub fn schema(&self) -> &Schema {
        &self.0.schema
    }

    pub(super) fn db(&self) -> &Database {
        &self.0.db
    }

    pub(super) fn target(&self) -> &Target {
        &self.0.target
    }

    fn changed(&self, change: impl FnOnce(&mut Inner)) -> Collection {
        let mut inner = Inner::clone(&self.0);
        change(&mut inner);
        Collection(Arc::new(inner))
    }

    /// The same collection through another handle.
    pub(super) fn on(&self, db: Database) -> Collection {
        if Arc::ptr_eq(&db.scope, &self.db().scope) {
            self.clone()
        } else {
            self.changed(|inner| inner.db = db)
        }
    }

    /// The same stored collection, read as another type of the family.
    pub(super) fn as_type(&self, schema: Schema) -> Collection {
        if schema.id == self.schema().id {
            self.clone()
        } else {
            self.changed(|inner| inner.schema = schema)
        }
    }

    /// Starts an [`Action`] that works on this collection under the action's own options.
    pub(super) fn act<'a, T, O: Default, F>(
        &self,
        run: impl FnOnce(Collection, O) -> F + Send + 'a,
    ) -> Action<'a, T, O>
    where
        F: Future<Output = Result<T>> + Send + 'a,
    {
        let collection = self.clone();
        Action::new(self.db(), move |db, options| {
            run(collection.on(db), options)
        })
    }

    /// A handle that keeps this type in another collection. References and delete rules know
    /// only the collection that the schema names.
    pub fn with_name(&self, name: &str) -> Result<Collection> {
        check_collection_name(name).map_err(Error::Usage)?;
        Ok(self.changed(|inner| inner.target.name = name.into()))
    }

    /// A handle with another read concern on MongoDB.
    pub fn with_read_concern(&self, concern: ReadConcern) -> Collection {
        self.changed(|inner| inner.target.concerns.read = Some(concern))
    }

    /// A handle with another write concern on MongoDB.
    pub fn with_write_concern(&self, concern: WriteConcern) -> Collection {
        self.changed(|inner| inner.target.concerns.write = Some(concern))
    }

    /// A handle whose queries go to other members of a replica set.
    pub fn with_read_preference(&self, preference: ReadPreference) -> Collection {
        self.changed(|inner| inner.target.concerns.preference = Some(preference))
    }

    /// A handle whose queries can call for `filter` by name, with [`Query::scope`](super::Query::scope).
    pub fn with_scope(&self, name: &str, filter: bson::Document) -> Collection {
        self.changed(|inner| inner.scopes.insert(0, (name.to_owned(), filter)))
    }

    pub(super) fn scope_named(&self, name: &str) -> Result<&bson::Document> {
        let scope = self.0.scopes.iter().find(|(known, _)| known == name);
        scope
            .map(|(_, filter)| filter)
            .ok_or_else(|| Error::Usage(format!("{} has no scope `{name}`", self.schema().name())))
    }

    /// A document that is not saved yet, with its id and defaults. Required fields may come later.
    pub fn new_document(&self, fields: bson::Document) -> Result<Document> {
        let view = self.with_id(self.schema().converted(
            self.encode(&fields)?.view(),
            None,
            Purpose::Edit,
        ));
        Document::unsaved(self, view)
    }

    /// The document with this id, or [`Error::NotFound`].
    pub async fn get(&self, id: impl Into<Bson>) -> Result<Document> {
        let id = id.into();
        if self.db().scope.as_of.is_some() {
            return self.get_as_of(&id).await;
        }
        Ok(self.document(self.load_live(&id).await?))
    }

    /// Reads a document, changes it and saves it, and does all that again if a rival saved first.
    pub fn modify<'a>(
        &self,
        id: impl Into<Bson>,
        mut change: impl FnMut(&mut Document) -> Result<()> + Send + 'a,
    ) -> Action<'a, Document, Modify> {
        let id = id.into();
        self.act(|collection, Modify| async move {
            let mut retries = Retries::new();
            loop {
                let mut document = collection.document(collection.load_live(&id).await?);
                change(&mut document)?;
                match document.save().await {
                    Err(conflict @ Error::Conflict { .. }) => retries.after(conflict).await?,
                    saved => return saved.map(|()| document),
                }
            }
        })
    }

    /// The id that text, such as a command-line argument, stands for. Where the schema does not
    /// give `_id` a type, `5` may be a number or text, and the one that is stored wins.
    pub async fn parse_id(&self, text: &str) -> Result<Bson> {
        let typed = self.schema().parse_value(
            &crate::value::Path::from_iter([self.schema().id_name()]).to_string(),
            text,
        )?;
        for id in [typed.clone(), text.into()] {
            if let Some(stored) = self.find_stored(&id).await? {
                return Ok(stored.id().to_bson());
            }
        }
        Ok(self.spellings(&typed)?[0].view().to_bson())
    }

    pub(super) fn encode(&self, fields: &bson::Document) -> Result<Value> {
        Value::from_document(fields).map_err(|flaw| self.malformed(&flaw))
    }

    pub(super) fn malformed(&self, flaw: &crate::value::Flaw) -> Error {
        self.schema().invalid([crate::Violation::new(
            Vec::new(),
            crate::ViolationCode::Malformed,
            "BSON that can be stored",
            flaw.to_string(),
        )])
    }

    /// The id as the schema would convert it, and as it was given if that differs.
    pub(super) fn spellings(&self, id: &Bson) -> Result<Vec<Value>> {
        let (given, model) = (Value::from_bson(id)?, self.schema().model());
        let converted = model.convert_operand(model.id_node(self.schema().id), given.view());
        Ok(if converted == given {
            vec![given]
        } else {
            vec![converted, given]
        })
    }

    /// Every document of the stored collection, tombstones too.
    pub(super) async fn everything(&self) -> Result<Batches<StoredDocument>> {
        self.db()
            .store
            .select(
                self.target(),
                Select {
                    with_tombstones: true,
                    needs_primary: true,
                    ..Select::default()
                },
            )
            .await
    }

    /// Live or deleted, and of any type of the family.
    pub(super) async fn find_stored(&self, id: &Bson) -> Result<Option<Arc<StoredDocument>>> {
        for id in self.spellings(id)? {
            if let Some(stored) = self.db().store.fetch(self.target(), vec![id]).await?.pop() {
                return Ok(Some(Arc::new(stored)));
            }
        }
        Ok(None)
    }

    pub(super) async fn load_any(&self, id: &Bson) -> Result<Loaded> {
        let stored = self
            .find_stored(id)
            .await?
            .filter(|stored| stored.body().is_none_or(|body| self.includes(body)));
        Loaded::new(self.schema(), stored.ok_or_else(|| self.not_found(id))?)
    }

    pub(super) async fn load_live(&self, id: &Bson) -> Result<Loaded> {
        Some(self.load_any(id).await?)
            .filter(|loaded| loaded.stored.is_live)
            .ok_or_else(|| self.not_found(id))
    }

    /// Those of `ids` that are stored, live or deleted, by the key of their id.
    pub(super) async fn load_many(
        &self,
        ids: Vec<Value>,
    ) -> Result<foldhash::HashMap<Key, Loaded>> {
        let found = if ids.is_empty() {
            Vec::new()
        } else {
            self.db().store.fetch(self.target(), ids).await?
        };
        found
            .into_iter()
            .map(|stored| {
                Ok((
                    key_of(stored.id()),
                    Loaded::new(self.schema(), Arc::new(stored))?,
                ))
            })
            .collect()
    }

    /// Whether a document of the stored collection is of this type.
    pub(super) fn includes(&self, fields: View<'_>) -> bool {
        let class = || {
            self.schema()
                .model()
                .class_named(self.schema().id, fields.get(CLASS_KEY)?.text()?)
        };
        self.schema().def().parent.is_none() || class().is_some()
    }

    pub(super) fn not_found(&self, id: &Bson) -> Error {
        Error::NotFound {
            type_name: self.schema().name().into(),
            id: Some(Box::new(id.clone())),
        }
    }

    pub(super) fn conflict(&self, stored: &StoredDocument) -> Error {
        Error::Conflict {
            type_name: self.schema().name().into(),
            id: Box::new(stored.id().to_bson()),
            version: stored.version(),
        }
    }
}

impl fmt::Debug for Collection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Collection")
            .field("type", &self.schema().name())
            .field("name", &self.target().name)
            .finish()
    }
}
