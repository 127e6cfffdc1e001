//! Reads schema files into a [`Model`]: the types, and how they relate.

use std::sync::Arc;

use indexmap::IndexMap;

use super::*;
use crate::codec::yaml::{self, Entry, Position};

const TYPE_OPTIONS: [&str; 15] = [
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
];

/// Where a node was written.
#[derive(Clone)]
pub(crate) struct Origin {
    pub source: Arc<Source>,
    pub at: Position,
}

/// Collects faults and goes on, so that one run reports them all.
pub(super) struct Parser<'a> {
    pub model: Model,
    pub registry: &'a Registry,
    pub source: Arc<Source>,
    pub faults: Vec<SchemaFault>,
    /// One for each node.
    pub origins: Vec<Origin>,
}

struct Declaration<'a> {
    source: &'a Arc<Source>,
    entry: &'a Entry,
}

impl Declaration<'_> {
    fn option(&self, key: &str) -> Option<&yaml::Node> {
        self.entry.value.get("dict").and(self.entry.value.get(key))
    }
}

/// The model may be incomplete if there are faults.
pub(crate) fn parse(
    files: &[(Arc<Source>, yaml::Node)],
    registry: &Registry,
) -> (Model, Vec<Origin>, Vec<SchemaFault>) {
    let source = Arc::new(Source {
        name: String::new(),
        text: String::new(),
    });
    let model = Model {
        nodes: Vec::new(),
        types: IndexMap::new(),
        codec: registry.codec.clone(),
        skipped: Vec::new(),
    };
    let mut parser = Parser {
        model,
        registry,
        source,
        faults: Vec::new(),
        origins: Vec::new(),
    };
    parser.add(Node::new(Kind::Any), Position::default());
    let declarations = parser.declare(files);
    parser.relate(&declarations);
    let mut order: Vec<TypeId> = (0..declarations.len()).collect();
    order.sort_by_cached_key(|&id| parser.ancestors(id).count());
    for &id in &order {
        parser.source = declarations[id].source.clone();
        parser.define(id, &declarations[id]);
    }
    parser.check_references_and_renames();
    for &id in &order {
        parser.source = declarations[id].source.clone();
        parser.collect_indexes(id, declarations[id].option("indexes"));
    }
    parser.share_indexes();
    parser
        .model
        .nodes
        .iter_mut()
        .for_each(|node| node.shortcut = super::shortcut::Shortcut::of(node));
    (parser.model, parser.origins, parser.faults)
}

impl Parser<'_> {
    pub fn fault(&mut self, at: Position, message: impl Into<String>) -> &mut SchemaFault {
        self.faults
            .push_mut(SchemaFault::new(&self.source, at, message))
    }

    pub fn fault_in(&mut self, node: NodeId, message: impl Into<String>) -> &mut SchemaFault {
        let Origin { source, at } = &self.origins[node];
        self.faults.push_mut(SchemaFault::new(source, *at, message))
    }

    pub fn add(&mut self, node: Node, at: Position) -> NodeId {
        self.origins.push(Origin {
            source: self.source.clone(),
            at,
        });
        self.model.nodes.push(node);
        self.model.nodes.len() - 1
    }

    pub fn type_named(&mut self, node: &yaml::Node) -> Option<TypeId> {
        let name = self.text(node, "a type's name")?;
        let found = self.model.types.get_index_of(name);
        if found.is_none() {
            let known: Vec<String> = self.model.types.keys().cloned().collect();
            self.fault(node.at, format!("there is no type `{name}`"))
                .suggest_among(name, known.iter().map(String::as_str));
        }
        found
    }

    fn ancestors(&self, id: TypeId) -> impl Iterator<Item = TypeId> {
        std::iter::successors(self.model.types[id].parent, |&id| {
            self.model.types[id].parent
        })
    }

    fn declare<'f>(&mut self, files: &'f [(Arc<Source>, yaml::Node)]) -> Vec<Declaration<'f>> {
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
                if let Some(first) = self
                    .model
                    .types
                    .get_index_of(name)
                    .map(|id| &declarations[id])
                {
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

    fn relate(&mut self, declarations: &[Declaration<'_>]) {
        for (id, declaration) in declarations.iter().enumerate() {
            self.source = declaration.source.clone();
            let [is_final, is_embedded] = ["final", "embedded"]
                .map(|key| declaration.option(key).and_then(|node| self.flag(node)));
            self.model.types[id].is_final = is_final == Some(true);
            self.model.types[id].is_embedded = is_embedded == Some(true);
        }
        for (id, declaration) in declarations.iter().enumerate() {
            self.source = declaration.source.clone();
            let Some((node, parent)) = declaration
                .option("extends")
                .and_then(|node| Some((node, self.type_named(node)?)))
            else {
                continue;
            };
            let name = self.model.types[parent].name.clone();
            if parent == id || self.ancestors(parent).any(|ancestor| ancestor == id) {
                self.fault(
                    node.at,
                    format!("extending `{name}` would make this type its own ancestor"),
                )
                .suggest("remove one `extends`");
            } else if self.model.types[parent].is_final {
                self.fault(node.at, format!("`{name}` is final and cannot be extended"))
                    .suggest("remove `final` from it");
            } else {
                self.model.types[id].parent = Some(parent);
            }
        }
        for id in 0..declarations.len() {
            for ancestor in self.ancestors(id).collect::<Vec<_>>() {
                self.model.types[ancestor].descendants.push(id);
                self.model.types[id].is_embedded |= self.model.types[ancestor].is_embedded;
            }
        }
    }

    fn define(&mut self, id: TypeId, declaration: &Declaration<'_>) {
        let body = &declaration.entry.value;
        let mut root = Node::new(Kind::Any);
        let (mut fields, mut extra) = match (body.get("dict"), body.as_map()) {
            (Some(constraint), Some(entries)) => {
                let has_fields = self.check_type_options(entries, constraint);
                root.description = body
                    .get("description")
                    .and_then(|node| self.text(node, "text"))
                    .map(str::to_owned);
                root.checks = body
                    .get("validators")
                    .map(|names| self.rules(names))
                    .unwrap_or_default();
                if has_fields {
                    self.dict_parts(constraint, body)
                } else {
                    Default::default()
                }
            }
            _ => self.dict_parts(body, &yaml::Node::from_value(crate::value::View::EMPTY_DOC)),
        };
        if let Some(parent) = self.model.types[id].parent {
            let inherited = self.model.root_dict(parent).cloned().unwrap_or_default();
            let mut own = std::mem::replace(&mut fields, inherited.declared().cloned().collect());
            for field in &mut fields {
                if let Some(index) = own
                    .iter()
                    .position(|redeclared| redeclared.name == field.name)
                {
                    *field = own.remove(index);
                }
            }
            fields.extend(own);
            extra = if extra == Extra::Refuse {
                inherited.extra
            } else {
                extra
            };
            root.checks.splice(
                0..0,
                self.model.nodes[self.model.types[parent].root]
                    .checks
                    .clone(),
            );
        }
        self.storage_options(id, declaration);
        let dict = self.root_dict(id, fields, extra, declaration.entry.at);
        let Node { kind, tags, .. } = Node::new(Kind::Dict(dict));
        self.model.types[id].root = self.add(
            Node {
                kind,
                tags,
                is_nullable: false,
                ..root
            },
            declaration.entry.at,
        );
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

    fn root_dict(
        &mut self,
        id: TypeId,
        mut fields: Vec<Field>,
        extra: Extra,
        at: Position,
    ) -> Dict {
        let implicit = |name: &str, node| Field {
            name: name.into(),
            stored_as: name.into(),
            node,
            is_implicit: true,
        };
        for field in &fields {
            if is_reserved(field.name.as_bytes()) || is_reserved(field.stored_as.as_bytes()) {
                self.fault_in(field.node, "top-level keys spelled `__name__` are reserved")
                    .suggest("choose another name");
            }
        }
        let def = &self.model.types[id];
        let (is_embedded, is_in_family) = (
            def.is_embedded,
            def.parent.is_some() || !def.descendants.is_empty(),
        );
        let parents_key = def
            .parent
            .and_then(|parent| self.model.id_field(parent))
            .map(|field| field.name.clone());
        match fields.iter().find(|field| field.stored_as == "_id") {
            Some(key) if parents_key.is_some_and(|theirs| theirs != key.name) => {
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
            None if is_embedded => {}
            None => {
                let node = self.add(
                    Node {
                        checks: vec![Check::Id],
                        ..Node::new(Kind::Any)
                    },
                    at,
                );
                fields.insert(0, implicit("_id", node));
            }
        }
        if is_in_family && !fields.iter().any(|field| field.name == CLASS_KEY) {
            fields.push(implicit(
                CLASS_KEY,
                self.add(Node::new(Kind::Scalar(Scalar::Str)), at),
            ));
        }
        let mut dict = self.dict(fields, extra);
        dict.class = is_in_family.then_some(id);
        dict
    }

    fn storage_options(&mut self, id: TypeId, declaration: &Declaration<'_>) {
        let inherited = self.model.types[id]
            .parent
            .map(|parent| &self.model.types[parent]);
        let concerns = inherited.map(|parent| parent.concerns).unwrap_or_default();
        if let Some(shared) = inherited.map(|parent| {
            (
                parent.collection.clone(),
                parent.version,
                parent.migrations.clone(),
            )
        }) {
            let def = &mut self.model.types[id];
            (def.collection, def.version, def.migrations) = shared;
            for key in ["collection", "version", "migrations"] {
                if let Some(node) = declaration.option(key) {
                    self.fault(node.at, format!("a child type shares its parent's `{key}`"))
                        .suggest("set it on the topmost parent");
                }
            }
        } else {
            self.collection(id, declaration);
            let versions = self.versions(
                declaration.option("version"),
                declaration.option("migrations"),
            );
            (
                self.model.types[id].version,
                self.model.types[id].migrations,
            ) = versions;
        }
        let read = declaration
            .option("read_concern")
            .and_then(|node| self.word(node, ReadConcern::WORDS));
        let preference = declaration
            .option("read_preference")
            .and_then(|node| self.word(node, ReadPreference::WORDS));
        let write = declaration
            .option("write_concern")
            .and_then(|node| self.write_concern(node));
        self.model.types[id].concerns = Concerns {
            read: read.or(concerns.read),
            write: write.or(concerns.write),
            preference: preference.or(concerns.preference),
        };
    }

    fn collection(&mut self, id: TypeId, declaration: &Declaration<'_>) {
        let given = declaration.option("collection");
        let at = given.map_or(declaration.entry.at, |node| node.at);
        if let Some(name) = given.and_then(|node| self.text(node, "a collection's name")) {
            self.model.types[id].collection = name.to_owned();
        }
        let TypeDef {
            collection,
            is_embedded: false,
            ..
        } = &self.model.types[id]
        else {
            return;
        };
        let is_rival = |other: &&TypeDef| {
            other.collection == *collection && other.parent.is_none() && !other.is_embedded
        };
        let problem = match self.model.types.values().take(id).find(is_rival) {
            Some(other) => Err(format!(
                "the collection `{collection}` belongs to `{}`",
                other.name
            )),
            None => check_collection_name(collection),
        };
        if let Err(message) = problem {
            self.fault(at, message)
                .suggest("name another with `collection`");
        }
    }

    fn check_references_and_renames(&mut self) {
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

pub(crate) fn check_collection_name(name: &str) -> Result<(), String> {
    let is_ours = name == "Revision"
        || ["Revision.", "system.", "fs."]
            .iter()
            .any(|prefix| name.starts_with(prefix));
    if is_ours {
        return Err(format!("the collection name `{name}` is reserved"));
    }
    if name.is_empty() || name.len() > 180 || name.contains(['$', '\0']) || name.starts_with('.') {
        return Err(format!(
            "{name:?} cannot name a collection: it takes 1 to 180 bytes, without `$`, NUL or a leading dot"
        ));
    }
    Ok(())
}
