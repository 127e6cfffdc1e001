//! Lists, dicts and embedded types as JSON Schema.

use bson::{Bson, Document, bson, doc};

use super::{Exporter, RESERVED_KEYS, both};
use crate::schema::{ANY, CLASS_KEY, Dict, Extra, Items, Kind, Naming, TypeId};
use crate::value::Path;

impl Exporter<'_> {
    pub(super) fn list(&mut self, items: &Items, path: &Path) -> Document {
        let mut schema = self.typed("array");
        match items {
            Items::All(item) => {
                schema.insert("items", self.node(*item, path));
            }
            Items::Positional(nodes) => {
                schema.insert("maxItems", nodes.len() as i32);
                let keyword = if self.is_mongo() {
                    "items"
                } else {
                    "prefixItems"
                };
                let mut each = Vec::new();
                for (index, &node) in nodes.iter().enumerate() {
                    each.push(self.node(node, &path.join(index.to_string())));
                }
                if !each.is_empty() {
                    schema.insert(keyword, each);
                }
            }
        }
        schema
    }

    pub(super) fn embed(&mut self, target: TypeId, path: &Path) -> Document {
        let is_new = self.embedded.insert(target);
        if !self.is_mongo() {
            return doc! { "$ref": format!("#/$defs/{}", self.definition_name(target)) };
        }
        if !is_new {
            self.omit(
                path,
                &format!("the recursion of `{}`", self.model.types[target].name),
            );
            return self.typed("object");
        }
        let schema = self.node(self.model.types[target].root, path);
        self.embedded.pop();
        schema
    }

    /// A dict, or where `_cls` may name a child type, one alternative for each.
    pub(super) fn family(&mut self, dict: &Dict, path: &Path) -> Document {
        let Some(base) = dict.class else {
            return self.dict(dict, path);
        };
        let model = self.model;
        let names_no_child = doc! { "anyOf": [{ "enum": model.class_names(base) }, { "not": self.typed("string") }] };
        let mut members = vec![
            doc! { "allOf": [{ "properties": { CLASS_KEY: names_no_child } }, self.dict(dict, path)] },
        ];

        for &child in &model.types[base].descendants {
            let root = &model.nodes[model.types[child].root];
            let Kind::Dict(dict) = &root.kind else {
                continue;
            };
            // A rule cannot be exported, but must be named among the omissions.
            for rule in &root.checks {
                self.check(root, rule, path);
            }
            let class = doc! { "properties": { CLASS_KEY: { "enum": model.class_names(child) } }, "required": [CLASS_KEY] };
            members.push(doc! { "allOf": [class, self.dict(dict, path)] });
        }
        both(self.typed("object"), doc! { "anyOf": members })
    }

    fn dict(&mut self, dict: &Dict, path: &Path) -> Document {
        let naming = if self.is_mongo() {
            Naming::Stored
        } else {
            Naming::Declared
        };
        let mut properties = Document::new();
        let mut patterns = Document::new();
        let mut required = Vec::new();
        for field in &dict.fields {
            let key = field.key(naming);
            let path = path.join(&field.name);
            let schema = self.node(field.node, &path);
            let is_required = self.model.nodes[field.node].is_required;
            // The server reads a key of `properties` and `required` as a dot path.
            if self.is_mongo() && (key.is_empty() || key.contains('.')) {
                patterns.insert(format!(r"^{}\z", regex::escape(key)), schema);
                if is_required {
                    self.omit(&path, "required");
                }
            } else {
                properties.insert(key, schema);
                if is_required {
                    required.push(key);
                }
            }
        }

        if !self.is_mongo() && matches!(dict.extra, Extra::Admit(_)) {
            // An extra key may not take the stored name of a field.
            for field in dict
                .fields
                .iter()
                .filter(|field| dict.field(&field.stored_as).is_none())
            {
                properties.insert(&field.stored_as, false);
            }
        }
        if path.is_root() {
            // A stored document has the store's own keys, and one that a user writes has none.
            let reserved = if self.is_mongo() {
                bson!({})
            } else {
                bson!(false)
            };
            patterns.insert(RESERVED_KEYS, reserved);
        }

        let mut schema = self.typed("object");
        for (keyword, part) in [("properties", properties), ("patternProperties", patterns)] {
            if !part.is_empty() {
                schema.insert(keyword, part);
            }
        }
        if !required.is_empty() {
            schema.insert("required", required);
        }

        let others = match dict.extra {
            Extra::Refuse => Some(Bson::Boolean(false)),
            Extra::Drop | Extra::Admit(ANY) => None,
            Extra::Admit(node) => Some(self.node(node, &path.join("*")).into()),
        };
        if let Some(others) = others {
            schema.insert("additionalProperties", others);
        }
        if dict.extra != Extra::Refuse {
            self.omit_wrappers(path);
        }
        schema
    }
}
