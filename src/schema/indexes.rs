//! The indexes that a collection's schemas declare.

use super::navigate::Resolved;
use super::parser::Parser;
use super::*;
use crate::codec::yaml;
use crate::value::Path;
use crate::words::words;

/// MongoDB allows 64 on a collection. `_id` has one, pending revisions one, and a unique index takes two.
const MAX_INDEXES: usize = 62;
const MAX_KEYS: usize = 32;

words! {
    pub(crate) enum IndexKind { Ascending = "1", Descending = "-1", Sphere = "2dsphere", Plane = "2d", }
}

/// An index, on paths as they are stored.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct IndexSpec {
    pub keys: Vec<(Path, IndexKind)>,
    pub is_unique: bool,
}

impl IndexSpec {
    /// MongoDB's default name for these keys, marked if the index is unique.
    pub fn name(&self) -> String {
        let keys = self
            .keys
            .iter()
            .map(|(path, kind)| format!("{path}_{}", kind.word()));
        keys.chain(self.is_unique.then(|| "unique".to_owned()))
            .collect::<Vec<_>>()
            .join("_")
    }

    pub fn is_geo(&self) -> bool {
        self.keys
            .iter()
            .any(|(_, kind)| matches!(kind, IndexKind::Sphere | IndexKind::Plane))
    }
}

/// An index as a schema asks for it, on declared paths.
struct Request {
    keys: Vec<(Path, IndexKind)>,
    is_unique: bool,
    origin: Origin,
}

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
                requests.push(self.listed_index(index));
            }
        }

        for request in requests {
            match self.stored_index(root, request.keys, request.is_unique) {
                Ok(spec) => self.model.types[id].indexes.push(spec),
                Err((message, suggestion)) => {
                    self.faults
                        .push_mut(request.origin.fault(message))
                        .suggest(suggestion);
                }
            }
        }
    }

    fn indexes_on_fields(&mut self, root: NodeId) -> Vec<Request> {
        let mut requests = Vec::new();
        for (path, node) in self.model.paths_to(root, |node| node.index.is_some()) {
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
                keys: vec![(path, kind)],
                is_unique: field.index == Some(Uniqueness::Unique),
                origin: self.origins[node].clone(),
            });
        }
        requests
    }

    fn listed_index(&mut self, index: &yaml::Node) -> Request {
        let entries = self.map(
            index,
            "an index such as `{keys: {a: 1, b: -1}, unique: true}`",
        );
        self.only_keys(entries, &["keys", "unique"]);
        Request {
            is_unique: self.is_set(index, "unique"),
            keys: index
                .get("keys")
                .map(|keys| self.index_keys(keys))
                .unwrap_or_default(),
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

    /// The error is a message and a suggestion.
    fn stored_index(
        &self,
        root: NodeId,
        keys: Vec<(Path, IndexKind)>,
        is_unique: bool,
    ) -> Result<IndexSpec, (String, String)> {
        if !(1..=MAX_KEYS).contains(&keys.len()) {
            return Err((
                format!("an index has 1 to {MAX_KEYS} `keys`"),
                "for example `keys: {a: 1}`".into(),
            ));
        }

        let mut spec = IndexSpec {
            keys: Vec::new(),
            is_unique,
        };
        for (path, kind) in keys {
            let place = self
                .model
                .resolve(root, &path)
                .map_err(|message| (message, "index a declared field".to_owned()))?;
            if place.stored.is_root() || !place.stored.is_addressable() {
                return Err((
                    format!("MongoDB cannot index `{path}`"),
                    "give the field a plain key with `stored_as`".into(),
                ));
            }
            if is_unique && self.may_hold_null_item(&place) {
                let suggestion = "give the items `nullable: false`, and a field inside them `required: true` too";
                return Err((
                    format!(
                        "uniqueness through the list at `{path}` needs items that cannot be null"
                    ),
                    suggestion.into(),
                ));
            }
            spec.keys.push((place.stored, kind));
        }

        if spec.is_geo() && is_unique {
            return Err((
                "a geo index cannot be unique".into(),
                "use `index: true`".into(),
            ));
        }
        Ok(spec)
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
            match shared.iter_mut().find(|known| known.keys == spec.keys) {
                Some(known) => known.is_unique |= spec.is_unique,
                // Every collection has that one already.
                None if matches!(&spec.keys[..], [(path, _)] if path.parts() == ["_id"]) => {}
                None => shared.push(spec.clone()),
            }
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
