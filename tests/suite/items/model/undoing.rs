//! What an undo must leave, worked out from the identities.

use super::shape::{Item, Kind, find, identities};

/// The lists that are right. There may be several: nothing says on which side of a later item a
/// returning one goes.
#[derive(Debug, Default)]
pub struct Expected {
    items: Vec<ExpectedItem>,
    /// Pairs of identities, of which the first must come before the second.
    order: Vec<(i32, i32)>,
}

#[derive(Debug)]
struct ExpectedItem {
    identity: i32,
    values: [i32; 2],
    parts: Expected,
}

impl From<&Item> for ExpectedItem {
    fn from(item: &Item) -> Self {
        ExpectedItem {
            identity: item.identity,
            values: item.values,
            parts: Expected::exactly(&item.parts),
        }
    }
}

impl Expected {
    fn exactly(items: &[Item]) -> Expected {
        Expected {
            items: items.iter().map(ExpectedItem::from).collect(),
            order: pairs(items),
        }
    }

    /// The list that was `seen` with its identities, if it is one of those that are right.
    pub fn recognise(&self, kind: Kind, seen: &[Item]) -> Option<Vec<Item>> {
        let mut known = Vec::new();
        (seen.len() == self.items.len() && self.extend(kind, seen, &mut known)).then_some(known)
    }

    /// Tries each identity for the next item, since twins could be either.
    fn extend(&self, kind: Kind, seen: &[Item], known: &mut Vec<Item>) -> bool {
        let Some(next) = seen.get(known.len()) else {
            return true;
        };
        for candidate in &self.items {
            let identity = candidate.identity;
            let is_free = known.iter().all(|earlier| {
                earlier.identity != identity && !self.order.contains(&(identity, earlier.identity))
            });
            let has_its_key = !kind.is_keyed() || identity == next.identity;
            if !is_free || !has_its_key || candidate.values != next.values {
                continue;
            }
            let of_parts = kind.parts().unwrap_or(kind);
            let Some(parts) = candidate.parts.recognise(of_parts, &next.parts) else {
                continue;
            };

            known.push(Item {
                identity,
                values: next.values,
                parts,
            });
            if self.extend(kind, seen, known) {
                return true;
            }
            known.pop();
        }
        false
    }
}

/// What is known of an undo apart from its result.
#[derive(Default)]
pub struct Undoing {
    /// The change was to a list without a key, or inside one.
    pub is_unkeyed: bool,
    /// A later change moved an item that this one moved, or for a while used a key that it removed.
    /// That is a clash, though there may be a way round it.
    pub is_contested: bool,
}

impl Undoing {
    /// The change led from `before` to the first of `since`, and the last of those is the present.
    /// `None` if a later change clashes with it.
    pub fn list(&mut self, kind: Kind, before: &[Item], since: &[&[Item]]) -> Option<Expected> {
        let after = since[0];
        let now = since[since.len() - 1];
        if before == after {
            return Some(Expected::exactly(now));
        }
        self.is_unkeyed |= !kind.is_keyed();

        let mut items = Vec::new();
        for item in now {
            if find(before, item.identity) == find(after, item.identity) {
                items.push(item.into());
            }
        }
        for item in after {
            match find(before, item.identity) {
                Some(earlier) if earlier == item => {}
                Some(earlier) => items.push(self.item(kind, earlier, &lives(item, since)?)?),
                None if lives(item, since)?.iter().all(|later| *later == item) => {}
                None => return None,
            }
        }
        for item in before {
            match (find(after, item.identity), find(now, item.identity)) {
                (None, None) => {
                    let mut states = since.iter();
                    self.is_contested |= states.any(|items| find(items, item.identity).is_some());
                    items.push(item.into());
                }
                (None, Some(_)) => return None,
                (Some(_), _) => {}
            }
        }

        let order = self.order(before, since);
        Some(Expected { items, order })
    }

    fn item(&mut self, kind: Kind, before: &Item, since: &[&Item]) -> Option<ExpectedItem> {
        let mut values = since[since.len() - 1].values;
        for (field, value) in values.iter_mut().enumerate() {
            let written = since[0].values[field];
            if written == before.values[field] {
                continue;
            }
            if since.iter().any(|later| later.values[field] != written) {
                return None;
            }
            *value = before.values[field];
        }

        let parts: Vec<_> = since.iter().map(|later| &later.parts[..]).collect();
        Some(ExpectedItem {
            identity: before.identity,
            values,
            parts: self.list(kind.parts().unwrap_or(kind), &before.parts, &parts)?,
        })
    }

    fn order(&mut self, before: &[Item], since: &[&[Item]]) -> Vec<(i32, i32)> {
        let after = since[0];
        let now = since[since.len() - 1];
        let ours = reordered(before, after);
        let mut theirs = Vec::new();
        let mut steady = Vec::new();
        for (index, state) in since.iter().enumerate() {
            steady = state.to_vec();
            steady.retain(|item| lives(item, &since[..=index]).is_some());
            theirs.extend(reordered(after, &steady));
        }
        self.is_contested |= ours.iter().any(|identity| theirs.contains(identity));

        // What the change did not reorder stays as it is.
        let mut order = pairs(now);
        order.retain(|(first, second)| !ours.contains(first) && !ours.contains(second));

        // If nobody reordered anything since, the old order is back.
        if theirs.is_empty() {
            let mut placed = before.to_vec();
            placed.retain(|item| {
                find(after, item.identity).is_none() || find(&steady, item.identity).is_some()
            });
            order.extend(pairs(&placed));
        }
        order
    }
}

/// The item in each of the `states`. `None` if it was ever missing.
fn lives<'a>(item: &Item, states: &[&'a [Item]]) -> Option<Vec<&'a Item>> {
    states
        .iter()
        .map(|items| find(items, item.identity))
        .collect()
}

/// Each identity with each that comes after it.
fn pairs(items: &[Item]) -> Vec<(i32, i32)> {
    let identities = identities(items);
    let mut pairs = Vec::new();
    for (index, &first) in identities.iter().enumerate() {
        pairs.extend(
            identities[index + 1..]
                .iter()
                .map(|&second| (first, second)),
        );
    }
    pairs
}

/// The identities that changed places with some other.
fn reordered(old: &[Item], new: &[Item]) -> Vec<i32> {
    let new = pairs(new);
    let mut swapped = pairs(old);
    swapped.retain(|&(first, second)| new.contains(&(second, first)));
    swapped.into_iter().flat_map(<[i32; 2]>::from).collect()
}
