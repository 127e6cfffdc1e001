//! Which documents a query selects.

mod json_schema;
mod narrowing;
mod node;
mod parse;
mod scalar;
mod search;

use std::sync::Arc;

pub(super) use node::{Comparison, Node, Test};
pub(super) use parse::is_field_operator;

use super::error::Result;
use super::{Context, QueryError};
use crate::value::{Collator, Path, Value, View};

#[derive(Debug, Clone)]
pub(crate) struct Filter {
    pub(super) root: Node,
    pub(super) collator: Option<Arc<Collator>>,
    /// Whether it was written with `$expr`, which some places do not allow.
    pub(super) has_expression: bool,
}

impl Filter {
    pub fn parse(filter: View<'_>, collator: Option<Arc<Collator>>) -> Result<Filter> {
        Self::parse_in(filter, &Context::new(collator))
    }

    pub(super) fn parse_in(filter: View<'_>, context: &Context) -> Result<Filter> {
        match Self::parse_known(filter, context)? {
            (filter, None) => Ok(filter),
            (_, Some(operator)) => Err(QueryError::Unsupported(operator)),
        }
    }

    /// The clauses that we can evaluate, and the first operator that we cannot.
    pub(super) fn parse_known(
        filter: View<'_>,
        context: &Context,
    ) -> Result<(Filter, Option<String>)> {
        let parsed = parse::parse(filter, context)?;
        let filter = Filter {
            root: parsed.root,
            collator: context.collator.clone(),
            has_expression: parsed.has_expression,
        };
        Ok((filter, parsed.lacking))
    }

    fn of(root: Node, collator: Option<Arc<Collator>>) -> Filter {
        Filter {
            root,
            collator,
            has_expression: false,
        }
    }

    pub(super) fn everything(context: &Context) -> Filter {
        Self::of(Node::And(Vec::new()), context.collator.clone())
    }

    /// Matches where `path` equals one of the values, all taken as data.
    pub(super) fn one_of(path: Path, values: Vec<Value>, context: &Context) -> Filter {
        let test = Test::one_of(values, Vec::new(), context.collator.as_deref());
        Self::of(Node::Field(path, test), context.collator.clone())
    }

    pub(super) fn by_id(id: Value) -> Filter {
        Self::of(
            Node::Field(Path::from_iter(["_id"]), Test::Compare(Comparison::Eq, id)),
            None,
        )
    }

    pub(super) fn has(path: Path) -> Filter {
        Self::of(Node::Field(path, Test::Exists), None)
    }

    /// Adds the clauses of another filter.
    pub(super) fn narrow(&mut self, other: Filter) {
        let root = std::mem::replace(&mut self.root, Node::And(Vec::new()));
        self.root = Node::all(vec![root, other.root]);
        self.has_expression |= other.has_expression;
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
        let (_, ids) = self.equality(Some(&Path::from_iter(["_id"])))?;
        Some(ids.to_vec())
    }

    /// The paths that must equal one value, from which an upsert starts.
    pub(super) fn equalities(&self) -> Vec<(&Path, &Value)> {
        self.root.equalities()
    }
}
