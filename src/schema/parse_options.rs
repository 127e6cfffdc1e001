//! Reads the options of fields and types.

use std::collections::BTreeMap;
use std::time::Duration;

use super::parse_field::Holder;
use super::parse_type::Parser;
use super::*;
use crate::codec::yaml::{self, Entry, Position};
use crate::codec::{dates, json};
use crate::limits::MAX_PATTERN_BYTES;
use crate::value::{Value, View, compare};

pub(super) const FIELD_OPTIONS: [&str; 23] = [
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
    "extra",
    "filter",
    "on_delete",
];

/// The type keys that an option is limited to.
fn applies_to(option: &str) -> Option<&'static [&'static str]> {
    Some(match option {
        "min" | "max" => &["int", "long", "float", "decimal", "datetime"],
        "min_length" | "max_length" => &["str", "list", "dict", "binary"],
        "pattern" | "format" => &["str"],
        "subtype" => &["binary"],
        "range" => &["list"],
        "extra" | "filter" => &["dict"],
        "on_delete" => &["id"],
        _ => return None,
    })
}

impl Parser<'_> {
    pub(super) fn expect<T>(
        &mut self,
        node: &yaml::Node,
        value: Option<T>,
        what: &str,
    ) -> Option<T> {
        if value.is_none() {
            let found = node
                .to_value(&self.model.codec)
                .map_or("something else".into(), |value| json::show(value.view()));
            self.fault(node.at, format!("expected {what}, found {found}"))
                .suggest(format!("write {what}"));
        }
        value
    }

    pub(super) fn flag(&mut self, node: &yaml::Node) -> Option<bool> {
        self.expect(
            node,
            node.scalar().and_then(View::as_bool),
            "`true` or `false`",
        )
    }

    pub(super) fn text<'n>(&mut self, node: &'n yaml::Node, what: &str) -> Option<&'n str> {
        self.expect(node, node.as_str(), what)
    }

    pub(super) fn count<T: TryFrom<i64>>(&mut self, node: &yaml::Node, what: &str) -> Option<T> {
        self.expect(
            node,
            node.scalar()
                .and_then(View::as_int)
                .and_then(|int| int.try_into().ok()),
            what,
        )
    }

    pub(super) fn list<'n>(&mut self, node: &'n yaml::Node, what: &str) -> &'n [yaml::Node] {
        self.expect(node, node.as_list(), what).unwrap_or_default()
    }

    pub(super) fn map<'n>(&mut self, node: &'n yaml::Node, what: &str) -> &'n [Entry] {
        self.expect(node, node.as_map(), what).unwrap_or_default()
    }

    pub(super) fn word<T: Copy>(&mut self, node: &yaml::Node, words: &[(&str, T)]) -> Option<T> {
        let Some(scalar) = node.scalar() else {
            let words: Vec<&str> = words.iter().map(|(word, _)| *word).collect();
            return self.expect(node, None, &format!("one of {}", words.join(", ")));
        };
        let text = scalar
            .as_str()
            .map_or_else(|| json::show(scalar), str::to_owned);
        let found = words
            .iter()
            .find(|(word, _)| *word == text)
            .map(|(_, meaning)| *meaning);
        if found.is_none() {
            self.fault(node.at, format!("`{text}` is not allowed here"))
                .suggest_among(&text, words.iter().map(|(word, _)| *word));
        }
        found
    }

    pub(super) fn value(&mut self, node: &yaml::Node) -> Option<Value> {
        let value = node.to_value(&self.model.codec);
        if let Err(error) = &value {
            self.fault(node.at, error.message());
        }
        value.ok()
    }

    pub(super) fn only_keys(&mut self, entries: &[Entry], allowed: &[&str]) {
        for entry in entries
            .iter()
            .filter(|entry| !allowed.contains(&entry.key.as_str()))
        {
            self.fault(entry.at, format!("`{}` is not an option here", entry.key))
                .suggest_among(&entry.key, allowed.iter().copied());
        }
    }

    /// A fault, unless the loader was told to go on without such names.
    pub(super) fn unregistered(
        &mut self,
        name: &str,
        at: Position,
        message: String,
    ) -> Option<&mut SchemaFault> {
        if self.registry.skips_unregistered {
            if !self.model.skipped.iter().any(|known| known == name) {
                self.model.skipped.push(name.to_owned());
            }
            return None;
        }
        let fault = self.fault(at, message);
        fault.is_unregistered = true;
        Some(fault)
    }

    pub(super) fn registered<T: Clone>(
        &mut self,
        node: &yaml::Node,
        known: &BTreeMap<String, T>,
        role: &str,
    ) -> Option<(String, T)> {
        let name = self.text(node, "a function's name")?;
        if let Some(function) = known.get(name) {
            return Some((name.to_owned(), function.clone()));
        }
        let fault = self.unregistered(
            name,
            node.at,
            format!("no {role} called `{name}` is registered"),
        )?;
        match closest(name, known.keys().map(String::as_str)) {
            Some(near) => fault.suggest(format!("did you mean `{near}`?")),
            None => fault.suggest(format!("register it with `Schemas::loader().{role}(…)`")),
        };
        None
    }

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
        let (option, value) = (entry.key.as_str(), &entry.value);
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
            "stored_as" | "primary_key" | "immutable" if holder != Holder::Field => {
                self.fault(
                    entry.at,
                    format!("`{option}` applies only to a named field"),
                )
                .suggest("move it to the field that holds this");
            }
            "required" => node.is_required = self.flag(value) == Some(true),
            "nullable" => node.is_nullable = self.flag(value) != Some(false),
            "immutable" => node.is_immutable = self.flag(value) == Some(true),
            "traverse" => node.is_opaque = self.flag(value) == Some(false),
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
            "pattern" => self.pattern(value).map(Check::Pattern),
            // The rest shape the type or the field, and were read with those.
            _ => None,
        }
    }

    /// A value for a field of `type_key`. For a decimal, 0.1 means exactly that, not the double near it.
    fn literal(&mut self, type_key: &str, node: &yaml::Node) -> Option<Value> {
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
        match type_key {
            "datetime" => self
                .expect(node, bound.view().as_millis(), "a date such as 2021-04-03")
                .map(Value::date),
            _ => self
                .expect(
                    node,
                    bound.view().as_number().filter(|number| !number.is_nan()),
                    "a number",
                )
                .map(|_| bound.clone()),
        }
    }

    pub(super) fn check_bounds(&mut self, node: &Node, at: Position) {
        let is_empty = |(low, high): (&Check, &Check)| match (low, high) {
            (Check::Min(min), Check::Max(max)) => compare(min.view(), max.view()).is_gt(),
            (Check::MinLength(min), Check::MaxLength(max)) => min > max,
            _ => false,
        };
        if node
            .checks
            .iter()
            .any(|low| node.checks.iter().any(|high| is_empty((low, high))))
        {
            self.fault(at, "the minimum is above the maximum, so no value fits")
                .suggest("swap them");
        }
    }

    fn pattern(&mut self, node: &yaml::Node) -> Option<regex::bytes::Regex> {
        let pattern = self.text(node, "a regular expression")?;
        let compiled = match pattern.len() {
            0..=MAX_PATTERN_BYTES => {
                regex::bytes::Regex::new(pattern).map_err(|error| error.to_string())
            }
            _ => Err(format!("it is longer than {MAX_PATTERN_BYTES} bytes")),
        };
        let report = |error: String| {
            let cause = error
                .lines()
                .last()
                .unwrap_or_default()
                .trim_start_matches("error: ");
            self.fault(node.at, format!("the pattern does not compile: {cause}"))
                .suggest("patterns run in linear time, without look-around or back-references");
        };
        compiled.map_err(report).ok()
    }

    fn default(&mut self, type_key: &str, node: &yaml::Node) -> Option<DefaultValue> {
        match (type_key, node.as_str(), node.get("$call")) {
            (.., Some(name)) => self
                .registered(name, &self.registry.defaults, "generator")
                .map(|(_, call)| DefaultValue::Call(call)),
            ("datetime", Some("now"), _) => Some(DefaultValue::Now),
            ("uuid", Some("new"), _) => Some(DefaultValue::NewUuid),
            ("objectid", Some("new"), _) => Some(DefaultValue::NewObjectId),
            _ => self.literal(type_key, node).map(DefaultValue::Fixed),
        }
    }

    pub(super) fn write_concern(&mut self, node: &yaml::Node) -> Option<WriteConcern> {
        self.only_keys(
            node.as_map().unwrap_or_default(),
            &["w", "journal", "timeout_ms"],
        );
        let mut concern = match node.as_map().map_or(Some(node), |_| node.get("w")) {
            Some(members) if members.as_str() != Some("majority") => {
                let count = members
                    .scalar()
                    .and_then(View::as_int)
                    .and_then(|int| u32::try_from(int).ok())
                    .filter(|&count| count > 0);
                WriteConcern::members(self.expect(
                    members,
                    count,
                    "`majority` or a number from 1",
                )?)
            }
            _ => WriteConcern::majority(),
        };
        concern.journal = node.get("journal").and_then(|flag| self.flag(flag));
        concern.timeout = node
            .get("timeout_ms")
            .and_then(|millis| self.count(millis, "milliseconds"))
            .map(Duration::from_millis);
        Some(concern)
    }
}

pub(super) fn one_or_many(node: &yaml::Node) -> &[yaml::Node] {
    node.as_list().unwrap_or(std::slice::from_ref(node))
}
