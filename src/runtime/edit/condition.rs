//! Writing a document only if it is at the version that the caller has seen.

use crate::runtime::context::CollectionContext;
use crate::store::StoredDocument;
use crate::{Error, Result};

/// It is checked at each reading of the document. The write's own condition then holds the document
/// to that reading, so no rival can get in between.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct VersionCondition(Option<u64>);

impl VersionCondition {
    pub fn exactly(version: u64) -> Self {
        VersionCondition(Some(version))
    }

    /// A document that is not there yet has version 0.
    pub fn allows_creation(self) -> bool {
        matches!(self.0, None | Some(0))
    }

    pub fn check(self, collection: &CollectionContext, stored: &StoredDocument) -> Result<()> {
        match self.0 {
            Some(version) if version != stored.version() => Err(Error::Conflict {
                type_name: collection.schema().name().into(),
                id: Box::new(stored.id().to_bson()),
                version,
            }),
            _ => Ok(()),
        }
    }
}
