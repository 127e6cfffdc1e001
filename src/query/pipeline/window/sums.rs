//! Sums from which values can be taken out again, in the steps that MongoDB takes.

use crate::query::datum::Datum;
use crate::query::number::{Decimal, Numeric, Total};

/// Its type follows the values that are in it now. What is not finite is only counted, since it
/// could never be taken out of a sum.
#[derive(Default)]
pub(super) struct SlidingSum {
    total: Total,
    count: i64,
    doubles: i64,
    decimals: i64,
    nans: i64,
    infinities: i64,
    negative_infinities: i64,
}

impl SlidingSum {
    pub fn add(&mut self, number: Numeric) {
        self.change(number, 1);
    }

    pub fn remove(&mut self, number: Numeric) {
        self.change(number, -1);
    }

    pub fn change(&mut self, number: Numeric, quantity: i64) {
        self.count += quantity;
        match number {
            Numeric::Double(_) => self.doubles += quantity,
            Numeric::Decimal(_) => self.decimals += quantity,
            _ => {}
        }

        if number.is_nan() {
            self.nans += quantity;
        } else if !number.is_finite() && number.compare_to(0).is_gt() {
            self.infinities += quantity;
        } else if !number.is_finite() {
            self.negative_infinities += quantity;
        } else if quantity > 0 {
            self.total.add(number);
        } else if let Numeric::Long(i64::MIN) = number {
            // It has no opposite.
            self.total.add(Numeric::Long(i64::MAX));
            self.total.add(Numeric::Long(1));
        } else {
            self.total.add(number.negated());
        }
    }

    fn not_finite(&self) -> Option<f64> {
        match (
            self.nans > 0,
            self.infinities > 0,
            self.negative_infinities > 0,
        ) {
            (false, false, false) => None,
            (false, true, false) => Some(f64::INFINITY),
            (false, false, true) => Some(f64::NEG_INFINITY),
            _ => Some(f64::NAN),
        }
    }

    pub fn sum(&self) -> Numeric {
        let sum = match self.not_finite() {
            Some(special) if self.decimals > 0 => {
                return Numeric::Decimal(Decimal::from_f64_long(special));
            }
            Some(special) => return Numeric::Double(special),
            None => self.total.sum(),
        };
        if self.decimals > 0 {
            return sum;
        }
        match sum.nearest() {
            Some(whole) if self.doubles == 0 => Numeric::narrowest(whole),
            _ => Numeric::Double(sum.to_f64()),
        }
    }

    pub fn average(&self) -> Option<Numeric> {
        (self.count > 0).then(|| self.sum().divided_by(Numeric::Long(self.count)))
    }
}

#[derive(Default)]
pub(super) struct SlidingDeviation {
    count: i64,
    not_finite: i64,
    sum: Total,
    squares: Total,
}

impl SlidingDeviation {
    pub fn change(&mut self, number: Numeric, quantity: i64) {
        if !number.is_finite() {
            self.not_finite += quantity;
        } else if self.count == 0 {
            self.count = 1;
            self.sum.add(number);
        } else if self.count + quantity == 0 {
            *self = SlidingDeviation {
                not_finite: self.not_finite,
                ..Default::default()
            };
        } else {
            let distance = self.count as f64 * number.to_f64() - self.sum.sum().to_f64();
            let pairs = (self.count * (self.count + quantity)) as f64;
            self.count += quantity;
            self.sum
                .add(Numeric::Double(number.to_f64() * quantity as f64));
            self.squares.add(Numeric::Double(
                distance * distance * quantity as f64 / pairs,
            ));
        }
    }

    pub fn result(&mut self, is_sample: bool) -> Datum<'static> {
        let freedom = self.count - i64::from(is_sample);
        if self.not_finite > 0 || freedom <= 0 {
            return Datum::NULL;
        }
        let squares = self.squares.sum().to_f64();
        // Rounding can leave a little where nothing should be.
        if squares < 0.0 || self.count == 1 {
            self.squares = Total::default();
            return 0.into();
        }
        (squares / freedom as f64).sqrt().into()
    }
}

#[derive(Default)]
pub(super) struct SlidingCovariance {
    xs: SlidingSum,
    ys: SlidingSum,
    products: SlidingSum,
}

fn from_mean(number: Numeric, all: &SlidingSum) -> Numeric {
    number.minus(all.average().unwrap_or(Numeric::Int(0)))
}

/// What a pair that is not finite makes of the result.
fn special_product(x: Numeric, y: Numeric) -> Option<Numeric> {
    match (x.is_finite(), y.is_finite()) {
        (true, true) => None,
        // An infinity keeps its sign, and two opposite ones make NaN.
        _ => Some(x.plus(y)),
    }
}

impl SlidingCovariance {
    pub fn add(&mut self, x: Numeric, y: Numeric) {
        if let Some(special) = special_product(x, y) {
            return self.products.add(special);
        }
        let across = from_mean(x, &self.xs);
        self.xs.add(x);
        self.ys.add(y);
        self.products.add(across.times(from_mean(y, &self.ys)));
    }

    pub fn remove(&mut self, x: Numeric, y: Numeric) {
        if let Some(special) = special_product(x, y) {
            return self.products.remove(special);
        }
        self.xs.remove(x);
        self.products
            .remove(from_mean(x, &self.xs).times(from_mean(y, &self.ys)));
        self.ys.remove(y);
        if self.products.count == 0 {
            *self = SlidingCovariance::default();
        }
    }

    pub fn result(&self, is_sample: bool) -> Datum<'static> {
        match (self.xs.count, is_sample) {
            (0, _) | (1, true) => Datum::NULL,
            (1, false) => 0.0.into(),
            (count, _) => self
                .products
                .sum()
                .divided_by(Numeric::Double((count - i64::from(is_sample)) as f64))
                .into(),
        }
    }
}
