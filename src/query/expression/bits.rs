//! Operators on the bits and bytes of a value.

use md5::{Digest, Md5};

use super::call::{Call, or_null};
use super::operator::{ANY, Operator};
use crate::query::datum::Datum;
use crate::query::error::Result;
use crate::query::number::Numeric;
use crate::value::{Tag, View};

pub(super) const OPERATORS: &[Operator] = &[
    Operator::positional("$bitAnd", 0..=ANY, |call| {
        combine(call, -1, |left, right| left & right)
    }),
    Operator::positional("$bitOr", 0..=ANY, |call| {
        combine(call, 0, |left, right| left | right)
    }),
    Operator::positional("$bitXor", 0..=ANY, |call| {
        combine(call, 0, |left, right| left ^ right)
    }),
    Operator::unary("$bitNot", |call| {
        combine(call, -1, |ones, bits| ones ^ bits)
    }),
    Operator::unary("$binarySize", binary_size),
    Operator::unary("$bsonSize", |call| {
        Ok(Datum::count(call.doc(&or_null!(call, 0))?.bytes.len()))
    }),
    Operator::unary("$tsSecond", |call| timestamp_part(call, |bits| bits >> 32)),
    Operator::unary("$tsIncrement", |call| {
        timestamp_part(call, |bits| bits & u64::from(u32::MAX))
    }),
    Operator::custom("$toHashedIndexKey", read_whole, hashed_key),
];

fn combine<'a>(call: &Call<'a>, start: i64, operation: fn(i64, i64) -> i64) -> Result<Datum<'a>> {
    let mut bits = start;
    let mut has_long = false;
    for place in call.constants_last() {
        let value = or_null!(call, place);
        let number = value
            .view()
            .as_int()
            .ok_or_else(|| call.wrong("an integer", &value))?;
        has_long |= value.view().tag == Tag::Int64;
        bits = operation(bits, number);
    }
    Ok(if has_long {
        bits.into()
    } else {
        Numeric::narrowest(bits).into()
    })
}

fn binary_size<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    // Both start with their length and have one more byte: a NUL, or a subtype.
    const FRAME_BYTES: usize = 5;
    let value = or_null!(call, 0);
    match value.view().tag {
        Tag::String | Tag::Binary => Ok(Datum::count(
            value.view().bytes.len().saturating_sub(FRAME_BYTES),
        )),
        _ => Err(call.wrong("text or binary data", &value)),
    }
}

fn timestamp_part<'a>(call: &Call<'a>, pick: fn(u64) -> u64) -> Result<Datum<'a>> {
    let value = or_null!(call, 0);
    match value.view().fixed() {
        Some(bytes) if value.view().tag == Tag::Timestamp => {
            Ok((pick(u64::from_le_bytes(bytes)) as i64).into())
        }
        _ => Err(call.wrong("a timestamp", &value)),
    }
}

/// A list is the one argument here, not several.
fn read_whole(
    _: &str,
    operand: View<'_>,
    context: &crate::query::Context,
) -> Result<Vec<super::operator::Argument>> {
    Ok(vec![super::operator::Argument::new(
        "",
        super::parse::term(operand, context)?,
    )])
}

/// The start of an MD5 digest, as a hashed index stores it.
fn hashed_key<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    const SEED: i32 = 0;
    let mut digest = Md5::new();
    digest.update(SEED.to_le_bytes());
    hash(&mut digest, None, call.get(0)?.or_null());
    let start = digest.finalize().first_chunk().copied().unwrap_or_default();
    Ok(i64::from_le_bytes(start).into())
}

fn hash(digest: &mut Md5, key: Option<&[u8]>, value: View<'_>) {
    digest.update(type_class(value.tag).to_le_bytes());
    if let Some(key) = key {
        digest.update(key);
        digest.update([0]);
    }

    if let Some(number) = Numeric::of(value) {
        digest.update(hashed_integer(number).to_le_bytes());
    } else if value.is_container() {
        for (key, child) in value.entries() {
            hash(digest, Some(key), child);
        }
        // The end of a container counts as an element of class 0 with no key.
        digest.update(0_i32.to_le_bytes());
    } else {
        digest.update(value.bytes);
    }
}

/// A number is hashed by its whole part. What is too large takes the nearest end of the range.
fn hashed_integer(number: Numeric) -> i64 {
    match number {
        Numeric::Double(double) if double == i64::MAX as f64 => i64::MIN,
        Numeric::Decimal(_) => number.nearest().unwrap_or(number.to_f64() as i64),
        _ => number.truncate().unwrap_or(number.to_f64() as i64),
    }
}

/// MongoDB's own numbers for the brackets of types.
fn type_class(tag: Tag) -> i32 {
    match tag {
        Tag::MinKey => -1,
        Tag::Undefined => 0,
        Tag::MaxKey => 127,
        Tag::Timestamp => 47,
        Tag::RegularExpression => 50,
        Tag::DbPointer => 55,
        Tag::JavaScriptCode => 60,
        Tag::JavaScriptCodeWithScope => 65,
        // From null to dates they go by fives, in the order in which they sort.
        other => 5 * i32::from(crate::value::rank(other) - crate::value::rank(Tag::Undefined)),
    }
}
