//! Arithmetic across the four numeric types, with MongoDB's result types.

mod decimal;
mod fixed;
mod total;
pub(super) mod transcendental;

use std::cmp::Ordering;

pub(super) use decimal::{Decimal, Rounding};
pub(super) use total::Total;

use crate::value::{Number, Tag, View};

/// Unlike a [`Number`], it knows how wide an integer is, which decides the type of a result.
#[derive(Debug, Clone, Copy)]
pub(super) enum Numeric {
    Int(i32),
    Long(i64),
    Double(f64),
    Decimal(Decimal),
}

/// Two numbers in the wider of their types.
pub(super) enum Pair {
    Ints(i64, i64),
    Longs(i64, i64),
    Doubles,
    Decimals(Decimal, Decimal),
}

impl Numeric {
    #[inline]
    pub fn of(value: View<'_>) -> Option<Numeric> {
        Some(match value.as_number()? {
            Number::Int(number) if value.tag == Tag::Int32 => Numeric::Int(number as i32),
            Number::Int(number) => Numeric::Long(number),
            Number::Double(number) => Numeric::Double(number),
            Number::Decimal(number) => Numeric::Decimal(number.into()),
        })
    }

    pub fn narrowest(number: i64) -> Numeric {
        i32::try_from(number).map_or(Numeric::Long(number), Numeric::Int)
    }

    fn to_number(self) -> Number {
        match self {
            Numeric::Int(number) => Number::Int(number.into()),
            Numeric::Long(number) => Number::Int(number),
            Numeric::Double(number) => Number::Double(number),
            Numeric::Decimal(number) => Number::Decimal(number.into()),
        }
    }

    pub fn to_f64(self) -> f64 {
        match self {
            Numeric::Decimal(number) => number.to_f64(),
            other => other.to_number().to_f64(),
        }
    }

    pub fn to_decimal(self) -> Decimal {
        match self {
            Numeric::Int(number) => i64::from(number).into(),
            Numeric::Long(number) => number.into(),
            Numeric::Double(number) => Decimal::from_f64_short(number),
            Numeric::Decimal(number) => number,
        }
    }

    pub fn to_exact_int(self) -> Option<i64> {
        self.to_number().to_exact_int()
    }

    /// The whole part, if it fits in 64 bits.
    pub fn truncate(self) -> Option<i64> {
        self.to_number().truncate()
    }

    /// The nearest integer, if it fits in 64 bits. A double's half goes away from zero, and a decimal's to even.
    pub fn nearest(self) -> Option<i64> {
        match self {
            Numeric::Double(number) => Numeric::Double(number.round()).truncate(),
            Numeric::Decimal(number) => number.to_i64(Rounding::HalfEven),
            whole => whole.truncate(),
        }
    }

    pub fn is_decimal(self) -> bool {
        matches!(self, Numeric::Decimal(_))
    }

    pub fn is_nan(self) -> bool {
        match self {
            Numeric::Decimal(number) => number.is_nan(),
            other => other.to_f64().is_nan(),
        }
    }

    pub fn is_finite(self) -> bool {
        match self {
            Numeric::Decimal(number) => number.is_finite(),
            other => other.to_f64().is_finite(),
        }
    }

    pub fn is_zero(self) -> bool {
        self.compare_to(0).is_eq()
    }

    /// NaN is below every number.
    pub fn compare(self, other: Numeric) -> Ordering {
        self.to_number().compare(other.to_number())
    }

    pub fn compare_to(self, other: i32) -> Ordering {
        self.compare(Numeric::Int(other))
    }

    #[inline]
    pub fn pair(self, other: Numeric) -> Pair {
        use Numeric::{Decimal, Double, Int, Long};
        match (self, other) {
            (Int(left), Int(right)) => Pair::Ints(left.into(), right.into()),
            (Int(left), Long(right)) => Pair::Longs(left.into(), right),
            (Long(left), Int(right)) => Pair::Longs(left, right.into()),
            (Long(left), Long(right)) => Pair::Longs(left, right),
            (Decimal(_), _) | (_, Decimal(_)) => {
                Pair::Decimals(self.to_decimal(), other.to_decimal())
            }
            (Double(_), _) | (_, Double(_)) => Pair::Doubles,
        }
    }

    /// An integer that overflows takes the next wider type, and past 64 bits that is a double.
    #[inline]
    fn combine(
        self,
        other: Numeric,
        integers: fn(i64, i64) -> Option<i64>,
        doubles: fn(f64, f64) -> f64,
        decimals: fn(Decimal, Decimal) -> Decimal,
    ) -> Numeric {
        let exact = match self.pair(other) {
            Pair::Ints(left, right) => integers(left, right).map(Numeric::narrowest),
            Pair::Longs(left, right) => integers(left, right).map(Numeric::Long),
            Pair::Doubles => None,
            Pair::Decimals(left, right) => Some(Numeric::Decimal(decimals(left, right))),
        };
        exact.unwrap_or_else(|| Numeric::Double(doubles(self.to_f64(), other.to_f64())))
    }

    pub fn plus(self, other: Numeric) -> Numeric {
        self.combine(
            other,
            i64::checked_add,
            |left, right| left + right,
            Decimal::plus,
        )
    }

    pub fn minus(self, other: Numeric) -> Numeric {
        self.combine(
            other,
            i64::checked_sub,
            |left, right| left - right,
            Decimal::minus,
        )
    }

    pub fn times(self, other: Numeric) -> Numeric {
        self.combine(
            other,
            i64::checked_mul,
            |left, right| left * right,
            Decimal::times,
        )
    }

    /// Never an integer. By zero it is infinite, or NaN.
    pub fn divided_by(self, other: Numeric) -> Numeric {
        self.combine(
            other,
            |_, _| None,
            |left, right| left / right,
            Decimal::divided_by,
        )
    }

    /// Has the sign of `self`. By zero it is NaN.
    pub fn remainder(self, other: Numeric) -> Numeric {
        self.combine(
            other,
            |left, right| (right != 0).then(|| left.wrapping_rem(right)),
            |left, right| left % right,
            Decimal::remainder,
        )
    }

    pub fn negated(self) -> Numeric {
        match self {
            Numeric::Double(number) => Numeric::Double(-number),
            Numeric::Decimal(number) => Numeric::Decimal(number.negated()),
            whole => Numeric::Int(0).minus(whole),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Numeric::{Double, Int, Long};

    #[test]
    fn an_overflow_takes_the_next_wider_type() {
        assert!(matches!(Int(1).plus(Int(2)), Int(3)));
        assert!(matches!(Int(i32::MAX).plus(Int(1)), Long(2_147_483_648)));
        assert!(matches!(Long(i64::MAX).times(Int(2)), Double(_)));
        assert!(matches!(Long(i64::MIN).remainder(Int(-1)), Long(0)));
    }
}
