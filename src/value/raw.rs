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

/// The keys and values of a document or list.
#[derive(Clone)]
pub(crate) struct Entries<'a> {
    rest: &'a [u8],
}

impl<'a> Entries<'a> {
    /// The bytes not yet walked. After the last entry of a sound container, its final NUL.
    pub(crate) fn rest(&self) -> &'a [u8] {
        self.rest
    }
}

impl<'a> Iterator for Entries<'a> {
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
    pub fn entries(self) -> Entries<'a> {
        let rest = if self.is_container() {
            self.bytes.get(4..).unwrap_or_default()
        } else {
            &[]
        };
        Entries { rest }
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
        self.is_doc()
            .then(|| self.entries().find(|(name, _)| *name == key))?
            .map(|(_, value)| value)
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
            Step::Index(index) => value.is_list().then(|| value.items().nth(*index))?,
        })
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
        (self.tag == Tag::String).then(|| std::str::from_utf8(self.text()?).ok())?
    }

    pub fn as_bool(self) -> Option<bool> {
        (self.tag == Tag::Boolean).then(|| self.bytes != [0])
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
        (self.tag == Tag::DateTime).then(|| self.fixed().map(i64::from_le_bytes))?
    }

    pub fn as_object_id(self) -> Option<ObjectId> {
        (self.tag == Tag::ObjectId).then(|| self.fixed().map(ObjectId::from_bytes))?
    }

    /// Subtype and data. The old subtype 2 repeats its length inside the data; that is left out.
    pub fn as_binary(self) -> Option<(u8, &'a [u8])> {
        let (&subtype, data) = (self.tag == Tag::Binary)
            .then(|| self.bytes.get(4..))??
            .split_first()?;
        Some((subtype, if subtype == 2 { data.get(4..)? } else { data }))
    }

    /// Pattern and options.
    pub fn as_regex(self) -> Option<(&'a [u8], &'a [u8])> {
        let mut pieces =
            (self.tag == Tag::RegularExpression).then(|| self.bytes.split(|&b| b == 0))?;
        Some((pieces.next()?, pieces.next()?))
    }

    /// The code, as a string, and the scope.
    pub fn as_scoped_code(self) -> Option<(View<'a>, View<'a>)> {
        let rest = (self.tag == Tag::JavaScriptCodeWithScope).then(|| self.bytes.get(4..))??;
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
        let (name, id) = (self.tag == Tag::DbPointer).then(|| self.bytes.split_last_chunk())??;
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
        let length = |extra: usize| ((data.len() + extra) as i32).to_le_bytes();
        let bytes = match subtype {
            2 => [&length(4), &[subtype][..], &length(0), data].concat(),
            _ => [&length(0), &[subtype][..], data].concat(),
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
        items.into_iter().for_each(|item| list.push(item));
        list.finish()
    }

    pub fn from_entries<'a, K: AsRef<[u8]>>(
        entries: impl IntoIterator<Item = (K, View<'a>)>,
    ) -> Self {
        let mut doc = Builder::doc();
        entries
            .into_iter()
            .for_each(|(key, value)| doc.put(key, value));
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
