//! Sums and products across the four numeric types, with MongoDB's result types.

use std::num::NonZeroU64;

use bson::Decimal128;

use super::decimal::Decimal;
use crate::value::{Number, Tag, Value, View};

#[derive(Debug, Clone, Copy)]
pub(super) enum Operation {
    Add,
    Multiply,
}

impl Operation {
    /// As updates compute. `None` unless both are numbers, or if a 64-bit integer overflows.
    pub fn apply(self, left: View<'_>, right: View<'_>) -> Option<Value> {
        Some(match (left.as_number()?, right.as_number()?) {
            (Number::Int(ours), Number::Int(theirs)) => {
                let result = match self {
                    Operation::Add => ours.checked_add(theirs)?,
                    Operation::Multiply => ours.checked_mul(theirs)?,
                };
                if left.tag == Tag::Int32 && right.tag == Tag::Int32 {
                    Value::int(result)
                } else {
                    result.into()
                }
            }
            (ours @ Number::Decimal(_), theirs) | (ours, theirs @ Number::Decimal(_)) => {
                Value::from(Decimal128::from(match self {
                    Operation::Add => to_decimal(ours).plus(to_decimal(theirs)),
                    Operation::Multiply => to_decimal(ours).times(to_decimal(theirs)),
                }))
            }
            (ours, theirs) => Value::from(match self {
                Operation::Add => ours.to_f64() + theirs.to_f64(),
                Operation::Multiply => ours.to_f64() * theirs.to_f64(),
            }),
        })
    }
}

fn to_decimal(number: Number) -> Decimal {
    match number {
        Number::Int(number) => number.into(),
        Number::Double(number) => Decimal::from_f64_short(number),
        Number::Decimal(number) => number.into(),
    }
}

/// A running total, as `$sum` and `$avg` keep it. It skips what is not a number.
#[derive(Debug, Clone, Default)]
pub(super) struct Total {
    count: u64,
    has_long: bool,
    has_double: bool,
    integers: i128,
    /// All but the decimals, as a double and the rounding error that it has gathered.
    sum: f64,
    error: f64,
    /// The plain sum, which keeps an infinity where the pair turns to NaN.
    plain: f64,
    decimals: Option<Decimal>,
}

impl Total {
    pub fn add(&mut self, value: View<'_>) {
        let Some(number) = value.as_number() else {
            return;
        };
        self.count += 1;
        match number {
            Number::Int(number) => {
                self.integers += i128::from(number);
                if value.tag == Tag::Int64 {
                    self.has_long = true;
                    // Each half is exact as a double.
                    let low = number % (1 << 32);
                    self.add_double(low as f64);
                    self.add_double((number - low) as f64);
                } else {
                    self.add_double(number as f64);
                }
            }
            Number::Double(number) => {
                self.has_double = true;
                self.add_double(number);
            }
            Number::Decimal(number) => {
                self.decimals = Some(self.decimals.unwrap_or(0.into()).plus(number.into()));
            }
        }
    }

    /// Dekker's fast two-sum takes in the old error, and Knuth's two-sum finds the new one.
    fn add_double(&mut self, number: f64) {
        self.plain += number;
        let addend = number + self.error;
        let left_over = self.error - (addend - number);
        let sum = self.sum + addend;
        let our_share = sum - addend;
        let their_share = sum - our_share;
        self.error = left_over + ((self.sum - our_share) + (addend - their_share));
        self.sum = sum;
    }

    fn double(&self) -> f64 {
        if self.sum.is_nan() {
            self.plain
        } else {
            self.sum
        }
    }

    fn decimal(&self) -> Option<Decimal> {
        let decimals = self.decimals?;
        Some(decimals.plus(if self.sum.is_finite() {
            Decimal::from_f64_long(self.sum).plus(Decimal::from_f64_long(self.error))
        } else {
            Decimal::from_f64_long(self.plain)
        }))
    }

    pub fn sum(&self) -> Value {
        match (
            self.decimal(),
            i64::try_from(self.integers)
                .ok()
                .filter(|_| !self.has_double),
        ) {
            (Some(decimal), _) => Decimal128::from(decimal).into(),
            (_, Some(integer)) if self.has_long => integer.into(),
            (_, Some(integer)) => Value::int(integer),
            _ => self.double().into(),
        }
    }

    pub fn average(&self) -> Value {
        match (NonZeroU64::new(self.count), self.decimal()) {
            (None, _) => Value::null(),
            (Some(count), Some(decimal)) => Decimal128::from(decimal.divided_by(count)).into(),
            (Some(count), None) => (self.double() / count.get() as f64).into(),
        }
    }
}
