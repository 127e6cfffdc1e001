//! A serde deserializer over BSON bytes, which gives each value in the form that its field asks for.

use std::any::type_name;
use std::cell::RefCell;

use jiff::tz::TimeZone;
use serde::de::value::{MapAccessDeserializer, StrDeserializer};
use serde::de::{self, DeserializeSeed, Deserializer, Error, Visitor};

use super::fault::{Cause, Fault};
use crate::codec::{Codec, dates};
use crate::value::{Builder, Number, Step, Tag, Value, View};

/// How a date is handed over. An id, UUID or decimal has one text for all but `Native`.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Spelling {
    /// As the `bson` crate's types read it.
    Native,
    Instant,
    /// The day, in the codec's zone.
    Day,
    /// The day and time, in the codec's zone.
    Civil,
    Zoned,
}

impl Spelling {
    pub const ALL: [Spelling; 5] = [
        Spelling::Native,
        Spelling::Instant,
        Spelling::Day,
        Spelling::Civil,
        Spelling::Zoned,
    ];

    /// chrono's and jiff's types all ask for text, and each refuses that of the others. Serde tells
    /// us nothing of them but the type of their visitor.
    fn wanted_by<V>() -> Spelling {
        let name = type_name::<V>().trim_start_matches('<');
        if name.starts_with("chrono::naive::datetime") || name.starts_with("jiff::civil::datetime")
        {
            Spelling::Civil
        } else if name.starts_with("chrono::naive::date") || name.starts_with("jiff::civil::date") {
            Spelling::Day
        } else if name.starts_with("jiff::zoned") {
            Spelling::Zoned
        } else {
            Spelling::Instant
        }
    }

    fn of_date(self, millis: i64, zone: &TimeZone) -> Option<String> {
        let local = || jiff::Timestamp::from_millisecond(millis).map(|time| zone.to_datetime(time));
        match self {
            Spelling::Native => None,
            Spelling::Instant => dates::show(millis, &TimeZone::UTC),
            Spelling::Day => Some(local().ok()?.date().to_string()),
            Spelling::Civil => Some(local().ok()?.to_string()),
            Spelling::Zoned => {
                let time = jiff::Timestamp::from_millisecond(millis).ok()?;
                Some(time.to_zoned_datetime(zone.clone()).to_string())
            }
        }
    }
}

/// How to spell the values that are asked for without a type, by their key.
#[derive(Clone)]
pub(super) struct Spellings {
    usual: Spelling,
    /// A later one wins.
    exceptions: Vec<(Vec<u8>, Spelling)>,
}

impl Spellings {
    pub fn all(usual: Spelling) -> Self {
        Spellings {
            usual,
            exceptions: Vec::new(),
        }
    }

    pub fn with(mut self, key: Vec<u8>, spelling: Spelling) -> Self {
        self.exceptions.push((key, spelling));
        self
    }

    /// One digit of `number` chooses for each key. `None` once it has more digits than that.
    pub fn numbered(mut number: usize, keys: &[Vec<u8>]) -> Option<Self> {
        let mut spellings = Spellings::all(Spelling::Native);
        for key in keys {
            spellings = spellings.with(key.clone(), Spelling::ALL[number % Spelling::ALL.len()]);
            number /= Spelling::ALL.len();
        }
        (number == 0).then_some(spellings)
    }

    fn of(&self, key: &[u8]) -> Spelling {
        let exception = self.exceptions.iter().rfind(|(known, _)| known == key);
        exception.map_or(self.usual, |(_, spelling)| *spelling)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Reader<'a> {
    pub value: View<'a>,
    /// The innermost key that leads to it.
    pub key: &'a [u8],
    pub codec: &'a Codec,
    pub spellings: &'a Spellings,
    pub unsure_keys: &'a RefCell<Vec<Vec<u8>>>,
}

impl<'a> Reader<'a> {
    /// `None` unless it is a date, id, UUID or decimal.
    fn spelled(&self, spelling: Spelling) -> Option<String> {
        match self.value.tag {
            _ if spelling == Spelling::Native => None,
            Tag::DateTime => spelling.of_date(self.value.as_millis()?, &self.codec.zone),
            Tag::Binary => Some(self.codec.read_uuid(self.value)?.to_string()),
            Tag::ObjectId | Tag::Decimal128 => self.codec.plain_text(self.value),
            _ => None,
        }
    }

    fn note_unsure(&self) {
        let mut keys = self.unsure_keys.borrow_mut();
        if !keys.iter().any(|key| key == self.key) {
            keys.push(self.key.to_vec());
        }
    }

    fn children(self) -> Children<'a, impl Iterator<Item = (&'a [u8], View<'a>)>> {
        Children {
            parent: self,
            entries: self.value.entries(),
            current: self,
            taken: 0,
        }
    }

    /// As the `bson` crate would give it.
    fn native<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        let value = self.value;
        if let Some(text) = value.as_str() {
            return visitor.visit_str(text);
        }
        if let Some(id) = value.as_object_id() {
            return self.wrapped("$oid", id.to_hex().as_str().into(), visitor);
        }
        if let Some(millis) = value.as_millis() {
            let digits = Builder::doc().with("$numberLong", millis.to_string().as_str());
            return self.wrapped("$date", digits.finish(), visitor);
        }

        match (value.tag, value.as_number()) {
            (Tag::Null, _) => visitor.visit_unit(),
            (Tag::Boolean, _) => visitor.visit_bool(value.as_bool() == Some(true)),
            (Tag::Int32, Some(Number::Int(int))) => visitor.visit_i32(int as i32),
            (_, Some(Number::Int(int))) => visitor.visit_i64(int),
            (_, Some(Number::Double(double))) => visitor.visit_f64(double),
            (Tag::EmbeddedDocument, _) => visitor.visit_map(self.children()),
            (Tag::Array, _) => visitor.visit_seq(self.children()),
            _ => self.in_bson().deserialize_any(visitor).map_err(from_bson),
        }
    }

    fn wrapped<'de, V: Visitor<'de>>(
        self,
        key: &str,
        inner: Value,
        visitor: V,
    ) -> Result<V::Value, Fault> {
        let wrapper = Builder::doc().with(key, inner).finish();
        let reader = Reader {
            value: wrapper.view(),
            ..self
        };
        visitor.visit_map(reader.children())
    }

    /// The same for a field that names its type, so that a mismatch can name ours.
    fn typed<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        let tag = self.value.tag;
        self.native(visitor).map_err(|mut fault| {
            if let Cause::UnexpectedMap { expected } = &fault.cause
                && !matches!(tag, Tag::EmbeddedDocument | Tag::Array)
            {
                let found = crate::value::type_name(tag);
                fault.cause = Cause::Other(format!("invalid type: {found}, expected {expected}"));
            }
            fault
        })
    }

    fn in_bson(&self) -> bson::Deserializer {
        bson::Deserializer::new(self.value.to_bson())
    }
}

fn from_bson(error: bson::error::Error) -> Fault {
    Fault::custom(error.message.clone().unwrap_or_else(|| error.to_string()))
}

macro_rules! read_as_typed {
    ($($method:ident($($argument:ty),*))*) => {$(
        fn $method<V: Visitor<'de>>(self, $(_: $argument,)* visitor: V) -> Result<V::Value, Fault> {
            self.typed(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for Reader<'_> {
    type Error = Fault;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        let has_spellings = matches!(
            self.value.tag,
            Tag::DateTime | Tag::ObjectId | Tag::Binary | Tag::Decimal128
        );
        if has_spellings && !type_name::<V>().starts_with("bson::") {
            self.note_unsure();
            if let Some(text) = self.spelled(self.spellings.of(self.key)) {
                return visitor.visit_string(text);
            }
        }
        self.native(visitor)
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        if let Some(text) = self.value.as_str() {
            return visitor.visit_str(text);
        }
        match self.spelled(Spelling::wanted_by::<V>()) {
            Some(text) => visitor.visit_string(text),
            None => self.typed(visitor),
        }
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        self.deserialize_str(visitor)
    }

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        match self.value.as_binary() {
            Some((_, bytes)) => visitor.visit_bytes(bytes),
            None => self.typed(visitor),
        }
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        self.deserialize_bytes(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        if self.value.is_null() {
            visitor.visit_none()
        } else {
            visitor.visit_some(self)
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Fault> {
        // The `bson` crate's UUIDs and raw documents speak to its deserializer through such names.
        if name.starts_with("$__") {
            let read = self.in_bson().deserialize_newtype_struct(name, visitor);
            return read.map_err(from_bson);
        }
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        match self.value.as_str() {
            Some(variant) => visitor.visit_enum(StrDeserializer::new(variant)),
            None if self.value.is_doc() => {
                visitor.visit_enum(MapAccessDeserializer::new(self.children()))
            }
            None => self.typed(visitor),
        }
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_unit()
    }

    read_as_typed! {
        deserialize_bool() deserialize_char() deserialize_f32() deserialize_f64()
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
        deserialize_unit() deserialize_unit_struct(&'static str) deserialize_identifier()
        deserialize_seq() deserialize_tuple(usize) deserialize_tuple_struct(&'static str, usize)
        deserialize_map() deserialize_struct(&'static str, &'static [&'static str])
    }
}

/// A walk over the fields of a dict or the items of a list.
struct Children<'a, I> {
    parent: Reader<'a>,
    entries: I,
    /// The field whose key was read last.
    current: Reader<'a>,
    taken: usize,
}

impl<'de, 'a, I: Iterator<Item = (&'a [u8], View<'a>)>> de::MapAccess<'de> for Children<'a, I> {
    type Error = Fault;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, Fault> {
        let Some((key, value)) = self.entries.next() else {
            return Ok(None);
        };
        self.current = Reader {
            value,
            key,
            ..self.parent
        };
        let key = String::from_utf8_lossy(key);
        seed.deserialize(StrDeserializer::new(&key)).map(Some)
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, Fault> {
        seed.deserialize(self.current).map_err(|fault| {
            fault.under(Step::Key(String::from_utf8_lossy(self.current.key).into()))
        })
    }
}

impl<'de, 'a, I: Iterator<Item = (&'a [u8], View<'a>)>> de::SeqAccess<'de> for Children<'a, I> {
    type Error = Fault;

    fn next_element_seed<T: DeserializeSeed<'de>>(
        &mut self,
        seed: T,
    ) -> Result<Option<T::Value>, Fault> {
        let Some((_, value)) = self.entries.next() else {
            return Ok(None);
        };
        let index = self.taken;
        self.taken += 1;

        let item = Reader {
            value,
            ..self.parent
        };
        match seed.deserialize(item) {
            Ok(item) => Ok(Some(item)),
            Err(fault) => Err(fault.under(Step::Index(index))),
        }
    }
}
