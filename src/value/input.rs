//! One view of decoded and raw BSON, so that one validator serves both.

use std::borrow::Cow;
use std::ops::ControlFlow;

use bson::{Bson, Document};

use crate::value::{Flaw, Number, Tag, Utf8, Value, View, check};

pub(crate) type Flow = ControlFlow<()>;

/// How a walk over a container ended.
pub(crate) type Walked = ControlFlow<(), Result<(), Flaw>>;

/// A value, decoded or raw.
pub(crate) trait Input<'a>: Copy {
    type Fields: Fields<'a, Value = Self>;

    fn tag(self) -> Tag;
    /// Tells a container from every other in the same document.
    fn address(self) -> usize;
    fn fields(self) -> Option<Self::Fields>;
    fn each_item(self, visit: impl FnMut(Self) -> Flow) -> Walked;
    fn text(self) -> Option<&'a [u8]>;
    fn number(self) -> Option<Number>;
    fn millis(self) -> Option<i64>;
    fn binary(self) -> Option<(u8, &'a [u8])>;
    /// Items of a list or keys of a dict.
    fn count(self) -> Option<usize>;
    /// Checks a value that the validator will not walk into.
    fn check(self, levels_left: usize) -> Result<(), Flaw>;
    fn to_value(self) -> Value;
    fn to_bson(self) -> Cow<'a, Bson>;
}

/// A dict, decoded or raw.
pub(crate) trait Fields<'a>: Copy {
    type Value: Input<'a>;

    fn each(self, visit: impl FnMut(&'a [u8], Self::Value) -> Flow) -> Walked;
    fn get(self, key: &str) -> Option<Self::Value>;
    fn to_document(self) -> Cow<'a, Document>;
}

#[inline(always)]
fn walk_raw<'a>(container: View<'a>, mut visit: impl FnMut(&'a [u8], View<'a>) -> Flow) -> Walked {
    let mut entries = container.entries();
    for (key, value) in &mut entries {
        visit(key, value)?;
    }
    let is_whole = entries.rest() == [0];
    ControlFlow::Continue(if is_whole {
        Ok(())
    } else {
        Err(Flaw::Malformed("an element runs past its document"))
    })
}

impl<'a> Input<'a> for View<'a> {
    type Fields = Self;

    #[inline]
    fn tag(self) -> Tag {
        self.tag
    }

    fn address(self) -> usize {
        self.bytes.as_ptr().addr()
    }

    #[inline]
    fn fields(self) -> Option<Self> {
        self.is_doc().then_some(self)
    }

    #[inline(always)]
    fn each_item(self, mut visit: impl FnMut(Self) -> Flow) -> Walked {
        // Nothing reads the keys of a list, but a decoder refuses ones that are not text.
        let mut keys = Ok(());
        let walked = walk_raw(self, |key, item| {
            if let Err(flaw) = check_key(key) {
                keys = Err(flaw);
            }
            visit(item)
        })?;
        ControlFlow::Continue(walked.and(keys))
    }

    #[inline]
    fn text(self) -> Option<&'a [u8]> {
        View::text(self).filter(|_| self.tag == Tag::String)
    }

    #[inline]
    fn number(self) -> Option<Number> {
        self.as_number()
    }

    fn millis(self) -> Option<i64> {
        self.as_millis()
    }

    fn binary(self) -> Option<(u8, &'a [u8])> {
        self.as_binary()
    }

    fn count(self) -> Option<usize> {
        self.is_container().then(|| self.entries().count())
    }

    #[inline(always)]
    fn check(self, levels_left: usize) -> Result<(), Flaw> {
        match (self.tag, self.bytes) {
            (Tag::Int32 | Tag::Int64 | Tag::Double | Tag::ObjectId | Tag::DateTime, _) => Ok(()),
            (Tag::String, [_, _, _, _, text @ .., 0]) if text.is_ascii() => Ok(()),
            _ => check(self, levels_left, Utf8::Required),
        }
    }

    fn to_value(self) -> Value {
        // What cannot be decoded safely is reported as malformed elsewhere.
        check(self, crate::limits::MAX_STORED_DEPTH, Utf8::Unchecked)
            .map_or(Value::null(), |()| View::to_value(self))
    }

    fn to_bson(self) -> Cow<'a, Bson> {
        Cow::Owned(View::to_bson(Input::to_value(self).view()))
    }
}

impl<'a> Fields<'a> for View<'a> {
    type Value = Self;

    #[inline(always)]
    fn each(self, visit: impl FnMut(&'a [u8], Self) -> Flow) -> Walked {
        walk_raw(self, visit)
    }

    fn get(self, key: &str) -> Option<Self> {
        View::get(self, key)
    }

    fn to_document(self) -> Cow<'a, Document> {
        Cow::Owned(View::to_document(Input::to_value(self).view()))
    }
}

impl<'a> Input<'a> for &'a Bson {
    type Fields = &'a Document;

    #[inline]
    fn tag(self) -> Tag {
        self.element_type()
    }

    fn address(self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    #[inline]
    fn fields(self) -> Option<&'a Document> {
        self.as_document()
    }

    #[inline(always)]
    fn each_item(self, mut visit: impl FnMut(Self) -> Flow) -> Walked {
        if let Bson::Array(items) = self {
            for item in items {
                visit(item)?;
            }
        }
        ControlFlow::Continue(Ok(()))
    }

    #[inline]
    fn text(self) -> Option<&'a [u8]> {
        self.as_str().map(str::as_bytes)
    }

    #[inline]
    fn number(self) -> Option<Number> {
        match *self {
            Bson::Int32(number) => Some(Number::Int(number.into())),
            Bson::Int64(number) => Some(Number::Int(number)),
            Bson::Double(number) => Some(Number::Double(number)),
            Bson::Decimal128(number) => Some(Number::Decimal(number)),
            _ => None,
        }
    }

    fn millis(self) -> Option<i64> {
        self.as_datetime().map(|date| date.timestamp_millis())
    }

    fn binary(self) -> Option<(u8, &'a [u8])> {
        if let Bson::Binary(binary) = self {
            Some((binary.subtype.into(), &binary.bytes))
        } else {
            None
        }
    }

    fn count(self) -> Option<usize> {
        self.as_array()
            .map(Vec::len)
            .or(self.as_document().map(Document::len))
    }

    #[inline(always)]
    fn check(self, levels_left: usize) -> Result<(), Flaw> {
        match self {
            Bson::Array(_) | Bson::Document(_) | Bson::JavaScriptCodeWithScope(_) => {
                check_inside(self, levels_left)
            }
            _ => Ok(()),
        }
    }

    fn to_value(self) -> Value {
        Value::from_stored_bson(self).unwrap_or_else(|_| Value::null())
    }

    fn to_bson(self) -> Cow<'a, Bson> {
        Cow::Borrowed(self)
    }
}

fn check_inside(container: &Bson, levels_left: usize) -> Result<(), Flaw> {
    let levels_left = levels_left.checked_sub(1).ok_or(Flaw::TooDeep(0))?;
    match container {
        Bson::Document(fields)
        | Bson::JavaScriptCodeWithScope(bson::JavaScriptCodeWithScope { scope: fields, .. }) => {
            for (key, value) in fields {
                check_key(key.as_bytes())?;
                value.check(levels_left)?;
            }
        }
        Bson::Array(items) => {
            for item in items {
                item.check(levels_left)?;
            }
        }
        _ => {}
    }
    Ok(())
}

/// Keys are short, and two overlapping words cost less than a call to `memcmp`.
#[inline(always)]
pub(crate) fn same_bytes(ours: &[u8], theirs: &[u8]) -> bool {
    fn ends<const N: usize>(bytes: &[u8]) -> Option<([u8; N], [u8; N])> {
        Some((*bytes.first_chunk()?, *bytes.last_chunk()?))
    }
    ours.len() == theirs.len()
        && match ours.len() {
            4..8 => ends::<4>(ours) == ends(theirs),
            8..=16 => ends::<8>(ours) == ends(theirs),
            2..4 => ends::<2>(ours) == ends(theirs),
            _ => ours == theirs,
        }
}

#[inline]
pub(crate) fn check_key(key: &[u8]) -> Result<(), Flaw> {
    // With no early exit, the compiler can test many bytes at once.
    let is_plain = key
        .iter()
        .fold(true, |is_plain, byte| is_plain & matches!(byte, 1..128));
    if is_plain {
        return Ok(());
    }
    let text = std::str::from_utf8(key).map_err(|_| Flaw::Utf8)?;
    if text.contains('\0') {
        Err(Flaw::NulInKey(text.into()))
    } else {
        Ok(())
    }
}

impl<'a> Fields<'a> for &'a Document {
    type Value = &'a Bson;

    #[inline(always)]
    fn each(self, mut visit: impl FnMut(&'a [u8], &'a Bson) -> Flow) -> Walked {
        for (key, value) in self {
            visit(key.as_bytes(), value)?;
        }
        ControlFlow::Continue(Ok(()))
    }

    fn get(self, key: &str) -> Option<&'a Bson> {
        Document::get(self, key)
    }

    fn to_document(self) -> Cow<'a, Document> {
        Cow::Borrowed(self)
    }
}
