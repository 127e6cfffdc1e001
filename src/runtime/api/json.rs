//! `Serialize` for what a service sends out. In JSON, ids and dates are plain text.

use bson::Bson;
use serde::ser::{Error as _, SerializeMap};
use serde::{Serialize, Serializer};

use super::{Document, Part};
use crate::codec::Plain;
use crate::value::Value;
use crate::{
    Change, Error, HistoryEntry, OperationId, Revision, RevisionKind, Violation, ViolationCode,
    Violations,
};

struct PlainBson<'a>(&'a Bson);

impl Serialize for PlainBson<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let value = Value::from_stored_bson(self.0).map_err(S::Error::custom)?;
        Plain::new(value.view()).serialize(serializer)
    }
}

/// Leaves the key out if there is no value, which is not the same as null.
fn optional<M: SerializeMap>(
    map: &mut M,
    key: &str,
    value: Option<impl Serialize>,
) -> Result<(), M::Error> {
    value.map_or(Ok(()), |value| map.serialize_entry(key, &value))
}

/// The fields, with any unsaved changes. [`Document::replace`] takes them back as no change.
impl Serialize for Document {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let copy = self.working_copy();
        let codec = copy.codec();
        let serialized = copy.with_fields(|value| Ok(Plain { value, codec }.serialize(serializer)));
        serialized.map_err(S::Error::custom)?
    }
}

impl<D: std::ops::Deref<Target = Document>> Serialize for Part<D> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        PlainBson(self.value()).serialize(serializer)
    }
}

/// `{path, code, expected, found}`.
impl Serialize for Violation {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("path", self.path())?;
        map.serialize_entry("code", &self.code())?;
        map.serialize_entry("expected", self.expected())?;
        map.serialize_entry("found", self.found())?;
        map.end()
    }
}

impl Serialize for Violations {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self)
    }
}

/// `{code, message}`, with `violations` for an invalid document and `paths` for a duplicate.
impl Serialize for Error {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("code", self.code())?;
        map.serialize_entry("message", &self.to_string())?;
        match self.root_cause() {
            Error::Invalid { violations, .. } => map.serialize_entry("violations", violations)?,
            Error::Duplicate { paths, .. } => map.serialize_entry("paths", paths)?,
            _ => {}
        }
        map.end()
    }
}

/// `{path}`, with those of `before`, `after`, `moved_from`, `moved_to` and `redacted` that it has.
impl Serialize for Change {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("path", self.path())?;
        optional(&mut map, "before", self.before().map(PlainBson))?;
        optional(&mut map, "after", self.after().map(PlainBson))?;
        optional(&mut map, "moved_from", self.moved_from())?;
        optional(&mut map, "moved_to", self.moved_to())?;
        optional(&mut map, "redacted", self.is_redacted().then_some(true))?;
        map.end()
    }
}

/// The keys that a history's entry and a revision share.
macro_rules! describe_revision {
    ($map:ident, $revision:expr) => {
        $map.serialize_entry("version", &$revision.version())?;
        $map.serialize_entry("kind", &$revision.kind())?;
        $map.serialize_entry("date", &PlainBson(&$revision.date().into()))?;
        $map.serialize_entry("operation", &$revision.operation())?;
        optional(&mut $map, "author", $revision.author())?;
        optional(&mut $map, "message", $revision.message())?;
        let metadata = $revision.metadata().map(Bson::from);
        optional(&mut $map, "metadata", metadata.as_ref().map(PlainBson))?;
    };
}

/// `{version, kind, date, operation}`, with those of `author`, `message`, `metadata`, `value` and
/// `redacted` that it has.
impl Serialize for HistoryEntry {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        describe_revision!(map, self);
        optional(&mut map, "value", self.value().map(PlainBson))?;
        optional(&mut map, "redacted", self.is_redacted().then_some(true))?;
        map.end()
    }
}

/// `{type, id, version, kind, date, operation, changes}`, with those of `author`, `message`,
/// `metadata` and `redacted_paths` that it has.
impl Serialize for Revision {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("type", self.type_name())?;
        map.serialize_entry("id", &PlainBson(self.id()))?;
        describe_revision!(map, self);
        map.serialize_entry("changes", self.changes())?;
        let erased = Some(self.redacted_paths()).filter(|paths| !paths.is_empty());
        optional(&mut map, "redacted_paths", erased)?;
        map.end()
    }
}

macro_rules! serialize_as_text {
    ($($type:ty),*) => {$(
        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }
    )*};
}

serialize_as_text!(OperationId, RevisionKind, ViolationCode);
