//! Random changes to lists, and which of them two states can show.

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::shape::{Item, Kind, find, identities, look_alike};

/// So few that a key which was removed soon comes back, and that items are often equal.
pub const KEYS: i32 = 7;
const VALUES: i32 = 3;
const LONGEST: usize = 5;

pub struct Generator {
    pub random: StdRng,
    last_number: i32,
}

impl Generator {
    pub fn new(seed: u64) -> Generator {
        Generator {
            random: StdRng::seed_from_u64(seed),
            last_number: 100,
        }
    }

    /// A number that no identity or value has been.
    fn fresh(&mut self) -> i32 {
        self.last_number += 1;
        self.last_number
    }

    fn value(&mut self) -> i32 {
        self.random.random_range(0..VALUES)
    }

    pub fn list(&mut self, kind: Kind, length: usize) -> Vec<Item> {
        let mut items = Vec::new();
        for _ in 0..length {
            let item = self.item(kind, &items);
            items.push(item);
        }
        items
    }

    fn item(&mut self, kind: Kind, beside: &[Item]) -> Item {
        let length = self.random.random_range(0..3);
        let parts = kind.parts().map(|parts| self.list(parts, length));
        Item {
            identity: self.identity(kind, beside),
            values: [self.value(), self.value()],
            parts: parts.unwrap_or_default(),
        }
    }

    fn identity(&mut self, kind: Kind, beside: &[Item]) -> i32 {
        if !kind.is_keyed() {
            return self.fresh();
        }
        loop {
            let key = self.random.random_range(0..KEYS);
            if find(beside, key).is_none() {
                return key;
            }
        }
    }

    /// What one save does to `items`. `None` if it would look like another, plainer change.
    pub fn change(&mut self, kind: Kind, old: &[Item]) -> Option<Vec<Item>> {
        let mut items = old.to_vec();
        if let Some(parts) = kind.parts()
            && !items.is_empty()
            && self.random.random_ratio(1, 4)
        {
            let index = self.random.random_range(0..items.len());
            items[index].parts = self.change(parts, &old[index].parts)?;
            return Some(items);
        }

        if self.random.random_ratio(3, 4) {
            self.one_step(kind, &mut items);
        } else if kind.is_keyed() {
            for _ in 0..3 {
                self.one_step(kind, &mut items);
            }
            // A key that goes and comes in one save never left, and nor did its unkeyed parts.
            for item in &mut items {
                if let Some(earlier) = find(old, item.identity) {
                    item.parts = earlier.parts.clone();
                }
            }
        } else {
            self.rearrange_and_edit(&mut items);
            if has_a_plainer_account(kind, old, &items) {
                return None;
            }
        }
        (!look_alike(kind, old, &items)).then_some(items)
    }

    fn one_step(&mut self, kind: Kind, items: &mut Vec<Item>) {
        let count = items.len();
        let place = self.random.random_range(0..=count);
        let one = self.random.random_range(0..count.max(1));
        let other = self.random.random_range(0..count.max(1));
        let field = self.random.random_range(0..2);

        match self.random.random_range(0..12) {
            choice if count == 0 || choice < 2 && count < LONGEST => {
                let item = self.item(kind, items);
                items.insert(place, item);
            }
            2 if count < LONGEST => {
                let twin = Item {
                    identity: self.identity(kind, items),
                    ..items[one].clone()
                };
                items.insert(place, twin);
            }
            0..4 => drop(items.remove(one)),
            4..7 => self.rearrange(items),
            7 => items[one].values = items[other].values,
            _ => items[one].values[field] = self.value(),
        }
    }

    fn rearrange(&mut self, items: &mut Vec<Item>) {
        let from = self.random.random_range(0..items.len());
        let to = self.random.random_range(0..items.len());
        match self.random.random_range(0..5) {
            0 => items.sort_by_key(|item| item.values),
            1 => items.shuffle(&mut self.random),
            2 => items.swap(from, to),
            _ => {
                let item = items.remove(from);
                items.insert(to, item);
            }
        }
    }

    /// The new values are fresh. If they could be another item's, any two states would have many accounts.
    fn rearrange_and_edit(&mut self, items: &mut Vec<Item>) {
        if items.is_empty() {
            return;
        }
        let one = self.random.random_range(0..items.len());
        match self.random.random_range(0..3) {
            0 => self.rearrange(items),
            1 => drop(items.remove(one)),
            _ => {}
        }
        for item in items {
            if self.random.random() {
                item.values[self.random.random_range(0..2)] = self.fresh();
            }
        }
    }

    /// Gives `new`, which an undo or a revert made of `old`, the identities that it has from now
    /// on. Returns whether its two states show what happened to each item without a key.
    pub fn settle(&mut self, kind: Kind, old: &[Item], new: &mut Vec<Item>) -> bool {
        if !kind.is_keyed() && look_alike(kind, old, new) {
            *new = old.to_vec();
            return true;
        }

        let mut is_plain = kind.is_keyed() || is_one_plain_step(old, new);
        for item in new {
            match (find(old, item.identity), kind.parts()) {
                (Some(earlier), Some(parts)) => {
                    is_plain &= self.settle(parts, &earlier.parts, &mut item.parts);
                }
                (None, _) if !kind.is_keyed() => item.identity = self.fresh(),
                _ => {}
            }
        }
        is_plain
    }
}

/// Whether one item was edited, or items were only moved, only added or only removed.
fn is_one_plain_step(old: &[Item], new: &[Item]) -> bool {
    if identities(old) == identities(new) {
        return old.iter().zip(new).filter(|(old, new)| old != new).count() <= 1;
    }
    if old.len() == new.len() {
        return new.iter().all(|item| old.contains(item));
    }
    is_part_of(old, new) || is_part_of(new, old)
}

/// Whether an edit of one item would give the same list. Coconut must follow that, and so takes it for one.
fn has_a_plainer_account(kind: Kind, old: &[Item], new: &[Item]) -> bool {
    let pairs = old.chunks(1).zip(new.chunks(1));
    let differing = pairs.filter(|(old, new)| !look_alike(kind, old, new));
    old.len() == new.len() && differing.count() <= 1 && identities(old) != identities(new)
}

fn is_part_of(short: &[Item], long: &[Item]) -> bool {
    let mut rest = long.iter();
    short.iter().all(|item| rest.any(|other| item == other))
}
