//! Which old item each item of a changed list is.
//!
//! A serde type shows only a list before and a list after. Editing the last item gives the same two
//! as popping it and pushing another. So where the answer decides who gets a field that the type
//! lacks, it must follow from a key, from the item being unchanged, or from its being the only one
//! that changed, before others that kept their places. Otherwise there is no answer.

use std::hash::Hash;

use foldhash::HashMap;

/// An item of the list as it was.
pub(super) struct Item<'a, T, H> {
    pub shown: &'a T,
    /// What tells it from its look-alikes, if it has more than is shown.
    pub hidden: Option<H>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Origin {
    Item(usize),
    New,
}

/// `key_of` gives every old item a key of its own, or gives none at all.
pub(super) fn origins<'a, T: Eq + Hash, H: PartialEq>(
    old: &[Item<'a, T, H>],
    new: &'a [T],
    key_of: impl Fn(&'a T) -> Option<&'a T>,
) -> Option<Vec<Origin>> {
    if let Some(found) = by_key(old, new, key_of) {
        return Some(found);
    }

    let shown: Vec<&T> = old.iter().map(|item| item.shown).collect();
    let new: Vec<&T> = new.iter().collect();
    if let Some(places) = embeddings(&new, &shown) {
        return after_removals(old, &places);
    }
    if let Some(places) = embeddings(&shown, &new) {
        return after_insertions(old, &places, new.len());
    }
    if is_one_edit_in_place(&shown, &new) {
        return Some((0..old.len()).map(Origin::Item).collect());
    }
    after_any_change(old, &new)
}

/// Whether one item, not the last, has a value that none had before, and nothing else has changed.
fn is_one_edit_in_place<T: Eq>(old: &[&T], new: &[&T]) -> bool {
    if old.len() != new.len() {
        return false;
    }
    let mut changed = (0..old.len()).filter(|&place| old[place] != new[place]);
    let (Some(place), None) = (changed.next(), changed.next()) else {
        return false;
    };

    // With a twin, the one that went could be either, and so could the one that stayed.
    let had_twin = old.iter().filter(|&&item| item == old[place]).count() > 1;
    place + 1 < old.len() && !had_twin && !old.contains(&new[place])
}

/// `None` without keys, or if two new items have one old key.
fn by_key<'a, T: Eq + Hash, H>(
    old: &[Item<'a, T, H>],
    new: &'a [T],
    key_of: impl Fn(&'a T) -> Option<&'a T>,
) -> Option<Vec<Origin>> {
    let mut places = HashMap::default();
    for (place, item) in old.iter().enumerate() {
        places.insert(key_of(item.shown)?, place);
    }

    let mut is_taken = vec![false; old.len()];
    let mut found = Vec::with_capacity(new.len());
    for item in new {
        match key_of(item).and_then(|key| places.get(key)) {
            Some(&place) if std::mem::replace(&mut is_taken[place], true) => return None,
            Some(&place) => found.push(Origin::Item(place)),
            None => found.push(Origin::New),
        }
    }
    Some(found)
}

/// If `part` is `whole` with some items left out: the first and last place that each could have.
fn embeddings<T: Eq>(part: &[&T], whole: &[&T]) -> Option<Vec<(usize, usize)>> {
    let mut places = Vec::with_capacity(part.len());
    let mut forwards = 0..whole.len();
    for item in part {
        let first = forwards.find(|&place| whole[place] == *item)?;
        places.push((first, first));
    }

    let mut backwards = (0..whole.len()).rev();
    for (item, (_, last)) in part.iter().zip(&mut places).rev() {
        *last = backwards.find(|&place| whole[place] == *item)?;
    }
    Some(places)
}

/// The old items that look alike.
struct Group {
    /// Backwards, so that they are handed out first to last.
    places: Vec<usize>,
    /// It does not matter which is which.
    is_uniform: bool,
}

fn groups<'a, T: Eq + Hash, H: PartialEq>(old: &[Item<'a, T, H>]) -> HashMap<&'a T, Group> {
    let mut groups = HashMap::default();
    for (place, item) in old.iter().enumerate().rev() {
        let group = groups.entry(item.shown).or_insert(Group {
            places: Vec::new(),
            is_uniform: true,
        });
        group.places.push(place);
        group.is_uniform &= old[group.places[0]].hidden == item.hidden;
    }
    groups
}

fn after_removals<T: Eq + Hash, H: PartialEq>(
    old: &[Item<'_, T, H>],
    places: &[(usize, usize)],
) -> Option<Vec<Origin>> {
    let groups = groups(old);
    let mut found = Vec::with_capacity(places.len());
    for &(first, last) in places {
        if first != last && !groups[old[first].shown].is_uniform {
            return None;
        }
        found.push(Origin::Item(first));
    }
    Some(found)
}

fn after_insertions<T, H>(
    old: &[Item<'_, T, H>],
    places: &[(usize, usize)],
    count: usize,
) -> Option<Vec<Origin>> {
    let mut found = vec![Origin::New; count];
    for (from, &(first, last)) in places.iter().enumerate() {
        if first != last && old[from].hidden.is_some() {
            return None;
        }
        found[first] = Origin::Item(from);
    }
    Some(found)
}

fn after_any_change<T: Eq + Hash, H: PartialEq>(
    old: &[Item<'_, T, H>],
    new: &[&T],
) -> Option<Vec<Origin>> {
    let mut groups = groups(old);
    let mut is_taken = vec![false; old.len()];
    let mut found = Vec::with_capacity(new.len());
    let mut hides = HashMap::default();

    for &item in new {
        let Some(group) = groups.get_mut(item) else {
            found.push(Origin::New);
            continue;
        };
        match group.places.pop() {
            _ if !group.is_uniform => return None,
            Some(from) => {
                is_taken[from] = true;
                hides.insert(item, old[from].hidden.is_some());
                found.push(Origin::Item(from));
            }
            // There are more of these than there were, and any of them may be the new one.
            None if hides[item] => return None,
            None => found.push(Origin::New),
        }
    }

    // An item that has gone and one that has come may be the same one, edited.
    let gone: Vec<usize> = (0..old.len()).filter(|&from| !is_taken[from]).collect();
    if found.contains(&Origin::New) && gone.iter().any(|&from| old[from].hidden.is_some()) {
        return None;
    }
    // Nothing is hidden in them, so taking it for an edit only keeps the stored types.
    if old.len() == new.len() {
        for from in gone {
            if found[from] == Origin::New {
                found[from] = Origin::Item(from);
            }
        }
    }
    Some(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each letter is an item. An old one hides its place, unless it is a capital.
    fn trace(old: &str, new: &str) -> Option<String> {
        let shown: Vec<char> = old.chars().collect();
        let new: Vec<char> = new.chars().collect();
        let items = shown.iter().enumerate().map(|(place, shown)| Item {
            shown,
            hidden: shown.is_lowercase().then_some(place),
        });

        let found = origins(&items.collect::<Vec<_>>(), &new, |_| None)?;
        let digits = found.iter().map(|origin| match origin {
            Origin::Item(place) => place.to_string(),
            Origin::New => "+".to_owned(),
        });
        Some(digits.collect())
    }

    #[test]
    fn unchanged_items_are_followed() {
        assert_eq!(trace("abc", "cab").unwrap(), "201");
        assert_eq!(trace("xax", "ax").unwrap(), "12");
        assert_eq!(trace("xxa", "xxax").unwrap(), "012+");
        assert_eq!(trace("aB", "aC").unwrap(), "01");
        assert_eq!(trace("abc", "axc").unwrap(), "012");
    }

    #[test]
    fn what_has_two_explanations_has_no_answer() {
        for (old, new) in [
            ("xx", "x"),
            ("x", "xx"),
            ("ab", "ac"),
            ("xxa", "axx"),
            ("abc", "xyc"),
            ("xxa", "yxa"),
        ] {
            assert_eq!(trace(old, new), None, "{old} to {new}");
        }
    }
}
