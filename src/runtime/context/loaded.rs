//! A stored document as the program sees it: migrated, readable, and under declared names.

use std::sync::Arc;

use crate::codec::json;
use crate::limits::MAX_STORED_DEPTH;
use crate::schema::Naming;
use crate::store::StoredDocument;
use crate::value::{Value, View, merge};
use crate::{Error, Result, Schema};

#[derive(Clone)]
pub(crate) struct LoadedDocument {
    pub stored: Arc<StoredDocument>,
    /// `None` where the stored fields serve as they are, which is the usual case.
    derived: Option<Arc<Derived>>,
}

struct Derived {
    /// The stored fields after a migration that has not been written yet.
    upgraded: Option<Value>,
    /// What the program sees.
    view: Value,
    /// Invalid UTF-8 was replaced in `view`.
    is_lossy: bool,
}

/// What a document in a program's hands stands for, and so what a save may do with it.
#[derive(Clone)]
pub(crate) enum Origin {
    Unsaved,
    Whole(LoadedDocument),
    /// Some fields were left out.
    Partial(LoadedDocument),
    /// An earlier version.
    Past(LoadedDocument),
    /// Deleted through this handle, as it was before that.
    Deleted(LoadedDocument),
}

impl Origin {
    pub fn loaded(&self) -> Option<&LoadedDocument> {
        match self {
            Origin::Unsaved => None,
            Origin::Whole(loaded)
            | Origin::Partial(loaded)
            | Origin::Past(loaded)
            | Origin::Deleted(loaded) => Some(loaded),
        }
    }
}

impl StoredDocument {
    /// The version of its type. A document that another program wrote counts as the first.
    pub(crate) fn schema_version(&self) -> u32 {
        self.head
            .or_else(|| self.found_head())
            .map_or(1, |head| head.schema)
    }

    /// Whether it had a head, which no longer says that version.
    pub(crate) fn has_lost_its_schema_version(&self) -> bool {
        let has_mangled_head = self.tampering.is_some() && self.found_head().is_none();
        self.head.is_none() && has_mangled_head && !self.is_from_python
    }
}

impl LoadedDocument {
    /// A document whose migration fails is shown as it is, so that it can be mended.
    pub fn new(schema: &Schema, stored: Arc<StoredDocument>) -> Result<Self> {
        let version = stored.schema_version();
        // A migration that ran twice would show values that the document never had.
        let is_due = version < schema.def().version && !stored.has_lost_its_schema_version();
        let upgraded = if stored.is_live && is_due {
            schema.upgrade(stored.fields.view(), version).ok()
        } else {
            None
        };
        Self::derive(schema, stored, upgraded)
    }

    /// Without migrations, for a look at the past.
    pub fn as_it_was(schema: &Schema, stored: Arc<StoredDocument>) -> Result<Self> {
        Self::derive(schema, stored, None)
    }

    fn derive(
        schema: &Schema,
        stored: Arc<StoredDocument>,
        upgraded: Option<Value>,
    ) -> Result<Self> {
        let fields = upgraded.as_ref().unwrap_or(&stored.fields).view();
        let codec = &schema.model().codec;
        let repaired = codec.readable(fields, MAX_STORED_DEPTH).map_err(|error| {
            Error::corrupt(format!(
                "{} {} has {error}; a codec with `InvalidUtf8::Replace` can read it",
                schema.name(),
                json::show(stored.id())
            ))
        })?;
        let is_lossy = repaired.is_some();

        // Each step gives `None` if it changed nothing, so the last that did is the view.
        let readable = repaired.as_ref().map_or(fields, Value::view);
        let renamed = schema.rename(readable, Naming::Declared);
        let view = renamed.or(repaired).or_else(|| upgraded.clone());

        let derived = view.map(|view| {
            Arc::new(Derived {
                upgraded,
                view,
                is_lossy,
            })
        });
        Ok(LoadedDocument { stored, derived })
    }

    /// The same document, showing only `view`.
    pub fn showing(&self, view: Value) -> Self {
        let derived = Derived {
            upgraded: None,
            view,
            is_lossy: false,
        };
        LoadedDocument {
            stored: self.stored.clone(),
            derived: Some(Arc::new(derived)),
        }
    }

    /// The fields, under declared names.
    pub fn view(&self) -> View<'_> {
        match &self.derived {
            Some(derived) => derived.view.view(),
            None => self.stored.fields.view(),
        }
    }

    /// `None` for a tombstone.
    pub fn live_view(&self) -> Option<View<'_>> {
        self.stored.is_live.then(|| self.view())
    }

    /// The stored fields after migration, if they need one that has not been written yet.
    pub fn upgraded(&self) -> Option<&Value> {
        self.derived.as_ref()?.upgraded.as_ref()
    }

    /// The fields under stored names, migrated if they need it and can be.
    pub fn current_fields(&self) -> &Value {
        self.upgraded().unwrap_or(&self.stored.fields)
    }

    /// The fields to store for a new view. Text that is shown lossily keeps its bytes unless it
    /// was changed.
    pub fn to_stored(&self, schema: &Schema, view: Value) -> Value {
        let edited = schema.rename(view.view(), Naming::Stored).unwrap_or(view);
        let is_lossy = self.derived.as_ref().is_some_and(|shown| shown.is_lossy);
        if !is_lossy {
            return edited;
        }

        let renamed = schema.rename(self.view(), Naming::Stored);
        let shown = renamed.as_ref().map_or(self.view(), Value::view);
        merge(self.current_fields().view(), shown, edited.view())
    }
}
