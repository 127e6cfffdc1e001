//! A type, the stored collection that holds it, and the errors that name it.

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use bson::Bson;

use super::database::DatabaseContext;
use super::loaded::LoadedDocument;
use super::trace::traced;
use crate::codec::json;
use crate::schema::{
    CLASS_KEY, Concerns, Kind, Model, Naming, NodeId, TypeId, check_collection_name,
};
use crate::store::{Store, StoredDocument, Target, UnbuiltIndex};
use crate::value::{Flaw, Path, Step, Value, View, show_steps};
use crate::{Error, Result, Schema, Violation, ViolationCode};

/// What every call on a collection runs with. Cheap to clone: each document holds one.
#[derive(Clone)]
pub(crate) struct CollectionContext(Arc<Parts>);

#[derive(Clone)]
struct Parts {
    db: DatabaseContext,
    schema: Schema,
    target: Target,
}

impl CollectionContext {
    pub(super) fn new(db: DatabaseContext, schema: Schema) -> Self {
        let target = Target {
            name: schema.def().collection.as_str().into(),
            concerns: schema.def().concerns,
        };
        CollectionContext(Arc::new(Parts { db, schema, target }))
    }

    pub fn db(&self) -> &DatabaseContext {
        &self.0.db
    }

    pub fn store(&self) -> &dyn Store {
        &*self.0.db.store
    }

    pub fn target(&self) -> &Target {
        &self.0.target
    }

    /// The stored collection's name.
    pub fn name(&self) -> &str {
        &self.0.target.name
    }

    pub fn schema(&self) -> &Schema {
        &self.0.schema
    }

    pub fn model(&self) -> &Model {
        self.schema().model()
    }

    /// The node of a whole document.
    pub fn root(&self) -> NodeId {
        self.schema().def().root
    }

    /// Today's version of the type.
    pub fn type_version(&self) -> u32 {
        self.schema().def().version
    }

    /// The topmost of the types that share the stored collection.
    pub fn family(&self) -> TypeId {
        self.model().family_of(self.schema().id)
    }

    fn with_parts(&self, change: impl FnOnce(&mut Parts)) -> Self {
        let mut parts = Parts::clone(&self.0);
        change(&mut parts);
        CollectionContext(Arc::new(parts))
    }

    /// The same collection through another handle.
    pub fn through(&self, db: DatabaseContext) -> Self {
        if db.has_same_settings(self.db()) {
            return self.clone();
        }
        self.with_parts(|parts| parts.db = db)
    }

    /// The same stored collection, read as another type.
    pub fn as_type(&self, schema: Schema) -> Self {
        if schema.id == self.schema().id {
            return self.clone();
        }
        self.with_parts(|parts| parts.schema = schema)
    }

    /// The same type, kept in another stored collection.
    pub fn with_name(&self, name: &str) -> Result<Self> {
        check_collection_name(name).map_err(Error::Usage)?;
        Ok(self.with_parts(|parts| parts.target.name = name.into()))
    }

    pub fn with_concerns(&self, change: impl FnOnce(&mut Concerns)) -> Self {
        self.with_parts(|parts| change(&mut parts.target.concerns))
    }

    /// Fails as [`prepare`](Self::prepare) would if the store cannot write to it, and changes nothing.
    pub async fn ensure_writable(&self) -> Result<()> {
        let indexes = &self.schema().def().indexes;
        self.store().ensure_writable(self.target(), indexes).await
    }

    /// Creates the declared indexes, once for each collection. It fails if the store cannot write to it.
    pub async fn prepare(&self) -> Result<()> {
        self.unbuilt_indexes().await?;
        Ok(())
    }

    /// The same, giving the indexes that could not be built. Those are tried again now and then.
    pub async fn unbuilt_indexes(&self) -> Result<Vec<UnbuiltIndex>> {
        if self.db().is_prepared(self.name()) {
            return Ok(Vec::new());
        }
        match self.db().failed_builds().of(self.name()) {
            Some(failed) if !failed.is_due() => Ok(failed.unbuilt),
            _ => self.build_indexes().await,
        }
    }

    /// What the last try left unbuilt, without a new one.
    pub fn last_unbuilt_indexes(&self) -> Vec<UnbuiltIndex> {
        let failed = self.db().failed_builds().of(self.name());
        failed.map(|failed| failed.unbuilt).unwrap_or_default()
    }

    /// Creates the declared indexes, however lately that was tried.
    pub async fn build_indexes(&self) -> Result<Vec<UnbuiltIndex>> {
        let db = self.db();
        // On MongoDB a build would wait for the transaction to end.
        if db.is_in_transaction()
            && let Some(failed) = db.failed_builds().of(self.name())
        {
            return Ok(failed.unbuilt);
        }

        self.check_moved().await?;

        let started = Instant::now();
        let indexes = &self.schema().def().indexes;
        let unbuilt = self.store().prepare(self.target(), indexes).await?;

        // A rollback would take the indexes with it.
        if !db.is_in_transaction() {
            let name = &self.target().name;
            db.failed_builds().note(name, &unbuilt, started.elapsed());
            if unbuilt.is_empty() {
                db.note_prepared(name.clone());
            }
        }
        Ok(unbuilt)
    }

    /// Runs a call that reads this type in a span of its own.
    pub async fn traced<T>(&self, call: &str, work: impl Future<Output = Result<T>>) -> Result<T> {
        traced(call, Some(self.schema().name()), work).await
    }

    /// Whether a document of the stored collection is of this type.
    pub fn includes(&self, fields: View<'_>) -> bool {
        if self.schema().def().parent.is_none() {
            return true;
        }
        let class_name = fields.get(CLASS_KEY).and_then(View::text);
        class_name.is_some_and(|name| self.model().class_named(self.schema().id, name).is_some())
    }

    /// A stored document as the program sees it today.
    pub fn load(&self, stored: impl Into<Arc<StoredDocument>>) -> Result<LoadedDocument> {
        LoadedDocument::new(self.schema(), stored.into())
    }

    pub fn encode(&self, fields: &bson::Document) -> Result<Value> {
        Value::from_document(fields).map_err(|flaw| self.malformed(&flaw))
    }

    /// The same for a new document. A null id is how serde writes `None`, and so is left out.
    pub fn encode_new(&self, fields: &bson::Document) -> Result<Value> {
        let fields = self.encode(fields)?;
        let id_name = self.schema().id_name().as_bytes();
        let is_null_id = |(key, value): &(&[u8], View<'_>)| {
            value.is_null() && (*key == id_name || *key == b"_id")
        };

        let entries = fields.view().entries();
        if !entries.clone().any(|entry| is_null_id(&entry)) || self.takes_any_id() {
            return Ok(fields);
        }
        Ok(Value::from_entries(
            entries.filter(|entry| !is_null_id(entry)),
        ))
    }

    /// Whether the schema says `any` of the id or of the whole type, so that null is an id too.
    fn takes_any_id(&self) -> bool {
        let model = self.model();
        let type_id = self.schema().id;
        match (model.root_dict(type_id), model.id_field(type_id)) {
            (Some(dict), Some(id)) if id.is_implicit => dict.declared().next().is_none(),
            (_, Some(id)) => matches!(model.nodes[id.node].kind, Kind::Any),
            (_, None) => true,
        }
    }

    /// How messages name a document: its type and its id.
    pub fn label(&self, id: View<'_>) -> String {
        format!("{} {}", self.schema().name(), json::show(id))
    }

    pub fn malformed(&self, flaw: &Flaw) -> Error {
        self.schema().invalid([Violation::new(
            Vec::new(),
            ViolationCode::Malformed,
            "BSON that can be stored",
            flaw.to_string(),
        )])
    }

    pub fn not_found(&self, id: &Bson) -> Error {
        Error::NotFound {
            type_name: self.schema().name().into(),
            id: Some(Box::new(id.clone())),
        }
    }

    /// The document is no longer `known`.
    pub fn conflict(&self, known: &StoredDocument) -> Error {
        Error::Conflict {
            type_name: self.schema().name().into(),
            id: Box::new(known.id().to_bson()),
            version: known.version(),
        }
    }

    /// Another document has the values that the stored `fields` have at `stored_paths`.
    pub fn duplicate(&self, stored_paths: &[Path], fields: View<'_>) -> Error {
        let mut paths = Vec::new();
        let mut values = Vec::new();
        for path in stored_paths {
            let steps: Vec<Step> = path.parts().iter().cloned().map(Step::Key).collect();
            let (declared, _) = self.model().follow(self.root(), &steps, Naming::Declared);
            paths.push(show_steps(&declared));
            values.extend(fields.at(path).map(View::to_bson));
        }
        Error::Duplicate {
            type_name: self.schema().name().into(),
            paths,
            values,
        }
    }

    /// Another document has the id that the stored `fields` have.
    pub fn duplicate_id(&self, fields: View<'_>) -> Error {
        self.duplicate(&[Path::from_iter(["_id"])], fields)
    }
}

impl fmt::Debug for CollectionContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Collection")
            .field("type", &self.schema().name())
            .field("name", &self.name())
            .finish()
    }
}
