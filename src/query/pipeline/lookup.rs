//! `$lookup` by equality of two fields.

use std::ops::ControlFlow;

use super::unwind::with_field;
use super::{Source, check_size};
use crate::query::error::{Result, invalid, require};
use crate::query::{Filter, QueryError, operand};
use crate::value::{Builder, Path, Value, View, index_of};

#[derive(Debug, Clone)]
pub(super) struct Lookup {
    from: String,
    local: Path,
    foreign: Path,
    output: Path,
}

impl Lookup {
    pub fn parse(spec: View<'_>) -> Result<Lookup> {
        for (name, _) in operand::doc("$lookup", spec)?.fields() {
            match &*name {
                "from" | "localField" | "foreignField" | "as" => {}
                "pipeline" | "let" => {
                    return Err(QueryError::Unsupported(format!("$lookup.{name}")));
                }
                _ => return Err(invalid!("`{name}` is not an option of `$lookup`")),
            }
        }
        let text = |name| {
            operand::text(
                name,
                spec.get(name)
                    .ok_or_else(|| invalid!("`$lookup` needs `{name}`"))?,
            )
        };
        let path = |name| operand::field_path(text(name)?);
        let from = text("from")?.to_owned();
        require!(!from.is_empty(), "`$lookup` needs the name of a collection");
        Ok(Lookup {
            from,
            local: path("localField")?,
            foreign: path("foreignField")?,
            output: path("as")?,
        })
    }

    pub fn apply<S: Source>(&self, source: &S, doc: View<'_>) -> Result<Value, S::Error> {
        let mut values = Vec::new();
        collect(doc, self.local.parts(), &mut values);
        if values.is_empty() {
            values.push(Value::null());
        }
        let mut found = Builder::list();
        source.scan(
            &self.from,
            &Filter::one_of(self.foreign.clone(), values),
            &mut |other| {
                found.push(other);
                check_size(found.size())?;
                Ok(ControlFlow::Continue(()))
            },
        )?;
        Ok(with_field(
            doc,
            self.output.parts(),
            Some(found.finish().view()),
        ))
    }
}

fn collect(value: View<'_>, parts: &[String], values: &mut Vec<Value>) {
    match parts.split_first() {
        None if value.is_list() => values.extend(value.items().map(View::to_value)),
        None => values.push(value.to_value()),
        Some((part, rest)) if value.is_list() && index_of(part).is_none() => {
            value
                .items()
                .filter_map(|item| item.get(part))
                .for_each(|child| collect(child, rest, values));
        }
        Some((part, rest)) => value
            .child(part)
            .into_iter()
            .for_each(|child| collect(child, rest, values)),
    }
}
