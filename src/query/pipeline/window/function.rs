//! Reads a window function, and sends it to the code that computes it.

use super::bounds::Bounds;
use super::sequence::{self, Ranking};
use super::{Column, Partition, calculus, sliding};
use crate::query::accumulator::{Accumulation, Function};
use crate::query::calendar::Unit;
use crate::query::datum::Datum;
use crate::query::error::{Result, invalid, require};
use crate::query::expression::Expression;
use crate::query::number::{Decimal, Numeric};
use crate::query::operand::{self, Options, wrong};
use crate::query::{Context, Sort};
use crate::value::View;

#[derive(Debug, Clone)]
pub(super) enum WindowFunction {
    Accumulate(Accumulation, Bounds),
    Covariance {
        pair: Expression,
        is_sample: bool,
        bounds: Bounds,
    },
    Derivative(Rate),
    Integral(Rate),
    Rank(Ranking),
    Shift {
        output: Expression,
        by: i32,
        default: Datum<'static>,
    },
    MovingAverage {
        input: Expression,
        weight: Decimal,
    },
    CarryForward(Expression),
    LinearFill(Expression),
}

/// A value against the field of the sort.
#[derive(Debug, Clone)]
pub(super) struct Rate {
    pub input: Expression,
    /// Set if the field holds dates.
    pub unit_millis: Option<i64>,
    pub bounds: Bounds,
}

impl WindowFunction {
    pub fn parse(spec: View<'_>, order: &Sort, context: &Context) -> Result<WindowFunction> {
        let mut functions = operand::doc("output", spec)?
            .fields()
            .filter(|(key, _)| key != "window");
        let (Some((name, operand)), None) = (functions.next(), functions.next()) else {
            return Err(wrong(
                "output",
                "one window function, and perhaps a `window`, for each field",
                spec,
            ));
        };
        let name = &*name;
        let window = spec.get("window");

        let needs_one_field = matches!(
            name,
            "$rank"
                | "$denseRank"
                | "$documentNumber"
                | "$derivative"
                | "$integral"
                | "$linearFill"
        );
        require!(
            !needs_one_field || order.fields.len() == 1,
            "`{name}` needs `sortBy` to have one field"
        );
        require!(
            !matches!(name, "$shift" | "$expMovingAvg") || !order.is_empty(),
            "`{name}` needs `sortBy`"
        );
        if let Some(function) = Self::without_window(name, operand, context)? {
            require!(window.is_none(), "`{name}` takes no `window`");
            return Ok(function);
        }

        require!(
            name != "$derivative" || window.is_some(),
            "`$derivative` needs a `window`"
        );
        let bounds = window.map_or(Ok(Bounds::WHOLE), |window| {
            Bounds::parse(window, order, context)
        })?;
        Ok(match name {
            "$derivative" => WindowFunction::Derivative(read_rate(name, operand, bounds, context)?),
            "$integral" => WindowFunction::Integral(read_rate(name, operand, bounds, context)?),
            "$covariancePop" | "$covarianceSamp" => WindowFunction::Covariance {
                pair: Expression::parse(operand, context)?,
                is_sample: name == "$covarianceSamp",
                bounds,
            },
            _ => {
                let accumulation = Accumulation::parse(name, operand, context)?;
                require!(
                    accumulation.function != Function::Merge,
                    "`{name}` is not a window function"
                );
                require!(
                    !accumulation
                        .limit
                        .as_ref()
                        .is_some_and(Expression::reads_document),
                    "`n` of `{name}` must be a constant in a window"
                );
                WindowFunction::Accumulate(accumulation, bounds)
            }
        })
    }

    /// The functions that follow the order of the whole partition. `None` for the others.
    fn without_window(
        name: &str,
        operand: View<'_>,
        context: &Context,
    ) -> Result<Option<WindowFunction>> {
        let ranking = match name {
            "$rank" => Ranking::WithGaps,
            "$denseRank" => Ranking::Dense,
            "$documentNumber" => Ranking::WithoutTies,
            "$locf" => {
                return Ok(Some(WindowFunction::CarryForward(Expression::parse(
                    operand, context,
                )?)));
            }
            "$linearFill" => {
                return Ok(Some(WindowFunction::LinearFill(Expression::parse(
                    operand, context,
                )?)));
            }
            "$shift" => return read_shift(operand, context).map(Some),
            "$expMovingAvg" => return read_moving_average(operand, context).map(Some),
            _ => return Ok(None),
        };
        require!(operand == View::EMPTY_DOC, "`{name}` takes only {{}}");
        Ok(Some(WindowFunction::Rank(ranking)))
    }

    pub fn column<'p>(&'p self, partition: &Partition<'p>) -> Result<Column> {
        match self {
            WindowFunction::Accumulate(accumulation, bounds) => {
                sliding::accumulate(accumulation, bounds, partition)
            }
            WindowFunction::Covariance {
                pair,
                is_sample,
                bounds,
            } => sliding::covariance(
                &partition.evaluate(pair)?,
                *is_sample,
                &bounds.windows(partition)?,
            ),
            WindowFunction::Derivative(rate) => calculus::derivative(rate, partition),
            WindowFunction::Integral(rate) => calculus::integral(rate, partition),
            WindowFunction::Rank(ranking) => sequence::rank(*ranking, partition),
            WindowFunction::Shift {
                output,
                by,
                default,
            } => sequence::shift(output, *by, default, partition),
            WindowFunction::MovingAverage { input, weight } => {
                sequence::moving_average(&partition.evaluate(input)?, *weight)
            }
            WindowFunction::CarryForward(input) => {
                sequence::carry_forward(&partition.evaluate(input)?)
            }
            WindowFunction::LinearFill(input) => {
                calculus::linear_fill(&partition.evaluate(input)?, &partition.positions()?)
            }
        }
    }
}

fn read_rate(name: &str, operand: View<'_>, bounds: Bounds, context: &Context) -> Result<Rate> {
    let options = Options::parse(name, operand, &["input"], &["unit"])?;
    let unit_millis = match options.optional_text("unit")? {
        Some(unit) => Some(
            Unit::parse(unit)?
                .millis()
                .ok_or_else(|| invalid!("`{name}` needs a `unit` of a week or less"))?,
        ),
        None => None,
    };
    Ok(Rate {
        input: options.expression("input", context)?,
        unit_millis,
        bounds,
    })
}

fn read_shift(operand: View<'_>, context: &Context) -> Result<WindowFunction> {
    let options = Options::parse("$shift", operand, &["output", "by"], &["default"])?;
    let by = operand::integer("by", options.value("by")?)?;
    let default = match options.optional_expression("default", context)? {
        Some(default) => default.without_document("default")?,
        None => Datum::NULL,
    };
    Ok(WindowFunction::Shift {
        output: options.expression("output", context)?,
        by: i32::try_from(by).map_err(|_| invalid!("`by` must fit in 32 bits"))?,
        default,
    })
}

fn read_moving_average(operand: View<'_>, context: &Context) -> Result<WindowFunction> {
    let options = Options::parse("$expMovingAvg", operand, &["input"], &["N", "alpha"])?;
    let weight = match (options.get("N"), options.get("alpha")) {
        (Some(count), None) => {
            let count = operand::integer("N", count)?;
            require!(count > 0, "`N` must be above 0");
            Decimal::from(2).divided_by(Decimal::from(count).plus(1.into()))
        }
        (None, Some(alpha)) => {
            let weight = Numeric::of(alpha)
                .filter(|weight| weight.compare_to(0).is_gt() && weight.compare_to(1).is_lt());
            weight
                .ok_or_else(|| wrong("alpha", "a number between 0 and 1", alpha))?
                .to_decimal()
        }
        _ => return Err(invalid!("`$expMovingAvg` needs either `N` or `alpha`")),
    };
    Ok(WindowFunction::MovingAverage {
        input: options.expression("input", context)?,
        weight,
    })
}
