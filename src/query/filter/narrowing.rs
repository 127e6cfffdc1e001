//! What a filter tells of where its matches are, for those who would not test every document.

use super::search::{ListAtEnd, PathSearch};
use super::{Comparison, Filter, Node, Test};
use crate::query::error::Result;
use crate::query::operand::collated_key;
use crate::value::{Builder, Key, Path, Tag, Value, View};

fn listed_values(clause: &Node) -> Option<(&Path, &[Value])> {
    match clause {
        Node::Field(path, Test::Compare(Comparison::Eq, value)) => {
            Some((path, std::slice::from_ref(value)))
        }
        Node::Field(path, Test::In { values, patterns }) if patterns.is_empty() => {
            Some((path, values))
        }
        _ => None,
    }
}

impl Filter {
    /// A path at which every match has one of some values: the `wanted` one, or else any.
    pub(in crate::query) fn equality(&self, wanted: Option<&Path>) -> Option<(&Path, &[Value])> {
        let mut equalities = self.root.clauses().iter().filter_map(listed_values);
        equalities.find(|(path, _)| wanted.is_none_or(|wanted| wanted == *path))
    }

    /// The paths that have such an equality.
    pub(in crate::query) fn equality_paths(&self) -> impl Iterator<Item = &Path> {
        self.root
            .clauses()
            .iter()
            .filter_map(listed_values)
            .map(|(path, _)| path)
    }

    /// A filter of the equality at one path and nothing else.
    pub(in crate::query) fn only_equality(&self, path: &Path) -> Filter {
        let clauses = self
            .root
            .clauses()
            .iter()
            .filter(|clause| listed_values(clause).is_some_and(|(own, _)| own == path));
        Filter::of(Node::all(clauses.cloned().collect()), self.collator.clone())
    }

    pub(in crate::query) fn without_clauses(&self) -> Filter {
        Filter::of(Node::And(Vec::new()), self.collator.clone())
    }

    pub(in crate::query) fn key_of(&self, value: View<'_>) -> Key {
        collated_key(value, self.collator.as_deref())
    }

    /// The keys of all the values with which an equality at `path` would match the document.
    pub(in crate::query) fn keys_at(&self, doc: View<'_>, path: &Path) -> Result<Vec<Key>> {
        let mut keys = Vec::new();
        let mut search = PathSearch {
            at_end: ListAtEnd::ItemsThenWhole,
            visit: |value: Option<View<'_>>, _| {
                keys.push(self.key_of(value.unwrap_or(View::NULL)));
                Ok(false)
            },
        };
        search.fields(doc, path.parts(), None)?;
        Ok(keys)
    }

    /// A filter document that every match also matches. It has the comparisons with plain values.
    pub fn outline(&self) -> Value {
        let mut clauses = Builder::list();
        for clause in self.root.clauses() {
            if let Node::Field(path, test) = clause
                && self.collator.is_none()
                && path.is_addressable()
                && let Some(condition) = plain_condition(test)
            {
                clauses.push(
                    Builder::doc()
                        .with(&path.to_string(), condition)
                        .finish()
                        .view(),
                );
            }
        }
        if clauses.count() == 0 {
            View::EMPTY_DOC.to_value()
        } else {
            Builder::doc().with("$and", clauses).finish()
        }
    }
}

/// Whether a value stands for itself wherever a filter has it.
fn is_plain(value: &Value) -> bool {
    !value.view().is_container() && !matches!(value.tag, Tag::RegularExpression | Tag::Undefined)
}

fn plain_condition(test: &Test) -> Option<Builder> {
    match test {
        Test::Compare(comparison, value) if is_plain(value) => {
            let operator = match comparison {
                Comparison::Eq => "$eq",
                Comparison::Lte => "$lte",
                Comparison::Lt => "$lt",
                Comparison::Gt => "$gt",
                Comparison::Gte => "$gte",
            };
            Some(Builder::doc().with_view(operator, value.view()))
        }
        Test::In { values, patterns } if patterns.is_empty() && values.iter().all(is_plain) => {
            Some(Builder::doc().with("$in", Value::list(values.iter().map(Value::view))))
        }
        _ => None,
    }
}
