//! YAML into a tree that knows its places. Only this module uses the YAML crate.

use std::fmt;

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess};
use serde_saphyr::Spanned;

use super::{Codec, CodecError, json};
use crate::limits::MAX_DEPTH;
use crate::value::{Builder, Flaw, Value, View};

/// Line and column, from 1. Zero for a value that had no text.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    pub line: u64,
    pub column: u64,
}

#[derive(Debug, Clone)]
pub(crate) struct Node {
    pub at: Position,
    pub shape: Shape,
}

#[derive(Debug, Clone)]
pub(crate) enum Shape {
    Scalar(Value),
    List(Vec<Node>),
    Map(Vec<Entry>),
}

#[derive(Debug, Clone)]
pub(crate) struct Entry {
    pub key: String,
    pub at: Position,
    pub value: Node,
}

/// What aliases may add to a file, in values and in bytes.
const MAX_ALIAS_EVENTS: usize = 500_000;
const MAX_ALIAS_BYTES: usize = 32 * 1024 * 1024;
/// A schema spends up to three levels on each level of a document.
const MAX_YAML_DEPTH: usize = 3 * MAX_DEPTH + 10;

/// A little under 2^63. Only from here on is it worth looking at how a number was written.
const NEAR_INTEGER_LIMIT: f64 = 9e18;

/// The parser reports its limits as Rust values, or by the names of its own settings.
fn in_our_words(message: &str) -> String {
    if message.contains("breached: Depth") || message.contains("recursion limit") {
        format!("YAML nested more than {MAX_YAML_DEPTH} levels deep")
    } else if message.contains("too large or too complex") {
        format!(
            "YAML too large or too complex: aliases may add {MAX_ALIAS_EVENTS} values and 32 MiB"
        )
    } else {
        message.into()
    }
}

/// Options under which no value changes, and only aliases and nesting are limited.
fn parser_options(text_bytes: usize) -> serde_saphyr::Options {
    let mut options = serde_saphyr::options! {
        strict_booleans: true,
        leading_zero_numbers_as_strings: true,
        allow_numeric_underscores: false,
        reject_unsupported_tags: true,
        non_finite_float_policy: serde_saphyr::NonFiniteFloatPolicy::PassThrough,
        with_snippet: false,
    };
    options.alias_limits.max_total_replayed_events = MAX_ALIAS_EVENTS;

    let budget = options.budget.get_or_insert_default();
    budget.enforce_alias_anchor_ratio = false;
    budget.max_depth = MAX_YAML_DEPTH;
    budget.flow_nesting_limit = MAX_YAML_DEPTH;
    budget.max_total_scalar_bytes = text_bytes + MAX_ALIAS_BYTES;

    // More than the text can hold without aliases.
    let plenty = 2 * text_bytes + MAX_ALIAS_EVENTS;
    budget.max_events = plenty;
    budget.max_nodes = plenty;
    budget.max_documents = plenty;
    budget.max_aliases = plenty;
    budget.max_anchors = plenty;
    budget.max_merge_keys = plenty;
    options
}

/// Each document of a YAML stream. `lines_before` shifts the reported lines.
pub(crate) fn parse(text: &str, lines_before: u64) -> Result<Vec<Node>, CodecError> {
    let parsed = stacker::maybe_grow(1 << 20, 8 << 20, || {
        serde_saphyr::from_multiple_with_options(text, parser_options(text.len()))
    });
    let mut nodes: Vec<Node> = parsed.map_err(|error| {
        let message = error.render_with_formatter(&serde_saphyr::UserMessageFormatter);
        let cause = CodecError::new(in_our_words(
            message.split(" at line ").next().unwrap_or(&message),
        ));
        match error.location() {
            Some(at) => cause.at_column(at.line() + lines_before, at.column()),
            None => cause,
        }
    })?;

    let lines: Vec<&str> = text.lines().collect();
    for node in &mut nodes {
        node.settle(&lines, lines_before)?;
    }
    Ok(nodes)
}

/// The integer that is written at `at`, if it does not fit in 64 bits.
fn oversized_integer(lines: &[&str], at: Position) -> Option<String> {
    let line = lines.get((at.line as usize).checked_sub(1)?)?;
    let word: String = line
        .chars()
        .skip((at.column as usize).saturating_sub(1))
        .take_while(|c| c.is_ascii_alphanumeric() || "+-.".contains(*c))
        .collect();
    let digits = word.trim_start_matches(['-', '+']);
    let is_integer = !word.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    (is_integer && word.parse::<i64>().is_err()).then_some(word)
}

impl Node {
    /// A tree without places, for a schema that was built in code.
    pub fn from_value(value: View<'_>) -> Node {
        let at = Position::default();
        let shape = if value.is_doc() {
            let entries = value.fields().map(|(key, child)| Entry {
                key: key.into(),
                at,
                value: Node::from_value(child),
            });
            Shape::Map(entries.collect())
        } else if value.is_list() {
            Shape::List(value.items().map(Node::from_value).collect())
        } else {
            Shape::Scalar(value.to_value())
        };
        Node { at, shape }
    }

    /// Shifts lines, and refuses an integer that the parser rounded to a float.
    fn settle(&mut self, lines: &[&str], lines_before: u64) -> Result<(), CodecError> {
        let written_at = self.at;
        self.at.line += lines_before;
        match &mut self.shape {
            Shape::List(items) => {
                for item in items {
                    item.settle(lines, lines_before)?;
                }
            }
            Shape::Map(entries) => {
                for entry in entries {
                    entry.at.line += lines_before;
                    entry.value.settle(lines, lines_before)?;
                }
            }
            Shape::Scalar(value) => {
                if let Some(number) = value.view().as_number()
                    && number.to_f64().abs() >= NEAR_INTEGER_LIMIT
                    && let Some(digits) = oversized_integer(lines, written_at)
                {
                    return Err(self.fault(json::too_large(&digits)));
                }
            }
        }
        Ok(())
    }

    fn fault(&self, message: impl fmt::Display) -> CodecError {
        CodecError::new(message).at_column(self.at.line, self.at.column)
    }

    pub fn scalar(&self) -> Option<View<'_>> {
        if let Shape::Scalar(value) = &self.shape {
            Some(value.view())
        } else {
            None
        }
    }

    pub fn as_str(&self) -> Option<&str> {
        self.scalar()?.as_str()
    }

    pub fn as_map(&self) -> Option<&[Entry]> {
        if let Shape::Map(entries) = &self.shape {
            Some(entries)
        } else {
            None
        }
    }

    pub fn as_list(&self) -> Option<&[Node]> {
        if let Shape::List(items) = &self.shape {
            Some(items)
        } else {
            None
        }
    }

    pub fn get(&self, key: &str) -> Option<&Node> {
        self.as_map()?
            .iter()
            .find(|entry| entry.key == key)
            .map(|entry| &entry.value)
    }

    /// The value, with Extended JSON such as `{$date: …}` read as it is in a JSON file.
    pub fn to_value(&self, codec: &Codec) -> Result<Value, CodecError> {
        let value = self.build(codec)?;
        if crate::value::depth(value.view()) > MAX_DEPTH {
            return Err(self.fault(Flaw::TooDeep(MAX_DEPTH)));
        }
        Ok(value)
    }

    fn build(&self, codec: &Codec) -> Result<Value, CodecError> {
        match &self.shape {
            Shape::Scalar(value) => Ok(value.clone()),
            Shape::List(items) => {
                let items = items
                    .iter()
                    .map(|item| item.build(codec))
                    .collect::<Result<Vec<_>, _>>()?;
                Ok(Value::list(items.iter().map(Value::view)))
            }
            Shape::Map(entries) => {
                let mut document = Builder::doc();
                for entry in entries {
                    document.put(&entry.key, entry.value.build(codec)?.view());
                }
                let document = document.finish();
                let unwrapped = json::unwrap(document.view(), super::JsonSyntax::Lenient, codec)
                    .map_err(|message| self.fault(message))?;
                Ok(unwrapped.unwrap_or(document))
            }
        }
    }
}

fn position<T>(spanned: &Spanned<T>) -> Position {
    Position {
        line: spanned.referenced.line(),
        column: spanned.referenced.column(),
    }
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let spanned = stacker::maybe_grow(256 << 10, 4 << 20, || {
            Spanned::<Shape>::deserialize(deserializer)
        })?;
        Ok(Node {
            at: position(&spanned),
            shape: spanned.value,
        })
    }
}

impl<'de> Deserialize<'de> for Shape {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ShapeVisitor)
    }
}

struct ShapeVisitor;

impl<'de> de::Visitor<'de> for ShapeVisitor {
    type Value = Shape;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value that BSON can hold")
    }

    fn visit_unit<E>(self) -> Result<Shape, E> {
        Ok(Shape::Scalar(Value::null()))
    }

    fn visit_none<E>(self) -> Result<Shape, E> {
        Ok(Shape::Scalar(Value::null()))
    }

    fn visit_bool<E>(self, flag: bool) -> Result<Shape, E> {
        Ok(Shape::Scalar(flag.into()))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Shape, E> {
        Ok(Shape::Scalar(Value::int(number)))
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Shape, E> {
        self.visit_i64(
            number
                .try_into()
                .map_err(|_| E::custom(json::too_large(&number.to_string())))?,
        )
    }

    fn visit_u128<E: de::Error>(self, number: u128) -> Result<Shape, E> {
        Err(E::custom(json::too_large(&number.to_string())))
    }

    fn visit_i128<E: de::Error>(self, number: i128) -> Result<Shape, E> {
        Err(E::custom(json::too_large(&number.to_string())))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Shape, E> {
        Ok(Shape::Scalar(number.into()))
    }

    fn visit_str<E>(self, text: &str) -> Result<Shape, E> {
        Ok(Shape::Scalar(text.into()))
    }

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Shape, E> {
        Ok(Shape::Scalar(Value::binary(0, bytes)))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Shape, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = access.next_element()? {
            items.push(item);
        }
        Ok(Shape::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Shape, A::Error> {
        let mut entries = Vec::new();
        while let Some(key) = access.next_key::<Spanned<String>>()? {
            if key.value.contains('\0') {
                return Err(de::Error::custom(Flaw::NulInKey(key.value)));
            }
            entries.push(Entry {
                at: position(&key),
                key: key.value,
                value: access.next_value()?,
            });
        }
        Ok(Shape::Map(entries))
    }
}
