//! Which documents a query selects.

mod node;
mod parse;
mod pattern;
mod scalar;
mod search;

use std::sync::Arc;

pub(super) use node::{Comparison, Node, Test};
pub(super) use parse::is_field_operator;

use super::QueryError;
use super::error::Result;
use crate::value::{Collator, Path, Value, View};

#[derive(Debug, Clone)]
pub(crate) struct Filter {
    pub(super) root: Node,
    pub(super) collator: Option<Arc<Collator>>,
}

impl Filter {
    pub fn parse(filter: View<'_>, collator: Option<Arc<Collator>>) -> Result<Filter> {
        match parse::parse(filter, collator.as_deref())? {
            (root, None) => Ok(Filter { root, collator }),
            (_, Some(operator)) => Err(QueryError::Unsupported(operator)),
        }
    }

    /// The clauses that we can evaluate, and the first operator that we cannot.
    pub(super) fn parse_known(filter: View<'_>) -> Result<(Filter, Option<String>)> {
        parse::parse(filter, None).map(|(root, skipped)| {
            (
                Filter {
                    root,
                    collator: None,
                },
                skipped,
            )
        })
    }

    pub(super) fn everything() -> Filter {
        Filter {
            root: Node::And(Vec::new()),
            collator: None,
        }
    }

    /// Matches where `path` equals one of the values, all taken as data.
    pub(super) fn one_of(path: Path, values: Vec<Value>) -> Filter {
        Filter {
            root: Node::Field(path, Test::one_of(values, Vec::new(), None)),
            collator: None,
        }
    }

    pub fn matches(&self, doc: View<'_>) -> Result<bool> {
        self.root.matches(doc, self.collator.as_deref(), &mut None)
    }

    /// The position in a list through which the document matches: what `$` stands for.
    pub(super) fn matched_position(&self, doc: View<'_>) -> Result<Option<usize>> {
        let mut position = None;
        let matches = self
            .root
            .matches(doc, self.collator.as_deref(), &mut position)?;
        Ok(position.filter(|_| matches))
    }

    /// The only `_id`s that can match, ascending and without repeats.
    pub fn pinned_ids(&self) -> Option<Vec<Value>> {
        if self.collator.is_some() {
            return None;
        }
        self.root.clauses().iter().find_map(|clause| match clause {
            Node::Field(path, test) if path.parts() == ["_id"] => match test {
                Test::Compare(Comparison::Eq, id) => Some(vec![id.clone()]),
                Test::In { values, patterns } if patterns.is_empty() => Some(values.clone()),
                _ => None,
            },
            _ => None,
        })
    }

    /// The paths that must equal one value, from which an upsert starts.
    pub(super) fn equalities(&self) -> Vec<(&Path, &Value)> {
        self.root.equalities()
    }
}
