//! An accumulator as a stage names it, with what it takes from each document.

use super::{Accumulator, Function, count};
use crate::query::datum::Datum;
use crate::query::error::{Result, invalid, require};
use crate::query::expression::Expression;
use crate::query::operand::Options;
use crate::query::{Context, QueryError, Sort};
use crate::value::{Collator, View};

#[derive(Debug, Clone)]
pub(in crate::query) struct Accumulation {
    name: String,
    pub function: Function,
    pub input: Expression,
    /// `n`, which may depend on the group.
    pub limit: Option<Expression>,
    /// `sortBy`
    pub order: Option<Sort>,
}

fn function_named(name: &str) -> Result<Function> {
    Ok(match name {
        "$sum" | "$count" => Function::Sum,
        "$avg" => Function::Average,
        "$stdDevPop" => Function::PopulationDeviation,
        "$stdDevSamp" => Function::SampleDeviation,
        "$min" => Function::Min,
        "$max" => Function::Max,
        "$first" => Function::First,
        "$last" => Function::Last,
        "$push" => Function::Push,
        "$addToSet" => Function::AddToSet,
        "$mergeObjects" => Function::Merge,
        "$firstN" => Function::FirstN,
        "$lastN" => Function::LastN,
        "$minN" => Function::MinN,
        "$maxN" => Function::MaxN,
        "$top" => Function::Top,
        "$bottom" => Function::Bottom,
        "$topN" => Function::TopN,
        "$bottomN" => Function::BottomN,
        "$median" | "$percentile" => Function::Median,
        "$accumulator" => return Err(QueryError::Unsupported(name.into())),
        _ => return Err(invalid!("`{name}` is not an accumulator")),
    })
}

impl Accumulation {
    pub fn parse(name: &str, operand: View<'_>, context: &Context) -> Result<Accumulation> {
        let mut accumulation = Accumulation {
            name: name.to_owned(),
            function: function_named(name)?,
            input: Expression::constant(1.into()),
            limit: None,
            order: None,
        };
        match name {
            "$count" => {
                require!(
                    operand == View::EMPTY_DOC,
                    "the accumulator `$count` takes only {{}}"
                );
            }
            "$firstN" | "$lastN" | "$minN" | "$maxN" => {
                accumulation.read_options(operand, &["input", "n"], context)?
            }
            "$top" | "$bottom" => {
                accumulation.read_options(operand, &["output", "sortBy"], context)?
            }
            "$topN" | "$bottomN" => {
                accumulation.read_options(operand, &["output", "sortBy", "n"], context)?
            }
            "$median" => accumulation.read_options(operand, &["input", "method"], context)?,
            "$percentile" => {
                accumulation.read_options(operand, &["input", "method", "p"], context)?
            }
            _ => accumulation.input = Expression::parse(operand, context)?,
        }
        Ok(accumulation)
    }

    /// The first of the `keys` holds the input.
    fn read_options(&mut self, operand: View<'_>, keys: &[&str], context: &Context) -> Result<()> {
        let options = Options::parse(&self.name, operand, keys, &[])?;
        self.input = options.expression(keys[0], context)?;
        if let Some(order) = options.get("sortBy") {
            self.order = Some(Sort::parse(order, context.collator.clone())?);
        }
        self.limit = options.optional_expression("n", context)?;
        if let Some(limit) = self.limit.as_ref().and_then(Expression::as_constant) {
            count(&self.name, limit)?;
        }

        if let Some(method) = options.get("method") {
            let fractions = options.optional_expression("p", context)?;
            let fractions = fractions
                .map(|fractions| fractions.without_document("p"))
                .transpose()?;
            self.function =
                Function::percentiles(&self.name, method, fractions.as_ref().map(Datum::view))?;
        }
        Ok(())
    }

    /// `n` sees the fields of the group's `_id`, if that is a dict.
    pub fn limit_for(&self, group: View<'_>) -> Result<usize> {
        let Some(limit) = &self.limit else {
            return Ok(1);
        };
        count(
            &self.name,
            &limit.evaluate(if group.is_doc() {
                group
            } else {
                View::EMPTY_DOC
            })?,
        )
    }

    pub fn start(&self, group: View<'_>) -> Result<Accumulator> {
        Ok(Accumulator::new(&self.function, self.limit_for(group)?))
    }

    pub fn add(
        &self,
        accumulator: &mut Accumulator,
        doc: View<'_>,
        collator: Option<&Collator>,
    ) -> Result<()> {
        let value = self.input.evaluate(doc)?;
        match &self.order {
            Some(order) => accumulator.add_ranked(order.key(doc)?, &value),
            None => accumulator.add(&value, collator),
        }
    }
}
