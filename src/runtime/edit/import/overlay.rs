//! Merging a record into its document.

use crate::codec::DbRef;
use crate::schema::{CLASS_KEY, geo};
use crate::value::{Builder, Value, View, index_of};

/// `old` with what `new` has, dict by dict. Anything else is replaced whole, but for a list that a
/// table gives item by item: `outline` is `new` with such lists as dicts of their indexes.
pub(super) fn overlay(old: View<'_>, new: View<'_>, outline: Option<View<'_>>) -> Value {
    if old.is_doc() && new.is_doc() && !is_another_thing(old, new) {
        return overlay_dict(old, new, outline);
    }
    match outline {
        Some(outline) if outline.is_doc() && old.is_list() && new.is_list() => {
            overlay_items(old, new, outline)
        }
        _ => new.to_value(),
    }
}

pub(super) fn overlay_dict(old: View<'_>, new: View<'_>, outline: Option<View<'_>>) -> Value {
    let mut given: indexmap::IndexMap<&[u8], Option<View<'_>>> = new
        .entries()
        .map(|(key, value)| (key, Some(value)))
        .collect();

    let mut merged = Builder::like(old);
    for (key, was) in old.entries() {
        match given.get_mut(key).and_then(Option::take) {
            Some(value) => {
                let outline = outline.and_then(|outline| outline.get(key));
                merged.put(key, overlay(was, value, outline).view());
            }
            None => merged.put(key, was),
        }
    }
    for (key, value) in given {
        if let Some(value) = value {
            merged.put(key, value);
        }
    }
    merged.finish()
}

fn overlay_items(old: View<'_>, new: View<'_>, outline: View<'_>) -> Value {
    let mut items: Vec<Value> = old.items().map(View::to_value).collect();
    let given: Vec<View<'_>> = new.items().collect();
    for (key, inner) in outline.fields() {
        let Some((index, value)) = index_of(&key).and_then(|at| Some((at, given.get(at)?))) else {
            continue;
        };
        if items.len() <= index {
            items.resize(index + 1, Value::null());
        }
        items[index] = overlay(items[index].view(), *value, Some(inner));
    }
    Value::list(items.iter().map(Value::view))
}

/// A geometry, a reference or a value of another type has nothing in common with the old one.
fn is_another_thing(old: View<'_>, new: View<'_>) -> bool {
    let class = new.get(CLASS_KEY);
    geo::geometry_of(new).is_some()
        || DbRef::parts(new).is_some()
        || class.is_some() && class != old.get(CLASS_KEY)
}

#[cfg(test)]
mod tests {
    use bson::doc;

    use super::*;

    fn value(document: bson::Document) -> Value {
        Value::from_document(&document).unwrap()
    }

    #[test]
    fn dicts_merge_and_lists_are_replaced() {
        let old = value(doc! { "a": { "x": 1, "y": 2 }, "l": [1, 2], "k": 3 });
        let new = value(doc! { "n": 4, "l": [9], "a": { "y": null } });
        assert_eq!(
            overlay(old.view(), new.view(), None),
            value(doc! { "a": { "x": 1, "y": null }, "l": [9], "k": 3, "n": 4 })
        );
    }

    #[test]
    fn columns_of_items_change_only_their_items() {
        let old = value(doc! { "l": [{ "a": 1 }, { "a": 2, "b": 3 }, 7] });
        let new = value(doc! { "l": [null, { "a": 5 }] });
        let outline = value(doc! { "l": { "1": { "a": 5 } } });
        assert_eq!(
            overlay(old.view(), new.view(), Some(outline.view())),
            value(doc! { "l": [{ "a": 1 }, { "a": 5, "b": 3 }, 7] })
        );
    }
}
