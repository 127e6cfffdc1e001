//! A write as a hook sees it, before it is stored and after.

use std::sync::Arc;

use crate::codec::json;
use crate::revision::{Attribution, RevisionRecord};
use crate::runtime::api::{Database, Document};
use crate::runtime::context::{Announcement, CollectionContext, Intent, LoadedDocument, Origin};
use crate::runtime::edit::working_copy::WorkingCopy;
use crate::runtime::past::change::{Change, differences_between};
use crate::runtime::past::policy::Policy;
use crate::value::{Path, Step, View, index_of};
use crate::{Error, Result, Revision, RevisionKind, Schema, Violation, ViolationCode};

/// A valid change to one document that is about to be stored. See
/// [`Hooks::before_write`](super::Hooks::before_write).
#[derive(Debug, Clone)]
pub struct PendingWrite(Arc<Pending>);

#[derive(Debug)]
struct Pending {
    db: Database,
    class: Schema,
    before: Option<Document>,
    after: Option<Document>,
    changes: Vec<Change>,
    kind: RevisionKind,
    attribution: Attribution,
}

impl PendingWrite {
    pub(super) fn new(collection: &CollectionContext, intent: &Intent<'_>) -> PendingWrite {
        let old = intent.before.map(LoadedDocument::view);
        let new = intent.after.map(|fields| fields.view());
        let newest = new.or(old).unwrap_or(View::EMPTY_DOC);
        let class = collection.schema().class_of(newest);
        let found = differences_between(old, new, &class.declared_lists());

        let after = intent.after.map(|fields| {
            let origin = intent
                .before
                .cloned()
                .map_or(Origin::Unsaved, Origin::Whole);
            let copy = WorkingCopy::with_edits(collection.clone(), origin, Some(fields.clone()));
            Document::new(copy)
        });
        PendingWrite(Arc::new(Pending {
            db: Database(collection.db().clone()),
            class,
            before: intent.before.map(|old| handle_on(collection, old)),
            after,
            changes: found.iter().map(Change::from_declared).collect(),
            kind: intent.kind,
            attribution: intent.attribution.clone(),
        }))
    }

    /// The document as it is stored. `None` if it is being created or restored.
    pub fn before(&self) -> Option<&Document> {
        self.0.before.as_ref()
    }

    /// The document as it is to be. `None` if it is being deleted.
    pub fn after(&self) -> Option<&Document> {
        self.0.after.as_ref()
    }

    /// What differs between the two. A creation or deletion lists every top-level field.
    pub fn changes(&self) -> &[Change] {
        &self.0.changes
    }

    /// What its revision will be.
    pub fn kind(&self) -> RevisionKind {
        self.0.kind
    }

    /// Who makes it.
    pub fn author(&self) -> Option<&str> {
        self.0.attribution.author.as_deref()
    }

    /// Why.
    pub fn message(&self) -> Option<&str> {
        self.0.attribution.message.as_deref()
    }

    /// What else will be recorded with it.
    pub fn metadata(&self) -> Option<bson::Document> {
        let metadata = self.0.attribution.metadata.as_ref()?;
        Some(metadata.view().to_document())
    }

    /// The handle that writes it. In a transaction, that is the transaction's.
    pub fn database(&self) -> &Database {
        &self.0.db
    }

    /// The error to return in order to refuse it: an [`Error::Invalid`] with one violation, of the
    /// code `rule`, which says what was `expected` at a dot path and what is there.
    pub fn violation(&self, path: &str, expected: impl Into<String>) -> Error {
        let parsed = match Path::parse(path) {
            Ok(parsed) => parsed,
            Err(why) => return Error::Usage(why),
        };
        let document = self.after().or(self.before());
        let fields = document.and_then(|document| document.working_copy().fields().ok());

        let mut value = fields.as_ref().map(|fields| fields.view());
        let mut steps = Vec::new();
        for part in parsed.parts() {
            steps.push(match index_of(part) {
                Some(index) if value.is_some_and(View::is_list) => Step::Index(index),
                _ => Step::Key(part.clone()),
            });
            value = value.and_then(|outer| outer.child(part));
        }

        let found = value.map_or_else(|| "nothing".to_owned(), json::show);
        let violation = Violation::new(steps, ViolationCode::Rule, expected, found);
        self.0.class.invalid([violation])
    }
}

/// A change to one document that has been stored. See [`Hooks::after_write`](super::Hooks::after_write).
#[derive(Debug, Clone)]
pub struct StoredWrite(Arc<Stored>);

#[derive(Debug)]
struct Stored {
    db: Database,
    before: Option<Document>,
    after: Option<Document>,
    revision: Revision,
}

impl StoredWrite {
    pub(super) fn new(
        collection: &CollectionContext,
        stored: &Announcement,
        revision: View<'_>,
    ) -> Result<StoredWrite> {
        let record = RevisionRecord::decode(revision)?;
        let fields = stored
            .after
            .as_ref()
            .and_then(|new| Policy::recorded_form(collection.schema(), &new.stored));
        Ok(StoredWrite(Arc::new(Stored {
            db: Database(collection.db().clone()),
            before: stored.before.as_ref().map(|old| handle_on(collection, old)),
            after: stored.after.as_ref().map(|new| handle_on(collection, new)),
            revision: Revision::fresh(collection.db(), record, fields.as_ref())?,
        })))
    }

    /// Its revision, with the changes and the author, as the [log](Database::log) has it.
    pub fn revision(&self) -> &Revision {
        &self.0.revision
    }

    /// The document as it was. `None` if it was created or restored.
    pub fn before(&self) -> Option<&Document> {
        self.0.before.as_ref()
    }

    /// The document as it was stored. `None` if it was deleted.
    pub fn after(&self) -> Option<&Document> {
        self.0.after.as_ref()
    }

    /// The handle that wrote it. A transaction is over by now, so it works outside that.
    pub fn database(&self) -> &Database {
        &self.0.db
    }
}

pub(super) fn handle_on(collection: &CollectionContext, loaded: &LoadedDocument) -> Document {
    Document::of(collection.clone(), Origin::Whole(loaded.clone()))
}
