//! `$jsonSchema`: MongoDB's part of JSON Schema, draft 4.

use std::cmp::Ordering;
use std::collections::HashSet;

use super::node::{every, some};
use crate::query::error::{Result, invalid, require};
use crate::query::number::Numeric;
use crate::query::operand::{self, wrong};
use crate::query::pattern::Pattern;
use crate::query::type_names::{NUMBER_TYPES, type_named};
use crate::value::{Key, Tag, Value, View, key_of};

/// A value must pass all the rules. A rule about one type lets values of other types pass.
#[derive(Debug, Clone)]
pub(in crate::query) struct JsonSchema(Vec<Rule>);

#[derive(Debug, Clone)]
enum Rule {
    Types(Vec<Tag>),
    OneOfValues(HashSet<Key>),
    All(Vec<JsonSchema>),
    Any(Vec<JsonSchema>),
    ExactlyOne(Vec<JsonSchema>),
    Not(JsonSchema),
    /// A number must lie on this side of the limit.
    Limit {
        limit: Numeric,
        side: Ordering,
        is_exclusive: bool,
    },
    MultipleOf(Numeric),
    /// Of text, of a list or of a dict.
    Length(Tag, std::ops::RangeInclusive<u64>),
    Pattern(Pattern),
    /// The items from `start` on, or only the one there.
    Items {
        start: usize,
        count: usize,
        schema: JsonSchema,
    },
    UniqueItems,
    Required(Vec<String>),
    Property(String, JsonSchema),
    PropertiesLike(Pattern, JsonSchema),
    OtherProperties {
        names: Vec<String>,
        patterns: Vec<Pattern>,
        schema: JsonSchema,
    },
    /// Holds for a dict that has the key.
    Dependency(String, JsonSchema),
}

impl JsonSchema {
    pub fn parse(schema: View<'_>) -> Result<JsonSchema> {
        let mut rules = Vec::new();
        for (keyword, value) in operand::doc("$jsonSchema", schema)?.fields() {
            read_keyword(&keyword, value, schema, &mut rules)?;
        }
        Ok(JsonSchema(rules))
    }

    pub fn accepts(&self, value: View<'_>) -> Result<bool> {
        every(&self.0, |rule| rule.accepts(value))
    }
}

fn read_keyword(
    keyword: &str,
    value: View<'_>,
    schema: View<'_>,
    rules: &mut Vec<Rule>,
) -> Result<()> {
    match keyword {
        "title" | "description" => {
            operand::text(keyword, value)?;
        }
        "type" | "bsonType" => {
            require!(
                schema.get("type").is_none() || schema.get("bsonType").is_none(),
                "a schema cannot have both `type` and `bsonType`"
            );
            rules.push(Rule::Types(read_types(keyword, value)?));
        }
        "enum" => {
            let keys: HashSet<Key> = operand::list(keyword, value)?
                .items()
                .map(unordered_key)
                .collect();
            require!(
                !keys.is_empty() && keys.len() == value.items().count(),
                "`enum` needs one or more values, without repeats"
            );
            rules.push(Rule::OneOfValues(keys));
        }
        "allOf" => rules.push(Rule::All(read_schemas(keyword, value)?)),
        "anyOf" => rules.push(Rule::Any(read_schemas(keyword, value)?)),
        "oneOf" => rules.push(Rule::ExactlyOne(read_schemas(keyword, value)?)),
        "not" => rules.push(Rule::Not(JsonSchema::parse(value)?)),
        "minimum" => rules.push(read_limit(
            keyword,
            value,
            Ordering::Greater,
            schema.get("exclusiveMinimum"),
        )?),
        "maximum" => rules.push(read_limit(
            keyword,
            value,
            Ordering::Less,
            schema.get("exclusiveMaximum"),
        )?),
        "exclusiveMinimum" => {
            require!(
                schema.get("minimum").is_some(),
                "`{keyword}` needs `minimum`"
            );
        }
        "exclusiveMaximum" => {
            require!(
                schema.get("maximum").is_some(),
                "`{keyword}` needs `maximum`"
            );
        }
        "multipleOf" => {
            let unit = Numeric::of(value).filter(|unit| unit.compare_to(0).is_gt());
            rules.push(Rule::MultipleOf(
                unit.ok_or_else(|| wrong(keyword, "a number above 0", value))?,
            ));
        }
        "minLength" => rules.push(Rule::Length(
            Tag::String,
            operand::count(keyword, value)?..=u64::MAX,
        )),
        "maxLength" => rules.push(Rule::Length(
            Tag::String,
            0..=operand::count(keyword, value)?,
        )),
        "minItems" => rules.push(Rule::Length(
            Tag::Array,
            operand::count(keyword, value)?..=u64::MAX,
        )),
        "maxItems" => rules.push(Rule::Length(
            Tag::Array,
            0..=operand::count(keyword, value)?,
        )),
        "minProperties" => rules.push(Rule::Length(
            Tag::EmbeddedDocument,
            operand::count(keyword, value)?..=u64::MAX,
        )),
        "maxProperties" => rules.push(Rule::Length(
            Tag::EmbeddedDocument,
            0..=operand::count(keyword, value)?,
        )),
        "pattern" => rules.push(Rule::Pattern(Pattern::new(
            operand::text(keyword, value)?.as_bytes(),
            b"",
        )?)),
        "uniqueItems" => {
            if operand::flag(keyword, value)? {
                rules.push(Rule::UniqueItems);
            }
        }
        "items" if value.is_list() => {
            for (start, item) in value.items().enumerate() {
                rules.push(Rule::Items {
                    start,
                    count: 1,
                    schema: JsonSchema::parse(item)?,
                });
            }
        }
        "items" => rules.push(Rule::Items {
            start: 0,
            count: usize::MAX,
            schema: JsonSchema::parse(value)?,
        }),
        "additionalItems" => {
            let rest = read_schema_or_flag(value)?;
            if let Some(items) = schema.get("items").filter(|items| items.is_list()) {
                rules.push(Rule::Items {
                    start: items.items().count(),
                    count: usize::MAX,
                    schema: rest,
                });
            }
        }
        "required" => rules.push(Rule::Required(read_names(keyword, value)?)),
        "properties" => {
            for (name, property) in operand::doc(keyword, value)?.fields() {
                rules.push(Rule::Property(name.into(), JsonSchema::parse(property)?));
            }
        }
        "patternProperties" => {
            for (source, property) in operand::doc(keyword, value)?.entries() {
                rules.push(Rule::PropertiesLike(
                    Pattern::new(source, b"")?,
                    JsonSchema::parse(property)?,
                ));
            }
        }
        "additionalProperties" => {
            let named = schema.get("properties").unwrap_or(View::EMPTY_DOC);
            let like = schema.get("patternProperties").unwrap_or(View::EMPTY_DOC);
            rules.push(Rule::OtherProperties {
                names: named.fields().map(|(name, _)| name.into()).collect(),
                patterns: like
                    .entries()
                    .map(|(source, _)| Pattern::new(source, b""))
                    .collect::<Result<_>>()?,
                schema: read_schema_or_flag(value)?,
            });
        }
        "dependencies" => {
            for (name, needs) in operand::doc(keyword, value)?.fields() {
                let needs = if needs.is_doc() {
                    JsonSchema::parse(needs)?
                } else {
                    JsonSchema(vec![Rule::Required(read_names(keyword, needs)?)])
                };
                rules.push(Rule::Dependency(name.into(), needs));
            }
        }
        _ => return Err(invalid!("`{keyword}` is not a keyword of `$jsonSchema`")),
    }
    Ok(())
}

fn read_types(keyword: &str, value: View<'_>) -> Result<Vec<Tag>> {
    let mut tags = Vec::new();
    for name in read_names(keyword, Value::list(operand::one_or_many(value)).view())? {
        match (keyword, &*name) {
            (_, "number") => tags.extend(NUMBER_TYPES),
            ("type", "boolean") => tags.push(Tag::Boolean),
            ("bsonType", _) | (_, "object" | "array" | "string" | "null") => {
                tags.push(
                    type_named(Value::from(&*name).view())
                        .ok_or_else(|| invalid!("{name:?} is not a BSON type"))?,
                );
            }
            _ => {
                return Err(invalid!(
                    "{name:?} is not a JSON type that `$jsonSchema` has"
                ));
            }
        }
    }
    Ok(tags)
}

fn read_names(keyword: &str, list: View<'_>) -> Result<Vec<String>> {
    let mut names = Vec::new();
    for item in operand::list(keyword, list)?.items() {
        let name = operand::text(keyword, item)?.to_owned();
        require!(!names.contains(&name), "`{keyword}` has {name:?} twice");
        names.push(name);
    }
    require!(!names.is_empty(), "`{keyword}` needs at least one name");
    Ok(names)
}

fn read_schemas(keyword: &str, list: View<'_>) -> Result<Vec<JsonSchema>> {
    require!(
        list.is_list() && !list.is_empty(),
        "`{keyword}` needs a list of one or more schemas"
    );
    list.items().map(JsonSchema::parse).collect()
}

fn read_schema_or_flag(value: View<'_>) -> Result<JsonSchema> {
    match value.as_bool() {
        Some(true) => Ok(JsonSchema(Vec::new())),
        Some(false) => Ok(JsonSchema(vec![Rule::Types(Vec::new())])),
        None => JsonSchema::parse(value),
    }
}

fn read_limit(
    keyword: &str,
    value: View<'_>,
    side: Ordering,
    exclusive: Option<View<'_>>,
) -> Result<Rule> {
    Ok(Rule::Limit {
        limit: Numeric::of(value).ok_or_else(|| wrong(keyword, "a number", value))?,
        side,
        is_exclusive: exclusive.map_or(Ok(false), |flag| {
            operand::flag("exclusiveMinimum and exclusiveMaximum", flag)
        })?,
    })
}

/// A key that the order of a dict's fields does not change.
fn unordered_key(value: View<'_>) -> Key {
    key_of(with_sorted_keys(value).view())
}

fn with_sorted_keys(value: View<'_>) -> Value {
    if !value.is_container() {
        return value.to_value();
    }
    let mut entries: Vec<_> = value
        .entries()
        .map(|(key, child)| (key, with_sorted_keys(child)))
        .collect();
    if value.is_list() {
        return Value::list(entries.iter().map(|(_, item)| item.view()));
    }
    entries.sort_by_key(|(key, _)| *key);
    Value::from_entries(entries.iter().map(|(key, child)| (key, child.view())))
}

/// A name with dots is a path through dicts.
fn property<'a>(doc: View<'a>, name: &str) -> Option<View<'a>> {
    name.split('.').try_fold(doc, |value, part| value.get(part))
}

fn is_like(pattern: &Pattern, key: &[u8]) -> Result<bool> {
    pattern.matches(Value::text(Tag::String, key).view())
}

impl Rule {
    fn accepts(&self, value: View<'_>) -> Result<bool> {
        let list = if value.is_list() {
            value
        } else {
            View::EMPTY_LIST
        };
        let doc = if value.is_doc() {
            value
        } else {
            View::EMPTY_DOC
        };
        Ok(match self {
            Rule::Types(tags) => tags.contains(&value.tag),
            Rule::OneOfValues(keys) => keys.contains(&unordered_key(value)),
            Rule::All(schemas) => every(schemas, |schema| schema.accepts(value))?,
            Rule::Any(schemas) => some(schemas, |schema| schema.accepts(value))?,
            Rule::ExactlyOne(schemas) => {
                let mut count = 0;
                for schema in schemas {
                    count += usize::from(schema.accepts(value)?);
                }
                count == 1
            }
            Rule::Not(schema) => !schema.accepts(value)?,
            Rule::Limit {
                limit,
                side,
                is_exclusive,
            } => Numeric::of(value).is_none_or(|number| match number.compare(*limit) {
                Ordering::Equal => !is_exclusive,
                order => order == *side && !number.is_nan() && !limit.is_nan(),
            }),
            Rule::MultipleOf(unit) => Numeric::of(value)
                .is_none_or(|number| number.to_decimal().remainder(unit.to_decimal()).is_zero()),
            Rule::Length(tag, _) if value.tag != *tag => true,
            Rule::Length(_, range) => {
                let length = value
                    .as_str()
                    .map_or_else(|| value.items().count(), |text| text.chars().count());
                range.contains(&(length as u64))
            }
            Rule::Pattern(pattern) => value.tag != Tag::String || pattern.matches(value)?,
            Rule::Items {
                start,
                count,
                schema,
            } => every(list.items().skip(*start).take(*count), |item| {
                schema.accepts(item)
            })?,
            Rule::UniqueItems => {
                let mut seen = HashSet::new();
                list.items().all(|item| seen.insert(unordered_key(item)))
            }
            Rule::Required(names) => {
                !value.is_doc() || names.iter().all(|name| property(doc, name).is_some())
            }
            Rule::Property(name, schema) => {
                every(property(doc, name), |field| schema.accepts(field))?
            }
            Rule::PropertiesLike(pattern, schema) => every(doc.entries(), |(key, field)| {
                Ok(!is_like(pattern, key)? || schema.accepts(field)?)
            })?,
            Rule::OtherProperties {
                names,
                patterns,
                schema,
            } => every(doc.entries(), |(key, field)| {
                let is_named = names.iter().any(|name| name.as_bytes() == key);
                Ok(is_named
                    || some(patterns, |pattern| is_like(pattern, key))?
                    || schema.accepts(field)?)
            })?,
            Rule::Dependency(name, schema) => {
                property(doc, name).is_none() || schema.accepts(value)?
            }
        })
    }
}
