//! A revision with the value that it left at one path, as history and blame give it.

use bson::Bson;

use crate::revision::{Attribution, Mark, RevisionRecord};
use crate::value::View;
use crate::{OperationId, RevisionKind};

/// One revision, with the value that it left at a path.
#[derive(Debug, Clone)]
pub struct HistoryEntry {
    version: u64,
    date: i64,
    kind: RevisionKind,
    operation: OperationId,
    attribution: Attribution,
    value: Option<Bson>,
    is_redacted: bool,
    is_masked: bool,
}

impl HistoryEntry {
    pub(super) fn new(revision: &RevisionRecord, value: Option<Bson>, is_redacted: bool) -> Self {
        HistoryEntry {
            version: revision.version(),
            date: revision.date,
            kind: revision.kind,
            operation: revision.operation,
            attribution: revision.attribution.clone(),
            value,
            is_redacted,
            is_masked: false,
        }
    }

    pub(super) fn with_value(self, value: Option<Bson>) -> Self {
        HistoryEntry { value, ..self }
    }

    /// `stored` is the value as history holds it.
    pub(super) fn noting_masks(self, stored: Option<View<'_>>) -> Self {
        let is_masked = stored.is_some_and(|stored| Mark::Masked.is_in(stored));
        HistoryEntry { is_masked, ..self }
    }

    /// The version that the revision made.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// The value after it. `None` if it removed the value, or if that is redacted or masked.
    pub fn value(&self) -> Option<&Bson> {
        self.value.as_ref()
    }

    /// Whether the value, or part of it, has been erased.
    pub fn is_redacted(&self) -> bool {
        self.is_redacted
    }

    /// Whether the value, or part of it, is left out because its field is masked.
    pub fn is_masked(&self) -> bool {
        self.is_masked
    }

    /// When it was made, by its writer's clock.
    pub fn date(&self) -> bson::DateTime {
        bson::DateTime::from_millis(self.date)
    }

    /// What made it.
    pub fn kind(&self) -> RevisionKind {
        self.kind
    }

    /// The operation that it was part of.
    pub fn operation(&self) -> OperationId {
        self.operation
    }

    /// Who made it.
    pub fn author(&self) -> Option<&str> {
        self.attribution.author.as_deref()
    }

    /// Why.
    pub fn message(&self) -> Option<&str> {
        self.attribution.message.as_deref()
    }

    /// What else was recorded with it.
    pub fn metadata(&self) -> Option<bson::Document> {
        self.attribution
            .metadata
            .as_ref()
            .map(|metadata| metadata.view().to_document())
    }
}
