//! How little of a document has to be compared to learn what a revision did to it.
//!
//! Matching the items of a list costs as much as the list is long. To do that for each of a long
//! list's many revisions would be quadratic, and most of them leave no room for doubt: they edit
//! one item, or add or remove a few that stand together.

use indexmap::IndexMap;

use crate::revision::{Lookalikes, State};
use crate::value::{Edit, Identity, Lists, Path, Step, Value, View, same};

/// One place that a revision changed. No item on the way to it moved.
pub(super) struct Scope {
    pub way: Vec<Turn>,
    pub extent: Extent,
}

#[derive(Clone)]
pub(super) enum Turn {
    Field(String),
    /// One of a list's `count` items.
    Item {
        index: usize,
        count: usize,
    },
}

pub(super) enum Extent {
    /// The two states have to be compared.
    Value {
        old: Option<Value>,
        new: Option<Value>,
    },
    Run(Run),
    /// Nothing says any more which of these, of a list's `count` items, is which.
    MixedUp {
        count: usize,
        indexes: Vec<usize>,
    },
}

/// Neighbours that were all removed from a list of `count` items, or all inserted into it.
pub(super) struct Run {
    pub count: usize,
    pub start: usize,
    pub removed: usize,
    pub inserted: usize,
}

impl Scope {
    pub fn document(old: Option<View<'_>>, new: Option<View<'_>>) -> Scope {
        Scope {
            way: Vec::new(),
            extent: Extent::Value {
                old: old.map(View::to_value),
                new: new.map(View::to_value),
            },
        }
    }

    /// The value at `steps`, as if it had not been there before. `None` if `state` lacks it.
    pub fn written_anew(steps: &[Step], state: &mut State) -> Option<Scope> {
        let way = way_to(steps, state)?;
        let new = Some(state.read(&path_of(&way))?);
        let extent = Extent::Value { old: None, new };
        Some(Scope { way, extent })
    }

    /// `None` if `state` lacks their list.
    pub fn mixed_up(lookalikes: Lookalikes, state: &mut State) -> Option<Scope> {
        let way = way_to(&lookalikes.list, state)?;
        let extent = Extent::MixedUp {
            count: state.count_items(&path_of(&way))?,
            indexes: lookalikes.indexes,
        };
        Some(Scope { way, extent })
    }

    /// `state` is the document after the revision.
    pub fn read_new(&mut self, state: &mut State) {
        if let Extent::Value { new, .. } = &mut self.extent {
            *new = state.read(&path_of(&self.way));
        }
    }
}

fn way_to(steps: &[Step], state: &mut State) -> Option<Vec<Turn>> {
    let mut way = Vec::with_capacity(steps.len());
    for step in steps {
        way.push(match *step {
            Step::Key(ref key) => Turn::Field(key.clone()),
            Step::Index(index) => {
                let count = state
                    .count_items(&path_of(&way))
                    .filter(|&count| index < count)?;
                Turn::Item { index, count }
            }
        });
    }
    Some(way)
}

fn path_of(way: &[Turn]) -> Path {
    let parts = way.iter().map(|turn| match turn {
        Turn::Field(key) => key.clone(),
        Turn::Item { index, .. } => index.to_string(),
    });
    parts.collect()
}

/// The places that `edits` change in `state`. Each has yet to [read](Scope::read_new) its new value.
pub(super) fn scopes(edits: &[Edit], state: &mut State, lists: &dyn Lists) -> Vec<Scope> {
    let mut narrowing = Narrowing {
        state,
        lists,
        way: Vec::new(),
        found: Vec::new(),
    };
    if !edits.is_empty() {
        narrowing.value(&edits.iter().collect::<Vec<_>>());
    }
    narrowing.found
}

struct Narrowing<'a> {
    state: &'a mut State,
    lists: &'a dyn Lists,
    way: Vec<Turn>,
    found: Vec<Scope>,
}

impl Narrowing<'_> {
    /// `edits` are all those at or below the end of the way.
    fn value(&mut self, edits: &[&Edit]) {
        let depth = self.way.len();
        let mut fields: IndexMap<&String, Vec<&Edit>> = IndexMap::new();
        for &edit in edits {
            match edit.path.get(depth) {
                Some(Step::Key(key)) => fields.entry(key).or_default().push(edit),
                Some(Step::Index(_)) => return self.list(edits),
                None => return self.whole(),
            }
        }
        for (key, edits) in fields {
            self.inside(Turn::Field(key.clone()), &edits);
        }
    }

    fn inside(&mut self, turn: Turn, edits: &[&Edit]) {
        self.way.push(turn);
        self.value(edits);
        self.way.pop();
    }

    fn whole(&mut self) {
        let old = self.state.read(&path_of(&self.way));
        self.add(Extent::Value { old, new: None });
    }

    fn add(&mut self, extent: Extent) {
        let way = self.way.clone();
        self.found.push(Scope { way, extent });
    }

    fn list(&mut self, edits: &[&Edit]) {
        let depth = self.way.len();
        let first = edits[0];
        let count = self.state.count_items(&path_of(&self.way));
        let (Some(count), Some(&Step::Index(index))) = (count, first.path.get(depth)) else {
            return self.whole();
        };
        let identity = self.lists.identity(&first.path[..depth]);

        let is_in_one_item = edits.iter().all(|edit| {
            edit.path.get(depth) == Some(&Step::Index(index)) && identity.is_kept_by(edit, depth)
        });
        if is_in_one_item && index < count {
            self.inside(Turn::Item { index, count }, edits);
        } else if identity != Identity::Position
            && let Some(run) = run_of(edits, depth, index, count)
            && self.stands_out(&run, edits)
        {
            self.add(Extent::Run(run));
        } else {
            self.whole();
        }
    }

    /// Whether the items of `run` differ from the one on each side. Otherwise a run in another
    /// place would give the same list.
    fn stands_out(&mut self, run: &Run, edits: &[&Edit]) -> bool {
        let list = path_of(&self.way);
        let neighbours = run.start.checked_sub(1).into_iter();
        for index in neighbours.chain([run.start + run.removed]) {
            let Some(neighbour) = self.state.read(&list.join(index.to_string())) else {
                continue;
            };
            let mut items = edits
                .iter()
                .flat_map(|edit| edit.before.iter().chain(&edit.after));
            if items.any(|item| same(item.view(), neighbour.view())) {
                return false;
            }
        }
        true
    }
}

/// `edits` as a run from `start`, in the list of `count` items that is `depth` steps deep.
fn run_of(edits: &[&Edit], depth: usize, start: usize, count: usize) -> Option<Run> {
    let mut run = Run {
        count,
        start,
        removed: 0,
        inserted: 0,
    };
    for edit in edits {
        if edit.path.get(depth..)? != [Step::Index(start + run.inserted)] {
            return None;
        }
        match (&edit.before, &edit.after) {
            (Some(_), None) => run.removed += 1,
            (None, Some(_)) => run.inserted += 1,
            _ => return None,
        }
    }
    let is_one_way = run.removed == 0 || run.inserted == 0;
    (is_one_way && start.checked_add(run.removed)? <= count).then_some(run)
}

#[cfg(test)]
mod tests {
    use bson::{Bson, bson};

    use super::*;
    use crate::revision::samples::value;
    use crate::value::diff;

    /// Each place that is compared, and each run.
    fn narrowed(old: Bson, new: Bson) -> Vec<String> {
        let old = value(bson!({ "l": old }));
        let new = value(bson!({ "l": new }));
        let edits = diff(old.view(), new.view());
        let found = scopes(&edits, &mut State::new(Some(old)), &Identity::default());
        let described = found.iter().map(|scope| match &scope.extent {
            Extent::Run(run) => format!("at {}: -{} +{}", run.start, run.removed, run.inserted),
            _ => path_of(&scope.way).to_string(),
        });
        described.collect()
    }

    #[test]
    fn the_usual_edits_do_not_read_the_list() {
        assert_eq!(narrowed(bson!([1]), bson!([1, 2, 3])), ["at 1: -0 +2"]);
        assert_eq!(narrowed(bson!([1, 2, 3]), bson!([3])), ["at 0: -2 +0"]);
        assert_eq!(
            narrowed(
                bson!([0, { "_id": 1, "n": 1 }]),
                bson!([0, { "_id": 1, "n": 2 }])
            ),
            ["l.1.n"]
        );
    }

    #[test]
    fn a_twin_a_move_and_a_new_key_do() {
        assert_eq!(narrowed(bson!([1, 2]), bson!([1, 2, 2])), ["l"]);
        assert_eq!(narrowed(bson!([1, 2]), bson!([2, 1])), ["l"]);
        assert_eq!(
            narrowed(bson!([{ "_id": 1 }]), bson!([{ "_id": 2 }])),
            ["l"]
        );
    }
}
