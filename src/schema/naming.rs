//! Translates between the names that a schema declares and the keys that are stored.

use super::{ANY, Dict, Field, Kind, Model, NodeId};
use crate::value::{Builder, Step, Value, View};

/// Which of a field's two names to translate to.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Naming {
    Declared,
    Stored,
}

impl Naming {
    fn other(self) -> Naming {
        match self {
            Naming::Declared => Naming::Stored,
            Naming::Stored => Naming::Declared,
        }
    }
}

impl Field {
    pub fn key(&self, naming: Naming) -> &str {
        match naming {
            Naming::Declared => &self.name,
            Naming::Stored => &self.stored_as,
        }
    }
}

impl Dict {
    /// A key that the schema does not declare keeps its name, unless a declared field needs that
    /// name. Then it takes the one left free, so that translating never merges two keys.
    pub fn translate<'a>(&'a self, key: &'a str, to: Naming) -> &'a str {
        let from = to.other();
        if let Some(field) = self.field_with(key, from) {
            return field.key(to);
        }

        // The name that the field leaves may be needed by another field, and so on.
        let mut free = key;
        for _ in 0..self.fields.len() {
            match self.field_with(free, to) {
                Some(field) => free = field.key(from),
                None => break,
            }
        }
        free
    }

    fn field_with(&self, key: &str, naming: Naming) -> Option<&Field> {
        self.fields.iter().find(|field| field.key(naming) == key)
    }
}

impl Model {
    /// For each node, whether a field in it, at any depth, is stored under another name.
    pub(super) fn renaming_nodes(&self) -> Vec<bool> {
        self.containing(|node| match &node.kind {
            Kind::Dict(dict) => dict
                .fields
                .iter()
                .any(|field| field.name != field.stored_as),
            _ => false,
        })
    }

    /// Follows exact steps under either naming, as far as the schema is sure of the way.
    /// Returns the steps in the other naming, and the node at their end.
    pub fn follow(&self, root: NodeId, steps: &[Step], to: Naming) -> (Vec<Step>, NodeId) {
        let mut node = root;
        let mut translated = Vec::with_capacity(steps.len());
        for step in steps {
            let (step, child) = self
                .alternatives(node)
                .into_iter()
                .find_map(|candidate| self.follow_one(candidate, step, to))
                .unwrap_or((step.clone(), ANY));
            translated.push(step);
            node = child;
        }
        (translated, node)
    }

    fn follow_one(&self, node: NodeId, step: &Step, to: Naming) -> Option<(Step, NodeId)> {
        match (&self.nodes[node].kind, step) {
            (Kind::List(items), Step::Index(index)) => Some((step.clone(), items.at(*index)?)),
            (Kind::Dict(dict), Step::Key(key)) => {
                let translated = dict.translate(key, to);
                let declared = if to == Naming::Declared {
                    translated
                } else {
                    key
                };
                Some((Step::Key(translated.to_owned()), dict.node_for(declared)?))
            }
            _ => None,
        }
    }

    /// `value` with its keys in the other naming.
    pub fn rename(&self, node: NodeId, value: View<'_>, to: Naming) -> Value {
        if value.is_doc()
            && let Some(dict) = self.dict_for(node, value)
        {
            return self.rename_keys(dict, value, to);
        }
        if value.is_list()
            && let Kind::List(items) = &self.nodes[node].kind
        {
            let mut renamed = Builder::like(value);
            for (index, item) in value.items().enumerate() {
                renamed.push(self.rename(items.at(index).unwrap_or(ANY), item, to).view());
            }
            return renamed.finish();
        }
        value.to_value()
    }

    fn rename_keys(&self, dict: &Dict, value: View<'_>, to: Naming) -> Value {
        let mut renamed = Builder::like(value);
        for (key, child) in value.entries() {
            let translated = match std::str::from_utf8(key) {
                Ok(key) => dict.translate(key, to).as_bytes(),
                Err(_) => key,
            };
            let declared = if to == Naming::Declared {
                translated
            } else {
                key
            };
            match dict.node_for(declared) {
                Some(inner) if child.is_container() => {
                    renamed.put(translated, self.rename(inner, child, to).view())
                }
                _ => renamed.put(translated, child),
            }
        }
        renamed.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Schemas;

    #[test]
    fn an_undeclared_key_takes_the_name_left_free() {
        let yaml = "T: {a: {int: any, stored_as: b}, b: {int: any, stored_as: c}}";
        let schemas = Schemas::from_yaml(yaml).unwrap();
        let dict = schemas.model().root_dict(0).unwrap();

        let stored = ["a", "b", "c", "d"].map(|key| dict.translate(key, Naming::Stored));
        assert_eq!(stored, ["b", "c", "a", "d"]);

        let declared = stored.map(|key| dict.translate(key, Naming::Declared));
        assert_eq!(declared, ["a", "b", "c", "d"]);
    }
}
