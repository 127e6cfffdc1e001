//! Finds the nodes that a path or a value leads to.

use super::*;
use crate::value::{Path, View, index_of, key_text};

pub(crate) struct Resolved {
    /// What may stand at the path: several nodes in a union or a family of types.
    pub nodes: Vec<NodeId>,
    pub stored: Path,
    /// The path runs through a list, and an item may be null or lack the rest of it.
    pub may_skip_an_item: bool,
}

/// The wanted nodes under a root, with their paths.
struct Search {
    found: Vec<(Option<Path>, NodeId)>,
    /// No recursion was cut short, and the search did not give up.
    is_complete: bool,
}

/// Where one step of a path leads.
#[derive(Default)]
struct Descent<'m> {
    nodes: Vec<NodeId>,
    /// How each dict that declares the step stores it.
    stored_keys: Vec<&'m str>,
    /// The fields that could have been named, for a suggestion.
    known_names: Vec<&'m str>,
    crosses_list: bool,
    crosses_nullable_items: bool,
}

impl<'m> Descent<'m> {
    fn enter(&mut self, dict: &'m Dict, part: &str) {
        // `_id` names the primary key, whatever that is called.
        let primary_key = dict
            .fields
            .iter()
            .find(|field| part == "_id" && field.stored_as == "_id");
        match dict.field(part).or(primary_key) {
            Some(field) => {
                self.nodes.push(field.node);
                self.stored_keys.push(&field.stored_as);
            }
            None => self.nodes.extend(dict.node_for(part)),
        }
        self.known_names
            .extend(dict.fields.iter().map(|field| field.name.as_str()));
    }

    /// Why the step `part` leads nowhere, or to more than one stored key.
    fn fault(self, before: &[String], part: &str) -> String {
        let path = Path::from_iter(before).join(part);
        if !self.nodes.is_empty() {
            return format!("related types store `{path}` under different keys; ask one of them");
        }
        if self.crosses_list && key_text(part).is_some() {
            return format!(
                "`{part}` in `{path}` cannot name an item here; to match on one item, use `$elemMatch`"
            );
        }
        match closest(part, self.known_names) {
            Some(name) => format!("there is no field `{path}`; did you mean `{name}`?"),
            None => format!("there is no field `{path}`"),
        }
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
    pub(super) fn inner(&self, node: NodeId) -> Vec<NodeId> {
        match &self.nodes[node].kind {
            Kind::List(items) => items.nodes().to_vec(),
            Kind::OneOf(nodes) => nodes.clone(),
            Kind::Embed(target) => vec![self.types[*target].root],
            Kind::Dict(dict) => {
                // The fields come first: `path_into` finds their names by position.
                let mut inner: Vec<NodeId> = dict.fields.iter().map(|field| field.node).collect();
                if let Extra::Admit(extra) = dict.extra {
                    inner.push(extra);
                }
                if let Some(class) = dict.class {
                    inner.extend(self.roots_of_descendants(class));
                }
                inner
            }
            _ => Vec::new(),
        }
    }

    fn roots_of_descendants(&self, class: TypeId) -> impl Iterator<Item = NodeId> {
        self.types[class]
            .descendants
            .iter()
            .map(|&child| self.types[child].root)
    }

    /// For each node, whether it or anything inside it is `wanted`.
    pub fn containing(&self, wanted: impl Fn(&Node) -> bool) -> Vec<bool> {
        let mut holders = vec![Vec::new(); self.nodes.len()];
        for node in 0..self.nodes.len() {
            for inner in self.inner(node) {
                holders[inner].push(node);
            }
        }

        // Upwards from the wanted nodes, so that types that embed each other need no special care.
        let mut found = vec![false; self.nodes.len()];
        let mut pending: Vec<NodeId> = (0..self.nodes.len())
            .filter(|&node| wanted(&self.nodes[node]))
            .collect();
        while let Some(node) = pending.pop() {
            if !found[node] {
                found[node] = true;
                pending.extend(&holders[node]);
            }
        }
        found
    }

    /// Each `wanted` node under `root` with its declared path, which skips list indexes as a
    /// filter does. There is no path under `extra`, and recursion is followed once.
    pub fn paths_to(
        &self,
        root: NodeId,
        wanted: impl Fn(&Node) -> bool + Copy,
    ) -> Vec<(Option<Path>, NodeId)> {
        self.search(root, wanted).found
    }

    /// The paths of all `wanted` nodes under `root`, or `None` if they cannot all be listed.
    pub fn all_paths_to(
        &self,
        root: NodeId,
        wanted: impl Fn(&Node) -> bool + Copy,
    ) -> Option<Vec<Path>> {
        let search = self.search(root, wanted);
        search
            .found
            .into_iter()
            .map(|(path, _)| path.filter(|_| search.is_complete))
            .collect()
    }

    fn search(&self, root: NodeId, wanted: impl Fn(&Node) -> bool + Copy) -> Search {
        // Types that embed each other twice over have exponentially many paths.
        const MAX_VISITS: usize = 20_000;
        let leads_on = self.containing(wanted);
        let mut search = Search {
            found: Vec::new(),
            is_complete: true,
        };
        let mut pending = vec![(root, Some(Path::default()), Vec::new())];

        for _ in 0..MAX_VISITS {
            let Some((node, path, mut above)) = pending.pop() else {
                return search;
            };
            if wanted(&self.nodes[node]) {
                search.found.push((path.clone(), node));
            }
            if above.contains(&node) {
                search.is_complete = false;
                continue;
            }

            // Backwards, so that they leave the stack in the order they were declared.
            above.push(node);
            for (position, inner) in self.inner(node).into_iter().enumerate().rev() {
                if leads_on[inner] {
                    let path = path
                        .as_ref()
                        .and_then(|path| self.path_into(node, path, position, inner));
                    pending.push((inner, path, above.clone()));
                }
            }
        }
        search.is_complete = false;
        search
    }

    /// The path of `inner`, which is at `position` among the nodes inside `node`.
    fn path_into(&self, node: NodeId, path: &Path, position: usize, inner: NodeId) -> Option<Path> {
        match &self.nodes[node].kind {
            Kind::Dict(dict) if position < dict.fields.len() => {
                Some(path.join(&dict.fields[position].name))
            }
            Kind::Dict(dict) if dict.extra == Extra::Admit(inner) => None,
            Kind::List(Items::Positional(_)) => Some(path.join(position.to_string())),
            _ => Some(path.clone()),
        }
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
            }) => std::iter::once(node)
                .chain(self.roots_of_descendants(*class))
                .collect(),
            _ => vec![node],
        }
    }

    /// Follows a declared path. As in a filter, it may run through a list without an index.
    pub fn resolve(&self, root: NodeId, path: &Path) -> Result<Resolved, String> {
        let mut nodes = vec![root];
        let mut stored = Vec::new();
        let mut is_in_list = false;
        let mut may_skip_an_item = false;

        for (position, part) in path.parts().iter().enumerate() {
            let mut descent = self.descend(&nodes, part);
            descent.stored_keys.dedup();
            if descent.nodes.is_empty() || descent.stored_keys.len() > 1 {
                return Err(descent.fault(&path.parts()[..position], part));
            }
            stored.push(descent.stored_keys.first().map_or(part.as_str(), |key| key));

            nodes = descent.nodes;
            nodes.sort_unstable();
            nodes.dedup();

            let may_be_missing = nodes
                .iter()
                .any(|&node| self.nodes[node].is_nullable || !self.nodes[node].is_required);
            is_in_list |= descent.crosses_list;
            may_skip_an_item |= descent.crosses_nullable_items || (is_in_list && may_be_missing);
        }

        Ok(Resolved {
            nodes,
            stored: stored.into_iter().collect(),
            may_skip_an_item,
        })
    }

    /// Whether the schema gives the items of `list` a field called `name`, as JSON-LD's have `@id`.
    pub fn items_declare(&self, list: NodeId, name: &str) -> bool {
        let node = &self.nodes[list];
        let Kind::List(items) = &node.kind else {
            return false;
        };
        let mut kinds = items
            .nodes()
            .iter()
            .flat_map(|&item| self.alternatives(item));
        node.item_key() == Some(name)
            || kinds.any(|item| {
                matches!(&self.nodes[item].kind, Kind::Dict(dict) if dict.field(name).is_some())
            })
    }

    /// Takes one step of a declared path from each of `nodes`.
    fn descend(&self, nodes: &[NodeId], part: &str) -> Descent<'_> {
        let is_index = index_of(part).is_some() || part == "$" || part.starts_with("$[");
        let mut descent = Descent::default();
        let mut pending: Vec<NodeId> = nodes
            .iter()
            .flat_map(|&node| self.alternatives(node))
            .collect();

        while let Some(id) = pending.pop() {
            let node = &self.nodes[id];
            match &node.kind {
                _ if node.is_opaque => descent.nodes.push(ANY),
                Kind::Dict(dict) => descent.enter(dict, part),
                Kind::List(items) if is_index => match index_of(part) {
                    Some(index) => descent.nodes.extend(items.at(index)),
                    None => descent.nodes.extend(items.nodes()),
                },
                // Items that admit any key would take `@KEY` for one, and nothing would match.
                Kind::List(_)
                    if node.item_key().is_some()
                        && key_text(part).is_some()
                        && !self.items_declare(id, part) =>
                {
                    descent.crosses_list = true;
                }
                // Without an index, the step is taken in each item.
                Kind::List(items) => {
                    descent.crosses_list = true;
                    for &item in items.nodes() {
                        descent.crosses_nullable_items |= self.nodes[item].is_nullable;
                        pending.extend(self.alternatives(item));
                    }
                }
                Kind::Any
                | Kind::Geo(_)
                | Kind::Custom(_)
                | Kind::Reference { target: None, .. } => descent.nodes.push(ANY),
                _ => {}
            }
        }
        descent
    }
}
