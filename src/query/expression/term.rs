//! A parsed expression, and its evaluation.

use std::sync::Arc;

use super::call::Call;
use super::operator::{Argument, Folding, Operator};
use crate::query::budget::{self, check_size};
use crate::query::datum::Datum;
use crate::query::error::Result;
use crate::value::{Builder, Collator, Path, View};

#[derive(Debug, Clone)]
pub(super) enum Term {
    Constant(Arc<Datum<'static>>),
    /// The empty path is `$$ROOT`.
    Field(Path),
    Variable(String, Path),
    Doc(Vec<Argument>),
    List(Vec<Argument>),
    Call(&'static Operator, Vec<Argument>),
}

/// What a term can see.
#[derive(Clone, Copy)]
pub(super) struct Scope<'a> {
    pub root: View<'a>,
    pub collator: Option<&'a Collator>,
    pub bound: Option<&'a Bound<'a>>,
}

/// The variables of the innermost operator that has any.
pub(super) struct Bound<'a> {
    pub variables: &'a [(&'a str, Datum<'a>)],
    pub outer: Option<&'a Bound<'a>>,
}

impl<'a> Scope<'a> {
    fn variable(self, name: &str) -> Option<View<'a>> {
        let mut bound = self.bound?;
        loop {
            if let Some((_, value)) = bound.variables.iter().find(|(known, _)| *known == name) {
                return value.present();
            }
            bound = bound.outer?;
        }
    }
}

impl Term {
    pub fn constant(value: Datum<'_>) -> Term {
        Term::Constant(Arc::new(value.into_owned()))
    }

    pub fn as_constant(&self) -> Option<&Datum<'static>> {
        match self {
            Term::Constant(value) => Some(value),
            _ => None,
        }
    }

    pub fn reads_document(&self) -> bool {
        match self {
            Term::Constant(_) | Term::Variable(..) => false,
            Term::Field(_) => true,
            Term::Doc(parts) | Term::List(parts) | Term::Call(_, parts) => {
                parts.iter().any(|part| part.term.reads_document())
            }
        }
    }

    pub fn evaluate<'a>(&'a self, scope: Scope<'a>) -> Result<Datum<'a>> {
        match self {
            Term::Constant(value) => Ok(value.borrowed()),
            Term::Field(path) => Ok(follow(scope.root, path.parts())),
            Term::Variable(name, path) => Ok(scope
                .variable(name)
                .map_or(Datum::Missing, |value| follow(value, path.parts()))),
            Term::Doc(fields) => build_doc(fields, scope),
            Term::List(items) => build_list(items, scope),
            Term::Call(operator, arguments) => (operator.run)(&Call {
                name: operator.name,
                arguments,
                scope,
            }),
        }
    }

    /// Replaces each part that needs no document with its value.
    pub fn fold(&mut self, collator: Option<&Collator>) -> Result<()> {
        let (folding, parts) = match self {
            Term::Constant(_) | Term::Field(_) | Term::Variable(..) => return Ok(()),
            Term::Doc(parts) | Term::List(parts) => (Folding::Whole, parts),
            Term::Call(operator, parts) => (operator.folding, parts),
        };
        for part in parts.iter_mut() {
            let folded = part.term.fold(collator);
            // A part that failed stays as it is, and fails again if it is ever reached.
            if folding != Folding::Branches {
                folded?;
            }
        }

        let is_constant = parts.iter().all(|part| part.term.as_constant().is_some());
        let scope = Scope {
            root: View::EMPTY_DOC,
            collator,
            bound: None,
        };
        if is_constant && folding != Folding::Never {
            *self = Term::constant(self.evaluate(scope)?);
        } else if let Term::Call(operator, arguments) = self
            && let Some(check) = operator.check
        {
            check(&Call {
                name: operator.name,
                arguments,
                scope,
            })?;
        }
        Ok(())
    }
}

fn build_doc<'a>(fields: &'a [Argument], scope: Scope<'a>) -> Result<Datum<'a>> {
    let mut doc = Builder::doc();
    for field in fields {
        if let Some(value) = field.term.evaluate(scope)?.present() {
            check_size(doc.size() + value.bytes.len())?;
            doc.put(&field.name, value);
        }
    }
    Ok(doc.into())
}

fn build_list<'a>(items: &'a [Argument], scope: Scope<'a>) -> Result<Datum<'a>> {
    let mut list = Builder::list();
    for item in items {
        budget::push(&mut list, item.term.evaluate(scope)?.or_null())?;
    }
    Ok(list.into())
}

/// A path maps over a list. A number in it is a key, never a position.
pub(super) fn follow<'a>(mut value: View<'a>, parts: &[String]) -> Datum<'a> {
    for (place, part) in parts.iter().enumerate() {
        if value.is_list() {
            return follow_items(value, &parts[place..]);
        }
        let Some(child) = value.get(part) else {
            return Datum::Missing;
        };
        value = child;
    }
    value.into()
}

fn follow_items(list: View<'_>, parts: &[String]) -> Datum<'static> {
    let mut found = Builder::list();
    for item in list.items().filter(|item| item.is_doc()) {
        if let Some(value) = follow(item, parts).present() {
            found.push(value);
        }
    }
    found.into()
}
