//! Roots, logarithms and trigonometry.

use std::f64::consts::PI;

use super::arithmetic::two_numbers;
use super::call::{Call, or_null};
use super::operator::Operator;
use crate::query::datum::Datum;
use crate::query::error::{Result, require};
use crate::query::number::{Decimal, Numeric, Pair, transcendental as exact};

const RADIANS_PER_DEGREE: Decimal =
    Decimal::constant(1_745_329_251_994_329_576_923_690_768_488_613, -35);
const DEGREES_PER_RADIAN: Decimal =
    Decimal::constant(5_729_577_951_308_232_087_679_815_481_410_517, -32);

pub(super) const OPERATORS: &[Operator] = &[
    Operator::unary("$sqrt", |call| {
        apply(call, Domain::From(0), f64::sqrt, Decimal::sqrt)
    }),
    Operator::unary("$exp", |call| {
        apply(call, Domain::All, f64::exp, exact::exp)
    }),
    Operator::unary("$ln", |call| {
        apply(call, Domain::Positive, f64::ln, exact::ln)
    }),
    Operator::unary("$log10", |call| {
        apply(call, Domain::Positive, f64::log10, exact::log10)
    }),
    Operator::binary("$log", log),
    Operator::unary("$sin", |call| {
        apply(call, Domain::Finite, f64::sin, exact::sin)
    }),
    Operator::unary("$cos", |call| {
        apply(call, Domain::Finite, f64::cos, exact::cos)
    }),
    Operator::unary("$tan", |call| {
        apply(call, Domain::Finite, f64::tan, exact::tan)
    }),
    Operator::unary("$asin", |call| {
        apply(call, Domain::WithinOne, f64::asin, exact::asin)
    }),
    Operator::unary("$acos", |call| {
        apply(call, Domain::WithinOne, f64::acos, exact::acos)
    }),
    Operator::unary("$atan", |call| {
        apply(call, Domain::All, f64::atan, exact::atan)
    }),
    Operator::binary("$atan2", atan2),
    Operator::unary("$sinh", |call| {
        apply(call, Domain::All, f64::sinh, exact::sinh)
    }),
    Operator::unary("$cosh", |call| {
        apply(call, Domain::All, f64::cosh, exact::cosh)
    }),
    Operator::unary("$tanh", |call| {
        apply(call, Domain::All, f64::tanh, exact::tanh)
    }),
    Operator::unary("$asinh", |call| {
        apply(call, Domain::All, libm::asinh, exact::asinh)
    }),
    Operator::unary("$acosh", |call| {
        apply(call, Domain::From(1), libm::acosh, exact::acosh)
    }),
    Operator::unary("$atanh", |call| {
        apply(call, Domain::WithinOne, libm::atanh, exact::atanh)
    }),
    Operator::unary("$degreesToRadians", |call| {
        apply(
            call,
            Domain::All,
            |x| x * (PI / 180.0),
            |x| x.times(RADIANS_PER_DEGREE),
        )
    }),
    Operator::unary("$radiansToDegrees", |call| {
        apply(
            call,
            Domain::All,
            |x| x * (180.0 / PI),
            |x| x.times(DEGREES_PER_RADIAN),
        )
    }),
];

/// The numbers that a function takes. All take NaN.
#[derive(Clone, Copy)]
enum Domain {
    All,
    Finite,
    Positive,
    From(i32),
    WithinOne,
}

impl Domain {
    fn check(self, call: &Call<'_>, number: Numeric) -> Result<()> {
        let wanted = match self {
            _ if number.is_nan() => return Ok(()),
            Domain::Finite if !number.is_finite() => "a finite number".to_owned(),
            Domain::Positive if number.compare_to(0).is_le() => "a number above 0".to_owned(),
            Domain::From(least) if number.compare_to(least).is_lt() => format!("{least} or more"),
            Domain::WithinOne if number.compare_to(-1).is_lt() || number.compare_to(1).is_gt() => {
                "a number from -1 to 1".to_owned()
            }
            _ => return Ok(()),
        };
        Err(call.wrong(&wanted, &number.into()))
    }
}

fn apply<'a>(
    call: &Call<'a>,
    domain: Domain,
    double: fn(f64) -> f64,
    decimal: fn(Decimal) -> Decimal,
) -> Result<Datum<'a>> {
    let number = call.number(&or_null!(call, 0))?;
    domain.check(call, number)?;
    Ok(match number {
        // The logarithms alone turn a decimal NaN into a double.
        _ if number.is_nan() && matches!(domain, Domain::Positive) => f64::NAN.into(),
        _ if number.is_nan() => number.into(),
        Numeric::Decimal(number) => Numeric::Decimal(decimal(number)).into(),
        _ => double(number.to_f64()).into(),
    })
}

fn log<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let Some((number, base)) = two_numbers(call)? else {
        return Ok(Datum::NULL);
    };
    Domain::Positive.check(call, number)?;
    Domain::Positive.check(call, base)?;
    require!(
        base.compare_to(1).is_ne(),
        "`$log` cannot take 1 as its base"
    );

    Ok(match number.pair(base) {
        Pair::Decimals(number, base) if !number.is_nan() && !base.is_nan() => {
            Numeric::Decimal(exact::log(number, base)).into()
        }
        _ => (number.to_f64().ln() / base.to_f64().ln()).into(),
    })
}

fn atan2<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let y = call.number(&or_null!(call, 0))?;
    let x = call.number(&or_null!(call, 1))?;
    Ok(match y.pair(x) {
        Pair::Decimals(y, x) => Numeric::Decimal(exact::atan2(y, x)).into(),
        _ => y.to_f64().atan2(x.to_f64()).into(),
    })
}
