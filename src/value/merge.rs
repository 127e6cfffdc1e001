//! Carries a change that was made to a view of a value over to the value itself.
//!
//! A view may lack fields (a serde struct, a projection) or show text lossily. Whatever the change
//! left alone keeps its original bytes.

use foldhash::{HashMap, HashSet};

use super::diff::{Run, differing_runs};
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
    let in_original: HashSet<_> = original.entries().map(|(key, _)| key).collect();
    let in_before: HashMap<_, _> = before.entries().collect();
    let in_after: HashMap<_, _> = after.entries().collect();

    let mut merged = Builder::like(original);
    for (key, value) in original.entries() {
        match (in_before.get(key), in_after.get(key)) {
            // The change removed it.
            (Some(_), None) => {}
            // The view never showed it.
            (None, None) => merged.put(key, value),
            (was, Some(&is)) => {
                let was = was.copied().unwrap_or(View::EMPTY_DOC);
                merged.put(key, merge(value, was, is).view());
            }
        }
    }

    // A key that only the view has, such as a struct's `None`, is added only if the change set it.
    for (key, value) in after.entries() {
        if !in_original.contains(key) && !in_before.get(key).is_some_and(|&was| same(was, value)) {
            merged.put(key, value);
        }
    }
    merged.finish()
}

/// `original` and `before` have the same items, in the same order.
fn lists(original: View<'_>, before: View<'_>, after: View<'_>) -> Value {
    let original: Vec<_> = original.items().collect();
    let before: Vec<_> = before.items().collect();
    let after: Vec<_> = after.items().collect();
    let runs = differing_runs(&before, &after);
    // An item that moved takes its hidden fields along.
    let moves = find_moves(&before, &after, &runs);
    let moved: HashSet<usize> = moves.values().copied().collect();

    let mut merged = Builder::list();
    let mut next = 0;
    for (removed, added) in runs {
        for &item in &original[next..removed.start] {
            merged.push(item);
        }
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
    for &item in &original[next..] {
        merged.push(item);
    }
    merged.finish()
}

/// For each added item that equals a removed one, its index in `after` and that one's in `before`.
fn find_moves(
    before: &[View<'_>],
    after: &[View<'_>],
    runs: &[(Run, Run)],
) -> HashMap<usize, usize> {
    // Backwards, so that equal items are handed out first to last.
    let mut movable: HashMap<View<'_>, Vec<usize>> = HashMap::default();
    for from in runs.iter().flat_map(|(removed, _)| removed.clone()).rev() {
        movable.entry(before[from]).or_default().push(from);
    }

    let mut moves = HashMap::default();
    for to in runs.iter().flat_map(|(_, added)| added.clone()) {
        if let Some(from) = movable.get_mut(&after[to]).and_then(Vec::pop) {
            moves.insert(to, from);
        }
    }
    moves
}

/// Which of the `replaced` items `item` is an edit of: the next one if the counts agree, and
/// otherwise the one that it shares most fields with.
fn take_origin(
    replaced: &mut Vec<usize>,
    new_items: usize,
    before: &[View<'_>],
    item: View<'_>,
) -> Option<usize> {
    // Looking no further keeps a long list from taking quadratic time.
    const CANDIDATES: usize = 64;
    if replaced.len() == new_items {
        return Some(replaced.remove(0));
    }

    // Backwards, so that the first of equally good ones wins.
    let best = (0..replaced.len().min(CANDIDATES))
        .rev()
        .max_by_key(|&place| shared_fields(item, before[replaced[place]]))?;
    (shared_fields(item, before[replaced[best]]) > 0).then(|| replaced.remove(best))
}

fn shared_fields(item: View<'_>, other: View<'_>) -> usize {
    item.entries()
        .filter(|(key, value)| other.get(key) == Some(*value))
        .count()
}

#[cfg(test)]
mod tests {
    use bson::{Bson, bson};

    use super::*;

    fn merged(original: Bson, before: Bson, after: Bson) -> Bson {
        let original = Value::from_bson(&original).unwrap();
        let before = Value::from_bson(&before).unwrap();
        let after = Value::from_bson(&after).unwrap();
        merge(original.view(), before.view(), after.view())
            .view()
            .to_bson()
    }

    #[test]
    fn what_the_view_lacks_or_widened_is_kept() {
        let result = merged(
            bson!({ "n": 1, "hidden": true }),
            bson!({ "n": 1_i64, "absent": null }),
            bson!({ "n": 2_i64, "absent": null }),
        );
        assert_eq!(result, bson!({ "n": 2, "hidden": true }));
    }

    #[test]
    fn an_item_that_moves_takes_its_hidden_fields_along() {
        let result = merged(
            bson!([{ "n": 1, "hidden": "a" }, { "n": 2, "hidden": "b" }]),
            bson!([{ "n": 1 }, { "n": 2 }]),
            bson!([{ "n": 2 }, { "n": 1 }]),
        );
        assert_eq!(
            result,
            bson!([{ "n": 2, "hidden": "b" }, { "n": 1, "hidden": "a" }])
        );
    }
}
