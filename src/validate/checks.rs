//! The options that constrain a value of the right type.

use std::cmp::Ordering;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::ControlFlow::Continue;

use super::ViolationCode as Code;
use super::walk::{Report, Trail, found};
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
    let mut refuse = |code, expected: &dyn Fn() -> String| {
        report.report(trail, code, || (expected(), found(value)))
    };
    let show = |bound: &Value| json::show(bound.view());
    match check {
        Check::NotBlank if length(value).is_some_and(|(length, _)| length == 0) => {
            refuse(Code::Blank, &|| "a value that is not empty".into())
        }
        Check::Choices(choices) if !is_among(value, choices) => refuse(Code::Choice, &|| {
            format!(
                "one of {}",
                choices.iter().map(show).collect::<Vec<_>>().join(", ")
            )
        }),
        Check::Min(bound) if !against(value, bound).is_some_and(Ordering::is_ge) => {
            refuse(Code::Min, &|| format!("at least {}", show(bound)))
        }
        Check::Max(bound) if !against(value, bound).is_some_and(Ordering::is_le) => {
            refuse(Code::Max, &|| format!("at most {}", show(bound)))
        }
        // No text has more than four bytes for each character.
        Check::MinLength(min)
            if value
                .text()
                .is_some_and(|text| text.len().div_ceil(4) >= *min) =>
        {
            Continue(())
        }
        Check::MinLength(min) => match length(value).filter(|(length, _)| length < min) {
            Some((length, unit)) => report.report(trail, Code::MinLength, || {
                (format!("at least {min} {unit}"), length.to_string())
            }),
            None => Continue(()),
        },
        // Nor more characters than bytes.
        Check::MaxLength(max) if value.text().is_some_and(|text| text.len() <= *max) => {
            Continue(())
        }
        Check::MaxLength(max) => match length(value).filter(|(length, _)| length > max) {
            Some((length, unit)) => report.report(trail, Code::MaxLength, || {
                (format!("at most {max} {unit}"), length.to_string())
            }),
            None => Continue(()),
        },
        Check::Pattern(pattern) if !value.text().is_some_and(|text| pattern.is_match(text)) => {
            refuse(Code::Pattern, &|| format!("text that matches `{pattern}`"))
        }
        Check::Format(format)
            if !value
                .text()
                .and_then(|text| std::str::from_utf8(text).ok())
                .is_some_and(|text| has_format(text, *format)) =>
        {
            refuse(Code::Format, &|| {
                format!("text in the format `{}`", format.word())
            })
        }
        Check::Subtype(subtype) if value.binary().is_none_or(|(ours, _)| ours != *subtype) => {
            refuse(Code::Subtype, &|| format!("binary subtype {subtype}"))
        }
        Check::Id if !is_id(value) => refuse(Code::Id, &|| {
            "an id that is no list or pattern and has no `$` key".into()
        }),
        Check::Validator(name, validator) => match validator(&value.to_bson()) {
            Ok(()) => Continue(()),
            Err(why) => refuse(Code::Validator, &|| {
                format!("what `{name}` accepts ({why})")
            }),
        },
        _ => Continue(()),
    }
}

#[inline]
fn length<'a>(value: impl Input<'a>) -> Option<(usize, &'static str)> {
    if let Some(text) = value.text() {
        return Some((
            text.iter().filter(|&&byte| byte & 0xC0 != 0x80).count(),
            "characters",
        ));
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

fn has_format(text: &str, format: Format) -> bool {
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
