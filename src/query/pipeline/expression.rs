//! Field paths, literals, and the dicts and lists made of them.

use super::check_size;
use crate::query::QueryError;
use crate::query::error::{Result, invalid, require};
use crate::query::operand::{self, leading_operator};
use crate::value::{Builder, Path, Value, View};

const LACKING_VARIABLES: &[&str] = &["NOW", "CLUSTER_TIME", "SEARCH_META"];

#[derive(Debug, Clone)]
pub(super) enum Expression {
    Literal(Value),
    /// `$$REMOVE`
    Missing,
    /// The empty path is `$$ROOT`.
    Field(Path),
    Doc(Vec<(String, Expression)>),
    List(Vec<Expression>),
}

/// A key that a stage gives to a field of its own making.
pub(super) fn field_name(key: &str) -> Result<String> {
    match operand::field_path(key)?.parts() {
        [name] => Ok(name.clone()),
        _ => Err(invalid!("the name {key:?} cannot contain a dot")),
    }
}

impl Expression {
    pub fn parse(value: View<'_>) -> Result<Expression> {
        if let Some(reference) = value.as_str().and_then(|text| text.strip_prefix('$')) {
            return Self::reference(reference);
        }
        if let Some((name, operand)) = leading_operator(value) {
            require!(
                value.entries().count() == 1,
                "`{name}` must stand alone in its dict"
            );
            return match name {
                "$literal" | "$const" => Ok(Expression::Literal(operand.to_value())),
                _ => Err(QueryError::Unsupported(name.into())),
            };
        }
        if value.is_doc() {
            let fields = value
                .fields()
                .map(|(key, value)| Ok((field_name(&key)?, Self::parse(value)?)));
            fields.collect::<Result<_>>().map(Expression::Doc)
        } else if value.is_list() {
            value
                .items()
                .map(Self::parse)
                .collect::<Result<_>>()
                .map(Expression::List)
        } else {
            Ok(Expression::Literal(value.to_value()))
        }
    }

    fn reference(text: &str) -> Result<Expression> {
        let Some(variable) = text.strip_prefix('$') else {
            return operand::field_path(text).map(Expression::Field);
        };
        let path = operand::field_path(variable)?;
        let name = path.parts().first().map_or("", String::as_str);
        match name {
            "ROOT" | "CURRENT" => Ok(Expression::Field(path.parts().iter().skip(1).collect())),
            "REMOVE" => Ok(Expression::Missing),
            _ if LACKING_VARIABLES.contains(&name) => {
                Err(QueryError::Unsupported(format!("$${name}")))
            }
            _ => Err(invalid!("the variable `$${name}` is not defined")),
        }
    }

    /// `None` is a missing value, which is not null.
    pub fn evaluate(&self, root: View<'_>) -> Result<Option<Value>> {
        Ok(match self {
            Expression::Literal(value) => Some(value.clone()),
            Expression::Missing => None,
            Expression::Field(path) => follow(root, path.parts()),
            Expression::Doc(fields) => {
                let mut doc = Builder::doc();
                for (key, expression) in fields {
                    doc = doc.with_some(key, expression.evaluate(root)?.as_ref().map(Value::view));
                    check_size(doc.size())?;
                }
                Some(doc.finish())
            }
            Expression::List(items) => {
                let mut list = Builder::list();
                for expression in items {
                    list.push(
                        expression
                            .evaluate(root)?
                            .as_ref()
                            .map_or(View::NULL, Value::view),
                    );
                    check_size(list.size())?;
                }
                Some(list.finish())
            }
        })
    }
}

/// A path maps over a list. A number in it is a key, never a position.
fn follow(value: View<'_>, parts: &[String]) -> Option<Value> {
    let Some((part, rest)) = parts.split_first() else {
        return Some(value.to_value());
    };
    if !value.is_list() {
        return follow(value.get(part)?, rest);
    }
    let found: Vec<Value> = value
        .items()
        .filter_map(|item| follow(item.get(part)?, rest))
        .collect();
    Some(Value::list(found.iter().map(Value::view)))
}
