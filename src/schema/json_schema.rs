//! A type as JSON Schema, or as MongoDB's `$jsonSchema`.

use bson::{Bson, Document, bson, doc};

use super::*;
use crate::codec::{JsonFormat, json};
use crate::value::{Path, Tag, Value};

/// Which JSON Schema to write.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dialect {
    /// Draft 2020-12, for documents as relaxed Extended JSON.
    Standard,
    /// The value of a `$jsonSchema` validator, for documents as they are stored.
    MongoDb,
}

/// An exported schema. It accepts everything that the type accepts.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct JsonSchema {
    /// The schema.
    pub schema: Document,
    /// What it cannot express and so lets through, each as `path: what`.
    pub omitted: Vec<String>,
}

/// `$jsonSchema` has no references, so embedded types are written out, up to this many nodes.
const MAX_NODES: usize = 20_000;
/// Each level of a document takes up to five in the schema, which must itself fit in 100.
const MAX_LEVELS: usize = 18;

pub(crate) fn export(model: &Model, id: TypeId, dialect: Dialect) -> JsonSchema {
    let mut exporter = Exporter { model, dialect, omitted: Vec::new(), embedded: vec![id], nodes: 0 };
    let root = exporter.node(model.types[id].root, &Path::default());
    let schema = if dialect == Dialect::MongoDb {
        let tombstone =
            doc! { "required": ["__active__"], "properties": { "__active__": { "enum": [false] } } };
        doc! { "anyOf": [root, tombstone] }
    } else {
        let mut schema = doc! { "$schema": "https://json-schema.org/draft/2020-12/schema", "title": &model.types[id].name };
        schema.extend(root);
        let mut definitions = Document::new();
        while let Some(&embedded) = exporter.embedded.get(definitions.len() + 1) {
            let def = &model.types[embedded];
            definitions.insert(embedded.to_string(), exporter.node(def.root, &Path::from_iter([&def.name])));
        }
        schema.extend((!definitions.is_empty()).then(|| ("$defs".to_owned(), definitions.into())));
        schema
    };
    JsonSchema { schema, omitted: exporter.omitted }
}

struct Exporter<'a> {
    model: &'a Model,
    dialect: Dialect,
    omitted: Vec<String>,
    /// The exported type, then those that need a definition (standard) or are being written out (MongoDB).
    embedded: Vec<TypeId>,
    nodes: usize,
}

impl Exporter<'_> {
    fn is_mongo(&self) -> bool {
        self.dialect == Dialect::MongoDb
    }

    fn omit(&mut self, path: &Path, what: &str) {
        let line = if path.is_root() { what.to_owned() } else { format!("{path}: {what}") };
        if !self.omitted.contains(&line) {
            self.omitted.push(line);
        }
    }

    fn typed(&self, standard: &str, mongo: &str) -> Document {
        if self.is_mongo() {
            doc! { "bsonType": mongo }
        } else {
            doc! { "type": standard }
        }
    }

    fn node(&mut self, id: NodeId, path: &Path) -> Document {
        let node = &self.model.nodes[id];
        self.nodes += 1;
        if self.nodes > MAX_NODES || path.parts().len() > MAX_LEVELS {
            self.omit(&path.parts().iter().take(MAX_LEVELS).collect(), "anything this deep");
            return Document::new();
        }
        let mut schema = self.kind(node, path);
        let mut checks: Vec<Document> =
            node.checks.iter().filter_map(|check| self.check(node, check, path)).collect();
        checks.retain(|check| {
            check.keys().any(|key| schema.contains_key(key)) || {
                schema.extend(check.clone());
                false
            }
        });
        let null = self.typed("null", "null");
        let says_type = schema.contains_key("type") || schema.contains_key("bsonType");
        checks.extend((!node.is_nullable && !says_type).then(|| doc! { "not": &null }));
        if !checks.is_empty() {
            checks.push(schema);
            schema = doc! { "allOf": checks };
        }
        if node.is_nullable && !schema.is_empty() {
            let is_typed_alone =
                says_type && !["enum", "not", "anyOf", "allOf"].iter().any(|key| schema.contains_key(key));
            match schema.iter_mut().next().filter(|_| is_typed_alone) {
                Some((_, Bson::Array(types))) => types.push("null".into()),
                Some((_, only)) => *only = bson!([only.clone(), "null"]),
                None => schema = doc! { "anyOf": [schema, null] },
            }
        }
        if node.is_immutable {
            self.omit(path, "immutable");
        }
        if node.index == Some(Uniqueness::Unique) {
            self.omit(path, "unique");
        }
        schema.extend(node.description.iter().map(|text| ("description".to_owned(), text.into())));
        schema
    }

    fn kind(&mut self, node: &Node, path: &Path) -> Document {
        match &node.kind {
            Kind::List(_) if node.is_opaque => self.typed("array", "array"),
            Kind::Dict(_) | Kind::Embed(_) | Kind::Geo(_) if node.is_opaque => self.typed("object", "object"),
            Kind::Any => Document::new(),
            Kind::Scalar(scalar) => self.scalar(*scalar, path),
            Kind::List(items) => self.list(items, path),
            Kind::Dict(dict) => self.family(dict, path),
            Kind::Embed(target) => self.embed(*target, path),
            Kind::OneOf(nodes) => {
                doc! { "anyOf": nodes.iter().map(|&node| self.node(node, path)).collect::<Vec<_>>() }
            }
            Kind::Geo(geometry) => {
                self.omit(path, "the coordinates of a geometry");
                let names =
                    Geometry::WORDS.iter().filter(|(_, kind)| geometry.is_none_or(|only| only == *kind));
                let names: Vec<&str> = names.map(|(name, _)| *name).collect();
                merged(
                    self.typed("object", "object"),
                    doc! { "required": ["type"], "properties": { "type": { "enum": names } } },
                )
            }
            Kind::Reference { target: None, .. } => {
                let shape = doc! { "required": ["$ref", "$id"], "patternProperties": { "^\\$ref$": self.typed("string", "string") } };
                merged(self.typed("object", "object"), shape)
            }
            Kind::Reference { target: Some(target), .. } => {
                let key = self.model.id_node(*target);
                let is_plain = matches!(self.model.nodes[key].kind, Kind::Any | Kind::Scalar(_));
                if !is_plain {
                    self.omit(path, "the type of the target's key");
                }
                let mut rules = vec![
                    doc! { "not": { "anyOf": [self.typed("array", "array"), merged(self.typed("object", "object"), doc! { "required": ["$ref"] })] } },
                ];
                rules.extend(is_plain.then(|| self.node(key, path)));
                doc! { "allOf": rules }
            }
            Kind::Custom(custom) => {
                self.omit(path, &format!("the registered type `{}`", custom.name));
                Document::new()
            }
        }
    }

    fn scalar(&mut self, scalar: Scalar, path: &Path) -> Document {
        match scalar {
            Scalar::Uuid => self.omit(path, "that the binary value is a UUID"),
            Scalar::Float => self.omit(path, "that an integer beyond 2^53 converts exactly"),
            Scalar::Int | Scalar::Long | Scalar::Decimal if !self.is_mongo() => {
                self.omit(path, "that 5.0 is not an integer")
            }
            _ => {}
        }
        if self.is_mongo() {
            let names: Vec<&str> = scalar.tags().iter().map(|&tag| bson_type(tag)).collect();
            return if let [only] = names[..] {
                doc! { "bsonType": only }
            } else {
                doc! { "bsonType": names }
            };
        }
        let wrapper = |key: &str| doc! { "type": "object", "required": [key] };
        match scalar {
            Scalar::Str => doc! { "type": "string" },
            Scalar::Bool => doc! { "type": "boolean" },
            Scalar::Int | Scalar::Long => doc! { "type": "integer" },
            Scalar::Float => doc! { "type": ["number", "object"], "required": ["$numberDouble"] },
            Scalar::Decimal => doc! { "type": ["integer", "object"], "required": ["$numberDecimal"] },
            Scalar::DateTime => wrapper("$date"),
            Scalar::Timestamp => wrapper("$timestamp"),
            Scalar::ObjectId | Scalar::File | Scalar::Image => wrapper("$oid"),
            Scalar::Binary | Scalar::Uuid => wrapper("$binary"),
            Scalar::Regex => wrapper("$regularExpression"),
            Scalar::Code => wrapper("$code"),
        }
    }

    fn list(&mut self, items: &Items, path: &Path) -> Document {
        let mut schema = self.typed("array", "array");
        match items {
            Items::All(item) => drop(schema.insert("items", self.node(*item, path))),
            Items::Positional(nodes) => {
                let each: Vec<Document> = nodes
                    .iter()
                    .enumerate()
                    .map(|(index, &node)| self.node(node, &path.join(index.to_string())))
                    .collect();
                schema.insert("maxItems", nodes.len() as i32);
                schema.extend((!each.is_empty()).then(|| {
                    (if self.is_mongo() { "items" } else { "prefixItems" }.to_owned(), each.into())
                }));
            }
        }
        schema
    }

    fn embed(&mut self, target: TypeId, path: &Path) -> Document {
        let known = self.embedded.iter().position(|&id| id == target);
        if !self.is_mongo() {
            self.embedded.extend(known.is_none().then_some(target));
            return doc! { "$ref": if known == Some(0) { "#".to_owned() } else { format!("#/$defs/{target}") } };
        }
        if known.is_some() {
            self.omit(path, &format!("the recursion of `{}`", self.model.types[target].name));
            return self.typed("object", "object");
        }
        self.embedded.push(target);
        let schema = self.node(self.model.types[target].root, path);
        self.embedded.pop();
        schema
    }

    fn family(&mut self, dict: &Dict, path: &Path) -> Document {
        let Some(base) = dict.class else { return self.dict(dict, path) };
        let mut members = Vec::new();
        for &member in [base].iter().chain(&self.model.types[base].descendants) {
            let name = &self.model.types[member].name;
            let class = match member == base {
                true => doc! { "properties": { CLASS_KEY: { "enum": [name, Bson::Null] } } },
                false => doc! { "properties": { CLASS_KEY: { "enum": [name] } }, "required": [CLASS_KEY] },
            };
            members.extend(
                self.model.root_dict(member).map(|dict| doc! { "allOf": [class, self.dict(dict, path)] }),
            );
        }
        doc! { "anyOf": members }
    }

    fn dict(&mut self, dict: &Dict, path: &Path) -> Document {
        let (mut properties, mut patterns, mut required) = (Document::new(), Document::new(), Vec::new());
        for field in &dict.fields {
            let key = if self.is_mongo() { &field.stored_as } else { &field.name };
            let (schema, is_required) =
                (self.node(field.node, &path.join(&field.name)), self.model.nodes[field.node].is_required);
            // The server reads a dot in `properties` and `required` as a step into a document.
            if self.is_mongo() && key.contains('.') {
                patterns.insert(format!("^{}$", regex::escape(key)), schema);
                is_required.then(|| self.omit(&path.join(&field.name), "required"));
            } else {
                properties.insert(key, schema);
                required.extend(is_required.then_some(key));
            }
        }
        if path.is_root() {
            patterns.insert("^__.+__$", if self.is_mongo() { bson!({}) } else { bson!(false) });
        }
        let mut schema = self.typed("object", "object");
        let parts = [("properties", properties), ("patternProperties", patterns)];
        schema.extend(
            parts
                .into_iter()
                .filter(|(_, part)| !part.is_empty())
                .map(|(key, part)| (key.to_owned(), part.into())),
        );
        schema.extend((!required.is_empty()).then(|| ("required".to_owned(), required.into())));
        match dict.extra {
            Extra::Refuse => drop(schema.insert("additionalProperties", false)),
            Extra::Admit(node) if node != ANY => {
                drop(schema.insert("additionalProperties", self.node(node, &path.join("*"))))
            }
            _ => {}
        }
        if !self.is_mongo() && dict.extra != Extra::Refuse && !path.is_root() {
            self.omit(path, "that an Extended JSON wrapper is not a dict");
        }
        schema
    }

    fn literal(&self, value: &Value) -> Bson {
        if self.is_mongo() {
            return value.view().to_bson();
        }
        // A wrapper is written as the plain object that JSON sees.
        let mut text = String::new();
        json::write(&mut text, value.view(), JsonFormat::Relaxed, &jiff::tz::TimeZone::UTC);
        json::parse(&text, crate::codec::JsonSyntax::Strict, &self.model.codec)
            .map_or(Bson::Null, |value| value.view().to_bson())
    }

    fn check(&mut self, node: &Node, check: &Check, path: &Path) -> Option<Document> {
        let scalar = if let Kind::Scalar(scalar) = node.kind { Some(scalar) } else { None };
        let has_bounds =
            scalar != Some(Scalar::DateTime) && (self.is_mongo() || scalar != Some(Scalar::Decimal));
        let unit = match (&node.kind, scalar) {
            (_, Some(Scalar::Str)) => Some("Length"),
            (Kind::List(_), _) => Some("Items"),
            (Kind::Dict(_), _) => Some("Properties"),
            _ => None,
        };
        let what = match (check, unit) {
            (Check::Min(bound) | Check::Max(bound), _)
                if has_bounds && (self.is_mongo() || bound.tag != Tag::Decimal128) =>
            {
                if scalar == Some(Scalar::Float) && !self.is_mongo() {
                    self.omit(path, "bounds on infinity and NaN");
                }
                return Some(
                    doc! { if matches!(check, Check::Min(_)) { "minimum" } else { "maximum" }: self.literal(bound) },
                );
            }
            (Check::MinLength(length), Some(unit)) => {
                return Some(doc! { format!("min{unit}"): *length as i64 });
            }
            (Check::MaxLength(length), Some(unit)) => {
                return Some(doc! { format!("max{unit}"): *length as i64 });
            }
            (Check::NotBlank, Some(unit)) => return Some(doc! { format!("min{unit}"): 1 }),
            (Check::Choices(choices), _) if self.is_mongo() || scalar != Some(Scalar::Decimal) => {
                return Some(
                    doc! { "enum": choices.iter().map(|choice| self.literal(choice)).collect::<Vec<_>>() },
                );
            }
            (Check::Pattern(pattern), _) => {
                if ["\\w", "\\d", "\\s", "\\b"]
                    .iter()
                    .any(|class| pattern.as_str().to_lowercase().contains(class))
                {
                    self.omit(
                        path,
                        "that the pattern's classes cover all of Unicode (the export is narrower here)",
                    );
                }
                return Some(doc! { "pattern": pattern.as_str() });
            }
            (Check::Id, _) => {
                return matches!(node.kind, Kind::Any).then(|| doc! { "not": self.typed("array", "array") });
            }
            (Check::Min(_) | Check::Max(_), _) => "min and max".to_owned(),
            (Check::MinLength(_) | Check::MaxLength(_) | Check::NotBlank, _) => "length".to_owned(),
            (Check::Choices(_), _) => "choices".to_owned(),
            (Check::Format(format), _) => format!("format: {}", format.word()),
            (Check::Subtype(_), _) => "subtype".to_owned(),
            (Check::Validator(name, _) | Check::Rule(name, _), _) => format!("the validator `{name}`"),
        };
        self.omit(path, &what);
        None
    }
}

fn merged(mut first: Document, second: Document) -> Document {
    first.extend(second);
    first
}

fn bson_type(tag: Tag) -> &'static str {
    match tag {
        Tag::String => "string",
        Tag::Double => "double",
        Tag::DateTime => "date",
        Tag::ObjectId => "objectId",
        Tag::Binary => "binData",
        Tag::JavaScriptCode => "javascript",
        Tag::JavaScriptCodeWithScope => "javascriptWithScope",
        spelled_alike => crate::value::type_name(spelled_alike),
    }
}
