//! Accumulators over a window that moves. Each document enters it once and leaves it once.

use std::collections::BTreeSet;
use std::ops::Range;

use super::bounds::Bounds;
use super::sums::{SlidingCovariance, SlidingDeviation, SlidingSum};
use super::{Column, Partition};
use crate::query::accumulator::{Accumulation, Function};
use crate::query::budget;
use crate::query::datum::Datum;
use crate::query::error::Result;
use crate::query::number::Numeric;
use crate::value::{Builder, Key, View};

/// What is known of the documents in a window, which are named by their places.
trait Window {
    fn enter(&mut self, place: usize) -> Result<()>;
    fn leave(&mut self, place: usize);
    fn result(&mut self, held: Range<usize>) -> Result<Datum<'static>>;
}

fn slide(mut state: impl Window, windows: &[Range<usize>]) -> Result<Column> {
    let mut column = Column::default();
    let mut held = 0..0;
    for window in windows {
        let is_same = *window == held && !column.values.is_empty();
        // In this order, so that sums round as MongoDB's do.
        for place in held.end.max(window.start)..window.end {
            state.enter(place)?;
        }
        for place in held.start..window.start.min(held.end) {
            state.leave(place);
        }
        held = window.clone();

        match column.values.last() {
            Some(last) if is_same => column.push(last.clone())?,
            _ => column.push(state.result(held.clone())?)?,
        }
    }
    Ok(column)
}

pub(super) fn accumulate<'p>(
    accumulation: &'p Accumulation,
    bounds: &Bounds,
    partition: &Partition<'p>,
) -> Result<Column> {
    use Function::*;
    let windows = bounds.windows(partition)?;
    let function = &accumulation.function;
    if bounds.only_grows() && *function != AddToSet {
        let accumulator = accumulation.start(View::EMPTY_DOC)?;
        return slide(
            Growing {
                accumulation,
                accumulator,
                partition,
            },
            &windows,
        );
    }

    let inputs = &partition.evaluate(&accumulation.input)?;
    let limit = accumulation.limit_for(View::EMPTY_DOC)?;
    match function {
        Sum | Average | PopulationDeviation | SampleDeviation => slide(
            Sums {
                function,
                inputs,
                sum: SlidingSum::default(),
                deviation: SlidingDeviation::default(),
            },
            &windows,
        ),
        First | Last | FirstN | LastN | Push | Merge => slide(
            InOrder {
                function,
                inputs,
                limit,
            },
            &windows,
        ),
        Min | Max | MinN | MaxN | Top | Bottom | TopN | BottomN | AddToSet | Median
        | Percentiles(_) => slide(
            Ranked {
                function,
                inputs,
                limit,
                ranks: &ranks(accumulation, inputs, partition)?,
                held: BTreeSet::new(),
            },
            &windows,
        ),
    }
}

/// A window that nothing leaves, which an ordinary accumulator can follow.
struct Growing<'w, 'p> {
    accumulation: &'w Accumulation,
    accumulator: crate::query::accumulator::Accumulator,
    partition: &'w Partition<'p>,
}

impl Window for Growing<'_, '_> {
    fn enter(&mut self, place: usize) -> Result<()> {
        let collator = self.partition.stage.context.collator.as_deref();
        self.accumulation.add(
            &mut self.accumulator,
            self.partition.rows[place].doc.view(),
            collator,
        )
    }

    fn leave(&mut self, _: usize) {}

    fn result(&mut self, _: Range<usize>) -> Result<Datum<'static>> {
        Ok(self.accumulator.result())
    }
}

struct Sums<'w> {
    function: &'w Function,
    inputs: &'w [Datum<'w>],
    sum: SlidingSum,
    deviation: SlidingDeviation,
}

impl Sums<'_> {
    fn change(&mut self, place: usize, quantity: i64) {
        let Some(number) = self.inputs[place].number() else {
            return;
        };
        match self.function {
            Function::Sum | Function::Average => self.sum.change(number, quantity),
            _ => self.deviation.change(number, quantity),
        }
    }
}

impl Window for Sums<'_> {
    fn enter(&mut self, place: usize) -> Result<()> {
        self.change(place, 1);
        Ok(())
    }

    fn leave(&mut self, place: usize) {
        self.change(place, -1);
    }

    fn result(&mut self, _: Range<usize>) -> Result<Datum<'static>> {
        Ok(match self.function {
            Function::Sum => self.sum.sum().into(),
            Function::Average => self.sum.average().map_or(Datum::NULL, Datum::from),
            other => self.deviation.result(*other == Function::SampleDeviation),
        })
    }
}

/// The functions that read their result straight from the window.
struct InOrder<'w> {
    function: &'w Function,
    inputs: &'w [Datum<'w>],
    limit: usize,
}

fn list_of<'d>(values: impl IntoIterator<Item = &'d Datum<'d>>) -> Result<Datum<'static>> {
    let mut list = Builder::list();
    for value in values {
        budget::push(&mut list, value.or_null())?;
    }
    Ok(list.into())
}

fn one(value: Option<&Datum<'_>>) -> Datum<'static> {
    value.map_or(Datum::NULL, |value| Datum::copy_of(value.or_null()))
}

impl Window for InOrder<'_> {
    fn enter(&mut self, _: usize) -> Result<()> {
        Ok(())
    }

    fn leave(&mut self, _: usize) {}

    fn result(&mut self, held: Range<usize>) -> Result<Datum<'static>> {
        let values = &self.inputs[held];
        match self.function {
            Function::First => Ok(one(values.first())),
            Function::Last => Ok(one(values.last())),
            Function::FirstN => list_of(values.iter().take(self.limit)),
            Function::LastN => list_of(&values[values.len().saturating_sub(self.limit)..]),
            _ => list_of(values.iter().filter(|value| value.present().is_some())),
        }
    }
}

/// The functions that need the window's values in another order.
struct Ranked<'w> {
    function: &'w Function,
    inputs: &'w [Datum<'w>],
    limit: usize,
    /// `None` for a value that the function skips.
    ranks: &'w [Option<Key>],
    held: BTreeSet<(&'w Key, usize)>,
}

fn ranks(
    accumulation: &Accumulation,
    inputs: &[Datum<'_>],
    partition: &Partition<'_>,
) -> Result<Vec<Option<Key>>> {
    if let Some(order) = &accumulation.order {
        return partition
            .rows
            .iter()
            .map(|row| order.key(row.doc.view()).map(Some))
            .collect();
    }
    let mut ranks = Vec::with_capacity(inputs.len());
    for input in inputs {
        let counts = match accumulation.function {
            Function::AddToSet => input.present().is_some(),
            Function::Median | Function::Percentiles(_) => {
                input.number().is_some_and(|number| !number.is_nan())
            }
            _ => !input.is_nullish(),
        };
        ranks.push(counts.then(|| partition.stage.context.key_of(input.view())));
    }
    Ok(ranks)
}

impl Window for Ranked<'_> {
    fn enter(&mut self, place: usize) -> Result<()> {
        if let Some(rank) = &self.ranks[place] {
            self.held.insert((rank, place));
        }
        Ok(())
    }

    fn leave(&mut self, place: usize) {
        if let Some(rank) = &self.ranks[place] {
            self.held.remove(&(rank, place));
        }
    }

    fn result(&mut self, _: Range<usize>) -> Result<Datum<'static>> {
        let mut ascending = self.held.iter().map(|(_, place)| &self.inputs[*place]);
        match self.function {
            Function::Min | Function::Top => Ok(one(ascending.next())),
            Function::Max | Function::Bottom => Ok(one(ascending.next_back())),
            Function::MinN | Function::TopN => list_of(ascending.take(self.limit)),
            Function::MaxN => list_of(ascending.rev().take(self.limit)),
            Function::BottomN => {
                let descending: Vec<_> = ascending.rev().take(self.limit).collect();
                list_of(descending.into_iter().rev())
            }
            Function::AddToSet => {
                let mut distinct = Vec::new();
                let mut next = self.held.first();
                while let Some(&(rank, place)) = next {
                    distinct.push(&self.inputs[place]);
                    next = self.held.range((rank, usize::MAX)..).next();
                }
                list_of(distinct)
            }
            percentiles => {
                let numbers: Vec<f64> = ascending
                    .filter_map(Datum::number)
                    .map(Numeric::to_f64)
                    .collect();
                Ok(percentiles.pick_ranks(&numbers))
            }
        }
    }
}

struct Covariance<'w> {
    pairs: &'w [Datum<'w>],
    is_sample: bool,
    sums: SlidingCovariance,
}

pub(super) fn covariance(
    pairs: &[Datum<'_>],
    is_sample: bool,
    windows: &[Range<usize>],
) -> Result<Column> {
    slide(
        Covariance {
            pairs,
            is_sample,
            sums: SlidingCovariance::default(),
        },
        windows,
    )
}

fn two_numbers(pair: View<'_>) -> Option<(Numeric, Numeric)> {
    match pair.items().collect::<Vec<_>>()[..] {
        [x, y] if pair.is_list() => Numeric::of(x).zip(Numeric::of(y)),
        _ => None,
    }
}

impl Window for Covariance<'_> {
    fn enter(&mut self, place: usize) -> Result<()> {
        if let Some((x, y)) = two_numbers(self.pairs[place].view()) {
            self.sums.add(x, y);
        }
        Ok(())
    }

    fn leave(&mut self, place: usize) {
        if let Some((x, y)) = two_numbers(self.pairs[place].view()) {
            self.sums.remove(x, y);
        }
    }

    fn result(&mut self, _: Range<usize>) -> Result<Datum<'static>> {
        Ok(self.sums.result(self.is_sample))
    }
}
