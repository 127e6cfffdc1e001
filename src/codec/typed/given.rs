//! What a serde type says of itself, before a schema and the stored value decide its BSON types.

use std::hash::{BuildHasher, Hash, Hasher};

use indexmap::IndexMap;
use serde::{Serialize, Serializer};

use super::Plain;
use super::fault::Fault;
use super::recorder::Recorder;
use crate::value::Value;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Given {
    /// An `Option` without a value. Unlike null, it may mean that a key is absent.
    None,
    /// Null, a boolean, a number, or one of the `bson` crate's own types.
    Exact(Value),
    Text(String, Meaning),
    List(Vec<Given>),
    Dict(GivenDict),
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct GivenDict {
    pub fields: IndexMap<String, Given, foldhash::fast::RandomState>,
    /// A struct has all its keys whatever their values, whereas a map's keys are data.
    pub is_struct: bool,
}

/// What the Rust type that wrote some text stands for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Meaning {
    Unknown,
    /// One of chrono's or jiff's, which may also be a time of day or a span.
    Time,
    Uuid,
}

impl Given {
    pub fn of<T: Serialize + ?Sized>(value: &T) -> Result<Given, Fault> {
        Recorder::new().record(value)
    }

    pub fn as_dict(&self) -> Option<&GivenDict> {
        match self {
            Given::Dict(dict) => Some(dict),
            _ => None,
        }
    }

    pub fn field(&self, key: &str) -> Option<&Given> {
        self.as_dict()?.fields.get(key)
    }

    pub fn is_null(&self) -> bool {
        match self {
            Given::None => true,
            Given::Exact(value) => value.view().is_null(),
            _ => false,
        }
    }
}

impl Hash for Given {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Given::None => {}
            Given::Exact(value) => value.view().hash(state),
            Given::Text(text, _) => text.hash(state),
            Given::List(items) => items.hash(state),
            // Equal dicts may have their keys in another order.
            Given::Dict(dict) => {
                let hasher = foldhash::quality::FixedState::default();
                let entries = dict.fields.iter().map(|entry| hasher.hash_one(entry));
                entries.fold(0, u64::wrapping_add).hash(state);
            }
        }
    }
}

/// As the type itself would, but with BSON's ids and dates as [`Plain`] gives them.
impl Serialize for Given {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Given::None => serializer.serialize_none(),
            Given::Exact(value) => Plain::new(value.view()).serialize(serializer),
            Given::Text(text, _) => serializer.serialize_str(text),
            Given::List(items) => serializer.collect_seq(items),
            Given::Dict(dict) => serializer.collect_map(&dict.fields),
        }
    }
}
