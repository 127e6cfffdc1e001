//! The series of preferred numbers to which `$bucketAuto` rounds its boundaries.

use crate::query::error::{Result, invalid};
use crate::query::expression::integer_power;
use crate::query::number::{Numeric, transcendental};

const R40: [i32; 40] = [
    100, 106, 112, 118, 125, 132, 140, 150, 160, 170, 180, 190, 200, 212, 224, 236, 250, 265, 280,
    300, 315, 335, 355, 375, 400, 425, 450, 475, 500, 530, 560, 600, 630, 670, 710, 750, 800, 850,
    900, 950,
];
/// MongoDB's R80 has only the numbers that R40 lacks.
const R80: [i32; 40] = [
    103, 109, 115, 122, 128, 136, 145, 155, 165, 175, 185, 195, 206, 218, 230, 243, 258, 272, 290,
    307, 325, 345, 365, 387, 412, 437, 462, 487, 515, 545, 575, 615, 650, 690, 730, 775, 825, 875,
    925, 975,
];
const E24: [i32; 24] = [
    10, 11, 12, 13, 15, 16, 18, 20, 22, 24, 27, 30, 33, 36, 39, 43, 47, 51, 56, 62, 68, 75, 82, 91,
];

#[derive(Debug, Clone)]
pub(super) enum Granularity {
    /// One decade, ascending.
    Series(Vec<i32>),
    PowersOfTwo,
}

fn every(step: usize, series: &[i32]) -> Vec<i32> {
    series.iter().copied().step_by(step).collect()
}

/// IEC 60063 follows the formula but for one number.
fn e192() -> Vec<i32> {
    let exact = (0..192).map(|step| (100.0 * 10_f64.powf(f64::from(step) / 192.0)).round() as i32);
    exact
        .map(|number| if number == 919 { 920 } else { number })
        .collect()
}

impl Granularity {
    pub fn parse(name: &str) -> Result<Granularity> {
        Ok(Granularity::Series(match name {
            "POWERSOF2" => return Ok(Granularity::PowersOfTwo),
            "1-2-5" => vec![10, 20, 50],
            "R5" => vec![10, 16, 25, 40, 63],
            "R10" => every(4, &R40),
            "R20" => every(2, &R40),
            // MongoDB leaves this number out.
            "R40" => R40.into_iter().filter(|&step| step != 335).collect(),
            "R80" => R80.into(),
            "E6" => every(4, &E24),
            "E12" => every(2, &E24),
            "E24" => E24.into(),
            "E48" => every(4, &e192()),
            "E96" => every(2, &e192()),
            "E192" => e192(),
            _ => return Err(invalid!("{name:?} is not a granularity, such as \"R10\"")),
        }))
    }

    /// The least number of the series above this one. Zero and infinity stay.
    pub fn round_up(&self, number: Numeric) -> Numeric {
        if number.is_zero() || !number.is_finite() {
            return number;
        }
        let Granularity::Series(series) = self else {
            return power_of_two(number, floor_log2(number) + 1);
        };

        let mut decade = Decade::first(series, number);
        while decade.last().compare(number).is_le() {
            decade.grow();
        }
        while decade.first_number().compare(number).is_gt() {
            let above = decade.first_number();
            decade.shrink();
            if decade.last().compare(number).is_le() {
                return above;
            }
        }
        decade
            .numbers()
            .find(|step| step.compare(number).is_gt())
            .unwrap_or(number)
    }

    /// The greatest number of the series below this one. Zero and infinity stay.
    pub fn round_down(&self, number: Numeric) -> Numeric {
        if number.is_zero() || !number.is_finite() {
            return number;
        }
        let Granularity::Series(series) = self else {
            let exponent = floor_log2(number);
            let is_power = power_of_two(number, exponent).compare(number).is_eq();
            return power_of_two(number, exponent - i64::from(is_power));
        };

        let mut decade = Decade::first(series, number);
        while decade.first_number().compare(number).is_ge() {
            decade.shrink();
        }
        while !decade.scale.is_zero() && decade.last().compare(number).is_lt() {
            let below = decade.last();
            decade.grow();
            if decade.first_number().compare(number).is_ge() {
                return below;
            }
        }
        decade
            .numbers()
            .rfind(|step| step.compare(number).is_lt())
            .unwrap_or(number)
    }
}

fn floor_log2(number: Numeric) -> i64 {
    match number {
        Numeric::Double(number) => number.log2().floor() as i64,
        Numeric::Decimal(number) => transcendental::floor_log2(number),
        whole => whole
            .truncate()
            .and_then(i64::checked_ilog2)
            .unwrap_or(0)
            .into(),
    }
}

/// A decimal for a decimal, and otherwise an integer if it is whole.
fn power_of_two(model: Numeric, exponent: i64) -> Numeric {
    let exponent = match model {
        Numeric::Decimal(_) => Numeric::Decimal(exponent.into()),
        _ => Numeric::narrowest(exponent),
    };
    integer_power(Numeric::Int(2), exponent)
}

/// The series times a power of ten. That is reached step by step, as in MongoDB, to round as it does.
struct Decade<'s> {
    series: &'s [i32],
    scale: Numeric,
}

impl<'s> Decade<'s> {
    fn first(series: &'s [i32], model: Numeric) -> Decade<'s> {
        let scale = if model.is_decimal() {
            Numeric::Decimal(1.into())
        } else {
            Numeric::Double(1.0)
        };
        Decade { series, scale }
    }

    fn grow(&mut self) {
        self.scale = self.scale.times(Numeric::Int(10));
    }

    fn shrink(&mut self) {
        self.scale = self.scale.divided_by(Numeric::Int(10));
    }

    fn numbers(&self) -> impl DoubleEndedIterator<Item = Numeric> {
        self.series
            .iter()
            .map(|&step| Numeric::Double(step.into()).times(self.scale))
    }

    fn first_number(&self) -> Numeric {
        self.numbers().next().unwrap_or(self.scale)
    }

    fn last(&self) -> Numeric {
        self.numbers().next_back().unwrap_or(self.scale)
    }
}
