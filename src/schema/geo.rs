//! The seven GeoJSON geometries.

use std::ops::ControlFlow::{Break, Continue};

use super::Geometry;
use crate::value::input::{Fields, Input};
use crate::value::{Tag, View};

/// The error says what was expected.
type Checked<T = ()> = Result<T, &'static str>;

/// The geometry that a value is, if it is a sound one.
pub(crate) fn geometry_of(value: View<'_>) -> Option<Geometry> {
    check(value, None).ok()
}

pub(crate) fn check<'a>(value: impl Input<'a>, wanted: Option<Geometry>) -> Checked<Geometry> {
    let name = member(value, "type").and_then(Input::text);
    let named = Geometry::WORDS
        .iter()
        .find(|(word, _)| Some(word.as_bytes()) == name)
        .map(|(_, geometry)| *geometry);
    let geometry = named
        .filter(|&named| wanted.is_none_or(|wanted| wanted == named))
        .ok_or("a geometry with the declared GeoJSON `type`")?;

    let content = if geometry == Geometry::Collection {
        member(value, "geometries").ok_or("a list of `geometries`")?
    } else {
        member(value, "coordinates").ok_or("a geometry with `coordinates`")?
    };
    match geometry {
        Geometry::Point => point(content),
        Geometry::MultiPoint => each(content, 1, point),
        Geometry::LineString => line(content),
        Geometry::MultiLineString => each(content, 1, line),
        Geometry::Polygon => each(content, 1, ring),
        Geometry::MultiPolygon => each(content, 1, |polygon| each(polygon, 1, ring)),
        Geometry::Collection => each(content, 1, |inner| check(inner, None).map(drop)),
    }?;
    Ok(geometry)
}

fn member<'a, I: Input<'a>>(value: I, key: &str) -> Option<I> {
    value.fields()?.get(key)
}

/// Checks each item of a list that must have `at_least` that many.
fn each<'a, I: Input<'a>>(
    list: I,
    at_least: usize,
    mut visit: impl FnMut(I) -> Checked,
) -> Checked {
    if list.tag() != Tag::Array {
        return Err("coordinates in lists, nested as the geometry requires");
    }

    let mut outcome = Ok(());
    let mut count = 0;
    let _ = list.each_item(|item| {
        outcome = visit(item);
        count += 1;
        if outcome.is_ok() {
            Continue(())
        } else {
            Break(())
        }
    });
    outcome?;

    if count < at_least {
        return Err(
            "enough coordinates: 2 numbers in a position, 2 positions in a line, 4 in a ring",
        );
    }
    Ok(())
}

fn position<'a>(value: impl Input<'a>) -> Checked<[f64; 3]> {
    let mut numbers = [0.0; 3];
    let mut count = 0;
    each(value, 2, |item| {
        let number = item
            .number()
            .map(|number| number.to_f64())
            .filter(|number| number.is_finite())
            .ok_or("a position made of numbers")?;
        let slot = numbers
            .get_mut(count)
            .ok_or("at most 3 numbers in a position")?;
        *slot = number;
        count += 1;
        Ok(())
    })?;

    let is_on_earth = numbers[0].abs() <= 180.0 && numbers[1].abs() <= 90.0;
    if is_on_earth {
        Ok(numbers)
    } else {
        Err("a longitude within ±180, then a latitude within ±90")
    }
}

fn point<'a>(value: impl Input<'a>) -> Checked {
    position(value).map(drop)
}

fn line<'a>(value: impl Input<'a>) -> Checked {
    each(value, 2, point)
}

fn ring<'a>(value: impl Input<'a>) -> Checked {
    let mut first = None;
    let mut last = None;
    each(value, 4, |item| {
        last = Some(position(item)?);
        first = first.or(last);
        Ok(())
    })?;
    if first == last {
        Ok(())
    } else {
        Err("a ring that ends where it starts")
    }
}
