//! Gives a state from history the defaults that it lacks.

use super::Schema;
use crate::schema::{DefaultValue, Dict, Field, Items, Kind, Model, Node, NodeId};
use crate::value::{Builder, Path, Value, View};

/// Decides for an absent field that has a default. Its path has stored keys and no indexes.
type Wants<'a> = &'a mut dyn FnMut(&Path, &Node) -> bool;

impl Schema {
    /// `fields` with the defaults that `wants` agrees to. What `current` has as it is, or lacks as
    /// well, is not coming back, and gets none.
    pub(crate) fn with_missing_defaults(
        &self,
        fields: View<'_>,
        current: Option<View<'_>>,
        wants: Wants<'_>,
    ) -> Value {
        let mut filler = Filler {
            model: self.model(),
            wants,
        };
        filler.value(self.def().root, fields, current, &Path::default())
    }
}

struct Filler<'a> {
    model: &'a Model,
    wants: Wants<'a>,
}

impl Filler<'_> {
    fn value(
        &mut self,
        id: NodeId,
        value: View<'_>,
        current: Option<View<'_>>,
        path: &Path,
    ) -> Value {
        let model = self.model;
        let node = &model.nodes[id];
        if node.is_opaque || !value.is_container() || current == Some(value) {
            return value.to_value();
        }

        match (&node.kind, model.dict_for(id, value)) {
            (_, Some(dict)) if value.is_doc() => self.dict(
                dict,
                value,
                current.filter(|current| current.is_doc()),
                path,
            ),
            (Kind::List(items), _) if value.is_list() => self.list(items, value, current, path),
            (Kind::OneOf(alternatives), _) => {
                for &alternative in alternatives {
                    let filled = self.value(alternative, value, current, path);
                    if model.accepts(alternative, filled.view()) {
                        return filled;
                    }
                }
                value.to_value()
            }
            _ => value.to_value(),
        }
    }

    fn list(
        &mut self,
        items: &Items,
        list: View<'_>,
        current: Option<View<'_>>,
        path: &Path,
    ) -> Value {
        let present: foldhash::HashSet<View<'_>> =
            current.into_iter().flat_map(View::items).collect();
        let mut filled = Builder::like(list);
        for (index, item) in list.items().enumerate() {
            match items.at(index) {
                Some(node) if !present.contains(&item) => {
                    filled.push(self.value(node, item, None, path).view())
                }
                _ => filled.push(item),
            }
        }
        filled.finish()
    }

    fn dict(
        &mut self,
        dict: &Dict,
        value: View<'_>,
        current: Option<View<'_>>,
        path: &Path,
    ) -> Value {
        let mut filled = Builder::like(value);
        for (key, child) in value.entries() {
            match dict.node_for(key) {
                Some(node) if child.is_container() => {
                    let name = String::from_utf8_lossy(key);
                    let path = path.join(dict.field(key).map_or(&*name, |field| &field.stored_as));
                    let now = current.and_then(|current| current.get(key));
                    filled.put(key, self.value(node, child, now, &path).view());
                }
                _ => filled.put(key, child),
            }
        }

        for field in &dict.fields {
            if self.model.nodes[field.node].default.is_some()
                && value.get(&field.name).is_none()
                && let Some(default) = self.default(field, current, path)
            {
                filled.put(&field.name, default.view());
            }
        }
        filled.finish()
    }

    fn default(&mut self, field: &Field, current: Option<View<'_>>, path: &Path) -> Option<Value> {
        let node = &self.model.nodes[field.node];
        let now = current.and_then(|current| current.get(&field.name));
        if (current.is_some() && now.is_none()) || !(self.wants)(&path.join(&field.stored_as), node)
        {
            return None;
        }

        // A computed default is not computed anew for a document that has one.
        match now {
            Some(now) if !matches!(node.default, Some(DefaultValue::Fixed(_))) => {
                Some(now.to_value())
            }
            _ => self.model.fresh_default(field.node),
        }
    }
}

#[cfg(test)]
mod tests {
    use bson::{Document, doc};

    use super::*;
    use crate::Schemas;

    fn filled(fields: Document, current: Option<Document>) -> Document {
        let yaml = "T: {n: {int: any, default: 1}, at: {datetime: any, default: now}, l: {list: [{dict: {m: {int: any, default: 2}}}], range: all}}";
        let schema = Schemas::from_yaml(yaml).unwrap().get("T").unwrap();
        let fields = Value::from_document(&fields).unwrap();
        let current = current.map(|current| Value::from_document(&current).unwrap());
        let filled = schema.with_missing_defaults(
            fields.view(),
            current.as_ref().map(Value::view),
            &mut |_, _| true,
        );
        filled.view().to_document()
    }

    #[test]
    fn only_what_comes_back_gets_defaults_and_a_computed_one_stays() {
        let at = bson::DateTime::from_millis(5);
        assert_eq!(
            filled(doc! { "at": at, "l": [{}] }, None),
            doc! { "at": at, "l": [{ "m": 2 }], "n": 1 }
        );
        assert_eq!(
            filled(doc! { "l": [{}] }, Some(doc! { "at": at, "l": [{}] })),
            doc! { "l": [{}], "at": at }
        );
    }
}
