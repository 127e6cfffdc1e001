//! `$densify`: adds documents where a field skips a step.

use std::cmp::Ordering;

use indexmap::IndexMap;

use crate::limits::MAX_DENSIFIED;
use crate::query::budget::Budget;
use crate::query::calendar::{Unit, Zone};
use crate::query::error::{Result, invalid, require};
use crate::query::field_edit::{field_at, with_field};
use crate::query::number::Numeric;
use crate::query::operand::{self, Options, is_nullish, wrong};
use crate::query::{Context, Direction, Sort};
use crate::value::{Key, Path, Value, View, compare};

#[derive(Debug, Clone)]
pub(super) struct Densify {
    field: Path,
    partition_fields: Vec<Path>,
    step: Step,
    bounds: Bounds,
    order: Sort,
    context: Context,
}

#[derive(Debug, Clone, Copy)]
enum Step {
    Number(Numeric),
    Time(Unit, i64),
}

#[derive(Debug, Clone)]
enum Bounds {
    /// From the least value of all to the greatest.
    Full,
    /// From each partition's least value to its greatest.
    Partition,
    /// Up to the second, and without it.
    Given(Value, Value),
}

struct Partition {
    /// The fields that its new documents share.
    template: Value,
    /// The first step that has no document yet.
    next: Value,
}

impl Step {
    fn parse(range: &Options<'_>) -> Result<Step> {
        let step = range.value("step")?;
        let size = Numeric::of(step)
            .filter(|size| size.compare_to(0).is_gt())
            .ok_or_else(|| wrong("step", "a number above 0", step))?;
        match range.optional_text("unit")? {
            Some(unit) => Ok(Step::Time(
                Unit::parse(unit)?,
                operand::integer("step", step)?,
            )),
            None => Ok(Step::Number(size)),
        }
    }

    fn check(self, value: View<'_>) -> Result<()> {
        match self {
            Step::Number(_) if value.as_number().is_none() => {
                Err(wrong("$densify", "numbers, or dates and a `unit`", value))
            }
            Step::Time(..) if value.as_millis().is_none() => {
                Err(wrong("$densify", "dates where it has a `unit`", value))
            }
            _ => Ok(()),
        }
    }

    fn after(self, value: View<'_>) -> Result<Value> {
        match (self, Numeric::of(value), value.as_millis()) {
            (Step::Number(step), Some(number), _) => Ok(number.plus(step).into()),
            (Step::Time(unit, count), _, Some(date)) => {
                unit.add(date, count, &Zone::UTC).map(Value::date)
            }
            _ => Err(wrong("$densify", "values of one type", value)),
        }
    }
}

impl Bounds {
    fn parse(range: &Options<'_>, step: Step) -> Result<Bounds> {
        let bounds = range.value("bounds")?;
        match (bounds.as_str(), &bounds.items().collect::<Vec<_>>()[..]) {
            (Some("full"), _) => Ok(Bounds::Full),
            (Some("partition"), _) => Ok(Bounds::Partition),
            (_, &[lower, upper]) if bounds.is_list() => {
                step.check(lower)?;
                step.check(upper)?;
                require!(
                    compare(lower, upper).is_le(),
                    "the bounds of `$densify` must ascend"
                );
                let step_type = range.value("step")?.tag;
                require!(
                    matches!(step, Step::Time(..))
                        || (lower.tag == step_type && upper.tag == step_type),
                    "the bounds and the step of `$densify` must have one type"
                );
                Ok(Bounds::Given(lower.to_value(), upper.to_value()))
            }
            _ => Err(wrong(
                "bounds",
                "\"full\", \"partition\" or a list of two",
                bounds,
            )),
        }
    }
}

impl Densify {
    pub fn parse(spec: View<'_>, context: &Context) -> Result<Densify> {
        let options = Options::parse(
            "$densify",
            spec,
            &["field", "range"],
            &["partitionByFields"],
        )?;
        let range = Options::parse(
            "range",
            options.value("range")?,
            &["step", "bounds"],
            &["unit"],
        )?;
        let field = options.path("field")?;
        let step = Step::parse(&range)?;
        let bounds = Bounds::parse(&range, step)?;

        let mut partition_fields = Vec::new();
        for name in operand::list(
            "partitionByFields",
            options.get("partitionByFields").unwrap_or(View::EMPTY_LIST),
        )?
        .items()
        {
            let path = operand::field_path(operand::text("partitionByFields", name)?)?;
            require!(
                !path.overlaps(&field),
                "`$densify` cannot partition by `{path}`, which overlaps its field"
            );
            partition_fields.push(path);
        }
        require!(
            !matches!(bounds, Bounds::Partition) || !partition_fields.is_empty(),
            "the bounds \"partition\" need `partitionByFields`"
        );

        // The least value of all must come first where all partitions start from it.
        let leading = if matches!(bounds, Bounds::Full) {
            &[][..]
        } else {
            &partition_fields
        };
        let fields = leading
            .iter()
            .chain([&field])
            .map(|path| (path.clone(), Direction::Ascending))
            .collect();
        let order = Sort {
            fields,
            collator: context.collator.clone(),
        };
        Ok(Densify {
            field,
            partition_fields,
            step,
            bounds,
            order,
            context: context.clone(),
        })
    }

    fn template(&self, doc: View<'_>) -> Value {
        let mut template = View::EMPTY_DOC.to_value();
        for path in &self.partition_fields {
            if let Some(value) = field_at(doc, path) {
                template = with_field(template.view(), path.parts(), Some(value));
            }
        }
        template
    }

    pub fn apply(&self, docs: Vec<Value>) -> Result<Vec<Value>> {
        let mut output = Output {
            densify: self,
            docs: Vec::new(),
            steps: 0,
            budget: Budget::default(),
        };
        let mut partitions: IndexMap<Key, Partition> = IndexMap::new();
        let mut start = None;
        let mut greatest = None;
        if let Bounds::Given(lower, _) = &self.bounds {
            start = Some(lower.clone());
            if self.partition_fields.is_empty() {
                partitions.insert(
                    self.context.key_of(View::EMPTY_DOC),
                    Partition {
                        template: View::EMPTY_DOC.to_value(),
                        next: lower.clone(),
                    },
                );
            }
        }

        for doc in self.order.sorted(docs)? {
            if let Some(value) =
                field_at(doc.view(), &self.field).filter(|value| !is_nullish(*value))
            {
                self.step.check(value)?;
                let template = self.template(doc.view());
                let key = self.context.key_of(template.view());
                if !partitions.contains_key(&key) {
                    // The partitions come one after another here, so the one before is complete.
                    if let Bounds::Given(_, upper) = &self.bounds
                        && let Some((_, mut done)) = partitions.pop()
                    {
                        output.fill(&mut done, upper.view())?;
                    }
                    if start.is_none() || matches!(self.bounds, Bounds::Partition) {
                        start = Some(value.to_value());
                    }
                }
                let next = start.clone().unwrap_or_else(Value::null);
                output.reach(
                    partitions
                        .entry(key)
                        .or_insert(Partition { template, next }),
                    value,
                )?;
                greatest = Some(value.to_value());
            }
            output.docs.push(doc);
        }

        for partition in partitions.values_mut() {
            match (&self.bounds, &greatest) {
                (Bounds::Given(_, upper), _) => output.fill(partition, upper.view())?,
                (Bounds::Full, Some(greatest)) => {
                    output.fill_through(partition, greatest.view())?
                }
                _ => {}
            }
        }
        Ok(output.docs)
    }
}

struct Output<'d> {
    densify: &'d Densify,
    docs: Vec<Value>,
    steps: usize,
    budget: Budget,
}

impl Output<'_> {
    /// Fills the gap before a document's value.
    fn reach(&mut self, partition: &mut Partition, value: View<'_>) -> Result<()> {
        if let Bounds::Given(_, upper) = &self.densify.bounds
            && compare(upper.view(), value).is_le()
        {
            return self.fill(partition, upper.view());
        }
        self.fill(partition, value)?;
        if compare(partition.next.view(), value).is_eq() {
            partition.next = self.densify.step.after(value)?;
        }
        Ok(())
    }

    fn fill(&mut self, partition: &mut Partition, end: View<'_>) -> Result<()> {
        while compare(partition.next.view(), end).is_lt() {
            self.add(partition)?;
        }
        Ok(())
    }

    fn fill_through(&mut self, partition: &mut Partition, end: View<'_>) -> Result<()> {
        while compare(partition.next.view(), end) != Ordering::Greater {
            self.add(partition)?;
        }
        Ok(())
    }

    fn add(&mut self, partition: &mut Partition) -> Result<()> {
        self.steps += 1;
        if self.steps > MAX_DENSIFIED {
            return Err(invalid!(
                "`$densify` would add more than {MAX_DENSIFIED} documents"
            ));
        }
        let doc = with_field(
            partition.template.view(),
            self.densify.field.parts(),
            Some(partition.next.view()),
        );
        self.budget.keep("$densify", doc.bytes.len())?;
        self.docs.push(doc);
        partition.next = self.densify.step.after(partition.next.view())?;
        Ok(())
    }
}
