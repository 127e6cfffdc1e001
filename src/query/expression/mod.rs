//! Aggregation expressions, as pipelines, `$expr`, projections and updates by pipeline use them.
//!
//! Each family of operators has a file with a table of [`Operator`]s.

mod arithmetic;
mod bits;
mod call;
mod convert;
mod date_math;
mod date_parts;
mod date_text;
mod lists;
mod logic;
mod loops;
mod math;
mod objects;
mod operator;
mod parse;
mod patterns;
mod sets;
mod statistics;
mod strings;
mod term;

use std::sync::Arc;

pub(super) use arithmetic::{difference, integer_power};
use term::{Bound, Scope, Term};

use super::Context;
use super::datum::Datum;
use super::error::{Result, require};
use crate::value::{Collator, Path, View};

#[derive(Debug, Clone)]
pub(super) struct Expression {
    term: Term,
    collator: Option<Arc<Collator>>,
}

impl Expression {
    /// What needs no document is computed here, once. As in MongoDB, its errors then show even
    /// if no document comes.
    pub fn parse(value: View<'_>, context: &Context) -> Result<Expression> {
        let mut term = parse::term(value, context)?;
        term.fold(context.collator.as_deref())?;
        Ok(Expression {
            term,
            collator: context.collator.clone(),
        })
    }

    pub fn constant(value: Datum<'static>) -> Expression {
        Expression {
            term: Term::Constant(Arc::new(value)),
            collator: None,
        }
    }

    #[inline]
    pub fn evaluate<'a>(&'a self, root: View<'a>) -> Result<Datum<'a>> {
        self.term.evaluate(self.scope(root))
    }

    /// With a value for a variable that was declared in the context.
    pub fn evaluate_with(
        &self,
        root: View<'_>,
        name: &str,
        value: View<'_>,
    ) -> Result<Datum<'static>> {
        let bound = Bound {
            variables: &[(name, value.into())],
            outer: None,
        };
        let scope = Scope {
            bound: Some(&bound),
            ..self.scope(root)
        };
        Ok(self.term.evaluate(scope)?.into_owned())
    }

    fn scope<'a>(&'a self, root: View<'a>) -> Scope<'a> {
        Scope {
            root,
            collator: self.collator.as_deref(),
            bound: None,
        }
    }

    /// The value of an expression in a `place` where there is no document to read.
    pub fn without_document(&self, place: &str) -> Result<Datum<'static>> {
        require!(
            !self.reads_document(),
            "`{place}` cannot read the fields of a document"
        );
        Ok(self.evaluate(View::EMPTY_DOC)?.into_owned())
    }

    pub fn reads_document(&self) -> bool {
        self.term.reads_document()
    }

    pub fn as_constant(&self) -> Option<&Datum<'static>> {
        self.term.as_constant()
    }

    /// Paths that must hold one of some values for this to be true. An index or a join can find those.
    pub fn required_values(&self) -> Vec<(&Path, Vec<View<'_>>)> {
        let mut found = Vec::new();
        logic::collect_required(&self.term, &mut found);
        found
    }
}
