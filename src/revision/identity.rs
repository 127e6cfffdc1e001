//! What names a revision, an operation and a document's history.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bson::oid::ObjectId;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use crate::value::{View, key_of};

/// Unique to one revision. Within a document, later revisions have greater tokens.
pub(crate) type Token = ObjectId;

/// A token starts with its time: 4 bytes of seconds and 3 of microseconds.
const TIME_BYTES: usize = 7;
const MICROSECOND_BITS: u32 = 24;
/// The rest is random for each clock, which tells apart two programs that write at one moment.
const SALT_BYTES: usize = 12 - TIME_BYTES;

/// Makes tokens.
pub(crate) struct Clock {
    /// The time in the last token that it made.
    last: AtomicU64,
    salt: [u8; SALT_BYTES],
}

impl Clock {
    pub fn new() -> Self {
        let mut salt = [0; SALT_BYTES];
        salt.copy_from_slice(&uuid::Uuid::new_v4().as_bytes()[..SALT_BYTES]);
        Clock {
            last: AtomicU64::new(0),
            salt,
        }
    }

    /// A token that is greater than `after`, and than every token that this clock has made.
    pub fn tick(&self, after: Option<Token>) -> Token {
        let now = jiff::Timestamp::now();
        let mut earliest =
            ((now.as_second() as u64) << MICROSECOND_BITS) | now.subsec_microsecond() as u64;
        // The previous revision may come from a machine whose clock is ahead of ours.
        if let Some(after) = after {
            earliest = earliest.max(time_of(after) + 1);
        }

        // `update` gives back the value that it replaced.
        let previous = self
            .last
            .update(Relaxed, Relaxed, |last| earliest.max(last + 1));
        let time = earliest.max(previous + 1);

        let mut bytes = [0; 12];
        bytes[..TIME_BYTES].copy_from_slice(&time.to_be_bytes()[8 - TIME_BYTES..]);
        bytes[TIME_BYTES..].copy_from_slice(&self.salt);
        Token::from_bytes(bytes)
    }
}

fn time_of(token: Token) -> u64 {
    let mut time = [0; 8];
    time[8 - TIME_BYTES..].copy_from_slice(&token.bytes()[..TIME_BYTES]);
    u64::from_be_bytes(time)
}

/// Names all the revisions of one call or transaction. It prints and parses as 24 hex digits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct OperationId(pub(crate) Token);

impl fmt::Display for OperationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for OperationId {
    type Err = crate::Error;

    fn from_str(text: &str) -> crate::Result<Self> {
        ObjectId::parse_str(text).map(OperationId).map_err(|_| {
            crate::Error::Usage(format!("{text:?} is not an operation id; `log` shows them"))
        })
    }
}

// Where each part of a key ends. The parts go from the widest to the narrowest, so that the
// revisions of a collection, of a document and of one life of it are each one range of keys.
const COLLECTION_END: usize = 8;
const ID_END: usize = 20;
const LINEAGE_END: usize = 32;
const KEY_END: usize = 40;

/// One life of one document: its collection (8 bytes), its id (12) and its incarnation (12).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Lineage(pub [u8; LINEAGE_END]);

/// A lineage and a version, so that one range of keys is one stretch of history.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct RevisionKey(pub [u8; KEY_END]);

pub(crate) type KeyRange = RangeInclusive<RevisionKey>;

fn collection_prefix(collection: &str) -> [u8; COLLECTION_END] {
    xxh3_64(collection.as_bytes()).to_be_bytes()
}

fn document_prefix(collection: &str, id: View<'_>) -> [u8; ID_END] {
    let mut prefix = [0; ID_END];
    let (of_collection, of_id) = prefix.split_at_mut(COLLECTION_END);
    of_collection.copy_from_slice(&collection_prefix(collection));

    if let Some(id) = id.as_object_id() {
        // It stands as it is, so that new documents' revisions lie together in the index.
        of_id.copy_from_slice(&id.bytes());
    } else {
        // The sort key is hashed and not the bytes, since 1 and 1.0 are one id.
        let hash = xxh3_128(&key_of(id)).to_be_bytes();
        of_id.copy_from_slice(&hash[..ID_END - COLLECTION_END]);
    }
    prefix
}

impl Lineage {
    pub fn new(collection: &str, id: View<'_>, incarnation: Token) -> Self {
        let mut bytes = [0; LINEAGE_END];
        bytes[..ID_END].copy_from_slice(&document_prefix(collection, id));
        bytes[ID_END..].copy_from_slice(&incarnation.bytes());
        Lineage(bytes)
    }

    /// What all the lives of one id have in common.
    pub fn document(&self) -> &[u8] {
        &self.0[..ID_END]
    }

    /// The token of this life's first revision.
    pub fn incarnation(&self) -> Token {
        let mut token = [0; 12];
        token.copy_from_slice(&self.0[ID_END..]);
        Token::from_bytes(token)
    }

    pub fn at(&self, version: u64) -> RevisionKey {
        let mut bytes = [0; KEY_END];
        bytes[..LINEAGE_END].copy_from_slice(&self.0);
        bytes[LINEAGE_END..].copy_from_slice(&version.to_be_bytes());
        RevisionKey(bytes)
    }

    pub fn versions(&self, versions: RangeInclusive<u64>) -> KeyRange {
        self.at(*versions.start())..=self.at(*versions.end())
    }
}

impl RevisionKey {
    pub fn lineage(&self) -> Lineage {
        let mut lineage = [0; LINEAGE_END];
        lineage.copy_from_slice(&self.0[..LINEAGE_END]);
        Lineage(lineage)
    }

    pub fn version(&self) -> u64 {
        let mut version = [0; KEY_END - LINEAGE_END];
        version.copy_from_slice(&self.0[LINEAGE_END..]);
        u64::from_be_bytes(version)
    }

    /// The key of an encoded revision.
    pub fn of(revision: View<'_>) -> Option<RevisionKey> {
        Self::from_id(revision.get("_id")?)
    }

    /// The key that a revision's `_id` holds.
    pub(super) fn from_id(id: View<'_>) -> Option<RevisionKey> {
        let (_subtype, bytes) = id.as_binary()?;
        bytes.try_into().ok().map(RevisionKey)
    }

    /// Every revision of every incarnation of a document.
    pub fn of_document(collection: &str, id: View<'_>) -> KeyRange {
        Self::with_prefix(&document_prefix(collection, id))
    }

    pub fn of_collection(collection: &str) -> KeyRange {
        Self::with_prefix(&collection_prefix(collection))
    }

    /// Every key that starts with these bytes, which are no more than a key has.
    pub fn with_prefix(prefix: &[u8]) -> KeyRange {
        let mut first = [0x00; KEY_END];
        let mut last = [0xFF; KEY_END];
        first[..prefix.len()].copy_from_slice(prefix);
        last[..prefix.len()].copy_from_slice(prefix);
        RevisionKey(first)..=RevisionKey(last)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::value::Value;

    const INCARNATION: Token = Token::from_bytes([9; 12]);

    fn lineage(collection: &str, id: impl Into<Value>) -> Lineage {
        Lineage::new(collection, id.into().view(), INCARNATION)
    }

    #[test]
    fn tokens_grow_even_after_one_from_the_future() {
        let clock = Clock::new();
        let from_the_future = Token::from_bytes([0xF0; 12]);

        let first = clock.tick(None);
        let second = clock.tick(Some(from_the_future));
        let third = clock.tick(None);

        assert!(first < from_the_future);
        assert!(from_the_future < second);
        assert!(second < third);
    }

    #[test]
    fn equal_numbers_are_one_document() {
        assert_eq!(lineage("people", 1), lineage("people", 1.0));
        assert_ne!(lineage("people", 1), lineage("people", "1"));
    }

    #[test]
    fn a_key_gives_back_its_parts_and_sorts_by_version() {
        let ann = lineage("people", "ann");
        assert_eq!(ann.at(256).lineage(), ann);
        assert_eq!(ann.at(256).version(), 256);
        assert_eq!(ann.incarnation(), INCARNATION);
        assert!(ann.at(255) < ann.at(256));
    }

    #[test]
    fn a_range_holds_its_own_keys_only() {
        let of_ann = RevisionKey::of_document("people", Value::from("ann").view());
        assert!(of_ann.contains(&lineage("people", "ann").at(1)));
        assert!(!of_ann.contains(&lineage("people", "bob").at(1)));

        let of_people = RevisionKey::of_collection("people");
        assert!(of_people.contains(&lineage("people", "bob").at(1)));
        assert!(!of_people.contains(&lineage("pets", "bob").at(1)));
    }
}
