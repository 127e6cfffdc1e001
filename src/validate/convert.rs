//! The few lossless conversions that come before validation, and defaults.
//!
//! What cannot be converted is left as it is, for the validator to report.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use bson::oid::ObjectId;

use super::validator::{TRIES_BEFORE_REMEMBERING, Validator, with_stack};
use crate::codec::{DbRef, dates, json};
use crate::limits::MAX_DEPTH;
use crate::schema::{
    ANY, CLASS_KEY, DefaultValue, Dict, Extra, Geometry, Items, Kind, Model, NodeId, Scalar, TypeId,
};
use crate::value::{Builder, Number, Tag, Value, View};

/// How many further defaults one default may bring in. A type that defaults to itself has no end.
pub(super) const MAX_NESTED_DEFAULTS: u32 = 2_000;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    /// Defaults fill the dicts that are new.
    Edit,
    /// Defaults fill every dict, but a computed one keeps the value that it had.
    Replace,
    /// A value to compare with: no defaults, and no key is dropped.
    Compare,
}

impl Model {
    /// Converts what differs from `old`. What was stored already stays as it is.
    pub(crate) fn convert(
        &self,
        node: NodeId,
        value: View<'_>,
        old: Option<View<'_>>,
        purpose: Purpose,
    ) -> Value {
        Converter::new(self, purpose)
            .value(node, value, old, 0)
            .unwrap_or_else(|| value.to_value())
    }

    /// `default` with the defaults inside it filled, unless they are too many or never end.
    pub(super) fn expand_default(&self, node: NodeId, default: View<'_>) -> Option<Value> {
        let defaults_left = Cell::new(MAX_NESTED_DEFAULTS);
        let expanded =
            Converter::new(self, Purpose::Edit).fill(node, default.to_value(), 1, &defaults_left);
        (defaults_left.get() > 0).then_some(expanded)
    }

    /// What a new dict would get for the field at `node`.
    pub(super) fn fresh_default(&self, node: NodeId) -> Option<Value> {
        let default = self.nodes[node].default.as_ref()?;
        Converter::new(self, Purpose::Edit).default(node, default, 1)
    }

    pub(super) fn convert_scalar(&self, scalar: Scalar, value: View<'_>) -> Option<Value> {
        match (scalar, value.as_int(), value.as_str()) {
            (Scalar::Long, Some(int), _) => Some(int.into()),
            (Scalar::Float, Some(int), _) => Number::Int(int).to_exact_f64().map(Value::from),
            (Scalar::Decimal, Some(int), _) => json::decimal(&int.to_string()).map(Value::from),
            (Scalar::Decimal, _, Some(text)) => json::decimal(text).map(Value::from),
            (Scalar::DateTime, _, Some(text)) => dates::parse_iso(text, &self.codec.zone)
                .ok()
                .map(Value::date),
            (Scalar::ObjectId | Scalar::File | Scalar::Image, _, Some(text)) => {
                ObjectId::parse_str(text).ok().map(Value::from)
            }
            (Scalar::Uuid, _, Some(text)) => uuid::Uuid::try_parse(text)
                .ok()
                .map(|uuid| self.codec.write_uuid(uuid.into())),
            (Scalar::Uuid, ..) => self
                .codec
                .read_uuid(value)
                .map(|uuid| self.codec.write_uuid(uuid)),
            _ => None,
        }
    }

    pub(crate) fn accepts(&self, node: NodeId, value: View<'_>) -> bool {
        Validator::new(self).accepts(node, value)
    }

    /// The type of the document that a link points to.
    fn linked_type(&self, link: View<'_>) -> Option<TypeId> {
        let base = self.owner_of(DbRef::parts(link)?.0)?;
        link.get(CLASS_KEY)
            .map_or(Some(base), |class| self.class_named(base, class.text()?))
    }
}

struct Converter<'m> {
    model: &'m Model,
    purpose: Purpose,
    /// Inside a default, how many more it may bring in.
    defaults_left: Option<&'m Cell<u32>>,
    failed_tries: Cell<u32>,
    /// What a union made of the container at an address.
    outcomes: RefCell<BTreeMap<(NodeId, usize), Option<Value>>>,
}

impl<'m> Converter<'m> {
    fn new(model: &'m Model, purpose: Purpose) -> Self {
        Converter {
            model,
            purpose,
            defaults_left: None,
            failed_tries: Cell::new(0),
            outcomes: RefCell::default(),
        }
    }

    /// `None` if the value stays as it is.
    fn value(
        &self,
        id: NodeId,
        value: View<'_>,
        old: Option<View<'_>>,
        level: usize,
    ) -> Option<Value> {
        let node = &self.model.nodes[id];
        if old == Some(value) || node.is_opaque && value.is_container() || level > MAX_DEPTH {
            return None;
        }
        match &node.kind {
            Kind::Any
            | Kind::Custom(_)
            | Kind::Scalar(Scalar::Str | Scalar::Bool | Scalar::Int) => None,
            Kind::Scalar(scalar) => self.model.convert_scalar(*scalar, value),
            Kind::Geo(geometry) => wrap_coordinates(value, geometry.unwrap_or(Geometry::Point)),
            Kind::Reference { target, .. } => self.reference(*target, value, level),
            Kind::Dict(_) | Kind::Embed(_) if value.is_doc() => {
                let dict = self.model.dict_for(id, value)?;
                Some(self.dict(dict, value, old, level))
            }
            Kind::List(items) if value.is_list() && items.nodes() != [ANY] => {
                Some(self.list(id, items, value, old, level))
            }
            Kind::Dict(_) | Kind::Embed(_) | Kind::List(_) => None,
            Kind::OneOf(nodes) => self.remembered_union(id, nodes, value, old, level),
        }
    }

    fn list(
        &self,
        id: NodeId,
        items: &Items,
        value: View<'_>,
        old: Option<View<'_>>,
        level: usize,
    ) -> Value {
        let stored: foldhash::HashSet<View<'_>> = old.iter().flat_map(|old| old.items()).collect();
        let declares_key = self.model.nodes[id].item_key().is_some();
        let by_key = old
            .filter(|_| declares_key)
            .and_then(|old| self.model.pair_by_key(id, old, value));
        // Without a key, only in a list of unchanged length is an item taken for an edit of the one in its place.
        let same_length = old.filter(|old| old.items().count() == value.items().count());
        let mut in_place = same_length.into_iter().flat_map(View::items);

        let mut list = Builder::like(value);
        for (index, item) in value.items().enumerate() {
            let was = match &by_key {
                Some(earlier) => earlier[index],
                None => in_place.next(),
            };
            let converted = match items.at(index) {
                Some(node) if !stored.contains(&item) => self.value(node, item, was, level + 1),
                _ => None,
            };
            list.push(converted.as_ref().map_or(item, Value::view));
        }
        list.finish()
    }

    /// Recursive unions would take exponential time, as they would in the validator.
    fn remembered_union(
        &self,
        id: NodeId,
        nodes: &[NodeId],
        value: View<'_>,
        old: Option<View<'_>>,
        level: usize,
    ) -> Option<Value> {
        let place = (id, value.bytes.as_ptr().addr());
        if value.is_container()
            && let Some(outcome) = self.outcomes.borrow().get(&place)
        {
            return outcome.clone();
        }

        let outcome = with_stack(|| self.union(nodes, value, old, level));
        if value.is_container() && self.failed_tries.get() >= TRIES_BEFORE_REMEMBERING {
            self.outcomes.borrow_mut().insert(place, outcome.clone());
        }
        outcome
    }

    /// An alternative that takes the value as it is wins over one that would convert it.
    fn union(
        &self,
        nodes: &[NodeId],
        value: View<'_>,
        old: Option<View<'_>>,
        level: usize,
    ) -> Option<Value> {
        for &node in nodes {
            if self.keeps_type(node, value, level) && self.model.accepts(node, value) {
                return self.value(node, value, old, level);
            }
        }

        for &node in nodes {
            if let Some(converted) = self.value(node, value, old, level)
                && self.model.accepts(node, converted.view())
            {
                return Some(converted);
            }
            if value.is_container() {
                self.failed_tries.update(|count| count.saturating_add(1));
            }
        }
        None
    }

    /// A `float` accepts an integer, but would store it as a double.
    fn keeps_type(&self, node: NodeId, value: View<'_>, level: usize) -> bool {
        match self.model.nodes[node].kind {
            Kind::Scalar(Scalar::Long | Scalar::Float | Scalar::Decimal) => self
                .value(node, value, None, level)
                .is_none_or(|new| new.tag == value.tag),
            _ => true,
        }
    }

    fn reference(&self, target: Option<TypeId>, value: View<'_>, level: usize) -> Option<Value> {
        let Some(target) = target else {
            // A link names its type for the check below; a stored DBRef does not.
            return DbRef::parts(value).map(|_| {
                Value::from_entries(
                    value
                        .entries()
                        .filter(|(key, _)| *key != CLASS_KEY.as_bytes()),
                )
            });
        };

        let id = match DbRef::parts(value) {
            Some((_, id))
                if self.model.is_a(self.model.linked_type(value)?, target)
                    && value.get("$db").is_none() =>
            {
                id
            }
            Some(_) => return None,
            None => value,
        };

        let converted = match self.model.id_field(target) {
            Some(key) if !key.is_implicit => self.value(key.node, id, None, level + 1),
            _ => self
                .model
                .convert_scalar(Scalar::ObjectId, id)
                .filter(|_| id == value),
        };
        Some(converted.unwrap_or_else(|| id.to_value()))
    }

    fn dict(&self, dict: &Dict, value: View<'_>, old: Option<View<'_>>, level: usize) -> Value {
        let old = old.filter(|old| old.is_doc());
        let stored: foldhash::HashMap<&[u8], View<'_>> =
            old.iter().flat_map(|old| old.entries()).collect();
        let drops_unknown = dict.extra == Extra::Drop && self.purpose != Purpose::Compare;

        let mut converted = Builder::like(value);
        for (key, child) in value.entries() {
            let was = stored.get(key).copied();
            if let Some(node) = dict.node_for(key) {
                let new = self.value(node, child, was, level + 1);
                converted.put(key, new.as_ref().map_or(child, Value::view));
            } else if !drops_unknown {
                converted.put(key, child);
            } else if let Some(was) = was {
                // The filter drops what is written, not what is stored already.
                converted.put(key, was);
            }
        }

        let fills_defaults = match self.purpose {
            Purpose::Replace => true,
            Purpose::Edit => old.is_none(),
            Purpose::Compare => false,
        };
        if fills_defaults {
            for field in &dict.fields {
                if let Some(default) = &self.model.nodes[field.node].default
                    && value.get(&field.name).is_none()
                {
                    let is_computed = !matches!(default, DefaultValue::Fixed(_));
                    if is_computed && let Some(&kept) = stored.get(field.name.as_bytes()) {
                        converted.put(&field.name, kept);
                    } else if let Some(filled) = self.default(field.node, default, level + 1) {
                        converted.put(&field.name, filled.view());
                    }
                }
            }
        }
        converted.finish()
    }

    fn default(&self, node: NodeId, default: &DefaultValue, level: usize) -> Option<Value> {
        let value = match default {
            DefaultValue::Fixed(value) => value.clone(),
            DefaultValue::Now => Value::date(dates::now()),
            DefaultValue::NewUuid => self.model.codec.write_uuid(bson::Uuid::new()),
            DefaultValue::NewObjectId => ObjectId::new().into(),
            DefaultValue::Call(generate) => Value::from_bson(&generate()).ok()?,
        };

        // Only a container can bring in further defaults, so only containers are counted.
        let fresh = Cell::new(MAX_NESTED_DEFAULTS);
        let defaults_left = self.defaults_left.unwrap_or(&fresh);
        if value.view().is_container() {
            let left = if level < MAX_DEPTH {
                defaults_left.get()
            } else {
                0
            };
            defaults_left.set(left.saturating_sub(1));
            if left == 0 {
                return None;
            }
        }
        Some(self.fill(node, value, level, defaults_left))
    }

    /// Converts a default, with a converter of its own: what this one remembers is about its input.
    fn fill(&self, node: NodeId, default: Value, level: usize, defaults_left: &Cell<u32>) -> Value {
        let converter = Converter {
            defaults_left: Some(defaults_left),
            ..Converter::new(self.model, self.purpose)
        };
        converter
            .value(node, default.view(), None, level)
            .unwrap_or(default)
    }
}

/// Bare coordinates as the GeoJSON that they stand for.
fn wrap_coordinates(value: View<'_>, geometry: Geometry) -> Option<Value> {
    let key = if geometry == Geometry::Collection {
        "geometries"
    } else {
        "coordinates"
    };
    (value.tag == Tag::Array).then(|| {
        Builder::doc()
            .with("type", geometry.word())
            .with_view(key, value)
            .finish()
    })
}
