//! `$bucket` and `$bucketAuto`.

use super::granularity::Granularity;
use super::group::Outputs;
use super::stage::{Longhand, counting, is_computed};
use crate::query::Context;
use crate::query::error::{Result, require};
use crate::query::expression::Expression;
use crate::query::number::Numeric;
use crate::query::operand::{self, Options, wrong};
use crate::value::{Builder, Key, Value, View, compare_with, rank};

fn group_by<'a>(options: &Options<'a>) -> Result<View<'a>> {
    let value = options.value("groupBy")?;
    if is_computed(value) {
        Ok(value)
    } else {
        Err(wrong(
            "groupBy",
            "a path that starts with `$`, or an operator",
            value,
        ))
    }
}

fn output(options: &Options<'_>) -> Result<Value> {
    match options.get("output") {
        Some(output) => Ok(operand::doc("output", output)?.to_value()),
        None => Ok(counting().finish()),
    }
}

fn constant(name: &str, value: View<'_>, context: &Context) -> Result<Value> {
    Ok(Expression::parse(value, context)?
        .without_document(name)?
        .into_value())
}

fn literal(value: &Value) -> Value {
    Builder::doc().with_view("$literal", value.view()).finish()
}

fn comparison(operator: &str, left: View<'_>, bound: &Value) -> Value {
    Builder::doc()
        .with(operator, Value::list([left, literal(bound).view()]))
        .finish()
}

/// `$bucket` is a `$group` by a `$switch` over its boundaries, and a `$sort`.
pub(super) fn as_group(spec: View<'_>, context: &Context) -> Result<Longhand> {
    let options = Options::parse(
        "$bucket",
        spec,
        &["groupBy", "boundaries"],
        &["default", "output"],
    )?;
    let value = group_by(&options)?;
    let collator = context.collator.as_deref();
    let boundaries = operand::list("boundaries", options.value("boundaries")?)?;
    let boundaries: Vec<Value> = boundaries
        .items()
        .map(|item| constant("boundaries", item, context))
        .collect::<Result<_>>()?;
    require!(
        boundaries.len() >= 2,
        "`$bucket` needs at least two boundaries"
    );

    let mut branches = Builder::list();
    for [lower, upper] in boundaries.array_windows() {
        let ascends = rank(lower.tag) == rank(upper.tag)
            && compare_with(lower.view(), upper.view(), collator).is_lt();
        require!(
            ascends,
            "the boundaries of `$bucket` must be of one type, and ascend"
        );
        let tests = Value::list([
            comparison("$gte", value, lower).view(),
            comparison("$lt", value, upper).view(),
        ]);
        let branch = Builder::doc()
            .with("case", Builder::doc().with("$and", tests))
            .with("then", literal(lower));
        branches.push(branch.finish().view());
    }

    let mut switch = Builder::doc().with("branches", branches);
    if let Some(default) = options.get("default") {
        let default = constant("default", default, context)?;
        let passed = boundaries
            .partition_point(|bound| compare_with(bound.view(), default.view(), collator).is_le());
        require!(
            passed == 0 || passed == boundaries.len(),
            "the default of `$bucket` must lie outside its boundaries"
        );
        switch = switch.with("default", literal(&default));
    }

    let mut group = Builder::doc().with("_id", Builder::doc().with("$switch", switch));
    for (key, field) in output(&options)?.view().entries() {
        require!(key != b"_id", "the output of `$bucket` cannot have `_id`");
        group.put(key, field);
    }
    Ok(vec![
        ("$group", group.finish()),
        ("$sort", Builder::doc().with("_id", 1).finish()),
    ])
}

#[derive(Debug, Clone)]
pub(super) struct AutoBuckets {
    value: Expression,
    count: usize,
    granularity: Option<Granularity>,
    outputs: Outputs,
}

struct Row {
    key: Key,
    value: Value,
    doc: Value,
}

impl AutoBuckets {
    pub fn parse(spec: View<'_>, context: &Context) -> Result<AutoBuckets> {
        let options = Options::parse(
            "$bucketAuto",
            spec,
            &["groupBy", "buckets"],
            &["output", "granularity"],
        )?;
        let count = operand::count("buckets", options.value("buckets")?)?;
        require!(
            (1..=i32::MAX as u64).contains(&count),
            "`buckets` must be from 1 to {}",
            i32::MAX
        );

        let mut output = output(&options)?;
        if output.view().is_empty() {
            output = counting().finish();
        }
        Ok(AutoBuckets {
            value: Expression::parse(group_by(&options)?, context)?,
            count: count as usize,
            granularity: options
                .optional_text("granularity")?
                .map(Granularity::parse)
                .transpose()?,
            outputs: Outputs::parse(output.view(), context)?,
        })
    }

    fn sorted_rows(&self, docs: Vec<Value>) -> Result<Vec<Row>> {
        let mut rows = Vec::with_capacity(docs.len());
        for doc in docs {
            let value = self.value.evaluate(doc.view())?.into_value();
            if self.granularity.is_some() {
                roundable(&value)?;
            }
            rows.push(Row {
                key: self.outputs.context.key_of(value.view()),
                value,
                doc,
            });
        }
        rows.sort_by(|left, right| left.key.cmp(&right.key));
        Ok(rows)
    }

    pub fn apply(&self, docs: Vec<Value>) -> Result<Vec<Value>> {
        let rows = self.sorted_rows(docs)?;
        let share = ((rows.len() as f64 / self.count as f64).round() as usize).max(1);
        let Some(first) = rows.first() else {
            return Ok(Vec::new());
        };
        let mut lower = match &self.granularity {
            Some(granularity) => granularity.round_down(roundable(&first.value)?).into(),
            None => first.value.clone(),
        };

        let mut buckets = Vec::new();
        let mut rest = &rows[..];
        while !rest.is_empty() {
            let least = if buckets.len() + 1 == self.count {
                rest.len()
            } else {
                share.min(rest.len())
            };
            let (length, upper) = self.close(rest, least)?;
            let mut accumulators = self.outputs.start(View::EMPTY_DOC)?;
            for row in &rest[..length] {
                self.outputs.add(&mut accumulators, row.doc.view())?;
            }

            let id = Builder::doc()
                .with("min", lower)
                .with_view("max", upper.view())
                .finish();
            buckets.push(self.outputs.finish(id, accumulators)?);
            lower = upper;
            rest = &rest[length..];
        }
        Ok(buckets)
    }

    /// How many rows a bucket of at least `least` takes, since equal values stay together, and its upper bound.
    fn close(&self, rows: &[Row], least: usize) -> Result<(usize, Value)> {
        let last = &rows[least - 1];
        let Some(granularity) = &self.granularity else {
            let length = rows.partition_point(|row| row.key <= last.key);
            return Ok((length, rows.get(length).unwrap_or(last).value.clone()));
        };

        let upper = granularity.round_up(roundable(&last.value)?);
        let upper_key = self.outputs.context.key_of(Value::from(upper).view());
        let length = rows.partition_point(|row| row.key < upper_key).max(least);
        match rows.get(length) {
            // Zero rounds to itself, which would leave the bucket no width.
            Some(next) if upper.is_zero() => Ok((
                length,
                granularity.round_down(roundable(&next.value)?).into(),
            )),
            _ => Ok((length, upper.into())),
        }
    }
}

fn roundable(value: &Value) -> Result<Numeric> {
    let number = Numeric::of(value.view()).filter(|number| number.compare_to(0).is_ge());
    number.ok_or_else(|| wrong("granularity", "numbers of 0 or more", value.view()))
}
