//! The window functions that go by a document's place in the order.

use super::{Column, Partition};
use crate::query::datum::Datum;
use crate::query::error::Result;
use crate::query::expression::Expression;
use crate::query::number::{Decimal, Numeric};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Ranking {
    /// 1, 1, 3
    WithGaps,
    /// 1, 1, 2
    Dense,
    /// 1, 2, 3
    WithoutTies,
}

pub(super) fn rank(ranking: Ranking, partition: &Partition<'_>) -> Result<Column> {
    let mut column = Column::default();
    let mut rank = 0;
    for (place, row) in partition.rows.iter().enumerate() {
        let is_tied = place > 0 && row.order == partition.rows[place - 1].order;
        if !is_tied || ranking == Ranking::WithoutTies {
            rank = if ranking == Ranking::Dense {
                rank + 1
            } else {
                place + 1
            };
        }
        column.push(Datum::count(rank))?;
    }
    Ok(column)
}

pub(super) fn shift(
    output: &Expression,
    by: i32,
    default: &Datum<'_>,
    partition: &Partition<'_>,
) -> Result<Column> {
    let mut column = Column::default();
    for place in 0..partition.rows.len() {
        let other = place.checked_add_signed(by as isize);
        let value = match other.and_then(|other| partition.rows.get(other)) {
            Some(row) => output.evaluate(row.doc.view())?,
            None => Datum::Missing,
        };
        column.push(value.present().unwrap_or(default.or_null()).into())?;
    }
    Ok(column)
}

/// MongoDB computes this in decimals, whatever the input.
pub(super) fn moving_average(inputs: &[Datum<'_>], weight: Decimal) -> Result<Column> {
    let old_weight = Decimal::from(1).minus(weight);
    let mut column = Column::default();
    let mut average: Option<Decimal> = None;
    let mut has_decimal = false;
    for input in inputs {
        if let Some(number) = input.number() {
            has_decimal |= number.is_decimal();
            let number = number.to_decimal();
            average = Some(average.map_or(number, |old| {
                number.times(weight).plus(old.times(old_weight))
            }));
        }
        column.push(match average {
            None => Datum::NULL,
            Some(average) if has_decimal => Numeric::Decimal(average).into(),
            Some(average) => average.to_f64().into(),
        })?;
    }
    Ok(column)
}

pub(super) fn carry_forward(inputs: &[Datum<'_>]) -> Result<Column> {
    let mut column = Column::default();
    let mut last = &Datum::NULL;
    for input in inputs {
        if !input.is_nullish() {
            last = input;
        }
        column.push(last.borrowed())?;
    }
    Ok(column)
}
