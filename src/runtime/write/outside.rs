//! Recording documents as other programs left them.

use std::sync::Arc;

use super::rejoin::{despite_gaps, rejoin};
use super::revision::{HistoryEnd, RevisionDraft, build_write};
use super::send::{Attempt, Committed, send};
use crate::Result;
use crate::revision::{Head, Redaction, RevisionKind, RevisionRecord};
use crate::runtime::context::{CollectionContext, Operation};
use crate::runtime::past::ledger::Ledger;
use crate::runtime::past::policy::Policy;
use crate::runtime::past::python;
use crate::store::{DocumentWrite, StoredDocument};

/// If so, its history must be read to say what changed. An edit of unrecorded fields alone is
/// none, and the head shows that unless the schema's options have changed too.
pub(crate) fn may_be_edited_outside(
    collection: &CollectionContext,
    stored: &StoredDocument,
) -> bool {
    !stored.is_untouched()
        && !Policy::of(collection.schema(), stored.schema_version()).is_as_recorded(stored)
}

/// Gives each of `found` a revision that leads from where its history ends to what it is now.
pub(crate) async fn record_as_found(
    collection: &CollectionContext,
    operation: &mut Operation,
    found: &[Arc<StoredDocument>],
) -> Result<Vec<Attempt<Arc<StoredDocument>>>> {
    collection.prepare().await?;

    let mut writes = Vec::new();
    for stored in found {
        writes.push(write_as_found(collection, operation, stored, &[]).await?);
    }

    let outcomes = send(collection, writes).await?;
    for outcome in &outcomes {
        if let Committed::Stored(_) = outcome {
            operation.written += 1;
        }
    }
    outcomes.into_iter().map(Committed::or_refusal).collect()
}

/// The same for one document.
pub(crate) async fn record_one_as_found(
    collection: &CollectionContext,
    mut operation: Operation,
    found: &Arc<StoredDocument>,
) -> Result<Attempt<Arc<StoredDocument>>> {
    let found = std::slice::from_ref(found);
    let mut attempts = record_as_found(collection, &mut operation, found).await?;
    Ok(attempts.pop().unwrap_or(Attempt::Stale))
}

/// The write that records one document. On the way it stores what must come before that in the
/// history: the strays of a fork, or Python Coconut's records.
pub(super) async fn write_as_found(
    collection: &CollectionContext,
    operation: &Operation,
    stored: &Arc<StoredDocument>,
    redactions: &[Redaction],
) -> Result<DocumentWrite> {
    let (stored, end) = match rejoin(collection, stored, redactions).await? {
        Some(rejoined) => (rejoined.stored, Some(rejoined.end)),
        None => (stored.clone(), history_end(collection, stored).await?),
    };

    let kind = match &end {
        Some(_) if !stored.is_live => RevisionKind::Delete,
        Some(_) if !stored.is_from_python => RevisionKind::Outside,
        _ => RevisionKind::Adopt,
    };
    let draft = RevisionDraft {
        class: &collection.schema().class_of(stored.fields.view()),
        id: stored.id(),
        prior: Some(&stored),
        history_end: end.as_ref(),
        body: stored.body(),
        kind,
        schema_version: end.as_ref().map_or(1, |end| end.head.schema),
        redactions,
        inherited_masks: &[],
        stamped_at: None,
    };
    build_write(collection, operation, draft)
}

/// `None` if the document has no history.
async fn history_end(
    collection: &CollectionContext,
    stored: &Arc<StoredDocument>,
) -> Result<Option<HistoryEnd>> {
    if let Some(ledger) = Ledger::open(collection, stored.clone()).await? {
        return Ok(Some(HistoryEnd {
            head: ledger.head,
            state: despite_gaps(ledger.state_at(ledger.head.version).await)?,
        }));
    }
    if !stored.is_from_python {
        return Ok(None);
    }

    let store = collection.store();
    let records = store.python_revisions(collection.target(), stored.id());
    let converted = python::convert_history(collection, stored, &records.await?);
    store.graft_revisions(converted.revisions).await?;
    Ok(converted.end.map(|(head, fields)| HistoryEnd {
        head,
        state: Some(fields),
    }))
}

/// Gives a tombstone to a document that another program deleted, whose history ends at `newest`.
pub(crate) async fn record_deletion(
    collection: &CollectionContext,
    newest: &RevisionRecord,
) -> Result<Attempt<Arc<StoredDocument>>> {
    let head = Head::after(newest, None);
    let id = newest.id.view();
    let stand_in = Arc::new(StoredDocument::new(id, None, head));
    let state = Ledger::at(collection, stand_in, head)
        .state_after(newest)
        .await?;

    let draft = RevisionDraft {
        class: collection.schema(),
        id,
        prior: None,
        history_end: Some(&HistoryEnd { head, state }),
        body: None,
        kind: RevisionKind::Outside,
        schema_version: newest.schema,
        redactions: &[],
        inherited_masks: &[],
        stamped_at: None,
    };
    let write = build_write(collection, &Operation::begin(collection.db())?, draft)?;
    let outcome = send(collection, vec![write]).await?.pop();
    outcome.unwrap_or(Committed::NotTried).or_refusal()
}
