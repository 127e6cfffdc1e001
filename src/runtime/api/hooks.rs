//! A program's own code around saves and deletes.

use std::fmt;
use std::sync::Arc;

use super::Document;
use crate::Result;
use crate::runtime::context::{CollectionContext, LoadedDocument, Origin, WriteHooks};

type Change = Arc<dyn Fn(&mut bson::Document) -> Result<()> + Send + Sync>;
type Guard = Arc<dyn Fn(&Document) -> Result<()> + Send + Sync>;
type Notice = Arc<dyn Fn(&Document) + Send + Sync>;

/// Functions for [`Database::with_hooks`](super::Database::with_hooks). They run for every document
/// of every write, bulk calls and delete rules included, but not for migrations or redactions.
///
/// A `before` hook runs again if its write is retried, and an error from it stops the write.
/// An `after` hook runs once the write is stored; in a transaction, once that commits.
#[derive(Clone, Default)]
#[must_use]
pub struct Hooks {
    before_save: Vec<Change>,
    after_save: Vec<Notice>,
    before_delete: Vec<Guard>,
    after_delete: Vec<Notice>,
}

impl Hooks {
    /// No hooks yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// May change the fields of a document that is new or changed. They are validated afterwards.
    pub fn before_save(
        mut self,
        hook: impl Fn(&mut bson::Document) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.before_save.push(Arc::new(hook));
        self
    }

    /// Sees a document as it was stored.
    pub fn after_save(mut self, hook: impl Fn(&Document) + Send + Sync + 'static) -> Self {
        self.after_save.push(Arc::new(hook));
        self
    }

    /// Sees a document that is about to be deleted.
    pub fn before_delete(
        mut self,
        hook: impl Fn(&Document) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.before_delete.push(Arc::new(hook));
        self
    }

    /// Sees a document as it was before it was deleted.
    pub fn after_delete(mut self, hook: impl Fn(&Document) + Send + Sync + 'static) -> Self {
        self.after_delete.push(Arc::new(hook));
        self
    }
}

impl fmt::Debug for Hooks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hooks").finish_non_exhaustive()
    }
}

impl WriteHooks for Hooks {
    fn may_change_fields(&self) -> bool {
        !self.before_save.is_empty()
    }

    fn before_save(&self, fields: &mut bson::Document) -> Result<()> {
        self.before_save.iter().try_for_each(|hook| hook(fields))
    }

    fn after_save(&self, collection: &CollectionContext, saved: &LoadedDocument) {
        tell_each(&self.after_save, &handle_on(collection, saved));
    }

    fn before_delete(&self, collection: &CollectionContext, doomed: &LoadedDocument) -> Result<()> {
        let doomed = handle_on(collection, doomed);
        self.before_delete.iter().try_for_each(|hook| hook(&doomed))
    }

    fn after_delete(&self, collection: &CollectionContext, deleted: &LoadedDocument) {
        tell_each(&self.after_delete, &handle_on(collection, deleted));
    }
}

fn handle_on(collection: &CollectionContext, loaded: &LoadedDocument) -> Document {
    Document::of(collection.clone(), Origin::Whole(loaded.clone()))
}

fn tell_each(hooks: &[Notice], document: &Document) {
    for hook in hooks {
        hook(document);
    }
}
