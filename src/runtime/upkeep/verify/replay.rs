//! Replaying one document's history, and holding it against the document.

use std::sync::Arc;

use super::report::{Fault, FaultKind};
use crate::revision::{Head, Lineage, RevisionRecord, State, agree, fingerprint};
use crate::runtime::context::CollectionContext;
use crate::runtime::past::fork::find_fork;
use crate::runtime::past::ledger::{ALL_VERSIONS, Ledger};
use crate::runtime::past::policy::Policy;
use crate::runtime::past::trace::Traced;
use crate::runtime::upkeep::redact_history::{RedactionExtent, is_unfinished};
use crate::runtime::write::outside::may_be_edited_outside;
use crate::store::{Order, StoredDocument};
use crate::value::show_steps;
use crate::{Error, Result};

/// How many of the paths that another program changed a fault names.
const MOST_PATHS_NAMED: usize = 10;

/// What replaying one document showed.
pub(super) struct Replayed {
    /// Without its head, if that is not its own.
    pub stored: Arc<StoredDocument>,
    /// `None` if it has no history.
    pub lineage: Option<Lineage>,
    pub revisions: u64,
    /// Those that no repair mends.
    pub faults: Vec<Fault>,
    /// The one that recording the document as it is would mend.
    pub unrecorded: Option<Fault>,
    pub unfinished_redactions: Vec<RedactionExtent>,
    /// History does not have the revision that the head names.
    pub is_head_in_doubt: bool,
}

pub(super) async fn replay(collection: &CollectionContext, traced: Traced) -> Result<Replayed> {
    let stored = &traced.stored;
    let mut replay = Replay::new(collection, &traced);

    let Some(ledger) = &traced.ledger else {
        replay.note_lack_of_history();
        return Ok(replay.found);
    };
    if traced.may_have_forked
        && let Some(fork) = find_fork(collection, stored).await?
    {
        let message = format!(
            "its history goes on to version {}: an earlier copy was put back",
            fork.newest.version()
        );
        replay.note_unrecorded(FaultKind::Fork, message);
        return Ok(replay.found);
    }

    let mut walk = ledger.walk(ALL_VERSIONS, Order::OldestFirst);
    loop {
        match walk.next_despite_gaps().await {
            Ok(Some(revision)) => replay.step(revision),
            Ok(None) => break,
            Err(Error::Corrupt { message, .. }) => {
                return Ok(replay.end_with(FaultKind::Mismatch, message));
            }
            Err(error) => return Err(error),
        }
    }
    replay.check_leads_to(ledger.head);
    replay.check_for_outside_edit();

    let mut found = replay.found;
    for extent in replay.redactions {
        if is_unfinished(collection, ledger, &extent).await? {
            found.unfinished_redactions.push(extent);
        }
    }
    Ok(found)
}

struct Replay<'a> {
    collection: &'a CollectionContext,
    document: &'a StoredDocument,
    found: Replayed,
    state: State,
    /// Whether `state` is what the document really was. After a fault it is not, until a revision
    /// holds the whole document again; meanwhile the same fault is not reported over and over.
    is_state_known: bool,
    last: Option<RevisionRecord>,
    redactions: Vec<RedactionExtent>,
}

impl<'a> Replay<'a> {
    fn new(collection: &'a CollectionContext, traced: &'a Traced) -> Self {
        Replay {
            collection,
            document: &traced.stored,
            found: Replayed {
                stored: traced.stored.clone(),
                lineage: traced.ledger.as_ref().map(Ledger::lineage),
                revisions: 0,
                faults: Vec::new(),
                unrecorded: None,
                unfinished_redactions: Vec::new(),
                is_head_in_doubt: false,
            },
            state: State::default(),
            is_state_known: true,
            last: None,
            redactions: Vec::new(),
        }
    }

    fn note(&mut self, kind: FaultKind, message: impl Into<String>) {
        let fault = Fault::of_document(self.collection, self.document.id(), kind, message);
        self.found.faults.push(fault);
    }

    fn note_unrecorded(&mut self, kind: FaultKind, message: impl Into<String>) {
        let fault = Fault::of_document(self.collection, self.document.id(), kind, message);
        self.found.unrecorded = Some(fault);
    }

    fn note_lack_of_history(&mut self) {
        if self.document.is_copy() {
            let message = "another program inserted it as a copy of another document";
            self.note_unrecorded(FaultKind::Unadopted, message);
        } else if self.document.found_head().is_some() {
            self.note_unrecorded(FaultKind::Gap, "all its revisions are missing");
        } else {
            let message = "another program created it, and it has no history";
            self.note_unrecorded(FaultKind::Unadopted, message);
        }
    }

    /// For a fault that hides all others.
    fn end_with(mut self, kind: FaultKind, message: impl Into<String>) -> Replayed {
        self.found.faults.clear();
        self.note(kind, message);
        self.found
    }

    fn step(&mut self, revision: RevisionRecord) {
        self.check_is_next(&revision);
        self.check_follows(&revision);

        self.is_state_known |= revision.whole().is_some();
        self.redactions.extend(RedactionExtent::of(&revision));
        self.found.revisions += 1;
        self.last = Some(revision);
    }

    fn check_is_next(&mut self, revision: &RevisionRecord) {
        let expected = self.last.as_ref().map_or(1, |last| last.version() + 1);
        if revision.pruned_since.is_some() {
            // History starts here. What an interrupted prune left before it does not count.
            self.found.faults.clear();
            self.is_state_known = false;
        } else if revision.version() != expected {
            let last_missing = revision.version() - 1;
            let message = format!("revisions {expected} to {last_missing} are missing");
            self.note(FaultKind::Gap, message);
            self.is_state_known = false;
        }
    }

    fn check_follows(&mut self, revision: &RevisionRecord) {
        let edits_apply = self.state.advance_checking(revision);
        let last_date = self.last.as_ref().map_or(i64::MIN, |last| last.date);

        if self.is_state_known && (!edits_apply || revision.date < last_date) {
            let version = revision.version();
            let message = format!("revision {version} does not follow from the one before it");
            self.note(FaultKind::Mismatch, message);
            self.is_state_known = false;
        }
    }

    fn check_leads_to(&mut self, head: Head) {
        let version = head.version;
        let Some(last) = self.last.as_ref().filter(|last| last.version() == version) else {
            let message = format!("its newest revision, {version}, is missing");
            self.found.is_head_in_doubt = true;
            return self.note(FaultKind::Gap, message);
        };

        if last.token != head.token || last.date != head.date || last.schema != head.schema {
            let message = format!("revision {version} is not the one that made it");
            self.found.is_head_in_doubt = true;
            self.note(FaultKind::Mismatch, message);
        } else if self.is_state_known && self.document.is_untouched() && !self.leads_to_document() {
            self.note(FaultKind::Mismatch, "its history does not lead to it");
        }
    }

    fn leads_to_document(&self) -> bool {
        if self.state.is(self.document.body()) {
            return true;
        }
        // History may still hold a field that has become unrecorded, and has changed since.
        let withheld = self.document.head.and_then(|head| head.withheld);
        let (Some(withheld), Some(state)) = (withheld, self.state.to_value()) else {
            return false;
        };
        let policy = Policy::of(self.collection.schema(), self.document.schema_version());
        fingerprint(Some(state.view())) == withheld.recorded
            || agree(
                Some(policy.recorded(state.view()).view()),
                self.document.body(),
            )
    }

    fn check_for_outside_edit(&mut self) {
        if !may_be_edited_outside(self.collection, self.document) {
            return;
        }

        let mut paths = Vec::new();
        if let (Some(recorded), Some(now)) = (self.state.to_value(), self.document.body()) {
            let policy = Policy::of(self.collection.schema(), self.document.schema_version());
            let withheld = self.document.head.and_then(|head| head.withheld);
            let edits = policy.outside_edits(recorded.view(), withheld, now);

            // It changed only what history does not record.
            let withholds = withheld.is_some() || !policy.is_empty();
            let has_its_keys = self.document.head.is_some() && self.document.tampering.is_none();
            if edits.is_empty() && withholds && has_its_keys {
                return;
            }
            for edit in edits.iter().take(MOST_PATHS_NAMED) {
                paths.push(format!("`{}`", show_steps(&edit.path)));
            }
        }
        if self.document.tampering.is_some() && self.state.to_value().is_some() {
            paths.push("its reserved keys".to_owned());
        }
        let what = if paths.is_empty() {
            "it".to_owned()
        } else {
            paths.join(", ")
        };
        let message = format!("another program changed {what}");
        self.note_unrecorded(FaultKind::OutsideEdit, message);
    }
}
