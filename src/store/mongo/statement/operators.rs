//! The usual statement, of `$set`, `$unset` and `$push`. It touches only the changed paths, so
//! another program's edit elsewhere in the document survives.

use std::collections::BTreeMap;

use super::{Append, Statement, conditional_update, with_unchanged_head};
use crate::store::mongo::command::object;
use crate::store::mongo::layout::{self, PENDING, QUEUED};
use crate::store::{DocumentWrite, StoredDocument};
use crate::value::{Builder, Edit, Path, Step, Tag, Value, View};

/// The path of a value that the statement compares as a whole, by its keys.
type Unit = Vec<String>;

/// `None` if operators cannot say it.
pub(super) fn build(
    write: &DocumentWrite,
    prior: &StoredDocument,
    append: Option<Append<'_>>,
) -> Option<Statement> {
    let mut filter = with_unchanged_head(prior);
    let mut change = Change {
        set: layout::with_state(Builder::doc(), &write.next),
        unset: Builder::doc(),
        push: Builder::doc(),
    };

    for (unit, edits) in units(&write.edits, write.next.fields.view()) {
        // No operator names the whole document.
        if unit.is_empty() {
            return None;
        }
        let path = Path::from_iter(unit);
        let condition = still_holds(prior.fields.view().at(&path))?;
        filter.put(dotted(&path), condition.view());
        change.write_unit(&path, &edits, write.next.fields.view().at(&path));
    }

    match append {
        Some(append) => change.append_revision(append),
        None => change.empty_pending_list(),
    }
    let update = conditional_update(filter, change.finish());
    Some(Statement::Update(update))
}

fn dotted(path: &Path) -> String {
    path.parts().join(".")
}

/// The fields of each operator.
struct Change {
    set: Builder,
    unset: Builder,
    push: Builder,
}

impl Change {
    /// Brings the unit at `path` to `new`, sending as little of a list as it can.
    fn write_unit(&mut self, path: &Path, edits: &[&Edit], new: Option<View<'_>>) {
        let depth = path.parts().len();
        let Some(new) = new else {
            self.unset.put(dotted(path), Value::from(true).view());
            return;
        };

        if let Some(replacements) = replacements_in_list(edits, depth) {
            for (inner_path, value) in replacements {
                self.set.put(inner_path, value);
            }
        } else if let Some(position) = start_of_insertions(edits, depth) {
            let items = edits.iter().flat_map(|edit| &edit.after).map(Value::view);
            let insertion = Builder::doc()
                .with("$each", Value::list(items))
                .with("$position", position as i64);
            self.push.put(dotted(path), insertion.finish().view());
        } else {
            self.set.put(dotted(path), new);
        }
    }

    fn append_revision(&mut self, append: Append<'_>) {
        // A negative slice keeps that many from the end.
        let kept = append.keep as i32 + 1;
        let addition = Builder::doc()
            .with("$each", Value::list([append.revision]))
            .with("$slice", -kept);
        self.set.put(QUEUED, Value::from(true).view());
        self.push.put(PENDING, addition.finish().view());
    }

    fn empty_pending_list(&mut self) {
        for key in [QUEUED, PENDING] {
            self.unset.put(key, Value::from(true).view());
        }
    }

    fn finish(self) -> Value {
        let operators = [
            ("$set", self.set),
            ("$unset", self.unset),
            ("$push", self.push),
        ];
        let mut change = Builder::doc();
        for (operator, fields) in operators {
            if fields.count() > 0 {
                change = change.with(operator, fields);
            }
        }
        change.finish()
    }
}

/// The dot path and new value of each edit, if all only replace something in the list at `depth`.
fn replacements_in_list<'e>(edits: &[&'e Edit], depth: usize) -> Option<Vec<(String, View<'e>)>> {
    let mut replacements = Vec::new();
    for edit in edits {
        let is_in_list = matches!(edit.path.get(depth), Some(Step::Index(_)));
        // A spliced edit does not hold the whole of its new text.
        if !is_in_list || edit.before.is_none() || edit.is_spliced() {
            return None;
        }
        let path = Path::from_steps(&edit.path);
        if !path.is_addressable() {
            return None;
        }
        replacements.push((dotted(&path), edit.after.as_ref()?.view()));
    }
    Some(replacements)
}

/// Where the edits start, if they insert one unbroken run of items into the list at `depth`.
fn start_of_insertions(edits: &[&Edit], depth: usize) -> Option<usize> {
    let &Step::Index(start) = edits.first()?.path.last()? else {
        return None;
    };
    for (offset, edit) in edits.iter().enumerate() {
        let is_next_item = edit.path.get(depth..) == Some(&[Step::Index(start + offset)]);
        if edit.before.is_some() || !is_next_item {
            return None;
        }
    }
    Some(start)
}

/// The nearest value around an edit that a dot path can name, and that is not inside a list. An
/// index means another item once a rival has shifted the list, so a list is compared whole.
fn unit_of(edit: &Edit) -> Unit {
    let mut unit = Unit::new();
    for step in &edit.path {
        match step {
            Step::Key(key) if Path::from_iter([key]).is_addressable() && !key.contains('\\') => {
                unit.push(key.clone());
            }
            _ => break,
        }
    }
    unit
}

/// The paths to compare and write, none inside another, each with its edits.
fn units<'e>(edits: &'e [Edit], next: View<'_>) -> BTreeMap<Unit, Vec<&'e Edit>> {
    let mut units: BTreeMap<Unit, Vec<&Edit>> = BTreeMap::new();
    let mut added_keys: BTreeMap<Unit, Vec<&[u8]>> = BTreeMap::new();
    for edit in edits {
        let unit = unit_of(edit);
        if edit.before.is_none()
            && unit.len() == edit.path.len()
            && let Some(Step::Key(key)) = edit.path.last()
        {
            let parent = unit[..unit.len() - 1].to_vec();
            added_keys.entry(parent).or_default().push(key.as_bytes());
        }
        units.entry(unit).or_default().push(edit);
    }

    // Where `$set` would put new keys in another order than ours, their parent is written whole.
    for (parent, added) in added_keys {
        if !set_keeps_order(next.at(&Path::from_iter(&parent)), &added) {
            units.entry(parent).or_default();
        }
    }

    // The server refuses two paths of which one lies inside the other. In sorted order, the paths
    // inside a unit come right after it.
    let mut outermost: BTreeMap<Unit, Vec<&Edit>> = BTreeMap::new();
    for (unit, edits) in units {
        if let Some(mut outer) = outermost.last_entry()
            && unit.starts_with(outer.key())
        {
            outer.get_mut().extend(edits);
        } else {
            outermost.insert(unit, edits);
        }
    }
    outermost
}

/// `$set` appends new keys in sorted order, and sorts those that are numbers by their value.
fn set_keeps_order(parent: Option<View<'_>>, added: &[&[u8]]) -> bool {
    let entries = parent.unwrap_or(View::EMPTY_DOC).entries();
    let wanted: Vec<&[u8]> = entries.map(|(key, _)| key).collect();
    let has_numbers = added
        .iter()
        .any(|key| key.first().is_some_and(u8::is_ascii_digit));

    wanted.ends_with(added) && added.is_sorted() && (added.len() == 1 || !has_numbers)
}

/// The condition that a path holds exactly `old`. `None` if no filter can say that.
fn still_holds(old: Option<View<'_>>) -> Option<Value> {
    let Some(old) = old else {
        return Some(object("$exists", false));
    };
    if old.tag == Tag::Undefined {
        return None;
    }

    let mut condition = Builder::doc().with_view("$eq", old);
    // Equality would also match the same number in another type, or for null an absent value.
    if matches!(
        old.tag,
        Tag::Null | Tag::Int32 | Tag::Int64 | Tag::Double | Tag::Decimal128
    ) {
        condition = condition.with("$type", old.tag as i32);
    }
    // It would also match a list that holds the value.
    if !old.is_list() {
        condition = condition.with("$not", object("$type", Tag::Array as i32));
    }
    Some(condition.finish())
}

#[cfg(test)]
mod tests {
    use bson::{Bson, bson};

    use super::*;
    use crate::value::diff;

    /// The operators that take `old` to `new`.
    fn change(old: Bson, new: Bson) -> Bson {
        let old = Value::from_bson(&old).unwrap();
        let new = Value::from_bson(&new).unwrap();
        let edits = diff(old.view(), new.view());

        let mut change = Change {
            set: Builder::doc(),
            unset: Builder::doc(),
            push: Builder::doc(),
        };
        for (unit, edits) in units(&edits, new.view()) {
            let path = Path::from_iter(unit);
            change.write_unit(&path, &edits, new.view().at(&path));
        }
        change.finish().view().to_bson()
    }

    #[test]
    fn only_the_changed_paths_are_written() {
        assert_eq!(
            change(
                bson!({ "a": { "b": 1, "c": 2, "d": 3 } }),
                bson!({ "a": { "b": 9, "d": 3 } })
            ),
            bson!({ "$set": { "a.b": 9 }, "$unset": { "a.c": true } })
        );
    }

    #[test]
    fn a_list_is_sent_whole_only_when_it_must_be() {
        let old = bson!({ "a": [1, 2, 3] });
        assert_eq!(
            change(old.clone(), bson!({ "a": [1, 9, 3] })),
            bson!({ "$set": { "a.1": 9 } })
        );
        assert_eq!(
            change(old.clone(), bson!({ "a": [1, 8, 9, 2, 3] })),
            bson!({ "$push": { "a": { "$each": [8, 9], "$position": 1_i64 } } })
        );
        assert_eq!(
            change(old, bson!({ "a": [1, 3] })),
            bson!({ "$set": { "a": [1, 3] } })
        );
    }

    #[test]
    fn keys_that_set_would_reorder_or_cannot_name_take_their_parent_along() {
        for new in [bson!({ "z": 1, "b": 2 }), bson!({ "x.y": 1 })] {
            assert_eq!(
                change(bson!({ "a": {} }), bson!({ "a": new.clone() })),
                bson!({ "$set": { "a": new } })
            );
        }
    }
}
