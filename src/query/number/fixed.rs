//! Real numbers with far more digits than a decimal has, and the series that work on them.

use std::ops::{Add, Div, Mul, Neg, Sub};
use std::sync::LazyLock;

use num_bigint::{BigInt, BigUint, Sign};

use super::decimal::{Decimal, Magnitude, power};

/// About 150 digits after the point: a decimal's 34 survive the worst cancellation that callers allow.
const BITS: u64 = 512;
/// The precision of IEEE 754 binary128.
const QUADRUPLE_BITS: u64 = 113;

static PI: LazyLock<Fixed> = LazyLock::new(|| Fixed(pi(BITS)));
static LN_2: LazyLock<Fixed> = LazyLock::new(|| Fixed::from(2).ln_near_one());
static LN_10: LazyLock<Fixed> = LazyLock::new(|| Fixed::from(10).ln());

/// The number times `2^BITS`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Fixed(BigInt);

/// `atan(1 / n)` times `2^bits`.
fn atan_of_inverse(n: u32, bits: u64) -> BigInt {
    let mut power = (BigInt::from(1) << bits) / n;
    let mut sum = BigInt::ZERO;
    let mut divisor = 1_u32;
    while power != BigInt::ZERO {
        sum += &power / divisor;
        power = -power / (n * n);
        divisor += 2;
    }
    sum
}

/// Pi times `2^bits`, by Machin's formula.
fn pi(bits: u64) -> BigInt {
    atan_of_inverse(5, bits) * 16 - atan_of_inverse(239, bits) * 4
}

/// A finite decimal times `2^bits`.
fn scaled(number: Decimal, bits: u64) -> BigInt {
    let Magnitude::Finite(coefficient, exponent) = number.magnitude else {
        return BigInt::ZERO;
    };
    let shifted = BigUint::from(coefficient) << bits;
    let unit = power(exponent.unsigned_abs());
    let magnitude = BigInt::from(if exponent < 0 {
        shifted / unit
    } else {
        shifted * unit
    });
    if number.is_negative {
        -magnitude
    } else {
        magnitude
    }
}

impl Fixed {
    pub fn pi() -> Fixed {
        PI.clone()
    }

    pub fn ln_10() -> Fixed {
        LN_10.clone()
    }

    pub fn of(number: Decimal) -> Fixed {
        Fixed(scaled(number, BITS))
    }

    /// An angle less whole turns. The larger it is, the more of pi that takes.
    pub fn angle(number: Decimal) -> Fixed {
        let extra = Fixed::of(number).0.bits().saturating_sub(BITS);
        let turn = pi(BITS + extra) * 2;
        Fixed((scaled(number, BITS + extra) % turn) >> extra)
    }

    pub fn is_negative(&self) -> bool {
        self.0.sign() == Sign::Minus
    }

    fn is_zero(&self) -> bool {
        self.0 == BigInt::ZERO
    }

    pub fn sqrt(&self) -> Fixed {
        Fixed((self.0.magnitude() << BITS).sqrt().into())
    }

    /// `x + x·step/3 + x·step²/5 + …`
    fn odd_series(&self, step: &Fixed) -> Fixed {
        let mut power = self.clone();
        let mut sum = BigInt::ZERO;
        let mut divisor = 1_u32;
        while !power.is_zero() {
            sum += &power.0 / divisor;
            power = &power * step;
            divisor += 2;
        }
        Fixed(sum)
    }

    fn ln_near_one(&self) -> Fixed {
        let ratio = (self - Fixed::from(1)) / (self + Fixed::from(1));
        ratio.odd_series(&(&ratio * &ratio)) * Fixed::from(2)
    }

    /// Of a number above zero.
    pub fn ln(&self) -> Fixed {
        let doublings = self.0.bits() as i64 - BITS as i64 - 1;
        self.times_power_of_two(-doublings).ln_near_one() + &*LN_2 * Fixed::from(doublings)
    }

    fn times_power_of_two(&self, exponent: i64) -> Fixed {
        let shift = exponent.unsigned_abs();
        Fixed(if exponent < 0 {
            &self.0 >> shift
        } else {
            &self.0 << shift
        })
    }

    /// `e^self` as a number near 1 and a power of two, so that a tiny result keeps its digits.
    pub fn exp_parts(&self) -> (Fixed, i64) {
        let doublings = i64::try_from(&self.0 / &LN_2.0).unwrap_or(0);
        let rest = Fixed(&self.0 % &LN_2.0);

        let mut term = Fixed::from(1);
        let mut sum = Fixed::from(0);
        let mut index = 0_u32;
        while !term.is_zero() {
            sum = sum + &term;
            index += 1;
            term = Fixed((&term * &rest).0 / index);
        }
        (sum, doublings)
    }

    pub fn exp(&self) -> Fixed {
        let (near_one, doublings) = self.exp_parts();
        near_one.times_power_of_two(doublings)
    }

    /// Of an angle within a turn or two of zero.
    pub fn sin(&self) -> Fixed {
        let step = -(self * self);
        let mut term = self.clone();
        let mut sum = Fixed::from(0);
        let mut index = 1_u32;
        while !term.is_zero() {
            sum = sum + &term;
            term = Fixed((&term * &step).0 / ((index + 1) * (index + 2)));
            index += 2;
        }
        sum
    }

    pub fn cos(&self) -> Fixed {
        (self + Fixed::pi() / Fixed::from(2)).sin()
    }

    pub fn atan(&self) -> Fixed {
        // Each step halves the angle, until the series is quick.
        const HALVINGS: i64 = 3;
        let mut tangent = self.clone();
        for _ in 0..HALVINGS {
            tangent = &tangent / ((&tangent * &tangent + Fixed::from(1)).sqrt() + Fixed::from(1));
        }
        tangent
            .odd_series(&-(&tangent * &tangent))
            .times_power_of_two(HALVINGS)
    }

    /// Rounded to binary128. MongoDB computes in that type, which shows in the last digit of its results.
    pub fn as_quadruple(&self) -> Fixed {
        let excess = self.0.bits().saturating_sub(QUADRUPLE_BITS);
        let half = (BigUint::from(1_u8) << excess) >> 1;
        let magnitude = ((self.0.magnitude() + half) >> excess) << excess;
        Fixed(BigInt::from_biguint(self.0.sign(), magnitude))
    }

    /// `self × 2^doublings`, with all 34 digits.
    pub fn to_decimal(&self, doublings: i64) -> Decimal {
        let numerator = self.0.magnitude() << doublings.max(0);
        let denominator = BigUint::from(1_u8) << (BITS as i64 - doublings.min(0));
        Decimal::ratio(self.is_negative(), &numerator, &denominator, 0).padded()
    }
}

impl From<i64> for Fixed {
    fn from(number: i64) -> Self {
        Fixed(BigInt::from(number) << BITS)
    }
}

impl Neg for Fixed {
    type Output = Fixed;

    fn neg(self) -> Fixed {
        Fixed(-self.0)
    }
}

fn sum(left: &BigInt, right: &BigInt) -> BigInt {
    left + right
}

fn difference(left: &BigInt, right: &BigInt) -> BigInt {
    left - right
}

/// Rounds toward zero, so that the terms of a series reach it from either side.
fn product(left: &BigInt, right: &BigInt) -> BigInt {
    let (sign, magnitude) = (left * right).into_parts();
    BigInt::from_biguint(sign, magnitude >> BITS)
}

/// A divisor too small to tell from zero counts as the least one that can be told.
fn quotient(left: &BigInt, right: &BigInt) -> BigInt {
    let shifted = left << BITS;
    shifted.checked_div(right).unwrap_or(shifted)
}

/// Implements an operator for owned and borrowed operands alike.
macro_rules! operator {
    ($trait:ident, $method:ident, $function:ident) => {
        impl<R: std::borrow::Borrow<Fixed>> $trait<R> for &Fixed {
            type Output = Fixed;

            fn $method(self, right: R) -> Fixed {
                Fixed($function(&self.0, &right.borrow().0))
            }
        }

        impl<R: std::borrow::Borrow<Fixed>> $trait<R> for Fixed {
            type Output = Fixed;

            fn $method(self, right: R) -> Fixed {
                Fixed($function(&self.0, &right.borrow().0))
            }
        }
    };
}

operator!(Add, add, sum);
operator!(Sub, sub, difference);
operator!(Mul, mul, product);
operator!(Div, div, quotient);
