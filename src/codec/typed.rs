//! Between BSON values and serde types.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Codec, CodecError, dates};
use crate::value::{Builder, Tag, Value, View};

/// The `bson` crate's serde decoder takes about 25 KiB of stack for each level in a debug build.
const STACK_PER_LEVEL: usize = 48 * 1024;
/// Each level costs at least this many bytes of BSON.
const BYTES_PER_LEVEL: usize = 7;

fn with_stack_for<T>(value: View<'_>, work: impl FnOnce() -> T) -> T {
    let is_shallow = value.bytes.len() < 4 * BYTES_PER_LEVEL;
    let needed = if is_shallow {
        0
    } else {
        crate::value::depth(value) * STACK_PER_LEVEL
    };
    stacker::maybe_grow(needed, 2 * needed, work)
}

#[derive(serde::Deserialize, serde::Serialize)]
struct Holder<T> {
    v: T,
}

pub(super) fn deserialize<T: DeserializeOwned>(value: View<'_>) -> Result<T, CodecError> {
    with_stack_for(value, || {
        let direct = match value.is_doc() {
            true => bson::deserialize_from_slice(value.bytes),
            false => bson::deserialize_from_slice(&Value::from_entries([("v", value)]).bytes)
                .map(|held: Holder<T>| held.v),
        };
        // `chrono`, `jiff` and `uuid` types read themselves from text, not from BSON's own types.
        direct.or_else(|error| {
            let as_text = bson::deserialize_from_bson(spelled_out(value).view().to_bson());
            as_text.map_err(|_| {
                CodecError::new(error.message.clone().unwrap_or_else(|| error.to_string()))
            })
        })
    })
}

fn spelled_out(value: View<'_>) -> Value {
    if value.is_container() {
        let mut copy = Builder::like(value);
        value
            .entries()
            .for_each(|(key, child)| copy.put(key, spelled_out(child).view()));
        return copy.finish();
    }
    let text = match value.tag {
        Tag::DateTime => value
            .as_millis()
            .and_then(|millis| dates::show(millis, &jiff::tz::TimeZone::UTC)),
        Tag::Binary => Codec::new().read_uuid(value).map(|uuid| uuid.to_string()),
        _ => None,
    };
    text.map_or_else(|| value.to_value(), |text| text.as_str().into())
}

impl Codec {
    /// Reads a checked value as a serde type, under this codec's options.
    pub(crate) fn deserialize<T: DeserializeOwned>(
        &self,
        value: View<'_>,
    ) -> Result<T, CodecError> {
        deserialize(
            self.apply_decoding(value)?
                .as_ref()
                .map_or(value, Value::view),
        )
    }

    /// `like` is a value of about the same depth.
    pub(crate) fn serialize<T: Serialize>(value: &T, like: View<'_>) -> Result<Value, CodecError> {
        let serialized =
            with_stack_for(like, || bson::serialize_to_bson(value)).map_err(CodecError::new)?;
        Ok(Value::from_bson(&serialized)?)
    }
}
