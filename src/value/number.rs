//! Numbers of all four BSON types, compared exactly.

use std::cmp::Ordering;

use bson::Decimal128;

#[derive(Debug, Clone, Copy)]
pub(crate) enum Number {
    Int(i64),
    Double(f64),
    Decimal(Decimal128),
}

/// A finite, non-zero magnitude: `0.d₁d₂… × 10^exponent`, with no zero at either end of the digits.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Digits {
    pub exponent: i32,
    pub digits: Vec<u8>,
}

impl Digits {
    /// Reads the magnitude of a number that Rust or the `bson` crate printed. `None` for zero.
    fn read(text: &str) -> Option<Digits> {
        let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let mantissa = mantissa.trim_start_matches('-');
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let all = format!("{whole}{fraction}");
        let significant = all.trim_start_matches('0');
        let exponent =
            exponent.parse::<i32>().ok()? + significant.len() as i32 - fraction.len() as i32;
        let digits = significant.trim_end_matches('0').as_bytes().to_vec();
        digits
            .first()
            .is_some_and(u8::is_ascii_digit)
            .then_some(Digits { exponent, digits })
    }
}

impl Number {
    /// The nearest double.
    pub fn to_f64(self) -> f64 {
        match self {
            Number::Int(number) => number as f64,
            Number::Double(number) => number,
            Number::Decimal(number) => number.to_string().parse().unwrap_or(f64::NAN),
        }
    }

    pub fn is_nan(self) -> bool {
        !matches!(self, Number::Int(_)) && self.to_f64().is_nan()
    }

    /// The value as an integer, if it is exactly one.
    pub fn to_exact_int(self) -> Option<i64> {
        self.truncate()
            .filter(|&int| self.compare(Number::Int(int)).is_eq())
    }

    /// The value as a double, if it is exactly one.
    pub fn to_exact_f64(self) -> Option<f64> {
        Some(self.to_f64()).filter(|&double| self.compare(Number::Double(double)).is_eq())
    }

    /// The integer part, if it fits in 64 bits.
    pub fn truncate(self) -> Option<i64> {
        match self {
            Number::Int(number) => Some(number),
            Number::Double(number) if number.is_finite() => i64::try_from(number as i128).ok(),
            Number::Double(_) => None,
            Number::Decimal(_) => {
                // Past this it cannot fit, and below it the digits fit in 128 bits.
                let near = Some(self.to_f64()).filter(|near| near.abs() < 1e19)?;
                let Some(Digits { exponent, digits }) = self.digits() else {
                    return Some(0);
                };
                let whole = digits
                    .iter()
                    .chain(std::iter::repeat(&b'0'))
                    .take(exponent.max(0) as usize);
                let magnitude = whole.fold(0, |sum, digit| sum * 10 + i128::from(digit - b'0'));
                i64::try_from(if near < 0.0 { -magnitude } else { magnitude }).ok()
            }
        }
    }

    /// `None` for zero, infinity and NaN.
    pub(super) fn digits(self) -> Option<Digits> {
        Digits::read(&match self {
            Number::Int(number) => number.to_string(),
            // MongoDB compares a double with a decimal at a decimal's 34 digits.
            Number::Double(number) => format!("{number:.33e}"),
            Number::Decimal(number) => number.to_string(),
        })
    }

    /// How this number compares with `near`, its nearest double.
    pub(super) fn offset_from(self, near: f64) -> Ordering {
        match self {
            Number::Double(_) => Ordering::Equal,
            Number::Int(number) => i128::from(number).cmp(&(near as i128)),
            Number::Decimal(_) => {
                let Some(ours) = self.digits() else {
                    return Ordering::Equal;
                };
                let magnitude = match Number::Double(near).digits() {
                    Some(theirs) => ours.cmp(&theirs),
                    None if near == 0.0 => Ordering::Greater,
                    None => Ordering::Less,
                };
                if near.is_sign_negative() {
                    magnitude.reverse()
                } else {
                    magnitude
                }
            }
        }
    }

    /// MongoDB's order: by value across types, with NaN equal to itself and below all else.
    #[inline]
    pub fn compare(self, other: Number) -> Ordering {
        if let (Number::Int(ours), Number::Int(theirs)) = (self, other) {
            return ours.cmp(&theirs);
        }

        // Rounding keeps order, so the nearest doubles decide unless they are equal.
        let ours = self.to_f64();
        let theirs = other.to_f64();
        match ours.partial_cmp(&theirs) {
            None => theirs.is_nan().cmp(&ours.is_nan()),
            Some(Ordering::Equal) => self.break_tie(ours, other, theirs),
            Some(order) => order,
        }
    }

    /// Orders two numbers that round to the same double.
    fn break_tie(self, near: f64, other: Number, other_near: f64) -> Ordering {
        let offset = self.offset_from(near);
        offset
            .cmp(&other.offset_from(other_near))
            .then_with(|| match offset {
                Ordering::Equal => Ordering::Equal,
                _ if near.is_sign_negative() => other.digits().cmp(&self.digits()),
                _ => self.digits().cmp(&other.digits()),
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decimal(text: &str) -> Number {
        Number::Decimal(text.parse().unwrap())
    }

    #[test]
    fn truncation_is_exact_where_a_double_is_not() {
        assert_eq!(
            decimal("-9007199254740993.9").truncate(),
            Some(-9_007_199_254_740_993)
        );
        assert_eq!(decimal("9223372036854775808").truncate(), None);
        assert_eq!(Number::Double(f64::NAN).truncate(), None);
    }

    #[test]
    fn a_conversion_that_would_round_gives_nothing() {
        assert_eq!(decimal("2.00").to_exact_int(), Some(2));
        assert_eq!(decimal("2.5").to_exact_int(), None);
        assert_eq!(decimal("2.5").to_exact_f64(), Some(2.5));
        assert_eq!(decimal("0.1").to_exact_f64(), None);
    }
}
