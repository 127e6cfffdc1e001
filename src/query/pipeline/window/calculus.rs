//! The window functions that take a value as a curve over the field of the sort.

use super::function::Rate;
use super::sums::SlidingSum;
use super::{Column, Partition};
use crate::query::datum::Datum;
use crate::query::error::{Result, invalid, require};
use crate::query::expression::difference;
use crate::query::number::Numeric;
use crate::query::operand::wrong;
use crate::value::compare;

/// A date counts in milliseconds.
fn distance(from: &Datum<'_>, to: &Datum<'_>) -> Result<Numeric> {
    let distance = difference(to.view(), from.view())?.number();
    distance.ok_or_else(|| invalid!("a window function cannot mix dates and numbers"))
}

fn check_position(name: &str, rate: &Rate, position: &Datum<'_>) -> Result<()> {
    match rate.unit_millis {
        Some(_) if position.view().as_millis().is_none() => Err(wrong(
            name,
            "dates in the field of `sortBy` where it has a `unit`",
            position.view(),
        )),
        None if position.number().is_none() => Err(wrong(
            name,
            "numbers in the field of `sortBy`, or dates and a `unit`",
            position.view(),
        )),
        _ => Ok(()),
    }
}

pub(super) fn derivative<'p>(rate: &'p Rate, partition: &Partition<'p>) -> Result<Column> {
    let positions = partition.positions()?;
    let inputs = partition.evaluate(&rate.input)?;
    let mut column = Column::default();
    for window in rate.bounds.windows(partition)? {
        if window.is_empty() {
            column.push(Datum::NULL)?;
            continue;
        }
        let first = window.start;
        let last = window.end - 1;
        check_position("$derivative", rate, &positions[first])?;
        check_position("$derivative", rate, &positions[last])?;

        let run = distance(&positions[first], &positions[last])?;
        let slope = distance(&inputs[first], &inputs[last])?.divided_by(run);
        column.push(match rate.unit_millis {
            _ if run.is_zero() => Datum::NULL,
            Some(millis) => slope.times(Numeric::Long(millis)).into(),
            None => slope.into(),
        })?;
    }
    Ok(column)
}

/// By the trapezoidal rule.
pub(super) fn integral<'p>(rate: &'p Rate, partition: &Partition<'p>) -> Result<Column> {
    let positions = partition.positions()?;
    let inputs = partition.evaluate(&rate.input)?;
    let mut curve = Curve {
        rate,
        positions: &positions,
        inputs: &inputs,
        held: 0..0,
        area: SlidingSum::default(),
        nans: 0,
    };

    let mut column = Column::default();
    for window in rate.bounds.windows(partition)? {
        while curve.held.end < window.end {
            curve.extend()?;
        }
        while curve.held.start < window.start {
            curve.shorten()?;
        }
        column.push(curve.result())?;
    }
    Ok(column)
}

struct Curve<'c> {
    rate: &'c Rate,
    positions: &'c [Datum<'c>],
    inputs: &'c [Datum<'c>],
    held: std::ops::Range<usize>,
    area: SlidingSum,
    nans: usize,
}

impl Curve<'_> {
    fn height(&self, place: usize) -> Result<Numeric> {
        let input = &self.inputs[place];
        input
            .number()
            .ok_or_else(|| wrong("$integral", "numbers", input.view()))
    }

    fn is_nan(&self, place: usize) -> bool {
        [&self.positions[place], &self.inputs[place]]
            .into_iter()
            .any(|value| value.number().is_some_and(Numeric::is_nan))
    }

    /// The area between a point and the next.
    fn strip(&self, place: usize) -> Result<Numeric> {
        if self.is_nan(place) || self.is_nan(place + 1) {
            return Ok(Numeric::Int(0));
        }
        let width = distance(&self.positions[place], &self.positions[place + 1])?;
        Ok(self
            .height(place)?
            .plus(self.height(place + 1)?)
            .times(width)
            .divided_by(Numeric::Double(2.0)))
    }

    fn extend(&mut self) -> Result<()> {
        let place = self.held.end;
        check_position("$integral", self.rate, &self.positions[place])?;
        self.height(place)?;
        self.nans += usize::from(self.is_nan(place));
        if !self.held.is_empty() {
            self.area.add(self.strip(place - 1)?);
        }
        self.held.end += 1;
        Ok(())
    }

    fn shorten(&mut self) -> Result<()> {
        let place = self.held.start;
        self.nans -= usize::from(self.is_nan(place));
        self.held.start += 1;
        if !self.held.is_empty() {
            self.area.remove(self.strip(place)?);
        }
        Ok(())
    }

    fn result(&self) -> Datum<'static> {
        match self.rate.unit_millis {
            _ if self.held.is_empty() => Datum::NULL,
            _ if self.nans > 0 => f64::NAN.into(),
            Some(millis) => self.area.sum().divided_by(Numeric::Long(millis)).into(),
            None => self.area.sum().into(),
        }
    }
}

/// Puts each null on the line between the values on either side of it.
pub(super) fn linear_fill(inputs: &[Datum<'_>], positions: &[Datum<'_>]) -> Result<Column> {
    for position in positions {
        if position.number().is_none() && position.view().as_millis().is_none() {
            return Err(wrong(
                "$linearFill",
                "numbers or dates in the field of `sortBy`",
                position.view(),
            ));
        }
    }
    for [earlier, later] in positions.array_windows() {
        distance(earlier, later)?;
        require!(
            compare(earlier.view(), later.view()).is_ne(),
            "`$linearFill` cannot take a repeated value in the field of `sortBy`"
        );
    }

    let mut known = Vec::new();
    for (place, input) in inputs
        .iter()
        .enumerate()
        .filter(|(_, input)| !input.is_nullish())
    {
        known.push((
            place,
            input
                .number()
                .ok_or_else(|| wrong("$linearFill", "numbers or null", input.view()))?,
        ));
    }

    let mut column = Column::default();
    for (place, input) in inputs.iter().enumerate() {
        let (before, after) = known.split_at(known.partition_point(|(other, _)| *other < place));
        column.push(match (before.last(), after.first()) {
            (Some(&(left, start)), Some(&(right, end))) if input.is_nullish() => {
                let slope = end
                    .minus(start)
                    .divided_by(distance(&positions[left], &positions[right])?);
                start
                    .plus(distance(&positions[left], &positions[place])?.times(slope))
                    .into()
            }
            _ => input.borrowed(),
        })?;
    }
    Ok(column)
}
