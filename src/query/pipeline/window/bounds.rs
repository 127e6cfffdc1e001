//! Which documents of a partition lie in each one's window.

use std::ops::Range;

use super::Partition;
use crate::query::calendar::{Unit, Zone};
use crate::query::datum::Datum;
use crate::query::error::{Result, invalid, require};
use crate::query::expression::Expression;
use crate::query::number::Numeric;
use crate::query::operand::{self, Options, wrong};
use crate::query::{Context, Direction, Sort};
use crate::value::{View, compare};

#[derive(Debug, Clone, Copy)]
pub(super) struct Bounds {
    lower: Bound,
    upper: Bound,
    measure: Measure,
}

#[derive(Debug, Clone, Copy)]
enum Bound {
    Unbounded,
    /// The document itself. In a range, a distance of 0 takes in those that tie with it, and this does not.
    Current,
    Distance(Numeric),
}

impl Bound {
    fn distance(self) -> Option<Numeric> {
        match self {
            Bound::Unbounded => None,
            Bound::Current => Some(Numeric::Int(0)),
            Bound::Distance(distance) => Some(distance),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Measure {
    Documents,
    /// By the value of the sort's field.
    Numbers,
    Time(Unit),
}

fn read_bound(bound: View<'_>, measure: Measure, context: &Context) -> Result<Bound> {
    match bound.as_str() {
        Some("unbounded") => return Ok(Bound::Unbounded),
        Some("current") => return Ok(Bound::Current),
        _ => {}
    }
    let value = Expression::parse(bound, context)?.without_document("window")?;
    let distance = value
        .number()
        .ok_or_else(|| wrong("window", "\"unbounded\", \"current\" or a number", bound))?;
    if measure != Measure::Numbers {
        let whole = operand::integer("window", value.view())?;
        require!(
            i32::try_from(whole).is_ok(),
            "a bound of a window must fit in 32 bits"
        );
    }
    Ok(Bound::Distance(distance))
}

impl Bounds {
    pub const WHOLE: Bounds = Bounds {
        lower: Bound::Unbounded,
        upper: Bound::Unbounded,
        measure: Measure::Documents,
    };

    pub fn parse(window: View<'_>, order: &Sort, context: &Context) -> Result<Bounds> {
        let options = Options::parse("window", window, &[], &["documents", "range", "unit"])?;
        let (pair, measure) = match (
            options.get("documents"),
            options.get("range"),
            options.optional_text("unit")?,
        ) {
            (None, None, None) => return Ok(Bounds::WHOLE),
            (Some(pair), None, None) => (pair, Measure::Documents),
            (None, Some(pair), None) => (pair, Measure::Numbers),
            (None, Some(pair), Some(unit)) => (pair, Measure::Time(Unit::parse(unit)?)),
            _ => {
                return Err(invalid!(
                    "a window has either `documents`, or `range` and perhaps a `unit`"
                ));
            }
        };
        let [lower, upper] = operand::list("window", pair)?.items().collect::<Vec<_>>()[..] else {
            return Err(wrong("window", "two bounds", pair));
        };

        let bounds = Bounds {
            lower: read_bound(lower, measure, context)?,
            upper: read_bound(upper, measure, context)?,
            measure,
        };
        let lower = bounds.lower.distance();
        let upper = bounds.upper.distance();
        if let (Some(lower), Some(upper)) = (lower, upper) {
            require!(
                lower.compare(upper).is_le(),
                "the lower bound of a window cannot be above the upper"
            );
        }
        if measure == Measure::Documents {
            require!(
                !order.is_empty() || lower.or(upper).is_none(),
                "a window of `documents` needs `sortBy`"
            );
        } else {
            require!(
                matches!(order.fields[..], [(_, Direction::Ascending)]),
                "a window by `range` needs `sortBy` to have one ascending field"
            );
        }
        Ok(bounds)
    }

    /// Whether no document ever leaves the window.
    pub fn only_grows(&self) -> bool {
        matches!(self.lower, Bound::Unbounded)
    }

    /// One window for each document. Neither end ever moves back.
    pub fn windows(&self, partition: &Partition<'_>) -> Result<Vec<Range<usize>>> {
        let length = partition.rows.len();
        if self.measure == Measure::Documents {
            return Ok((0..length)
                .map(|place| self.around(place, length))
                .collect());
        }

        let positions = partition.positions()?;
        let mut windows = Vec::with_capacity(length);
        let mut start = 0;
        let mut end = 0;
        for (place, position) in positions.iter().enumerate() {
            // Even a window without distances needs a position of the right type.
            self.moved(position, Numeric::Int(0))?;

            start = match self.lower {
                Bound::Unbounded => 0,
                Bound::Current => place,
                Bound::Distance(distance) => {
                    let least = self.moved(position, distance)?;
                    let is_before =
                        |other: &&Datum<'_>| compare(other.view(), least.view()).is_lt();
                    start + positions[start..].iter().take_while(is_before).count()
                }
            };
            end = match self.upper {
                Bound::Unbounded => length,
                Bound::Current => place + 1,
                Bound::Distance(distance) => {
                    let most = self.moved(position, distance)?;
                    let is_within = |other: &&Datum<'_>| compare(other.view(), most.view()).is_le();
                    end + positions[end..].iter().take_while(is_within).count()
                }
            };
            windows.push(start..end.max(start));
        }
        Ok(windows)
    }

    fn around(&self, place: usize, length: usize) -> Range<usize> {
        let start = self
            .lower
            .distance()
            .map_or(0, |distance| clamped(place, distance, length));
        let end = self
            .upper
            .distance()
            .map_or(length, |distance| clamped(place + 1, distance, length));
        start..end
    }

    fn moved(&self, position: &Datum<'_>, distance: Numeric) -> Result<Datum<'static>> {
        match (self.measure, position.number(), position.view().as_millis()) {
            (Measure::Time(unit), _, Some(date)) => unit
                .add(date, distance.truncate().unwrap_or(0), &Zone::UTC)
                .map(Datum::date),
            (Measure::Time(_), ..) => Err(wrong(
                "range",
                "dates in the field of `sortBy` where it has a `unit`",
                position.view(),
            )),
            (_, Some(number), _) => Ok(number.plus(distance).into()),
            _ => Err(wrong(
                "range",
                "numbers in the field of `sortBy`, or dates and a `unit`",
                position.view(),
            )),
        }
    }
}

fn clamped(place: usize, distance: Numeric, length: usize) -> usize {
    (place as i64 + distance.truncate().unwrap_or(0)).clamp(0, length as i64) as usize
}
