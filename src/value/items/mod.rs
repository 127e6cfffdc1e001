//! Which item of a list became which.
//!
//! A stored edit names positions, and positions say nothing of identity: a sort is stored as the
//! shortest way from one list to the other. So identity is worked out here from the two states of a
//! list, when it is asked for. That serves history of any age, and a key that is declared later.

mod differences;
mod moves;
mod unkeyed;

use foldhash::HashMap;

use super::{Edit, Key, Path, Step, View, key_of};
pub(crate) use differences::{Difference, Move, differences};
pub(crate) use moves::find_moved;
pub(crate) use unkeyed::Content;

/// What tells the items of one list apart.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Identity {
    /// An item is whatever stands at its position, as in a tuple.
    Position,
    /// The value at this path in each item, if all have one of their own. Otherwise their contents.
    Key(Path),
}

impl Default for Identity {
    fn default() -> Self {
        Identity::Key(Path::from_iter(["_id"]))
    }
}

impl Identity {
    /// Whether the item that `edit` is at or inside is certain to be there afterwards, as itself.
    /// Its list is `depth` steps deep.
    pub fn is_kept_by(&self, edit: &Edit, depth: usize) -> bool {
        let inside = &edit.path[depth + 1..];
        if inside.is_empty() && edit.shifts_a_list() {
            return false;
        }
        let Identity::Key(key) = self else {
            return true;
        };

        if let ([], Some(before), Some(after)) = (inside, &edit.before, &edit.after) {
            return item_key(before.view(), key) == item_key(after.view(), key);
        }
        let mut steps = inside.iter().zip(key.parts());
        !steps.all(|(step, part)| step.is_named_by(part))
    }
}

/// Gives the identity of the items of each list in a document.
pub(crate) trait Lists {
    /// `list` is the path of a list.
    fn identity(&self, list: &[Step]) -> Identity;

    /// The same in the first of two documents that are compared, which may have other names.
    fn former_identity(&self, list: &[Step]) -> Identity {
        self.identity(list)
    }
}

/// The lists of two documents, between which a key may have been renamed.
pub(crate) struct Renamed<L> {
    pub old: L,
    pub new: L,
}

impl<L: Lists> Lists for Renamed<L> {
    fn identity(&self, list: &[Step]) -> Identity {
        self.new.identity(list)
    }

    fn former_identity(&self, list: &[Step]) -> Identity {
        self.old.identity(list)
    }
}

/// The same for every list.
impl Lists for Identity {
    fn identity(&self, _: &[Step]) -> Identity {
        self.clone()
    }
}

/// What an item of the new list was in the old one.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Origin {
    /// The item at this index, which may have been edited.
    Same(usize),
    Added,
    /// One of the equal items in this group of [`Matching::twins`].
    Twin(usize),
    /// Added, or an edit of any of [`Matching::suspects`].
    Unknown,
}

/// Items that are equal, so that nothing says which became which. Neither side is empty.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Twins {
    pub old: Vec<usize>,
    pub new: Vec<usize>,
}

/// The items of two states of a list, paired as far as that is certain.
#[derive(Debug)]
pub(crate) struct Matching {
    /// One for each item of the new list.
    pub origins: Vec<Origin>,
    pub twins: Vec<Twins>,
    /// The old items that an [`Origin::Unknown`] may be. Empty if there is none.
    pub suspects: Vec<usize>,
    /// Every item on both sides has a key of its own, or is known by its position. Nothing is in doubt.
    pub is_keyed: bool,
}

impl Matching {
    pub fn new(old: &[View<'_>], new: &[View<'_>], identity: &Identity) -> Matching {
        Matching::across(old, identity, new, identity)
    }

    /// The same where each state has its own name for the key.
    fn across(
        old: &[View<'_>],
        former: &Identity,
        new: &[View<'_>],
        identity: &Identity,
    ) -> Matching {
        let mut matching = Matching {
            origins: vec![Origin::Added; new.len()],
            twins: Vec::new(),
            suspects: Vec::new(),
            is_keyed: true,
        };
        match (former, identity) {
            (Identity::Key(old_key), Identity::Key(new_key)) => {
                matching.pair_by_key(old, old_key, new, new_key);
            }
            _ => matching.pair_in_place(0..old.len().min(new.len())),
        }
        matching
    }

    fn pair_in_place(&mut self, indexes: impl IntoIterator<Item = usize>) {
        for index in indexes {
            self.origins[index] = Origin::Same(index);
        }
    }

    fn pair_by_key(&mut self, old: &[View<'_>], old_key: &Path, new: &[View<'_>], new_key: &Path) {
        let old_keys = own_keys(old, old_key);
        let new_keys = own_keys(new, new_key);
        let is_old_keyed = old_keys.len() == old.len();
        let is_new_keyed = new_keys.len() == new.len();
        self.is_keyed = is_old_keyed && is_new_keyed;

        // One keyed side is enough to show that the field is a key. The other may be from before
        // the key was declared, or have gained an item without one.
        let mut is_any_paired = false;
        if is_old_keyed || is_new_keyed {
            for (key, &to) in &new_keys {
                if let Some(&from) = old_keys.get(key) {
                    self.origins[to] = Origin::Same(from);
                    is_any_paired = true;
                }
            }
        }

        if self.is_keyed {
            return;
        }
        if is_any_paired {
            self.pair_the_rest_by_content(old, new);
        } else {
            self.pair_without_keys(old, new);
        }
    }

    /// The old items that may or may not be among the new ones.
    pub fn lost(&self) -> impl Iterator<Item = usize> {
        let twins = self.twins.iter().flat_map(|twins| &twins.old);
        twins.chain(&self.suspects).copied()
    }

    /// For each of the `old_count` old items, its index in the new list if that is certain.
    pub fn destinations(&self, old_count: usize) -> Vec<Option<usize>> {
        let mut destinations = vec![None; old_count];
        for (to, origin) in self.origins.iter().enumerate() {
            if let Origin::Same(from) = *origin {
                destinations[from] = Some(to);
            }
        }
        destinations
    }

    /// For each new item, its index in the old list if that is certain.
    pub fn sources(&self) -> Vec<Option<usize>> {
        let sources = self.origins.iter().map(|origin| match *origin {
            Origin::Same(from) => Some(from),
            _ => None,
        });
        sources.collect()
    }
}

/// The key of a dict in a list. Equal numbers are one key, whatever their types. Null is none.
pub(crate) fn item_key(item: View<'_>, key: &Path) -> Option<Key> {
    let value = item.at(key).filter(|value| !value.is_null())?;
    Some(key_of(value))
}

/// The index of each item that has a key which no other has.
fn own_keys(items: &[View<'_>], key: &Path) -> HashMap<Key, usize> {
    let mut found = HashMap::default();
    let mut repeated = Vec::new();
    for (index, &item) in items.iter().enumerate() {
        if let Some(key) = item_key(item, key)
            && let Some(earlier) = found.insert(key, index)
        {
            repeated.push(earlier);
        }
    }
    for index in repeated {
        if let Some(key) = item_key(items[index], key) {
            found.remove(&key);
        }
    }
    found
}

/// Where a value of the new document stood in the old one.
#[derive(Debug, PartialEq)]
pub(crate) enum Traced {
    /// At these steps. It may have been absent, but every item on the way was there.
    At(Vec<Step>),
    /// The item that this many steps lead to was not there.
    Added { depth: usize },
    /// Nothing says which item that one was.
    Unknown { depth: usize },
}

pub(crate) struct Trace {
    pub outcome: Traced,
    /// It rests on keys alone, so it holds whatever happened between the two documents.
    pub is_keyed: bool,
}

/// Follows the items on the way to `steps`, which all exist in `new`, back to `old`.
pub(crate) fn trace_back(
    steps: &[Step],
    mut old: View<'_>,
    mut new: View<'_>,
    lists: &dyn Lists,
) -> Trace {
    let mut traced = Vec::with_capacity(steps.len());
    let mut is_keyed = true;
    for (above, step) in steps.iter().enumerate() {
        let to = match step {
            Step::Index(to) => *to,
            Step::Key(key) => {
                old = old.get(key).unwrap_or(View::NULL);
                new = new.get(key).unwrap_or(View::NULL);
                traced.push(step.clone());
                continue;
            }
        };

        let old_items: Vec<_> = if old.is_list() {
            old.items().collect()
        } else {
            Vec::new()
        };
        let new_items: Vec<_> = new.items().collect();
        let matching = Matching::new(&old_items, &new_items, &lists.identity(&steps[..above]));
        is_keyed &= matching.is_keyed;

        let depth = above + 1;
        let outcome = match matching.origins.get(to) {
            Some(&Origin::Same(from)) => {
                old = old_items[from];
                new = new_items[to];
                traced.push(Step::Index(from));
                continue;
            }
            Some(Origin::Added) => Traced::Added { depth },
            _ => Traced::Unknown { depth },
        };
        return Trace { outcome, is_keyed };
    }
    Trace {
        outcome: Traced::At(traced),
        is_keyed,
    }
}

#[cfg(test)]
mod tests {
    use bson::{Bson, bson};

    use super::Origin::*;
    use super::*;
    use crate::value::Value;

    pub fn matching(old: Bson, new: Bson) -> Matching {
        let old = Value::from_bson(&old).unwrap();
        let new = Value::from_bson(&new).unwrap();
        let old: Vec<_> = old.view().items().collect();
        let new: Vec<_> = new.view().items().collect();
        Matching::new(&old, &new, &Identity::default())
    }

    #[test]
    fn a_key_outweighs_contents_and_positions() {
        let found = matching(
            bson!([{ "_id": 1, "n": 1 }, { "_id": 2, "n": 2 }, { "_id": 3, "n": 3 }]),
            bson!([{ "_id": 2.0, "n": 1 }, { "_id": 1, "n": 2 }, { "_id": 4, "n": 3 }]),
        );
        assert!(found.is_keyed);
        assert_eq!(found.origins, [Same(1), Same(0), Added]);
        assert_eq!(found.lost().count(), 0);
    }

    #[test]
    fn a_repeated_id_is_no_key() {
        let found = matching(
            bson!([{ "_id": 1, "n": 1 }, { "_id": 1, "n": 2 }]),
            bson!([{ "_id": 1, "n": 2 }, { "_id": 1, "n": 1 }]),
        );
        assert!(!found.is_keyed);
        assert_eq!(found.origins, [Same(1), Same(0)]);
    }

    #[test]
    fn an_item_without_a_key_does_not_cost_the_others_theirs() {
        let found = matching(
            bson!([{ "_id": 1, "n": 1 }, { "_id": 2, "n": 2 }]),
            bson!([{ "_id": 2, "n": 1 }, { "n": 9 }, { "_id": 1, "n": 2 }]),
        );
        assert_eq!(found.origins, [Same(1), Added, Same(0)]);
    }

    #[test]
    fn a_path_is_traced_through_lists_at_any_depth() {
        let old = bson!({ "a": [{ "_id": 1, "b": ["x", "y"] }, { "_id": 2 }] });
        let new = bson!({ "a": [{ "_id": 2 }, { "_id": 1, "b": ["z", "x", "y"] }] });
        let old = Value::from_bson(&old).unwrap();
        let new = Value::from_bson(&new).unwrap();
        let lists = Identity::default();

        let traced = trace_back(&steps(1, 2), old.view(), new.view(), &lists);
        assert_eq!(traced.outcome, Traced::At(steps(0, 1)));
        let traced = trace_back(&steps(1, 0), old.view(), new.view(), &lists);
        assert_eq!(traced.outcome, Traced::Added { depth: 4 });
    }

    fn steps(outer: usize, inner: usize) -> Vec<Step> {
        vec![
            Step::Key("a".into()),
            Step::Index(outer),
            Step::Key("b".into()),
            Step::Index(inner),
        ]
    }
}
