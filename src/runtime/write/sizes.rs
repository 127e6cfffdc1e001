//! What a revision costs to replay, and what fits beside a document.
//!
//! On MongoDB a revision first lies inside its document, and the two are sent in one command with
//! the change's condition. Each of those must stay under 16 MiB. The embedded store keeps the same
//! limits, so that a program which works on one works on both.

use crate::limits::MAX_STORED_BYTES;
use crate::revision::Head;

/// A document that is small beside its changes would otherwise be stored again at every save.
const FEWEST_REVISIONS_BETWEEN_SNAPSHOTS: u64 = 32;
/// One that is large beside them would otherwise take ever longer to rebuild.
const MOST_REVISIONS_BETWEEN_SNAPSHOTS: u64 = 1000;
/// About what a revision takes apart from its edits.
const REVISION_OVERHEAD_BYTES: u32 = 256;

/// Kept free by the choices that are optional, for attribution and the reserved keys.
const SPARE_BYTES: usize = 128 << 10;
/// Kept free in any case, for the reserved keys and the command around them.
const ENVELOPE_BYTES: usize = 4096;
/// Edits are sent as the update, as its condition and in the revision. Past this size the document
/// is better replaced whole.
const LARGEST_DIFF_BYTES: usize = 4 << 20;

/// What it takes to rebuild a version.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct ReplayCost {
    pub version: u64,
    /// The newest version, up to this one, that holds the whole document.
    pub base: u64,
    /// Bytes of revisions since then.
    pub weight: u32,
}

impl ReplayCost {
    /// That of the version after `last`, if it holds only its edits.
    pub fn after(last: Option<Head>, edit_bytes: usize) -> ReplayCost {
        let Some(last) = last else {
            return ReplayCost {
                version: 1,
                base: 0,
                weight: 0,
            };
        };
        let added = edit_bytes as u32 + REVISION_OVERHEAD_BYTES;
        ReplayCost {
            version: last.version + 1,
            base: last.base,
            weight: last.weight.saturating_add(added),
        }
    }

    /// That of the same version, if it holds the whole document.
    pub fn restarted(self) -> ReplayCost {
        ReplayCost {
            base: self.version,
            weight: 0,
            ..self
        }
    }

    /// A snapshot is due once replay would cost as much as reading one.
    pub fn is_snapshot_due(self, document_bytes: usize) -> bool {
        let revisions = self.version - self.base;
        revisions >= MOST_REVISIONS_BETWEEN_SNAPSHOTS
            || revisions >= FEWEST_REVISIONS_BETWEEN_SNAPSHOTS
                && self.weight as usize >= document_bytes
    }
}

/// There must be room for the document as it is sent, as its condition and as the snapshot, and for
/// the edits in the update and in the revision.
pub(super) fn has_room_for_snapshot(document_bytes: usize, edit_bytes: usize) -> bool {
    3 * document_bytes + 2 * edit_bytes < MAX_STORED_BYTES - SPARE_BYTES
}

/// Whether a change is better recorded as one edit that holds both states, where each is sent once
/// and the new one is stored twice.
pub(super) fn is_better_whole(edit_bytes: usize, old_bytes: usize, new_bytes: usize) -> bool {
    edit_bytes > LARGEST_DIFF_BYTES && old_bytes + 2 * new_bytes < MAX_STORED_BYTES - SPARE_BYTES
}

pub(super) fn fits_beside(revision_bytes: usize, other_bytes: usize) -> bool {
    revision_bytes + other_bytes + ENVELOPE_BYTES <= MAX_STORED_BYTES
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cost(revisions: u64, weight: u32) -> ReplayCost {
        ReplayCost {
            version: 7 + revisions,
            base: 7,
            weight,
        }
    }

    #[test]
    fn a_snapshot_waits_until_the_revisions_outweigh_the_document() {
        assert!(!cost(32, 9_999).is_snapshot_due(10_000));
        assert!(cost(32, 10_000).is_snapshot_due(10_000));
    }

    #[test]
    fn snapshots_are_neither_close_together_nor_far_apart() {
        assert!(!cost(31, u32::MAX).is_snapshot_due(100));
        assert!(!cost(999, 1).is_snapshot_due(1 << 20));
        assert!(cost(1000, 1).is_snapshot_due(1 << 20));
        assert!(!cost(1000, u32::MAX).restarted().is_snapshot_due(1));
    }

    #[test]
    fn a_document_of_five_mebibytes_still_gets_snapshots() {
        assert!(has_room_for_snapshot(5 << 20, 1000));
        assert!(!has_room_for_snapshot(6 << 20, 1000));
    }
}
