//! Which item of a list an item of another version of that list stands for, so that a withheld
//! value or a stamp stays with its item.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::place::Place;
use super::{Treatment, treated, ungoverned};
use crate::revision::without_marks;
use crate::value::{Identity, Key, Matching, Value, View, key_of};

pub(super) struct Pairing {
    /// For each new item, the old one that it is.
    pub origins: Vec<Option<usize>>,
    /// The items have a key, so one without a partner is certainly another item.
    pub is_by_key: bool,
    /// An old item without a partner looks just like one that has one, and withholds other values.
    pub drops_a_twin: bool,
}

impl Pairing {
    /// The old items that no new one stands for.
    pub fn unpaired(&self, old_count: usize) -> Vec<usize> {
        let mut is_paired = vec![false; old_count];
        for &origin in self.origins.iter().flatten() {
            is_paired[origin] = true;
        }
        (0..old_count).filter(|&index| !is_paired[index]).collect()
    }
}

/// Pairs by key, or else by what the items hold: first all of it, and then all that is not governed.
pub(super) fn pair_items(
    list: &Place<'_>,
    identity: &Identity,
    old: &[View<'_>],
    new: &[View<'_>],
) -> Pairing {
    let matching = Matching::new(old, new, identity);
    if matching.is_keyed {
        return Pairing {
            origins: matching.sources(),
            is_by_key: true,
            drops_a_twin: false,
        };
    }

    let mut pairing = Pairing {
        origins: vec![None; new.len()],
        is_by_key: false,
        drops_a_twin: false,
    };
    pair_equal(&mut pairing, old, new);
    let old_looks = looks(list, old);
    pair_equal(&mut pairing, &old_looks, &looks(list, new));

    let mut kept: HashMap<&Key, usize> = HashMap::default();
    for &origin in pairing.origins.iter().flatten() {
        kept.insert(&old_looks[origin], origin);
    }
    pairing.drops_a_twin = pairing.unpaired(old.len()).into_iter().any(|dropped| {
        kept.get(&old_looks[dropped]).is_some_and(|&twin| {
            without_stamps(&list.item(twin), old[twin])
                != without_stamps(&list.item(dropped), old[dropped])
        })
    });
    pairing
}

/// What each item holds beside its governed fields and its marks.
fn looks(list: &Place<'_>, items: &[View<'_>]) -> Vec<Key> {
    let mut looks = Vec::with_capacity(items.len());
    for (index, &item) in items.iter().enumerate() {
        let look = without_marks(ungoverned(&list.item(index), item).view(), None);
        looks.push(key_of(look.as_ref().map_or(View::NULL, Value::view)));
    }
    looks
}

pub(super) fn without_stamps(place: &Place<'_>, value: View<'_>) -> Value {
    treated(place, value, |slot| {
        if slot.auto.is_some() {
            Treatment::Drop
        } else {
            Treatment::Keep
        }
    })
}

/// Pairs those that are still free and equal, in order.
fn pair_equal<T: Eq + std::hash::Hash>(pairing: &mut Pairing, old: &[T], new: &[T]) {
    let mut free: HashMap<&T, VecDeque<usize>> = HashMap::default();
    for index in pairing.unpaired(old.len()) {
        free.entry(&old[index]).or_default().push_back(index);
    }
    for (origin, item) in pairing.origins.iter_mut().zip(new) {
        if origin.is_none() {
            *origin = free.get_mut(item).and_then(VecDeque::pop_front);
        }
    }
}
