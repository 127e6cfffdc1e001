//! Keeps an edit by position from being tried again on another item.
//!
//! `lines.1.qty` meant the line that stood second when the document was read. If a rival saved
//! first, the edit may go ahead only where that line still stands second.

use crate::Schema;
use crate::value::{Path, Step, Traced, View, diff, index_of, trace_back};

/// Whether a part of `path` could be an index into a list.
pub(crate) fn has_position(path: &Path) -> bool {
    path.parts().iter().any(|part| index_of(part).is_some())
}

/// Whether each of the declared `paths` leads through the same items in `new` as it did in `old`.
pub(crate) fn name_the_same_items(
    schema: &Schema,
    paths: &[Path],
    old: View<'_>,
    new: View<'_>,
) -> bool {
    let class = schema.class_of(new);
    let lists = class.declared_lists();

    for path in paths.iter().filter(|path| has_position(path)) {
        // An item that `@KEY` names no more is reported by the edit itself.
        let (Ok(in_old), Ok(in_new)) = (lists.locate(old, path), lists.locate(new, path)) else {
            continue;
        };
        let was = old.steps_to_last_item(&in_old);
        let is = new.steps_to_last_item(&in_new);

        let trace = trace_back(&is, old, new, &lists);
        if trace.outcome != Traced::At(was.clone()) {
            return false;
        }
        if !trace.is_keyed
            && !differs_only_where_written(paths, &was, old.at_steps(&was), new.at_steps(&is))
        {
            return false;
        }
    }
    true
}

/// Without a key, an item that a rival edited looks just like one that was put in its place. So it
/// may differ only in values that the edit writes too, as when rivals count up one number.
fn differs_only_where_written(
    paths: &[Path],
    item: &[Step],
    old: Option<View<'_>>,
    new: Option<View<'_>>,
) -> bool {
    let (Some(old), Some(new)) = (old, new) else {
        return false;
    };
    diff(old, new).iter().all(|edit| {
        let changed = Path::from_steps(&edit.path);
        paths.iter().any(|path| {
            let inside = Path::from_iter(path.parts().iter().skip(item.len()));
            // A path to the whole of a dict says nothing of which dict was meant.
            inside.overlaps(&changed) && !(inside.is_root() && old.is_container())
        })
    })
}

#[cfg(test)]
mod tests {
    use bson::{Bson, bson};

    use super::*;
    use crate::Schemas;
    use crate::value::Value;

    fn holds(path: &str, old: Bson, new: Bson) -> bool {
        let schema = Schemas::from_yaml("Order: any")
            .unwrap()
            .get("Order")
            .unwrap();
        let old = Value::from_bson(&bson!({ "l": old })).unwrap();
        let new = Value::from_bson(&bson!({ "l": new })).unwrap();
        name_the_same_items(
            &schema,
            &[Path::parse(path).unwrap()],
            old.view(),
            new.view(),
        )
    }

    #[test]
    fn a_shift_matters_only_to_the_items_that_it_moves() {
        assert!(holds("l.0", bson!(["a", "b", "c"]), bson!(["a", "c"])));
        assert!(!holds("l.1", bson!(["a", "b", "c"]), bson!(["a", "c"])));
        assert!(!holds("l.2", bson!(["a", "b", "c"]), bson!(["a", "c"])));
    }

    #[test]
    fn an_append_does_not_overwrite_a_rivals() {
        assert!(!holds("l.1", bson!(["a"]), bson!(["a", "theirs"])));
    }

    #[test]
    fn without_a_key_the_item_may_differ_only_in_what_is_written() {
        let old = bson!([{ "sku": "a", "qty": 1 }]);
        assert!(holds(
            "l.0.qty",
            old.clone(),
            bson!([{ "sku": "a", "qty": 2 }])
        ));
        assert!(!holds(
            "l.0.qty",
            old.clone(),
            bson!([{ "sku": "b", "qty": 1 }])
        ));
        assert!(!holds("l.0", old, bson!([{ "sku": "b", "qty": 1 }])));
        assert!(holds(
            "l.0.qty",
            bson!([{ "_id": 1, "sku": "a" }]),
            bson!([{ "_id": 1, "sku": "b" }])
        ));
    }

    #[test]
    fn a_position_inside_a_named_item_moves_with_it() {
        let old = bson!([{ "_id": 1 }, { "_id": 2, "tags": ["x", "y"] }]);
        assert!(holds(
            "l.@2.tags.1",
            old.clone(),
            bson!([{ "_id": 2, "tags": ["x", "y"] }])
        ));
        assert!(!holds(
            "l.@2.tags.1",
            old,
            bson!([{ "_id": 2, "tags": ["y", "x"] }])
        ));
    }
}
