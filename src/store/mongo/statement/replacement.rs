//! The statement for all that operators cannot say: a pipeline that rewrites the document, on
//! condition that all its fields are unchanged.
//!
//! Said plainly it would hold the old fields, the new ones and the revision, and a command has room
//! for 16 MiB. So a large value is sent once, or is taken from the stored document.

use std::ops::Range;

use foldhash::HashMap;

use super::{Append, Statement, conditional_update, with_unchanged_head};
use crate::store::mongo::command::{empty_list, list, literal, object};
use crate::store::mongo::layout::{self, ACTIVE, PENDING, QUEUED, users_fields};
use crate::store::{DocumentWrite, StoredDocument};
use crate::value::{Builder, Tag, Value, View};

/// From this size on a value is not sent twice.
const LARGE: usize = 1 << 20;
/// How deep to look for unchanged parts. The server bounds the nesting of an expression.
const MAX_LEVELS: usize = 8;

pub(super) fn build(
    write: &DocumentWrite,
    prior: &StoredDocument,
    append: Option<Append<'_>>,
) -> Statement {
    // A large revision that holds both states is sent once, as a variable, and both are read out of it.
    let shared = append
        .filter(|append| write.is_whole && !append.is_lean && append.revision.bytes.len() > LARGE);
    let is_shared = shared.is_some();

    let filter = condition(prior, is_shared);
    let mut our_keys = layout::with_state(Builder::doc(), &write.next);
    if let Some(append) = append {
        our_keys = our_keys
            .with(QUEUED, true)
            .with(PENDING, pending_list(append, is_shared));
    }
    let parts = list([new_fields(write, prior, is_shared), our_keys.finish()]);
    let stage = object("$replaceWith", object("$mergeObjects", parts));

    let update = conditional_update(filter, list([stage]));
    if let Some(shared) = shared {
        let variables = object("revision", literal(shared.revision));
        Statement::UpdateWithVariables { update, variables }
    } else {
        Statement::Update(update)
    }
}

fn condition(prior: &StoredDocument, is_shared: bool) -> Builder {
    let mut filter = with_unchanged_head(prior);
    if !prior.is_live {
        filter = filter.with(ACTIVE, false);
        // A deleted document that kept its fields, as Python's do, may be too large to send twice.
        // A bare tombstone is compared like any other: an upsert may have given it fields.
        if prior.fields.view().entries().nth(1).is_some() {
            return filter;
        }
    }

    let expected = if is_shared && prior.is_live {
        object("$first", "$$revision.changes.before")
    } else {
        literal(prior.fields.view())
    };
    filter.with("$expr", object("$eq", list([users_fields(), expected])))
}

fn new_fields(write: &DocumentWrite, prior: &StoredDocument, is_shared: bool) -> Value {
    let new = write.next.fields.view();
    if write.next.is_live && is_shared {
        object("$first", "$$revision.changes.after")
    } else if write.next.is_live && prior.is_live {
        rebuilt(users_fields(), prior.fields.view(), new, 0)
    } else {
        literal(new)
    }
}

fn pending_list(append: Append<'_>, is_shared: bool) -> Value {
    let kept = if append.keep == 0 {
        empty_list()
    } else {
        let field = Value::from(format!("${PENDING}").as_str());
        let stored = object("$ifNull", list([field, empty_list()]));
        object("$slice", list([stored, Value::int(-(append.keep as i64))]))
    };
    let added = if is_shared {
        Value::from("$$revision")
    } else {
        literal(append.revision)
    };
    object("$concatArrays", list([kept, list([added])]))
}

/// An expression for `new` that takes its large unchanged parts from `source`, which is `old`.
///
/// The old container is bound to `$$items`, a dict as its list of `{k, v}`. The new one is then
/// joined from slices of that, and from the items that are not in it.
fn rebuilt(source: Value, old: View<'_>, new: View<'_>, level: usize) -> Value {
    if old == new {
        return source;
    }
    if new.bytes.len() < LARGE || old.tag != new.tag || !new.is_container() || level > MAX_LEVELS {
        return literal(new);
    }

    let mut items = source;
    let mut joined = object("$concatArrays", list(pieces(old, new, level)));
    if new.is_doc() {
        items = object("$objectToArray", items);
        joined = object("$arrayToObject", joined);
    }
    let binding = Builder::doc()
        .with("vars", object("items", items))
        .with("in", joined);
    object("$let", binding)
}

/// A key and its value. In a list the key is empty, so that an item is the same wherever it stands.
type Item<'a> = (&'a [u8], View<'a>);

fn items_of(container: View<'_>) -> Vec<Item<'_>> {
    if container.is_doc() {
        container.entries().collect()
    } else {
        container.items().map(|value| (&[][..], value)).collect()
    }
}

/// Expressions for lists that, joined, are the items of `new`.
fn pieces(old: View<'_>, new: View<'_>, level: usize) -> Vec<Value> {
    let old_items = items_of(old);
    let positions: HashMap<Item<'_>, usize> = old_items.iter().copied().zip(0..).collect();

    let mut pieces = Vec::new();
    // The old items that the newest items of `new` repeat, and that have no piece yet.
    let mut run = 0..0;
    for item in items_of(new) {
        if old_items.get(run.end) == Some(&item) {
            run.end += 1;
            continue;
        }
        let after_run = run.end;
        pieces.extend(slice_of_old(run));

        if let Some(&position) = positions.get(&item) {
            run = position..position + 1;
            continue;
        }
        run = 0..0;

        // The item is new, but may share large parts with the one whose key or place it takes.
        let (key, value) = item;
        let replaced = if new.is_doc() {
            old_items.iter().position(|(old_key, _)| *old_key == key)
        } else {
            Some(after_run).filter(|&position| position < old_items.len())
        };
        let mut expression = match replaced {
            Some(position) => {
                let (_, old_value) = old_items[position];
                rebuilt(old_value_at(old, position), old_value, value, level + 1)
            }
            None => literal(value),
        };
        if new.is_doc() {
            let key = literal(Value::text(Tag::String, key).view());
            expression = Builder::doc().with("k", key).with("v", expression).finish();
        }
        pieces.push(list([expression]));
    }

    pieces.extend(slice_of_old(run));
    pieces
}

fn slice_of_old(run: Range<usize>) -> Option<Value> {
    if run.is_empty() {
        return None;
    }
    let start = Value::int(run.start as i64);
    let length = Value::int(run.len() as i64);
    Some(object("$slice", list(["$$items".into(), start, length])))
}

fn old_value_at(old: View<'_>, position: usize) -> Value {
    let values = if old.is_doc() { "$$items.v" } else { "$$items" };
    let position = Value::int(position as i64);
    object("$arrayElemAt", list([values.into(), position]))
}

#[cfg(test)]
mod tests {
    use bson::bson;

    use super::*;

    #[test]
    fn a_large_unchanged_value_is_not_sent_wherever_it_lies() {
        let large = "x".repeat(2 * LARGE);
        let old = bson!({ "a": [1, { "text": &large, "n": 1 }], "b": 1 });
        let new = bson!({ "new": 0, "a": [1, { "text": &large, "n": 2 }, 3] });
        let old = Value::from_bson(&old).unwrap();
        let new = Value::from_bson(&new).unwrap();

        let expression = rebuilt(users_fields(), old.view(), new.view(), 0);
        assert!(expression.bytes.len() < 2000, "{}", expression.bytes.len());
    }
}
