//! BSON types as MongoDB's operators name and number them.

use crate::value::{Number, Tag, View};

pub(super) const NUMBER_TYPES: [Tag; 4] = [Tag::Int32, Tag::Int64, Tag::Double, Tag::Decimal128];

const TYPE_NAMES: [(&str, Tag); 21] = [
    ("double", Tag::Double),
    ("string", Tag::String),
    ("object", Tag::EmbeddedDocument),
    ("array", Tag::Array),
    ("binData", Tag::Binary),
    ("undefined", Tag::Undefined),
    ("objectId", Tag::ObjectId),
    ("bool", Tag::Boolean),
    ("date", Tag::DateTime),
    ("null", Tag::Null),
    ("regex", Tag::RegularExpression),
    ("dbPointer", Tag::DbPointer),
    ("javascript", Tag::JavaScriptCode),
    ("symbol", Tag::Symbol),
    ("javascriptWithScope", Tag::JavaScriptCodeWithScope),
    ("int", Tag::Int32),
    ("timestamp", Tag::Timestamp),
    ("long", Tag::Int64),
    ("decimal", Tag::Decimal128),
    ("minKey", Tag::MinKey),
    ("maxKey", Tag::MaxKey),
];

pub(super) fn name_of_type(tag: Tag) -> &'static str {
    TYPE_NAMES
        .iter()
        .find(|(_, known)| *known == tag)
        .map_or("", |(name, _)| name)
}

/// By its name or its number.
pub(super) fn type_named(name: View<'_>) -> Option<Tag> {
    let text = name.as_str();
    let code = name.as_number().and_then(Number::to_exact_int);
    // `minKey` is the byte 255, and the number -1.
    let (_, tag) = TYPE_NAMES
        .iter()
        .find(|(alias, tag)| text == Some(alias) || code == Some(i64::from(*tag as u8 as i8)))?;
    Some(*tag)
}
