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

/// Makes tokens: 4 bytes of seconds, 3 of microseconds, and 5 that are random for each clock.
pub(crate) struct Clock {
    last: AtomicU64,
    salt: [u8; 5],
}

impl Clock {
    pub fn new() -> Self {
        let [a, b, c, d, e, ..] = uuid::Uuid::new_v4().into_bytes();
        Clock {
            last: AtomicU64::new(0),
            salt: [a, b, c, d, e],
        }
    }

    pub fn tick(&self, after: Option<Token>) -> Token {
        let now = jiff::Timestamp::now();
        let ticks = |token: Token| {
            token.bytes()[..7]
                .iter()
                .fold(0, |sum, &byte| sum << 8 | u64::from(byte))
        };
        let floor = ((now.as_second() as u64) << 24 | now.subsec_microsecond() as u64)
            .max(after.map_or(0, |token| ticks(token) + 1));
        let advance = |last: u64| floor.max(last + 1);
        let tick = advance(self.last.update(Relaxed, Relaxed, advance));
        let mut bytes = [0; 12];
        bytes[..7].copy_from_slice(&tick.to_be_bytes()[1..]);
        bytes[7..].copy_from_slice(&self.salt);
        ObjectId::from_bytes(bytes)
    }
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
        let id = ObjectId::parse_str(text).map(OperationId);
        id.map_err(|_| {
            crate::Error::Usage(format!("{text:?} is not an operation id; `log` shows them"))
        })
    }
}

/// One life of one document: its collection (8 bytes), its id (12) and its incarnation (12).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Lineage(pub [u8; 32]);

/// A lineage and a version, so that one range of keys is one stretch of history.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct RevisionKey(pub [u8; 40]);

pub(crate) type KeyRange = RangeInclusive<RevisionKey>;

impl Lineage {
    pub fn new(collection: &str, id: View<'_>, incarnation: Token) -> Self {
        let mut bytes = [0; 32];
        bytes[..8].copy_from_slice(&xxh3_64(collection.as_bytes()).to_be_bytes());
        // An ObjectId stands as it is, so that new documents' revisions lie together in the index.
        match id.as_object_id() {
            Some(id) => bytes[8..20].copy_from_slice(&id.bytes()),
            None => bytes[8..20].copy_from_slice(&xxh3_128(&key_of(id)).to_be_bytes()[..12]),
        }
        bytes[20..].copy_from_slice(&incarnation.bytes());
        Lineage(bytes)
    }

    pub fn incarnation(&self) -> Token {
        ObjectId::from_bytes(*self.0.last_chunk().unwrap_or(&[0; 12]))
    }

    pub fn at(&self, version: u64) -> RevisionKey {
        let mut bytes = [0; 40];
        bytes[..32].copy_from_slice(&self.0);
        bytes[32..].copy_from_slice(&version.to_be_bytes());
        RevisionKey(bytes)
    }

    pub fn versions(&self, versions: RangeInclusive<u64>) -> KeyRange {
        self.at(*versions.start())..=self.at(*versions.end())
    }
}

impl RevisionKey {
    pub fn lineage(&self) -> Lineage {
        Lineage(*self.0.first_chunk().unwrap_or(&[0; 32]))
    }

    pub fn version(&self) -> u64 {
        u64::from_be_bytes(*self.0.last_chunk().unwrap_or(&[0; 8]))
    }

    /// The key of an encoded revision.
    pub fn of(revision: View<'_>) -> Option<RevisionKey> {
        revision
            .get("_id")?
            .as_binary()?
            .1
            .try_into()
            .ok()
            .map(RevisionKey)
    }

    /// Every revision of every incarnation of a document.
    pub fn of_document(collection: &str, id: View<'_>) -> KeyRange {
        Self::with_prefix(&Lineage::new(collection, id, ObjectId::from_bytes([0; 12])).0[..20])
    }

    pub fn of_collection(collection: &str) -> KeyRange {
        Self::with_prefix(&xxh3_64(collection.as_bytes()).to_be_bytes())
    }

    pub fn with_prefix(prefix: &[u8]) -> KeyRange {
        let [first, last] = [0, 0xFF].map(|filler| {
            RevisionKey(std::array::from_fn(|index| {
                *prefix.get(index).unwrap_or(&filler)
            }))
        });
        first..=last
    }
}
