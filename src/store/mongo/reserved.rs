//! What a document's reserved keys say, whatever another program has done to them.
//!
//! They lie in the user's document, so any program can turn them into text, drop some, or copy them
//! to another id. None of that is an error here. What can still be trusted is kept, and the rest is
//! noted as [`Tampering`], which the next write records as an outside edit and mends.

use std::sync::Arc;

use super::layout::{self, LEAN};
use crate::codec::json;
use crate::revision::{Head, RevisionKey, RevisionRecord, fingerprint};
use crate::store::{PendingRevision, StoredDocument, Tampering, token_of};
use crate::value::{Tag, Value, View, compare};
use crate::{Error, Result};

/// The values as they were found.
#[derive(Default)]
pub(super) struct ReservedKeys<'a> {
    pub version: Option<View<'a>>,
    pub head: Option<View<'a>>,
    pub pending: Option<View<'a>>,
    pub queued: Option<View<'a>>,
    pub active: Option<View<'a>>,
}

impl ReservedKeys<'_> {
    /// The document that has these keys beside the user's `fields`.
    pub fn describe(&self, fields: Value) -> Result<StoredDocument> {
        // A projection may have left the id out.
        let id = fields.view().get("_id");
        let found_head = self.read_head(id)?;
        let entries = self.pending_entries();

        // A pending revision says whose it is, and is as good as a head that was lost.
        let newest = entries.last().filter(|entry| is_well_formed(**entry));
        let is_copy = newest.is_some_and(|entry| !belongs_to(*entry, id));
        let head = match (found_head, newest) {
            _ if is_copy => None,
            (None, Some(entry)) => RevisionRecord::decode(*entry)
                .ok()
                .map(|record| Head::without_document(&record)),
            _ => found_head,
        };

        let mut pending = Vec::new();
        for &entry in leading_up_to(head, &entries) {
            let is_lean = entry.get(LEAN).is_some();
            let revision = if is_lean {
                layout::with_first_snapshot(entry, fields.view(), head)?
            } else {
                entry.to_value()
            };
            pending.push(Arc::new(PendingRevision::found(revision, is_lean)));
        }

        let is_inactive = self.active.and_then(View::as_bool) == Some(false);
        let is_from_python = self.active.is_some()
            && self.head.is_none()
            && self.version.is_none()
            && head.is_none();
        // An upsert finds the tombstone, gives it fields, and leaves it marked as deleted.
        let is_revived = is_inactive
            && !is_from_python
            && found_head.is_none_or(|head| head.fingerprint == fingerprint(None))
            && fields.view().entries().nth(1).is_some();

        let is_intact = head == found_head
            && pending.len() == entries.len()
            && !is_revived
            && self.agree_with(found_head);
        let tampering = (!is_intact).then(|| {
            Box::new(Tampering {
                found_head: self.head.map(View::to_value),
                is_copy,
            })
        });

        Ok(StoredDocument {
            fields,
            is_live: !is_inactive || is_revived,
            head,
            is_from_python,
            pending,
            tampering,
        })
    }

    /// `None` if it is absent or mangled. Only one that a later release wrote is an error.
    fn read_head(&self, id: Option<View<'_>>) -> Result<Option<Head>> {
        let Some((0, bytes)) = self.head.and_then(View::as_binary) else {
            return Ok(None);
        };
        match Head::from_bytes(bytes) {
            Ok(head) => Ok(Some(head)),
            Err(error) if self.is_of_later_release(bytes) => {
                let id = json::show(id.unwrap_or(View::NULL));
                Err(Error::corrupt(format!("{id}: {error}")))
            }
            Err(_) => Ok(None),
        }
    }

    /// Any bytes can start with a high number. A real head also has the version where it belongs.
    fn is_of_later_release(&self, head: &[u8]) -> bool {
        Head::version_in_later_format(head)
            .is_some_and(|version| self.version.is_none() || self.stated_version() == Some(version))
    }

    fn stated_version(&self) -> Option<u64> {
        self.version?.as_int()?.try_into().ok()
    }

    fn pending_entries(&self) -> Vec<View<'_>> {
        match self.pending {
            Some(list) if list.is_list() => list.items().collect(),
            _ => Vec::new(),
        }
    }

    /// Whether each key that is there has a value that we could have written beside `head`.
    fn agree_with(&self, head: Option<Head>) -> bool {
        let Some(head) = head else {
            return [self.version, self.head, self.pending, self.queued]
                .iter()
                .all(Option::is_none);
        };

        let is_queued = self.queued.and_then(View::as_bool) == Some(true);
        self.pending
            .is_none_or(|list| list.is_list() && (is_queued || list.is_empty()))
            && self.active.is_none_or(|flag| flag.as_bool().is_some())
            && (self.version.is_none() || self.stated_version() == Some(head.version))
    }
}

/// Looks at one value of each type that JSON lacks, which costs much less than decoding.
fn is_well_formed(entry: View<'_>) -> bool {
    let has = |key: &str, tag: Tag| entry.get(key).is_some_and(|value| value.tag == tag);
    RevisionKey::of(entry).is_some()
        && has("token", Tag::ObjectId)
        && has("date", Tag::DateTime)
        && has("changes", Tag::Array)
}

fn belongs_to(entry: View<'_>, id: Option<View<'_>>) -> bool {
    match (entry.get("id"), id) {
        (Some(owner), Some(id)) => compare(owner, id).is_eq(),
        _ => true,
    }
}

/// The unbroken run of `entries` that ends with the revision which `head` names.
fn leading_up_to<'e, 'a>(head: Option<Head>, entries: &'e [View<'a>]) -> &'e [View<'a>] {
    let Some(head) = head else { return &[] };
    if entries.last().map(|newest| token_of(*newest)) != Some(head.token) {
        return &[];
    }

    let mut first = entries.len();
    for (&entry, version) in entries.iter().rev().zip((1..=head.version).rev()) {
        let is_next = RevisionKey::of(entry).is_some_and(|key| {
            key.version() == version && key.lineage().incarnation() == head.incarnation
        });
        if !is_next || !is_well_formed(entry) {
            break;
        }
        first -= 1;
    }
    &entries[first..]
}
