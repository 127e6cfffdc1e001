//! What the write path asks of a program's hooks. `api/` implements it, since a program sees handles.

use futures_util::future::BoxFuture;

use super::{CollectionContext, LoadedDocument};
use crate::Result;
use crate::revision::{Attribution, RevisionKind};
use crate::value::Value;

/// A valid change that is about to be stored.
pub(crate) struct Intent<'a> {
    /// `None` unless the document is live.
    pub before: Option<&'a LoadedDocument>,
    /// Under declared names. `None` deletes.
    pub after: Option<&'a Value>,
    pub kind: RevisionKind,
    pub attribution: &'a Attribution,
}

/// A change that was stored.
pub(crate) struct Announcement {
    /// `None` unless the document was live.
    pub before: Option<LoadedDocument>,
    /// `None` after a deletion.
    pub after: Option<LoadedDocument>,
    /// Encoded, as the store has it. `None` if only unrecorded fields changed.
    pub revision: Option<Value>,
}

pub(crate) trait WriteHooks: Send + Sync {
    /// Whether [`before_save`](Self::before_save) does anything. If not, no document is decoded for it.
    fn may_change_fields(&self) -> bool;

    fn before_save(&self, fields: &mut bson::Document) -> Result<()>;

    fn before_delete(&self, collection: &CollectionContext, doomed: &LoadedDocument) -> Result<()>;

    /// The hooks that may refuse it, in order. None has started.
    fn before_write(
        &self,
        collection: &CollectionContext,
        intent: &Intent<'_>,
    ) -> Vec<BoxFuture<'static, Result<()>>>;

    /// The hooks that are to hear of it, in order. None has started.
    fn after_write(
        &self,
        collection: &CollectionContext,
        announcement: &Announcement,
    ) -> Vec<BoxFuture<'static, ()>>;
}
