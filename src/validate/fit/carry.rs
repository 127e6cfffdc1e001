//! Carries a change that was made through a serde type over to the stored value.
//!
//! The type may lack fields, and may show others less exactly than they are stored. Whatever the
//! change left alone keeps its bytes.

use super::origins::{Item, Origin, origins};
use super::{Fitter, Stored};
use crate::codec::{Given, GivenDict};
use crate::value::{Builder, Number, Step, Value, View};

/// A list was changed in a way that does not show whose hidden fields are whose.
pub(crate) struct Untraceable {
    /// The path of the list.
    pub steps: Vec<Step>,
    /// A field that its items have and the type lacks.
    pub hidden_key: Option<String>,
}

impl Untraceable {
    fn under(mut self, step: Step) -> Self {
        self.steps.insert(0, step);
        self
    }
}

impl Fitter<'_> {
    /// `stored` with the change from `before`, which is how the type saw it, to `after`.
    pub fn carried(
        &self,
        stored: View<'_>,
        before: &Given,
        after: &Given,
    ) -> Result<Value, Untraceable> {
        match (before, after) {
            _ if before == after => Ok(stored.to_value()),
            (Given::Dict(before), Given::Dict(after)) if stored.is_doc() => {
                self.carried_dict(stored, before, after)
            }
            (Given::List(before), Given::List(after)) if stored.is_list() => {
                self.carried_list(stored, before, after)
            }
            _ => Ok(self.value(after, Some(Stored::own(stored)))),
        }
    }

    fn carried_dict(
        &self,
        stored: View<'_>,
        before: &GivenDict,
        after: &GivenDict,
    ) -> Result<Value, Untraceable> {
        let mut dict = Builder::like(stored);
        for (key, value) in stored.fields() {
            let carried = match (before.fields.get(&*key), after.fields.get(&*key)) {
                (was, is) if was == is => Some(value.to_value()),
                (Some(was), Some(is @ (Given::Dict(_) | Given::List(_)))) => {
                    let carried = self.field(&*key).carried(value, was, is);
                    Some(carried.map_err(|fault| fault.under(Step::Key(key.to_string())))?)
                }
                _ => self.entry(after, &key, Some(Stored::own(value))),
            };
            if let Some(carried) = carried {
                dict.put(&*key, carried.view());
            }
        }

        // A key that only the type has, such as one with a default, is added only if it was set.
        let stored_keys: foldhash::HashSet<_> = stored.entries().map(|(key, _)| key).collect();
        for (key, value) in &after.fields {
            if !stored_keys.contains(key.as_bytes())
                && before.fields.get(key) != Some(value)
                && let Some(new) = self.entry(after, key, None)
            {
                dict.put(key, new.view());
            }
        }
        Ok(dict.finish())
    }

    fn carried_list(
        &self,
        stored: View<'_>,
        before: &[Given],
        after: &[Given],
    ) -> Result<Value, Untraceable> {
        let has_containers = stored.items().any(View::is_container);
        let aligned = if has_containers {
            self.aligned(stored, before)
        } else {
            self.in_order(stored, before)
        };
        let items = match aligned {
            Some(items) => items,
            // Scalars hide nothing.
            None if !has_containers => return Ok(self.list(after, Some(Stored::own(stored)))),
            None => {
                return Err(Untraceable {
                    steps: Vec::new(),
                    hidden_key: None,
                });
            }
        };

        let known: Vec<Item<'_, Given, View<'_>>> = std::iter::zip(before, &items)
            .map(|(shown, &whole)| Item {
                shown,
                hidden: hidden_key(whole, shown).map(|_| whole),
            })
            .collect();
        let key = self.identifying_key(before);
        let found = origins(&known, after, |item| item.field(key?)).ok_or_else(|| Untraceable {
            steps: Vec::new(),
            hidden_key: hidden_key_among(items.iter().copied(), before),
        })?;

        let mut list = Builder::like(stored);
        for (index, (item, origin)) in after.iter().zip(found).enumerate() {
            let fitter = self.item(index);
            let carried = match origin {
                Origin::Item(from) => fitter
                    .carried(items[from], &before[from], item)
                    .map_err(|fault| fault.under(Step::Index(index)))?,
                Origin::New => {
                    let neighbour = items.get(index).or(items.last()).map(|&value| Stored {
                        value,
                        is_own: false,
                    });
                    fitter.value(item, neighbour)
                }
            };
            list.push(carried.view());
        }
        Ok(list.finish())
    }

    /// The field by which the type's items can be told apart, whatever else changes in them.
    fn identifying_key(&self, items: &[Given]) -> Option<&str> {
        let declared = (self.nodes.iter()).filter_map(|&node| self.model.nodes[node].item_key());
        declared.chain(["_id"]).find(|key| {
            let mut seen = foldhash::HashSet::default();
            let mut values = items.iter().map(|item| item.field(key));
            values.all(|value| value.is_some_and(|value| !value.is_null() && seen.insert(value)))
        })
    }

    /// The stored items, if the type shows each in its place.
    fn in_order<'s>(&self, stored: View<'s>, shown: &[Given]) -> Option<Vec<View<'s>>> {
        let items: Vec<_> = stored.items().collect();
        let is_in_order = items.len() == shown.len()
            && std::iter::zip(&items, shown).all(|(&item, shown)| self.could_show(item, shown));
        is_in_order.then_some(items)
    }

    /// The stored item behind each that the type shows. A set has an order of its own.
    fn aligned<'s>(&self, stored: View<'s>, shown: &[Given]) -> Option<Vec<View<'s>>> {
        let mut left: std::collections::VecDeque<_> = stored.items().collect();
        if left.len() != shown.len() {
            return None;
        }

        let mut aligned = Vec::with_capacity(shown.len());
        for item in shown {
            match left.iter().position(|&whole| self.could_show(whole, item)) {
                Some(place) => aligned.extend(left.remove(place)),
                // The type changes values as it reads them, so only their order is left to go by.
                None => return Some(stored.items().collect()),
            }
        }
        Some(aligned)
    }

    fn could_show(&self, stored: View<'_>, shown: &Given) -> bool {
        match shown {
            Given::None => stored.is_null(),
            Given::Exact(value) => match (value.view().as_number(), stored.as_number()) {
                // The type may have an `f32`.
                (Some(Number::Double(ours)), Some(theirs)) => {
                    (ours as f32).to_bits() == (theirs.to_f64() as f32).to_bits()
                }
                (Some(ours), Some(theirs)) => ours.compare(theirs).is_eq(),
                _ => value.view() == stored,
            },
            Given::Text(text, _) => match stored.as_str() {
                Some(stored) => stored == text,
                None => {
                    let read = self.model.codec.read_like(text, stored);
                    read.is_some_and(|read| read.view() == stored)
                }
            },
            Given::List(items) => stored.is_list() && stored.items().count() == items.len(),
            Given::Dict(_) => stored.fields().all(|(key, value)| {
                let field = shown.field(&key);
                field.is_none_or(|field| self.could_show(value, field))
            }),
        }
    }
}

/// A key at any depth of `stored` that has a value, and that the type does not show.
fn hidden_key(stored: View<'_>, shown: &Given) -> Option<String> {
    match shown {
        Given::List(items) => hidden_key_among(stored.items(), items),
        Given::Dict(_) => stored
            .fields()
            .find_map(|(key, value)| match shown.field(&key) {
                Some(field) => hidden_key(value, field),
                None => (!value.is_null()).then(|| key.into_owned()),
            }),
        _ => None,
    }
}

fn hidden_key_among<'s>(stored: impl Iterator<Item = View<'s>>, shown: &[Given]) -> Option<String> {
    stored
        .zip(shown)
        .find_map(|(stored, shown)| hidden_key(stored, shown))
}
