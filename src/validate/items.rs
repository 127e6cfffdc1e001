//! What a schema says of the identity of list items: `key`, and the path step `@KEY`.

use std::ops::ControlFlow::Continue;

use bson::oid::ObjectId;

use super::report::{Report, Trail, found};
use super::{Schema, Violation, ViolationCode};
use crate::codec::{Codec, DbRef, JsonSyntax, dates, json};
use crate::schema::{Items, Kind, Model, Naming, NodeId, Resolved};
use crate::value::input::{Fields, Flow, Input};
use crate::value::{
    Identity, Key, Lists, Matching, Path, Step, Tag, Value, View, index_of, key_of, key_text,
};

/// Reports each item of `list` that lacks the field `key`, or has the value of an earlier item in it.
pub(super) fn check_keys<'a>(
    key: &str,
    list: impl Input<'a>,
    trail: &Trail<'_>,
    report: &mut impl Report,
) -> Flow {
    let mut seen = foldhash::HashSet::default();
    let mut index = 0;
    let _ = list.each_item(|item| {
        let item_trail = Trail::Index(trail, index);
        let trail = Trail::Key(&item_trail, key.as_bytes());
        index += 1;

        match item.fields().and_then(|fields| fields.get(key)) {
            None => report.report(&trail, ViolationCode::Required, || {
                ("the item's key".into(), "nothing".into())
            }),
            Some(value) if value.tag() == Tag::Null => {
                report.report(&trail, ViolationCode::Null, || {
                    ("the item's key".into(), found(value))
                })
            }
            Some(value) if !seen.insert(key_of(value.to_value().view())) => {
                report.report(&trail, ViolationCode::DuplicateKey, || {
                    ("a key that no other item has".into(), found(value))
                })
            }
            Some(_) => Continue(()),
        }
    })?;
    Continue(())
}

/// A list's key is required by the list, and may be by its own field too. That is one violation.
pub(super) fn drop_repeated_absences(violations: &mut Vec<Violation>) {
    let mut seen = foldhash::HashSet::default();
    violations.retain(|violation| {
        let is_absence = matches!(
            violation.code(),
            ViolationCode::Required | ViolationCode::Null
        );
        !is_absence || seen.insert(violation.steps().to_vec())
    });
}

/// The lists of one type, under one naming and as one version of the type had them.
pub(crate) struct TypeLists<'a> {
    schema: &'a Schema,
    naming: Naming,
    version: u32,
}

/// Why a step `@KEY` names no one item. `depth` counts the parts of the path up to and with it.
#[derive(Debug, PartialEq)]
pub(crate) enum Unlocated {
    Absent {
        depth: usize,
    },
    Several {
        depth: usize,
    },
    /// The list has items, and none of them has a key.
    Unkeyed {
        depth: usize,
    },
}

impl Unlocated {
    pub fn explain(&self, path: &Path) -> String {
        let (Unlocated::Absent { depth }
        | Unlocated::Several { depth }
        | Unlocated::Unkeyed { depth }) = *self;
        let list = Path::from_iter(&path.parts()[..depth - 1]);
        let step = &path.parts()[depth - 1];
        match self {
            Unlocated::Absent { .. } => format!("`{list}` has no item `{step}`"),
            Unlocated::Several { .. } => format!("`{step}` names more than one item of `{list}`"),
            Unlocated::Unkeyed { .. } => {
                format!(
                    "the items of `{list}` have no key; declare `key` on the list, or give each an `_id`"
                )
            }
        }
    }
}

impl Schema {
    /// The lists of a document as the program sees it.
    pub(crate) fn declared_lists(&self) -> TypeLists<'_> {
        self.unmigrated_lists(self.def().version)
    }

    /// The same for a document that is shown as `version` of the type left it.
    pub(crate) fn unmigrated_lists(&self, version: u32) -> TypeLists<'_> {
        TypeLists {
            schema: self,
            naming: Naming::Declared,
            version,
        }
    }

    /// The lists of a document as it was stored under `version` of the type.
    pub(crate) fn stored_lists(&self, version: u32) -> TypeLists<'_> {
        TypeLists {
            schema: self,
            naming: Naming::Stored,
            version,
        }
    }

    /// A declared path with the index 0 in place of each `@KEY` that the schema knows to meet a list.
    pub(crate) fn with_any_item(&self, path: &Path) -> Path {
        let model = self.model();
        let mut indexed = Path::default();
        for part in path.parts() {
            let names_an_item = key_text(part).is_some()
                && model.resolve(self.def().root, &indexed).is_ok_and(|place| {
                    let mut lists = place.nodes.iter().filter_map(|&node| model.list_at(node));
                    lists.any(|list| !model.items_declare(list, part))
                });
            indexed = indexed.join(if names_an_item { "0" } else { part });
        }
        indexed
    }

    /// Follows a declared path, in which `@KEY` may stand where an index may.
    pub(crate) fn resolve_item_path(&self, path: &Path) -> Result<Resolved, String> {
        if !path.may_name_items() {
            return self.model().resolve(self.def().root, path);
        }

        let indexed = self.with_any_item(path);
        let mut resolved = self.model().resolve(self.def().root, &indexed)?;
        let stored = resolved
            .stored
            .parts()
            .iter()
            .zip(indexed.parts())
            .zip(path.parts());
        resolved.stored = stored
            .map(|((stored, indexed), given)| if indexed == given { stored } else { given })
            .collect();
        Ok(resolved)
    }
}

impl Model {
    /// The list that `node` is, or the first that it may be.
    fn list_at(&self, node: NodeId) -> Option<NodeId> {
        let mut alternatives = self.alternatives(node).into_iter();
        alternatives.find(|&node| matches!(self.nodes[node].kind, Kind::List(_)))
    }

    /// For each item of `new`, the item of `old` that has its key. `None` unless all have keys.
    pub(super) fn pair_by_key<'a>(
        &self,
        list: NodeId,
        old: View<'a>,
        new: View<'_>,
    ) -> Option<Vec<Option<View<'a>>>> {
        // Most lists have no key, and their first item shows it.
        let first = old.items().next().filter(|first| first.is_doc())?;
        let identity = self.identity_at(list, Naming::Declared);
        if !matches!(&identity, Identity::Key(key) if first.at(key).is_some()) {
            return None;
        }

        let old: Vec<_> = old.items().collect();
        let new: Vec<_> = new.items().collect();
        let matching = Matching::new(&old, &new, &identity);
        let sources = matching.sources().into_iter();
        let is_keyed = matching.is_keyed || self.nodes[list].item_key().is_some();
        is_keyed.then(|| sources.map(|from| Some(old[from?])).collect())
    }

    /// What tells apart the items of the list at `node`, with its key under `naming`.
    pub(super) fn identity_at(&self, node: NodeId, naming: Naming) -> Identity {
        let Some(list) = self.list_at(node).map(|list| &self.nodes[list]) else {
            return Identity::default();
        };
        let Kind::List(Items::All(item)) = list.kind else {
            return Identity::Position;
        };

        // A declared key has its declared name, and `_id` is a stored one.
        let key = match (list.item_key(), naming) {
            (Some(key), Naming::Declared) => return Identity::Key(Path::from_iter([key])),
            (None, Naming::Stored) => return Identity::default(),
            (key, _) => key.unwrap_or("_id"),
        };
        let (translated, _) = self.follow(item, &[Step::Key(key.into())], naming);
        Identity::Key(Path::from_steps(&translated))
    }
}

impl TypeLists<'_> {
    /// The node at `steps`, which have today's names.
    fn node_at(&self, steps: &[Step]) -> NodeId {
        let other = match self.naming {
            Naming::Declared => Naming::Stored,
            Naming::Stored => Naming::Declared,
        };
        self.schema
            .model()
            .follow(self.schema.def().root, steps, other)
            .1
    }

    fn is_field_of_items(&self, list: &[Step], part: &str) -> bool {
        let model = self.schema.model();
        (model.list_at(self.node_at(list))).is_some_and(|list| model.items_declare(list, part))
    }

    /// `path` with the index of its item in place of each `@KEY` that meets a list in `document`.
    pub fn locate(&self, document: View<'_>, path: &Path) -> Result<Path, Unlocated> {
        if !path.may_name_items() {
            return Ok(path.clone());
        }

        let mut steps = Vec::new();
        let mut value = document;
        for part in path.parts() {
            let depth = steps.len() + 1;
            let step = match (key_text(part), index_of(part)) {
                (Some(_), _) if self.is_field_of_items(&steps, part) => Step::Key(part.clone()),
                (Some(text), _) if value.is_list() => {
                    Step::Index(self.find_item(&steps, value, text)?)
                }
                // In a dict it is a key like any other, such as JSON-LD's `@id`.
                (Some(_), _)
                    if !value.is_doc()
                        && self.schema.model().list_at(self.node_at(&steps)).is_some() =>
                {
                    return Err(Unlocated::Absent { depth });
                }
                (_, Some(index)) if value.is_list() => Step::Index(index),
                _ => Step::Key(part.clone()),
            };
            value = value
                .at_steps(std::slice::from_ref(&step))
                .unwrap_or(View::NULL);
            steps.push(step);
        }
        Ok(Path::from_steps(&steps))
    }

    /// The index of the item of `list`, which is at `steps`, whose key is spelled `text`.
    pub fn find_item(
        &self,
        steps: &[Step],
        list: View<'_>,
        text: &str,
    ) -> Result<usize, Unlocated> {
        let depth = steps.len() + 1;
        let Identity::Key(key) = self.identity(steps) else {
            return Err(Unlocated::Unkeyed { depth });
        };
        let wanted = readings(text, &self.schema.model().codec);

        let mut found = None;
        let mut has_keys = list.is_empty();
        for (index, item) in list.items().enumerate() {
            let Some(value) = item.at(&key) else { continue };
            has_keys = true;
            let value = DbRef::parts(value).map_or(value, |(_, id)| id);
            if wanted.contains(&key_of(value)) && found.replace(index).is_some() {
                return Err(Unlocated::Several { depth });
            }
        }
        match found {
            Some(index) => Ok(index),
            None if has_keys => Err(Unlocated::Absent { depth }),
            None => Err(Unlocated::Unkeyed { depth }),
        }
    }
}

impl Lists for TypeLists<'_> {
    fn identity(&self, list: &[Step]) -> Identity {
        let model = self.schema.model();
        let def = self.schema.def();
        if self.version >= def.version {
            return model.identity_at(self.node_at(list), self.naming);
        }

        // Migrations name stored keys.
        if self.naming == Naming::Declared {
            let (list, _) = model.follow(def.root, list, Naming::Stored);
            let Identity::Key(key) = self.schema.stored_lists(self.version).identity(&list) else {
                return Identity::Position;
            };
            let keys = key.parts().iter().cloned().map(Step::Key);
            let stored: Vec<Step> = list
                .iter()
                .cloned()
                .chain([Step::Index(0)])
                .chain(keys)
                .collect();
            let (declared, _) = model.follow(def.root, &stored, Naming::Declared);
            return Identity::Key(Path::from_steps(&declared[list.len() + 1..]));
        }

        // Today's schema knows the key, so the list goes forward through the renames and its key back.
        let today = def.path_today(&Path::from_steps(list), self.version);
        let steps: Vec<Step> = (today.parts().iter())
            .map(|part| index_of(part).map_or_else(|| Step::Key(part.clone()), Step::Index))
            .collect();
        let Identity::Key(key) = model.identity_at(self.node_at(&steps), self.naming) else {
            return Identity::Position;
        };
        let in_first_item = today.join("0").parts().iter().chain(key.parts()).collect();
        let then = def.path_at_version(&in_first_item, self.version);
        Identity::Key(then.parts().iter().skip(list.len() + 1).collect())
    }
}

/// Every value that `text` could spell. Going by the text, not by the schema, serves `any` too,
/// and follows a key whose type a migration changed.
fn readings(text: &str, codec: &Codec) -> Vec<Key> {
    let mut values = vec![Value::from(text)];
    values.extend(json::parse(text, JsonSyntax::Strict, codec).ok());
    values.extend(json::decimal(text).map(Value::from));
    values.extend(ObjectId::parse_str(text).ok().map(Value::from));
    values.extend(
        uuid::Uuid::try_parse(text)
            .ok()
            .map(|uuid| codec.write_uuid(uuid.into())),
    );
    values.extend(dates::parse_iso(text, &codec.zone).ok().map(Value::date));
    values.iter().map(|value| key_of(value.view())).collect()
}

#[cfg(test)]
mod tests {
    use bson::{Bson, bson};

    use super::*;
    use crate::Schemas;

    const ORDER: &str = "
Order:
  version: 2
  migrations: {2: [{rename: {lines.code: lines.s}}, {rename: {lines: l}}]}
  dict:
    items: {list: [{dict: {sku: {str: any, stored_as: s}}}], range: all, key: sku, stored_as: l}
    pair: {list: [int, int]}
    free: any";

    fn order() -> Schema {
        Schemas::from_yaml(ORDER).unwrap().get("Order").unwrap()
    }

    fn identity(lists: TypeLists<'_>, list: &str) -> Identity {
        lists.identity(&[Step::Key(list.into())])
    }

    fn key(name: &str) -> Identity {
        Identity::Key(Path::from_iter([name]))
    }

    fn locate(document: Bson, path: &str) -> Result<String, Unlocated> {
        let document = Value::from_bson(&document).unwrap();
        let path = Path::parse(path).unwrap();
        let located = order().declared_lists().locate(document.view(), &path)?;
        Ok(located.to_string())
    }

    #[test]
    fn a_key_is_known_under_each_of_its_names() {
        let order = order();
        assert_eq!(identity(order.declared_lists(), "items"), key("sku"));
        assert_eq!(identity(order.stored_lists(2), "l"), key("s"));
        assert_eq!(identity(order.stored_lists(1), "lines"), key("code"));
        assert_eq!(identity(order.stored_lists(1), "free"), key("_id"));
        assert_eq!(identity(order.stored_lists(1), "pair"), Identity::Position);
    }

    #[test]
    fn a_key_of_any_type_is_found_by_its_text() {
        let id = ObjectId::new();
        let free = bson!({ "free": [{ "_id": "a.b" }, { "_id": 7_i64 }, { "_id": id }] });
        assert_eq!(locate(free.clone(), r"free.@a\.b.n").unwrap(), "free.0.n");
        assert_eq!(locate(free.clone(), "free.@7").unwrap(), "free.1");
        assert_eq!(locate(free, &format!("free.@{id}")).unwrap(), "free.2");
    }

    #[test]
    fn only_on_a_list_does_the_step_name_an_item() {
        assert_eq!(
            locate(bson!({ "free": { "@id": 1 } }), "free.@id").unwrap(),
            "free.@id"
        );
        assert_eq!(
            locate(bson!({}), "items.@a.sku"),
            Err(Unlocated::Absent { depth: 2 })
        );
    }

    #[test]
    fn a_step_that_names_no_one_item_says_why() {
        let both = bson!({ "free": [{ "_id": 7 }, { "_id": "7" }] });
        assert_eq!(
            locate(both, "free.@7"),
            Err(Unlocated::Several { depth: 2 })
        );
        assert_eq!(
            locate(bson!({ "free": [7] }), "free.@7"),
            Err(Unlocated::Unkeyed { depth: 2 })
        );
    }
}
