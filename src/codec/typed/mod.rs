//! Between BSON values and serde types.
//!
//! The `bson` crate's own (de)serializers do not serve here. They hand a date to chrono or jiff as
//! a map, name no path in an error, and take a user's `{"$oid": …}` for an id.

mod fault;
mod given;
mod plain;
mod reader;
mod recorder;

use std::cell::RefCell;

use serde::de::DeserializeOwned;

use self::fault::{Cause, Fault};
pub(crate) use self::given::{Given, GivenDict, Meaning};
pub(crate) use self::plain::Plain;
use self::reader::{Reader, Spelling, Spellings};
use super::{Codec, CodecError};
use crate::value::{Value, View};

/// Reading one level into a serde type takes about 25 KiB of stack in a debug build.
const STACK_PER_LEVEL: usize = 48 * 1024;
/// Each level costs at least this many bytes of BSON.
const BYTES_PER_LEVEL: usize = 7;
/// How many ways to spell the values that serde buffers are tried, if no one way serves for all.
const MOST_COMBINATIONS: usize = 1024;

fn with_stack_for<T>(value: View<'_>, work: impl FnOnce() -> T) -> T {
    let is_shallow = value.bytes.len() < 4 * BYTES_PER_LEVEL;
    let needed = if is_shallow {
        0
    } else {
        crate::value::depth(value) * STACK_PER_LEVEL
    };
    stacker::maybe_grow(needed, 2 * needed, work)
}

impl Codec {
    /// Reads a checked value as a serde type, under this codec's options.
    pub(crate) fn deserialize<T: DeserializeOwned>(
        &self,
        value: View<'_>,
    ) -> Result<T, CodecError> {
        let decoded = self.apply_decoding(value)?;
        self.deserialize_decoded(decoded.as_ref().map_or(value, Value::view))
    }

    pub(super) fn deserialize_decoded<T: DeserializeOwned>(
        &self,
        value: View<'_>,
    ) -> Result<T, CodecError> {
        let search = Search {
            codec: self,
            value,
            unsure_keys: RefCell::default(),
        };
        with_stack_for(value, || {
            search
                .run()
                .or_else(|fault| read_compact_form(value).ok_or(CodecError::new(fault)))
        })
    }
}

/// The driver writes some types, such as addresses, in a compact form that only its reader asks for.
fn read_compact_form<T: DeserializeOwned>(value: View<'_>) -> Option<T> {
    #[derive(serde::Deserialize)]
    struct Holder<T> {
        v: T,
    }
    let holder = Value::from_entries([("v", value)]);
    let held: Holder<T> = bson::deserialize_from_slice(&holder.bytes).ok()?;
    Some(held.v)
}

/// Most types say what they want, and are read at the first try. But `flatten` and tagged enums
/// buffer their values first, and only a failure shows that one wanted a date as text.
struct Search<'a> {
    codec: &'a Codec,
    value: View<'a>,
    /// The keys of the dates and ids that were asked for without a type, so far.
    unsure_keys: RefCell<Vec<Vec<u8>>>,
}

impl Search<'_> {
    fn run<T: DeserializeOwned>(&self) -> Result<T, Fault> {
        let mut clearest = match self.read(&Spellings::all(Spelling::Native)) {
            Err(fault) if !self.unsure_keys.borrow().is_empty() => fault,
            settled => return settled,
        };

        let uniform = Spelling::ALL[1..].iter().copied().map(Spellings::all);
        let mixed = (1..MOST_COMBINATIONS)
            .map_while(|number| Spellings::numbered(number, &self.unsure_keys.borrow()));
        for spellings in uniform.chain(mixed) {
            // No spelling brings back a field that is not there.
            if matches!(clearest.cause, Cause::Absent) {
                break;
            }
            match self.read(&spellings) {
                Ok(read) => return Ok(self.with_least_text(read, spellings)),
                Err(fault) if fault.is_clearer_than(&clearest) => clearest = fault,
                Err(_) => {}
            }
        }
        Err(clearest)
    }

    /// A field that takes anything has taken text too, but should have the date itself.
    fn with_least_text<T: DeserializeOwned>(&self, mut read: T, mut spellings: Spellings) -> T {
        let keys = self.unsure_keys.borrow().clone();
        for key in keys {
            let fewer = spellings.clone().with(key, Spelling::Native);
            if let Ok(better) = self.read(&fewer) {
                read = better;
                spellings = fewer;
            }
        }
        read
    }

    fn read<T: DeserializeOwned>(&self, spellings: &Spellings) -> Result<T, Fault> {
        T::deserialize(Reader {
            value: self.value,
            key: b"",
            codec: self.codec,
            spellings,
            unsure_keys: &self.unsure_keys,
        })
    }
}
