//! Sums, products, powers and rounding.

use super::call::{Call, or_null};
use super::operator::{ANY, Folding, Operator};
use crate::codec::json::show;
use crate::query::QueryError;
use crate::query::datum::Datum;
use crate::query::error::{Result, invalid, require};
use crate::query::number::{Decimal, Numeric, Pair, Rounding, transcendental};
use crate::value::View;

/// How many digits after the point `$round` and `$trunc` can keep.
const PLACES: std::ops::RangeInclusive<i32> = -20..=100;

pub(super) const OPERATORS: &[Operator] = &[
    Operator::positional("$add", 0..=ANY, add),
    Operator::binary("$subtract", subtract),
    Operator::positional("$multiply", 0..=ANY, multiply),
    Operator::binary("$divide", |call| divide(call, Numeric::divided_by)),
    Operator::binary("$mod", |call| divide(call, Numeric::remainder)),
    Operator::binary("$pow", pow),
    Operator::unary("$abs", abs),
    Operator::unary("$ceil", |call| whole(call, f64::ceil, Rounding::Up)),
    Operator::unary("$floor", |call| whole(call, f64::floor, Rounding::Down)),
    Operator::positional("$round", 1..=2, |call| round(call, Rounding::HalfEven)),
    Operator::positional("$trunc", 1..=2, |call| round(call, Rounding::TowardZero)),
    Operator::custom("$rand", read_nothing, |_| Ok(fastrand::f64().into())).folded(Folding::Never),
];

fn read_nothing(
    name: &str,
    operand: View<'_>,
    _: &crate::query::Context,
) -> Result<Vec<super::operator::Argument>> {
    require!(
        operand.is_container() && operand.is_empty(),
        "`{name}` takes only {{}}"
    );
    Ok(Vec::new())
}

/// A result of 32-bit operands goes back to 32 bits if it fits, however large it was on the way.
fn narrowed(result: Numeric, has_long: bool) -> Datum<'static> {
    match result {
        Numeric::Long(number) if !has_long => Numeric::narrowest(number).into(),
        other => other.into(),
    }
}

fn date_overflow() -> QueryError {
    invalid!("the date does not fit in 64 bits of milliseconds")
}

fn later(date: i64, millis: Numeric) -> Result<i64> {
    millis
        .nearest()
        .and_then(|millis| date.checked_add(millis))
        .ok_or_else(date_overflow)
}

fn add<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let mut sum = Numeric::Int(0);
    let mut has_long = false;
    let mut date = None;
    for place in 0..call.arguments.len() {
        let value = or_null!(call, place);
        match (value.number(), value.view().as_millis(), date) {
            (Some(number), _, None) => {
                has_long |= matches!(number, Numeric::Long(_));
                sum = sum.plus(number);
            }
            // From the date on, each number is rounded by itself.
            (Some(number), _, Some(so_far)) => date = Some(later(so_far, number)?),
            (_, Some(millis), None) => date = Some(later(millis, sum)?),
            (_, Some(_), Some(_)) => return Err(invalid!("`$add` takes at most one date")),
            (None, None, _) => return Err(call.wrong("numbers or a date", &value)),
        }
    }
    Ok(date.map_or_else(|| narrowed(sum, has_long), Datum::date))
}

fn subtract<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let left = call.get(0)?;
    let right = call.get(1)?;
    if left.is_nullish() || right.is_nullish() {
        return Ok(Datum::NULL);
    }
    difference(left.view(), right.view())
}

/// Of two numbers, of two dates, or of a date and a number of milliseconds.
pub(in crate::query) fn difference(left: View<'_>, right: View<'_>) -> Result<Datum<'static>> {
    match (
        Numeric::of(left),
        left.as_millis(),
        Numeric::of(right),
        right.as_millis(),
    ) {
        (Some(left), _, Some(right), _) => Ok(left.minus(right).into()),
        (_, Some(left), _, Some(right)) => Ok(left.wrapping_sub(right).into()),
        (_, Some(date), Some(millis), _) => {
            let earlier = millis.nearest().and_then(|millis| date.checked_sub(millis));
            earlier.map(Datum::date).ok_or_else(date_overflow)
        }
        _ => Err(invalid!(
            "cannot subtract {} from {}",
            show(right),
            show(left)
        )),
    }
}

fn multiply<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let mut product = Numeric::Int(1);
    // MongoDB keeps this beside the exact product, and goes on with it once that is no integer.
    let mut approximate = 1.0;
    let mut has_long = false;
    for place in 0..call.arguments.len() {
        let number = call.number(&or_null!(call, place))?;
        has_long |= matches!(number, Numeric::Long(_));
        product = product.times(number);
        if !product.is_decimal() {
            approximate *= number.to_f64();
        }
        if let Numeric::Double(double) = &mut product {
            *double = approximate;
        }
    }
    Ok(narrowed(product, has_long))
}

/// Both arguments as numbers. `None` if either is null, whatever the other is.
pub(super) fn two_numbers(call: &Call<'_>) -> Result<Option<(Numeric, Numeric)>> {
    let left = call.get(0)?;
    let right = call.get(1)?;
    if left.is_nullish() || right.is_nullish() {
        return Ok(None);
    }
    Ok(Some((call.number(&left)?, call.number(&right)?)))
}

fn divide<'a>(call: &Call<'a>, operation: fn(Numeric, Numeric) -> Numeric) -> Result<Datum<'a>> {
    let Some((dividend, divisor)) = two_numbers(call)? else {
        return Ok(Datum::NULL);
    };
    require!(!divisor.is_zero(), "`{}` cannot divide by zero", call.name);
    Ok(operation(dividend, divisor).into())
}

fn pow<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let Some((base, exponent)) = two_numbers(call)? else {
        return Ok(Datum::NULL);
    };
    // Among decimals, MongoDB takes minus zero for negative here.
    let is_negative = match base.pair(exponent) {
        Pair::Decimals(_, exponent) => exponent.is_negative && !exponent.is_nan(),
        _ => exponent.to_f64() < 0.0,
    };
    require!(
        !(base.is_zero() && is_negative),
        "`$pow` cannot raise 0 to a negative power"
    );
    Ok(integer_power(base, exponent).into())
}

/// An integer where both are and the result is one that fits. Otherwise a double or a decimal.
pub(in crate::query) fn integer_power(base: Numeric, exponent: Numeric) -> Numeric {
    let exact = match base.pair(exponent) {
        Pair::Ints(base, exponent) => exact_power(base, exponent).map(Numeric::narrowest),
        Pair::Longs(base, exponent) => exact_power(base, exponent).map(Numeric::Long),
        Pair::Doubles => None,
        Pair::Decimals(base, exponent) => {
            Some(Numeric::Decimal(transcendental::pow(base, exponent)))
        }
    };
    exact.unwrap_or_else(|| Numeric::Double(base.to_f64().powf(exponent.to_f64())))
}

fn exact_power(base: i64, exponent: i64) -> Option<i64> {
    match base {
        _ if exponent == 0 => Some(1),
        -1 if exponent % 2 == 0 => Some(1),
        -1..=1 => Some(base),
        _ => base.checked_pow(exponent.try_into().ok()?),
    }
}

fn abs<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    Ok(match call.number(&or_null!(call, 0))? {
        Numeric::Int(number) => Numeric::narrowest(i64::from(number).abs()).into(),
        Numeric::Long(number) => number
            .checked_abs()
            .ok_or_else(|| invalid!("`$abs` of {number} does not fit in 64 bits"))?
            .into(),
        Numeric::Double(number) => number.abs().into(),
        Numeric::Decimal(number) => Numeric::Decimal(number.abs()).into(),
    })
}

fn whole<'a>(call: &Call<'a>, double: fn(f64) -> f64, rounding: Rounding) -> Result<Datum<'a>> {
    Ok(match call.number(&or_null!(call, 0))? {
        Numeric::Double(number) => double(number).into(),
        Numeric::Decimal(number) if number.is_nan() => Numeric::Decimal(number).into(),
        // MongoDB gives NaN for a decimal that it cannot write without an exponent.
        Numeric::Decimal(number) => {
            Numeric::Decimal(number.quantized(0, rounding).unwrap_or(Decimal::NAN)).into()
        }
        integer => integer.into(),
    })
}

fn round<'a>(call: &Call<'a>, rounding: Rounding) -> Result<Datum<'a>> {
    let number = call.number(&or_null!(call, 0))?;
    let places = if call.has(1) {
        call.int32(&or_null!(call, 1))?
    } else {
        0
    };
    require!(
        PLACES.contains(&places),
        "`{}` keeps from {} to {} places, not {places}",
        call.name,
        PLACES.start(),
        PLACES.end()
    );

    Ok(match number {
        Numeric::Decimal(number) => Numeric::Decimal(number.with_places(places, rounding)).into(),
        Numeric::Double(number) => round_double(number, places, rounding).into(),
        _ if places >= 0 => number.into(),
        _ => {
            let rounded = number
                .to_decimal()
                .with_places(places, rounding)
                .to_i64(rounding);
            let rounded = rounded
                .ok_or_else(|| invalid!("the result of `{}` does not fit in 64 bits", call.name))?;
            narrowed(Numeric::Long(rounded), matches!(number, Numeric::Long(_)))
        }
    })
}

/// By the double's exact value, so that 2.675, which is a little less, rounds to 2.67.
fn round_double(number: f64, places: i32, rounding: Rounding) -> f64 {
    match (places, rounding) {
        _ if !number.is_finite() => number,
        (0, Rounding::HalfEven) => number.round_ties_even(),
        (0, Rounding::TowardZero) => number.trunc(),
        // Printing rounds the same way, and is quicker.
        (1..=15, Rounding::HalfEven) => format!("{number:.*}", places as usize)
            .parse()
            .unwrap_or(number),
        _ => Decimal::from_f64_long(number)
            .with_places(places, rounding)
            .to_f64(),
    }
}
