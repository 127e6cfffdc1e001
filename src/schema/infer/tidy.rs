//! The type that a person would declare, where that converts some values.

use super::shape::{Remark, Shape, tally};
use crate::codec::{Codec, dates};
use crate::schema::Scalar;
use crate::value::{Number, View};

/// What the values at one place allow.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Convertible {
    /// How many texts are dates in ISO 8601.
    dates: u64,
    has_other_text: bool,
    /// A double would round one of the integers.
    has_wide_integer: bool,
}

impl Convertible {
    pub fn add(&mut self, value: View<'_>, codec: &Codec) {
        if let Some(integer) = value.as_int() {
            self.has_wide_integer |= Number::Int(integer).to_exact_f64().is_none();
        } else if !self.has_other_text
            && let Some(text) = value.as_str()
        {
            let is_date = text.as_bytes().get(4) == Some(&b'-')
                && !dates::is_finer_than_milliseconds(text)
                && dates::parse_iso(text, &codec.zone).is_ok();
            self.dates += u64::from(is_date);
            self.has_other_text = !is_date;
        }
    }

    pub fn merge(&mut self, other: Convertible) {
        self.dates += other.dates;
        self.has_other_text |= other.has_other_text;
        self.has_wide_integer |= other.has_wide_integer;
    }
}

/// Whether a schema may convert values.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Style {
    Exact,
    Tidy,
}

struct Conversion {
    from: &'static [Scalar],
    to: Scalar,
    /// What one such value is called, and several.
    nouns: [&'static str; 2],
}

impl Shape {
    fn count_of(&self, wanted: &[Scalar]) -> u64 {
        let found = self
            .scalars
            .iter()
            .filter(|(scalar, _)| wanted.contains(scalar));
        found.map(|(_, count)| count).sum()
    }

    fn conversions(&self) -> Vec<Conversion> {
        const INTEGERS: &[Scalar] = &[Scalar::Int, Scalar::Long];
        let has = |scalar| self.count_of(&[scalar]) > 0;
        let wider = match (has(Scalar::Float), has(Scalar::Decimal)) {
            (true, false) if !self.convertible.has_wide_integer => Some(Scalar::Float),
            (false, true) => Some(Scalar::Decimal),
            _ => None,
        };

        let mut conversions = Vec::new();
        if let Some(to) = wider.filter(|_| self.count_of(INTEGERS) > 0) {
            conversions.push(Conversion {
                from: INTEGERS,
                to,
                nouns: ["integer", "integers"],
            });
        }
        let dates = self.convertible.dates;
        if dates > 0 && dates == self.count_of(&[Scalar::Str]) {
            conversions.push(Conversion {
                from: &[Scalar::Str],
                to: Scalar::DateTime,
                nouns: ["ISO 8601 text", "ISO 8601 texts"],
            });
        }
        conversions
    }

    /// Makes the conversions, or only remarks that they could be made.
    pub(super) fn tidy(&mut self, style: Style) {
        let mut remarks = Vec::new();
        for Conversion { from, to, nouns } in self.conversions() {
            let count = self.count_of(from);
            let noun = nouns[usize::from(count > 1)];
            if style == Style::Exact {
                remarks.push(format!("infer --tidy converts the {noun} to {}", to.word()));
                continue;
            }
            self.scalars.retain(|(scalar, _)| !from.contains(scalar));
            tally(&mut self.scalars, to, count);
            remarks.push(format!("import converts {count} {noun} to {}", to.word()));
        }

        if !remarks.is_empty() {
            self.remark = Some(match style {
                Style::Exact => Remark::Aside(remarks.join("; ")),
                Style::Tidy => Remark::Decision(remarks.join("; ")),
            });
        }
    }
}
