//! Functions that make one value of many, for groups, windows and expressions.

mod spec;

use std::cmp::Ordering;
use std::collections::{BTreeMap, HashSet, VecDeque};
use std::sync::Arc;

use indexmap::IndexMap;

pub(super) use spec::Accumulation;

use super::budget::check_size;
use super::datum::Datum;
use super::error::{Result, invalid, require};
use super::number::{Numeric, Total};
use super::operand::{self, collated_key, wrong};
use crate::value::{Builder, Collator, Key, Value, View, compare_with};

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Function {
    Sum,
    Average,
    PopulationDeviation,
    SampleDeviation,
    Min,
    Max,
    First,
    Last,
    Push,
    AddToSet,
    Merge,
    FirstN,
    LastN,
    MinN,
    MaxN,
    Top,
    Bottom,
    TopN,
    BottomN,
    Median,
    /// Each from 0 to 1.
    Percentiles(Arc<[f64]>),
}

/// What a function remembers of the values so far.
#[derive(Debug, Clone)]
pub(super) struct Accumulator {
    function: Function,
    /// The `n` of the functions that have one.
    limit: usize,
    state: State,
    bytes: usize,
}

#[derive(Debug, Clone)]
enum State {
    Total(Total),
    /// Welford's method.
    Spread {
        count: f64,
        mean: f64,
        squares: f64,
    },
    One(Option<Datum<'static>>),
    Items(VecDeque<Value>),
    Set(Vec<Value>, HashSet<Key>),
    Fields(IndexMap<Vec<u8>, Value>),
    /// By rank, then by arrival.
    Ranked {
        kept: BTreeMap<(Key, u64), Value>,
        arrived: u64,
    },
    Numbers(Vec<f64>),
}

/// Reads the `n` of a function.
pub(super) fn count(name: &str, value: &Datum<'_>) -> Result<usize> {
    let count = value
        .number()
        .and_then(Numeric::to_exact_int)
        .filter(|&count| count > 0);
    let count = count.ok_or_else(|| wrong(name, "a whole number above 0 for `n`", value.view()))?;
    Ok(usize::try_from(count).unwrap_or(usize::MAX))
}

impl Function {
    /// Without `fractions` it is the median.
    pub fn percentiles(
        name: &str,
        method: View<'_>,
        fractions: Option<View<'_>>,
    ) -> Result<Function> {
        require!(
            method.as_str() == Some("approximate"),
            "the `method` of `{name}` must be \"approximate\""
        );
        let Some(fractions) = fractions else {
            return Ok(Function::Median);
        };

        let mut numbers = Vec::new();
        for item in operand::list("p", fractions)?.items() {
            let number = Numeric::of(item)
                .map(Numeric::to_f64)
                .filter(|number| (0.0..=1.0).contains(number));
            numbers.push(number.ok_or_else(|| wrong("p", "numbers from 0 to 1", item))?);
        }
        require!(!numbers.is_empty(), "`p` needs at least one number");
        Ok(Function::Percentiles(numbers.into()))
    }

    /// The result of `$median` or `$percentile`: each is one of the ascending numbers.
    pub fn pick_ranks(&self, ascending: &[f64]) -> Datum<'static> {
        let Function::Percentiles(fractions) = self else {
            return at_fraction(ascending, 0.5);
        };
        let mut list = Builder::list();
        for &fraction in fractions.iter() {
            list.push(at_fraction(ascending, fraction).view());
        }
        list.into()
    }
}

fn at_fraction(ascending: &[f64], fraction: f64) -> Datum<'static> {
    let rank = (ascending.len() as f64 * fraction).ceil() as usize;
    ascending
        .get(rank.saturating_sub(1))
        .map_or(Datum::NULL, |&number| number.into())
}

fn cost(value: &Value) -> usize {
    value.bytes.len() + size_of::<Value>()
}

impl Accumulator {
    pub fn new(function: &Function, limit: usize) -> Accumulator {
        use Function::*;
        let state = match function {
            Sum | Average => State::Total(Total::default()),
            PopulationDeviation | SampleDeviation => State::Spread {
                count: 0.0,
                mean: 0.0,
                squares: 0.0,
            },
            Min | Max | First | Last => State::One(None),
            Push | FirstN | LastN => State::Items(VecDeque::new()),
            AddToSet => State::Set(Vec::new(), HashSet::new()),
            Merge => State::Fields(IndexMap::new()),
            MinN | MaxN | Top | Bottom | TopN | BottomN => State::Ranked {
                kept: BTreeMap::new(),
                arrived: 0,
            },
            Median | Percentiles(_) => State::Numbers(Vec::new()),
        };
        Accumulator {
            function: function.clone(),
            limit,
            state,
            bytes: 0,
        }
    }

    /// The memory that it holds on the heap.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// A function skips what it has no use for, as `$sum` does text.
    pub fn add(&mut self, value: &Datum<'_>, collator: Option<&Collator>) -> Result<()> {
        match &mut self.state {
            State::Total(total) => {
                if let Some(number) = value.number() {
                    total.add(number);
                }
            }
            State::Spread {
                count,
                mean,
                squares,
            } => {
                if let Some(number) = value.number().map(Numeric::to_f64) {
                    *count += 1.0;
                    let distance = number - *mean;
                    if distance != 0.0 {
                        *mean += distance / *count;
                        *squares += distance * (number - *mean);
                    }
                }
            }
            State::One(kept) => {
                if replaces(&self.function, value, kept.as_ref(), collator) {
                    self.bytes = value.view().bytes.len();
                    *kept = Some(Datum::copy_of(value.or_null()));
                }
            }
            State::Items(items) => {
                let is_wanted = match self.function {
                    Function::Push => value.present().is_some(),
                    Function::FirstN => items.len() < self.limit,
                    _ => true,
                };
                if is_wanted {
                    let item = value.or_null().to_value();
                    self.bytes += cost(&item);
                    items.push_back(item);
                }
                if self.function == Function::LastN && items.len() > self.limit {
                    self.bytes -= items.pop_front().as_ref().map_or(0, cost);
                }
            }
            State::Set(items, seen) => {
                if let Some(item) = value.present()
                    && seen.insert(collated_key(item, collator))
                {
                    let item = item.to_value();
                    self.bytes += cost(&item);
                    items.push(item);
                }
            }
            State::Fields(fields) => {
                if !value.view().is_doc() && !value.is_nullish() {
                    return Err(wrong("$mergeObjects", "dicts", value.view()));
                }
                for (key, field) in value.view().entries() {
                    self.bytes += key.len() + field.bytes.len();
                    if let Some(old) = fields.insert(key.to_vec(), field.to_value()) {
                        self.bytes -= key.len() + old.bytes.len();
                    }
                }
            }
            State::Ranked { .. } if value.is_nullish() => {}
            State::Ranked { .. } => {
                return self.add_ranked(collated_key(value.view(), collator), value);
            }
            State::Numbers(numbers) => {
                if let Some(number) = value.number().filter(|number| !number.is_nan()) {
                    self.bytes += size_of::<f64>();
                    numbers.push(number.to_f64());
                }
            }
        }
        check_size(self.bytes)
    }

    /// For the functions that keep the values of the least or the greatest rank.
    pub fn add_ranked(&mut self, rank: Key, value: &Datum<'_>) -> Result<()> {
        let State::Ranked { kept, arrived } = &mut self.state else {
            return Err(invalid!("this accumulator has no order"));
        };
        let value = value.or_null().to_value();
        self.bytes += cost(&value);
        *arrived += 1;
        kept.insert((rank, *arrived), value);

        if kept.len() > self.limit {
            let keeps_least = matches!(
                self.function,
                Function::MinN | Function::Top | Function::TopN
            );
            let dropped = if keeps_least {
                kept.pop_last()
            } else {
                kept.pop_first()
            };
            self.bytes -= dropped.map_or(0, |(_, value)| cost(&value));
        }
        check_size(self.bytes)
    }

    /// MongoDB rounds a sum once more at the end, but only in a `$group` whose `_id` is not constant.
    pub fn settle(&mut self) {
        if let State::Total(total) = &mut self.state {
            total.settle();
        }
    }

    pub fn result(&mut self) -> Datum<'static> {
        match &mut self.state {
            State::Total(total) if self.function == Function::Sum => total.sum().into(),
            State::Total(total) => total.average().map_or(Datum::NULL, Datum::from),
            State::Spread { count, squares, .. } => {
                let freedom = if self.function == Function::SampleDeviation {
                    *count - 1.0
                } else {
                    *count
                };
                if freedom > 0.0 {
                    (*squares / freedom).sqrt().into()
                } else {
                    Datum::NULL
                }
            }
            State::One(kept) => kept.clone().unwrap_or(Datum::NULL),
            State::Items(items) => Value::list(items.iter().map(Value::view)).into(),
            State::Set(items, _) => Value::list(items.iter().map(Value::view)).into(),
            State::Fields(fields) => {
                Value::from_entries(fields.iter().map(|(key, value)| (key, value.view()))).into()
            }
            State::Ranked { kept, .. } => {
                let mut values = kept.values().map(Value::view);
                match self.function {
                    Function::Top | Function::Bottom => {
                        values.next().map_or(Datum::NULL, Datum::copy_of)
                    }
                    Function::MaxN => Value::list(values.rev()).into(),
                    _ => Value::list(values).into(),
                }
            }
            State::Numbers(numbers) => {
                // This sort is quick on what is nearly in order, as it is when a window asks again.
                numbers.sort_by(f64::total_cmp);
                self.function.pick_ranks(numbers)
            }
        }
    }
}

/// Whether a function that keeps one value takes this one in its place.
fn replaces(
    function: &Function,
    value: &Datum<'_>,
    kept: Option<&Datum<'_>>,
    collator: Option<&Collator>,
) -> bool {
    let better = match function {
        Function::First => return kept.is_none(),
        Function::Min => Ordering::Less,
        Function::Max => Ordering::Greater,
        _ => return true,
    };
    !value.is_nullish()
        && kept.is_none_or(|kept| compare_with(value.view(), kept.view(), collator) == better)
}
