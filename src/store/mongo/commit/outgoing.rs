//! A write that is ready to send, and the bounds that keep a document's pending list short.

use std::sync::Arc;

use crate::limits::MAX_STORED_BYTES;
use crate::store::mongo::layout;
use crate::store::mongo::statement::{self, Append, Statement};
use crate::store::{DocumentWrite, PendingRevision};

/// The bounds of a document's pending list.
const MAX_PENDING: usize = 64;
const MAX_PENDING_BYTES: usize = 256 << 10;
/// What our other keys may take in a document.
const RESERVED_BYTES: usize = 4096;
/// A single creation up to this size carries its first snapshot, so the next save need not wait for the copy.
const MAX_CARRIED_BYTES: usize = 64 << 10;

pub(super) struct Outgoing<'w> {
    pub write: &'w DocumentWrite,
    pub statement: Statement,
    /// What the document's pending list will be.
    pub pending: Vec<Arc<PendingRevision>>,
}

impl<'w> Outgoing<'w> {
    /// Keeps the revisions that have no copy yet, and appends its own.
    pub fn with_pending(write: &'w DocumentWrite, is_in_bulk: bool) -> Self {
        // A write without a revision has waited for the copy of the whole list.
        let Some(revision) = &write.revision else {
            return Outgoing::without_pending(write);
        };

        let mut pending = uncopied(write).to_vec();
        let is_lean = goes_lean(write, is_in_bulk);
        let lean = is_lean.then(|| layout::lean(revision.view()));
        let append = Append {
            revision: lean.as_ref().unwrap_or(revision).view(),
            is_lean,
            keep: pending.len(),
        };
        let statement = statement::build(write, Some(append));

        let own = PendingRevision::written(revision.clone(), is_lean);
        pending.push(Arc::new(own));
        Outgoing {
            write,
            statement,
            pending,
        }
    }

    /// Leaves the pending list empty.
    pub fn without_pending(write: &'w DocumentWrite) -> Self {
        Outgoing {
            write,
            statement: statement::build(write, None),
            pending: Vec::new(),
        }
    }
}

/// The revisions in the document that the write must keep. They are copied oldest first.
pub(super) fn uncopied(write: &DocumentWrite) -> &[Arc<PendingRevision>] {
    let Some(prior) = &write.prior else {
        return &[];
    };
    let copied = prior.pending.iter().take_while(|entry| entry.is_copied());
    &prior.pending[copied.count()..]
}

/// Whether the document's pending revisions must be copied before this write.
pub(super) fn needs_room(write: &DocumentWrite) -> bool {
    let waiting = uncopied(write);
    if waiting.is_empty() {
        return false;
    }
    // The fields that this write changes are the only snapshot that a lean revision has.
    if waiting.iter().any(|entry| entry.is_lean) {
        return true;
    }
    // The list is left to whoever moved the head last, and only a revision puts that in the queue.
    let Some(revision) = &write.revision else {
        return true;
    };

    let list_bytes: usize = waiting.iter().map(|entry| entry.revision.bytes.len()).sum();
    let document_bytes =
        write.next.fields.bytes.len() + list_bytes + revision.bytes.len() + RESERVED_BYTES;
    waiting.len() >= MAX_PENDING
        || list_bytes > MAX_PENDING_BYTES
        || document_bytes > MAX_STORED_BYTES
}

/// Whether the revision leaves out its copy of the document, which is then its own first snapshot.
fn goes_lean(write: &DocumentWrite, is_in_bulk: bool) -> bool {
    let has_earlier_state = match &write.prior {
        // Without edits the revision does not start from `prior`, which another program made.
        Some(prior) => prior.is_live && !write.edits.is_empty(),
        None => false,
    };
    let is_first_snapshot = write.is_whole && write.next.is_live && !has_earlier_state;

    let is_large = write.next.fields.bytes.len() > MAX_CARRIED_BYTES;
    let is_bulk_creation = is_in_bulk && write.prior.is_none();
    is_first_snapshot && (is_large || is_bulk_creation)
}
