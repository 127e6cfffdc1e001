//! A type as JSON Schema, or as MongoDB's `$jsonSchema`.
//!
//! An export never refuses what the type accepts. Where it cannot be exact it is wider, and says so.

mod checks;
mod containers;
mod pattern;
mod scalars;

use bson::{Bson, Document, bson, doc};
use indexmap::IndexSet;

use super::*;
use crate::limits::MAX_DEPTH;
use crate::value::{Path, Value, depth};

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
/// The export is itself a document, and must fit in the command that installs it.
const MAX_EXPORT_DEPTH: usize = MAX_DEPTH - 4;
const RESERVED_KEYS: &str = r"^__[\s\S]+__$";

pub(crate) fn export(model: &Model, id: TypeId, dialect: Dialect) -> JsonSchema {
    // A node takes from one to a dozen levels of the export, so the number that fit is found by trying.
    let mut levels = MAX_EXPORT_DEPTH / 2;
    loop {
        let mut exporter = Exporter {
            model,
            dialect,
            omitted: IndexSet::new(),
            embedded: IndexSet::new(),
            nodes: 0,
            levels,
        };
        let schema = if exporter.is_mongo() {
            exporter.validator(id)
        } else {
            exporter.standard(id)
        };
        let fits = Value::from_document(&schema)
            .is_ok_and(|schema| depth(schema.view()) <= MAX_EXPORT_DEPTH);
        if fits || levels == 1 {
            exporter.omit_unique_indexes(id);
            return JsonSchema {
                schema,
                omitted: exporter.omitted.into_iter().collect(),
            };
        }
        levels = levels * 3 / 4;
    }
}

struct Exporter<'a> {
    model: &'a Model,
    dialect: Dialect,
    omitted: IndexSet<String>,
    /// The types that need a definition (standard), or are being written out (MongoDB).
    embedded: IndexSet<TypeId>,
    nodes: usize,
    /// How many more nodes may nest.
    levels: usize,
}

impl Exporter<'_> {
    fn validator(&mut self, id: TypeId) -> Document {
        let tombstone = doc! {
            "required": ["__active__"],
            "properties": { "_id": {}, CLASS_KEY: {}, "__active__": { "enum": [false] } },
            "patternProperties": { RESERVED_KEYS: {} },
            "additionalProperties": false,
        };
        doc! { "anyOf": [self.embed(id, &Path::default()), tombstone] }
    }

    fn standard(&mut self, id: TypeId) -> Document {
        let def = &self.model.types[id];
        let mut schema =
            doc! { "$schema": "https://json-schema.org/draft/2020-12/schema", "title": &def.name };
        schema.extend(self.node(def.root, &Path::default()));

        let mut definitions = Document::new();
        // Writing one definition may call for more.
        while let Some(&embedded) = self.embedded.get_index(definitions.len()) {
            let def = &self.model.types[embedded];
            let definition = self.node(def.root, &Path::from_iter([&def.name]));
            definitions.insert(self.definition_name(embedded), definition);
        }
        if !definitions.is_empty() {
            schema.insert("$defs", definitions);
        }
        schema
    }

    /// The type's name, unless a `$ref` would have to escape it.
    fn definition_name(&self, id: TypeId) -> String {
        let name = &self.model.types[id].name;
        let is_plain = !name.is_empty()
            && name
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        if is_plain {
            name.clone()
        } else {
            format!("type-{id}")
        }
    }

    fn is_mongo(&self) -> bool {
        self.dialect == Dialect::MongoDb
    }

    fn omit(&mut self, path: &Path, what: &str) {
        self.omitted.insert(if path.is_root() {
            what.to_owned()
        } else {
            format!("{path}: {what}")
        });
    }

    fn omit_unique_indexes(&mut self, id: TypeId) {
        for index in self.model.types[id]
            .indexes
            .iter()
            .filter(|index| index.is_unique)
        {
            let paths: Vec<String> = index
                .keys
                .iter()
                .map(|(path, _)| path.to_string())
                .collect();
            self.omitted.insert(format!("{}: unique", paths.join(", ")));
        }
    }

    fn type_keyword(&self) -> &'static str {
        if self.is_mongo() { "bsonType" } else { "type" }
    }

    /// For the types that both dialects spell alike.
    fn typed(&self, name: &str) -> Document {
        doc! { self.type_keyword(): name }
    }

    fn node(&mut self, id: NodeId, path: &Path) -> Document {
        self.nodes += 1;
        if self.nodes > MAX_NODES || self.levels == 0 {
            self.omit(
                path,
                "everything, since the export would be too deep or too large",
            );
            return Document::new();
        }

        let node = &self.model.nodes[id];
        self.levels -= 1;
        let mut schema = self.kind(node, path);
        self.levels += 1;
        for check in &node.checks {
            if let Some(rule) = self.check(node, check, path) {
                schema = both(schema, rule);
            }
        }

        schema = if node.is_nullable {
            self.or_null(schema)
        } else {
            self.never_null(schema)
        };
        if node.is_immutable {
            self.omit(path, "immutable");
        }
        if let Some(description) = &node.description {
            schema.insert("description", description);
        }
        schema
    }

    fn or_null(&self, mut schema: Document) -> Document {
        // Every other keyword that we write ignores a null.
        let judges_null = ["enum", "not", "anyOf", "allOf", "$ref"]
            .iter()
            .any(|key| schema.contains_key(key));
        if judges_null {
            return doc! { "anyOf": [schema, self.typed("null")] };
        }
        match schema.get_mut(self.type_keyword()) {
            Some(Bson::Array(types)) => types.push("null".into()),
            Some(only) => *only = bson!([only.clone(), "null"]),
            None => {}
        }
        schema
    }

    fn never_null(&self, schema: Document) -> Document {
        if schema.contains_key(self.type_keyword()) {
            schema
        } else {
            both(schema, doc! { "not": self.typed("null") })
        }
    }

    fn kind(&mut self, node: &Node, path: &Path) -> Document {
        match &node.kind {
            Kind::List(_) if node.is_opaque => self.typed("array"),
            Kind::Dict(_) | Kind::Embed(_) | Kind::Geo(_) if node.is_opaque => {
                self.omit_wrappers(path);
                self.typed("object")
            }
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
                let names: Vec<&str> = match geometry {
                    Some(only) => vec![only.word()],
                    None => Geometry::WORDS.iter().map(|(name, _)| *name).collect(),
                };
                both(
                    self.typed("object"),
                    doc! { "required": ["type"], "properties": { "type": { "enum": names } } },
                )
            }
            Kind::Reference { target: None, .. } => {
                let collection = doc! { r"^\$ref$": self.typed("string") };
                both(
                    self.typed("object"),
                    doc! { "required": ["$ref", "$id"], "patternProperties": collection },
                )
            }
            Kind::Reference {
                target: Some(target),
                ..
            } => self.reference(*target, path),
            Kind::Custom(custom) => {
                self.omit(path, &format!("the registered type `{}`", custom.name));
                Document::new()
            }
        }
    }

    /// In JSON a date or an ObjectId is an object too.
    fn omit_wrappers(&mut self, path: &Path) {
        if !self.is_mongo() && !path.is_root() {
            self.omit(path, "that an Extended JSON wrapper is not a dict");
        }
    }

    fn reference(&mut self, target: TypeId, path: &Path) -> Document {
        let key = self.model.id_node(target);
        let no_dbref = doc! { "not": both(self.typed("object"), doc! { "required": ["$ref"] }) };
        match self.model.nodes[key].kind {
            Kind::Scalar(_) => {
                let schema = self.node(key, path);
                // Whether null may stand here is for the reference to say, not for the key.
                doc! { "allOf": [schema] }
            }
            Kind::Any => doc! { "allOf": [self.node(key, path), no_dbref] },
            _ => {
                self.omit(path, "the type of the target's key");
                no_dbref
            }
        }
    }
}

/// A schema that asks for all that the two do.
fn both(mut first: Document, second: Document) -> Document {
    if second.keys().any(|key| first.contains_key(key)) {
        return doc! { "allOf": [first, second] };
    }
    first.extend(second);
    first
}
