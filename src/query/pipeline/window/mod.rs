//! `$setWindowFields`: fields computed from a document's neighbours in a sorted partition.

mod bounds;
mod calculus;
mod function;
mod sequence;
mod sliding;
mod sums;

use function::WindowFunction;

use crate::query::budget::{Budget, check_depth};
use crate::query::datum::Datum;
use crate::query::error::{Result, require};
use crate::query::expression::Expression;
use crate::query::operand::{self, Options};
use crate::query::reshape::Reshape;
use crate::query::{Context, Sort};
use crate::value::{Builder, Key, Value, View};

#[derive(Debug, Clone)]
pub(super) struct WindowFields {
    partition_by: Option<Expression>,
    order: Sort,
    functions: Vec<WindowFunction>,
    /// Puts the results in their places, from a dict that has them by number.
    placement: Reshape,
    /// The field of a sort that has just one.
    sort_field: Option<Expression>,
    context: Context,
}

struct Row {
    partition: Key,
    order: Key,
    doc: Value,
}

/// The documents that share a partition, in order.
struct Partition<'p> {
    rows: &'p [Row],
    stage: &'p WindowFields,
}

/// One result for each document of a partition.
#[derive(Default)]
struct Column {
    values: Vec<Datum<'static>>,
    budget: Budget,
}

impl Column {
    fn push(&mut self, value: Datum<'_>) -> Result<()> {
        self.budget
            .keep("$setWindowFields", value.view().bytes.len())?;
        self.values.push(value.into_owned());
        Ok(())
    }
}

impl<'p> Partition<'p> {
    fn evaluate(&self, expression: &'p Expression) -> Result<Vec<Datum<'p>>> {
        self.rows
            .iter()
            .map(|row| expression.evaluate(row.doc.view()))
            .collect()
    }

    /// The values of the one field that the partition is sorted by.
    fn positions(&self) -> Result<Vec<Datum<'p>>> {
        self.stage
            .sort_field
            .as_ref()
            .map_or(Ok(Vec::new()), |field| self.evaluate(field))
    }
}

impl WindowFields {
    pub fn parse(spec: View<'_>, context: &Context) -> Result<WindowFields> {
        let options = Options::parse(
            "$setWindowFields",
            spec,
            &["output"],
            &["partitionBy", "sortBy"],
        )?;
        let order = Sort::parse(
            options.get("sortBy").unwrap_or(View::EMPTY_DOC),
            context.collator.clone(),
        )?;
        let partition_by = options.optional_expression("partitionBy", context)?;
        require!(
            !options.get("partitionBy").is_some_and(View::is_list),
            "`partitionBy` cannot be a list"
        );

        let mut functions = Vec::new();
        let mut places = Builder::doc();
        for (path, function) in operand::doc("output", options.value("output")?)?.fields() {
            places = places.with(&path, &*format!("${}", functions.len()));
            functions.push(WindowFunction::parse(function, &order, context)?);
        }

        let sort_field = match &order.fields[..] {
            [(path, _)] => Some(Expression::parse(
                Value::from(&*format!("${path}")).view(),
                context,
            )?),
            _ => None,
        };
        let placement = Reshape::add_fields(places.finish().view(), &Context::new(None))?;
        Ok(WindowFields {
            partition_by,
            order,
            functions,
            placement,
            sort_field,
            context: context.clone(),
        })
    }

    fn partition_of(&self, doc: View<'_>) -> Result<Key> {
        let Some(expression) = &self.partition_by else {
            return Ok(Key::new());
        };
        let value = expression.evaluate(doc)?;
        require!(!value.view().is_list(), "`partitionBy` cannot give a list");
        Ok(self.context.key_of(value.or_null()))
    }

    pub fn apply(&self, docs: Vec<Value>) -> Result<Vec<Value>> {
        let mut rows = Vec::with_capacity(docs.len());
        for doc in docs {
            rows.push(Row {
                partition: self.partition_of(doc.view())?,
                order: self.order.key(doc.view())?,
                doc,
            });
        }
        rows.sort_by(|left, right| {
            (&left.partition, &left.order).cmp(&(&right.partition, &right.order))
        });

        let mut budget = Budget::default();
        for rows in rows.chunk_by_mut(|left, right| left.partition == right.partition) {
            let partition = Partition { rows, stage: self };
            let columns: Vec<Column> = self
                .functions
                .iter()
                .map(|function| function.column(&partition))
                .collect::<Result<_>>()?;
            for (place, row) in rows.iter_mut().enumerate() {
                let mut results = Builder::doc();
                for (number, column) in columns.iter().enumerate() {
                    results.put(
                        itoa::Buffer::new().format(number),
                        column.values[place].or_null(),
                    );
                }
                row.doc = self
                    .placement
                    .apply_from(row.doc.view(), results.finish().view())?;
                check_depth(row.doc.view())?;
                budget.keep("$setWindowFields", row.doc.bytes.len())?;
            }
        }
        Ok(rows.into_iter().map(|row| row.doc).collect())
    }
}
