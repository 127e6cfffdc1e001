//! BSON as the JSON that a web client expects: ids and dates are text, with no wrapper.

use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::tz::TimeZone;
use serde::ser::{SerializeMap, SerializeSeq};
use serde::{Serialize, Serializer};

use crate::codec::{Codec, dates, json};
use crate::value::{Number, Tag, Value, View};

/// Other formats look through a newtype. Ours knows this one, and asks for the value itself.
pub(super) const BSON_SCALAR: &str = "BsonScalar";

/// Serializes a value as plain text where the format is for people, and otherwise as BSON does.
#[derive(Clone, Copy)]
pub(crate) struct Plain<'a> {
    pub value: View<'a>,
    pub codec: &'a Codec,
}

impl<'a> Plain<'a> {
    /// Under the default options.
    pub fn new(value: View<'a>) -> Self {
        static DEFAULT: LazyLock<Codec> = LazyLock::new(Codec::new);
        Plain {
            value,
            codec: &DEFAULT,
        }
    }

    fn of(self, value: View<'a>) -> Self {
        Plain { value, ..self }
    }

    fn container<S: Serializer>(self, serializer: S) -> Result<S::Ok, S::Error> {
        let count = Some(self.value.entries().count());
        if self.value.is_list() {
            let mut list = serializer.serialize_seq(count)?;
            for item in self.value.items() {
                list.serialize_element(&self.of(item))?;
            }
            return list.end();
        }

        let mut dict = serializer.serialize_map(count)?;
        for (key, value) in self.value.fields() {
            dict.serialize_entry(&key, &self.of(value))?;
        }
        dict.end()
    }
}

impl Serialize for Plain<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.value.is_container() {
            let stack = super::STACK_PER_LEVEL;
            return stacker::maybe_grow(stack, 16 * stack, || self.container(serializer));
        }
        match self.value.as_str() {
            Some(text) => serializer.serialize_str(text),
            None => serializer.serialize_newtype_struct(BSON_SCALAR, &Scalar(*self)),
        }
    }
}

struct Scalar<'a>(Plain<'a>);

impl Serialize for Scalar<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Plain { value, codec } = self.0;
        if serializer.is_human_readable()
            && let Some(text) = codec.plain_text(value)
        {
            return serializer.serialize_str(&text);
        }
        value.to_bson().serialize(serializer)
    }
}

impl Codec {
    /// The text that stands in plain JSON for a value that JSON lacks. The rare types have none,
    /// and stay Extended JSON.
    pub(crate) fn plain_text(&self, value: View<'_>) -> Option<String> {
        match (value.tag, value.as_number()) {
            (Tag::ObjectId, _) => Some(value.as_object_id()?.to_hex()),
            (Tag::DateTime, _) => dates::show(value.as_millis()?, &TimeZone::UTC),
            (Tag::Binary, _) => match self.read_uuid(value) {
                Some(uuid) => Some(uuid.to_string()),
                None => Some(BASE64_STANDARD.encode(value.as_binary()?.1)),
            },
            (_, Some(Number::Decimal(decimal))) => Some(decimal.to_string()),
            (_, Some(Number::Double(double))) if !double.is_finite() => {
                Some(double.to_string().replace("inf", "Infinity"))
            }
            _ => None,
        }
    }

    /// The other way: `text` as a value of the same type as `model`.
    pub(crate) fn read_like(&self, text: &str, model: View<'_>) -> Option<Value> {
        match model.tag {
            Tag::ObjectId => bson::oid::ObjectId::parse_str(text).ok().map(Value::from),
            Tag::DateTime => self.read_date(text),
            Tag::Decimal128 => json::decimal(text).map(Value::from),
            Tag::Binary if self.read_uuid(model).is_some() => self.read_uuid_text(text),
            Tag::Binary => {
                let bytes = BASE64_STANDARD.decode(text).ok()?;
                Some(Value::binary(model.as_binary()?.0, &bytes))
            }
            Tag::Double if matches!(text, "NaN" | "Infinity" | "-Infinity") => {
                text.parse::<f64>().ok().map(Value::from)
            }
            _ => None,
        }
    }

    pub(crate) fn read_date(&self, text: &str) -> Option<Value> {
        dates::parse_iso(text, &self.zone).ok().map(Value::date)
    }

    pub(crate) fn read_uuid_text(&self, text: &str) -> Option<Value> {
        Some(self.write_uuid(uuid::Uuid::try_parse(text).ok()?.into()))
    }
}
