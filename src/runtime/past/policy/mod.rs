//! What a schema's `history` and `auto` options mean for one document. Nothing here reads or writes
//! a store, and nothing expects the document to be valid.
//!
//! Revisions hold a document's [recorded form](Policy::recorded): a mask for each masked value, and
//! a mark for each unrecorded field, present or not. So history says by itself what it lacks, and
//! stays right under a later schema with other options.

mod changes;
mod concealing;
mod pairing;
mod place;
mod revival;
mod stamps;

use std::collections::BTreeSet;

pub(crate) use self::changes::Forms;
pub(crate) use self::concealing::without_withheld;
use self::place::{Place, Slot};
pub(crate) use self::revival::Source;
pub(crate) use self::stamps::Stamp;
use crate::Schema;
use crate::revision::{Mark, masks_in};
use crate::schema::{Auto, Model, Naming, NodeId, Recording};
use crate::validate::TypeLists;
use crate::value::{Builder, Path, Step, Value, View, index_of};

/// The options of a family of types, as they apply to documents of one version.
pub(crate) struct Policy<'m> {
    schema: &'m Schema,
    model: &'m Model,
    root: NodeId,
    naming: Naming,
    version: u32,
    is_todays_version: bool,
    /// Where withheld fields lay before a migration renamed them, and what another schema masked.
    former_paths: Vec<(Path, Recording)>,
}

/// What becomes of a field in some form of its document.
#[derive(Clone, Copy, PartialEq)]
enum Treatment {
    Keep,
    Mark(Mark),
    Drop,
}

impl<'m> Policy<'m> {
    /// For stored fields that were written under `version` of the type.
    pub fn of(schema: &'m Schema, version: u32) -> Self {
        let model = schema.model();
        let family = &model.types[model.family_of(schema.id)];
        let is_todays_version = version >= family.version;

        let mut former_paths = Vec::new();
        if !is_todays_version {
            for (path, recording) in &family.withheld_paths {
                for former in schema.former_paths(path, family.version, version) {
                    former_paths.push((former, *recording));
                }
            }
        }
        Policy {
            schema,
            version,
            model,
            root: family.root,
            naming: Naming::Stored,
            is_todays_version,
            former_paths,
        }
    }

    /// For fields as the program sees them.
    pub fn declared(schema: &'m Schema) -> Self {
        Policy {
            naming: Naming::Declared,
            ..Policy::of(schema, schema.def().version)
        }
    }

    /// Whether the schema has none of the options, which is the usual case.
    pub fn is_empty(&self) -> bool {
        !self.model.nodes[self.root].holds_policy && self.former_paths.is_empty()
    }

    /// The same, with the values at `paths` masked too. A path runs through every item of a list.
    pub fn masking(mut self, paths: impl IntoIterator<Item = Path>) -> Self {
        let masked = paths.into_iter().map(|path| (path, Recording::Masked));
        self.former_paths.extend(masked);
        self
    }

    /// The paths, without indexes, at which a `state` from history has masks that another schema made.
    pub fn unclaimed_masks(&self, state: View<'_>) -> Vec<Path> {
        if !Mark::Masked.is_in(state) {
            return Vec::new();
        }
        let unclaimed = treated(&Place::root(self), state, |slot| match slot.recording {
            Recording::Full => Treatment::Keep,
            Recording::Masked | Recording::Off => Treatment::Drop,
        });
        let masks = masks_in(unclaimed.view());
        let paths: BTreeSet<Path> = masks.iter().map(|steps| keys_of(steps)).collect();
        paths.into_iter().collect()
    }

    /// What tells the items of lists apart in a document of `class`.
    fn lists<'c>(&self, class: &'c Schema) -> TypeLists<'c> {
        match self.naming {
            Naming::Declared => class.declared_lists(),
            Naming::Stored => class.stored_lists(self.version),
        }
    }

    /// `fields` as revisions hold them.
    pub fn recorded(&self, fields: View<'_>) -> Value {
        treated(&Place::root(self), fields, |slot| match slot.recording {
            Recording::Full => Treatment::Keep,
            Recording::Masked => Treatment::Mark(Mark::Masked),
            Recording::Off => Treatment::Mark(Mark::Unrecorded),
        })
    }

    /// `fields` with a mark for each value whose change is no edit.
    pub fn without_incidentals(&self, fields: View<'_>) -> Value {
        treated(&Place::root(self), fields, |slot| {
            if slot.auto.is_some() || slot.recording == Recording::Off {
                Treatment::Mark(Mark::Unrecorded)
            } else {
                Treatment::Keep
            }
        })
    }

    /// `fields` with a mark for each value that an undo does not take back. A date of creation stays,
    /// for an item that comes back.
    pub fn reversible(&self, fields: View<'_>) -> Value {
        treated(&Place::root(self), fields, |slot| {
            match (slot.recording, slot.auto) {
                (Recording::Off, _) | (_, Some(Auto::Updated)) => Treatment::Mark(Mark::Unrecorded),
                (Recording::Masked, _) => Treatment::Mark(Mark::Masked),
                (Recording::Full, _) => Treatment::Keep,
            }
        })
    }

    /// Whether a dot path leads to or into a field that revert and undo leave alone.
    pub fn governs_path(&self, fields: View<'_>, path: &Path) -> bool {
        let steps = path.parts().iter().map(|part| match index_of(part) {
            Some(index) => Step::Index(index),
            None => Step::Key(part.clone()),
        });
        let slots = self.slots_along(fields, &steps.collect::<Vec<_>>());
        slots.iter().any(Slot::is_governed)
    }

    fn slots_along(&self, fields: View<'_>, steps: &[Step]) -> Vec<Slot<'_>> {
        let mut slots = Vec::new();
        let mut place = Place::root(self);
        let mut value = Some(fields);
        for step in steps {
            if place.is_plain() {
                break;
            }
            place = match step {
                Step::Index(index) => place.item(*index),
                Step::Key(key) => slots
                    .push_mut(place.open(value).slot(key.as_bytes()))
                    .inside
                    .clone(),
            };
            value = value.and_then(|value| value.at_steps(std::slice::from_ref(step)));
        }
        slots
    }
}

/// A path without its list indexes.
pub(crate) fn keys_of(steps: &[Step]) -> Path {
    let keys = steps.iter().filter(|step| matches!(step, Step::Key(_)));
    keys.map(Step::to_part).collect()
}

fn ungoverned(place: &Place<'_>, value: View<'_>) -> Value {
    treated(place, value, |slot| {
        if slot.is_governed() {
            Treatment::Drop
        } else {
            Treatment::Keep
        }
    })
}

/// `value` with each field, at any depth, as `treatment` says.
fn treated(place: &Place<'_>, value: View<'_>, treatment: fn(&Slot<'_>) -> Treatment) -> Value {
    const UNRECORDED: Treatment = Treatment::Mark(Mark::Unrecorded);
    if place.is_plain() || !value.is_container() {
        return value.to_value();
    }

    let mut result = Builder::like(value);
    if value.is_list() {
        for (index, item) in value.items().enumerate() {
            result.push(treated(&place.item(index), item, treatment).view());
        }
        return result.finish();
    }

    // These go last whether they are there or not, so that setting one leaves the form as it is.
    // An older version gets no such marks, which would be in the way of its migration.
    let dict = place.open(Some(value));
    let mut always_marked = Vec::new();
    if place.policy.is_todays_version {
        always_marked = dict.governed_keys();
        always_marked.retain(|key| treatment(&dict.slot(key)) == UNRECORDED);
    }

    for (key, child) in value.entries() {
        let slot = dict.slot(key);
        match treatment(&slot) {
            Treatment::Keep if slot.inside.is_plain() => result.put(key, child),
            Treatment::Keep => result.put(key, treated(&slot.inside, child, treatment).view()),
            Treatment::Mark(mark) if !always_marked.contains(&key) => result.put(key, mark.view()),
            Treatment::Mark(_) | Treatment::Drop => {}
        }
    }
    for key in always_marked {
        result.put(key, Mark::Unrecorded.view());
    }
    result.finish()
}

#[cfg(test)]
mod samples {
    use bson::Bson;

    use crate::value::Value;
    use crate::{Schema, Schemas};

    pub fn schema(yaml: &str) -> Schema {
        Schemas::from_yaml(yaml).unwrap().get("T").unwrap()
    }

    pub fn value(bson: Bson) -> Value {
        Value::from_bson(&bson).unwrap()
    }
}

#[cfg(test)]
mod tests {
    use bson::{Bson, bson};

    use super::samples::{schema, value};
    use super::*;

    fn recorded(yaml: &str, version: u32, fields: Bson) -> Bson {
        let schema = schema(yaml);
        Policy::of(&schema, version)
            .recorded(value(fields).view())
            .view()
            .to_bson()
    }

    fn mask() -> Bson {
        Mark::Masked.view().to_bson()
    }

    #[test]
    fn the_recorded_form_does_not_depend_on_what_is_withheld() {
        let yaml =
            "T: {seen: {int: any, history: false}, pin: {int: any, history: masked, stored_as: p}}";
        let expected = bson!({ "p": mask(), "seen": Mark::Unrecorded.view().to_bson() });
        assert_eq!(recorded(yaml, 1, bson!({ "seen": 1, "p": 2 })), expected);
        assert_eq!(recorded(yaml, 1, bson!({ "p": 3 })), expected);
    }

    #[test]
    fn masks_reach_through_recursion_unions_maps_and_wrong_shapes() {
        let yaml = "
Node: {embedded: true, dict: {pin: {int: any, history: masked}, next: {embed: Node}}}
T:
  one: {embed: Node}
  either: {one_of: [int, {embed: Node}]}
  map: {dict: {}, extra: {embed: Node}}
  list: {list: [{embed: Node}], range: all}";
        let fields = |pin: Bson| {
            bson!({
                "one": [{ "next": { "next": { "pin": &pin } } }],
                "either": { "pin": &pin },
                "map": { "a.b": { "pin": &pin } },
                "list": { "pin": &pin },
                "pin": 1,
            })
        };
        assert_eq!(recorded(yaml, 1, fields(1.into())), fields(mask()));
    }

    #[test]
    fn a_child_type_masks_its_own_field_and_so_does_an_unknown_one() {
        let yaml = "
T: {name: str}
Book: {extends: T, dict: {code: {int: any, history: masked}}}
Film: {extends: T, dict: {code: int}}";
        for (class, code) in [("Book", mask()), ("Film", 1.into()), ("Tape", mask())] {
            let expected = bson!({ "_cls": class, "code": code });
            assert_eq!(
                recorded(yaml, 1, bson!({ "_cls": class, "code": 1 })),
                expected
            );
        }
    }

    #[test]
    fn an_older_version_is_masked_under_its_own_names() {
        let yaml = "T: {dict: {pin: {int: any, history: masked}}, version: 2, migrations: {2: {rename: {old.code: pin}}}}";
        let fields = bson!({ "old": { "code": 1, "note": 2 } });
        assert_eq!(
            recorded(yaml, 1, fields.clone()),
            bson!({ "old": { "code": mask(), "note": 2 } })
        );
        assert_eq!(recorded(yaml, 2, fields.clone()), fields);
    }
}
