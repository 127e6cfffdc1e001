//! A document that another program put back as it once was, head and all: by a restore of one
//! collection, or by replacing it with a copy read earlier. Its next versions are then taken.

use std::sync::Arc;

use bson::oid::ObjectId;

use super::Collection;
use super::catch_up::forgive_gap;
use super::ledger::Ledger;
use crate::Result;
use crate::revision::{Attribution, Head, Redaction, RevisionKind, RevisionRecord, State, redact};
use crate::store::{Order, StoredDocument, gather};
use crate::value::{Value, View};

/// Where a document and its stored history have parted.
pub(super) struct Fork {
    /// The newest revision of the stored history.
    pub newest: RevisionRecord,
    /// The document's pending revisions that are not part of that history.
    strays: Vec<RevisionRecord>,
    /// Some of its strays have been taken in already.
    is_bridged: bool,
}

/// Where the next revision of a document that had forked starts.
pub(super) struct Rejoined {
    /// The document without its pending revisions, which are all in its history now.
    pub stored: Arc<StoredDocument>,
    pub head: Head,
    pub state: Option<Value>,
}

impl Collection {
    pub(super) async fn fork_of(&self, stored: &StoredDocument) -> Result<Option<Fork>> {
        let (Some(head), store) = (stored.head, &self.db().store) else {
            return Ok(None);
        };
        let decode = |record: &Value| RevisionRecord::decode(record.view());
        let pending: Vec<RevisionRecord> = stored
            .pending
            .iter()
            .map(|entry| decode(&entry.revision))
            .collect::<Result<_>>()?;
        let first = pending
            .first()
            .map_or(head.version + 1, RevisionRecord::version);
        let keys = head
            .lineage(&self.target().name, stored.id())
            .versions(first..=u64::MAX);
        let copies = gather(store.revisions(keys, Order::OldestFirst, None).await?).await?;
        let mut copies: Vec<RevisionRecord> = copies.iter().map(decode).collect::<Result<_>>()?;
        let is_ours = |copy: &RevisionRecord| {
            pending
                .iter()
                .any(|entry| (entry.key, entry.token) == (copy.key, copy.token))
        };
        let shared = copies.iter().take_while(|copy| is_ours(copy)).count();
        if shared == copies.len() {
            return Ok(None);
        }
        let parted_at = copies[..shared]
            .last()
            .map_or(first, |last| last.version() + 1);
        // Otherwise this is only an old reading of a document that has been saved since.
        let now = store
            .fetch(self.target(), vec![stored.id().to_value()])
            .await?
            .pop();
        if now.and_then(|now| now.head) != Some(head) {
            return Ok(None);
        }
        let (taken_in, strays): (Vec<RevisionRecord>, _) = (pending
            .into_iter()
            .filter(|entry| entry.version() >= parted_at))
        .partition(|entry| copies.iter().any(|copy| copy.token == entry.token));
        Ok(copies.pop().map(|newest| Fork {
            newest,
            strays,
            is_bridged: !taken_in.is_empty(),
        }))
    }

    /// Adds a forked document's strays to the end of its history, behind a revision that records the
    /// step back. Doing that twice stores nothing new.
    pub(super) async fn rejoin(
        &self,
        stored: &Arc<StoredDocument>,
        redactions: &[Redaction],
    ) -> Result<Option<Rejoined>> {
        let Some((
            Fork {
                mut newest,
                mut strays,
                is_bridged,
            },
            head,
        )) = self.fork_of(stored).await?.zip(stored.head)
        else {
            return Ok(None);
        };
        let bare = Arc::new(StoredDocument {
            pending: Vec::new(),
            ..StoredDocument::clone(stored)
        });
        let history = Ledger::at(self, bare.clone(), Head::after(&newest, None));
        let mut state = history.state_after(&newest).await.or_else(forgive_gap)?;
        if let Some(first) = strays.first() {
            let own = Ledger::at(self, stored.clone(), head);
            if !is_bridged {
                let replayed = own
                    .state_at(first.version() - 1)
                    .await
                    .or_else(forgive_gap)?;
                // That version may have been pruned since.
                let mut undone = State::new(stored.body().map(View::to_value));
                let can_undo = stored.is_as_we_left_it()
                    && strays
                        .iter()
                        .rev()
                        .all(|stray| undone.retreat(stray).is_ok());
                let put_back = if can_undo {
                    undone.to_value()
                } else {
                    replayed
                };
                let [before, after] =
                    [&state, &put_back].map(|state| state.as_ref().map(Value::view));
                let mut token = first.token.bytes();
                token[11] ^= 1;
                let token = ObjectId::from_bytes(token);
                let bridge = RevisionRecord {
                    token,
                    kind: RevisionKind::Outside,
                    operation: crate::OperationId(token),
                    undoes: None,
                    attribution: Attribution::default(),
                    edits: self.edits(self.schema(), before, after),
                    snapshot: None,
                    redacted: Vec::new(),
                    ..first.clone()
                };
                strays.insert(0, bridge);
            }
            state = own.state_at(head.version).await.or_else(forgive_gap)?;
        }
        let mut records = Vec::new();
        for stray in strays {
            let version = newest.version() + 1;
            let base = if stray.whole().is_some() {
                version
            } else {
                newest.base
            };
            newest = RevisionRecord {
                key: history.lineage.at(version),
                base,
                date: stray.date.max(newest.date),
                ..stray
            };
            redact(&mut newest, redactions);
            records.push(newest.encode());
        }
        self.db().store.graft_revisions(records).await?;
        Ok(Some(Rejoined {
            stored: bare,
            head: Head {
                schema: head.schema,
                ..Head::after(&newest, None)
            },
            state,
        }))
    }
}
