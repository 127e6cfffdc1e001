//! A stored document as the program sees it: migrated, readable, and under declared names.

use std::sync::Arc;

use crate::codec::json;
use crate::limits::MAX_STORED_DEPTH;
use crate::schema::Naming;
use crate::store::StoredDocument;
use crate::value::{Value, View};
use crate::{Error, Result, Schema};

#[derive(Clone)]
pub(super) struct Loaded {
    pub stored: Arc<StoredDocument>,
    /// Empty where the stored fields serve as they are.
    derived: Option<Arc<Derived>>,
}

struct Derived {
    upgraded: Option<Value>,
    view: Value,
    is_lossy: bool,
}

impl StoredDocument {
    /// A document that another program wrote counts as the first version of its type.
    pub(super) fn schema_version(&self) -> u32 {
        self.head.map_or(1, |head| head.schema)
    }
}

impl Loaded {
    /// A document whose migration fails is shown as it is, so that it can be mended.
    pub fn new(schema: &Schema, stored: Arc<StoredDocument>) -> Result<Loaded> {
        let is_behind = stored.is_live && stored.schema_version() < schema.def().version;
        let upgraded = is_behind
            .then(|| {
                schema
                    .upgrade(stored.fields.view(), stored.schema_version())
                    .ok()
            })
            .flatten();
        Self::derive(schema, stored, upgraded)
    }

    /// Without migrations, for a look at the past.
    pub fn as_it_was(schema: &Schema, stored: Arc<StoredDocument>) -> Result<Loaded> {
        Self::derive(schema, stored, None)
    }

    fn derive(
        schema: &Schema,
        stored: Arc<StoredDocument>,
        upgraded: Option<Value>,
    ) -> Result<Loaded> {
        let fields = upgraded.as_ref().unwrap_or(&stored.fields).view();
        let repaired = schema
            .model()
            .codec
            .readable(fields, MAX_STORED_DEPTH)
            .map_err(|error| {
                let id = json::show(stored.id());
                Error::corrupt(format!(
                    "{} {id} has {error}; a codec with `InvalidUtf8::Replace` can read it",
                    schema.name()
                ))
            })?;
        let is_lossy = repaired.is_some();
        let renamed = schema.rename(
            repaired.as_ref().map_or(fields, Value::view),
            Naming::Declared,
        );
        let view = renamed.or(repaired).or_else(|| upgraded.clone());
        Ok(Loaded {
            stored,
            derived: view.map(|view| {
                Arc::new(Derived {
                    upgraded,
                    view,
                    is_lossy,
                })
            }),
        })
    }

    /// The same document, showing only `view`.
    pub fn showing(&self, view: Value) -> Loaded {
        Loaded {
            stored: self.stored.clone(),
            derived: Some(Arc::new(Derived {
                upgraded: None,
                view,
                is_lossy: false,
            })),
        }
    }

    pub fn view(&self) -> View<'_> {
        self.derived
            .as_ref()
            .map_or(&self.stored.fields, |derived| &derived.view)
            .view()
    }

    /// `None` for a tombstone.
    pub fn live_view(&self) -> Option<View<'_>> {
        self.stored.is_live.then(|| self.view())
    }

    /// The stored fields after migration, if they need one that has not been written yet.
    pub fn upgraded(&self) -> Option<&Value> {
        self.derived.as_ref()?.upgraded.as_ref()
    }

    /// The fields to store for a new view. Text that is shown lossily keeps its bytes unless it was changed.
    pub fn to_stored(&self, schema: &Schema, view: Value) -> Value {
        let renamed = schema.rename(view.view(), Naming::Stored).unwrap_or(view);
        if !self
            .derived
            .as_ref()
            .is_some_and(|derived| derived.is_lossy)
        {
            return renamed;
        }
        let shown = schema.rename(self.view(), Naming::Stored);
        crate::value::merge(
            self.upgraded().unwrap_or(&self.stored.fields).view(),
            shown.as_ref().map_or(self.view(), Value::view),
            renamed.view(),
        )
    }
}
