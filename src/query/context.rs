//! What a query is read with, beside its own text.

use std::sync::Arc;

use super::datum::Datum;
use super::error::{Result, require};
use super::expression::Expression;
use super::operand;
use crate::value::{Collator, Value, View};

/// The collation, the time and the variables. All are fixed when a query is parsed, so a parsed
/// query needs nothing but documents.
#[derive(Debug, Clone)]
pub(crate) struct Context {
    pub collator: Option<Arc<Collator>>,
    /// What `$$NOW` gives.
    pub(super) now_millis: i64,
    /// A later one hides an earlier one of the same name.
    variables: Vec<(String, Variable)>,
}

#[derive(Debug, Clone)]
pub(super) enum Variable {
    Known(Arc<Datum<'static>>),
    /// It exists, but has no value until there is a document.
    Declared,
}

impl Context {
    pub fn new(collator: Option<Arc<Collator>>) -> Context {
        Context {
            collator,
            now_millis: bson::DateTime::now().timestamp_millis(),
            variables: Vec::new(),
        }
    }

    /// Reads the clock again, since a query may run long after it was built.
    pub fn restart_clock(&mut self) {
        self.now_millis = bson::DateTime::now().timestamp_millis();
    }

    /// Stops the clock at a moment of the past, for what is [inlined](Self::inline) too.
    pub fn at_moment(mut self, millis: i64) -> Context {
        self.bind("NOW", Datum::date(millis));
        self
    }

    /// Adds the variables of a command's `let`. Each is an expression that may use those before it.
    pub fn with_variables(mut self, variables: &Value) -> Result<Context> {
        for (name, value) in operand::doc("let", variables.view())?.fields() {
            check_variable_name(&name)?;
            require!(name != "CURRENT", "`let` cannot set `CURRENT`");
            let value = Expression::parse(value, &self)?.without_document("let")?;
            self.bind(&name, value);
        }
        Ok(self)
    }

    pub(super) fn bind(&mut self, name: &str, value: Datum<'static>) {
        self.variables
            .push((name.to_owned(), Variable::Known(Arc::new(value))));
    }

    pub(super) fn declare(&mut self, name: &str) {
        self.variables.push((name.to_owned(), Variable::Declared));
    }

    pub(super) fn has_variables(&self) -> bool {
        !self.variables.is_empty()
    }

    pub(super) fn variable(&self, name: &str) -> Option<&Variable> {
        let (_, variable) = self.variables.iter().rfind(|(known, _)| known == name)?;
        Some(variable)
    }

    /// A key under which values that the collation finds equal are one.
    pub(super) fn key_of(&self, value: View<'_>) -> crate::value::Key {
        operand::collated_key(value, self.collator.as_deref())
    }
}

/// Names that start with a capital are kept for MongoDB's own variables.
pub(super) fn check_variable_name(name: &str) -> Result<()> {
    let starts_well =
        name.starts_with(|first: char| first.is_ascii_lowercase() || !first.is_ascii());
    let goes_on_well = name
        .chars()
        .all(|next| next.is_ascii_alphanumeric() || next == '_' || !next.is_ascii());
    require!(
        name == "CURRENT" || (starts_well && goes_on_well),
        "the name of a variable is a lowercase letter, then letters, digits and `_`, not {name:?}"
    );
    Ok(())
}
