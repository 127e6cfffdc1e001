//! How an operator is written, and the table of them all.

use std::ops::RangeInclusive;
use std::sync::LazyLock;

use super::call::Call;
use super::term::Term;
use super::{
    arithmetic, bits, convert, date_math, date_parts, date_text, lists, logic, loops, math,
    objects, patterns, sets, statistics, strings,
};
use crate::query::Context;
use crate::query::datum::Datum;
use crate::query::error::Result;
use crate::value::View;

/// As the most arguments of an operator: there is no limit.
pub(super) const ANY: usize = usize::MAX;

const FAMILIES: &[&[Operator]] = &[
    arithmetic::OPERATORS,
    bits::OPERATORS,
    convert::OPERATORS,
    date_math::OPERATORS,
    date_parts::OPERATORS,
    date_text::OPERATORS,
    lists::OPERATORS,
    logic::OPERATORS,
    loops::OPERATORS,
    math::OPERATORS,
    objects::OPERATORS,
    patterns::OPERATORS,
    sets::OPERATORS,
    statistics::OPERATORS,
    strings::OPERATORS,
];

static BY_NAME: LazyLock<foldhash::HashMap<&str, &Operator>> = LazyLock::new(|| {
    FAMILIES
        .iter()
        .copied()
        .flatten()
        .map(|operator| (operator.name, operator))
        .collect()
});

pub(super) type Run = for<'a> fn(&Call<'a>) -> Result<Datum<'a>>;
type Check = fn(&Call<'_>) -> Result<()>;
type Read = fn(&str, View<'_>, &Context) -> Result<Vec<Argument>>;

#[derive(Debug)]
pub(super) struct Operator {
    pub name: &'static str,
    pub shape: Shape,
    pub run: Run,
    /// Refuses constant arguments that no document could make right.
    pub check: Option<Check>,
    pub folding: Folding,
}

#[derive(Debug)]
pub(super) enum Shape {
    /// A list of so many arguments. A single one may stand without the list.
    Positional(RangeInclusive<usize>),
    Named {
        required: &'static [&'static str],
        optional: &'static [&'static str],
    },
    /// The operator reads its own operand.
    Custom(Read),
}

/// Whether a call may be computed before there is a document.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Folding {
    Whole,
    /// Likewise, but a part that fails counts only if it is reached.
    Branches,
    /// Each call has its own value, or MongoDB lets it fail only if it is reached.
    Never,
}

#[derive(Debug, Clone)]
pub(super) struct Argument {
    /// Empty if it is known by its position.
    pub name: String,
    pub term: Term,
}

impl Argument {
    pub fn new(name: &str, term: Term) -> Argument {
        Argument {
            name: name.to_owned(),
            term,
        }
    }
}

impl Operator {
    pub fn find(name: &str) -> Option<&'static Operator> {
        BY_NAME.get(name).copied()
    }

    const fn new(name: &'static str, shape: Shape, run: Run) -> Operator {
        Operator {
            name,
            shape,
            run,
            check: None,
            folding: Folding::Whole,
        }
    }

    pub const fn unary(name: &'static str, run: Run) -> Operator {
        Self::positional(name, 1..=1, run)
    }

    pub const fn binary(name: &'static str, run: Run) -> Operator {
        Self::positional(name, 2..=2, run)
    }

    pub const fn positional(
        name: &'static str,
        count: RangeInclusive<usize>,
        run: Run,
    ) -> Operator {
        Self::new(name, Shape::Positional(count), run)
    }

    pub const fn named(
        name: &'static str,
        required: &'static [&'static str],
        optional: &'static [&'static str],
        run: Run,
    ) -> Operator {
        Self::new(name, Shape::Named { required, optional }, run)
    }

    pub const fn custom(name: &'static str, read: Read, run: Run) -> Operator {
        Self::new(name, Shape::Custom(read), run)
    }

    pub const fn checked(mut self, check: Check) -> Operator {
        self.check = Some(check);
        self
    }

    pub const fn folded(mut self, folding: Folding) -> Operator {
        self.folding = folding;
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_each_operator() {
        let manual = include_str!("../../../docs/queries.md");
        let words: Vec<&str> = manual.split([' ', '`']).collect();
        for name in BY_NAME.keys() {
            assert!(words.contains(name), "{name}");
        }
    }

    #[test]
    fn no_two_operators_share_a_name() {
        assert_eq!(
            BY_NAME.len(),
            FAMILIES.iter().map(|family| family.len()).sum::<usize>()
        );
    }
}
