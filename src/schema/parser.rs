//! Reads schema files into a [`Model`]: the order of the passes, and the readers that they share.

use std::collections::BTreeMap;
use std::sync::Arc;

use indexmap::IndexMap;

use super::shortcut::Shortcut;
use super::{Kind, Model, Node, NodeId, Registry, SchemaFault, Source, TypeId, closest};
use crate::codec::json;
use crate::codec::yaml::{self, Entry, Position};
use crate::value::{Value, View};

/// Where a node was written.
#[derive(Clone)]
pub(crate) struct Origin {
    pub source: Arc<Source>,
    pub at: Position,
}

impl Origin {
    pub fn fault(&self, message: impl Into<String>) -> SchemaFault {
        SchemaFault::new(&self.source, self.at, message)
    }
}

/// What the files said. The model may be incomplete if there are faults.
pub(crate) struct Parsed {
    pub model: Model,
    /// One for each node.
    pub origins: Vec<Origin>,
    pub faults: Vec<SchemaFault>,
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

pub(crate) fn parse(files: &[(Arc<Source>, yaml::Node)], registry: &Registry) -> Parsed {
    let mut parser = Parser::new(registry);

    // Names first, since a type may mention one that is declared after it.
    let declarations = parser.declare(files);
    parser.relate(&declarations);

    // Parents before their children, which copy their fields.
    let mut order: Vec<TypeId> = (0..declarations.len()).collect();
    order.sort_by_cached_key(|&id| parser.ancestors(id).count());
    for &id in &order {
        parser.source = declarations[id].source.clone();
        parser.define(id, &declarations[id]);
    }

    // The rest looks through embedded types, so all of them must be defined.
    parser.check_references_and_renames();
    parser.locate_policies();
    for &id in &order {
        parser.source = declarations[id].source.clone();
        parser.collect_indexes(id, declarations[id].option("indexes"));
    }
    parser.share_indexes();
    for node in &mut parser.model.nodes {
        node.shortcut = Shortcut::of(node);
    }

    Parsed {
        model: parser.model,
        origins: parser.origins,
        faults: parser.faults,
    }
}

impl<'a> Parser<'a> {
    fn new(registry: &'a Registry) -> Self {
        let model = Model {
            nodes: Vec::new(),
            types: IndexMap::new(),
            codec: registry.codec.clone(),
            skipped: Vec::new(),
            empty_files: Vec::new(),
        };
        let source = Arc::new(Source {
            name: String::new(),
            text: String::new(),
        });
        let mut parser = Parser {
            model,
            registry,
            source,
            faults: Vec::new(),
            origins: Vec::new(),
        };

        // The first node is `ANY`.
        parser.add(Node::new(Kind::Any), Position::default());
        parser
    }

    pub fn fault(&mut self, at: Position, message: impl Into<String>) -> &mut SchemaFault {
        self.faults
            .push_mut(SchemaFault::new(&self.source, at, message))
    }

    pub fn fault_in(&mut self, node: NodeId, message: impl Into<String>) -> &mut SchemaFault {
        self.faults.push_mut(self.origins[node].fault(message))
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

    /// Passes `value` on, with a fault at `node` if there is none. `what` describes a right one.
    pub(super) fn expect<T>(
        &mut self,
        node: &yaml::Node,
        value: Option<T>,
        what: &str,
    ) -> Option<T> {
        if value.is_none() {
            let found = match node.to_value(&self.model.codec) {
                Ok(value) => json::show(value.view()),
                Err(_) => "something else".to_owned(),
            };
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

    /// Whether `holder` has the option `key`, and it is true.
    pub(super) fn is_set(&mut self, holder: &yaml::Node, key: &str) -> bool {
        holder.get(key).and_then(|node| self.flag(node)) == Some(true)
    }

    pub(super) fn count<T: TryFrom<i64>>(&mut self, node: &yaml::Node, what: &str) -> Option<T> {
        let int = node.scalar().and_then(View::as_int);
        self.expect(node, int.and_then(|int| int.try_into().ok()), what)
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
        for entry in entries {
            if !allowed.contains(&entry.key.as_str()) {
                self.fault(entry.at, format!("`{}` is not an option here", entry.key))
                    .suggest_among(&entry.key, allowed.iter().copied());
            }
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
}

pub(super) fn one_or_many(node: &yaml::Node) -> &[yaml::Node] {
    node.as_list().unwrap_or(std::slice::from_ref(node))
}
