//! Recording documents as other programs left them.

use std::sync::Arc;

use bson::Bson;

use super::rejoin::{by_another_program, despite_gaps, rejoin};
use super::revision::{HistoryEnd, RevisionDraft, build_write};
use super::send::{Attempt, Committed, send};
use crate::revision::{Head, Redaction, RevisionKind, RevisionRecord};
use crate::runtime::context::{CollectionContext, LoadedDocument, Operation, fetch};
use crate::runtime::past::ledger::Ledger;
use crate::runtime::past::lives::{self, Lives};
use crate::runtime::past::policy::Policy;
use crate::runtime::past::python;
use crate::runtime::past::read_ahead::{read_ahead, read_ahead_in_place, read_ahead_to_the_end};
use crate::runtime::past::trace::{Traced, trace_thoroughly, with_documents};
use crate::store::{DocumentWrite, StoredDocument};
use crate::value::{Edit, Value, View};
use crate::{Error, Result};

/// If so, its history must be read to say what changed. An edit of unrecorded fields alone is
/// none, and the head shows that unless the schema's options have changed too.
pub(crate) fn may_be_edited_outside(
    collection: &CollectionContext,
    stored: &StoredDocument,
) -> bool {
    if stored.is_untouched() {
        return false;
    }
    stored.tampering.is_some()
        || !Policy::of(collection.schema(), stored.schema_version()).is_as_recorded(stored)
}

/// Gives each of `found` a revision that leads from where its history ends to what it is now.
pub(crate) async fn record_as_found(
    collection: &CollectionContext,
    operation: &mut Operation,
    found: &[Arc<StoredDocument>],
) -> Result<Vec<Attempt<Arc<StoredDocument>>>> {
    let outcomes = try_to_record(collection, operation, found).await?;
    outcomes.into_iter().map(Committed::or_refusal).collect()
}

/// The same with an outcome for each, for a caller who goes on past a refusal.
pub(crate) async fn try_to_record(
    collection: &CollectionContext,
    operation: &mut Operation,
    found: &[Arc<StoredDocument>],
) -> Result<Vec<Committed<Arc<StoredDocument>>>> {
    collection.prepare().await?;

    let mut writes = Vec::new();
    for traced in trace_to_record(collection, found).await? {
        writes.push(write_as_found(collection, operation, traced, &[]).await);
    }
    send_those_built(collection, operation, writes).await
}

/// One outcome for each. A write that could not be built is refused with that error.
async fn send_those_built(
    collection: &CollectionContext,
    operation: &mut Operation,
    built: Vec<Result<DocumentWrite>>,
) -> Result<Vec<Committed<Arc<StoredDocument>>>> {
    let mut writes = Vec::new();
    let mut errors = Vec::new();
    for write in built {
        errors.push(write.as_ref().err().cloned());
        writes.extend(write);
    }

    let mut answers = send(collection, writes).await?.into_iter();
    let mut outcomes = Vec::new();
    for error in errors {
        let outcome = match error {
            Some(error) => Committed::Refused(error),
            None => answers.next().unwrap_or(Committed::NotTried),
        };
        if let Committed::Stored(_) = outcome {
            operation.written += 1;
        }
        outcomes.push(outcome);
    }
    Ok(outcomes)
}

/// Finds the documents' histories, and reads ahead what says where each ends.
pub(super) async fn trace_to_record(
    collection: &CollectionContext,
    found: &[Arc<StoredDocument>],
) -> Result<Vec<Traced>> {
    let mut traced = trace_thoroughly(collection, found).await?;

    let mut wanted = Vec::new();
    for ledger in traced.iter_mut().flat_map(|found| &mut found.ledger) {
        let base = ledger.head.base;
        wanted.push((ledger, base));
    }
    read_ahead_in_place(collection.store(), wanted).await?;
    Ok(traced)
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
    traced: Traced,
    redactions: &[Redaction],
) -> Result<DocumentWrite> {
    let mut rejoined = None;
    if traced.may_have_forked {
        rejoined = rejoin(collection, &traced.stored, redactions).await?;
    }
    let (stored, end) = match rejoined {
        Some(rejoined) => (rejoined.stored, Some(rejoined.end)),
        None => (
            traced.stored.clone(),
            history_end(collection, &traced).await?,
        ),
    };
    let schema_version = match &end {
        Some(end) => end.head.schema,
        None if stored.has_lost_its_schema_version() => collection.type_version(),
        None => stored.schema_version(),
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
        schema_version,
        redactions,
        inherited_masks: &[],
        stamped_at: None,
    };
    build_write(collection, operation, draft)
}

/// `None` if the document has no history.
async fn history_end(
    collection: &CollectionContext,
    traced: &Traced,
) -> Result<Option<HistoryEnd>> {
    let stored = &traced.stored;
    if let Some(ledger) = &traced.ledger {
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

/// Gives a tombstone to each document that another program deleted, whose history is in `ledgers`.
pub(crate) async fn record_deletions(
    collection: &CollectionContext,
    operation: &mut Operation,
    ledgers: &[Ledger],
) -> Result<Vec<Committed<Arc<StoredDocument>>>> {
    // The whole collection may have gone with them.
    collection.prepare().await?;
    let mut ledgers = ledgers.to_vec();
    read_ahead_to_the_end(collection.store(), &mut ledgers).await?;

    let mut writes = Vec::new();
    for ledger in &ledgers {
        writes.push(deletion(collection, operation, ledger).await);
    }
    send_those_built(collection, operation, writes).await
}

async fn deletion(
    collection: &CollectionContext,
    operation: &Operation,
    ledger: &Ledger,
) -> Result<DocumentWrite> {
    // This fails if it has just been purged, and must then not come back.
    let newest = ledger.revision(ledger.head.version).await?;
    let state = despite_gaps(ledger.state_after(&newest).await)?;
    let fields = state.as_ref().map_or(View::EMPTY_DOC, Value::view);

    let draft = RevisionDraft {
        class: &collection.schema().class_of(fields),
        id: newest.id.view(),
        prior: None,
        history_end: Some(&HistoryEnd {
            head: Head::after(&newest, None),
            state: state.clone(),
        }),
        body: None,
        kind: RevisionKind::Outside,
        schema_version: newest.schema,
        redactions: &[],
        inherited_masks: &[],
        stamped_at: None,
    };
    build_write(collection, operation, draft)
}

/// A live document or a tombstone. If another program has deleted it, that is recorded first.
pub(crate) async fn load_even_if_vanished(
    collection: &CollectionContext,
    id: &Bson,
) -> Result<LoadedDocument> {
    let found = fetch::load_any(collection, id).await;
    if !matches!(found, Err(Error::NotFound { .. }))
        || fetch::find_stored(collection, id).await?.is_some()
    {
        return found;
    }
    let Some(ledger) = lives::of_vanished(collection, id).await? else {
        return found;
    };

    let mut operation = Operation::unattributed(collection.db());
    for outcome in record_deletions(collection, &mut operation, &[ledger]).await? {
        outcome.or_refusal()?;
    }
    fetch::load_any(collection, id).await
}

/// Ends with a deletion each life that a later one has replaced, dated just before that began.
/// Returns all the lives, as they then are.
pub(crate) async fn end_replaced_lives(
    collection: &CollectionContext,
    batch: Vec<Lives>,
) -> Result<Vec<Ledger>> {
    let mut ended = Vec::new();
    let mut replaced = Vec::new();
    let mut successors = Vec::new();
    for (lives, document) in with_documents(collection, batch).await? {
        let mut next = document.and_then(|document| document.ledger);
        for life in lives {
            match next.replace(life.clone()) {
                Some(next) if next.lineage() > life.lineage() => {
                    replaced.push(life);
                    successors.push(next);
                }
                _ => ended.push(life),
            }
        }
    }

    let store = collection.store();
    read_ahead_to_the_end(store, &mut replaced).await?;
    read_ahead(store, &mut successors, &vec![1; replaced.len()]).await?;

    let mut deletions = Vec::new();
    for (life, successor) in replaced.into_iter().zip(successors) {
        let newest = life.revision(life.head.version).await?;
        let Some(state) = life.state_after(&newest).await? else {
            ended.push(life);
            continue;
        };
        let first = successor.oldest().await?;
        let began = first.pruned_since.unwrap_or(first.date);

        let deletion = deletion_after(collection, newest, &state, began.saturating_sub(1));
        ended.push(Ledger::ending_with(collection.db(), &deletion));
        deletions.push(deletion.encode());
    }
    if !deletions.is_empty() {
        store.graft_revisions(deletions).await?;
    }
    Ok(ended)
}

fn deletion_after(
    collection: &CollectionContext,
    last: RevisionRecord,
    state: &Value,
    date: i64,
) -> RevisionRecord {
    let token = collection.db().clock().tick(Some(last.token));
    let version = last.version() + 1;
    RevisionRecord {
        key: last.key.lineage().at(version),
        date: date.max(last.date),
        base: version,
        pruned_since: None,
        ..by_another_program(
            last,
            token,
            vec![Edit::new(Vec::new(), Some(state.view()), None)],
        )
    }
}
