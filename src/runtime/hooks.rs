//! A program's own code around saves and deletes.

use std::fmt;
use std::sync::Arc;

use super::{Collection, Document};
use crate::value::Value;
use crate::{Result, Schema};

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

impl Collection {
    fn hooks(&self, class: &Schema) -> impl Iterator<Item = &Hooks> {
        let (model, id) = (self.schema().model(), class.id);
        self.db()
            .scope
            .hooks
            .iter()
            .filter(move |(base, _)| model.is_a(id, *base))
            .map(|(_, hooks)| hooks)
    }

    pub(super) fn has_hooks(&self) -> bool {
        !self.db().scope.hooks.is_empty()
    }

    /// `None` if there is no such hook.
    pub(super) fn before_save(&self, class: &Schema, fields: &Value) -> Result<Option<Value>> {
        let mut hooks = self
            .hooks(class)
            .flat_map(|hooks| &hooks.before_save)
            .peekable();
        let Some(mut document) = hooks.peek().map(|_| fields.view().to_document()) else {
            return Ok(None);
        };
        hooks.try_for_each(|hook| hook(&mut document))?;
        Ok(Some(Value::from_document(&document)?))
    }

    pub(super) fn before_delete(&self, document: &Document) -> Result<()> {
        self.hooks(document.schema())
            .flat_map(|hooks| &hooks.before_delete)
            .try_for_each(|hook| hook(document))
    }

    pub(super) fn after_save(&self, document: Document) {
        self.notify(document, |hooks| &hooks.after_save);
    }

    pub(super) fn after_delete(&self, document: Document) {
        self.notify(document, |hooks| &hooks.after_delete);
    }

    fn notify(&self, document: Document, which: fn(&Hooks) -> &Vec<Notice>) {
        let notices: Vec<Notice> = self
            .hooks(document.schema())
            .flat_map(which)
            .cloned()
            .collect();
        let notify = move || notices.iter().for_each(|notice| notice(&document));
        match self.db().open_transaction() {
            Some(transaction) => transaction.after_commit(notify),
            None => notify(),
        }
    }
}
