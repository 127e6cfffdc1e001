//! The edits between two values as people should read them: each item is compared with itself.

use imara_diff::Token;

use super::{Lists, Matching, Origin, find_moved};
use crate::value::alignment::align;
use crate::value::diff::IsOpaque;
use crate::value::{Edit, Step, View, by_key, same};

/// An edit, which may be half of a move. Applied in order, the edits lead from old to new.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Difference {
    pub edit: Edit,
    /// A move is a removal and an insertion of the item as it was. Its own edits follow the insertion.
    pub moved: Option<Move>,
}

/// An item's index in the old list, and in the new.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Move {
    pub from: usize,
    pub to: usize,
}

impl From<Edit> for Difference {
    fn from(edit: Edit) -> Self {
        Difference { edit, moved: None }
    }
}

/// What differs between two states of the value at `path`.
pub(crate) fn differences(
    path: &[Step],
    old: Option<View<'_>>,
    new: Option<View<'_>>,
    lists: &dyn Lists,
    is_opaque: IsOpaque<'_>,
) -> Vec<Difference> {
    let mut comparison = Comparison {
        path: path.to_vec(),
        found: Vec::new(),
        lists,
        is_opaque,
    };
    comparison.values(old, new);
    comparison.found
}

struct Comparison<'a> {
    path: Vec<Step>,
    found: Vec<Difference>,
    lists: &'a dyn Lists,
    is_opaque: IsOpaque<'a>,
}

impl Comparison<'_> {
    fn values(&mut self, old: Option<View<'_>>, new: Option<View<'_>>) {
        if old == new {
            return;
        }
        if let (Some(old), Some(new)) = (old, new) {
            if old.is_container() && !(self.is_opaque)(&self.path) && self.containers(old, new) {
                return;
            }
            if same(old, new) {
                return;
            }
        }
        self.found
            .push(Edit::new(self.path.clone(), old, new).into());
    }

    fn child(&mut self, step: Step, old: Option<View<'_>>, new: Option<View<'_>>) {
        self.path.push(step);
        self.values(old, new);
        self.path.pop();
    }

    /// Returns whether the two could be compared part by part.
    fn containers(&mut self, old: View<'_>, new: View<'_>) -> bool {
        if old.is_list() && new.is_list() {
            self.lists(old, new);
            return true;
        }
        let Some((old, new)) = by_key(old).zip(by_key(new)) else {
            return false;
        };
        for (&key, &value) in &old {
            let theirs = new.get(key).copied();
            if theirs != Some(value) {
                self.child(Step::Key(key.into()), Some(value), theirs);
            }
        }
        for (&key, &value) in &new {
            if !old.contains_key(key) {
                self.child(Step::Key(key.into()), None, Some(value));
            }
        }
        true
    }

    /// Goes through both lists once. The items before `to` are already as the new list has them,
    /// so that is the index of every edit.
    fn lists(&mut self, old: View<'_>, new: View<'_>) {
        let old: Vec<_> = old.items().collect();
        let new: Vec<_> = new.items().collect();
        let former = self.lists.former_identity(&self.path);
        let mut matching = Matching::across(&old, &former, &new, &self.lists.identity(&self.path));
        pair_twins(&mut matching, old.len());
        let sources = matching.sources();
        let destinations = matching.destinations(old.len());
        let is_moved = find_moved(&sources);

        let mut from = 0;
        let mut to = 0;
        while from < old.len() || to < new.len() {
            let destination = destinations.get(from).copied().flatten();
            let source = sources.get(to).copied().flatten();
            let leaves = from < old.len() && destination.is_none_or(|to| is_moved[to]);
            let arrives = to < new.len() && (source.is_none() || is_moved[to]);

            // One scalar in place of another reads best as one edit, and claims no identity.
            let is_replaced = leaves
                && arrives
                && destination.or(source).is_none()
                && !(old[from].is_container() && new[to].is_container());
            if is_replaced || !leaves && !arrives {
                self.child(Step::Index(to), Some(old[from]), Some(new[to]));
                from += 1;
                to += 1;
            } else if leaves {
                let moved = destination.map(|to| Move { from, to });
                self.shift(to, Some(old[from]), None, moved);
                from += 1;
            } else if let Some(from) = source {
                self.shift(to, None, Some(old[from]), Some(Move { from, to }));
                self.child(Step::Index(to), Some(old[from]), Some(new[to]));
                to += 1;
            } else {
                self.shift(to, None, Some(new[to]), None);
                to += 1;
            }
        }
    }

    fn shift(
        &mut self,
        index: usize,
        old: Option<View<'_>>,
        new: Option<View<'_>>,
        moved: Option<Move>,
    ) {
        let path = [&self.path[..], &[Step::Index(index)]].concat();
        let edit = Edit::new(path, old, new);
        self.found.push(Difference { edit, moved });
    }
}

/// Which twin became which makes no difference to the result, so they are paired to move the least.
fn pair_twins(matching: &mut Matching, old_count: usize) {
    if matching.twins.is_empty() {
        return;
    }

    // Each old item is a token, which its twins and the item that it became share.
    let mut old: Vec<Token> = (0..old_count as u32).map(Token).collect();
    for twins in &matching.twins {
        for &from in &twins.old {
            old[from] = old[twins.old[0]];
        }
    }
    let stranger = Token(old_count as u32);
    let mut new = Vec::with_capacity(matching.origins.len());
    for origin in &matching.origins {
        new.push(match *origin {
            Origin::Same(from) => old[from],
            Origin::Twin(group) => old[matching.twins[group].old[0]],
            Origin::Added | Origin::Unknown => stranger,
        });
    }

    let mut is_removed = vec![false; old.len()];
    let mut is_added = vec![false; new.len()];
    for (removed, added) in align(&old, &new, stranger.0 + 1) {
        is_removed[removed].fill(true);
        is_added[added].fill(true);
    }

    let kept_old = (0..old.len()).filter(|&from| !is_removed[from]);
    let kept_new = (0..new.len()).filter(|&to| !is_added[to]);
    for (from, to) in kept_old.zip(kept_new) {
        matching.origins[to] = Origin::Same(from);
    }

    for twins in &matching.twins {
        let removed = twins.old.iter().filter(|&&from| is_removed[from]);
        let added = twins.new.iter().filter(|&&to| is_added[to]);
        for (&from, &to) in removed.zip(added) {
            matching.origins[to] = Origin::Same(from);
        }
    }
}

#[cfg(test)]
mod tests {
    use bson::{Bson, bson};
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::value::{Identity, Value, patch, show_steps};

    /// Each difference in a few words, once it is seen that they lead from `old` to `new`.
    fn told(old: Bson, new: Bson) -> Vec<String> {
        let old = Value::from_bson(&old).unwrap();
        let new = Value::from_bson(&new).unwrap();
        let found = differences(
            &[],
            Some(old.view()),
            Some(new.view()),
            &Identity::default(),
            &|_| false,
        );
        let edits: Vec<Edit> = found.iter().map(|found| found.edit.clone()).collect();
        assert_eq!(patch(old.view(), &edits), Some(new));

        let mut lines = Vec::new();
        for Difference { edit, moved } in found {
            let path = show_steps(&edit.path);
            match (moved, edit.before, edit.after) {
                (Some(_), Some(_), _) => {}
                (Some(Move { from, to }), ..) => lines.push(format!("{from} to {to}")),
                (None, None, _) => lines.push(format!("+{path}")),
                (None, _, None) => lines.push(format!("-{path}")),
                (None, ..) => lines.push(path),
            }
        }
        lines
    }

    #[test]
    fn items_that_swap_keep_their_ids() {
        let found = told(
            bson!([{ "_id": 10, "rank": 1 }, { "_id": 11, "rank": 2 }]),
            bson!([{ "_id": 11, "rank": 1 }, { "_id": 10, "rank": 2 }]),
        );
        assert_eq!(found, ["1 to 0", "0.rank", "0 to 1", "1.rank"]);
    }

    #[test]
    fn an_item_under_another_key_is_another_item() {
        assert_eq!(
            told(bson!([{ "_id": 1 }]), bson!([{ "_id": 2 }])),
            ["-0", "+0"]
        );
    }

    #[test]
    fn twins_that_only_shift_have_not_moved() {
        let found = told(bson!([7, 0, 1, 0, 1]), bson!([0, 1, 0, 1, 9]));
        assert_eq!(found, ["-0", "+4"]);
    }

    #[test]
    fn the_differences_of_any_two_lists_lead_from_one_to_the_other() {
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..3000 {
            let old = random_list(&mut random);
            let new = random_list(&mut random);
            assert_eq!(told(old.clone(), new.clone()).is_empty(), old == new);
        }
    }

    fn random_list(random: &mut StdRng) -> Bson {
        let mut items = Vec::new();
        let form = random.random_range(0..3);
        for _ in 0..random.random_range(0..6) {
            let number = random.random_range(0..6);
            items.push(match form {
                0 => bson!(number),
                1 => bson!({ "a": number, "b": random.random_range(0..2) }),
                _ => bson!({ "_id": number, "b": random.random_range(0..2) }),
            });
        }
        items.into()
    }
}
