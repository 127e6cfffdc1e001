//! The edits that turn one value into another.

use foldhash::HashMap;
use imara_diff::Token;
use indexmap::IndexMap;

use super::alignment::align;
use super::splice::spliced;
use super::{Splice, Step, Tag, Tree, Value, View};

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
    /// Where a long text changed. `before` and `after` then hold only those stretches, end to end.
    pub splices: Vec<Splice>,
}

impl Edit {
    pub fn new(path: Vec<Step>, before: Option<View<'_>>, after: Option<View<'_>>) -> Edit {
        Edit {
            path,
            before: before.map(View::to_value),
            after: after.map(View::to_value),
            position: 0,
            packed: false,
            splices: Vec::new(),
        }
    }

    pub fn shifts_a_list(&self) -> bool {
        matches!(self.path.last(), Some(Step::Index(_)))
            && self.before.is_some() != self.after.is_some()
    }

    /// Whether it holds stretches of a text. Once marks stand in their place, it is an edit like any other.
    pub fn is_spliced(&self) -> bool {
        !self.splices.is_empty()
            && self
                .before
                .as_ref()
                .is_some_and(|before| before.tag == Tag::String)
    }

    /// Its path, up to the first list that it enters.
    pub fn outside_lists(&self) -> &[Step] {
        let keys = self
            .path
            .iter()
            .take_while(|step| matches!(step, Step::Key(_)));
        &self.path[..keys.count()]
    }

    /// About how many bytes the edit takes in a revision.
    pub fn size(&self) -> usize {
        const PER_EDIT: usize = 20;
        const PER_ELEMENT: usize = 8;

        let mut size = PER_EDIT + self.splices.len() * Splice::SIZE;
        for value in self.before.iter().chain(&self.after) {
            size += PER_ELEMENT + value.bytes.len();
        }
        for step in &self.path {
            size += match step {
                Step::Key(key) => PER_ELEMENT + key.len(),
                Step::Index(_) => PER_ELEMENT,
            };
        }
        size
    }
}

pub(super) type IsOpaque<'a> = &'a dyn Fn(&[Step]) -> bool;

/// Every edit, down to the leaves.
pub(crate) fn diff(old: View<'_>, new: View<'_>) -> Vec<Edit> {
    Differ::new(None).run(old, new)
}

/// The edits as a revision stores them: opaque values whole, long text spliced, and containers
/// packed where that is shorter.
pub(crate) fn diff_with(old: View<'_>, new: View<'_>, is_opaque: IsOpaque<'_>) -> Vec<Edit> {
    Differ::new(Some(is_opaque)).run(old, new)
}

/// `value` after the edits. `None` if it lacks the shape that they were made on.
pub(crate) fn patch(value: View<'_>, edits: &[Edit]) -> Option<Value> {
    let mut tree = Tree::from(value);
    tree.apply_all(edits)?;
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

    // Keys nearly always stand in the same order, and then the first unequal value settles it.
    for ((our_key, our), (their_key, their)) in left.entries().zip(right.entries()) {
        if our_key != their_key {
            break;
        }
        if !our.is_container() && our != their {
            return false;
        }
    }
    let Some((ours, theirs)) = by_key(left).zip(by_key(right)) else {
        return false;
    };
    ours.len() == theirs.len()
        && ours
            .iter()
            .all(|(key, our)| theirs.get(key).is_some_and(|their| same(*our, *their)))
}

pub(crate) type ByKey<'a> = IndexMap<&'a str, View<'a>, foldhash::fast::RandomState>;

/// `None` unless `value` is a document whose keys a path can tell apart.
pub(crate) fn by_key(value: View<'_>) -> Option<ByKey<'_>> {
    if !value.is_doc() {
        return None;
    }
    let mut fields = ByKey::default();
    for (key, child) in value.entries() {
        let key = std::str::from_utf8(key).ok()?;
        if fields.insert(key, child).is_some() {
            return None;
        }
    }
    Some(fields)
}

struct Differ<'a> {
    path: Vec<Step>,
    edits: Vec<Edit>,
    /// Set for the edits that a revision stores. Without it nothing is opaque, or packed.
    for_storage: Option<IsOpaque<'a>>,
}

impl<'a> Differ<'a> {
    fn new(for_storage: Option<IsOpaque<'a>>) -> Self {
        Differ {
            path: Vec::new(),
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
        if old.tag == Tag::String
            && self.for_storage.is_some()
            && let Some(edit) = spliced(&self.path, old, new)
        {
            return self.edits.push(edit);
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
        if is_reordered || is_shorter_packed(inside, old, new) {
            self.edits.truncate(first);
            self.replace(old, new, true);
        }
    }

    /// Returns whether the keys that both have stand in the same order.
    fn documents(&mut self, old: &ByKey<'_>, new: &ByKey<'_>) -> bool {
        // Removals come first, so a removed key stands after just the keys that were kept.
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
        for (position, (&key, &value)) in new.iter().enumerate() {
            if old.contains_key(key) {
                continue;
            }
            // Among keys in another order a position means nothing, so there new keys go last.
            let position = if keeps_order { position } else { kept };
            self.child(Step::Key(key.to_owned()), position, None, Some(value));
            kept += 1;
        }
        keeps_order
    }

    fn lists(&mut self, old: View<'_>, new: View<'_>) {
        let old: Vec<_> = old.items().collect();
        let new: Vec<_> = new.items().collect();
        for (removed, added) in differing_runs(&old, &new) {
            // The earlier runs have been applied, so this one starts where it does in `new`.
            let start = added.start;
            let removed = &old[removed];
            let added = &new[added];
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

/// Whether both states of a container take less room than the edits `inside` it.
fn is_shorter_packed(inside: &[Edit], old: View<'_>, new: View<'_>) -> bool {
    const OVERHEAD: usize = 64;
    // Below this the saving is not worth working the edits out again at every read.
    const LEAST_PACKED: usize = 512;

    let packed = old.bytes.len() + new.bytes.len() + OVERHEAD;
    inside.len() > 1 && inside.iter().map(Edit::size).sum::<usize>() > packed.max(LEAST_PACKED)
}

pub(super) type Run = std::ops::Range<usize>;

/// The runs of `old` that give way to runs of `new`, in order.
pub(super) fn differing_runs<'v>(old: &[View<'v>], new: &[View<'v>]) -> Vec<(Run, Run)> {
    // Most edits leave both ends alone, and then nothing needs to be hashed.
    let head = old.iter().zip(new).take_while(|(a, b)| a == b).count();
    let tail = old[head..]
        .iter()
        .rev()
        .zip(new[head..].iter().rev())
        .take_while(|(a, b)| a == b)
        .count();
    let old = &old[head..old.len() - tail];
    let new = &new[head..new.len() - tail];
    if old.is_empty() || new.is_empty() || (old.len() == 1 && new.len() == 1) {
        return vec![(head..head + old.len(), head..head + new.len())];
    }

    let mut tokens = HashMap::default();
    let old = intern(old, &mut tokens);
    let new = intern(new, &mut tokens);
    let runs = align(&old, &new, tokens.len() as u32).into_iter();
    runs.map(|(from, to)| (shifted(from, head), shifted(to, head)))
        .collect()
}

/// A number for each item, the same for equal ones.
fn intern<'v>(items: &[View<'v>], tokens: &mut HashMap<View<'v>, Token>) -> Vec<Token> {
    let mut interned = Vec::with_capacity(items.len());
    for &item in items {
        let next = Token(tokens.len() as u32);
        interned.push(*tokens.entry(item).or_insert(next));
    }
    interned
}

fn shifted(run: Run, by: usize) -> Run {
    by + run.start..by + run.end
}

#[cfg(test)]
mod tests {
    use bson::{Bson, bson};

    use super::*;

    fn stored_edits(old: Bson, new: Bson) -> Vec<Edit> {
        let old = Value::from_bson(&old).unwrap();
        let new = Value::from_bson(&new).unwrap();
        let edits = diff_with(old.view(), new.view(), &|_| false);
        let mut tree = Tree::from(patch(old.view(), &edits).unwrap());
        assert!(same(tree.to_value().view(), new.view()));
        for edit in edits.iter().rev() {
            tree.undo(edit).unwrap();
        }
        assert_eq!(tree.into_value(), old);
        edits
    }

    fn numbers(range: std::ops::Range<i32>) -> Bson {
        bson!({ "a": range.collect::<Vec<i32>>() })
    }

    #[test]
    fn a_sliding_window_is_two_edits() {
        assert_eq!(stored_edits(numbers(0..5000), numbers(1..5001)).len(), 2);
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
    fn many_small_edits_are_packed() {
        let edits = stored_edits(numbers(0..100), numbers(1000..1100));
        assert!(matches!(&edits[..], [only] if only.packed));
    }
}
