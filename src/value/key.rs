//! Bytes that sort as their values do, for indexes, sorts and hash keys.
//!
//! Equal values (1 and 1.0) get equal keys, and no key is a prefix of another. The embedded file
//! stores these keys, so the layout is part of the storage format.

use std::cmp::Ordering;

use super::{Collator, Number, Tag, View, rank};

pub(crate) type Key = Vec<u8>;

pub(crate) fn key_of(value: View<'_>) -> Key {
    let mut key = Vec::with_capacity(16);
    write_key(&mut key, value, None);
    key
}

pub(crate) fn write_key(key: &mut Key, value: View<'_>, collator: Option<&Collator>) {
    key.push(rank(value.tag));
    write_payload(key, value, collator);
}

/// The half-open range of keys that holds the whole type bracket of `tag`.
pub(crate) fn type_bounds(tag: Tag) -> (Key, Key) {
    (vec![rank(tag)], vec![rank(tag) + 1])
}

fn write_payload(key: &mut Key, value: View<'_>, collator: Option<&Collator>) {
    if let Some(number) = value.as_number() {
        return write_number(key, number);
    }
    match value.tag {
        Tag::String | Tag::Symbol | Tag::JavaScriptCode => {
            let text = value.text().unwrap_or_default();
            match collator.filter(|_| value.tag != Tag::JavaScriptCode) {
                Some(collator) => write_text(key, &collator.sort_key(text)),
                None => write_text(key, text),
            }
        }
        Tag::EmbeddedDocument | Tag::Array => {
            for (name, child) in value.entries() {
                key.push(rank(child.tag));
                if value.is_doc() {
                    write_text(key, name);
                }
                write_payload(key, child, collator);
            }
            key.push(0);
        }
        Tag::Binary | Tag::DbPointer => {
            key.extend((value.bytes.len() as u32).to_be_bytes());
            key.extend(value.bytes);
        }
        // With its sign bit flipped, a signed number sorts as bytes do.
        Tag::DateTime => key.extend((value.as_millis().unwrap_or(0) ^ i64::MIN).to_be_bytes()),
        Tag::Timestamp => key.extend(value.bytes.iter().rev()),
        Tag::JavaScriptCodeWithScope => {
            if let Some((code, scope)) = value.as_scoped_code() {
                write_payload(key, code, None);
                write_payload(key, scope, None);
            }
        }
        _ => key.extend(value.bytes),
    }
}

/// Ends with two NULs. A NUL inside is escaped, so that a text sorts before any that it begins.
fn write_text(key: &mut Key, text: &[u8]) {
    for &byte in text {
        key.push(byte);
        if byte == 0 {
            key.push(0xFF);
        }
    }
    key.extend([0, 0]);
}

/// The nearest double, which side of it the number lies on, and for an inexact number its digits.
fn write_number(key: &mut Key, number: Number) {
    let near = number.to_f64();
    if near.is_nan() {
        // Below every other number.
        return key.extend([0; 9]);
    }

    // Negative doubles sort backwards as bits, so all of theirs are flipped. -0.0 is 0.0.
    let bits = if near == 0.0 { 0 } else { near.to_bits() };
    let sortable = if near < 0.0 { !bits } else { bits | 1 << 63 };
    key.extend(sortable.to_be_bytes());

    let offset = number.offset_from(near);
    key.push((offset as i8 + 1) as u8);
    if offset != Ordering::Equal
        && let Some(exact) = number.digits()
    {
        let flip = if near.is_sign_negative() { 0xFF } else { 0 };
        let exponent = (exact.exponent ^ i32::MIN).to_be_bytes();
        for byte in exponent.iter().chain(&exact.digits).chain(&[0]) {
            key.push(byte ^ flip);
        }
    }
}

#[cfg(test)]
mod tests {
    use bson::{Bson, bson};

    use super::*;
    use crate::value::{Value, compare};

    fn decimal(text: &str) -> Bson {
        Bson::Decimal128(text.parse().unwrap())
    }

    #[test]
    fn keys_and_comparison_agree_on_mongodbs_order() {
        let big = 1_i64 << 53;
        let ascending: Vec<Vec<Bson>> = vec![
            vec![Bson::MinKey],
            vec![Bson::Null],
            vec![f64::NAN.into(), decimal("NaN")],
            vec![f64::NEG_INFINITY.into(), decimal("-Infinity")],
            vec![decimal("-2E+400")],
            vec![decimal("-1E+400")],
            vec![i64::MIN.into(), (i64::MIN as f64).into()],
            vec![(-big - 1).into(), decimal("-9007199254740993")],
            vec![decimal("-1E-400")],
            vec![0.into(), (-0.0).into(), decimal("-0E+3")],
            vec![decimal("1E-400")],
            vec![decimal("0.1"), decimal("0.100")],
            vec![0.1.into()],
            vec![1.into(), 1_i64.into(), 1.0.into(), decimal("1.00")],
            vec![big.into(), (big as f64).into()],
            vec![decimal("9007199254740992.5")],
            vec![(big + 1).into()],
            vec![i64::MAX.into()],
            vec![(i64::MAX as f64).into()],
            vec![decimal("1E+400")],
            vec![f64::INFINITY.into()],
            vec!["".into()],
            vec!["a".into(), Bson::Symbol("a".into())],
            vec!["a\0".into()],
            vec![bson!({})],
            vec![bson!({ "b": 1 }), bson!({ "b": 1.0 })],
            vec![bson!({ "a": "x" })],
            vec![bson!([])],
            vec![bson!([1])],
            vec![bson!([1, null])],
            vec![false.into()],
            vec![bson::DateTime::from_millis(-1).into()],
            vec![bson::DateTime::from_millis(1).into()],
            vec![Bson::MaxKey],
        ];
        let mut ranked = Vec::new();
        for (place, equal) in ascending.iter().enumerate() {
            for value in equal {
                ranked.push((place, Value::from_bson(value).unwrap()));
            }
        }
        for (our_place, ours) in &ranked {
            for (their_place, theirs) in &ranked {
                let expected = our_place.cmp(their_place);
                assert_eq!(
                    compare(ours.view(), theirs.view()),
                    expected,
                    "{ours:?} {theirs:?}"
                );
                assert_eq!(
                    key_of(ours.view()).cmp(&key_of(theirs.view())),
                    expected,
                    "{ours:?} {theirs:?}"
                );
            }
        }
    }
}
