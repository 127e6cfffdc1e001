//! The edits that turn one value into another.

use foldhash::HashMap;
use imara_diff::{Algorithm, Diff, Token};
use indexmap::IndexMap;

use super::{Step, Tree, Value, View};

/// One edit. Edits apply in order, and an index counts the list as the earlier edits left it.
/// No `before` is an insertion and no `after` a removal; in a list both shift the later items.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Edit {
    pub path: Vec<Step>,
    pub before: Option<Value>,
    pub after: Option<Value>,
    /// Where among its siblings an inserted or removed key stands, so replay keeps key order.
    pub position: usize,
    /// The edit replaces a container only because that is shorter than the edits inside it.
    pub packed: bool,
}

impl Edit {
    pub fn new(path: Vec<Step>, before: Option<View<'_>>, after: Option<View<'_>>) -> Edit {
        let (before, after) = (before.map(View::to_value), after.map(View::to_value));
        Edit {
            path,
            before,
            after,
            position: 0,
            packed: false,
        }
    }

    pub fn shifts_a_list(&self) -> bool {
        matches!(self.path.last(), Some(Step::Index(_)))
            && self.before.is_some() != self.after.is_some()
    }

    /// About how many bytes the edit takes in a revision.
    pub fn size(&self) -> usize {
        let values = self
            .before
            .iter()
            .chain(&self.after)
            .map(|value| value.bytes.len() + 8);
        let steps = self.path.iter().map(|step| {
            if let Step::Key(key) = step {
                key.len() + 8
            } else {
                8
            }
        });
        20 + values.sum::<usize>() + steps.sum::<usize>()
    }
}

type IsOpaque<'a> = &'a dyn Fn(&[Step]) -> bool;

/// Every edit, down to the leaves.
pub(crate) fn diff(old: View<'_>, new: View<'_>) -> Vec<Edit> {
    Differ::new(Vec::new(), None).run(old, new)
}

/// The edits as a revision stores them: opaque values whole, and containers packed where shorter.
pub(crate) fn diff_with(old: View<'_>, new: View<'_>, is_opaque: IsOpaque<'_>) -> Vec<Edit> {
    Differ::new(Vec::new(), Some(is_opaque)).run(old, new)
}

/// The edits with each packed one replaced by those inside it.
pub(crate) fn unpack(edits: &[Edit]) -> Vec<Edit> {
    let unpack_one = |edit: &Edit| match (&edit.before, &edit.after) {
        (Some(old), Some(new)) if edit.packed => {
            Differ::new(edit.path.clone(), None).run(old.view(), new.view())
        }
        _ => vec![edit.clone()],
    };
    edits.iter().flat_map(unpack_one).collect()
}

pub(crate) fn patch(value: View<'_>, edits: &[Edit]) -> Option<Value> {
    let mut tree = Tree::from(value);
    edits.iter().try_for_each(|edit| tree.apply(edit))?;
    Some(tree.into_value())
}

/// Equal in type and value, whatever the order of keys.
pub(crate) fn same(left: View<'_>, right: View<'_>) -> bool {
    if left.tag != right.tag || left.bytes.len() != right.bytes.len() {
        return false;
    }
    if left.bytes == right.bytes {
        return true;
    }
    if left.is_list() {
        return left.items().count() == right.items().count()
            && left.items().zip(right.items()).all(|(a, b)| same(a, b));
    }
    let Some((ours, theirs)) = by_key(left).zip(by_key(right)) else {
        return false;
    };
    ours.len() == theirs.len()
        && ours
            .iter()
            .all(|(key, our)| theirs.get(key).is_some_and(|their| same(*our, *their)))
}

type ByKey<'a> = IndexMap<&'a str, View<'a>, foldhash::fast::RandomState>;

/// `None` unless `value` is a document whose keys a path can tell apart.
fn by_key(value: View<'_>) -> Option<ByKey<'_>> {
    let mut fields = value.is_doc().then(ByKey::default)?;
    for (key, child) in value.entries() {
        if fields
            .insert(std::str::from_utf8(key).ok()?, child)
            .is_some()
        {
            return None;
        }
    }
    Some(fields)
}

struct Differ<'a> {
    path: Vec<Step>,
    edits: Vec<Edit>,
    for_storage: Option<IsOpaque<'a>>,
}

impl<'a> Differ<'a> {
    fn new(path: Vec<Step>, for_storage: Option<IsOpaque<'a>>) -> Self {
        Differ {
            path,
            edits: Vec::new(),
            for_storage,
        }
    }

    fn run(mut self, old: View<'_>, new: View<'_>) -> Vec<Edit> {
        self.value(old, new);
        self.edits
    }

    fn replace(&mut self, old: View<'_>, new: View<'_>, packed: bool) {
        self.edits.push(Edit {
            packed,
            ..Edit::new(self.path.clone(), Some(old), Some(new))
        });
    }

    fn child(&mut self, step: Step, position: usize, old: Option<View<'_>>, new: Option<View<'_>>) {
        self.path.push(step);
        match (old, new) {
            (Some(old), Some(new)) => self.value(old, new),
            _ => self.edits.push(Edit {
                position,
                ..Edit::new(self.path.clone(), old, new)
            }),
        }
        self.path.pop();
    }

    fn value(&mut self, old: View<'_>, new: View<'_>) {
        if old == new {
            return;
        }
        if old.tag != new.tag
            || !old.is_container()
            || self.for_storage.is_some_and(|opaque| opaque(&self.path))
        {
            if !same(old, new) {
                self.replace(old, new, false);
            }
            return;
        }
        let first = self.edits.len();
        let mut keeps_order = true;
        if old.is_list() {
            self.lists(old, new);
        } else if let Some((old, new)) = by_key(old).zip(by_key(new)) {
            keeps_order = self.documents(&old, &new);
        } else {
            return self.replace(old, new, false);
        }
        let inside = &self.edits[first..];
        if self.for_storage.is_none() || inside.is_empty() {
            return;
        }
        // Order matters to MongoDB when it compares nested documents, so a dict that changes and is
        // reordered too is taken as given. The top level is never compared, and keeps its order.
        let is_reordered = !keeps_order && !self.path.is_empty();
        let whole = old.bytes.len() + new.bytes.len() + 64;
        if is_reordered
            || inside.len() > 1 && inside.iter().map(Edit::size).sum::<usize>() > whole.max(512)
        {
            self.edits.truncate(first);
            self.replace(old, new, true);
        }
    }

    /// Returns whether the keys that both have stand in the same order.
    fn documents(&mut self, old: &ByKey<'_>, new: &ByKey<'_>) -> bool {
        let mut kept = 0;
        for (&key, &value) in old {
            match new.get(key) {
                Some(&theirs) if theirs == value => {}
                theirs => self.child(
                    Step::Key(key.to_owned()),
                    kept,
                    Some(value),
                    theirs.copied(),
                ),
            }
            kept += usize::from(new.contains_key(key));
        }
        let keeps_order = old
            .keys()
            .filter(|key| new.contains_key(*key))
            .eq(new.keys().filter(|key| old.contains_key(*key)));
        for (position, (&key, &value)) in new
            .iter()
            .enumerate()
            .filter(|(_, (key, _))| !old.contains_key(*key))
        {
            let position = if keeps_order { position } else { kept };
            self.child(Step::Key(key.to_owned()), position, None, Some(value));
            kept += 1;
        }
        keeps_order
    }

    fn lists(&mut self, old: View<'_>, new: View<'_>) {
        let (old, new): (Vec<_>, Vec<_>) = (old.items().collect(), new.items().collect());
        for (removed, added) in differing_runs(&old, &new) {
            let (removed, start, added) = (&old[removed], added.start, &new[added]);
            for offset in 0..removed.len().max(added.len()) {
                let step = Step::Index(start + offset.min(added.len()));
                self.child(
                    step,
                    0,
                    removed.get(offset).copied(),
                    added.get(offset).copied(),
                );
            }
        }
    }
}

type Run = std::ops::Range<usize>;

/// The runs of `old` that give way to runs of `new`, in order.
pub(super) fn differing_runs<'v>(old: &[View<'v>], new: &[View<'v>]) -> Vec<(Run, Run)> {
    let head = old.iter().zip(new).take_while(|(a, b)| a == b).count();
    let tail = old[head..]
        .iter()
        .rev()
        .zip(new[head..].iter().rev())
        .take_while(|(a, b)| a == b)
        .count();
    let (old, new) = (&old[head..old.len() - tail], &new[head..new.len() - tail]);
    if old.is_empty() || new.is_empty() || (old.len(), new.len()) == (1, 1) {
        return vec![(head..head + old.len(), head..head + new.len())];
    }
    let mut tokens = HashMap::default();
    let [old, new] = [old, new].map(|items| {
        let intern = |item: &View<'v>| {
            let next = Token(tokens.len() as u32);
            *tokens.entry(*item).or_insert(next)
        };
        items.iter().map(intern).collect::<Vec<Token>>()
    });
    let mut alignment = Diff::default();
    alignment.compute_with(Algorithm::Myers, &old, &new, tokens.len() as u32);
    let shifted = |run: std::ops::Range<u32>| head + run.start as usize..head + run.end as usize;
    alignment
        .hunks()
        .map(|hunk| (shifted(hunk.before), shifted(hunk.after)))
        .collect()
}

#[cfg(test)]
mod tests {
    use bson::{Bson, bson};

    use super::*;

    fn stored_edits(old: Bson, new: Bson) -> Vec<Edit> {
        let [old, new] = [old, new].map(|value| Value::from_bson(&value).unwrap());
        let edits = diff_with(old.view(), new.view(), &|_| false);
        let mut tree = Tree::from(patch(old.view(), &edits).unwrap());
        assert!(same(tree.to_value().view(), new.view()));
        edits.iter().rev().for_each(|edit| tree.undo(edit).unwrap());
        assert_eq!(tree.into_value(), old);
        edits
    }

    #[test]
    fn a_sliding_window_is_two_edits() {
        let window = |from: i32| bson!({ "a": (from..from + 5000).collect::<Vec<i32>>() });
        assert_eq!(stored_edits(window(0), window(1)).len(), 2);
    }

    #[test]
    fn a_change_of_type_counts_and_a_change_of_order_does_not() {
        assert_eq!(
            stored_edits(bson!({ "a": 5 }), bson!({ "a": 5.0 })).len(),
            1
        );
        assert_eq!(
            stored_edits(
                bson!({ "a": [{ "x": 1, "y": 2 }] }),
                bson!({ "a": [{ "y": 2, "x": 1 }] })
            ),
            []
        );
    }

    #[test]
    fn many_small_edits_are_packed_and_unpack_again() {
        let list = |from: i32| bson!({ "a": (from..from + 100).collect::<Vec<i32>>() });
        let edits = stored_edits(list(0), list(1000));
        assert_eq!((edits.len(), unpack(&edits).len()), (1, 100));
    }
}
