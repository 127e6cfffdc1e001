//! `$group` and its accumulators.

use std::cmp::Ordering;
use std::collections::HashSet;

use indexmap::IndexMap;

use super::check_size;
use super::expression::{Expression, field_name};
use crate::query::QueryError;
use crate::query::arithmetic::Total;
use crate::query::error::{Result, invalid, require};
use crate::query::operand::{self, is_nullish, leading_operator, wrong};
use crate::value::{Builder, Key, Value, View, compare, key_of};

const LACKING: &[&str] = &[
    "$accumulator",
    "$bottom",
    "$bottomN",
    "$firstN",
    "$lastN",
    "$maxN",
    "$mergeObjects",
    "$minN",
    "$stdDevPop",
    "$stdDevSamp",
    "$top",
    "$topN",
];

#[derive(Debug, Clone)]
pub(super) struct Group {
    id: Expression,
    /// Name, input, and the accumulator before it has seen anything.
    fields: Vec<(String, Expression, Accumulator)>,
}

/// The groups so far, in the order in which they appeared.
#[derive(Default)]
pub(super) struct Groups(IndexMap<Key, (Value, Vec<Accumulator>), foldhash::fast::RandomState>);

#[derive(Debug, Clone)]
enum Accumulator {
    Sum(Total),
    Average(Total),
    /// `$min` and `$max`: takes a value that compares so with the one it has.
    Extreme(Ordering, Option<Value>),
    First(Option<Value>),
    Last(Option<Value>),
    /// `$push`, and with the keys it has `seen`, `$addToSet`.
    Collect {
        items: Vec<Value>,
        bytes: usize,
        seen: Option<HashSet<Key>>,
    },
}

impl Group {
    pub fn parse(spec: View<'_>) -> Result<Group> {
        let id = operand::doc("$group", spec)?
            .get("_id")
            .ok_or_else(|| invalid!("`$group` needs an `_id`"))?;
        let mut fields = Vec::new();
        for (key, value) in spec.fields().filter(|(key, _)| key != "_id") {
            let (name, input) = (leading_operator(value).filter(|_| value.entries().count() == 1))
                .ok_or_else(|| wrong(&key, "one accumulator", value))?;
            let accumulator = Accumulator::new(name)?;
            require!(!input.is_list(), "`{name}` takes one value, not a list");
            require!(
                name != "$count" || input == View::EMPTY_DOC,
                "the accumulator `$count` takes only {{}}"
            );
            let input = if name == "$count" {
                Expression::Literal(1.into())
            } else {
                Expression::parse(input)?
            };
            fields.push((field_name(&key)?, input, accumulator));
        }
        let is_flag = |value| crate::query::projection::flag(value).is_some();
        require!(
            !id.is_doc() || leading_operator(id).is_some() || !id.items().any(is_flag),
            "a number or bool in the `_id` of `$group` needs `$literal`"
        );
        Ok(Group {
            id: Expression::parse(id)?,
            fields,
        })
    }

    pub fn add(&self, groups: &mut Groups, doc: View<'_>) -> Result<()> {
        let id = match (&self.id, self.id.evaluate(doc)?) {
            // MongoDB groups by the one field itself, so that there too a missing value is null.
            (Expression::Doc(fields), Some(id)) if fields.len() == 1 && id.view().is_empty() => {
                Value::from_entries([(&fields[0].0, View::NULL)])
            }
            (_, id) => id.unwrap_or_else(Value::null),
        };
        let (_, accumulators) = (groups.0.entry(key_of(id.view()))).or_insert_with(|| {
            (
                id,
                self.fields
                    .iter()
                    .map(|(.., fresh)| fresh.clone())
                    .collect(),
            )
        });
        (accumulators.iter_mut().zip(&self.fields))
            .try_for_each(|(accumulator, (_, input, _))| accumulator.add(input.evaluate(doc)?))
    }

    pub fn finish(&self, groups: Groups) -> impl Iterator<Item = Result<Value>> {
        groups.0.into_values().map(|(id, accumulators)| {
            let mut doc = Builder::doc().with("_id", id);
            for (accumulator, (name, ..)) in accumulators.into_iter().zip(&self.fields) {
                doc.put(name, accumulator.finish().view());
                check_size(doc.size())?;
            }
            Ok(doc.finish())
        })
    }
}

impl Accumulator {
    fn new(name: &str) -> Result<Accumulator> {
        Ok(match name {
            "$sum" | "$count" => Accumulator::Sum(Total::default()),
            "$avg" => Accumulator::Average(Total::default()),
            "$min" => Accumulator::Extreme(Ordering::Less, None),
            "$max" => Accumulator::Extreme(Ordering::Greater, None),
            "$first" => Accumulator::First(None),
            "$last" => Accumulator::Last(None),
            "$push" => Accumulator::Collect {
                items: Vec::new(),
                bytes: 0,
                seen: None,
            },
            "$addToSet" => Accumulator::Collect {
                items: Vec::new(),
                bytes: 0,
                seen: Some(HashSet::new()),
            },
            _ if LACKING.contains(&name) => return Err(QueryError::Unsupported(name.into())),
            _ => return Err(invalid!("`{name}` is not an accumulator")),
        })
    }

    fn add(&mut self, value: Option<Value>) -> Result<()> {
        match (self, value) {
            (Accumulator::First(first @ None), value) => {
                *first = Some(value.unwrap_or_else(Value::null))
            }
            (Accumulator::Last(last), value) => *last = value,
            (Accumulator::First(_), _) | (_, None) => {}
            (Accumulator::Sum(total) | Accumulator::Average(total), Some(value)) => {
                total.add(value.view())
            }
            (Accumulator::Extreme(order, best), Some(value)) => {
                let is_better = best
                    .as_ref()
                    .is_none_or(|best| compare(value.view(), best.view()) == *order);
                if is_better && !is_nullish(value.view()) {
                    *best = Some(value);
                }
            }
            (Accumulator::Collect { items, bytes, seen }, Some(value)) => {
                if seen
                    .as_mut()
                    .is_none_or(|seen| seen.insert(key_of(value.view())))
                {
                    *bytes += value.bytes.len() + size_of::<Value>();
                    check_size(*bytes)?;
                    items.push(value);
                }
            }
        }
        Ok(())
    }

    fn finish(self) -> Value {
        match self {
            Accumulator::Sum(total) => total.sum(),
            Accumulator::Average(total) => total.average(),
            Accumulator::Extreme(_, value)
            | Accumulator::First(value)
            | Accumulator::Last(value) => value.unwrap_or_else(Value::null),
            Accumulator::Collect { items, .. } => Value::list(items.iter().map(Value::view)),
        }
    }
}
