//! What a schema says about history: the options `history`, `auto`, `retain` and `renamed_from`.

use super::parse_type::Declaration;
use super::parser::{Parser, one_or_many};
use super::{CLASS_KEY, Field, Node, NodeId, TypeId};
use crate::codec::yaml;
use crate::value::Path;
use crate::words::words;

words! {
    /// How much of a field its document's revisions hold. Each holds less than the one before it.
    #[derive(PartialOrd, Ord)]
    pub(crate) enum Recording { Full = "true", Masked = "masked", Off = "false", }
}

words! {
    /// The moment that Coconut keeps in a datetime field.
    pub(crate) enum Auto { Created = "created", Updated = "updated", }
}

/// How much history a bare `prune` leaves. A revision stays if either bound keeps it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Retention {
    pub days: Option<u32>,
    pub versions: Option<u64>,
}

impl Node {
    /// Whether this very field has `history` or `auto`.
    pub fn has_policy(&self) -> bool {
        self.recording != Recording::Full || self.auto.is_some()
    }

    /// That option as a schema spells it.
    fn policy_text(&self) -> String {
        match self.auto {
            Some(auto) => format!("auto: {}", auto.word()),
            None => format!("history: {}", self.recording.word()),
        }
    }
}

impl Parser<'_> {
    pub(super) fn history_options(&mut self, id: TypeId, declaration: &Declaration<'_>) {
        if let Some(parent) = self.model.types[id].parent {
            self.model.types[id].retention = self.model.types[parent].retention;
        }
        if let Some(node) = declaration.option("retain") {
            if self.model.types[id].is_embedded {
                self.fault(node.at, "an embedded type has no history of its own")
                    .suggest("set `retain` on the type that holds it");
            }
            self.model.types[id].retention = self.retention(node);
        }

        if let Some(names) = declaration.option("renamed_from") {
            for name in one_or_many(names) {
                self.former_name(id, name);
            }
        }
    }

    fn retention(&mut self, node: &yaml::Node) -> Option<Retention> {
        const EXAMPLE: &str = "bounds such as `{days: 90, versions: 10}`";
        let entries = node.as_map().filter(|entries| !entries.is_empty());
        let entries = self.expect(node, entries, EXAMPLE)?;
        self.only_keys(entries, &["days", "versions"]);

        let days = node
            .get("days")
            .and_then(|days| self.count(days, "a whole number of days"));
        let versions = node
            .get("versions")
            .and_then(|versions| self.count::<Positive>(versions, "a number of versions from 1"));
        Some(Retention {
            days,
            versions: versions.map(|Positive(count)| count),
        })
    }

    /// A name must lead to one type, or stored data could be read as another's.
    fn former_name(&mut self, id: TypeId, node: &yaml::Node) {
        let Some(name) = self.text(node, "an earlier name of the type or its collection") else {
            return;
        };
        let mut others = self
            .model
            .types
            .values()
            .enumerate()
            .filter(|(other, _)| *other != id);
        let rival = others.find(|(_, def)| def.name == name || def.was_called(name));
        if let Some((_, rival)) = rival {
            let message = format!("`{name}` already names the type `{}`", rival.name);
            self.fault(node.at, message)
                .suggest("an earlier name cannot be given to another type");
            return;
        }
        self.model.types[id].former_names.push(name.to_owned());
    }

    /// History names a document by its key, and a change by the type that it was made to.
    pub(super) fn check_field_policy(&mut self, field: &Field) {
        // A stamp is set after a record has been checked, so no input has to bring one.
        let node = &mut self.model.nodes[field.node];
        node.is_required &= node.auto.is_none();

        let node = &self.model.nodes[field.node];
        if node.has_policy() && (field.stored_as == "_id" || field.stored_as == CLASS_KEY) {
            let message = format!(
                "`{}` identifies what holds it, so it cannot have `{}`",
                field.name,
                node.policy_text()
            );
            self.fault_in(field.node, message)
                .suggest("remove the option");
        } else if node.auto.is_some() && (node.default.is_some() || node.is_immutable) {
            self.fault_in(field.node, "an `auto` field is set by Coconut alone")
                .suggest("remove `default` and `immutable`");
        }
    }

    /// Notes which nodes have a policy inside, so that a write can pass over all others.
    pub(super) fn locate_policies(&mut self) {
        let holding = self.model.containing(Node::has_policy);
        for (id, &holds_policy) in holding.iter().enumerate() {
            self.model.nodes[id].holds_policy = holds_policy;
        }

        for id in 0..holding.len() {
            if self.model.nodes[id].is_opaque && self.has_policy_below(id) {
                self.fault_in(
                    id,
                    "`history` and `auto` cannot be used inside `traverse: false`",
                )
                .suggest("an opaque value is revised as a whole; remove one of the two");
            }
        }

        for id in 0..self.model.types.len() {
            if !self.model.types[id].migrations.is_empty() {
                let family = self.model.family_of(id);
                let paths = self.withheld_paths(id);
                self.model.types[family].withheld_paths.extend(paths);
            }
        }
    }

    fn has_policy_below(&self, id: NodeId) -> bool {
        let inner = self.model.inner(id);
        inner
            .iter()
            .any(|&inner| self.model.nodes[inner].holds_policy)
    }

    fn withheld_paths(&self, id: TypeId) -> Vec<(Path, Recording)> {
        let root = self.model.types[id].root;
        let mut paths = Vec::new();
        for (path, node) in self
            .model
            .paths_to(root, |node| node.recording != Recording::Full)
        {
            if let Some(path) = path
                && let Ok(place) = self.model.resolve(root, &path)
            {
                paths.push((place.stored, self.model.nodes[node].recording));
            }
        }
        paths
    }
}

struct Positive(u64);

impl TryFrom<i64> for Positive {
    type Error = ();

    fn try_from(number: i64) -> Result<Self, ()> {
        if number > 0 {
            Ok(Positive(number as u64))
        } else {
            Err(())
        }
    }
}
