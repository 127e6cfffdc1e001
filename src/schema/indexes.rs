//! The indexes that a collection's schemas declare.

use super::navigate::Resolved;
use super::parser::Parser;
use super::*;
use crate::codec::yaml;
use crate::value::Path;

/// MongoDB allows 64 on a collection. `_id` has one, pending revisions one, and a unique index takes two.
const MAX_INDEXES: usize = 62;
const MAX_KEYS: usize = 32;

/// An index as a schema asks for it, with its keys on declared paths.
struct Request {
    spec: IndexSpec,
    origin: Origin,
}

/// What is wrong, and a suggestion.
type Complaint = (String, String);

impl Parser<'_> {
    pub(super) fn collect_indexes(&mut self, id: TypeId, declared: Option<&yaml::Node>) {
        let TypeDef {
            root, is_embedded, ..
        } = self.model.types[id];
        if is_embedded {
            if let Some(node) = declared {
                self.fault(node.at, "an embedded type has no collection to index")
                    .suggest("use `index` on its fields");
            }
            return;
        }

        let mut requests = self.indexes_on_fields(root);
        if let Some(declared) = declared {
            for index in self.list(declared, "a list of indexes") {
                requests.push(self.listed_index(root, index));
            }
        }

        for request in requests {
            match self.stored_index(root, request.spec) {
                Ok(mut spec) => {
                    if spec.is_unique {
                        spec.classes = self.classes_bound_by(id);
                    }
                    self.model.types[id].indexes.push(spec);
                }
                Err((message, suggestion)) => {
                    self.faults
                        .push_mut(request.origin.fault(message))
                        .suggest(suggestion);
                }
            }
        }
    }

    /// A child type's uniqueness binds that type and those that extend it. The topmost type's binds all.
    fn classes_bound_by(&self, id: TypeId) -> Vec<String> {
        let types = &self.model.types;
        if types[id].parent.is_none() {
            return Vec::new();
        }

        let mut names = Vec::new();
        for &class in std::iter::once(&id).chain(&types[id].descendants) {
            names.extend(self.model.class_names(class));
        }
        // So that the order of types in a file does not make it another index.
        names.sort();
        names
    }

    /// The nodes with `index` in a type's own and inherited fields, but not in its children's.
    fn indexed_nodes(&self, root: NodeId) -> Vec<(Option<Path>, NodeId)> {
        let Kind::Dict(dict) = &self.model.nodes[root].kind else {
            return Vec::new();
        };
        let is_indexed = |node: &Node| node.index.is_some();
        let mut found = self.model.paths_to(root, is_indexed);

        // The search also goes through the children's fields. Each child makes its own.
        found.retain(|(path, node)| {
            let Some(first) = path.as_ref().and_then(|path| path.parts().first()) else {
                return true;
            };
            let field = dict.fields.iter().find(|field| field.name == *first);
            field.is_some_and(|field| {
                let inside = self.model.paths_to(field.node, is_indexed);
                inside.iter().any(|(_, inner)| inner == node)
            })
        });
        found
    }

    fn indexes_on_fields(&mut self, root: NodeId) -> Vec<Request> {
        let mut requests = Vec::new();
        for (path, node) in self.indexed_nodes(root) {
            let Some(path) = path else {
                self.fault_in(
                    node,
                    "the keys under `extra` are not known, so they cannot be indexed",
                )
                .suggest("remove `index`");
                continue;
            };
            let field = &self.model.nodes[node];
            let kind = match field.kind {
                Kind::Geo(_) => IndexKind::Sphere,
                _ => IndexKind::Ascending,
            };
            requests.push(Request {
                spec: IndexSpec {
                    keys: vec![(path, kind)],
                    is_unique: field.index == Some(Uniqueness::Unique),
                    ..IndexSpec::default()
                },
                origin: self.origins[node].clone(),
            });
        }
        requests
    }

    fn listed_index(&mut self, root: NodeId, index: &yaml::Node) -> Request {
        let entries = self.map(
            index,
            "an index such as `{keys: {a: 1, b: -1}, unique: true}`",
        );
        self.only_keys(entries, &["keys", "unique", "collation", "where"]);

        let spec = IndexSpec {
            is_unique: self.is_set(index, "unique"),
            keys: index
                .get("keys")
                .map(|keys| self.index_keys(keys))
                .unwrap_or_default(),
            collation: index.get("collation").and_then(|node| self.collation(node)),
            filter: index
                .get("where")
                .and_then(|node| self.index_filter(root, node)),
            classes: Vec::new(),
        };
        Request {
            spec,
            origin: Origin {
                source: self.source.clone(),
                at: index.at,
            },
        }
    }

    fn index_keys(&mut self, keys: &yaml::Node) -> Vec<(Path, IndexKind)> {
        let mut parsed = Vec::new();
        for entry in self.map(keys, "paths with their order, such as `{a: 1, b: -1}`") {
            let kind = self
                .word(&entry.value, IndexKind::WORDS)
                .unwrap_or(IndexKind::Ascending);
            parsed.push((Path::parse(&entry.key).unwrap_or_default(), kind));
        }
        parsed
    }

    /// `spec` with its keys on stored paths.
    fn stored_index(&self, root: NodeId, mut spec: IndexSpec) -> Result<IndexSpec, Complaint> {
        if !(1..=MAX_KEYS).contains(&spec.keys.len()) {
            return Err((
                format!("an index has 1 to {MAX_KEYS} `keys`"),
                "for example `keys: {a: 1}`".into(),
            ));
        }

        for (path, _) in &mut spec.keys {
            let place = self.indexable(root, path)?;
            if spec.is_unique && self.may_hold_null_item(&place) {
                let suggestion = "give the items `nullable: false`, and a field inside them `required: true` too";
                return Err((
                    format!(
                        "uniqueness through the list at `{path}` needs items that cannot be null"
                    ),
                    suggestion.into(),
                ));
            }
            *path = place.stored;
        }

        match contradiction_in(&spec) {
            Some((message, suggestion)) => Err((message.into(), suggestion.into())),
            None => Ok(spec),
        }
    }

    pub(super) fn indexable(&self, root: NodeId, path: &Path) -> Result<Resolved, Complaint> {
        let place = self
            .model
            .resolve(root, path)
            .map_err(|message| (message, "index a declared field".to_owned()))?;
        if place.stored.is_root() || !place.stored.is_addressable() {
            return Err((
                format!("MongoDB cannot index `{path}`"),
                "give the field a plain key with `stored_as`".into(),
            ));
        }
        Ok(place)
    }

    /// MongoDB would index such an item as null, and refuse a second document that has one.
    fn may_hold_null_item(&self, place: &Resolved) -> bool {
        let nodes = &self.model.nodes;
        place.may_skip_an_item
            || place.nodes.iter().any(|&id| match &nodes[id].kind {
                Kind::List(items) => items.nodes().iter().any(|&item| nodes[item].is_nullable),
                _ => false,
            })
    }

    /// Gives every type the indexes of its whole family, without repeats.
    pub(super) fn share_indexes(&mut self) {
        for id in 0..self.model.types.len() {
            if self.model.types[id].parent.is_none() {
                self.share_in_family(id);
            }
        }
    }

    fn share_in_family(&mut self, ancestor: TypeId) {
        let mut family = vec![ancestor];
        family.extend(&self.model.types[ancestor].descendants);

        let mut shared: Vec<IndexSpec> = Vec::new();
        for spec in family
            .iter()
            .flat_map(|&member| &self.model.types[member].indexes)
        {
            // Every collection has that one already.
            if is_on_id(spec) || shared.iter().any(|known| known.covers(spec)) {
                continue;
            }
            let place = shared.iter().position(|known| spec.covers(known));
            shared.retain(|known| !spec.covers(known));
            shared.insert(place.unwrap_or(shared.len()), spec.clone());
        }

        if shared.iter().filter(|spec| spec.is_text()).count() > 1 {
            let message = "a collection has at most one index with `text` keys";
            self.fault_in(self.model.types[ancestor].root, message)
                .suggest("list all the text fields in one");
        }

        let unique_count = shared.iter().filter(|spec| spec.is_unique).count();
        if shared.len() + unique_count > MAX_INDEXES {
            let message = format!(
                "a collection has at most {MAX_INDEXES} indexes, and a unique one counts twice"
            );
            self.fault_in(self.model.types[ancestor].root, message)
                .suggest("remove some");
        }

        for member in family {
            self.model.types[member].indexes = shared.clone();
        }
    }
}

fn is_on_id(spec: &IndexSpec) -> bool {
    matches!(&spec.keys[..], [(path, _)] if path.parts() == ["_id"]) && !spec.is_text()
}

/// What MongoDB would refuse in it, and a suggestion.
fn contradiction_in(spec: &IndexSpec) -> Option<(&'static str, &'static str)> {
    let kinds: Vec<IndexKind> = spec.kinds().collect();
    let runs = kinds.chunk_by(|a, b| a == b);
    let text_runs = runs.filter(|run| run[0] == IndexKind::Text).count();
    let compares_no_text = spec.is_text() || kinds.contains(&IndexKind::Plane);

    Some(if spec.is_geo() && spec.is_unique {
        ("a geo index cannot be unique", "use `index: true`")
    } else if spec.is_text() && spec.is_unique {
        (
            "a text index cannot be unique",
            "make that an index of its own",
        )
    } else if spec.is_text() && spec.is_geo() {
        ("an index cannot have both text and geo keys", "declare two")
    } else if text_runs > 1 {
        (
            "the `text` keys of an index stand together",
            "put the other keys before or after them",
        )
    } else if compares_no_text && spec.collation.is_some() {
        (
            "a `text` or `2d` index takes no collation",
            "remove `collation`",
        )
    } else if is_on_id(spec) && (spec.collation.is_some() || spec.filter.is_some()) {
        (
            "the index on the primary key takes no `collation` or `where`",
            "keep the value in another field too, and index that",
        )
    } else {
        return None;
    })
}
