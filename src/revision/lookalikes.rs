//! Items that may have changed places though no state shows it.
//!
//! Two items that differ only in what is masked or redacted look alike in history. If they swap, the
//! list looks as it did, and only the revision's edits give away that something happened to both.

use foldhash::{HashMap, HashSet};
use indexmap::IndexMap;

use super::{RevisionRecord, State, has_mark};
use crate::value::{Content, Lists, Matching, Path, Step};

/// Some items of one list, as a revision left it.
pub(crate) struct Lookalikes {
    pub list: Vec<Step>,
    pub indexes: Vec<usize>,
}

impl Lookalikes {
    /// `state` is the document after `record`.
    pub fn find(state: &mut State, record: &RevisionRecord, lists: &dyn Lists) -> Vec<Lookalikes> {
        let mut found = Vec::new();
        for (list, touched) in touched_behind_marks(record) {
            if touched.len() < 2 {
                continue;
            }
            let Some(value) = state.read(&Path::from_steps(list)) else {
                continue;
            };
            let items: Vec<_> = value.view().items().collect();
            if Matching::new(&items, &[], &lists.identity(list)).is_keyed {
                continue;
            }

            let mut counts: HashMap<Content<'_>, usize> = HashMap::default();
            for &item in touched.iter().filter_map(|&index| items.get(index)) {
                *counts.entry(Content(item)).or_default() += 1;
            }
            let indexes: Vec<_> = (0..items.len())
                .filter(|&index| counts.get(&Content(items[index])) > Some(&1))
                .collect();
            if !indexes.is_empty() {
                let list = list.to_vec();
                found.push(Lookalikes { list, indexes });
            }
        }
        found
    }
}

/// For each list, the indexes at or in which `record` changes a value that it does not wholly hold.
fn touched_behind_marks(record: &RevisionRecord) -> IndexMap<&[Step], HashSet<usize>> {
    let mut touched: IndexMap<_, HashSet<usize>> = IndexMap::new();
    for edit in &record.edits {
        let mut values = edit.before.iter().chain(&edit.after);
        if edit.outside_lists() == edit.path || !values.any(|value| has_mark(value.view())) {
            continue;
        }
        for (depth, step) in edit.path.iter().enumerate() {
            if let &Step::Index(index) = step {
                touched
                    .entry(&edit.path[..depth])
                    .or_default()
                    .insert(index);
            }
        }
    }
    touched
}
