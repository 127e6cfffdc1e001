//! What can still be said of an item when it is unclear which earlier one it is.

use std::borrow::Cow;
use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use foldhash::{HashMap, HashSet};

use super::{Provenance, Stamp};
use crate::value::{Step, View};

/// The provenance of `value` as far as all the `candidates` say the same, and in `doubt` elsewhere.
pub(super) fn agreed(candidates: &[&Provenance], value: View<'_>, doubt: Stamp) -> Provenance {
    let first = candidates[0].changed;
    let is_agreed = candidates
        .iter()
        .all(|provenance| provenance.changed == first);
    Provenance::of_parts(
        value,
        if is_agreed { first } else { doubt },
        |step, part| {
            let children: Vec<_> = candidates
                .iter()
                .map(|provenance| provenance.child(step))
                .collect();
            let children: Vec<&Provenance> = children.iter().map(Cow::as_ref).collect();
            agreed(&children, part, doubt)
        },
    )
}

/// A hash of the keys that lead from an item to a value in it. A collision can only add doubt.
type Place = u64;
const ITEM: Place = 0;

fn place_of(key: &str, within: Place) -> Place {
    FixedState::default().hash_one((within, key))
}

/// Every value in the items that a new item may be an edit of.
pub(super) struct Suspects<'a>(HashMap<Place, HashSet<View<'a>>>);

impl<'a> Suspects<'a> {
    pub fn new(items: impl Iterator<Item = View<'a>>) -> Self {
        let mut suspects = Suspects(HashMap::default());
        for item in items {
            suspects.add(item, ITEM);
        }
        suspects
    }

    fn add(&mut self, value: View<'a>, place: Place) {
        self.0.entry(place).or_default().insert(value);
        for (key, child) in value.fields() {
            let place = if value.is_list() {
                place
            } else {
                place_of(&key, place)
            };
            self.add(child, place);
        }
    }

    /// The provenance of an `item` that `version` left, and that may be any of these or none.
    pub fn of_item(&self, item: View<'_>, version: u64) -> Provenance {
        self.provenance(item, ITEM, version)
    }

    /// A value that no suspect had was written by `version`, whichever item this is.
    fn provenance(&self, value: View<'_>, place: Place, version: u64) -> Provenance {
        let was_there = self
            .0
            .get(&place)
            .is_some_and(|values| values.contains(&value));
        let stamp = if was_there {
            Stamp::Doubt(version)
        } else {
            Stamp::Version(version)
        };
        Provenance::of_parts(value, stamp, |step, part| match step {
            Step::Key(key) => self.provenance(part, place_of(key, place), version),
            Step::Index(_) => self.provenance(part, place, version),
        })
    }
}
