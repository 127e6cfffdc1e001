//! Reads the types of a schema file, and how they relate.

use std::sync::Arc;

use super::parser::Parser;
use super::*;
use crate::codec::yaml::{self, Entry, Position};
use crate::value::View;

const TYPE_OPTIONS: [&str; 17] = [
    "dict",
    "extra",
    "filter",
    "description",
    "collection",
    "indexes",
    "extends",
    "final",
    "embedded",
    "validators",
    "version",
    "migrations",
    "read_concern",
    "write_concern",
    "read_preference",
    "retain",
    "renamed_from",
];

/// A type as its file spells it.
pub(super) struct Declaration<'a> {
    pub source: &'a Arc<Source>,
    pub entry: &'a Entry,
}

impl Declaration<'_> {
    /// Only the full form, with `dict`, has options. In the short form every key is a field.
    pub fn option(&self, key: &str) -> Option<&yaml::Node> {
        self.entry.value.get("dict").and(self.entry.value.get(key))
    }
}

/// What a type says of its documents' content.
#[derive(Default)]
struct Body {
    fields: Vec<Field>,
    extra: Extra,
    rules: Vec<Check>,
    description: Option<String>,
}

impl Parser<'_> {
    pub(super) fn ancestors(&self, id: TypeId) -> impl Iterator<Item = TypeId> {
        std::iter::successors(self.model.types[id].parent, |&id| {
            self.model.types[id].parent
        })
    }

    pub(super) fn declare<'f>(
        &mut self,
        files: &'f [(Arc<Source>, yaml::Node)],
    ) -> Vec<Declaration<'f>> {
        let mut declarations: Vec<Declaration<'f>> = Vec::new();
        for (source, file) in files {
            self.source = source.clone();
            let Some(entries) = file.as_map() else {
                self.fault(file.at, "a schema file maps type names to schemas")
                    .suggest("for example `Person: {name: str}`");
                continue;
            };
            for entry in entries {
                let name = &entry.key;
                if let Some(id) = self.model.types.get_index_of(name) {
                    let first = &declarations[id];
                    let place = format!(
                        "the first is at {}:{}",
                        first.source.name, first.entry.at.line
                    );
                    self.fault(entry.at, format!("the type `{name}` is declared twice"))
                        .suggest(place);
                    continue;
                }
                if name == "any" {
                    self.fault(entry.at, "a type cannot be called `any`")
                        .suggest("`id: any` means a reference to any type");
                }

                let def = TypeDef {
                    name: name.clone(),
                    collection: name.clone(),
                    version: 1,
                    ..TypeDef::default()
                };
                self.model.types.insert(name.clone(), def);
                declarations.push(Declaration { source, entry });
            }
        }
        declarations
    }

    pub(super) fn relate(&mut self, declarations: &[Declaration<'_>]) {
        for (id, declaration) in declarations.iter().enumerate() {
            self.source = declaration.source.clone();
            if declaration.option("dict").is_some() {
                self.model.types[id].is_final = self.is_set(&declaration.entry.value, "final");
                self.model.types[id].is_embedded =
                    self.is_set(&declaration.entry.value, "embedded");
            }
        }

        // A pass of its own, since the parent's `final` must be known.
        for (id, declaration) in declarations.iter().enumerate() {
            self.source = declaration.source.clone();
            if let Some(parent) = declaration.option("extends") {
                self.extend(id, parent);
            }
        }

        for id in 0..declarations.len() {
            for ancestor in self.ancestors(id).collect::<Vec<_>>() {
                self.model.types[ancestor].descendants.push(id);
                self.model.types[id].is_embedded |= self.model.types[ancestor].is_embedded;
            }
        }
    }

    fn extend(&mut self, id: TypeId, parent_name: &yaml::Node) {
        let Some(parent) = self.type_named(parent_name) else {
            return;
        };
        let name = self.model.types[parent].name.clone();
        if parent == id || self.ancestors(parent).any(|ancestor| ancestor == id) {
            self.fault(
                parent_name.at,
                format!("extending `{name}` would make this type its own ancestor"),
            )
            .suggest("remove one `extends`");
        } else if self.model.types[parent].is_final {
            self.fault(
                parent_name.at,
                format!("`{name}` is final and cannot be extended"),
            )
            .suggest("remove `final` from it");
        } else {
            self.model.types[id].parent = Some(parent);
        }
    }

    pub(super) fn define(&mut self, id: TypeId, declaration: &Declaration<'_>) {
        let at = declaration.entry.at;
        let mut body = self.body(&declaration.entry.value);
        if let Some(parent) = self.model.types[id].parent {
            self.inherit(&mut body, parent);
        }
        self.storage_options(id, declaration);
        self.history_options(id, declaration);

        let dict = self.root_dict(id, body.fields, body.extra, at);
        let root = Node {
            checks: body.rules,
            description: body.description,
            is_nullable: false,
            ..Node::new(Kind::Dict(dict))
        };
        self.model.types[id].root = self.add(root, at);
    }

    fn body(&mut self, written: &yaml::Node) -> Body {
        let mut body = Body::default();
        let Some(constraint) = written.get("dict") else {
            let no_options = yaml::Node::from_value(View::EMPTY_DOC);
            (body.fields, body.extra) = self.dict_parts(written, &no_options);
            return body;
        };

        let has_fields = self.check_type_options(written.as_map().unwrap_or_default(), constraint);
        if let Some(description) = written.get("description") {
            body.description = self.text(description, "text").map(str::to_owned);
        }
        if let Some(names) = written.get("validators") {
            body.rules = self.rules(names);
        }
        if has_fields {
            (body.fields, body.extra) = self.dict_parts(constraint, written);
        }
        body
    }

    /// The parent's fields and rules come first. A field that is declared again keeps its place.
    fn inherit(&self, body: &mut Body, parent: TypeId) {
        let inherited = self.model.root_dict(parent).cloned().unwrap_or_default();
        let mut own = std::mem::take(&mut body.fields);
        for field in inherited.declared() {
            match own.iter().position(|again| again.name == field.name) {
                Some(index) => body.fields.push(own.remove(index)),
                None => body.fields.push(field.clone()),
            }
        }
        body.fields.extend(own);

        if body.extra == Extra::Refuse {
            body.extra = inherited.extra;
        }
        let parents_root = &self.model.nodes[self.model.types[parent].root];
        body.rules.splice(0..0, parents_root.checks.clone());
    }

    /// Returns whether `constraint` can be read as fields.
    fn check_type_options(&mut self, entries: &[Entry], constraint: &yaml::Node) -> bool {
        const FULL_FORM: &str = "a type with a field called `dict` needs the full form: `dict: {dict: …, other fields}`";
        let has_fields = constraint.as_map().is_some() || constraint.as_str() == Some("any");
        if !has_fields {
            self.fault(constraint.at, "`dict` takes `any` or a mapping of fields")
                .suggest(FULL_FORM);
        }
        for entry in entries
            .iter()
            .filter(|entry| !TYPE_OPTIONS.contains(&entry.key.as_str()))
        {
            let suggestion = closest(&entry.key, TYPE_OPTIONS)
                .map_or(FULL_FORM.into(), |word| format!("did you mean `{word}`?"));
            self.fault(
                entry.at,
                format!("`{}` is not an option of a type", entry.key),
            )
            .suggest(suggestion);
        }
        has_fields
    }

    /// The type's fields, with the `_id` and `_cls` that it need not declare.
    fn root_dict(
        &mut self,
        id: TypeId,
        mut fields: Vec<Field>,
        extra: Extra,
        at: Position,
    ) -> Dict {
        for field in &fields {
            if is_reserved(field.name.as_bytes()) || is_reserved(field.stored_as.as_bytes()) {
                self.fault_in(field.node, "top-level keys spelled `__name__` are reserved")
                    .suggest("choose another name");
            }
        }
        self.primary_key(id, &mut fields, at);

        let def = &self.model.types[id];
        let is_in_family = def.parent.is_some() || !def.descendants.is_empty();
        if is_in_family && !fields.iter().any(|field| field.name == CLASS_KEY) {
            let node = self.add(Node::new(Kind::Scalar(Scalar::Str)), at);
            fields.push(implicit_field(CLASS_KEY, node));
        }

        let mut dict = self.dict(fields, extra);
        dict.class = is_in_family.then_some(id);
        dict
    }

    fn primary_key(&mut self, id: TypeId, fields: &mut Vec<Field>, at: Position) {
        let def = &self.model.types[id];
        let parents_key = def.parent.and_then(|parent| self.model.id_field(parent));

        match fields.iter().find(|field| field.stored_as == "_id") {
            Some(key) if parents_key.is_some_and(|theirs| theirs.name != key.name) => {
                self.fault_in(key.node, "a child type shares its parent's primary key")
                    .suggest("declare it on the parent");
            }
            Some(key) => {
                // An inherited key is the parent's own node, which has the check already.
                let checks = &mut self.model.nodes[key.node].checks;
                if !checks.iter().any(|check| matches!(check, Check::Id)) {
                    checks.push(Check::Id);
                }
            }
            None if def.is_embedded => {}
            None => {
                let any_id = Node {
                    checks: vec![Check::Id],
                    ..Node::new(Kind::Any)
                };
                fields.insert(0, implicit_field("_id", self.add(any_id, at)));
            }
        }
    }

    pub(super) fn check_references_and_renames(&mut self) {
        let renaming = self.model.renaming_nodes();
        for def in self.model.types.values_mut() {
            def.has_renames = renaming[def.root];
        }

        for (id, &is_renaming) in renaming.iter().enumerate() {
            match self.model.nodes[id].kind {
                Kind::OneOf(_) if is_renaming => {
                    let message = "`stored_as` cannot be used inside `one_of` or `range: any`";
                    self.fault_in(id, message)
                        .suggest("embed a parent type and let the alternatives extend it");
                }
                _ if is_renaming && self.model.nodes[id].is_opaque => {
                    self.fault_in(id, "`stored_as` cannot be used inside `traverse: false`")
                        .suggest("an opaque value is stored as it is; remove one of the two");
                }
                Kind::Reference {
                    target: Some(target),
                    ..
                } if self.model.types[target].is_embedded => {
                    let name = self.model.types[target].name.clone();
                    self.fault_in(
                        id,
                        format!("`{name}` is embedded, so nothing can refer to it"),
                    )
                    .suggest(format!("use `embed: {name}`"));
                }
                _ => {}
            }
        }
    }
}

fn implicit_field(name: &str, node: NodeId) -> Field {
    Field {
        name: name.into(),
        stored_as: name.into(),
        node,
        is_implicit: true,
    }
}
