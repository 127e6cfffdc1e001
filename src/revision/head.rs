//! What a stored document knows of its newest revision.

use bson::oid::ObjectId;

use super::{FORMAT, Lineage, RevisionRecord, Token, newer_format};
use crate::value::View;
use crate::{Error, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Head {
    pub version: u64,
    pub token: Token,
    pub incarnation: Token,
    pub date: i64,
    /// The version of the type that the document was written under.
    pub schema: u32,
    /// The [`fingerprint`] of the fields as we wrote them, which gives away another program's edit.
    pub fingerprint: u64,
    /// The newest version that replay can start from.
    pub base: u64,
    /// Bytes of revisions since then.
    pub weight: u32,
}

pub(crate) fn fingerprint(body: Option<View<'_>>) -> u64 {
    body.map_or(0, |body| xxhash_rust::xxh3::xxh3_64(body.bytes))
}

impl Head {
    /// The head of a document whose newest revision is `entry`, and left it as `body`.
    pub fn after(entry: &RevisionRecord, body: Option<View<'_>>) -> Head {
        let RevisionRecord {
            token,
            date,
            schema,
            base,
            ..
        } = *entry;
        let incarnation = entry.key.lineage().incarnation();
        Head {
            version: entry.version(),
            token,
            incarnation,
            date,
            schema,
            fingerprint: fingerprint(body),
            base,
            weight: 0,
        }
    }

    pub fn lineage(&self, collection: &str, id: View<'_>) -> Lineage {
        Lineage::new(collection, id, self.incarnation)
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let numbers =
            [self.version, self.date as u64, self.fingerprint, self.base].map(u64::to_be_bytes);
        let counts = [self.schema, self.weight].map(u32::to_be_bytes);
        [
            &[FORMAT][..],
            &self.token.bytes(),
            &self.incarnation.bytes(),
            numbers.as_flattened(),
            counts.as_flattened(),
        ]
        .concat()
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Head> {
        fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
            let (first, rest) = bytes.split_first_chunk()?;
            *bytes = rest;
            Some(*first)
        }
        fn read(mut bytes: &[u8]) -> Option<Head> {
            let bytes = &mut bytes;
            Some(Head {
                token: ObjectId::from_bytes(take(bytes)?),
                incarnation: ObjectId::from_bytes(take(bytes)?),
                version: Some(u64::from_be_bytes(take(bytes)?))
                    .filter(|version| (1..1 << 62).contains(version))?,
                date: i64::from_be_bytes(take(bytes)?),
                fingerprint: u64::from_be_bytes(take(bytes)?),
                base: u64::from_be_bytes(take(bytes)?),
                schema: u32::from_be_bytes(take(bytes)?),
                weight: u32::from_be_bytes(take(bytes)?),
            })
            .filter(|head| head.base <= head.version)
        }
        match bytes.split_first() {
            Some((&format, _)) if format > FORMAT => Err(newer_format("a document", format.into())),
            split => split
                .and_then(|(_, rest)| read(rest))
                .ok_or_else(|| Error::corrupt("a document's version record is damaged")),
        }
    }
}
