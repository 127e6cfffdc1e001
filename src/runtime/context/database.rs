//! A store, its schemas, and the settings of one handle.

use std::fmt;
use std::sync::{Arc, PoisonError, RwLock};

use super::attribution::{Attributions, Call};
use super::collection::CollectionContext;
use super::hooks::WriteHooks;
use super::transaction::OpenTransaction;
use super::turns::Turns;
use super::unbuilt::FailedBuilds;
use super::underway::Underway;
use crate::codec::dates;
use crate::revision::{Attribution, Clock};
use crate::schema::TypeId;
use crate::store::Store;
use crate::value::Value;
use crate::{Error, OperationId, Result, Schema, Schemas};

/// Author, message and metadata must fit in the room that a largest document leaves.
const MAX_ATTRIBUTION_BYTES: usize = 16 << 10;

/// What every call on a database runs with. Cheap to clone.
#[derive(Clone)]
pub(crate) struct DatabaseContext {
    /// Inside a transaction, the transaction's own store.
    pub store: Arc<dyn Store>,
    shared: Arc<Shared>,
    declared: Arc<Declared>,
    settings: Arc<Settings>,
}

/// What all handles of one open database have in common.
struct Shared {
    clock: Clock,
    turns: Turns,
    is_read_only: bool,
    /// The writes whose hooks have yet to hear of them.
    underway: Underway,
    /// The runtime that it was opened on, and that drives its connections.
    runtime: tokio::runtime::Handle,
}

/// What the handles under one set of schemas have in common.
struct Declared {
    schemas: Schemas,
    /// The collections whose indexes are known to exist.
    prepared: RwLock<foldhash::HashSet<Arc<str>>>,
    failed_builds: FailedBuilds,
    /// The renamed collections that are known to have nothing left under an earlier name.
    moved: RwLock<foldhash::HashSet<Arc<str>>>,
}

/// What one handle has of its own.
#[derive(Clone, Default)]
struct Settings {
    attribution: Attributions,
    /// Metadata that could not be encoded. The call that took it cannot fail, so the next write does.
    bad_metadata: Option<Error>,
    /// The date that revisions bear, in place of the clock's.
    revision_date: Option<i64>,
    /// The moment that reads see, in place of the present.
    as_of: Option<i64>,
    /// By the name of their type, which holds under other schemas too.
    hooks: Vec<(Arc<str>, Arc<dyn WriteHooks>)>,
    transaction: Option<Arc<OpenTransaction>>,
}

impl Declared {
    fn new(schemas: Schemas) -> Arc<Declared> {
        Arc::new(Declared {
            schemas,
            prepared: RwLock::default(),
            failed_builds: FailedBuilds::default(),
            moved: RwLock::default(),
        })
    }
}

impl DatabaseContext {
    pub(super) fn new(store: Arc<dyn Store>, schemas: Schemas, is_read_only: bool) -> Self {
        let shared = Shared {
            clock: Clock::new(),
            turns: Turns::default(),
            is_read_only,
            underway: Underway::default(),
            runtime: tokio::runtime::Handle::current(),
        };
        DatabaseContext {
            store,
            shared: Arc::new(shared),
            declared: Declared::new(schemas),
            settings: Arc::default(),
        }
    }

    pub fn schemas(&self) -> &Schemas {
        &self.declared.schemas
    }

    /// The same handle under other schemas, whose indexes are yet to be made.
    pub fn with_schemas(&self, schemas: Schemas) -> Self {
        DatabaseContext {
            declared: Declared::new(schemas),
            ..self.clone()
        }
    }

    /// Whether both come from one opening.
    pub fn is_same_database(&self, other: &DatabaseContext) -> bool {
        Arc::ptr_eq(&self.shared, &other.shared)
    }

    pub fn has_same_schemas(&self, other: &DatabaseContext) -> bool {
        std::ptr::eq(self.schemas().model(), other.schemas().model())
    }

    pub fn runtime(&self) -> &tokio::runtime::Handle {
        &self.shared.runtime
    }

    /// What a write joins so that it outlives its caller. A transaction waits for its own.
    pub fn underway(&self) -> &Underway {
        match self.open_transaction() {
            Some(transaction) => &transaction.underway,
            None => &self.shared.underway,
        }
    }

    pub fn clock(&self) -> &Clock {
        &self.shared.clock
    }

    pub(super) fn turns(&self) -> &Turns {
        &self.shared.turns
    }

    pub fn new_operation_id(&self) -> OperationId {
        OperationId(self.clock().tick(None))
    }

    pub fn attribution(&self) -> &Attribution {
        self.settings.attribution.current()
    }

    /// The date that the caller chose for its revisions.
    pub fn revision_date(&self) -> Option<i64> {
        self.settings.revision_date
    }

    /// The moment that this is a view of. `None` for the present.
    pub fn as_of(&self) -> Option<i64> {
        self.settings.as_of
    }

    /// A handle may outlive its transaction, and then works outside it.
    pub fn open_transaction(&self) -> Option<&Arc<OpenTransaction>> {
        let transaction = self.settings.transaction.as_ref()?;
        transaction.is_open().then_some(transaction)
    }

    pub fn is_in_transaction(&self) -> bool {
        self.open_transaction().is_some()
    }

    /// Whether any type has hooks.
    pub fn has_hooks(&self) -> bool {
        !self.settings.hooks.is_empty()
    }

    /// The hooks of `class` and of the types that it extends, in the order that they were added.
    pub fn hooks_of(&self, class: &Schema) -> impl Iterator<Item = &Arc<dyn WriteHooks>> {
        let model = self.schemas().model();
        let class = class.id;
        self.settings
            .hooks
            .iter()
            .filter(move |(hooked, _)| {
                let hooked = model.types.get_index_of(&**hooked);
                hooked.is_some_and(|hooked| model.is_a(class, hooked))
            })
            .map(|(_, hooks)| hooks)
    }

    /// The documents of a type that a user has named.
    pub fn collection(&self, type_name: &str) -> Result<CollectionContext> {
        let schema = self.schemas().get(type_name)?;
        if schema.collection_name().is_none() {
            return Err(Error::Usage(format!(
                "`{type_name}` is embedded in other types, and has no collection"
            )));
        }
        Ok(self.collection_of(schema.id))
    }

    pub fn collection_of(&self, id: TypeId) -> CollectionContext {
        CollectionContext::new(self.clone(), self.schemas().by_id(id))
    }

    /// One for each collection that the schemas name, read as its topmost type.
    pub fn root_collections(&self) -> Vec<CollectionContext> {
        self.schemas()
            .iter()
            .filter(|schema| schema.collection_name().is_some() && schema.parent_name().is_none())
            .map(|schema| self.collection_of(schema.id))
            .collect()
    }

    /// The collections that the schemas name, and any other that was written through Coconut.
    pub async fn collection_names(&self) -> Result<Vec<String>> {
        let mut names = indexmap::IndexSet::new();
        for collection in self.root_collections() {
            names.insert(collection.name().to_owned());
        }
        names.extend(self.store.collections().await?);
        Ok(names.into_iter().collect())
    }

    pub(super) fn has_moved(&self, collection: &str) -> bool {
        let moved = self.declared.moved.read();
        moved
            .unwrap_or_else(PoisonError::into_inner)
            .contains(collection)
    }

    pub(super) fn note_moved(&self, collection: Arc<str>) {
        let moved = self.declared.moved.write();
        moved
            .unwrap_or_else(PoisonError::into_inner)
            .insert(collection);
    }

    pub(super) fn is_prepared(&self, collection: &str) -> bool {
        let prepared = self.declared.prepared.read();
        prepared
            .unwrap_or_else(PoisonError::into_inner)
            .contains(collection)
    }

    pub(super) fn note_prepared(&self, collection: Arc<str>) {
        let prepared = self.declared.prepared.write();
        prepared
            .unwrap_or_else(PoisonError::into_inner)
            .insert(collection);
    }

    pub(super) fn failed_builds(&self) -> &FailedBuilds {
        &self.declared.failed_builds
    }

    /// Whether both are one handle, or clones of it.
    pub(super) fn has_same_settings(&self, other: &DatabaseContext) -> bool {
        Arc::ptr_eq(&self.settings, &other.settings) && Arc::ptr_eq(&self.declared, &other.declared)
    }

    fn with_settings(&self, change: impl FnOnce(&mut Settings)) -> Self {
        let mut changed = self.clone();
        change(Arc::make_mut(&mut changed.settings));
        changed
    }

    /// With `call`, the change holds only while that runs.
    pub fn with_attribution(&self, call: Option<&Call>, change: impl Fn(&mut Attribution)) -> Self {
        self.with_settings(|settings| settings.attribution.change(call, change))
    }

    pub fn with_metadata(&self, call: Option<&Call>, metadata: &bson::Document) -> Self {
        match Value::from_document(metadata) {
            Ok(metadata) => {
                let metadata = Arc::new(metadata);
                self.with_attribution(call, |who| who.metadata = Some(metadata.clone()))
            }
            Err(flaw) => {
                let error = Error::Usage(format!("the metadata cannot be stored: {flaw}"));
                self.with_settings(|settings| settings.bad_metadata = Some(error))
            }
        }
    }

    pub fn with_revision_date(&self, date: i64) -> Self {
        self.with_settings(|settings| settings.revision_date = Some(date))
    }

    pub fn with_hooks(&self, hooked: &Schema, hooks: Arc<dyn WriteHooks>) -> Self {
        self.with_settings(|settings| settings.hooks.push((hooked.name().into(), hooks)))
    }

    pub fn at_moment(&self, moment: i64) -> Self {
        self.with_settings(|settings| settings.as_of = Some(moment))
    }

    pub fn at_present(&self) -> Self {
        self.with_settings(|settings| settings.as_of = None)
    }

    /// The same database inside `transaction`, whose work goes to `store`.
    pub fn inside(&self, transaction: Arc<OpenTransaction>, store: Arc<dyn Store>) -> Self {
        let mut inside = self.with_settings(|settings| settings.transaction = Some(transaction));
        inside.store = store;
        inside
    }

    /// Every call that writes asks this first.
    pub fn check_writable(&self) -> Result<()> {
        let refusal = if self.shared.is_read_only {
            "the database was opened read-only"
        } else if self.as_of().is_some() {
            "a view of the past is read-only"
        } else if self.revision_date().is_some_and(|date| date > dates::now()) {
            "a revision cannot be dated in the future"
        } else if attribution_bytes(self.attribution()) > MAX_ATTRIBUTION_BYTES {
            "author, message and metadata may take 16 KiB together"
        } else if let Some(error) = &self.settings.bad_metadata {
            return Err(error.clone());
        } else {
            return Ok(());
        };
        Err(Error::Usage(refusal.into()))
    }

    pub async fn scrub(&self) -> Result<bool> {
        self.check_writable()?;
        if self.is_in_transaction() {
            return Err(Error::Usage(
                "a database cannot be scrubbed inside a transaction".into(),
            ));
        }
        self.store.scrub().await
    }

    pub async fn flush(&self) -> Result<()> {
        self.underway().wait_from_outside().await;
        self.store.flush().await
    }

    pub async fn close(&self) -> Result<()> {
        if self.is_in_transaction() {
            return Err(Error::Usage(
                "a database cannot be closed inside a transaction".into(),
            ));
        }
        // Hooks may still want to write.
        self.underway().wait_from_outside().await;
        self.store.close().await
    }
}

fn attribution_bytes(attribution: &Attribution) -> usize {
    let author = attribution.author.as_deref().map_or(0, str::len);
    let message = attribution.message.as_deref().map_or(0, str::len);
    let metadata = attribution.metadata.as_ref();
    author + message + metadata.map_or(0, |metadata| metadata.bytes.len())
}

impl fmt::Debug for DatabaseContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Database")
            .field("schemas", self.schemas())
            .finish_non_exhaustive()
    }
}
