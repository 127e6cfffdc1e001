//! Mending a [fork](crate::runtime::past::fork), so that nothing on either side is lost.
//!
//! The stored history stays as it is. After it comes a bridge, an `outside` revision that records
//! the step back to the copy that was put in, and then the strays under new version numbers. Every
//! one of these has a token that depends only on the strays, so doing this twice stores nothing new.

use std::sync::Arc;

use bson::oid::ObjectId;

use super::revision::{HistoryEnd, edits_between};
use crate::revision::{Attribution, Head, Redaction, RevisionKind, RevisionRecord, State, redact};
use crate::runtime::context::CollectionContext;
use crate::runtime::past::fork::find_fork;
use crate::runtime::past::ledger::Ledger;
use crate::store::StoredDocument;
use crate::value::{Edit, Value, View};
use crate::{Error, OperationId, Result};

/// Where the next revision of a document that had forked starts.
pub(super) struct Rejoined {
    /// The document without its pending revisions, which are all in its history now.
    pub stored: Arc<StoredDocument>,
    pub end: HistoryEnd,
}

/// `None` if the document has not forked.
pub(super) async fn rejoin(
    collection: &CollectionContext,
    stored: &Arc<StoredDocument>,
    redactions: &[Redaction],
) -> Result<Option<Rejoined>> {
    let (Some(fork), Some(head)) = (find_fork(collection, stored).await?, stored.head) else {
        return Ok(None);
    };
    let bare = Arc::new(StoredDocument {
        pending: Vec::new(),
        ..StoredDocument::clone(stored)
    });
    let stored_side = Ledger::at(collection, bare.clone(), Head::after(&fork.newest, None));
    let mut state = despite_gaps(stored_side.state_after(&fork.newest).await)?;

    let mut additions = Vec::new();
    if let Some(first_stray) = fork.strays.first() {
        let own_side = Ledger::at(collection, stored.clone(), head);
        if !fork.is_partly_rejoined {
            let put_back = state_before(&own_side, &fork.strays).await?;
            additions.push(bridge(collection, first_stray, &state, &put_back));
        }
        state = despite_gaps(own_side.state_at(head.version).await)?;
    }
    additions.extend(fork.strays);

    let mut newest = fork.newest;
    let mut records = Vec::new();
    for addition in additions {
        newest = renumbered(addition, &newest);
        redact(&mut newest, redactions);
        records.push(newest.encode());
    }
    collection.store().graft_revisions(records).await?;

    let head = Head {
        schema: head.schema,
        ..Head::after(&newest, None)
    };
    Ok(Some(Rejoined {
        stored: bare,
        end: HistoryEnd { head, state },
    }))
}

/// A gap in the old history must not keep the document from being saved. The next revision then
/// holds it whole.
pub(super) fn despite_gaps(state: Result<Option<Value>>) -> Result<Option<Value>> {
    match state {
        Err(Error::Corrupt { .. } | Error::NoHistory { .. }) => Ok(None),
        other => other,
    }
}

/// The copy that was put back, on which the first of the `strays` was made.
async fn state_before(own_side: &Ledger, strays: &[RevisionRecord]) -> Result<Option<Value>> {
    // Taking the strays back works even if that version has been pruned since.
    let document = own_side.document();
    let mut undone = State::new(document.body().map(View::to_value));
    let mut newest_first = strays.iter().rev();
    if document.is_as_we_left_it() && newest_first.all(|stray| undone.retreat(stray).is_ok()) {
        return Ok(undone.to_value());
    }

    let first_version = strays.first().map_or(1, RevisionRecord::version);
    despite_gaps(own_side.state_at(first_version - 1).await)
}

fn bridge(
    collection: &CollectionContext,
    first_stray: &RevisionRecord,
    from: &Option<Value>,
    to: &Option<Value>,
) -> RevisionRecord {
    let token = sibling_token(first_stray.token);
    let from = from.as_ref().map(Value::view);
    let to = to.as_ref().map(Value::view);

    by_another_program(
        first_stray.clone(),
        token,
        edits_between(collection.schema(), from, to),
    )
}

/// A revision that nobody is known to have made, of the same document as `like`.
pub(super) fn by_another_program(
    like: RevisionRecord,
    token: ObjectId,
    edits: Vec<Edit>,
) -> RevisionRecord {
    RevisionRecord {
        token,
        kind: RevisionKind::Outside,
        operation: OperationId(token),
        undoes: None,
        attribution: Attribution::default(),
        edits,
        snapshot: None,
        redacted: Vec::new(),
        is_reframed: false,
        ..like
    }
}

/// Another token of the same moment, and always the same one: it differs in its last random bit.
fn sibling_token(token: ObjectId) -> ObjectId {
    let mut bytes = token.bytes();
    let [.., last] = &mut bytes;
    *last ^= 1;
    ObjectId::from_bytes(bytes)
}

/// `revision` as the one that follows `last`.
fn renumbered(revision: RevisionRecord, last: &RevisionRecord) -> RevisionRecord {
    let version = last.version() + 1;
    let base = if revision.whole().is_some() {
        version
    } else {
        last.base
    };
    RevisionRecord {
        key: last.key.lineage().at(version),
        base,
        date: revision.date.max(last.date),
        ..revision
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sibling_token_is_another_of_the_same_moment() {
        let token = ObjectId::new();
        let sibling = sibling_token(token);
        assert_ne!(sibling, token);
        assert_eq!(sibling.bytes()[..7], token.bytes()[..7]);
        assert_eq!(sibling, sibling_token(token));
    }
}
