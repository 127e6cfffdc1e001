//! Powers, logarithms and trigonometry of decimals.
//!
//! Callers have checked that the argument is in the function's domain, and is not NaN.

use super::Rounding;
use super::decimal::{Decimal, Magnitude};
use super::fixed::Fixed;

/// Below this, `sin(x)` and its kin equal `x` in all 34 digits.
const TINY: f64 = 1e-40;
/// Above this, `1 / x` is lost beside 1.
const HUGE: f64 = 1e40;
/// `e` to this power is past the largest decimal, and its inverse below the least.
const OVERFLOWING_EXPONENT: i64 = 15_000;

const ZERO: Decimal = Decimal::constant(0, 0);
const ONE: Decimal = Decimal::constant(1, 0);

fn result(value: Fixed) -> Decimal {
    value.as_quadruple().to_decimal(0)
}

fn one() -> Fixed {
    Fixed::from(1)
}

fn half(value: Fixed) -> Fixed {
    value / Fixed::from(2)
}

fn is_tiny(x: Decimal) -> bool {
    x.to_f64().abs() < TINY
}

fn is_huge(x: Decimal) -> bool {
    x.to_f64().abs() > HUGE
}

fn is_one(x: Decimal) -> bool {
    x.minus(ONE).is_zero()
}

fn overflows_exp(x: Decimal) -> bool {
    x.to_f64().abs() > OVERFLOWING_EXPONENT as f64
}

/// Of the magnitude of a finite number other than zero.
fn logarithm(x: Decimal) -> Fixed {
    let Magnitude::Finite(coefficient, exponent) = x.magnitude else {
        return Fixed::from(0);
    };
    Fixed::of(Decimal::constant(coefficient, 0)).ln()
        + Fixed::ln_10() * Fixed::from(i64::from(exponent))
}

pub fn exp(x: Decimal) -> Decimal {
    if x.is_zero() {
        return ONE;
    }
    if overflows_exp(x) {
        return match (x.is_negative, x.is_finite()) {
            (false, _) => Decimal::INFINITY,
            (true, true) => Decimal::UNDERFLOW,
            (true, false) => ZERO,
        };
    }
    let (near_one, doublings) = Fixed::of(x).exp_parts();
    near_one.as_quadruple().to_decimal(doublings)
}

pub fn ln(x: Decimal) -> Decimal {
    if is_one(x) {
        ZERO
    } else if x.is_finite() {
        result(logarithm(x))
    } else {
        x
    }
}

pub fn log(x: Decimal, base: Decimal) -> Decimal {
    ln(x).divided_by(ln(base))
}

pub fn log10(x: Decimal) -> Decimal {
    let Magnitude::Finite(coefficient @ 1.., exponent) = x.magnitude else {
        return x;
    };
    let zeros = coefficient.ilog10();
    if coefficient == 10_u128.pow(zeros) {
        return (i64::from(exponent) + i64::from(zeros)).into();
    }
    result(logarithm(x) / Fixed::ln_10())
}

/// Takes NaN too, since anything to the power of zero is one.
pub fn pow(base: Decimal, exponent: Decimal) -> Decimal {
    if exponent.is_zero() || is_one(base) {
        return ONE.padded();
    }
    if base.is_nan() || exponent.is_nan() {
        return Decimal::NAN;
    }

    let is_whole = !exponent.is_finite() || exponent.remainder(ONE).is_zero();
    if base.is_negative && base.is_finite() && !base.is_zero() && !is_whole {
        return Decimal::NAN;
    }
    let is_odd = is_one(exponent.remainder(2.into()).abs());
    power_of_magnitude(base.abs(), exponent).with_sign(base.is_negative && is_odd)
}

fn power_of_magnitude(base: Decimal, exponent: Decimal) -> Decimal {
    if is_one(base) {
        return ONE.padded();
    }
    if base.is_finite() && !base.is_zero() && exponent.is_finite() {
        let scaled = logarithm(base) * Fixed::of(exponent);
        let limit = Fixed::from(OVERFLOWING_EXPONENT);
        if scaled < limit && scaled > -limit {
            let (near_one, doublings) = scaled.exp_parts();
            return near_one.to_decimal(doublings);
        }
    }

    let is_fraction = base.minus(ONE).is_negative;
    if is_fraction == exponent.is_negative {
        Decimal::INFINITY
    } else {
        Decimal::UNDERFLOW
    }
}

pub fn sin(x: Decimal) -> Decimal {
    if is_tiny(x) {
        near_zero(x)
    } else {
        result(Fixed::angle(x).sin())
    }
}

/// The value of a function that passes through zero with a slope of one.
fn near_zero(x: Decimal) -> Decimal {
    if x.is_zero() { x } else { x.padded() }
}

pub fn cos(x: Decimal) -> Decimal {
    if is_tiny(x) {
        ONE
    } else {
        result(Fixed::angle(x).cos())
    }
}

pub fn tan(x: Decimal) -> Decimal {
    if is_tiny(x) {
        return near_zero(x);
    }
    let angle = Fixed::angle(x);
    result(angle.sin() / angle.cos())
}

fn arcsine(x: Decimal) -> Fixed {
    let sine = Fixed::of(x);
    let cosine = (one() - &sine * &sine).sqrt();
    // The half angle has a tangent even where the whole one has none.
    (sine / (one() + cosine)).atan() * Fixed::from(2)
}

pub fn asin(x: Decimal) -> Decimal {
    if is_tiny(x) {
        near_zero(x)
    } else {
        result(arcsine(x))
    }
}

pub fn acos(x: Decimal) -> Decimal {
    if is_one(x) {
        Decimal::UNDERFLOW
    } else {
        result(half(Fixed::pi()) - arcsine(x))
    }
}

fn arctangent(x: Decimal) -> Fixed {
    if is_huge(x) {
        half(Fixed::pi())
    } else {
        Fixed::of(x.abs()).atan()
    }
}

pub fn atan(x: Decimal) -> Decimal {
    if is_tiny(x) {
        near_zero(x)
    } else {
        result(arctangent(x)).with_sign(x.is_negative)
    }
}

pub fn atan2(y: Decimal, x: Decimal) -> Decimal {
    if y.is_nan() || x.is_nan() {
        return Decimal::NAN;
    }
    let slope = if y.is_zero() {
        ZERO
    } else if !y.is_finite() && !x.is_finite() {
        ONE
    } else {
        y.divided_by(x).abs()
    };

    // The quotient of two decimals is rounded, so take it again with more digits where that is safe.
    let is_ordinary = [x, y, slope]
        .into_iter()
        .all(|side| !is_tiny(side) && !is_huge(side));
    let angle = if is_ordinary {
        (Fixed::of(y.abs()) / Fixed::of(x.abs())).atan()
    } else {
        arctangent(slope)
    };
    let magnitude = if x.is_negative {
        result(Fixed::pi() - angle)
    } else if is_tiny(slope) {
        near_zero(slope)
    } else {
        result(angle)
    };
    magnitude.with_sign(y.is_negative)
}

pub fn sinh(x: Decimal) -> Decimal {
    if is_tiny(x) {
        return near_zero(x);
    }
    if overflows_exp(x) {
        return Decimal::INFINITY.with_sign(x.is_negative);
    }
    let growth = Fixed::of(x.abs()).exp();
    result(half(&growth - one() / &growth)).with_sign(x.is_negative)
}

pub fn cosh(x: Decimal) -> Decimal {
    if overflows_exp(x) {
        return Decimal::INFINITY;
    }
    let growth = Fixed::of(x.abs()).exp();
    result(half(&growth + one() / &growth))
}

pub fn tanh(x: Decimal) -> Decimal {
    if is_tiny(x) {
        return near_zero(x);
    }
    if overflows_exp(x) {
        return ONE.with_sign(x.is_negative);
    }
    let decay = (Fixed::of(x.abs()) * Fixed::from(-2)).exp();
    result((one() - &decay) / (one() + &decay)).with_sign(x.is_negative)
}

/// `ln(|x| + sqrt(x² + offset))`
fn inverse_hyperbolic(x: Decimal, offset: i64) -> Decimal {
    if !x.is_finite() {
        return x;
    }
    let magnitude = if is_huge(x) {
        logarithm(x) + Fixed::from(2).ln()
    } else {
        let size = Fixed::of(x.abs());
        ((&size * &size + Fixed::from(offset)).sqrt() + size).ln()
    };
    result(magnitude).with_sign(x.is_negative)
}

pub fn asinh(x: Decimal) -> Decimal {
    if is_tiny(x) {
        near_zero(x)
    } else {
        inverse_hyperbolic(x, 1)
    }
}

pub fn acosh(x: Decimal) -> Decimal {
    if is_one(x) {
        ZERO
    } else {
        inverse_hyperbolic(x, -1)
    }
}

pub fn atanh(x: Decimal) -> Decimal {
    if is_tiny(x) {
        return near_zero(x);
    }
    if is_one(x.abs()) {
        return Decimal::INFINITY.with_sign(x.is_negative);
    }
    let size = Fixed::of(x.abs());
    result(half(((one() + &size) / (one() - &size)).ln())).with_sign(x.is_negative)
}

/// The greatest power of two that is not above a finite, positive number.
pub fn floor_log2(x: Decimal) -> i64 {
    let exact = (logarithm(x) / Fixed::from(2).ln()).to_decimal(0);
    // The logarithm of 1 may come out a hair below zero.
    if is_one(x) {
        0
    } else {
        exact.to_i64(Rounding::Down).unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn number(text: &str) -> Decimal {
        Decimal::parse(text).unwrap()
    }

    fn shown(number: Decimal) -> String {
        bson::Decimal128::from(number).to_string()
    }

    #[test]
    fn results_have_34_digits() {
        assert_eq!(shown(exp(ONE)), "2.718281828459045235360287471352662");
        assert_eq!(
            shown(ln(number("0.5"))),
            "-0.6931471805599453094172321214581766"
        );
        assert_eq!(
            shown(sin(number("100"))),
            "-0.5063656411097587936565576104597854"
        );
        assert_eq!(shown(atan(ONE)), "0.7853981633974483096156608458198757");
        assert_eq!(
            shown(pow(number("1.05"), number("10"))),
            "1.628894626777441406250000000000000"
        );
        assert_eq!(shown(log10(number("100.00"))), "2");
    }
}
