//! What an expression gives: a value that may be borrowed, or none at all.

use super::number::Numeric;
use super::operand::{is_nullish, is_truthy};
use crate::value::{Builder, Tag, Value, View};

/// The longest value of a fixed size, which is a decimal.
const INLINE_BYTES: usize = 16;

/// Most results are a field of the document or a number, and neither needs the heap.
#[derive(Debug, Clone)]
pub(super) enum Datum<'a> {
    /// No value, as of a field that is not there. It is not null.
    Missing,
    Borrowed(View<'a>),
    Inline {
        tag: Tag,
        length: u8,
        bytes: [u8; INLINE_BYTES],
    },
    Owned(Value),
}

impl<'a> Datum<'a> {
    pub const NULL: Datum<'static> = Datum::Borrowed(View::NULL);

    pub fn copy_of(value: View<'_>) -> Datum<'static> {
        let mut bytes = [0; INLINE_BYTES];
        let Some(room) = bytes.get_mut(..value.bytes.len()) else {
            return Datum::Owned(value.to_value());
        };
        room.copy_from_slice(value.bytes);
        Datum::Inline {
            tag: value.tag,
            length: value.bytes.len() as u8,
            bytes,
        }
    }

    fn fixed(tag: Tag, bytes: &[u8]) -> Datum<'static> {
        Datum::copy_of(View { tag, bytes })
    }

    pub fn date(millis: i64) -> Datum<'static> {
        Datum::fixed(Tag::DateTime, &millis.to_le_bytes())
    }

    pub fn text(text: impl AsRef<[u8]>) -> Datum<'static> {
        Value::text(Tag::String, text.as_ref()).into()
    }

    /// A length or a position, in the narrowest type that holds it.
    pub fn count(count: usize) -> Datum<'static> {
        Numeric::narrowest(count as i64).into()
    }

    #[inline]
    pub fn present(&self) -> Option<View<'_>> {
        match self {
            Datum::Missing => None,
            Datum::Borrowed(value) => Some(*value),
            Datum::Inline { tag, length, bytes } => Some(View {
                tag: *tag,
                bytes: &bytes[..usize::from(*length)],
            }),
            Datum::Owned(value) => Some(value.view()),
        }
    }

    /// A missing value shows as `undefined`, which is how MongoDB compares it.
    #[inline]
    pub fn view(&self) -> View<'_> {
        self.present().unwrap_or(View::unit(Tag::Undefined))
    }

    /// A missing value shows as null, as it does in a list.
    pub fn or_null(&self) -> View<'_> {
        self.present().unwrap_or(View::NULL)
    }

    pub fn is_nullish(&self) -> bool {
        is_nullish(self.view())
    }

    pub fn is_truthy(&self) -> bool {
        is_truthy(self.view())
    }

    pub fn number(&self) -> Option<Numeric> {
        Numeric::of(self.view())
    }

    pub fn borrowed(&self) -> Datum<'_> {
        self.present().into()
    }

    /// Something inside this value, without a copy if this is borrowed.
    pub fn part(self, pick: impl FnOnce(View<'_>) -> Option<View<'_>>) -> Datum<'a> {
        match self {
            Datum::Borrowed(value) => pick(value).into(),
            other => pick(other.view()).map_or(Datum::Missing, Datum::copy_of),
        }
    }

    pub fn into_owned(self) -> Datum<'static> {
        match self {
            Datum::Owned(value) => Datum::Owned(value),
            other => other.present().map_or(Datum::Missing, Datum::copy_of),
        }
    }

    /// A missing value becomes null.
    pub fn into_value(self) -> Value {
        match self {
            Datum::Owned(value) => value,
            other => other.or_null().to_value(),
        }
    }
}

impl<'a> From<View<'a>> for Datum<'a> {
    fn from(value: View<'a>) -> Self {
        Datum::Borrowed(value)
    }
}

impl<'a> From<Option<View<'a>>> for Datum<'a> {
    fn from(value: Option<View<'a>>) -> Self {
        value.map_or(Datum::Missing, Datum::Borrowed)
    }
}

impl From<Value> for Datum<'_> {
    fn from(value: Value) -> Self {
        Datum::Owned(value)
    }
}

impl From<Builder> for Datum<'_> {
    fn from(builder: Builder) -> Self {
        Datum::Owned(builder.finish())
    }
}

impl From<bool> for Datum<'_> {
    fn from(flag: bool) -> Self {
        Datum::fixed(Tag::Boolean, &[u8::from(flag)])
    }
}

impl From<i32> for Datum<'_> {
    fn from(number: i32) -> Self {
        Datum::fixed(Tag::Int32, &number.to_le_bytes())
    }
}

impl From<i64> for Datum<'_> {
    fn from(number: i64) -> Self {
        Datum::fixed(Tag::Int64, &number.to_le_bytes())
    }
}

impl From<f64> for Datum<'_> {
    fn from(number: f64) -> Self {
        Datum::fixed(Tag::Double, &number.to_le_bytes())
    }
}

impl From<Numeric> for Datum<'_> {
    fn from(number: Numeric) -> Self {
        match number {
            Numeric::Int(number) => number.into(),
            Numeric::Long(number) => number.into(),
            Numeric::Double(number) => number.into(),
            Numeric::Decimal(number) => {
                Datum::fixed(Tag::Decimal128, &bson::Decimal128::from(number).bytes())
            }
        }
    }
}

impl From<Numeric> for Value {
    fn from(number: Numeric) -> Self {
        Datum::from(number).into_value()
    }
}
