//! Bare words, and what MongoDB's shell adds to JSON.

use super::parser::{Fault, Parser, Result};
use super::wrappers;
use crate::codec::dates;
use crate::value::{Builder, Tag, Value, View};

impl<'a> Parser<'a> {
    /// Skips a comment, a no-break space, or the byte-order mark of a file that was joined on.
    pub(super) fn skip_filler(&mut self) -> bool {
        let rest = self.rest();
        let length = if rest.starts_with("//") {
            Some(rest.find('\n').unwrap_or(rest.len()))
        } else if let Some(comment) = rest.strip_prefix("/*") {
            comment.find("*/").map(|end| end + 4)
        } else {
            rest.chars()
                .next()
                .filter(|c| matches!(c, '\u{feff}' | '\u{a0}'))
                .map(char::len_utf8)
        };
        self.offset += length.unwrap_or(0);
        length.is_some()
    }

    fn name(&mut self) -> &'a str {
        let rest = self.rest();
        let name = &rest[..rest.find(|c| !is_part_of_name(c)).unwrap_or(rest.len())];
        self.offset += name.len();
        name
    }

    pub(super) fn bare_key(&mut self) -> Result<()> {
        let name = if self.is_lenient() { self.name() } else { "" };
        self.out.extend(name.as_bytes());
        if name.is_empty() {
            Err(self.expected("a key"))
        } else {
            Ok(())
        }
    }

    pub(super) fn word(&mut self, level: usize) -> Result<Tag> {
        let start = self.offset;
        if self.is_lenient() && self.rest().starts_with('/') {
            return self.regex_literal();
        }
        let value = match self.name() {
            "" => return Err(self.expected("a value")),
            word @ ("true" | "false") => {
                self.out.push(u8::from(word == "true"));
                return Ok(Tag::Boolean);
            }
            "null" => return Ok(Tag::Null),
            word if !self.is_lenient() => Err(format!("`{word}` is not JSON")),
            "undefined" => return Ok(Tag::Undefined),
            "NaN" => Ok(f64::NAN.into()),
            "Infinity" => Ok(f64::INFINITY.into()),
            "-Infinity" => Ok(f64::NEG_INFINITY.into()),
            mut name => {
                if name == "new" && self.peek().is_some() {
                    name = self.name();
                }
                if !matches!(name, "MinKey" | "MaxKey") && self.peek() != Some(b'(') {
                    return Err(Fault::at(
                        start,
                        format!("expected a value, found `{name}`; text needs quotes"),
                    ));
                }
                let arguments = self.arguments(level + 1)?;
                self.construct(name, &arguments.iter().map(Value::view).collect::<Vec<_>>())
            }
        };
        Ok(self.emit(value.map_err(|message| Fault::at(start, message))?))
    }

    fn arguments(&mut self, level: usize) -> Result<Vec<Value>> {
        let mut arguments = Vec::new();
        if self.peek() != Some(b'(') {
            return Ok(arguments);
        }
        let start = self.enter(level)?;
        self.out.truncate(start);
        while !self.eat(b')') {
            if !arguments.is_empty() && !self.eat(b',') {
                return Err(self.expected("`,` or `)`"));
            }
            self.peek();
            // `ObjectId(5ca4…)` in an exported cell, and digits that a double would round.
            let bare = self.rest().split([')', ',']).next().unwrap_or_default();
            if bare.len() > 15
                && bare
                    .bytes()
                    .all(|byte| byte.is_ascii_hexdigit() || b"-.".contains(&byte))
            {
                arguments.push(bare.into());
                self.offset += bare.len();
                continue;
            }
            let tag = self.value(level)?;
            arguments.push(Value {
                tag,
                bytes: self.out.split_off(start),
            });
        }
        Ok(arguments)
    }

    fn construct(&self, name: &str, arguments: &[View<'_>]) -> std::result::Result<Value, String> {
        // Most constructors are another spelling of a wrapper, which then checks the arguments.
        let doc = Builder::doc;
        let wrapper = match (name, arguments) {
            ("MinKey", []) => return Ok(View::unit(Tag::MinKey).to_value()),
            ("MaxKey", []) => return Ok(View::unit(Tag::MaxKey).to_value()),
            ("ObjectId" | "ObjectID", &[hex]) => doc().with_view("$oid", hex),
            ("ISODate" | "Date", &[when]) => match when.as_str() {
                Some(text) => {
                    return dates::parse_loosely(text, &self.codec.zone, None)
                        .map(Value::date)
                        .map_err(|error| error.to_string());
                }
                None => doc().with_view("$date", when),
            },
            ("NumberInt" | "Int32", &[number]) => doc().with("$numberInt", as_text(number)),
            ("NumberLong" | "Long", &[number]) => doc().with("$numberLong", as_text(number)),
            ("NumberDecimal" | "Decimal128", &[number]) => {
                doc().with("$numberDecimal", as_text(number))
            }
            ("Double", &[number]) => doc().with("$numberDouble", as_text(number)),
            ("UUID", &[text]) => {
                let uuid = text
                    .as_str()
                    .and_then(|text| uuid::Uuid::try_parse(text).ok());
                return uuid
                    .map(|uuid| self.codec.write_uuid(uuid.into()))
                    .ok_or("`UUID` takes 32 hex digits".into());
            }
            ("BinData", &[subtype, data]) | ("Binary.createFromBase64", &[data, subtype]) => {
                doc().with_view("$binary", data).with_view("$type", subtype)
            }
            ("Timestamp", &[time, step]) => doc().with(
                "$timestamp",
                doc().with_view("t", time).with_view("i", step),
            ),
            ("Timestamp", &[both]) => doc().with_view("$timestamp", both),
            ("Code", &[code]) => doc().with_view("$code", code),
            ("Code", &[code, scope]) => doc().with_view("$code", code).with_view("$scope", scope),
            ("DBRef", &[collection, id, ref database @ ..]) if database.len() <= 1 => {
                let reference = doc().with_view("$ref", collection).with_view("$id", id);
                return Ok(reference
                    .with_some("$db", database.first().copied())
                    .finish());
            }
            _ => {
                return Err(format!(
                    "`{name}` with {} argument(s) is not a constructor that we know",
                    arguments.len()
                ));
            }
        };
        let value = wrappers::unwrap(wrapper.finish().view(), self.syntax, self.codec)?;
        value.ok_or_else(|| format!("`{name}` has the wrong arguments"))
    }

    fn regex_literal(&mut self) -> Result<Tag> {
        let start = self.offset;
        let body = &self.rest()[1..];
        let end = pattern_end(body).ok_or_else(|| self.fault("a pattern lacks its closing `/`"))?;
        self.offset += end + 2;
        let regex = wrappers::regex(&body[..end], self.name())
            .ok_or_else(|| Fault::at(start, "a pattern contains NUL"))?;
        Ok(self.emit(regex))
    }
}

fn is_part_of_name(character: char) -> bool {
    character.is_alphanumeric() || matches!(character, '_' | '$' | '.' | '-')
}

/// The shell takes a number where the wrappers take its text.
fn as_text(value: View<'_>) -> Value {
    match (value.as_int(), value.as_number()) {
        (Some(integer), _) => integer.to_string().as_str().into(),
        (_, Some(number)) => number.to_f64().to_string().as_str().into(),
        _ => value.to_value(),
    }
}

/// The offset of the `/` that closes a pattern on its line.
fn pattern_end(body: &str) -> Option<usize> {
    let mut is_escaped = false;
    let mut is_in_class = false;
    for (offset, character) in body.char_indices() {
        match character {
            '\n' => return None,
            _ if is_escaped => is_escaped = false,
            '\\' => is_escaped = true,
            '[' => is_in_class = true,
            ']' => is_in_class = false,
            '/' if !is_in_class => return Some(offset),
            _ => {}
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slash_that_is_escaped_or_in_a_class_does_not_close_a_pattern() {
        assert_eq!(pattern_end(r"a\/[/]/i"), Some(6));
        assert_eq!(pattern_end("a\n/"), None);
    }
}
