//! The serde serializer that makes a [`Given`].

use std::any::type_name;
use std::fmt::Display;

use serde::ser::{self, Error, Serialize, Serializer};

use super::fault::Fault;
use super::plain::BSON_SCALAR;
use super::{Given, GivenDict, Meaning, STACK_PER_LEVEL};
use crate::codec::{Codec, JsonSyntax, json};
use crate::limits::MAX_DEPTH;
use crate::value::{Flaw, Step, Value};

type Recorded = Result<Given, Fault>;

#[derive(Clone, Copy)]
pub(super) struct Recorder {
    level: usize,
    /// Of the innermost type that is known to be serializing itself.
    meaning: Meaning,
    is_human_readable: bool,
}

/// These crates write their values as bare text, so only a type's name tells a date from a string.
fn meaning_of<T: ?Sized>() -> Meaning {
    match type_name::<T>()
        .trim_start_matches(['&', '<'])
        .split_once("::")
    {
        Some(("chrono" | "jiff", _)) => Meaning::Time,
        Some(("uuid", _)) => Meaning::Uuid,
        _ => Meaning::Unknown,
    }
}

fn exact(value: impl Into<Value>) -> Recorded {
    Ok(Given::Exact(value.into()))
}

fn integer(number: impl TryInto<i64> + Display + Copy) -> Recorded {
    let too_large = |_| Fault::custom(format!("the integer {number} does not fit in 64 bits"));
    exact(number.try_into().map_err(too_large)?)
}

fn from_bson(serialized: bson::error::Result<bson::Bson>) -> Recorded {
    let value = serialized.map_err(Fault::custom)?;
    exact(Value::from_bson(&value).map_err(Fault::custom)?)
}

impl Recorder {
    pub fn new() -> Self {
        Recorder {
            level: 0,
            meaning: Meaning::Unknown,
            is_human_readable: true,
        }
    }

    pub fn record<T: Serialize + ?Sized>(mut self, value: &T) -> Recorded {
        self.meaning = meaning_of::<T>();
        stacker::maybe_grow(STACK_PER_LEVEL, 16 * STACK_PER_LEVEL, || {
            value.serialize(self)
        })
    }

    /// The recorder for what is inside a container that starts here.
    fn inside(mut self) -> Result<Recorder, Fault> {
        self.level += 1;
        if self.level > MAX_DEPTH {
            return Err(Fault::custom(Flaw::TooDeep(MAX_DEPTH)));
        }
        Ok(self)
    }

    fn list(self, variant: Option<&'static str>) -> Result<ListRecorder, Fault> {
        Ok(ListRecorder {
            recorder: self.inside()?,
            items: Vec::new(),
            variant,
        })
    }

    fn dict(self, is_struct: bool, variant: Option<&'static str>) -> Result<DictRecorder, Fault> {
        Ok(DictRecorder {
            recorder: self.inside()?,
            dict: GivenDict {
                is_struct,
                ..GivenDict::default()
            },
            key: String::new(),
            variant,
        })
    }
}

/// An enum's variant is a dict with one key.
fn tagged(variant: Option<&str>, content: Given) -> Recorded {
    let Some(variant) = variant else {
        return Ok(content);
    };
    let mut dict = GivenDict::default();
    dict.fields.insert(variant.to_owned(), content);
    Ok(Given::Dict(dict))
}

macro_rules! record_as {
    ($($method:ident: $from:ty => $to:ty,)*) => {$(
        fn $method(self, value: $from) -> Recorded {
            exact(<$to>::from(value))
        }
    )*};
}

impl Serializer for Recorder {
    type Ok = Given;
    type Error = Fault;
    type SerializeSeq = ListRecorder;
    type SerializeTuple = ListRecorder;
    type SerializeTupleStruct = ListRecorder;
    type SerializeTupleVariant = ListRecorder;
    type SerializeMap = DictRecorder;
    type SerializeStruct = StructRecorder;
    type SerializeStructVariant = DictRecorder;

    record_as! {
        serialize_bool: bool => bool,
        serialize_i8: i8 => i32,
        serialize_i16: i16 => i32,
        serialize_i32: i32 => i32,
        serialize_i64: i64 => i64,
        serialize_u8: u8 => i32,
        serialize_u16: u16 => i32,
        serialize_u32: u32 => i64,
        serialize_f32: f32 => f64,
        serialize_f64: f64 => f64,
    }

    fn serialize_u64(self, value: u64) -> Recorded {
        integer(value)
    }

    fn serialize_i128(self, value: i128) -> Recorded {
        integer(value)
    }

    fn serialize_u128(self, value: u128) -> Recorded {
        integer(value)
    }

    fn serialize_char(self, value: char) -> Recorded {
        Ok(Given::Text(value.into(), Meaning::Unknown))
    }

    fn serialize_str(self, text: &str) -> Recorded {
        Ok(Given::Text(text.to_owned(), self.meaning))
    }

    /// This sees a date through a `Box` or a transparent wrapper too.
    fn collect_str<T: Display + ?Sized>(self, value: &T) -> Recorded {
        Ok(Given::Text(value.to_string(), meaning_of::<T>()))
    }

    fn serialize_bytes(self, bytes: &[u8]) -> Recorded {
        exact(Value::binary(0, bytes))
    }

    fn serialize_none(self) -> Recorded {
        Ok(Given::None)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Recorded {
        self.record(value)
    }

    fn serialize_unit(self) -> Recorded {
        exact(Value::null())
    }

    fn serialize_unit_struct(self, _: &'static str) -> Recorded {
        exact(Value::null())
    }

    fn serialize_unit_variant(self, _: &'static str, _: u32, variant: &'static str) -> Recorded {
        Ok(Given::Text(variant.to_owned(), Meaning::Unknown))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        mut self,
        name: &'static str,
        value: &T,
    ) -> Recorded {
        if name.starts_with("$__") {
            return from_bson(bson::Serializer::new().serialize_newtype_struct(name, value));
        }
        self.is_human_readable &= name != BSON_SCALAR;
        self.record(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Recorded {
        let content = self.inside()?.record(value);
        let content = content.map_err(|fault| fault.under(Step::Key(variant.to_owned())))?;
        tagged(Some(variant), content)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<ListRecorder, Fault> {
        self.list(None)
    }

    fn serialize_tuple(self, _: usize) -> Result<ListRecorder, Fault> {
        self.list(None)
    }

    fn serialize_tuple_struct(self, _: &'static str, _: usize) -> Result<ListRecorder, Fault> {
        self.list(None)
    }

    fn serialize_tuple_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<ListRecorder, Fault> {
        self.inside()?.list(Some(variant))
    }

    fn serialize_map(self, _: Option<usize>) -> Result<DictRecorder, Fault> {
        self.dict(false, None)
    }

    /// No Rust type has a `$` in its name, so such a struct is a crate's own wrapper. A map's `$`
    /// keys are never taken for one.
    fn serialize_struct(self, name: &'static str, count: usize) -> Result<StructRecorder, Fault> {
        if name == "$serde_json::private::Number" {
            return Ok(StructRecorder::Digits(Given::None));
        }
        if name.starts_with("$serde_json") {
            return Err(Fault::custom("raw JSON must be parsed first"));
        }
        if name.starts_with('$') {
            let wrapper = bson::Serializer::new().serialize_struct(name, count);
            return wrapper.map(StructRecorder::Bson).map_err(Fault::custom);
        }
        self.dict(true, None).map(StructRecorder::Fields)
    }

    fn serialize_struct_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<DictRecorder, Fault> {
        self.inside()?.dict(true, Some(variant))
    }

    fn is_human_readable(&self) -> bool {
        self.is_human_readable
    }
}

pub(super) struct ListRecorder {
    recorder: Recorder,
    items: Vec<Given>,
    variant: Option<&'static str>,
}

macro_rules! record_lists {
    ($($kind:ident::$method:ident),*) => {$(
        impl ser::$kind for ListRecorder {
            type Ok = Given;
            type Error = Fault;

            fn $method<T: Serialize + ?Sized>(&mut self, item: &T) -> Result<(), Fault> {
                let place = Step::Index(self.items.len());
                self.items.push(self.recorder.record(item).map_err(|fault| fault.under(place))?);
                Ok(())
            }

            fn end(self) -> Recorded {
                tagged(self.variant, Given::List(self.items))
            }
        }
    )*};
}

record_lists!(
    SerializeSeq::serialize_element,
    SerializeTuple::serialize_element,
    SerializeTupleStruct::serialize_field,
    SerializeTupleVariant::serialize_field
);

pub(super) struct DictRecorder {
    recorder: Recorder,
    dict: GivenDict,
    /// The key whose value comes next.
    key: String,
    variant: Option<&'static str>,
}

impl DictRecorder {
    fn put<T: Serialize + ?Sized>(&mut self, key: String, value: &T) -> Result<(), Fault> {
        if key.contains('\0') {
            return Err(Fault::custom(Flaw::NulInKey(key)));
        }
        match self.recorder.record(value) {
            Ok(value) => self.dict.fields.insert(key, value),
            Err(fault) => return Err(fault.under(Step::Key(key))),
        };
        Ok(())
    }

    fn finish(self) -> Recorded {
        tagged(self.variant, Given::Dict(self.dict))
    }
}

impl ser::SerializeMap for DictRecorder {
    type Ok = Given;
    type Error = Fault;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Fault> {
        let Given::Text(key, _) = self.recorder.record(key)? else {
            return Err(Fault::custom("the keys of a map must be text"));
        };
        self.key = key;
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Fault> {
        let key = std::mem::take(&mut self.key);
        self.put(key, value)
    }

    fn end(self) -> Recorded {
        self.finish()
    }
}

impl ser::SerializeStructVariant for DictRecorder {
    type Ok = Given;
    type Error = Fault;

    fn serialize_field<T: Serialize + ?Sized>(
        &mut self,
        key: &'static str,
        value: &T,
    ) -> Result<(), Fault> {
        self.put(key.to_owned(), value)
    }

    fn end(self) -> Recorded {
        self.finish()
    }
}

pub(super) enum StructRecorder {
    Fields(DictRecorder),
    /// A date, an id or another of the `bson` crate's types.
    Bson(<bson::Serializer as Serializer>::SerializeStruct),
    /// A number as `serde_json` gives it under its feature `arbitrary_precision`.
    Digits(Given),
}

impl ser::SerializeStruct for StructRecorder {
    type Ok = Given;
    type Error = Fault;

    fn serialize_field<T: Serialize + ?Sized>(
        &mut self,
        key: &'static str,
        value: &T,
    ) -> Result<(), Fault> {
        match self {
            StructRecorder::Fields(dict) => dict.put(key.to_owned(), value),
            StructRecorder::Bson(wrapper) => {
                wrapper.serialize_field(key, value).map_err(Fault::custom)
            }
            StructRecorder::Digits(number) => {
                if let Given::Text(digits, _) = Recorder::new().record(value)? {
                    let parsed = json::parse(&digits, JsonSyntax::Strict, &Codec::new());
                    *number = Given::Exact(parsed.map_err(Fault::custom)?);
                }
                Ok(())
            }
        }
    }

    fn end(self) -> Recorded {
        match self {
            StructRecorder::Fields(dict) => dict.finish(),
            StructRecorder::Bson(wrapper) => from_bson(wrapper.end()),
            StructRecorder::Digits(number) => Ok(number),
        }
    }
}
