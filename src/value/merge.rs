//! Carries a change that was made to a view of a value over to the value itself.
//!
//! A view may lack fields (a serde struct, a projection) or show text lossily. Whatever the change
//! left alone keeps its original bytes.

use super::diff::differing_runs;
use super::{Builder, Tag, Value, View, same};

/// `original` with the difference between `before` and `after` applied.
pub(crate) fn merge(original: View<'_>, before: View<'_>, after: View<'_>) -> Value {
    if same(before, after) {
        return original.to_value();
    }
    match (original.tag, before.tag, after.tag) {
        (Tag::EmbeddedDocument, Tag::EmbeddedDocument, Tag::EmbeddedDocument) => {
            documents(original, before, after)
        }
        (Tag::Array, Tag::Array, Tag::Array)
            if original.items().count() == before.items().count() =>
        {
            lists(original, before, after)
        }
        // The view widened the integer; the stored width stays while the value fits.
        (Tag::Int32, Tag::Int64, Tag::Int64) => {
            after.as_int().map_or_else(|| after.to_value(), Value::int)
        }
        (Tag::Int64, Tag::Int32, Tag::Int32) => {
            after.as_int().map_or_else(|| after.to_value(), Value::from)
        }
        _ => after.to_value(),
    }
}

fn documents(original: View<'_>, before: View<'_>, after: View<'_>) -> Value {
    let index = |value| View::entries(value).collect::<foldhash::HashMap<_, _>>();
    let (kept, was, is) = (index(original), index(before), index(after));
    let mut merged = Builder::like(original);
    for (key, value) in original.entries() {
        match (was.get(key), is.get(key)) {
            (Some(_), None) => {}
            (None, None) => merged.put(key, value),
            (was, Some(&is)) => merged.put(
                key,
                merge(value, was.copied().unwrap_or(View::EMPTY_DOC), is).view(),
            ),
        }
    }
    for (key, value) in after.entries() {
        if !kept.contains_key(key) && !was.get(key).is_some_and(|&was| same(was, value)) {
            merged.put(key, value);
        }
    }
    merged.finish()
}

fn lists(original: View<'_>, before: View<'_>, after: View<'_>) -> Value {
    let [original, before, after]: [Vec<View<'_>>; 3] =
        [original, before, after].map(|list| list.items().collect());
    let runs = differing_runs(&before, &after);
    // An item that moved takes its hidden fields along.
    let mut movable: foldhash::HashMap<View<'_>, Vec<usize>> = Default::default();
    for index in runs.iter().flat_map(|(removed, _)| removed.clone()).rev() {
        movable.entry(before[index]).or_default().push(index);
    }
    let added = runs.iter().flat_map(|(_, added)| added.clone());
    let moves: foldhash::HashMap<usize, usize> = added
        .filter_map(|to| Some((to, movable.get_mut(&after[to])?.pop()?)))
        .collect();
    let moved: foldhash::HashSet<usize> = moves.values().copied().collect();

    let (mut merged, mut next) = (Builder::list(), 0);
    for (removed, added) in runs {
        original[next..removed.start]
            .iter()
            .for_each(|item| merged.push(*item));
        next = removed.end;
        let mut replaced: Vec<usize> = removed.filter(|index| !moved.contains(index)).collect();
        let mut new_items = added.clone().filter(|to| !moves.contains_key(to)).count();
        for to in added {
            if let Some(&from) = moves.get(&to) {
                merged.push(original[from]);
                continue;
            }
            match take_origin(&mut replaced, new_items, &before, after[to]) {
                Some(from) => merged.push(merge(original[from], before[from], after[to]).view()),
                None => merged.push(after[to]),
            }
            new_items -= 1;
        }
    }
    original[next..].iter().for_each(|item| merged.push(*item));
    merged.finish()
}

/// Which of the `replaced` items `item` is an edit of: the next one if the counts agree, and
/// otherwise the one that it shares most fields with.
fn take_origin(
    replaced: &mut Vec<usize>,
    new_items: usize,
    before: &[View<'_>],
    item: View<'_>,
) -> Option<usize> {
    const CANDIDATES: usize = 64;
    if replaced.len() == new_items {
        return Some(replaced.remove(0));
    }
    let shared = |from: usize| {
        item.entries()
            .filter(|(key, value)| before[from].get(key) == Some(*value))
            .count()
    };
    let best = (0..replaced.len().min(CANDIDATES))
        .rev()
        .max_by_key(|&place| shared(replaced[place]))?;
    (shared(replaced[best]) > 0).then(|| replaced.remove(best))
}
