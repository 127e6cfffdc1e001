//! A [`Codec`]'s work on BSON bytes.

use std::borrow::Cow;
use std::io::Read;

use bson::uuid::UuidRepresentation;
use bson::{Binary, Bson, Document, RawDocumentBuf};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Codec, CodecError, DbRef, InvalidUtf8, OutOfRange, Place, cell, dates};
use crate::limits::MAX_DEPTH;
use crate::value::{Builder, Flaw, Utf8, Value, View, check, repair_utf8};

type Result<T> = std::result::Result<T, CodecError>;

/// Its length and its closing zero.
const EMPTY_DOCUMENT_BYTES: i32 = 5;

fn cut_off() -> CodecError {
    CodecError::new("the input is cut off inside a document")
}

impl Codec {
    /// Encodes a document, keeping the order of its keys.
    pub fn encode(&self, document: &Document) -> Result<Vec<u8>> {
        self.finish_encoding(Value::from_document(document)?)
    }

    /// Encodes anything that serde can turn into a document.
    pub fn encode_from<T: Serialize>(&self, value: &T) -> Result<Vec<u8>> {
        let document = Value::doc(bson::serialize_to_vec(value).map_err(CodecError::new)?);
        check(document.view(), MAX_DEPTH, Utf8::Unchecked)?;
        self.finish_encoding(document)
    }

    /// Decodes exactly one document.
    pub fn decode(&self, bytes: &[u8]) -> Result<Document> {
        Ok(View::doc(&self.decoded(bytes)?).to_document())
    }

    /// Checks one document and applies the options, but leaves it as bytes.
    pub fn decode_raw(&self, bytes: &[u8]) -> Result<RawDocumentBuf> {
        Ok(Value::doc(self.decoded(bytes)?.into_owned()).into_raw())
    }

    /// Decodes one document into a serde type.
    pub fn decode_as<T: DeserializeOwned>(&self, bytes: &[u8]) -> Result<T> {
        self.deserialize_decoded(View::doc(&self.decoded(bytes)?))
    }

    /// Decodes documents that follow one another in `bytes`.
    pub fn decode_all(&self, bytes: &[u8]) -> Result<Vec<Document>> {
        self.decode_iter(bytes).collect()
    }

    /// Decodes documents from a reader, one at a time. It ends after an error.
    pub fn decode_iter<R: Read>(
        &self,
        mut reader: R,
    ) -> impl Iterator<Item = Result<Document>> + use<R> {
        let codec = self.clone();
        let mut number = 0;
        let mut has_failed = false;
        std::iter::from_fn(move || {
            // After a bad document there is no telling where the next one starts.
            if has_failed {
                return None;
            }
            number += 1;
            let bytes = codec.read_document(&mut reader).transpose()?;
            let document = bytes.and_then(|bytes| codec.decode(&bytes));
            has_failed = document.is_err();
            Some(document.map_err(|error| error.at(Place::Record(number))))
        })
    }

    /// Whether [`decode`](Self::decode) would accept `bytes`.
    pub fn is_valid(&self, bytes: &[u8]) -> bool {
        self.decoded(bytes).is_ok()
    }

    /// The bytes of the next document, unchecked but for their length.
    pub(super) fn read_document(&self, reader: &mut impl Read) -> Result<Option<Vec<u8>>> {
        let mut bytes = Vec::new();
        if reader.take(4).read_to_end(&mut bytes)? == 0 {
            return Ok(None);
        }
        let Some(&stated) = bytes.first_chunk() else {
            return Err(cut_off());
        };
        let length = i32::from_le_bytes(stated);
        if length < EMPTY_DOCUMENT_BYTES {
            return Err(Flaw::Malformed("a document states an impossible length").into());
        }
        let length = length as usize;
        self.check_length(length)?;

        // The stated length is only a claim, so most of the room is taken as the bytes arrive.
        bytes.reserve(length.min(1 << 16));
        reader.take(length as u64 - 4).read_to_end(&mut bytes)?;
        if bytes.len() < length {
            return Err(cut_off());
        }
        Ok(Some(bytes))
    }

    fn check_length(&self, length: usize) -> Result<()> {
        if length > self.max_length {
            return Err(CodecError::new(format!(
                "a document of {length} bytes is over the limit of {}",
                self.max_length
            )));
        }
        Ok(())
    }

    pub(super) fn decoded<'a>(&self, bytes: &'a [u8]) -> Result<Cow<'a, [u8]>> {
        self.check_length(bytes.len())?;
        let bytes = match self.readable(View::doc(bytes), MAX_DEPTH)? {
            Some(repaired) => Cow::Owned(repaired.bytes),
            None => Cow::Borrowed(bytes),
        };
        match self.apply_decoding(View::doc(&bytes))? {
            Some(changed) => Ok(Cow::Owned(changed.bytes)),
            None => Ok(bytes),
        }
    }

    /// Checks a value. Returns a repaired copy if it has bad text and the options allow that.
    pub(crate) fn readable(&self, value: View<'_>, max_depth: usize) -> Result<Option<Value>> {
        let replacement = match (check(value, max_depth, Utf8::Required), self.invalid_utf8) {
            (Err(Flaw::Utf8), InvalidUtf8::Replace) => "\u{fffd}",
            (Err(Flaw::Utf8), InvalidUtf8::Ignore) => "",
            (outcome, _) => return Ok(outcome.map(|()| None)?),
        };
        check(value, max_depth, Utf8::Unchecked)?;
        Ok(Some(repair_utf8(value, replacement)))
    }

    /// `None` if the options change nothing.
    pub(super) fn apply_decoding(&self, value: View<'_>) -> Result<Option<Value>> {
        let is_plain = self.uuids == UuidRepresentation::Standard
            && self.out_of_range == OutOfRange::Milliseconds
            && self.on_dbref.is_none();
        if is_plain {
            return Ok(None);
        }
        self.decode_value(value).map(Some)
    }

    fn decode_value(&self, value: View<'_>) -> Result<Value> {
        if value.is_container() {
            let mut decoded = Builder::like(value);
            for (key, child) in value.entries() {
                let child = self.decode_value(child)?;
                if let Some(callback) = &self.on_dbref
                    && let Some(reference) = DbRef::read(child.view())
                {
                    decoded.put(key, Value::from_bson(&callback(reference))?.view());
                } else {
                    decoded.put(key, child.view());
                }
            }
            return Ok(decoded.finish());
        }
        if let Some(millis) = value
            .as_millis()
            .filter(|millis| !dates::RANGE.contains(millis))
        {
            return match self.out_of_range {
                OutOfRange::Error => Err(CodecError::new(format!(
                    "the datetime {millis} ms is outside the years 1 to 9999"
                ))),
                OutOfRange::Clamp => Ok(Value::date(
                    millis.clamp(*dates::RANGE.start(), *dates::RANGE.end()),
                )),
                OutOfRange::Milliseconds => Ok(value.to_value()),
            };
        }
        Ok(self
            .read_uuid(value)
            .map_or_else(|| value.to_value(), |uuid| Value::binary(4, &uuid.bytes())))
    }

    /// The UUID in a binary value of subtype 4, or of subtype 3 if its byte order is known.
    pub(crate) fn read_uuid(&self, value: View<'_>) -> Option<bson::Uuid> {
        let (subtype, bytes) = value
            .as_binary()
            .filter(|(subtype, _)| matches!(subtype, 3 | 4))?;
        let order = if subtype == 4 {
            UuidRepresentation::Standard
        } else {
            self.uuids
        };
        Binary {
            subtype: subtype.into(),
            bytes: bytes.to_vec(),
        }
        .to_uuid_with_representation(order)
        .ok()
    }

    pub(crate) fn write_uuid(&self, uuid: bson::Uuid) -> Value {
        let binary = Binary::from_uuid_with_representation(uuid, self.uuids);
        Value::binary(binary.subtype.into(), &binary.bytes)
    }

    fn finish_encoding(&self, mut document: Value) -> Result<Vec<u8>> {
        if let Some((first, value)) = &self.first_key {
            let first_field =
                Value::from_document(&Document::from_iter([(first.clone(), Bson::clone(value))]))?;
            let others = document
                .view()
                .entries()
                .filter(|(key, _)| *key != first.as_bytes());
            document = Value::from_entries(first_field.view().entries().chain(others));
        }

        let is_plain = self.uuids == UuidRepresentation::Standard
            && self.operator == '$'
            && !self.check_keys
            && !self.prefer_numeric
            && self.forbidden.is_empty();
        if !is_plain {
            document = self.encode_value(document.view())?;
        }
        self.check_length(document.bytes.len())?;
        Ok(document.bytes)
    }

    fn encode_value(&self, value: View<'_>) -> Result<Value> {
        if !value.is_container() {
            let number = value
                .as_str()
                .filter(|_| self.prefer_numeric)
                .and_then(cell::plain_number);
            let uuid = self.read_uuid(value).map(|uuid| self.write_uuid(uuid));
            return Ok(number.or(uuid).unwrap_or_else(|| value.to_value()));
        }

        // A DBRef's keys start with `$` by convention, and a list's are only its indexes.
        let is_checked = value.is_doc() && DbRef::parts(value).is_none();
        let mut encoded = Builder::like(value);
        for (key, child) in value.fields() {
            let key = key
                .strip_prefix(self.operator)
                .map_or(key.to_string(), |rest| format!("${rest}"));
            if is_checked {
                self.check_key(&key)?;
            }
            encoded.put(key, self.encode_value(child)?.view());
        }
        Ok(encoded.finish())
    }

    fn check_key(&self, key: &str) -> Result<()> {
        if let Some(character) = key.chars().find(|&c| self.forbidden.contains(c)) {
            return Err(CodecError::new(format!(
                "the key {key:?} contains the forbidden {character:?}"
            )));
        }
        if self.check_keys && (key.starts_with('$') || key.contains('.')) {
            return Err(CodecError::new(format!(
                "the key {key:?} starts with `$` or contains a dot"
            )));
        }
        Ok(())
    }
}
