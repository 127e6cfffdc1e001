//! Between our byte views and the `bson` crate's decoded values.

use bson::{Bson, Document, RawDocument, RawDocumentBuf};

use super::{Builder, Flaw, Tag, Value, View};
use crate::limits::{MAX_DEPTH, MAX_STORED_DEPTH};

impl View<'_> {
    /// Decodes a checked value. Text that is not UTF-8 is shown lossily.
    pub fn to_bson(self) -> Bson {
        let scalar = match self.tag {
            Tag::EmbeddedDocument => return Bson::Document(self.to_document()),
            Tag::Array => return Bson::Array(self.items().map(View::to_bson).collect()),
            Tag::String => self
                .text()
                .map(|text| String::from_utf8_lossy(text).into_owned().into()),
            Tag::Int32 => self.fixed().map(|bytes| i32::from_le_bytes(bytes).into()),
            Tag::Int64 => self.as_int().map(Bson::Int64),
            Tag::Double => self.fixed().map(|bytes| f64::from_le_bytes(bytes).into()),
            Tag::Boolean => self.as_bool().map(Bson::Boolean),
            Tag::ObjectId => self.as_object_id().map(Bson::ObjectId),
            Tag::DateTime => self
                .as_millis()
                .map(|ms| bson::DateTime::from_millis(ms).into()),
            Tag::Null => Some(Bson::Null),
            _ => self.decode_rare(),
        };
        scalar.unwrap_or(Bson::Undefined)
    }

    pub fn to_document(self) -> Document {
        self.fields()
            .map(|(key, value)| (key.into_owned(), value.to_bson()))
            .collect()
    }

    /// Hands the rarer types to the `bson` crate, which decodes only whole documents of sound text.
    fn decode_rare(self) -> Option<Bson> {
        if let Some((code, scope)) = self.as_scoped_code() {
            let code = String::from_utf8_lossy(code.text()?).into_owned();
            return Some(
                bson::JavaScriptCodeWithScope {
                    code,
                    scope: scope.to_document(),
                }
                .into(),
            );
        }
        let holder = Value::from_entries([("", repair_utf8(self, "\u{fffd}").view())]);
        let holder = RawDocument::from_bytes(&holder.bytes).ok()?;
        let raw = holder.get("").ok()??;
        raw.try_into().ok()
    }
}

impl Value {
    pub fn from_bson(value: &Bson) -> Result<Value, Flaw> {
        Encoder::run(MAX_DEPTH, |encoder| encoder.value(value, MAX_DEPTH))
    }

    pub fn from_document(document: &Document) -> Result<Value, Flaw> {
        Encoder::run(MAX_DEPTH, |encoder| {
            encoder.bytes.reserve(64 * document.len());
            encoder.document(document, MAX_DEPTH)
        })
    }

    /// For values that were read from a store, which may be deeper than we would write.
    pub fn from_stored_bson(value: &Bson) -> Result<Value, Flaw> {
        Encoder::run(MAX_STORED_DEPTH, |encoder| {
            encoder.value(value, MAX_STORED_DEPTH)
        })
    }

    pub fn into_raw(self) -> RawDocumentBuf {
        RawDocumentBuf::from_bytes(self.bytes).unwrap_or_default()
    }
}

/// Unlike the crate's encoder, this one stops at a depth.
struct Encoder {
    bytes: Vec<u8>,
    max_depth: usize,
}

impl Encoder {
    fn run(
        max_depth: usize,
        write: impl FnOnce(&mut Self) -> Result<Tag, Flaw>,
    ) -> Result<Value, Flaw> {
        let mut encoder = Encoder {
            bytes: Vec::new(),
            max_depth,
        };
        let tag = write(&mut encoder)?;
        Ok(Value {
            tag,
            bytes: encoder.bytes,
        })
    }

    /// Writes a length, which is filled in once `write` has written what it counts.
    fn sized(&mut self, write: impl FnOnce(&mut Self) -> Result<(), Flaw>) -> Result<(), Flaw> {
        let start = self.bytes.len();
        self.bytes.extend([0; 4]);
        write(self)?;
        let length =
            i32::try_from(self.bytes.len() - start).map_err(|_| Flaw::Malformed("over 2 GiB"))?;
        self.bytes[start..start + 4].copy_from_slice(&length.to_le_bytes());
        Ok(())
    }

    fn element(&mut self, key: &str, value: &Bson, levels_left: usize) -> Result<(), Flaw> {
        if key.as_bytes().contains(&0) {
            return Err(Flaw::NulInKey(key.to_owned()));
        }
        self.bytes.push(value.element_type() as u8);
        self.bytes.extend(key.as_bytes());
        self.bytes.push(0);
        self.value(value, levels_left).map(drop)
    }

    fn container(
        &mut self,
        levels_left: usize,
        elements: impl FnOnce(&mut Self, usize) -> Result<(), Flaw>,
    ) -> Result<(), Flaw> {
        let levels_left = levels_left
            .checked_sub(1)
            .ok_or(Flaw::TooDeep(self.max_depth))?;
        self.sized(|encoder| {
            elements(encoder, levels_left)?;
            encoder.bytes.push(0);
            Ok(())
        })
    }

    fn document(&mut self, document: &Document, levels_left: usize) -> Result<Tag, Flaw> {
        self.container(levels_left, |encoder, levels_left| {
            for (key, value) in document {
                encoder.element(key, value, levels_left)?;
            }
            Ok(())
        })?;
        Ok(Tag::EmbeddedDocument)
    }

    fn list(&mut self, items: &[Bson], levels_left: usize) -> Result<(), Flaw> {
        self.container(levels_left, |encoder, levels_left| {
            for (index, item) in items.iter().enumerate() {
                encoder.element(itoa::Buffer::new().format(index), item, levels_left)?;
            }
            Ok(())
        })
    }

    fn string(&mut self, text: &str) {
        self.bytes
            .extend((text.len() as i32).wrapping_add(1).to_le_bytes());
        self.bytes.extend(text.as_bytes());
        self.bytes.push(0);
    }

    fn value(&mut self, value: &Bson, levels_left: usize) -> Result<Tag, Flaw> {
        match value {
            Bson::Document(document) => return self.document(document, levels_left),
            Bson::Array(items) => self.list(items, levels_left)?,
            Bson::String(text) => self.string(text),
            Bson::Int32(number) => self.bytes.extend(number.to_le_bytes()),
            Bson::Int64(number) => self.bytes.extend(number.to_le_bytes()),
            Bson::Double(number) => self.bytes.extend(number.to_le_bytes()),
            Bson::Boolean(flag) => self.bytes.push(u8::from(*flag)),
            Bson::ObjectId(id) => self.bytes.extend(id.bytes()),
            Bson::DateTime(date) => self.bytes.extend(date.timestamp_millis().to_le_bytes()),
            Bson::Null => {}
            Bson::JavaScriptCodeWithScope(scoped) => self.sized(|encoder| {
                encoder.string(&scoped.code);
                encoder.document(&scoped.scope, levels_left).map(drop)
            })?,
            rare => self.rare(rare)?,
        }
        Ok(value.element_type())
    }

    fn rare(&mut self, value: &Bson) -> Result<(), Flaw> {
        let holder = RawDocumentBuf::try_from(bson::doc! { "": value.clone() })
            .map_err(|_| Flaw::Malformed("a value that BSON cannot hold"))?;
        self.bytes.extend(
            View::doc(holder.as_bytes())
                .items()
                .flat_map(|item| item.bytes),
        );
        Ok(())
    }
}

/// A copy of `value` with `replacement` in place of each run of bytes that is not UTF-8.
pub(crate) fn repair_utf8(value: View<'_>, replacement: &str) -> Value {
    if value.is_container() {
        let mut repaired = Builder::like(value);
        for (key, child) in value.entries() {
            repaired.put(
                repair_text(key, replacement),
                repair_utf8(child, replacement).view(),
            );
        }
        return repaired.finish();
    }
    if let Some(text) = value.text() {
        return Value::text(value.tag, &repair_text(text, replacement));
    }

    let bytes = if let Some((name, id)) = value.as_db_pointer() {
        [&repair_utf8(name, replacement).bytes[..], &id.bytes()].concat()
    } else if let Some((code, scope)) = value.as_scoped_code() {
        let code = repair_utf8(code, replacement).bytes;
        let scope = repair_utf8(scope, replacement).bytes;
        let length = (4 + code.len() + scope.len()) as i32;
        [&length.to_le_bytes(), &code[..], &scope].concat()
    } else if value.tag == Tag::RegularExpression {
        repair_text(value.bytes, replacement)
    } else {
        value.bytes.to_vec()
    };
    Value {
        tag: value.tag,
        bytes,
    }
}

fn repair_text(text: &[u8], replacement: &str) -> Vec<u8> {
    let mut repaired = Vec::with_capacity(text.len());
    for chunk in text.utf8_chunks() {
        repaired.extend(chunk.valid().as_bytes());
        if !chunk.invalid().is_empty() {
            repaired.extend(replacement.as_bytes());
        }
    }
    repaired
}

#[cfg(test)]
mod tests {
    use bson::doc;

    use super::*;

    #[test]
    fn our_encoding_is_the_crates() {
        let document = doc! { "a": [1, 2_i64, 0.5, null], "b": { "c": "text" }, "d": Bson::MinKey };
        let value = Value::from_document(&document).unwrap();
        assert_eq!(value.bytes, document.to_vec().unwrap());
        assert_eq!(value.view().to_document(), document);
    }

    #[test]
    fn keys_and_text_are_repaired() {
        let text = Value::text(Tag::String, b"a\xffb");
        let broken = Value::from_entries([(b"k\xff", text.view())]);
        let repaired = repair_utf8(broken.view(), "?");
        assert_eq!(repaired.view().to_document(), doc! { "k?": "a?b" });
    }
}
