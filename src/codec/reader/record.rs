//! One document or row of an input.

use std::borrow::Cow;

use bson::RawDocumentBuf;

use super::Result;
use crate::codec::table::TableRow;
use crate::codec::{CodecError, Place, json};
use crate::value::{Value, repeated_key};

/// One document of an input, not yet checked against a schema.
#[derive(Debug, Clone)]
pub struct Record {
    pub(super) place: Place,
    pub(crate) body: Body,
}

#[derive(Debug, Clone)]
pub(crate) enum Body {
    Document(Value),
    /// Cells of text, for a schema to give them their types.
    Row(TableRow),
}

impl Record {
    /// A record from a program rather than a file. `number` is how errors will name it.
    pub fn new(number: u64, document: &bson::Document) -> Result<Record> {
        let place = Place::Record(number);
        let document = Value::from_document(document)
            .map_err(|flaw| CodecError::from(flaw).at(place).in_record(""))?;
        Ok(Record {
            place,
            body: Body::Document(document),
        })
    }

    /// Where the record starts.
    pub fn place(&self) -> Place {
        self.place
    }

    /// The document as it was read. From a table, every value is text.
    pub fn to_document(&self) -> bson::Document {
        self.as_read().view().to_document()
    }

    /// The same as bytes.
    pub fn to_raw(&self) -> RawDocumentBuf {
        self.as_read().into_owned().into_raw()
    }

    pub(crate) fn as_read(&self) -> Cow<'_, Value> {
        match &self.body {
            Body::Document(document) => Cow::Borrowed(document),
            Body::Row(row) => Cow::Owned(row.nested(&|_, text| text.into())),
        }
    }

    /// The value of `key` in a dict of records.
    pub(super) fn keyed(place: Place, key: &str, value: Value) -> Result<Record> {
        let id = Value::from(key);
        let fields = value.view();
        if !fields.is_doc() {
            return Record::typed(place, value);
        }
        if let Some(own) = fields.get("_id").filter(|own| *own != id.view()) {
            let message = format!(
                "the record under the key {key:?} has the _id {}; remove that, or put the records in a list",
                json::show(own)
            );
            return Err(CodecError::new(message)
                .at(place)
                .in_record(json::show(fields)));
        }

        let others = fields.entries().filter(|(name, _)| *name != b"_id");
        let entries = std::iter::once((&b"_id"[..], id.view())).chain(others);
        Record::with_distinct_keys(place, Value::from_entries(entries))
    }

    pub(super) fn typed(place: Place, document: Value) -> Result<Record> {
        if document.view().is_doc() {
            return Ok(Record {
                place,
                body: Body::Document(document),
            });
        }
        let found = json::show(document.view());
        Err(
            CodecError::new(format!("expected a document, found {found}"))
                .at(place)
                .in_record(found),
        )
    }

    /// For formats whose parser lets a key through twice.
    pub(super) fn with_distinct_keys(place: Place, document: Value) -> Result<Record> {
        let Some(key) = repeated_key(document.view()) else {
            return Record::typed(place, document);
        };
        let message = format!(
            "the key {:?} appears twice in one document",
            String::from_utf8_lossy(key)
        );
        Err(CodecError::new(message).at(place).in_record(""))
    }
}
