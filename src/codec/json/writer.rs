//! BSON bytes to Extended JSON.

use std::fmt::{self, Write};

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::tz::TimeZone;

use super::JsonFormat::{self, Canonical, Legacy, Relaxed};
use crate::codec::dates;
use crate::codec::text::is_unprintable;
use crate::value::{Number, Tag, View};

pub(crate) fn write(out: &mut String, value: View<'_>, format: JsonFormat, zone: &TimeZone) {
    // Writing to a `String` cannot fail.
    let _ = Writer { out, format, zone }.value(value);
}

/// A value for a message: relaxed, and cut short if long.
pub(crate) fn show(value: View<'_>) -> String {
    const MAX_CHARACTERS: usize = 80;
    if let Some(id) = value.as_object_id() {
        return id.to_hex();
    }
    let mut text = String::new();
    match value
        .as_millis()
        .and_then(|millis| dates::show(millis, &TimeZone::UTC))
    {
        Some(date) => text = date,
        None => write(&mut text, value, Relaxed, &TimeZone::UTC),
    }
    if let Some((end, _)) = text.char_indices().nth(MAX_CHARACTERS) {
        text.replace_range(end.., "…");
    }
    text
}

struct Quoted<'a>(&'a [u8]);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        quote(f, self.0)
    }
}

fn quote(out: &mut impl Write, text: &[u8]) -> fmt::Result {
    let text = String::from_utf8_lossy(text);
    let mut rest = &*text;
    out.write_char('"')?;
    while let Some(at) = rest
        .bytes()
        .position(|byte| !matches!(byte, b' '..=b'~') || byte == b'"' || byte == b'\\')
    {
        out.write_str(&rest[..at])?;
        let mut characters = rest[at..].chars();
        match characters.next().unwrap_or_default() {
            special @ ('"' | '\\') => write!(out, "\\{special}")?,
            '\n' => out.write_str("\\n")?,
            '\r' => out.write_str("\\r")?,
            '\t' => out.write_str("\\t")?,
            control if is_unprintable(control) => write!(out, "\\u{:04x}", control as u32)?,
            other => out.write_char(other)?,
        }
        rest = characters.as_str();
    }
    out.write_str(rest)?;
    out.write_char('"')
}

struct Writer<'a> {
    out: &'a mut String,
    format: JsonFormat,
    zone: &'a TimeZone,
}

impl Writer<'_> {
    fn value(&mut self, value: View<'_>) -> fmt::Result {
        let text = Quoted(value.text().unwrap_or_default());
        match value.tag {
            Tag::EmbeddedDocument | Tag::Array => self.container(value),
            Tag::String => quote(self.out, text.0),
            Tag::Boolean => write!(self.out, "{}", value.as_bool() == Some(true)),
            Tag::Null => self.out.write_str("null"),
            Tag::Symbol => write!(self.out, r#"{{"$symbol":{text}}}"#),
            Tag::JavaScriptCode => write!(self.out, r#"{{"$code":{text}}}"#),
            Tag::Undefined => self.out.write_str(r#"{"$undefined":true}"#),
            Tag::MinKey => self.out.write_str(r#"{"$minKey":1}"#),
            Tag::MaxKey => self.out.write_str(r#"{"$maxKey":1}"#),
            _ => self.compound(value).unwrap_or(Err(fmt::Error)),
        }
    }

    fn container(&mut self, value: View<'_>) -> fmt::Result {
        self.out.push(if value.is_doc() { '{' } else { '[' });
        for (index, (key, child)) in value.entries().enumerate() {
            if index > 0 {
                self.out.push(',');
            }
            if value.is_doc() {
                quote(self.out, key)?;
                self.out.push(':');
            }
            self.value(child)?;
        }
        self.out.write_char(if value.is_doc() { '}' } else { ']' })
    }

    /// `None` if the bytes are not what their tag says.
    fn compound(&mut self, value: View<'_>) -> Option<fmt::Result> {
        Some(match (value.tag, self.format) {
            (Tag::ObjectId, _) => write!(self.out, r#"{{"$oid":"{}"}}"#, value.as_object_id()?),
            (Tag::DateTime, _) => self.date(value.as_millis()?),
            (Tag::Timestamp, _) => {
                let both = u64::from_le_bytes(value.fixed()?);
                write!(
                    self.out,
                    r#"{{"$timestamp":{{"t":{},"i":{}}}}}"#,
                    both >> 32,
                    both as u32
                )
            }
            (Tag::Binary, format) => {
                let (subtype, data) = value.as_binary()?;
                let data = BASE64_STANDARD.encode(data);
                match format {
                    Legacy => write!(
                        self.out,
                        r#"{{"$binary":"{data}","$type":"{subtype:02x}"}}"#
                    ),
                    _ => write!(
                        self.out,
                        r#"{{"$binary":{{"base64":"{data}","subType":"{subtype:02x}"}}}}"#
                    ),
                }
            }
            (Tag::RegularExpression, format) => {
                let (pattern, options) = value.as_regex()?;
                let pattern = Quoted(pattern);
                let options = Quoted(options);
                match format {
                    Legacy => write!(self.out, r#"{{"$regex":{pattern},"$options":{options}}}"#),
                    _ => write!(
                        self.out,
                        r#"{{"$regularExpression":{{"pattern":{pattern},"options":{options}}}}}"#
                    ),
                }
            }
            (Tag::DbPointer, _) => {
                let (name, id) = value.as_db_pointer()?;
                write!(
                    self.out,
                    r#"{{"$dbPointer":{{"$ref":{},"$id":{{"$oid":"{id}"}}}}}}"#,
                    Quoted(name.text()?)
                )
            }
            (Tag::JavaScriptCodeWithScope, _) => {
                let (code, scope) = value.as_scoped_code()?;
                write!(self.out, r#"{{"$code":{},"$scope":"#, Quoted(code.text()?))
                    .and_then(|()| self.value(scope))
                    .and_then(|()| self.out.write_char('}'))
            }
            (tag, _) => self.number(tag, value.as_number()?),
        })
    }

    fn number(&mut self, tag: Tag, number: Number) -> fmt::Result {
        match (number, tag, self.format) {
            (Number::Int(int), Tag::Int32, Canonical) => {
                write!(self.out, r#"{{"$numberInt":"{int}"}}"#)
            }
            (Number::Int(int), Tag::Int64, Canonical | Legacy) => {
                write!(self.out, r#"{{"$numberLong":"{int}"}}"#)
            }
            (Number::Int(int), ..) => self.out.write_str(itoa::Buffer::new().format(int)),
            (Number::Decimal(decimal), ..) => {
                write!(self.out, r#"{{"$numberDecimal":"{decimal}"}}"#)
            }
            (Number::Double(double), _, Relaxed | Legacy) if double.is_finite() => {
                write!(self.out, "{double:?}")
            }
            (Number::Double(double), ..) => {
                let text = format!("{double:?}")
                    .replace("inf", "Infinity")
                    .replace('e', "E+")
                    .replace("+-", "-");
                write!(self.out, r#"{{"$numberDouble":"{text}"}}"#)
            }
        }
    }

    fn date(&mut self, millis: i64) -> fmt::Result {
        // The specification allows text only from 1970 to 9999.
        if self.format == Relaxed
            && millis >= 0
            && let Some(text) = dates::show(millis, self.zone)
        {
            write!(self.out, r#"{{"$date":"{text}"}}"#)
        } else if self.format == Legacy {
            write!(self.out, r#"{{"$date":{millis}}}"#)
        } else {
            write!(self.out, r#"{{"$date":{{"$numberLong":"{millis}"}}}}"#)
        }
    }
}
