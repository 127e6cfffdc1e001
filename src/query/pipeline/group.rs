//! `$group`, and the accumulated fields that it shares with `$bucketAuto`.

use indexmap::IndexMap;

use crate::query::Context;
use crate::query::accumulator::{Accumulation, Accumulator};
use crate::query::budget::{Budget, check_depth, check_size};
use crate::query::error::{Result, invalid, require};
use crate::query::expression::Expression;
use crate::query::operand::{self, field_name, leading_operator, wrong};
use crate::query::projection::flag;
use crate::value::{Builder, Key, Value, View, write_key};

#[derive(Debug, Clone)]
pub(super) struct Group {
    id: Expression,
    /// The field of an `_id` that is a dict of just one.
    only_field: Option<String>,
    outputs: Outputs,
}

#[derive(Debug, Clone)]
pub(super) struct Outputs {
    fields: Vec<(String, Accumulation)>,
    pub context: Context,
}

/// The groups so far, in the order in which they appeared.
#[derive(Default)]
pub(super) struct Groups {
    by_key: IndexMap<Key, (Value, Vec<Accumulator>), foldhash::fast::RandomState>,
    /// Used again for each document, since most join a group that exists.
    key: Key,
    budget: Budget,
}

impl Outputs {
    /// Reads all fields but `_id`.
    pub fn parse(spec: View<'_>, context: &Context) -> Result<Outputs> {
        let mut fields = Vec::new();
        for (key, value) in spec.fields().filter(|(key, _)| key != "_id") {
            let only = leading_operator(value).filter(|_| value.entries().count() == 1);
            let (name, input) = only.ok_or_else(|| wrong(&key, "one accumulator", value))?;
            require!(!input.is_list(), "`{name}` takes one value, not a list");
            fields.push((
                field_name(&key)?,
                Accumulation::parse(name, input, context)?,
            ));
        }
        Ok(Outputs {
            fields,
            context: context.clone(),
        })
    }

    pub fn start(&self, id: View<'_>) -> Result<Vec<Accumulator>> {
        self.fields
            .iter()
            .map(|(_, accumulation)| accumulation.start(id))
            .collect()
    }

    pub fn add(&self, accumulators: &mut [Accumulator], doc: View<'_>) -> Result<()> {
        for (accumulator, (_, accumulation)) in accumulators.iter_mut().zip(&self.fields) {
            accumulation.add(accumulator, doc, self.context.collator.as_deref())?;
        }
        Ok(())
    }

    pub fn finish(&self, id: Value, accumulators: Vec<Accumulator>) -> Result<Value> {
        let mut doc = Builder::doc().with("_id", id);
        for (mut accumulator, (name, _)) in accumulators.into_iter().zip(&self.fields) {
            doc.put(name, accumulator.result().view());
            check_size(doc.size())?;
        }
        let doc = doc.finish();
        check_depth(doc.view())?;
        Ok(doc)
    }
}

fn held_bytes(accumulators: &[Accumulator]) -> usize {
    accumulators.iter().map(Accumulator::bytes).sum()
}

impl Group {
    pub fn parse(spec: View<'_>, context: &Context) -> Result<Group> {
        let id = operand::doc("$group", spec)?
            .get("_id")
            .ok_or_else(|| invalid!("`$group` needs an `_id`"))?;
        let has_fields = id.is_doc() && leading_operator(id).is_none();
        require!(
            !has_fields || id.items().all(|value| flag(value).is_none()),
            "a number or bool in the `_id` of `$group` needs `$literal`"
        );

        let only_field = id
            .fields()
            .next()
            .filter(|_| has_fields && id.entries().count() == 1);
        Ok(Group {
            id: Expression::parse(id, context)?,
            only_field: only_field.map(|(name, _)| name.into()),
            outputs: Outputs::parse(spec, context)?,
        })
    }

    pub fn add(&self, groups: &mut Groups, doc: View<'_>) -> Result<()> {
        let mut id = self.id.evaluate(doc)?;
        // MongoDB groups by the one field itself, so that there too a missing value is null.
        if let Some(name) = &self.only_field
            && id.view().is_empty()
        {
            id = Value::from_entries([(name, View::NULL)]).into();
        }
        let id = id.or_null();
        groups.key.clear();
        write_key(
            &mut groups.key,
            id,
            self.outputs.context.collator.as_deref(),
        );

        let place = match groups.by_key.get_index_of(&groups.key) {
            Some(place) => place,
            None => {
                let accumulators = self.outputs.start(id)?;
                groups.budget.keep(
                    "$group",
                    groups.key.len() + id.bytes.len() + size_of_val(&accumulators[..]),
                )?;
                groups
                    .by_key
                    .insert_full(groups.key.clone(), (id.to_value(), accumulators))
                    .0
            }
        };
        let (_, accumulators) = &mut groups.by_key[place];
        let before = held_bytes(accumulators);
        self.outputs.add(accumulators, doc)?;
        groups
            .budget
            .resize("$group", before, held_bytes(accumulators))
    }

    pub fn finish(&self, groups: Groups) -> impl Iterator<Item = Result<Value>> {
        groups.by_key.into_values().map(|(id, mut accumulators)| {
            if self.id.as_constant().is_none() {
                for accumulator in &mut accumulators {
                    accumulator.settle();
                }
            }
            self.outputs.finish(id, accumulators)
        })
    }
}
