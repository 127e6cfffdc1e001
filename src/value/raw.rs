//! A zero-copy view of one BSON value.
//!
//! The `bson` crate's raw iterator checks UTF-8 and builds a `Result` at every element. Here bytes
//! are checked once, where they enter (see `check`), and walked many times. On bytes that were
//! never checked a walk stops early; it does not panic.

use std::borrow::Cow;
use std::fmt;

use bson::oid::ObjectId;
pub(crate) use bson::spec::ElementType as Tag;

use super::{Builder, Number, Path, Step, index_of};

const EMPTY_CONTAINER: &[u8] = &[5, 0, 0, 0, 0];
/// The deprecated subtype of binary data that repeats its length inside the data.
pub(super) const OLD_BINARY: u8 = 2;

/// A borrowed value. `==` compares type and bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct View<'a> {
    pub tag: Tag,
    pub bytes: &'a [u8],
}

/// An owned value. `==` compares type and bytes.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Value {
    pub tag: Tag,
    pub bytes: Vec<u8>,
}

#[inline]
pub(super) fn length_at(bytes: &[u8]) -> Option<usize> {
    usize::try_from(i32::from_le_bytes(*bytes.first_chunk()?)).ok()
}

#[inline]
fn nul_at(bytes: &[u8]) -> Option<usize> {
    // Keys are short: a word at a time beats both a byte loop and a call to `memchr`.
    let mut offset = 0;
    while let Some(word) = bytes[offset..].first_chunk() {
        let word = u64::from_le_bytes(*word);
        // The lowest bit that this sets lies in the first byte that is zero.
        let zeros = word.wrapping_sub(0x0101_0101_0101_0101) & !word & 0x8080_8080_8080_8080;
        if zeros != 0 {
            return Some(offset + zeros.trailing_zeros() as usize / 8);
        }
        offset += 8;
    }
    Some(offset + bytes[offset..].iter().position(|&byte| byte == 0)?)
}

#[inline]
fn size_of_value(tag: Tag, bytes: &[u8]) -> Option<usize> {
    Some(match tag {
        Tag::String | Tag::Symbol | Tag::JavaScriptCode => length_at(bytes)? + 4,
        Tag::EmbeddedDocument | Tag::Array | Tag::JavaScriptCodeWithScope => length_at(bytes)?,
        Tag::Int32 => 4,
        Tag::Double | Tag::Int64 | Tag::DateTime | Tag::Timestamp => 8,
        Tag::Boolean => 1,
        Tag::ObjectId => 12,
        Tag::Decimal128 => 16,
        Tag::Binary => length_at(bytes)? + 5,
        Tag::DbPointer => length_at(bytes)? + 16,
        Tag::RegularExpression => {
            let pattern = nul_at(bytes)? + 1;
            pattern + nul_at(&bytes[pattern..])? + 1
        }
        Tag::Null | Tag::Undefined | Tag::MinKey | Tag::MaxKey => 0,
    })
}

/// A walk over the elements of a document or list: each key, with its value.
#[derive(Clone)]
pub(crate) struct Elements<'a> {
    rest: &'a [u8],
}

impl<'a> Elements<'a> {
    /// The bytes not yet walked. After the last element of a sound container, its final NUL.
    pub(crate) fn rest(&self) -> &'a [u8] {
        self.rest
    }
}

impl<'a> Iterator for Elements<'a> {
    type Item = (&'a [u8], View<'a>);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let (&tag, rest) = self.rest.split_first()?;
        let tag = Tag::from(tag)?;
        let (key, rest) = rest.split_at(nul_at(rest)?);
        let rest = &rest[1..];
        let (bytes, rest) = rest.split_at_checked(size_of_value(tag, rest)?)?;
        self.rest = rest;
        Some((key, View { tag, bytes }))
    }
}

impl<'a> View<'a> {
    pub const NULL: View<'static> = View::unit(Tag::Null);
    pub const EMPTY_DOC: View<'static> = View::doc(EMPTY_CONTAINER);
    pub const EMPTY_LIST: View<'static> = View {
        tag: Tag::Array,
        bytes: EMPTY_CONTAINER,
    };

    pub const fn doc(bytes: &'a [u8]) -> Self {
        View {
            tag: Tag::EmbeddedDocument,
            bytes,
        }
    }

    pub const fn unit(tag: Tag) -> Self {
        View { tag, bytes: &[] }
    }

    pub fn to_value(self) -> Value {
        Value {
            tag: self.tag,
            bytes: self.bytes.to_vec(),
        }
    }

    pub fn is_doc(self) -> bool {
        self.tag == Tag::EmbeddedDocument
    }

    pub fn is_list(self) -> bool {
        self.tag == Tag::Array
    }

    pub fn is_null(self) -> bool {
        self.tag == Tag::Null
    }

    pub fn is_container(self) -> bool {
        self.is_doc() || self.is_list()
    }

    /// Empty for anything but a document or list.
    #[inline]
    pub fn entries(self) -> Elements<'a> {
        let rest = if self.is_container() {
            self.bytes.get(4..).unwrap_or_default()
        } else {
            &[]
        };
        Elements { rest }
    }

    /// The entries, with keys as text. A key that is not UTF-8 is shown lossily.
    pub fn fields(self) -> impl Iterator<Item = (Cow<'a, str>, View<'a>)> + Clone {
        self.entries()
            .map(|(key, value)| (String::from_utf8_lossy(key), value))
    }

    pub fn items(self) -> impl Iterator<Item = View<'a>> + Clone {
        self.entries().map(|(_, value)| value)
    }

    pub fn is_empty(self) -> bool {
        self.entries().next().is_none()
    }

    /// The field `key` of a document.
    pub fn get(self, key: impl AsRef<[u8]>) -> Option<View<'a>> {
        let key = key.as_ref();
        if !self.is_doc() {
            return None;
        }
        let (_, value) = self.entries().find(|(name, _)| *name == key)?;
        Some(value)
    }

    /// A field of a document, or an item of a list.
    pub fn child(self, part: &str) -> Option<View<'a>> {
        if self.is_list() {
            self.items().nth(index_of(part)?)
        } else {
            self.get(part)
        }
    }

    pub fn at(self, path: &Path) -> Option<View<'a>> {
        path.parts()
            .iter()
            .try_fold(self, |value, part| value.child(part))
    }

    pub fn at_steps(self, steps: &[Step]) -> Option<View<'a>> {
        steps.iter().try_fold(self, |value, step| match step {
            Step::Key(key) => value.get(key),
            Step::Index(index) => value.of_type(Tag::Array)?.items().nth(*index),
        })
    }

    /// The steps of `path` up to the last item of a list that is there. Empty if it meets none.
    pub fn steps_to_last_item(self, path: &Path) -> Vec<Step> {
        let mut steps = Vec::new();
        let mut depth_of_item = 0;
        let mut value = self;
        for part in path.parts() {
            let Some(child) = value.child(part) else {
                break;
            };
            match index_of(part) {
                Some(index) if value.is_list() => {
                    steps.push(Step::Index(index));
                    depth_of_item = steps.len();
                }
                _ => steps.push(Step::Key(part.clone())),
            }
            value = child;
        }
        steps.truncate(depth_of_item);
        steps
    }

    #[inline]
    fn of_type(self, tag: Tag) -> Option<Self> {
        (self.tag == tag).then_some(self)
    }

    /// The bytes of a string, symbol or piece of code.
    #[inline]
    pub fn text(self) -> Option<&'a [u8]> {
        match self.tag {
            Tag::String | Tag::Symbol | Tag::JavaScriptCode => {
                self.bytes.get(4..self.bytes.len().checked_sub(1)?)
            }
            _ => None,
        }
    }

    pub fn as_str(self) -> Option<&'a str> {
        std::str::from_utf8(self.of_type(Tag::String)?.text()?).ok()
    }

    pub fn as_bool(self) -> Option<bool> {
        Some(self.of_type(Tag::Boolean)?.bytes != [0])
    }

    /// An integer of either width.
    #[inline]
    pub fn as_int(self) -> Option<i64> {
        match self.tag {
            Tag::Int32 => Some(i32::from_le_bytes(self.fixed()?).into()),
            Tag::Int64 => Some(i64::from_le_bytes(self.fixed()?)),
            _ => None,
        }
    }

    #[inline]
    pub fn as_number(self) -> Option<Number> {
        match self.tag {
            Tag::Double => Some(Number::Double(f64::from_le_bytes(self.fixed()?))),
            Tag::Decimal128 => Some(Number::Decimal(bson::Decimal128::from_bytes(self.fixed()?))),
            _ => self.as_int().map(Number::Int),
        }
    }

    pub fn as_millis(self) -> Option<i64> {
        self.of_type(Tag::DateTime)?.fixed().map(i64::from_le_bytes)
    }

    pub fn as_object_id(self) -> Option<ObjectId> {
        self.of_type(Tag::ObjectId)?
            .fixed()
            .map(ObjectId::from_bytes)
    }

    /// Subtype and data, without the length that the old subtype repeats.
    pub fn as_binary(self) -> Option<(u8, &'a [u8])> {
        let (&subtype, data) = self.of_type(Tag::Binary)?.bytes.get(4..)?.split_first()?;
        if subtype == OLD_BINARY {
            Some((subtype, data.get(4..)?))
        } else {
            Some((subtype, data))
        }
    }

    /// Pattern and options.
    pub fn as_regex(self) -> Option<(&'a [u8], &'a [u8])> {
        let regex = self.of_type(Tag::RegularExpression)?;
        let mut pieces = regex.bytes.split(|&byte| byte == 0);
        Some((pieces.next()?, pieces.next()?))
    }

    /// The code, as a string, and the scope.
    pub fn as_scoped_code(self) -> Option<(View<'a>, View<'a>)> {
        let rest = self.of_type(Tag::JavaScriptCodeWithScope)?.bytes.get(4..)?;
        let (code, scope) = rest.split_at_checked(length_at(rest)? + 4)?;
        Some((
            View {
                tag: Tag::String,
                bytes: code,
            },
            View::doc(scope),
        ))
    }

    /// The namespace, as a string, and the id.
    pub fn as_db_pointer(self) -> Option<(View<'a>, ObjectId)> {
        let (name, id) = self.of_type(Tag::DbPointer)?.bytes.split_last_chunk()?;
        Some((
            View {
                tag: Tag::String,
                bytes: name,
            },
            ObjectId::from_bytes(*id),
        ))
    }

    #[inline]
    pub fn fixed<const N: usize>(self) -> Option<[u8; N]> {
        self.bytes.try_into().ok()
    }
}

impl Value {
    #[inline]
    pub fn view(&self) -> View<'_> {
        View {
            tag: self.tag,
            bytes: &self.bytes,
        }
    }

    pub fn doc(bytes: Vec<u8>) -> Self {
        Value {
            tag: Tag::EmbeddedDocument,
            bytes,
        }
    }

    pub fn null() -> Self {
        View::NULL.to_value()
    }

    pub fn text(tag: Tag, text: &[u8]) -> Self {
        let length = (text.len() as i32).wrapping_add(1).to_le_bytes();
        Value {
            tag,
            bytes: [&length, text, &[0]].concat(),
        }
    }

    pub fn date(millis: i64) -> Self {
        Value {
            tag: Tag::DateTime,
            bytes: millis.to_le_bytes().to_vec(),
        }
    }

    pub fn binary(subtype: u8, data: &[u8]) -> Self {
        let length = (data.len() as i32).to_le_bytes();
        let bytes = if subtype == OLD_BINARY {
            let outer_length = ((data.len() + length.len()) as i32).to_le_bytes();
            [&outer_length, &[subtype][..], &length, data].concat()
        } else {
            [&length, &[subtype][..], data].concat()
        };
        Value {
            tag: Tag::Binary,
            bytes,
        }
    }

    /// An integer in the narrowest width that holds it.
    pub fn int(number: i64) -> Self {
        i32::try_from(number).map_or_else(|_| number.into(), Value::from)
    }

    pub fn list<'a>(items: impl IntoIterator<Item = View<'a>>) -> Self {
        let mut list = Builder::list();
        for item in items {
            list.push(item);
        }
        list.finish()
    }

    pub fn from_entries<'a, K: AsRef<[u8]>>(
        entries: impl IntoIterator<Item = (K, View<'a>)>,
    ) -> Self {
        let mut doc = Builder::doc();
        for (key, value) in entries {
            doc.put(key, value);
        }
        doc.finish()
    }
}

macro_rules! value_from {
    ($($type:ty => $tag:ident, $bytes:expr;)*) => {$(
        impl From<$type> for Value {
            fn from(value: $type) -> Self {
                Value { tag: Tag::$tag, bytes: $bytes(value).to_vec() }
            }
        }
    )*};
}

value_from! {
    i32 => Int32, i32::to_le_bytes;
    i64 => Int64, i64::to_le_bytes;
    f64 => Double, f64::to_le_bytes;
    bool => Boolean, |flag: bool| [u8::from(flag)];
    ObjectId => ObjectId, |id: ObjectId| id.bytes();
    bson::Decimal128 => Decimal128, |number: bson::Decimal128| number.bytes();
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Value::text(Tag::String, text.as_bytes())
    }
}

impl fmt::Debug for View<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.to_bson())
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.view().fmt(f)
    }
}

/// A BSON type as the schema language names it.
pub(crate) fn type_name(tag: Tag) -> &'static str {
    match tag {
        Tag::Double => "float",
        Tag::String => "str",
        Tag::EmbeddedDocument => "dict",
        Tag::Array => "list",
        Tag::Binary => "binary",
        Tag::Undefined => "undefined",
        Tag::ObjectId => "objectid",
        Tag::Boolean => "bool",
        Tag::DateTime => "datetime",
        Tag::Null => "null",
        Tag::RegularExpression => "regex",
        Tag::DbPointer => "dbpointer",
        Tag::JavaScriptCode | Tag::JavaScriptCodeWithScope => "code",
        Tag::Symbol => "symbol",
        Tag::Int32 => "int",
        Tag::Timestamp => "timestamp",
        Tag::Int64 => "long",
        Tag::Decimal128 => "decimal",
        Tag::MaxKey => "maxkey",
        Tag::MinKey => "minkey",
    }
}

impl std::hash::Hash for View<'_> {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        (self.tag as u8, self.bytes).hash(state);
    }
}

#[cfg(test)]
mod tests {
    use bson::bson;

    use super::*;

    #[test]
    fn the_end_of_a_key_is_found_at_any_offset() {
        for length in 0..20 {
            let bytes = [vec![0x80; length], vec![0, 1, 0]].concat();
            assert_eq!(nul_at(&bytes), Some(length));
            assert_eq!(nul_at(&bytes[..length]), None);
        }
    }

    #[test]
    fn a_walk_over_cut_off_bytes_stops_early() {
        let whole = Value::from_bson(&bson!({ "a": 1, "b": "text" })).unwrap();
        let cut = View::doc(&whole.bytes[..whole.bytes.len() - 3]);
        assert_eq!(whole.view().entries().count(), 2);
        assert_eq!(cut.entries().count(), 1);
    }

    #[test]
    fn a_step_tells_a_key_from_an_index() {
        let list = Value::from_bson(&bson!([7])).unwrap();
        let dict = Value::from_bson(&bson!({ "0": 7 })).unwrap();
        assert_eq!(list.view().child("0"), dict.view().child("0"));
        assert_eq!(list.view().at_steps(&[Step::Key("0".into())]), None);
        assert_eq!(dict.view().at_steps(&[Step::Index(0)]), None);
    }

    #[test]
    fn binary_data_reads_back_in_either_layout() {
        for subtype in [0, OLD_BINARY] {
            let value = Value::binary(subtype, b"abc");
            assert_eq!(value.view().as_binary(), Some((subtype, &b"abc"[..])));
        }
    }
}
