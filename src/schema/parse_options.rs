//! Reads the options of a field.

use super::parse_field::Holder;
use super::parser::{Parser, one_or_many};
use super::*;
use crate::codec::yaml::{self, Entry, Position};
use crate::codec::{dates, json};
use crate::limits::MAX_PATTERN_BYTES;
use crate::value::{Value, compare};

pub(super) const FIELD_OPTIONS: [&str; 27] = [
    "default",
    "index",
    "traverse",
    "required",
    "nullable",
    "blank",
    "choices",
    "min",
    "max",
    "min_length",
    "max_length",
    "pattern",
    "format",
    "subtype",
    "immutable",
    "primary_key",
    "stored_as",
    "description",
    "validators",
    "range",
    "key",
    "extra",
    "filter",
    "on_delete",
    "must_exist",
    "history",
    "auto",
];

/// The type keys that an option is limited to.
fn applies_to(option: &str) -> Option<&'static [&'static str]> {
    Some(match option {
        "min" | "max" => &["int", "long", "float", "decimal", "datetime"],
        "min_length" | "max_length" => &["str", "list", "dict", "binary"],
        "pattern" | "format" => &["str"],
        "subtype" => &["binary"],
        "range" | "key" => &["list"],
        "extra" | "filter" => &["dict"],
        "on_delete" | "must_exist" => &["id"],
        "auto" => &["datetime"],
        _ => return None,
    })
}

impl Parser<'_> {
    pub(super) fn rules(&mut self, names: &yaml::Node) -> Vec<Check> {
        let known = &self.registry.rules;
        let found = one_or_many(names)
            .iter()
            .filter_map(|name| self.registered(name, known, "rule"));
        found.map(|(name, rule)| Check::Rule(name, rule)).collect()
    }

    pub(super) fn option(
        &mut self,
        node: &mut Node,
        type_key: &str,
        entry: &Entry,
        holder: Holder,
    ) {
        let option = entry.key.as_str();
        let value = &entry.value;
        if let Some(keys) = applies_to(option).filter(|keys| !keys.contains(&type_key)) {
            let instead = if matches!(option, "min" | "max") {
                format!("; for a length, use `{option}_length`")
            } else {
                String::new()
            };
            self.fault(
                entry.at,
                format!("`{option}` does not apply to `{type_key}`"),
            )
            .suggest(format!("it is for {}{instead}", keys.join(", ")));
            return;
        }

        match option {
            "stored_as" | "primary_key" | "immutable" | "history" | "auto"
                if holder != Holder::Field =>
            {
                self.fault(
                    entry.at,
                    format!("`{option}` applies only to a named field"),
                )
                .suggest("move it to the field that holds this");
            }
            "required" => node.is_required = self.flag(value) == Some(true),
            "nullable" => node.is_nullable = self.flag(value) != Some(false),
            "immutable" => node.is_immutable = self.flag(value) == Some(true),
            "must_exist" => node.must_exist = self.flag(value) == Some(true),
            "traverse" => node.is_opaque = self.flag(value) == Some(false),
            "history" => {
                node.recording = self
                    .word(value, Recording::WORDS)
                    .unwrap_or(Recording::Full)
            }
            "auto" => node.auto = self.word(value, Auto::WORDS),
            "description" => node.description = self.text(value, "text").map(str::to_owned),
            "default" => node.default = self.default(type_key, value),
            "index" => {
                let words = [
                    ("true", Some(Uniqueness::Plain)),
                    ("unique", Some(Uniqueness::Unique)),
                    ("false", None),
                ];
                node.index = self.word(value, &words).flatten();
            }
            "validators" => {
                let known = &self.registry.validators;
                let found = one_or_many(value)
                    .iter()
                    .filter_map(|name| self.registered(name, known, "validator"));
                node.checks
                    .extend(found.map(|(name, validator)| Check::Validator(name, validator)));
            }
            _ => node.checks.extend(self.check(option, type_key, value)),
        }
    }

    fn check(&mut self, option: &str, type_key: &str, value: &yaml::Node) -> Option<Check> {
        match option {
            "blank" => (!self.flag(value)?).then_some(Check::NotBlank),
            "choices" => {
                let choices = self.expect(
                    value,
                    value.as_list().filter(|list| !list.is_empty()),
                    "a list of values",
                )?;
                Some(Check::Choices(
                    choices
                        .iter()
                        .filter_map(|choice| self.literal(type_key, choice))
                        .collect(),
                ))
            }
            "min" => self.bound(type_key, value).map(Check::Min),
            "max" => self.bound(type_key, value).map(Check::Max),
            "min_length" => self.count(value, "a length").map(Check::MinLength),
            "max_length" => self.count(value, "a length").map(Check::MaxLength),
            "subtype" => self
                .count(value, "a number from 0 to 255")
                .map(Check::Subtype),
            "format" => self.word(value, Format::WORDS).map(Check::Format),
            "key" => self
                .text(value, "the name of a field")
                .map(|key| Check::ItemKey(key.into())),
            "pattern" => self.pattern(value).map(Check::Pattern),
            // The rest shape the type or the field, and were read with those.
            _ => None,
        }
    }

    /// A value for a field of `type_key`. For a decimal, 0.1 means exactly that, not the double near it.
    pub(super) fn literal(&mut self, type_key: &str, node: &yaml::Node) -> Option<Value> {
        let value = self.value(node)?;
        let view = value.view();
        let converted = match type_key {
            "decimal" => json::decimal(
                &view
                    .as_str()
                    .map_or_else(|| json::show(view), str::to_owned),
            )
            .map(Value::from),
            "datetime" => view
                .as_str()
                .and_then(|text| dates::parse_iso(text, &self.model.codec.zone).ok())
                .map(Value::date),
            _ => None,
        };
        Some(converted.unwrap_or(value))
    }

    fn bound(&mut self, type_key: &str, node: &yaml::Node) -> Option<Value> {
        let bound = self.literal(type_key, node)?;
        if type_key == "datetime" {
            let millis =
                self.expect(node, bound.view().as_millis(), "a date such as 2021-04-03")?;
            return Some(Value::date(millis));
        }
        let number = bound.view().as_number().filter(|number| !number.is_nan());
        self.expect(node, number, "a number")?;
        Some(bound)
    }

    pub(super) fn check_bounds(&mut self, node: &Node, at: Position) {
        let checks = &node.checks;
        if checks
            .iter()
            .any(|low| checks.iter().any(|high| leave_no_room(low, high)))
        {
            self.fault(at, "the minimum is above the maximum, so no value fits")
                .suggest("swap them");
        }
    }

    fn pattern(&mut self, node: &yaml::Node) -> Option<regex::bytes::Regex> {
        match compile(self.text(node, "a regular expression")?) {
            Ok(regex) => Some(regex),
            Err(cause) => {
                self.fault(node.at, format!("the pattern does not compile: {cause}"))
                    .suggest("patterns run in linear time, without look-around or back-references");
                None
            }
        }
    }

    fn default(&mut self, type_key: &str, node: &yaml::Node) -> Option<DefaultValue> {
        if let Some(name) = node.get("$call") {
            let (_, generator) = self.registered(name, &self.registry.defaults, "generator")?;
            return Some(DefaultValue::Call(generator));
        }
        match (type_key, node.as_str()) {
            ("datetime", Some("now")) => Some(DefaultValue::Now),
            ("uuid", Some("new")) => Some(DefaultValue::NewUuid),
            ("objectid", Some("new")) => Some(DefaultValue::NewObjectId),
            _ => self.literal(type_key, node).map(DefaultValue::Fixed),
        }
    }
}

fn leave_no_room(low: &Check, high: &Check) -> bool {
    match (low, high) {
        (Check::Min(min), Check::Max(max)) => compare(min.view(), max.view()).is_gt(),
        (Check::MinLength(min), Check::MaxLength(max)) => min > max,
        _ => false,
    }
}

fn compile(pattern: &str) -> Result<regex::bytes::Regex, String> {
    if pattern.len() > MAX_PATTERN_BYTES {
        return Err(format!("it is longer than {MAX_PATTERN_BYTES} bytes"));
    }
    regex::bytes::Regex::new(pattern).map_err(|error| {
        // The crate draws the pattern over several lines, and gives the cause in the last.
        let drawing = error.to_string();
        let cause = drawing.lines().last().unwrap_or_default();
        cause.trim_start_matches("error: ").to_owned()
    })
}
