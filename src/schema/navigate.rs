//! Finds the nodes that a path or a value leads to, and translates between field names and stored keys.

use super::*;
use crate::value::{Builder, Path, Step, Value, View, index_of};

/// Which of a field's two names to translate to.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Naming {
    Declared,
    Stored,
}

pub(crate) struct Resolved {
    /// What may stand at the path: several nodes in a union or a family of types.
    pub nodes: Vec<NodeId>,
    pub stored: Path,
    /// The path runs through a list, and an item may be null or lack the rest of it.
    pub may_skip_an_item: bool,
}

impl Dict {
    /// A key that the schema does not declare keeps its name, unless a declared field needs that
    /// name. Then it takes the one left free, so that translating never merges two keys.
    pub fn translate<'a>(&'a self, key: &'a str, to: Naming) -> &'a str {
        let sides = |field: &'a Field| match to {
            Naming::Stored => (field.name.as_str(), field.stored_as.as_str()),
            Naming::Declared => (field.stored_as.as_str(), field.name.as_str()),
        };
        if let Some((_, translated)) = self.fields.iter().map(sides).find(|(from, _)| *from == key)
        {
            return translated;
        }
        let taken_by = |name: &&'a str| {
            self.fields
                .iter()
                .map(sides)
                .find(|(_, to)| to == name)
                .map(|(from, _)| from)
        };
        std::iter::successors(Some(key), taken_by)
            .take(self.fields.len() + 1)
            .last()
            .unwrap_or(key)
    }
}

impl Model {
    /// The dict that governs `value` at `node`: an embedded type's, or the one its `_cls` names.
    pub fn dict_for(&self, node: NodeId, value: View<'_>) -> Option<&Dict> {
        let dict = match &self.nodes[node].kind {
            Kind::Dict(dict) => dict,
            Kind::Embed(target) => self.root_dict(*target)?,
            _ => return None,
        };
        let named = dict
            .class
            .and_then(|base| self.class_named(base, value.get(CLASS_KEY)?.text()?));
        named.map_or(Some(dict), |class| self.root_dict(class))
    }

    /// The nodes directly inside `node`, or that it stands for.
    fn inner(&self, node: NodeId) -> Vec<NodeId> {
        match &self.nodes[node].kind {
            Kind::List(items) => items.nodes().to_vec(),
            Kind::OneOf(nodes) => nodes.clone(),
            Kind::Embed(target) => vec![self.types[*target].root],
            Kind::Dict(dict) => {
                let extra = if let Extra::Admit(extra) = dict.extra {
                    Some(extra)
                } else {
                    None
                };
                let children = dict
                    .class
                    .iter()
                    .flat_map(|&class| &self.types[class].descendants);
                dict.fields
                    .iter()
                    .map(|field| field.node)
                    .chain(extra)
                    .chain(children.map(|&child| self.types[child].root))
                    .collect()
            }
            _ => Vec::new(),
        }
    }

    /// For each node, whether it or anything inside it is `wanted`.
    pub fn containing(&self, wanted: impl Fn(&Node) -> bool) -> Vec<bool> {
        let mut holders = vec![Vec::new(); self.nodes.len()];
        (0..self.nodes.len()).for_each(|node| {
            self.inner(node)
                .into_iter()
                .for_each(|inner| holders[inner].push(node))
        });
        let mut found = vec![false; self.nodes.len()];
        let mut pending: Vec<NodeId> = (0..self.nodes.len())
            .filter(|&node| wanted(&self.nodes[node]))
            .collect();
        while let Some(node) = pending.pop() {
            if !std::mem::replace(&mut found[node], true) {
                pending.extend(&holders[node]);
            }
        }
        found
    }

    pub(super) fn renaming_nodes(&self) -> Vec<bool> {
        self.containing(|node| match &node.kind {
            Kind::Dict(dict) => dict
                .fields
                .iter()
                .any(|field| field.name != field.stored_as),
            _ => false,
        })
    }

    /// Each `wanted` node under `root` with its declared path, which skips list indexes as a
    /// filter does. There is no path under `extra`, and recursion is followed once.
    pub fn paths_to(
        &self,
        root: NodeId,
        wanted: impl Fn(&Node) -> bool + Copy,
    ) -> Vec<(Option<Path>, NodeId)> {
        self.search(root, wanted).0
    }

    /// The paths of all `wanted` nodes under `root`, or `None` if they cannot all be listed.
    pub fn all_paths_to(
        &self,
        root: NodeId,
        wanted: impl Fn(&Node) -> bool + Copy,
    ) -> Option<Vec<Path>> {
        let (found, is_complete) = self.search(root, wanted);
        found
            .into_iter()
            .map(|(path, _)| path.filter(|_| is_complete))
            .collect()
    }

    fn search(
        &self,
        root: NodeId,
        wanted: impl Fn(&Node) -> bool + Copy,
    ) -> (Vec<(Option<Path>, NodeId)>, bool) {
        // Types that embed each other twice over have exponentially many paths.
        const MAX_VISITS: usize = 20_000;
        let leads_on = self.containing(wanted);
        let (mut found, mut is_complete) = (Vec::new(), true);
        let mut pending = vec![(root, Some(Path::default()), Vec::new())];
        for _ in 0..MAX_VISITS {
            let Some((node, path, mut above)) = pending.pop() else {
                return (found, is_complete);
            };
            if wanted(&self.nodes[node]) {
                found.push((path.clone(), node));
            }
            if above.contains(&node) {
                is_complete = false;
                continue;
            }
            above.push(node);
            for (position, inner) in self
                .inner(node)
                .into_iter()
                .enumerate()
                .rev()
                .filter(|(_, inner)| leads_on[*inner])
            {
                let path = match &self.nodes[node].kind {
                    Kind::Dict(dict) if position < dict.fields.len() => path
                        .as_ref()
                        .map(|path| path.join(&dict.fields[position].name)),
                    Kind::Dict(dict) if dict.extra == Extra::Admit(inner) => None,
                    Kind::List(Items::Positional(_)) => {
                        path.as_ref().map(|path| path.join(position.to_string()))
                    }
                    _ => path.clone(),
                };
                pending.push((inner, path, above.clone()));
            }
        }
        (found, false)
    }

    /// `node` with unions, embedded types and families spelled out.
    pub fn alternatives(&self, node: NodeId) -> Vec<NodeId> {
        match &self.nodes[node].kind {
            Kind::OneOf(nodes) => nodes
                .iter()
                .flat_map(|&node| self.alternatives(node))
                .collect(),
            Kind::Embed(target) => self.alternatives(self.types[*target].root),
            Kind::Dict(Dict {
                class: Some(class), ..
            }) => [node]
                .into_iter()
                .chain(
                    self.types[*class]
                        .descendants
                        .iter()
                        .map(|&child| self.types[child].root),
                )
                .collect(),
            _ => vec![node],
        }
    }

    /// Follows a declared path. As in a filter, it may run through a list without an index.
    pub fn resolve(&self, root: NodeId, path: &Path) -> Result<Resolved, String> {
        let (mut nodes, mut stored) = (vec![root], Vec::new());
        let (mut is_in_list, mut may_skip_an_item) = (false, false);
        for (position, part) in path.parts().iter().enumerate() {
            let is_index = index_of(part).is_some() || part == "$" || part.starts_with("$[");
            let (mut next, mut keys, mut known) = (Vec::new(), Vec::new(), Vec::new());
            let mut pending: Vec<NodeId> = nodes
                .iter()
                .flat_map(|&node| self.alternatives(node))
                .collect();
            while let Some(id) = pending.pop() {
                let node = &self.nodes[id];
                match &node.kind {
                    _ if node.is_opaque => next.push(ANY),
                    Kind::Dict(dict) => {
                        let key = dict
                            .fields
                            .iter()
                            .find(|field| part == "_id" && field.stored_as == "_id");
                        let field = dict.field(part).or(key);
                        next.extend(field.map(|field| field.node).or(dict.node_for(part)));
                        keys.extend(field.map(|field| field.stored_as.as_str()));
                        known.extend(dict.fields.iter().map(|field| field.name.as_str()));
                    }
                    Kind::List(items) if is_index => match index_of(part) {
                        Some(index) => next.extend(items.at(index)),
                        None => next.extend(items.nodes()),
                    },
                    Kind::List(items) => {
                        is_in_list = true;
                        may_skip_an_item |= items
                            .nodes()
                            .iter()
                            .any(|&item| self.nodes[item].is_nullable);
                        pending.extend(
                            items
                                .nodes()
                                .iter()
                                .flat_map(|&item| self.alternatives(item)),
                        );
                    }
                    Kind::Any
                    | Kind::Geo(_)
                    | Kind::Custom(_)
                    | Kind::Reference { target: None, .. } => next.push(ANY),
                    _ => {}
                }
            }
            let so_far = || Path::from_iter(&path.parts()[..=position]);
            if next.is_empty() {
                let suggestion =
                    closest(part, known).map(|name| format!("; did you mean `{name}`?"));
                return Err(format!(
                    "there is no field `{}`{}",
                    so_far(),
                    suggestion.unwrap_or_default()
                ));
            }
            keys.dedup();
            if keys.len() > 1 {
                return Err(format!(
                    "related types store `{}` under different keys; ask one of them",
                    so_far()
                ));
            }
            stored.push(keys.first().map_or(part.as_str(), |key| key));
            next.sort_unstable();
            next.dedup();
            may_skip_an_item |= is_in_list
                && next
                    .iter()
                    .any(|&node| self.nodes[node].is_nullable || !self.nodes[node].is_required);
            nodes = next;
        }
        Ok(Resolved {
            nodes,
            stored: stored.into_iter().collect(),
            may_skip_an_item,
        })
    }

    /// Follows exact steps under either naming, as far as the schema is sure of the way.
    /// Returns the steps in the other naming, and the node at their end.
    pub fn follow(&self, root: NodeId, steps: &[Step], to: Naming) -> (Vec<Step>, NodeId) {
        let mut node = root;
        let translate = |step: &Step| {
            let candidates = self.alternatives(node);
            let found = candidates.iter().find_map(|&candidate| {
                match (&self.nodes[candidate].kind, step) {
                    (Kind::List(items), Step::Index(index)) => {
                        Some((step.clone(), items.at(*index)?))
                    }
                    (Kind::Dict(dict), Step::Key(key)) => {
                        let translated = dict.translate(key, to);
                        let child = dict.node_for(if to == Naming::Declared {
                            translated
                        } else {
                            key
                        })?;
                        Some((Step::Key(translated.to_owned()), child))
                    }
                    _ => None,
                }
            });
            let (step, child) = found.unwrap_or((step.clone(), ANY));
            node = child;
            step
        };
        let steps = steps.iter().map(translate).collect();
        (steps, node)
    }

    /// `value` with its keys in the other naming.
    pub fn rename(&self, node: NodeId, value: View<'_>, to: Naming) -> Value {
        let mut renamed = Builder::like(value);
        if let Some(dict) = self.dict_for(node, value).filter(|_| value.is_doc()) {
            for (key, child) in value.entries() {
                let translated =
                    std::str::from_utf8(key).map_or(key, |key| dict.translate(key, to).as_bytes());
                let inner = dict.node_for(if to == Naming::Declared {
                    translated
                } else {
                    key
                });
                match inner.filter(|_| child.is_container()) {
                    Some(inner) => renamed.put(translated, self.rename(inner, child, to).view()),
                    None => renamed.put(translated, child),
                }
            }
        } else if let (Kind::List(items), true) = (&self.nodes[node].kind, value.is_list()) {
            for (index, item) in value.items().enumerate() {
                renamed.push(self.rename(items.at(index).unwrap_or(ANY), item, to).view());
            }
        } else {
            return value.to_value();
        }
        renamed.finish()
    }
}
