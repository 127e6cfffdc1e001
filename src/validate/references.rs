//! Finding the references in a document.

use crate::codec::DbRef;
use crate::schema::{Kind, Model, Node, NodeId, OnDelete, TypeId};
use crate::value::{Key, Path, Step, Value, View, key_of};

/// A document, by the topmost type of its collection and the key of its id.
pub(crate) type Address = (TypeId, Key);

/// One reference in a document.
pub(crate) struct Reference {
    pub steps: Vec<Step>,
    /// `None` for a DBRef to a collection that no type has.
    pub target: Option<TypeId>,
    pub id: Value,
    pub on_delete: OnDelete,
}

impl Reference {
    /// The ids that it may stand for. Python Coconut writes a DBRef's ObjectId as hex text.
    pub fn ids(&self) -> impl Iterator<Item = Value> + use<> {
        let text = self.id.view().as_str();
        let object_id = text.and_then(|text| bson::oid::ObjectId::parse_str(text).ok());
        std::iter::once(self.id.clone()).chain(object_id.map(Value::from))
    }

    /// The documents that it may lead to, the likeliest first.
    pub fn addresses(&self) -> impl Iterator<Item = Address> + use<> {
        let target = self.target;
        self.ids()
            .filter_map(move |id| Some((target?, key_of(id.view()))))
    }

    /// Whether `path` names this reference or something around it. It may skip list indexes.
    pub fn is_under(&self, path: &Path) -> bool {
        let mut parts = path.parts();
        for step in &self.steps {
            match parts.split_first() {
                None => return true,
                Some((part, rest)) if step.is_named_by(part) => parts = rest,
                Some(_) if matches!(step, Step::Index(_)) => {}
                Some(_) => return false,
            }
        }
        parts.is_empty()
    }
}

impl Model {
    /// Visits each value that is not null, with its node and its place, under declared names.
    pub(crate) fn visit_values(
        &self,
        id: NodeId,
        value: View<'_>,
        steps: &mut Vec<Step>,
        visit: &mut impl FnMut(&Node, View<'_>, &[Step]),
    ) {
        let node = &self.nodes[id];
        if value.is_null() || node.is_opaque && value.is_container() {
            return;
        }
        visit(node, value, steps);

        match (&node.kind, self.dict_for(id, value)) {
            (_, Some(dict)) if value.is_doc() => {
                for (key, child) in value.fields() {
                    if let Some(child_node) = dict.node_for(&*key) {
                        steps.push(Step::Key(key.to_string()));
                        self.visit_values(child_node, child, steps, visit);
                        steps.pop();
                    }
                }
            }
            (Kind::List(items), _) if value.is_list() => {
                for (index, item) in value.items().enumerate() {
                    if let Some(item_node) = items.at(index) {
                        steps.push(Step::Index(index));
                        self.visit_values(item_node, item, steps, visit);
                        steps.pop();
                    }
                }
            }
            (Kind::OneOf(alternatives), _) => {
                let fitting = alternatives.iter().find(|&&node| self.accepts(node, value));
                if let Some(&fitting) = fitting {
                    self.visit_values(fitting, value, steps, visit);
                }
            }
            _ => {}
        }
    }

    /// The references in `fields`, which have declared names.
    pub(crate) fn references(&self, root: NodeId, fields: View<'_>) -> Vec<Reference> {
        let mut found = Vec::new();
        self.visit_values(root, fields, &mut Vec::new(), &mut |node, value, steps| {
            found.extend(self.reference_in(node, value, steps));
        });
        found
    }

    pub(crate) fn reference_in(
        &self,
        node: &Node,
        value: View<'_>,
        steps: &[Step],
    ) -> Option<Reference> {
        let Kind::Reference { target, on_delete } = node.kind else {
            return None;
        };

        let (target, id) = match DbRef::parts(value) {
            // With `$db` it points into another database.
            Some((_, id)) if value.get("$db").is_some() => (None, id),
            Some((collection, id)) => (self.owner_of(collection), id),
            None => (Some(self.family_of(target?)), value),
        };
        Some(Reference {
            steps: steps.to_vec(),
            target,
            id: id.to_value(),
            on_delete,
        })
    }
}

#[cfg(test)]
mod tests {
    use bson::doc;

    use super::*;
    use crate::Schemas;

    #[test]
    fn a_path_finds_references_in_lists_with_or_without_an_index() {
        let yaml = "Part: any\nKit: {rows: {list: [{dict: {part: {id: Part}}}], range: all}, spare: {id: Part}}";
        let kit = Schemas::from_yaml(yaml).unwrap().get("Kit").unwrap();
        let fields = doc! { "rows": [{ "part": 1 }, { "part": 2 }], "spare": 3 };
        let fields = Value::from_document(&fields).unwrap();
        let references = kit.model().references(kit.def().root, fields.view());

        for (path, expected) in [
            ("rows", vec![1, 2]),
            ("rows.part", vec![1, 2]),
            ("rows.1.part", vec![2]),
            ("spare", vec![3]),
            ("spare.name", vec![]),
        ] {
            let parsed = Path::parse(path).unwrap();
            let found: Vec<i64> = references
                .iter()
                .filter(|reference| reference.is_under(&parsed))
                .filter_map(|reference| reference.id.view().as_int())
                .collect();
            assert_eq!(found, expected, "{path}");
        }
    }
}
