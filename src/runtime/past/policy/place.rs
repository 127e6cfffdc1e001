//! Walks a schema alongside a value, as far as there are `history` and `auto` options to find.
//!
//! Where the schema leaves a choice, as in a union, or the value has another shape than it should,
//! every reading counts and the strictest option wins. Masking too much is the lesser harm.

use super::Policy;
use crate::schema::{Auto, CLASS_KEY, Dict, Extra, Kind, NodeId, Recording};
use crate::value::{View, index_of};

/// What may govern the parts of one value.
#[derive(Clone)]
pub(super) struct Place<'p> {
    pub policy: &'p Policy<'p>,
    nodes: Vec<NodeId>,
    /// What is left of each former path that leads through here.
    former: Vec<(&'p [String], Recording)>,
}

/// A place that holds a dict.
pub(super) struct OpenDict<'p, 'a> {
    place: &'a Place<'p>,
    readings: Vec<&'p Dict>,
}

/// One key of a dict.
pub(super) struct Slot<'p> {
    pub recording: Recording,
    pub auto: Option<Auto>,
    pub inside: Place<'p>,
}

impl Slot<'_> {
    pub fn is_governed(&self) -> bool {
        self.is_withheld() || self.auto.is_some()
    }

    pub fn is_withheld(&self) -> bool {
        self.recording != Recording::Full
    }
}

impl<'p> Place<'p> {
    pub fn root(policy: &'p Policy<'p>) -> Self {
        let mut place = Place::plain(policy);
        place.add(policy.root);
        for (path, recording) in &policy.former_paths {
            place.former.push((path.parts(), *recording));
        }
        place
    }

    fn plain(policy: &'p Policy<'p>) -> Self {
        Place {
            policy,
            nodes: Vec::new(),
            former: Vec::new(),
        }
    }

    /// Whether no option applies at any depth below.
    pub fn is_plain(&self) -> bool {
        self.nodes.is_empty() && self.former.is_empty()
    }

    fn add(&mut self, id: NodeId) {
        let model = self.policy.model;
        if !model.nodes[id].holds_policy {
            return;
        }
        match &model.nodes[id].kind {
            Kind::OneOf(alternatives) => {
                for &alternative in alternatives {
                    self.add(alternative);
                }
            }
            Kind::Embed(target) => self.add(model.types[*target].root),
            Kind::Dict(_) | Kind::List(_) if !self.nodes.contains(&id) => self.nodes.push(id),
            _ => {}
        }
    }

    pub fn item(&self, index: usize) -> Place<'p> {
        let mut item = Place::plain(self.policy);
        for &id in &self.nodes {
            match &self.policy.model.nodes[id].kind {
                Kind::List(items) => {
                    if let Some(node) = items.at(index) {
                        item.add(node);
                    }
                }
                // A list of what should be one dict.
                _ => item.add(id),
            }
        }

        for &(parts, recording) in &self.former {
            match parts.split_first() {
                Some((first, rest)) if index_of(first) == Some(index) => {
                    item.former.push((rest, recording))
                }
                _ => item.former.push((parts, recording)),
            }
        }
        item
    }

    /// A place that may be either.
    pub fn or(mut self, other: Place<'p>) -> Place<'p> {
        for id in other.nodes {
            self.add(id);
        }
        self.former.extend(other.former);
        self
    }

    /// Without a `value` to name its type, it may be of any in its family.
    pub fn open(&self, value: Option<View<'_>>) -> OpenDict<'p, '_> {
        let mut readings = Vec::new();
        self.collect_readings(value, &mut readings);
        OpenDict {
            place: self,
            readings,
        }
    }

    fn collect_readings(&self, value: Option<View<'_>>, readings: &mut Vec<&'p Dict>) {
        let model = self.policy.model;
        for &id in &self.nodes {
            match &model.nodes[id].kind {
                Kind::Dict(dict) => readings.extend(self.classes(dict, value)),
                // One dict where there should be a list of them.
                Kind::List(items) => {
                    let mut inside = Place::plain(self.policy);
                    for &item in items.nodes() {
                        inside.add(item);
                    }
                    inside.collect_readings(value, readings);
                }
                _ => {}
            }
        }
    }

    fn classes(&self, dict: &'p Dict, value: Option<View<'_>>) -> Vec<&'p Dict> {
        let model = self.policy.model;
        let Some(base) = dict.class else {
            return vec![dict];
        };
        let class = value.and_then(|value| match value.get(CLASS_KEY) {
            Some(name) => model.class_named(base, name.text()?),
            None => Some(base),
        });
        if let Some(class) = class {
            return model.root_dict(class).into_iter().collect();
        }

        let descendants = model.types[base].descendants.iter();
        let mut all = vec![dict];
        all.extend(descendants.filter_map(|&child| model.root_dict(child)));
        all
    }
}

impl<'p> OpenDict<'p, '_> {
    pub fn slot(&self, key: &[u8]) -> Slot<'p> {
        let policy = self.place.policy;
        let mut slot = Slot {
            recording: Recording::Full,
            auto: None,
            inside: Place::plain(policy),
        };

        for dict in &self.readings {
            let field = dict
                .fields
                .iter()
                .find(|field| field.key(policy.naming).as_bytes() == key);
            let id = match (field, dict.extra) {
                (Some(field), _) => field.node,
                (None, Extra::Admit(extra)) => extra,
                (None, _) => continue,
            };
            let node = &policy.model.nodes[id];
            slot.recording = slot.recording.max(node.recording);
            slot.auto = slot.auto.or(node.auto);
            slot.inside.add(id);
        }

        for &(parts, recording) in &self.place.former {
            match parts {
                [last] if last.as_bytes() == key => slot.recording = slot.recording.max(recording),
                [first, rest @ ..] if first.as_bytes() == key => {
                    slot.inside.former.push((rest, recording))
                }
                _ => {}
            }
        }
        slot
    }

    /// The keys of the declared fields that have an option themselves, each once.
    pub fn governed_keys(&self) -> Vec<&'p [u8]> {
        let policy = self.place.policy;
        let mut keys = Vec::new();
        for field in self.readings.iter().flat_map(|dict| &dict.fields) {
            let key = field.key(policy.naming).as_bytes();
            if policy.model.nodes[field.node].has_policy() && !keys.contains(&key) {
                keys.push(key);
            }
        }
        keys
    }
}
