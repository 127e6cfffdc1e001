//! IEEE 754 decimal128 arithmetic: the exact result, rounded half to even, at the preferred exponent.

use bson::Decimal128;
use num_bigint::{BigInt, BigUint, Sign};

const PRECISION: u32 = 34;
/// The least number with too many digits.
const LIMIT: u128 = 10_u128.pow(PRECISION);
const MIN_EXPONENT: i32 = -6176;
const MAX_EXPONENT: i32 = 6111;
const COEFFICIENT_BITS: u32 = 113;
const INFINITY: u128 = 0b11110 << 122;
const NAN: u128 = 0b11111 << 122;
/// How many digits of a double MongoDB trusts when it makes a decimal of it.
const DOUBLE_DIGITS: usize = 15;

#[derive(Debug, Clone, Copy)]
pub(in crate::query) struct Decimal {
    pub is_negative: bool,
    pub(super) magnitude: Magnitude,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Magnitude {
    /// Coefficient and exponent.
    Finite(u128, i32),
    Infinite,
    Nan,
}

use Magnitude::{Finite, Infinite, Nan};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::query) enum Rounding {
    HalfEven,
    TowardZero,
    Down,
    Up,
}

pub(super) fn power(exponent: u32) -> BigUint {
    BigUint::from(10_u8).pow(exponent)
}

fn digits(number: &BigUint) -> i32 {
    number.to_string().len() as i32
}

fn divide(number: &BigUint, unit: &BigUint, rounding: Rounding, is_negative: bool) -> BigUint {
    let quotient = number / unit;
    let twice_dropped = number % unit * 2_u8;
    let is_inexact = twice_dropped != BigUint::ZERO;
    let grows = match rounding {
        Rounding::HalfEven => twice_dropped > *unit || (twice_dropped == *unit && quotient.bit(0)),
        Rounding::TowardZero => false,
        Rounding::Down => is_inexact && is_negative,
        Rounding::Up => is_inexact && !is_negative,
    };
    quotient + u8::from(grows)
}

impl Decimal {
    pub const NAN: Decimal = Decimal::new(false, Nan);
    pub const INFINITY: Decimal = Decimal::new(false, Infinite);
    /// The zero that a result too small to hold becomes.
    pub(super) const UNDERFLOW: Decimal = Decimal::new(false, Finite(0, MIN_EXPONENT));

    const fn new(is_negative: bool, magnitude: Magnitude) -> Decimal {
        Decimal {
            is_negative,
            magnitude,
        }
    }

    /// `coefficient × 10^exponent`, both of which must be in range.
    pub const fn constant(coefficient: u128, exponent: i32) -> Decimal {
        Decimal::new(false, Finite(coefficient, exponent))
    }

    fn rounded(
        is_negative: bool,
        mut coefficient: BigUint,
        mut exponent: i32,
        rounding: Rounding,
    ) -> Decimal {
        let excess = (digits(&coefficient) - PRECISION as i32).max(MIN_EXPONENT - exponent);
        if excess > 0 {
            coefficient = divide(&coefficient, &power(excess as u32), rounding, is_negative);
            exponent += excess;
        }

        let mut coefficient = u128::try_from(coefficient).unwrap_or(LIMIT);
        if coefficient == LIMIT {
            coefficient /= 10;
            exponent += 1;
        }
        // Room in the coefficient can make up for an exponent that is too large.
        while exponent > MAX_EXPONENT && coefficient * 10 < LIMIT {
            coefficient *= 10;
            exponent -= 1;
        }
        Decimal::new(
            is_negative,
            if exponent > MAX_EXPONENT {
                Infinite
            } else {
                Finite(coefficient, exponent)
            },
        )
    }

    /// `numerator / denominator × 10^exponent`. An exact one stays as near to that exponent as it can.
    pub(super) fn ratio(
        is_negative: bool,
        numerator: &BigUint,
        denominator: &BigUint,
        exponent: i32,
    ) -> Decimal {
        // Enough for all the digits and more to round by. A digit is over three bits.
        let scale =
            PRECISION + 3 + (denominator.bits().saturating_sub(numerator.bits()) / 3) as u32;
        let scaled = numerator * power(scale);
        let is_exact = &scaled % denominator == BigUint::ZERO;
        Self::from_digits(is_negative, scaled / denominator, is_exact, exponent, scale)
    }

    /// `leading` is the result with `scale` digits more than the `preferred` exponent has room for.
    fn from_digits(
        is_negative: bool,
        leading: BigUint,
        is_exact: bool,
        preferred: i32,
        scale: u32,
    ) -> Decimal {
        // A last digit of 1 stands for what was cut off, so that it breaks a tie.
        let mut coefficient = leading * 10_u8 + u8::from(!is_exact);
        let mut exponent = preferred - scale as i32 - 1;
        while exponent < preferred && &coefficient % 10_u8 == BigUint::ZERO {
            coefficient /= 10_u8;
            exponent += 1;
        }
        Self::rounded(is_negative, coefficient, exponent, Rounding::HalfEven)
    }

    /// The same number with all 34 digits.
    pub(super) fn padded(mut self) -> Decimal {
        while let Finite(coefficient @ 1.., exponent) = self.magnitude
            && coefficient * 10 < LIMIT
            && exponent > MIN_EXPONENT
        {
            self.magnitude = Finite(coefficient * 10, exponent - 1);
        }
        self
    }

    /// A double as arithmetic reads it: with exactly 15 digits.
    pub fn from_f64_short(number: f64) -> Decimal {
        if number == 0.0 || !number.is_finite() {
            return Self::from_f64_long(number);
        }
        Self::parse(&format!("{number:.*e}", DOUBLE_DIGITS - 1)).unwrap_or(Self::NAN)
    }

    /// A double as `$sum` and `$round` read it: with up to 34 digits.
    pub fn from_f64_long(number: f64) -> Decimal {
        let is_negative = number.is_sign_negative();
        if !number.is_finite() {
            return Decimal::new(is_negative, if number.is_nan() { Nan } else { Infinite });
        }

        // Doubling is exact, and a half is five tenths.
        let mut whole = number.abs();
        let mut halvings = 0;
        while whole.fract() != 0.0 {
            whole *= 2.0;
            halvings += 1;
        }
        let whole: BigUint = format!("{whole:.0}").parse().unwrap_or_default();
        Self::rounded(
            is_negative,
            whole * BigUint::from(5_u8).pow(halvings),
            -(halvings as i32),
            Rounding::HalfEven,
        )
    }

    /// Drops digits past the 34th, as `$toDecimal` does. `None` if it is no number, or out of range.
    pub fn parse(text: &str) -> Option<Decimal> {
        let is_negative = text.starts_with('-');
        let text = text
            .strip_prefix(['-', '+'])
            .unwrap_or(text)
            .to_ascii_lowercase();
        match &*text {
            "nan" => return Some(Decimal::new(is_negative, Nan)),
            "inf" | "infinity" => return Some(Decimal::new(is_negative, Infinite)),
            _ => {}
        }

        let (mantissa, exponent) = text.split_once('e').unwrap_or((&text, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let all = [whole, fraction].concat();
        if all.is_empty() || !all.bytes().all(|digit| digit.is_ascii_digit()) {
            return None;
        }

        let significant = all.trim_start_matches('0');
        let (kept, dropped) = significant.split_at(significant.len().min(PRECISION as usize));
        let coefficient: u128 = kept.parse().unwrap_or(0);
        let exponent = exponent
            .parse::<i64>()
            .ok()?
            .saturating_add(dropped.len() as i64 - fraction.len() as i64);
        // Twice the range is as far out as any exponent needs to be.
        let exponent = exponent.clamp((2 * MIN_EXPONENT).into(), (2 * MAX_EXPONENT).into()) as i32;
        let decimal = Self::rounded(
            is_negative,
            coefficient.into(),
            exponent,
            Rounding::TowardZero,
        );
        (decimal.is_finite() && decimal.is_zero() == (coefficient == 0)).then_some(decimal)
    }

    pub fn to_f64(self) -> f64 {
        let magnitude = match self.magnitude {
            Finite(coefficient, exponent) => format!("{coefficient}e{exponent}")
                .parse()
                .unwrap_or(f64::NAN),
            Infinite => f64::INFINITY,
            Nan => f64::NAN,
        };
        if self.is_negative {
            -magnitude
        } else {
            magnitude
        }
    }

    pub fn to_i64(self, rounding: Rounding) -> Option<i64> {
        let Finite(coefficient, _) = self.quantized(0, rounding)?.magnitude else {
            return None;
        };
        let magnitude = coefficient as i128;
        i64::try_from(if self.is_negative {
            -magnitude
        } else {
            magnitude
        })
        .ok()
    }

    pub fn is_nan(self) -> bool {
        matches!(self.magnitude, Nan)
    }

    pub fn is_finite(self) -> bool {
        matches!(self.magnitude, Finite(..))
    }

    pub fn is_zero(self) -> bool {
        matches!(self.magnitude, Finite(0, _))
    }

    pub fn abs(self) -> Decimal {
        self.with_sign(false)
    }

    pub fn negated(self) -> Decimal {
        self.with_sign(!self.is_negative)
    }

    pub(super) fn with_sign(self, is_negative: bool) -> Decimal {
        Decimal::new(is_negative, self.magnitude)
    }

    /// The number at this exponent. `None` if it is not finite, or would need too many digits.
    pub fn quantized(self, wanted: i32, rounding: Rounding) -> Option<Decimal> {
        let Finite(coefficient, exponent) = self.magnitude else {
            return None;
        };
        // Past this, a longer shift changes nothing: all digits are gone, or there are too many.
        let unit = power(exponent.abs_diff(wanted).min(PRECISION + 1));
        let coefficient = if exponent >= wanted {
            unit * coefficient
        } else {
            divide(&coefficient.into(), &unit, rounding, self.is_negative)
        };
        let coefficient = u128::try_from(coefficient)
            .ok()
            .filter(|&fitted| fitted < LIMIT)?;
        Some(Decimal::new(self.is_negative, Finite(coefficient, wanted)))
    }

    /// With this many digits after the point, or as many as fit.
    pub fn with_places(self, places: i32, rounding: Rounding) -> Decimal {
        self.quantized(-places, rounding).unwrap_or(self.padded())
    }

    /// The signed coefficient at an exponent that is not above the number's own.
    fn aligned(self, wanted: i32) -> BigInt {
        let Finite(coefficient, exponent) = self.magnitude else {
            return BigInt::ZERO;
        };
        let sign = if self.is_negative {
            Sign::Minus
        } else {
            Sign::Plus
        };
        BigInt::from_biguint(sign, power(exponent.abs_diff(wanted)) * coefficient)
    }

    /// The same, where it fits in a machine's integer, as sums of money do.
    fn aligned_small(self, wanted: i32) -> Option<i128> {
        let Finite(coefficient, exponent) = self.magnitude else {
            return None;
        };
        let magnitude = 10_i128
            .checked_pow(exponent.abs_diff(wanted))?
            .checked_mul(coefficient as i128)?;
        Some(if self.is_negative {
            -magnitude
        } else {
            magnitude
        })
    }

    pub fn plus(self, other: Decimal) -> Decimal {
        let exponent = match (self.magnitude, other.magnitude) {
            (Nan, _) => return self,
            (_, Nan) => return other,
            (Infinite, Infinite) if self.is_negative != other.is_negative => return Self::NAN,
            (Infinite, _) => return self,
            (_, Infinite) => return other,
            (Finite(_, ours), Finite(_, theirs)) => ours.min(theirs),
        };
        // This gives a sum of zero its sign.
        let are_both_negative = self.is_negative && other.is_negative;

        if let Some(ours) = self.aligned_small(exponent)
            && let Some(theirs) = other.aligned_small(exponent)
            && let Some(sum) = ours.checked_add(theirs)
            && sum.unsigned_abs() < LIMIT
        {
            return Decimal::new(
                sum < 0 || are_both_negative,
                Finite(sum.unsigned_abs(), exponent),
            );
        }
        let (sign, sum) = (self.aligned(exponent) + other.aligned(exponent)).into_parts();
        Self::rounded(
            sign == Sign::Minus || are_both_negative,
            sum,
            exponent,
            Rounding::HalfEven,
        )
    }

    pub fn minus(self, other: Decimal) -> Decimal {
        self.plus(if other.is_nan() {
            other
        } else {
            other.negated()
        })
    }

    pub fn times(self, other: Decimal) -> Decimal {
        let is_negative = self.is_negative != other.is_negative;
        match (self.magnitude, other.magnitude) {
            (Nan, _) => self,
            (_, Nan) => other,
            (Infinite, Finite(0, _)) | (Finite(0, _), Infinite) => Self::NAN,
            (Infinite, _) | (_, Infinite) => Decimal::new(is_negative, Infinite),
            (Finite(ours, our_exponent), Finite(theirs, their_exponent)) => {
                let exponent = our_exponent + their_exponent;
                match ours.checked_mul(theirs) {
                    Some(product @ ..LIMIT)
                        if (MIN_EXPONENT..=MAX_EXPONENT).contains(&exponent) =>
                    {
                        Decimal::new(is_negative, Finite(product, exponent))
                    }
                    _ => Self::rounded(
                        is_negative,
                        BigUint::from(ours) * theirs,
                        exponent,
                        Rounding::HalfEven,
                    ),
                }
            }
        }
    }

    pub fn divided_by(self, other: Decimal) -> Decimal {
        let is_negative = self.is_negative != other.is_negative;
        match (self.magnitude, other.magnitude) {
            (Nan, _) => self,
            (_, Nan) => other,
            (Infinite, Infinite) | (Finite(0, _), Finite(0, _)) => Self::NAN,
            (Infinite, _) | (_, Finite(0, _)) => Decimal::new(is_negative, Infinite),
            (_, Infinite) => Self::UNDERFLOW.with_sign(is_negative),
            (Finite(ours, our_exponent), Finite(theirs, their_exponent)) => Self::ratio(
                is_negative,
                &ours.into(),
                &theirs.into(),
                our_exponent - their_exponent,
            ),
        }
    }

    pub fn remainder(self, other: Decimal) -> Decimal {
        match (self.magnitude, other.magnitude) {
            (Nan, _) => self,
            (_, Nan) => other,
            (Infinite, _) | (_, Finite(0, _)) => Self::NAN,
            (_, Infinite) => self,
            (Finite(_, ours), Finite(_, theirs)) => {
                let exponent = ours.min(theirs);
                let (_, rest) = (self.aligned(exponent) % other.aligned(exponent)).into_parts();
                Self::rounded(self.is_negative, rest, exponent, Rounding::HalfEven)
            }
        }
    }

    /// Of a number that is not below zero.
    pub fn sqrt(self) -> Decimal {
        let Finite(coefficient, exponent) = self.magnitude else {
            return self;
        };
        let scale = PRECISION + 2;
        let square = power(2 * scale + exponent.rem_euclid(2) as u32) * coefficient;
        let root = square.sqrt();
        let is_exact = &root * &root == square;
        Self::from_digits(
            self.is_negative,
            root,
            is_exact,
            exponent.div_euclid(2),
            scale,
        )
    }
}

impl From<i64> for Decimal {
    fn from(number: i64) -> Self {
        Decimal {
            is_negative: number < 0,
            magnitude: Finite(number.unsigned_abs().into(), 0),
        }
    }
}

impl From<Decimal128> for Decimal {
    fn from(number: Decimal128) -> Self {
        let bits = u128::from_le_bytes(number.bytes());
        let exponent_at = |shift: u32| (bits >> shift & 0x3FFF) as i32 + MIN_EXPONENT;
        let coefficient = bits & ((1 << COEFFICIENT_BITS) - 1);
        // The standard reads a coefficient of more than 34 digits as zero.
        let magnitude = match bits & NAN {
            NAN => Nan,
            INFINITY => Infinite,
            _ if bits >> 125 & 0b11 == 0b11 => Finite(0, exponent_at(COEFFICIENT_BITS - 2)),
            _ if coefficient >= 10_u128.pow(PRECISION) => Finite(0, exponent_at(COEFFICIENT_BITS)),
            _ => Finite(coefficient, exponent_at(COEFFICIENT_BITS)),
        };
        Decimal {
            is_negative: bits >> 127 == 1,
            magnitude,
        }
    }
}

impl From<Decimal> for Decimal128 {
    fn from(number: Decimal) -> Self {
        let bits = match number.magnitude {
            Nan => NAN,
            Infinite => INFINITY,
            Finite(coefficient, exponent) => {
                ((exponent - MIN_EXPONENT) as u128) << COEFFICIENT_BITS | coefficient
            }
        };
        Decimal128::from_bytes((bits | u128::from(number.is_negative) << 127).to_le_bytes())
    }
}

#[cfg(test)]
mod tests;
