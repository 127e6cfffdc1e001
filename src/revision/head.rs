//! What a stored document knows of its newest revision.

use super::withheld::{REMEMBERED_TOUCHES, Secrets, Touches, Withheld};
use super::{FIRST_FORMAT, FORMAT, Lineage, RevisionRecord, Token, VERSIONS, newer_format};
use crate::value::View;
use crate::{Error, Result};

/// The length of an encoded head in format 1.
const HEAD_BYTES: usize = 65;
/// The fingerprint of a deleted document.
const NO_FIELDS: u64 = 0;
/// Not the fingerprint of a tombstone, and in practice of no document.
const UNKNOWN_FIELDS: u64 = 1;
/// Where the version lies, in every format: after the format and two tokens.
const VERSION_OFFSET: usize = 25;

/// All that the next write needs to know of the history so far, so that it need not read any.
///
/// Every revision has a new token, and every write without one a new touch, so no two heads are
/// equal. A write that is made on condition of the head can therefore succeed only once.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Head {
    pub version: u64,
    pub token: Token,
    /// The token of the first revision of this life of the document.
    pub incarnation: Token,
    /// Milliseconds since 1970.
    pub date: i64,
    /// The version of the type that the document was written under.
    pub schema: u32,
    /// The [`fingerprint`] of the fields as we wrote them, which gives away another program's edit.
    pub fingerprint: u64,
    /// The newest version that replay can start from.
    pub base: u64,
    /// Bytes of revisions since then.
    pub weight: u32,
    /// `None` if replay gives the fields as we wrote them.
    pub withheld: Option<Withheld>,
}

/// A hash of a document's fields, or of their absence if it is deleted.
pub(crate) fn fingerprint(body: Option<View<'_>>) -> u64 {
    match body {
        Some(body) => xxhash_rust::xxh3::xxh3_64(body.bytes),
        None => NO_FIELDS,
    }
}

impl Head {
    /// The head of a document whose newest revision is `record`, and left it as `body`.
    pub fn after(record: &RevisionRecord, body: Option<View<'_>>) -> Head {
        Head {
            version: record.version(),
            token: record.token,
            incarnation: record.key.lineage().incarnation(),
            date: record.date,
            schema: record.schema,
            fingerprint: fingerprint(body),
            base: record.base,
            weight: 0,
            withheld: None,
        }
    }

    /// The same for a document that is gone or was changed, and so is never taken for what
    /// `record` left.
    pub fn without_document(record: &RevisionRecord) -> Head {
        Head {
            fingerprint: UNKNOWN_FIELDS,
            ..Head::after(record, None)
        }
    }

    /// The version in bytes that claim a format which this release cannot read.
    #[cfg_attr(not(feature = "mongodb"), expect(dead_code))]
    pub fn version_in_later_format(bytes: &[u8]) -> Option<u64> {
        let version = take(&mut bytes.get(VERSION_OFFSET..)?)?;
        (bytes[0] > FORMAT).then_some(u64::from_be_bytes(version))
    }

    /// The [`fingerprint`] of the state that replay gives.
    pub fn recorded_fingerprint(&self) -> u64 {
        self.withheld
            .map_or(self.fingerprint, |withheld| withheld.recorded)
    }

    pub fn lineage(&self, collection: &str, id: View<'_>) -> Lineage {
        Lineage::new(collection, id, self.incarnation)
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(HEAD_BYTES);
        bytes.push(if self.withheld.is_some() {
            FORMAT
        } else {
            FIRST_FORMAT
        });
        bytes.extend(self.token.bytes());
        bytes.extend(self.incarnation.bytes());
        bytes.extend(self.version.to_be_bytes());
        bytes.extend(self.date.to_be_bytes());
        bytes.extend(self.fingerprint.to_be_bytes());
        bytes.extend(self.base.to_be_bytes());
        bytes.extend(self.schema.to_be_bytes());
        bytes.extend(self.weight.to_be_bytes());

        if let Some(withheld) = self.withheld {
            bytes.extend(withheld.recorded.to_be_bytes());
            bytes.extend(withheld.secrets.plain.to_be_bytes());
            bytes.extend(withheld.secrets.weighted.to_be_bytes());
            bytes.extend(withheld.touches.count.to_be_bytes());
            for stamp in withheld.touches.stamps {
                bytes.extend(stamp.to_be_bytes());
            }
        }
        bytes
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Head> {
        // The format comes first, since a newer one may lay out the rest in another way.
        if let Some(&format) = bytes.first()
            && format > FORMAT
        {
            return Err(newer_format("a document", format.into()));
        }
        Self::read(bytes).ok_or_else(|| Error::corrupt("a document's version record is damaged"))
    }

    /// `None` if the bytes are too few, or hold numbers that no history leads to.
    fn read(mut bytes: &[u8]) -> Option<Head> {
        let rest = &mut bytes;
        let [format] = take(rest)?;
        let head = Head {
            token: Token::from_bytes(take(rest)?),
            incarnation: Token::from_bytes(take(rest)?),
            version: u64::from_be_bytes(take(rest)?),
            date: i64::from_be_bytes(take(rest)?),
            fingerprint: u64::from_be_bytes(take(rest)?),
            base: u64::from_be_bytes(take(rest)?),
            schema: u32::from_be_bytes(take(rest)?),
            weight: u32::from_be_bytes(take(rest)?),
            withheld: if format > FIRST_FORMAT {
                Some(read_withheld(rest)?)
            } else {
                None
            },
        };

        let is_possible = VERSIONS.contains(&head.version) && head.base <= head.version;
        // A write names the head by its bytes, so these must be the ones that it would give.
        let is_exact = format > 0 && rest.is_empty();
        (is_possible && is_exact).then_some(head)
    }
}

fn read_withheld(rest: &mut &[u8]) -> Option<Withheld> {
    let recorded = u64::from_be_bytes(take(rest)?);
    let secrets = Secrets {
        plain: u64::from_be_bytes(take(rest)?),
        weighted: u64::from_be_bytes(take(rest)?),
    };
    let mut touches = Touches {
        count: u64::from_be_bytes(take(rest)?),
        stamps: [0; REMEMBERED_TOUCHES],
    };
    for stamp in &mut touches.stamps {
        *stamp = u32::from_be_bytes(take(rest)?);
    }
    Some(Withheld {
        recorded,
        secrets,
        touches,
    })
}

/// Takes `N` bytes off the front.
fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (first, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*first)
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEAD: Head = Head {
        version: 40,
        token: Token::from_bytes([2; 12]),
        incarnation: Token::from_bytes([1; 12]),
        date: -5,
        schema: 3,
        fingerprint: u64::MAX,
        base: 33,
        weight: 900,
        withheld: None,
    };

    #[test]
    fn a_head_comes_back_from_its_bytes() {
        let bytes = HEAD.to_bytes();
        assert_eq!(bytes.len(), HEAD_BYTES);
        assert_eq!(Head::from_bytes(&bytes).unwrap(), HEAD);
    }

    #[test]
    fn only_a_head_that_withholds_fields_is_in_format_2() {
        let withheld = Withheld {
            recorded: 7,
            secrets: Secrets {
                plain: 8,
                weighted: 9,
            },
            touches: Touches::default().next().next(),
        };
        let head = Head {
            withheld: Some(withheld),
            ..HEAD
        };

        assert_eq!([HEAD.to_bytes()[0], head.to_bytes()[0]], [1, 2]);
        assert_eq!(Head::from_bytes(&head.to_bytes()).unwrap(), head);
    }

    #[test]
    fn a_short_or_impossible_head_is_damaged() {
        let cases = [
            Vec::new(),
            HEAD.to_bytes()[..HEAD_BYTES - 1].to_vec(),
            Head { base: 41, ..HEAD }.to_bytes(),
            Head {
                version: u64::MAX,
                ..HEAD
            }
            .to_bytes(),
        ];
        for bytes in cases {
            let error = Head::from_bytes(&bytes).unwrap_err();
            assert!(error.to_string().contains("damaged"), "{error}");
        }
    }

    #[test]
    fn a_newer_format_is_refused_whatever_follows_it() {
        let error = Head::from_bytes(&[200]).unwrap_err();
        assert!(error.to_string().contains("format 200"), "{error}");
    }
}
