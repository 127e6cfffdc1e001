//! IEEE 754 decimal128 arithmetic: the exact result, rounded half to even, at the preferred exponent.

use bson::Decimal128;
use num_bigint::{BigInt, BigUint, Sign};

const PRECISION: u32 = 34;
const MIN_EXPONENT: i32 = -6176;
const MAX_EXPONENT: i32 = 6111;
const COEFFICIENT_BITS: u32 = 113;
const INFINITY: u128 = 0b11110 << 122;
const NAN: u128 = 0b11111 << 122;

#[derive(Debug, Clone, Copy)]
pub(super) struct Decimal {
    is_negative: bool,
    magnitude: Magnitude,
}

#[derive(Debug, Clone, Copy)]
enum Magnitude {
    /// Coefficient and exponent.
    Finite(u128, i32),
    Infinite,
    Nan,
}

use Magnitude::{Finite, Infinite, Nan};

fn power(exponent: u32) -> BigUint {
    BigUint::from(10_u8).pow(exponent)
}

fn digits(number: &BigUint) -> i32 {
    number.to_string().len() as i32
}

fn divide_to_even(number: &BigUint, unit: &BigUint) -> BigUint {
    let (quotient, twice_dropped) = (number / unit, number % unit * 2_u8);
    let rounds_up = twice_dropped > *unit || (twice_dropped == *unit && quotient.bit(0));
    quotient + u8::from(rounds_up)
}

impl Decimal {
    const NAN: Decimal = Decimal {
        is_negative: false,
        magnitude: Nan,
    };

    fn rounded(is_negative: bool, mut coefficient: BigUint, mut exponent: i32) -> Decimal {
        let excess = (digits(&coefficient) - PRECISION as i32).max(MIN_EXPONENT - exponent);
        if excess > 0 {
            coefficient = divide_to_even(&coefficient, &power(excess as u32));
            exponent += excess;
        }
        let limit = 10_u128.pow(PRECISION);
        let mut coefficient = u128::try_from(coefficient).unwrap_or(limit);
        if coefficient == limit {
            (coefficient, exponent) = (limit / 10, exponent + 1);
        }
        while exponent > MAX_EXPONENT && coefficient * 10 < limit {
            (coefficient, exponent) = (coefficient * 10, exponent - 1);
        }
        let magnitude = if exponent > MAX_EXPONENT {
            Infinite
        } else {
            Finite(coefficient, exponent)
        };
        Decimal {
            is_negative,
            magnitude,
        }
    }

    /// Drops trailing zeros while the exponent is below `preferred`.
    fn trimmed(mut self, preferred: i32) -> Decimal {
        while let Finite(coefficient, exponent) = self.magnitude
            && exponent < preferred.min(MAX_EXPONENT)
            && coefficient % 10 == 0
        {
            self.magnitude = Finite(coefficient / 10, exponent + 1);
        }
        self
    }

    /// A double as `$inc` and `$mul` read it: with exactly 15 digits.
    pub fn from_f64_short(number: f64) -> Decimal {
        Self::from_f64(number, 15)
    }

    /// A double as `$sum` reads it: with up to 34 digits.
    pub fn from_f64_long(number: f64) -> Decimal {
        let decimal = Self::from_f64(number, PRECISION as usize);
        // Zeros that rounding made are significant.
        let is_exact = format!("{:.800e}", number.abs())
            .bytes()
            .skip(35)
            .take(767)
            .all(|digit| digit == b'0');
        if is_exact {
            decimal.trimmed(0)
        } else {
            decimal
        }
    }

    fn from_f64(number: f64, digits: usize) -> Decimal {
        let text = format!("{:.*e}", digits - 1, number.abs()).replace('.', "");
        let finite = text.split_once('e').and_then(|(coefficient, exponent)| {
            Some(Finite(
                coefficient.parse().ok()?,
                exponent.parse::<i32>().ok()? + 1 - digits as i32,
            ))
        });
        let magnitude = match finite {
            Some(_) if number == 0.0 => Finite(0, 0),
            Some(finite) => finite,
            None if number.is_nan() => Nan,
            None => Infinite,
        };
        Decimal {
            is_negative: number.is_sign_negative(),
            magnitude,
        }
    }

    pub fn plus(self, other: Decimal) -> Decimal {
        match (self.magnitude, other.magnitude) {
            (Nan, _) => self,
            (_, Nan) => other,
            (Infinite, Infinite) if self.is_negative != other.is_negative => Self::NAN,
            (Infinite, _) => self,
            (_, Infinite) => other,
            (Finite(ours, our_exponent), Finite(theirs, their_exponent)) => {
                let exponent = our_exponent.min(their_exponent);
                let aligned = |is_negative, coefficient: u128, own: i32| {
                    let sign = if is_negative { Sign::Minus } else { Sign::Plus };
                    BigInt::from_biguint(sign, power(own.abs_diff(exponent)) * coefficient)
                };
                let sum = aligned(self.is_negative, ours, our_exponent)
                    + aligned(other.is_negative, theirs, their_exponent);
                let (sign, sum) = sum.into_parts();
                Self::rounded(
                    sign == Sign::Minus || (self.is_negative && other.is_negative),
                    sum,
                    exponent,
                )
            }
        }
    }

    pub fn times(self, other: Decimal) -> Decimal {
        let is_negative = self.is_negative != other.is_negative;
        match (self.magnitude, other.magnitude) {
            (Nan, _) => self,
            (_, Nan) => other,
            (Infinite, Finite(0, _)) | (Finite(0, _), Infinite) => Self::NAN,
            (Infinite, _) | (_, Infinite) => Decimal {
                is_negative,
                magnitude: Infinite,
            },
            (Finite(ours, our_exponent), Finite(theirs, their_exponent)) => Self::rounded(
                is_negative,
                BigUint::from(ours) * theirs,
                our_exponent + their_exponent,
            ),
        }
    }

    pub fn divided_by(self, count: std::num::NonZeroU64) -> Decimal {
        // Enough for 34 digits and more to round by, whatever the count.
        const SCALE: u32 = 60;
        let Finite(coefficient @ 1.., exponent) = self.magnitude else {
            return self;
        };
        let scaled = power(SCALE) * coefficient;
        let is_inexact = &scaled % count.get() != BigUint::ZERO;
        // A last digit of 1 stands for the remainder, so that it breaks a tie.
        let mut quotient = scaled / count.get() * 10_u8 + u8::from(is_inexact);
        let mut scale = SCALE as i32 + 1;
        while scale > 0 && &quotient % 10_u8 == BigUint::ZERO {
            (quotient, scale) = (quotient / 10_u8, scale - 1);
        }
        Self::rounded(self.is_negative, quotient, exponent - scale)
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
