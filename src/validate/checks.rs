//! The options that constrain a value of the right type.

use std::cmp::Ordering;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::ControlFlow::Continue;

use super::ViolationCode as Code;
use super::report::{Report, Trail, found};
use crate::codec::{DbRef, json};
use crate::schema::{Check, Format};
use crate::value::input::{Flow, Input, same_bytes};
use crate::value::{Tag, Value, View, compare};

#[inline]
pub(super) fn apply<'a>(
    check: &Check,
    value: impl Input<'a>,
    trail: &Trail<'_>,
    report: &mut impl Report,
) -> Flow {
    // A registered function runs once, and its answer is part of the message.
    if let Check::Validator(name, validator) = check {
        return match validator(&value.to_bson()) {
            Ok(()) => Continue(()),
            Err(why) => report.report(trail, Code::Validator, || {
                (format!("what `{name}` accepts ({why})"), found(value))
            }),
        };
    }
    if let Check::ItemKey(key) = check {
        return super::items::check_keys(key, value, trail, report);
    }
    match broken(check, value) {
        Some(code) => report.report(trail, code, || describe(check, value)),
        None => Continue(()),
    }
}

/// The kind of violation, if `value` fails the check.
#[inline(always)]
fn broken<'a>(check: &Check, value: impl Input<'a>) -> Option<Code> {
    match check {
        Check::NotBlank if is_shorter(value, 1) => Some(Code::Blank),
        Check::Choices(choices) if !is_among(value, choices) => Some(Code::Choice),
        Check::Min(bound) if !against(value, bound).is_some_and(Ordering::is_ge) => Some(Code::Min),
        Check::Max(bound) if !against(value, bound).is_some_and(Ordering::is_le) => Some(Code::Max),
        Check::MinLength(min) if is_shorter(value, *min) => Some(Code::MinLength),
        Check::MaxLength(max) if is_longer(value, *max) => Some(Code::MaxLength),
        Check::Pattern(pattern) if !value.text().is_some_and(|text| pattern.is_match(text)) => {
            Some(Code::Pattern)
        }
        Check::Format(format) if !value.text().is_some_and(|text| has_format(text, *format)) => {
            Some(Code::Format)
        }
        Check::Subtype(subtype) if value.binary().is_none_or(|(ours, _)| ours != *subtype) => {
            Some(Code::Subtype)
        }
        Check::Id if !is_id(value) => Some(Code::Id),
        _ => None,
    }
}

/// What a failed check expected, and what it found.
#[cold]
fn describe<'a>(check: &Check, value: impl Input<'a>) -> (String, String) {
    let (length, unit) = length(value).unwrap_or_default();
    let expected = match check {
        Check::MinLength(min) => return (format!("at least {min} {unit}"), length.to_string()),
        Check::MaxLength(max) => return (format!("at most {max} {unit}"), length.to_string()),
        Check::NotBlank => "a value that is not empty".into(),
        Check::Choices(choices) => {
            let shown: Vec<String> = choices.iter().map(Value::view).map(json::show).collect();
            format!("one of {}", shown.join(", "))
        }
        Check::Min(bound) => format!("at least {}", json::show(bound.view())),
        Check::Max(bound) => format!("at most {}", json::show(bound.view())),
        Check::Pattern(pattern) => format!("text that matches `{pattern}`"),
        Check::Format(format) => format!("text in the format `{}`", format.word()),
        Check::Subtype(subtype) => format!("binary subtype {subtype}"),
        Check::ItemKey(key) => format!("items with a `{key}` of their own"),
        Check::Id => "an id that is no list or pattern and has no `$` key".into(),
        Check::Validator(name, _) | Check::Rule(name, _) => format!("what `{name}` accepts"),
    };
    (expected, found(value))
}

#[inline]
fn is_shorter<'a>(value: impl Input<'a>, min: usize) -> bool {
    // No character takes more than four bytes, so long text need not be counted.
    if value
        .text()
        .is_some_and(|text| text.len().div_ceil(4) >= min)
    {
        return false;
    }
    length(value).is_some_and(|(length, _)| length < min)
}

#[inline]
fn is_longer<'a>(value: impl Input<'a>, max: usize) -> bool {
    // No text has more characters than bytes.
    if value.text().is_some_and(|text| text.len() <= max) {
        return false;
    }
    length(value).is_some_and(|(length, _)| length > max)
}

#[inline]
fn length<'a>(value: impl Input<'a>) -> Option<(usize, &'static str)> {
    if let Some(text) = value.text() {
        // Every byte of UTF-8 but a continuation byte starts a character.
        let characters = text.iter().filter(|&&byte| byte & 0xC0 != 0x80).count();
        return Some((characters, "characters"));
    }
    let unit = if value.tag() == Tag::Array {
        "items"
    } else {
        "keys"
    };
    value
        .count()
        .map(|count| (count, unit))
        .or_else(|| Some((value.binary()?.1.len(), "bytes")))
}

/// `None` for NaN, which is within no bounds.
#[inline]
fn against<'a>(value: impl Input<'a>, bound: &Value) -> Option<Ordering> {
    match value.number() {
        Some(number) => (!number.is_nan()).then_some(number.compare(bound.view().as_number()?)),
        None => Some(value.millis()?.cmp(&bound.view().as_millis()?)),
    }
}

#[inline]
fn is_among<'a>(value: impl Input<'a>, choices: &[Value]) -> bool {
    let mut choices = choices.iter().map(Value::view);
    if let Some(text) = value.text() {
        return choices
            .any(|choice| Input::text(choice).is_some_and(|choice| same_bytes(choice, text)));
    }
    if let Some(number) = value.number() {
        return choices.any(|choice| {
            choice
                .as_number()
                .is_some_and(|choice| choice.compare(number).is_eq())
        });
    }
    let value = value.to_value();
    choices
        .filter(|choice| choice.tag == value.tag)
        .any(|choice| {
            compare(choice, value.view()).is_eq() || crate::value::same(choice, value.view())
        })
}

fn has_format(text: &[u8], format: Format) -> bool {
    let Ok(text) = std::str::from_utf8(text) else {
        return false;
    };
    match format {
        Format::Email => {
            let options = email_address::Options::default()
                .with_required_tld()
                .without_display_text();
            email_address::EmailAddress::parse_with_options(text, options).is_ok()
        }
        // The URL parser forgives white space, which nobody wants stored.
        Format::Url => {
            !text.contains(|c: char| c.is_whitespace() || c.is_control())
                && url::Url::parse(text).is_ok_and(|url| {
                    url.has_host() && text[url.scheme().len()..].starts_with("://")
                })
        }
        Format::Ip => text.parse::<IpAddr>().is_ok(),
        Format::Ipv4 => text.parse::<Ipv4Addr>().is_ok(),
        Format::Ipv6 => text.parse::<Ipv6Addr>().is_ok(),
    }
}

#[inline]
fn is_id<'a>(value: impl Input<'a>) -> bool {
    fn has_dollar_key(value: View<'_>) -> bool {
        let is_dbref = DbRef::parts(value).is_some();
        value
            .entries()
            .any(|(key, child)| key.starts_with(b"$") && !is_dbref || has_dollar_key(child))
    }
    match value.tag() {
        Tag::Array | Tag::RegularExpression | Tag::Undefined => false,
        Tag::EmbeddedDocument => !has_dollar_key(value.to_value().view()),
        _ => true,
    }
}
