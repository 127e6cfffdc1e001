//! Writes the values of a command's `let` into its query.
//!
//! They are computed once, here, so both stores see the same values, and so does a retry.

use super::Context;
use super::context::Variable;
use super::expression::Expression;
use crate::value::{Builder, Value, View};

impl Context {
    /// In a filter only `$expr` holds expressions. Everything else is data.
    pub fn inline_in_filter(&self, filter: View<'_>) -> Value {
        if !self.has_variables() {
            return filter.to_value();
        }
        rebuilt(filter, |key, inner| match key {
            "$expr" => self.inline(inner),
            "$and" | "$or" | "$nor" => rebuilt(inner, |_, clause| self.inline_in_filter(clause)),
            _ => inner.to_value(),
        })
    }

    /// In a stage, a projection or an expression.
    pub fn inline(&self, value: View<'_>) -> Value {
        if let Some(constant) = self.value_of(value) {
            return constant;
        }
        rebuilt(value, |key, inner| match key {
            "$literal" | "$const" | "$elemMatch" => inner.to_value(),
            "$match" | "restrictSearchWithMatch" => self.inline_in_filter(inner),
            "$let" => self.inline_around(inner, "in", &keys_of(inner.get("vars"))),
            "$lookup" => self.inline_around(inner, "pipeline", &keys_of(inner.get("let"))),
            "$map" => self.inline_around(inner, "in", &[item_name(inner)]),
            "$filter" => self.inline_around(inner, "cond", &[item_name(inner)]),
            "$reduce" => self.inline_around(inner, "in", &["this".into(), "value".into()]),
            _ => self.inline(inner),
        })
    }

    /// Within its `body`, an operator's own variables hide ours.
    fn inline_around(&self, options: View<'_>, body: &str, own: &[String]) -> Value {
        let mut inside = self.clone();
        for name in own {
            inside.declare(name);
        }
        rebuilt(options, |key, inner| {
            if key == body {
                inside.inline(inner)
            } else {
                self.inline(inner)
            }
        })
    }

    /// What to write for `$$name` or `$$name.path`, if it is one of ours.
    fn value_of(&self, reference: View<'_>) -> Option<Value> {
        let name = reference.as_str()?.strip_prefix("$$")?.split('.').next()?;
        let Variable::Known(_) = self.variable(name)? else {
            return None;
        };
        Some(
            match Expression::parse(reference, self)
                .ok()?
                .as_constant()?
                .present()
            {
                Some(value) => Builder::doc().with_view("$literal", value).finish(),
                None => "$$REMOVE".into(),
            },
        )
    }
}

fn rebuilt(value: View<'_>, change: impl Fn(&str, View<'_>) -> Value) -> Value {
    if !value.is_container() {
        return value.to_value();
    }
    let mut result = Builder::like(value);
    for (key, inner) in value.fields() {
        result.put(&*key, change(&key, inner).view());
    }
    result.finish()
}

fn keys_of(doc: Option<View<'_>>) -> Vec<String> {
    doc.into_iter()
        .flat_map(View::fields)
        .map(|(key, _)| key.into())
        .collect()
}

fn item_name(options: View<'_>) -> String {
    options
        .get("as")
        .and_then(View::as_str)
        .unwrap_or("this")
        .to_owned()
}
