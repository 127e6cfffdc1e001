//! Finds out whether a write was stored, by looking for its revision.
//!
//! A write and its revision are stored together, and only one revision can hold a version. So the
//! write was stored exactly if the revision at its key has its token. A write without a
//! revision is looked for among the touches that its document's head remembers.

use foldhash::HashMap;

use super::outgoing::Outgoing;
use crate::Result;
use crate::revision::{Head, Lineage, RevisionKey, Token};
use crate::store::mongo::server::Reading;
use crate::store::mongo::{Mongo, revisions};
use crate::store::{DocumentWrite, StoredDocument, Target, token_of};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Fate {
    Stored,
    NotStored,
    /// No revision holds its version, but one may have: history has moved past it, or is gone.
    Untraceable,
}

/// The fate of each of `sent`.
pub(super) async fn look_up(
    store: &Mongo,
    target: &Target,
    sent: &[&Outgoing<'_>],
) -> Result<Vec<Fate>> {
    let mut ids = Vec::with_capacity(sent.len());
    let mut keys = Vec::with_capacity(sent.len());
    for Outgoing { write, .. } in sent {
        ids.push(write.next.id().to_value());
        let revision = write.revision.as_ref();
        keys.push(revision.and_then(|revision| RevisionKey::of(revision.view())));
    }

    // Documents first and `Revision` second, the way that revisions move, so that none slips by.
    let mut evidence = Evidence::default();
    for stored in store.fetch_newest(target, &ids).await? {
        evidence.note_document(&target.name, &stored);
    }
    let unseen: Vec<RevisionKey> = keys
        .iter()
        .flatten()
        .filter(|key| !evidence.tokens.contains_key(key))
        .copied()
        .collect();
    let copied = revisions::tokens_of(&store.server, &unseen, Reading::Newest).await?;
    evidence.tokens.extend(copied);

    let mut fates = Vec::with_capacity(sent.len());
    for (Outgoing { write, .. }, key) in sent.iter().zip(keys) {
        fates.push(match (&write.revision, key) {
            (Some(revision), Some(key)) => evidence.fate(key, token_of(revision.view())),
            (Some(_), None) => Fate::Untraceable,
            (None, _) => evidence.fate_of_touch(&target.name, write),
        });
    }
    Ok(fates)
}

#[derive(Default)]
struct Evidence {
    /// The token of each revision that was seen.
    tokens: HashMap<RevisionKey, Token>,
    /// The version that each document is at.
    versions: HashMap<Lineage, u64>,
    /// Its head, which remembers the last writes without a revision.
    heads: HashMap<Lineage, Head>,
}

impl Evidence {
    fn note_document(&mut self, collection: &str, stored: &StoredDocument) {
        let Some(head) = stored.head else { return };
        let lineage = head.lineage(collection, stored.id());
        self.versions.insert(lineage, head.version);
        self.heads.insert(lineage, head);
        self.tokens.insert(lineage.at(head.version), head.token);
        // The first revision may be in a record of intent, and so in neither place that we look.
        self.tokens.entry(lineage.at(1)).or_insert(head.incarnation);

        for entry in &stored.pending {
            let revision = entry.revision.view();
            if let Some(key) = RevisionKey::of(revision) {
                self.tokens.insert(key, token_of(revision));
            }
        }
    }

    fn fate(&self, key: RevisionKey, ours: Token) -> Fate {
        match self.tokens.get(&key) {
            Some(&token) if token == ours => Fate::Stored,
            Some(_) => Fate::NotStored,
            None if self.may_be_erased(key) => Fate::Untraceable,
            None => Fate::NotStored,
        }
    }

    fn fate_of_touch(&self, collection: &str, write: &DocumentWrite) -> Fate {
        match self.remembers(collection, write) {
            Some(true) => Fate::Stored,
            Some(false) => Fate::NotStored,
            None => Fate::Untraceable,
        }
    }

    /// `None` if the document is gone, or its head no longer says.
    fn remembers(&self, collection: &str, write: &DocumentWrite) -> Option<bool> {
        let ours = write.next.head?;
        let found = self.heads.get(&ours.lineage(collection, write.next.id()))?;
        if found.version == ours.version && found.withheld.is_none() {
            return Some(false);
        }
        found.withheld?.touches.include(ours.withheld?.touches)
    }

    fn may_be_erased(&self, key: RevisionKey) -> bool {
        match self.versions.get(&key.lineage()) {
            // Some revision held the version, and has been pruned.
            Some(&newest) => newest > key.version(),
            // A document that had a history and is gone may have been purged after our write.
            None => key.version() > 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINEAGE: Lineage = Lineage([7; 32]);
    const OURS: Token = Token::from_bytes([1; 12]);
    const RIVALS: Token = Token::from_bytes([2; 12]);

    fn document_at(version: u64, token: Token) -> Evidence {
        let mut evidence = Evidence::default();
        evidence.versions.insert(LINEAGE, version);
        evidence.tokens.insert(LINEAGE.at(version), token);
        evidence
    }

    #[test]
    fn the_token_at_our_version_decides() {
        let key = LINEAGE.at(5);
        assert_eq!(document_at(5, OURS).fate(key, OURS), Fate::Stored);
        assert_eq!(document_at(5, RIVALS).fate(key, OURS), Fate::NotStored);
    }

    #[test]
    fn a_missing_revision_proves_nothing_once_history_has_passed_it() {
        let key = LINEAGE.at(5);
        assert_eq!(document_at(4, RIVALS).fate(key, OURS), Fate::NotStored);
        assert_eq!(document_at(6, RIVALS).fate(key, OURS), Fate::Untraceable);
    }

    #[test]
    fn without_a_document_only_a_creation_is_known_to_have_failed() {
        let nothing = Evidence::default();
        assert_eq!(nothing.fate(LINEAGE.at(1), OURS), Fate::NotStored);
        assert_eq!(nothing.fate(LINEAGE.at(2), OURS), Fate::Untraceable);
    }
}
