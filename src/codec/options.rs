use std::fmt;
use std::sync::Arc;

use bson::Bson;
use bson::uuid::UuidRepresentation;
use jiff::tz::TimeZone;

use super::custom::CustomTypes;
use super::{CodecError, DbRef, dates};
use crate::limits::MAX_STORED_BYTES;

/// What decoding does with a datetime outside the years 1 to 9999.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum OutOfRange {
    /// Refuse the document.
    Error,
    /// Use the nearest datetime in range.
    Clamp,
    /// Keep its count of milliseconds.
    #[default]
    Milliseconds,
}

/// What decoding does with text that is not UTF-8.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum InvalidUtf8 {
    /// Refuse the document.
    #[default]
    Strict,
    /// Show U+FFFD in place of the bad bytes.
    Replace,
    /// Leave the bad bytes out.
    Ignore,
}

/// Encodes and decodes BSON and Extended JSON under a set of options.
///
/// The default changes no value. See the [module](super) for an example.
#[derive(Clone)]
#[must_use]
pub struct Codec {
    pub(crate) uuids: UuidRepresentation,
    pub(crate) zone: TimeZone,
    pub(super) out_of_range: OutOfRange,
    pub(crate) invalid_utf8: InvalidUtf8,
    pub(super) max_length: usize,
    pub(super) check_keys: bool,
    pub(super) forbidden: String,
    pub(super) first_key: Option<(String, Bson)>,
    pub(super) operator: char,
    pub(super) prefer_numeric: bool,
    pub(super) on_dbref: Option<Arc<dyn Fn(DbRef) -> Bson + Send + Sync>>,
    pub(crate) types: CustomTypes,
}

impl Default for Codec {
    fn default() -> Self {
        Codec {
            uuids: UuidRepresentation::Standard,
            zone: TimeZone::UTC,
            out_of_range: OutOfRange::default(),
            invalid_utf8: InvalidUtf8::default(),
            max_length: MAX_STORED_BYTES,
            check_keys: false,
            forbidden: String::new(),
            first_key: None,
            operator: '$',
            prefer_numeric: false,
            on_dbref: None,
            types: CustomTypes::default(),
        }
    }
}

impl fmt::Debug for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Codec")
            .field("uuids", &self.uuids)
            .field("zone", &self.zone)
            .finish_non_exhaustive()
    }
}

impl Codec {
    /// A codec with the default options.
    pub fn new() -> Self {
        Self::default()
    }

    /// With a legacy representation, UUIDs are encoded as binary subtype 3 in that driver's byte
    /// order, and subtype 3 is decoded to a standard UUID.
    pub fn uuid_representation(mut self, representation: UuidRepresentation) -> Self {
        self.uuids = representation;
        self
    }

    /// The zone, such as `Europe/Paris` or `+05:30`, in which text without an offset is read and
    /// datetimes are shown. UTC by default.
    pub fn time_zone(mut self, name: &str) -> Result<Self, CodecError> {
        self.zone = dates::zone(name).map_err(CodecError::new)?;
        Ok(self)
    }

    /// What decoding does with a datetime outside the years 1 to 9999.
    pub fn out_of_range(mut self, policy: OutOfRange) -> Self {
        self.out_of_range = policy;
        self
    }

    /// What decoding does with text that is not UTF-8.
    pub fn invalid_utf8(mut self, policy: InvalidUtf8) -> Self {
        self.invalid_utf8 = policy;
        self
    }

    /// The most bytes that a document may have, encoding or decoding. 16 MiB by default.
    pub fn max_length(mut self, bytes: usize) -> Self {
        self.max_length = bytes;
        self
    }

    /// Refuses to encode a key that contains a dot or starts with `$`, DBRefs aside.
    pub fn check_keys(mut self) -> Self {
        self.check_keys = true;
        self
    }

    /// Refuses to encode a key that contains any of these characters.
    pub fn forbid_in_keys(mut self, characters: impl Into<String>) -> Self {
        self.forbidden = characters.into();
        self
    }

    /// Encodes this field first, in place of any top-level field with the same key.
    pub fn first_key(mut self, key: impl Into<String>, value: impl Into<Bson>) -> Self {
        self.first_key = Some((key.into(), value.into()));
        self
    }

    /// Encodes this character as `$` where it starts a key.
    pub fn operator_char(mut self, character: char) -> Self {
        self.operator = character;
        self
    }

    /// Encodes text that is plainly a number, such as `"32"` but not `"032"`, as that number.
    pub fn prefer_numeric(mut self) -> Self {
        self.prefer_numeric = true;
        self
    }

    /// Decodes each DBRef as what `callback` makes of it.
    pub fn on_dbref(mut self, callback: impl Fn(DbRef) -> Bson + Send + Sync + 'static) -> Self {
        self.on_dbref = Some(Arc::new(callback));
        self
    }

    /// Reads a date, or a date and time, in ISO 8601 or another unambiguous spelling.
    pub fn parse_datetime(&self, text: &str) -> Result<bson::DateTime, CodecError> {
        let millis = dates::parse_loosely(text, &self.zone, None).map_err(CodecError::new)?;
        Ok(bson::DateTime::from_millis(millis))
    }

    /// RFC 3339 in this codec's zone, or milliseconds for a datetime outside the years 1 to 9999.
    pub fn show_datetime(&self, datetime: bson::DateTime) -> String {
        let millis = datetime.timestamp_millis();
        dates::show(millis, &self.zone).unwrap_or_else(|| millis.to_string())
    }
}
