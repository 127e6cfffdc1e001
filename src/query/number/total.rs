//! A running total that loses no digits on the way.

use super::{Decimal, Numeric};

/// As `$sum` and `$avg` keep it.
#[derive(Debug, Clone, Default)]
pub(in crate::query) struct Total {
    count: i64,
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
    pub fn add(&mut self, number: Numeric) {
        self.count += 1;
        match number {
            Numeric::Int(number) => {
                self.integers += i128::from(number);
                self.add_double(number.into());
            }
            Numeric::Long(number) => {
                self.has_long = true;
                self.integers += i128::from(number);
                // Each half is exact as a double.
                let low = number % (1 << 32);
                self.add_double(low as f64);
                self.add_double((number - low) as f64);
            }
            Numeric::Double(number) => {
                self.has_double = true;
                self.add_double(number);
            }
            Numeric::Decimal(number) => {
                self.decimals = Some(self.decimals.unwrap_or(0.into()).plus(number))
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

    /// Takes the gathered error into the sum, which is then the nearest double to the exact one.
    pub fn settle(&mut self) {
        if self.sum.is_finite() && self.decimals.is_none() {
            self.sum += std::mem::take(&mut self.error);
        }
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

    pub fn sum(&self) -> Numeric {
        if let Some(decimal) = self.decimal() {
            return Numeric::Decimal(decimal);
        }
        match i64::try_from(self.integers) {
            _ if self.has_double => Numeric::Double(self.double()),
            Ok(integer) if self.has_long => Numeric::Long(integer),
            Ok(integer) => Numeric::narrowest(integer),
            Err(_) => Numeric::Double(self.double()),
        }
    }

    /// `None` if nothing was added.
    pub fn average(&self) -> Option<Numeric> {
        let sum = self
            .decimal()
            .map_or(Numeric::Double(self.double()), Numeric::Decimal);
        (self.count > 0).then(|| sum.divided_by(Numeric::Long(self.count)))
    }
}
