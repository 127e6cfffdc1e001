//! Checks that bytes are well-formed BSON before anything trusts them.

use super::raw::{OLD_BINARY, length_at};
use super::{Tag, View};

/// Why bytes or a decoded value are not BSON that we can use.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Flaw {
    #[error("malformed BSON: {0}")]
    Malformed(&'static str),
    #[error("text that is not valid UTF-8")]
    Utf8,
    #[error("nested more than {0} levels deep")]
    TooDeep(usize),
    #[error("the key {0:?} contains a NUL character")]
    NulInKey(String),
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Utf8 {
    Required,
    Unchecked,
}

/// Recursion stops at `max_depth`, so hostile bytes cannot exhaust the stack.
pub(crate) fn check(value: View<'_>, max_depth: usize, utf8: Utf8) -> Result<(), Flaw> {
    Checker { max_depth, utf8 }.value(value, max_depth)
}

/// Levels of nesting in a checked value: 0 for a scalar.
pub(crate) fn depth(value: View<'_>) -> usize {
    let value = value.as_scoped_code().map_or(value, |(_, scope)| scope);
    if value.is_container() {
        1 + value.items().map(depth).max().unwrap_or(0)
    } else {
        0
    }
}

/// A key that some document inside a checked value has twice. Decoding would keep only one.
pub(crate) fn repeated_key(value: View<'_>) -> Option<&[u8]> {
    // One buffer of keys serves every document on the way.
    fn search<'a>(value: View<'a>, keys: &mut Vec<&'a [u8]>) -> Option<&'a [u8]> {
        if value.is_doc() {
            keys.clear();
            keys.extend(value.entries().map(|(key, _)| key));
            keys.sort_unstable_by_key(|key| (key.len(), *key));
            if let Some(pair) = keys.windows(2).find(|pair| pair[0] == pair[1]) {
                return Some(pair[0]);
            }
        }
        value
            .items()
            .filter(|item| item.is_container())
            .find_map(|item| search(item, keys))
    }
    search(value, &mut Vec::new())
}

struct Checker {
    max_depth: usize,
    utf8: Utf8,
}

fn require(holds: bool, otherwise: &'static str) -> Result<(), Flaw> {
    if holds {
        Ok(())
    } else {
        Err(Flaw::Malformed(otherwise))
    }
}

impl Checker {
    #[inline]
    fn text(&self, text: &[u8]) -> Result<(), Flaw> {
        let sound =
            self.utf8 == Utf8::Unchecked || text.is_ascii() || std::str::from_utf8(text).is_ok();
        if sound { Ok(()) } else { Err(Flaw::Utf8) }
    }

    #[inline]
    fn string(&self, value: View<'_>) -> Result<(), Flaw> {
        let text = value.text().filter(|_| value.bytes.last() == Some(&0));
        self.text(text.ok_or(Flaw::Malformed(
            "a string does not end where its length says",
        ))?)
    }

    fn container(&self, value: View<'_>, levels_left: usize) -> Result<(), Flaw> {
        let levels_left = levels_left
            .checked_sub(1)
            .ok_or(Flaw::TooDeep(self.max_depth))?;
        let stated = length_at(value.bytes);
        require(
            stated == Some(value.bytes.len()),
            "a document is not as long as it says",
        )?;

        // A walk stops at the first element that it cannot read, short of the closing NUL.
        let mut entries = value.entries();
        for (key, value) in &mut entries {
            self.text(key)?;
            self.value(value, levels_left)?;
        }
        require(
            entries.rest() == [0],
            "an element has an unknown type or runs past its document",
        )
    }

    #[inline]
    fn value(&self, value: View<'_>, levels_left: usize) -> Result<(), Flaw> {
        match value.tag {
            Tag::String | Tag::Symbol | Tag::JavaScriptCode => self.string(value),
            Tag::EmbeddedDocument | Tag::Array => self.container(value, levels_left),
            Tag::Boolean => require(
                matches!(value.bytes, [0 | 1]),
                "a boolean is neither 0 nor 1",
            ),
            Tag::Binary if value.bytes.get(4) == Some(&OLD_BINARY) => {
                // Two lengths and the subtype come before the data.
                let inner = length_at(&value.bytes[5..]).map(|length| length + 9);
                require(
                    inner == Some(value.bytes.len()),
                    "the two lengths of a binary value differ",
                )
            }
            Tag::RegularExpression => self.text(value.bytes),
            Tag::DbPointer => {
                let (namespace, _) = value
                    .as_db_pointer()
                    .ok_or(Flaw::Malformed("a DBPointer is cut off"))?;
                self.string(namespace)
            }
            Tag::JavaScriptCodeWithScope => {
                let (code, scope) = value
                    .as_scoped_code()
                    .ok_or(Flaw::Malformed("code is cut off"))?;
                self.string(code)?;
                self.container(scope, levels_left)
            }
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use bson::bson;

    use super::*;
    use crate::value::Value;

    #[test]
    fn nesting_is_counted_and_limited() {
        let value = Value::from_bson(&bson!({ "a": [{ "b": 1 }] })).unwrap();
        assert_eq!(depth(value.view()), 3);
        assert_eq!(check(value.view(), 3, Utf8::Required), Ok(()));
        assert_eq!(
            check(value.view(), 2, Utf8::Required),
            Err(Flaw::TooDeep(2))
        );
    }

    #[test]
    fn text_is_checked_only_when_asked() {
        let text = Value::text(Tag::String, b"\xff");
        assert_eq!(check(text.view(), 1, Utf8::Required), Err(Flaw::Utf8));
        assert_eq!(check(text.view(), 1, Utf8::Unchecked), Ok(()));
    }

    #[test]
    fn a_repeated_key_is_found_inside_a_list() {
        let twice = Value::from_entries([("a", View::NULL), ("b", View::NULL), ("a", View::NULL)]);
        assert_eq!(
            repeated_key(Value::list([twice.view()]).view()),
            Some(&b"a"[..])
        );
    }
}
