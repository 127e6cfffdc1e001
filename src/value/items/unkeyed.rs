//! Pairs the items of a list that has no key.
//!
//! Two states never prove what happened between them: any list can be had from any other by edits
//! in place. So "certain" means that one plain account fits and no other does. The accounts are
//! tried from the plainest on, and whatever they leave open is reported as in doubt.

use std::hash::{BuildHasher, Hash, Hasher};

use foldhash::fast::FixedState;
use foldhash::{HashMap, HashSet};
use indexmap::IndexMap;

use super::{Matching, Origin, Twins};
use crate::value::{View, same};

impl Matching {
    pub(super) fn pair_without_keys(&mut self, old: &[View<'_>], new: &[View<'_>]) {
        let shared = old.len().min(new.len());
        let (equal, differing): (Vec<usize>, Vec<usize>) =
            (0..shared).partition(|&index| same(old[index], new[index]));

        // One item was edited, and nothing else happened.
        if old.len() == new.len() && differing.len() <= 1 {
            return self.pair_in_place(0..shared);
        }

        // Items were only added, or only removed.
        if old.len() < new.len()
            && let Some(places) = embed(old, new)
        {
            for (from, to) in places {
                self.origins[to] = Origin::Same(from);
            }
            return self.pair_the_rest_by_content(old, new);
        }
        if new.len() < old.len()
            && let Some(places) = embed(new, old)
        {
            for (to, from) in places {
                self.origins[to] = Origin::Same(from);
            }
            return self.pair_the_rest_by_content(old, new);
        }

        // No item turns up whole in another place, so those that are equal stood still.
        let old_changed: Vec<usize> = differing.iter().copied().chain(shared..old.len()).collect();
        let new_changed: Vec<usize> = differing.iter().copied().chain(shared..new.len()).collect();
        let gone: HashSet<_> = old_changed.iter().map(|&from| Content(old[from])).collect();
        let arrivals = new_changed
            .iter()
            .filter(|&&to| gone.contains(&Content(new[to])))
            .count();
        let has_twin = find_twins(old);
        if arrivals == 0 {
            self.pair_in_place(equal.into_iter().filter(|&index| !has_twin[index]));
            let evidence = Evidence::new(old, new, &old_changed, &new_changed);
            let edited = differing
                .into_iter()
                .filter(|&index| !has_twin[index] && evidence.is_edit(old[index], new[index]));
            self.pair_in_place(edited);
            return self.pair_the_rest_by_content(old, new);
        }

        // Edits in place can give one item the contents that another had, and so look like a shift.
        let strangers = differing.len().saturating_sub(arrivals);
        if old.len() == new.len()
            && strangers > 0
            && edits_fit_as_well(old, new, &differing, strangers)
        {
            let (mut unclear, still): (Vec<_>, Vec<_>) =
                equal.into_iter().partition(|&index| has_twin[index]);
            self.pair_in_place(still);
            unclear.extend(differing);
            return self.doubt(unclear.clone(), &unclear);
        }
        self.pair_the_rest_by_content(old, new);
    }

    /// Among the items that are not paired yet, one that is equal to just one other is that one.
    pub(super) fn pair_the_rest_by_content(&mut self, old: &[View<'_>], new: &[View<'_>]) {
        let mut groups: IndexMap<Content<'_>, Twins, foldhash::fast::RandomState> =
            IndexMap::default();
        for (from, destination) in self.destinations(old.len()).into_iter().enumerate() {
            if destination.is_none() {
                groups.entry(Content(old[from])).or_default().old.push(from);
            }
        }
        let mut strangers = Vec::new();
        for (to, &origin) in self.origins.iter().enumerate() {
            if origin == Origin::Added {
                match groups.get_mut(&Content(new[to])) {
                    Some(group) => group.new.push(to),
                    None => strangers.push(to),
                }
            }
        }

        let mut unaccounted = Vec::new();
        for group in groups.into_values() {
            if group.old.len() > group.new.len() {
                unaccounted.extend(&group.old);
            }
            match (&group.old[..], &group.new[..]) {
                (_, []) => {}
                (&[from], &[to]) => self.origins[to] = Origin::Same(from),
                _ => {
                    for &to in &group.new {
                        self.origins[to] = Origin::Twin(self.twins.len());
                    }
                    self.twins.push(group);
                }
            }
        }
        self.doubt(unaccounted, &strangers);
    }

    /// Where some items went and others came, each that came may be one that went, edited.
    fn doubt(&mut self, went: Vec<usize>, came: &[usize]) {
        if went.is_empty() || came.is_empty() {
            return;
        }
        for &to in came {
            self.origins[to] = Origin::Unknown;
        }
        self.suspects = went;
    }
}

/// For each item, whether it is a container that equals another. Once a revision does several things
/// to a list, the place of such an item says nothing of which it is.
fn find_twins(items: &[View<'_>]) -> Vec<bool> {
    let mut has_twin = vec![false; items.len()];
    let mut seen = HashMap::default();
    for (index, &item) in items.iter().enumerate() {
        if item.is_container()
            && let Some(earlier) = seen.insert(Content(item), index)
        {
            has_twin[earlier] = true;
            has_twin[index] = true;
        }
    }
    has_twin
}

/// If `long` is `short` with items added, the pairs of indexes that every way of adding them shares.
fn embed(short: &[View<'_>], long: &[View<'_>]) -> Option<Vec<(usize, usize)>> {
    let mut free = 0..long.len();
    let mut earliest = Vec::with_capacity(short.len());
    for &item in short {
        earliest.push(free.find(|&place| same(item, long[place]))?);
    }

    // An item's place is certain where the earliest that it could take is also the latest.
    let mut free = 0..long.len();
    let mut certain = Vec::with_capacity(short.len());
    for (index, &item) in short.iter().enumerate().rev() {
        let latest = free.rfind(|&place| same(item, long[place]))?;
        if latest == earliest[index] {
            certain.push((index, latest));
        }
    }
    Some(certain)
}

/// A field of an item, with its value.
type Fact<'a> = (&'a [u8], Content<'a>);

fn facts(item: View<'_>) -> HashSet<Fact<'_>> {
    item.entries()
        .map(|(key, value)| (key, Content(value)))
        .collect()
}

/// What the fields of the changed items say about whether each stayed in its place.
#[derive(Default)]
struct Evidence<'a> {
    /// The facts that some position no longer has, and those that some position has newly.
    lost: HashSet<Fact<'a>>,
    gained: HashSet<Fact<'a>>,
    /// At how many positions each fact held on both sides.
    kept: HashMap<Fact<'a>, usize>,
}

impl<'a> Evidence<'a> {
    fn new(
        old: &[View<'a>],
        new: &[View<'a>],
        old_changed: &[usize],
        new_changed: &[usize],
    ) -> Self {
        let mut evidence = Evidence::default();
        let positions = if old.len() > new.len() {
            old_changed
        } else {
            new_changed
        };
        for &index in positions {
            let before = old.get(index).copied().map(facts).unwrap_or_default();
            let after = new.get(index).copied().map(facts).unwrap_or_default();
            evidence.lost.extend(before.difference(&after));
            evidence.gained.extend(after.difference(&before));
            for &fact in before.intersection(&after) {
                *evidence.kept.entry(fact).or_default() += 1;
            }
        }
        evidence
    }

    /// Whether two items at one position are one item: it keeps a value that sets it apart, and
    /// trades none with another position. A list that is sorted and renumbered keeps its numbers in
    /// place, but trades the rest.
    fn is_edit(&self, old: View<'a>, new: View<'a>) -> bool {
        // A scalar has no parts to carry along, so nothing rests on which one it was.
        if !old.is_container() || !new.is_container() {
            return true;
        }
        let before = facts(old);
        let after = facts(new);
        let keeps_its_own = before.intersection(&after).any(|fact| {
            self.kept.get(fact) == Some(&1)
                && !self.lost.contains(fact)
                && !self.gained.contains(fact)
        });
        let gives = before
            .difference(&after)
            .any(|fact| self.gained.contains(fact));
        let takes = after
            .difference(&before)
            .any(|fact| self.lost.contains(fact));
        keeps_its_own && !gives && !takes
    }
}

/// Whether edits at the `differing` positions are as plain an account as a shift in which so many
/// `strangers` took the place of as many others.
fn edits_fit_as_well(
    old: &[View<'_>],
    new: &[View<'_>],
    differing: &[usize],
    strangers: usize,
) -> bool {
    let mut edits = Vec::new();
    for &index in differing {
        if old[index].is_container() {
            for (key, value) in facts(new[index]).difference(&facts(old[index])) {
                edits.push((old[index].get(key), value.0));
            }
        } else {
            edits.push((Some(old[index]), new[index]));
        }
    }

    // One update that adds to every item makes [2, 3, 4] of [1, 2, 3].
    let first_step = edits.first().and_then(|&(old, new)| increment(old, new));
    let is_one_increment = first_step.is_some()
        && edits
            .iter()
            .all(|&(old, new)| increment(old, new) == first_step);

    let are_containers = differing.iter().all(|&index| old[index].is_container());
    is_one_increment || are_containers && edits.len() <= 2 * strangers
}

fn increment(old: Option<View<'_>>, new: View<'_>) -> Option<f64> {
    Some(new.as_number()?.to_f64() - old?.as_number()?.to_f64())
}

/// A value that equals another whatever the order of their keys.
#[derive(Clone, Copy)]
pub(crate) struct Content<'a>(pub View<'a>);

impl PartialEq for Content<'_> {
    fn eq(&self, other: &Self) -> bool {
        same(self.0, other.0)
    }
}

impl Eq for Content<'_> {}

impl Hash for Content<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        if !self.0.is_container() {
            return self.0.hash(state);
        }
        // A sum has no order. A list's keys are its indexes, so its order still counts.
        let mut sum: u64 = 0;
        for (key, child) in self.0.entries() {
            sum = sum.wrapping_add(FixedState::default().hash_one((key, Content(child))));
        }
        state.write_u64(sum);
    }
}

#[cfg(test)]
mod tests {
    use bson::{Bson, bson};

    use super::Origin::{self, *};
    use crate::value::items::tests::matching;

    fn origins(old: Bson, new: Bson) -> Vec<Origin> {
        matching(old, new).origins
    }

    #[test]
    fn an_edit_of_one_item_is_followed_even_among_twins() {
        let found = origins(
            bson!([{ "n": 1 }, { "n": 2 }]),
            bson!([{ "n": 2 }, { "n": 2 }]),
        );
        assert_eq!(found, [Same(0), Same(1)]);
    }

    #[test]
    fn a_sort_is_followed_but_for_twins() {
        let found = origins(
            bson!([{ "a": 3, "b": 0 }, "twin", 1, "twin"]),
            bson!([1, { "b": 0, "a": 3 }, "twin", "twin"]),
        );
        assert_eq!(found, [Same(2), Same(0), Twin(0), Twin(0)]);
    }

    #[test]
    fn a_twin_is_in_doubt_only_where_it_could_be_either() {
        assert_eq!(
            origins(bson!(["a", "b"]), bson!(["a", "b", "a"])),
            [Same(0), Same(1), Added]
        );
        assert_eq!(
            origins(bson!(["a", "b"]), bson!(["a", "b", "b"])),
            [Same(0), Twin(0), Twin(0)]
        );
        assert_eq!(
            origins(bson!(["a", "a", "b"]), bson!(["a", "b"])),
            [Twin(0), Same(2)]
        );
    }

    #[test]
    fn edits_of_many_items_are_followed_while_each_keeps_something_of_its_own() {
        let old = bson!([{ "sku": "a", "done": false }, { "sku": "b", "done": false }]);
        let done = bson!([{ "sku": "a", "done": true }, { "sku": "b", "done": true }]);
        let others = bson!([{ "sku": "x", "done": false }, { "sku": "y", "done": false }]);
        assert_eq!(origins(old.clone(), done), [Same(0), Same(1)]);
        assert_eq!(origins(old, others), [Unknown, Unknown]);
    }

    #[test]
    fn a_twin_that_seems_to_stand_still_among_several_edits_may_not_have() {
        let found = origins(
            bson!([{ "a": 0, "b": 0 }, { "a": 0, "b": 0 }, { "a": 0, "b": 0 }]),
            bson!([{ "a": 1, "b": 0 }, { "a": 0, "b": 0 }, { "a": 0, "b": 2 }]),
        );
        assert_eq!(found, [Unknown, Twin(0), Unknown]);
        assert_eq!(
            origins(bson!([0, 0, 0]), bson!([1, 0, 2])),
            [0, 1, 2].map(Same)
        );
    }

    #[test]
    fn a_sort_that_renumbers_is_in_doubt() {
        let found = origins(
            bson!([{ "sku": "a", "rank": 1 }, { "sku": "b", "rank": 2 }]),
            bson!([{ "sku": "b", "rank": 1 }, { "sku": "a", "rank": 2 }]),
        );
        assert_eq!(found, [Unknown, Unknown]);
    }

    #[test]
    fn an_item_that_moves_and_changes_at_once_is_in_doubt() {
        let found = matching(
            bson!([{ "sku": "a", "n": 1 }, { "sku": "b", "n": 5 }]),
            bson!([{ "sku": "b", "n": 5 }, { "sku": "a", "n": 2 }]),
        );
        assert_eq!(found.origins, [Same(1), Unknown]);
        assert_eq!(found.suspects, [0]);
    }

    #[test]
    fn an_increment_is_not_taken_for_a_shift() {
        assert_eq!(origins(bson!([1, 2, 3]), bson!([2, 3, 4])), [Unknown; 3]);
        assert_eq!(
            origins(bson!([1, 5, 3]), bson!([5, 3, 4])),
            [Same(1), Same(2), Unknown]
        );
    }
}
