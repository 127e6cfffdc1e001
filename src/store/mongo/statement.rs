//! Turns a write into the one conditional statement that stores its change and its revision.

use std::collections::BTreeMap;

use super::layout::{self, HEAD, PENDING, QUEUED, RESERVED, bytes, list, object};
use crate::limits::MAX_STORED_BYTES;
use crate::store::{DocumentWrite, StoredDocument};
use crate::value::{Builder, Edit, Path, Step, Tag, Value, View, index_of};

/// Past this size a value is sent once, or taken from the stored document.
const LARGE: usize = 1 << 20;

pub(super) enum Statement {
    Insert(Value),
    /// With the command's variables, if it needs any and so must go alone.
    Update(Value, Option<Value>),
}

impl Statement {
    pub fn size(&self) -> usize {
        match self {
            Statement::Insert(document) | Statement::Update(document, None) => document.bytes.len(),
            Statement::Update(statement, Some(variables)) => {
                statement.bytes.len() + variables.bytes.len()
            }
        }
    }
}

/// What a statement does to the pending list.
pub(super) struct Append<'a> {
    pub revision: View<'a>,
    pub is_lean: bool,
    /// How many of the newest entries have no copy yet. The others are trimmed on the way.
    pub keep: usize,
}

/// Without `append`, as in a transaction, the statement empties the pending list.
pub(super) fn build(write: &DocumentWrite, append: Option<Append<'_>>) -> Statement {
    let Some(prior) = &write.prior else {
        let document = layout::whole(&write.next);
        let queue = |document: Builder, append: Append<'_>| {
            document
                .with(QUEUED, true)
                .with(PENDING, Value::list([append.revision]))
        };
        return Statement::Insert(append.into_iter().fold(document, queue).finish());
    };
    let by_operators = (prior.is_live && write.next.is_live)
        .then(|| by_operators(write, prior, append.as_ref()))
        .flatten();
    by_operators
        .filter(|statement| statement.size() < MAX_STORED_BYTES)
        .unwrap_or_else(|| by_pipeline(write, prior, append.as_ref()))
}

fn unchanged_head(prior: &StoredDocument) -> Builder {
    let head = prior
        .head
        .map_or_else(|| object("$exists", false), |head| bytes(&head.to_bytes()));
    Builder::doc()
        .with("_id", Builder::doc().with_view("$eq", prior.id()))
        .with(HEAD, head)
}

fn statement(filter: Builder, change: Value) -> Value {
    Builder::with_capacity(
        Tag::EmbeddedDocument,
        filter.size() + change.bytes.len() + 64,
    )
    .with("q", filter)
    .with("u", change)
    .with("hint", "_id_")
    .finish()
}

/// The nearest value around an edit that a dot path can name, and that is not inside a list.
fn unit_of(edit: &Edit) -> Vec<String> {
    let addressable = edit.path.iter().map_while(|step| match step {
        Step::Key(key) if Path::from_iter([key]).is_addressable() && !key.contains('\\') => {
            Some(key.clone())
        }
        _ => None,
    });
    addressable.collect()
}

/// The paths to compare and write, none inside another, each with its edits.
fn units(write: &DocumentWrite) -> BTreeMap<Vec<String>, Vec<&Edit>> {
    let mut added: BTreeMap<Vec<String>, Vec<&[u8]>> = BTreeMap::new();
    let mut units: Vec<(Vec<String>, &Edit)> = write
        .edits
        .iter()
        .map(|edit| (unit_of(edit), edit))
        .collect();
    for (unit, edit) in units
        .iter()
        .filter(|(unit, edit)| edit.before.is_none() && unit.len() == edit.path.len())
    {
        if let Some(Step::Key(key)) = edit.path.last() {
            added
                .entry(unit[..unit.len() - 1].to_vec())
                .or_default()
                .push(key.as_bytes());
        }
    }
    // `$set` appends new keys in sorted order. Where that is not their order, their parent is written whole.
    added.retain(|parent, keys| {
        let actual: Vec<&[u8]> = write
            .next
            .fields
            .view()
            .at(&Path::from_iter(parent))
            .iter()
            .flat_map(|parent| parent.entries())
            .map(|(key, _)| key)
            .collect();
        let has_numbers = keys.len() > 1
            && keys
                .iter()
                .any(|key| key.first().is_some_and(u8::is_ascii_digit));
        has_numbers || !keys.is_sorted() || !actual.ends_with(keys)
    });
    let mut merged: BTreeMap<Vec<String>, Vec<&Edit>> = added
        .into_keys()
        .map(|parent| (parent, Vec::new()))
        .collect();
    units
        .drain(..)
        .for_each(|(unit, edit)| merged.entry(unit).or_default().push(edit));
    let mut outermost: BTreeMap<Vec<String>, Vec<&Edit>> = BTreeMap::new();
    for (unit, edits) in merged {
        match outermost
            .last_entry()
            .filter(|outer| unit.starts_with(outer.key()))
        {
            Some(mut outer) => outer.get_mut().extend(edits),
            None => drop(outermost.insert(unit, edits)),
        }
    }
    outermost
}

/// Plain equality would also match the same number in another type, or a list that holds the value.
fn still_holds(old: Option<View<'_>>) -> Option<Value> {
    let Some(old) = old else {
        return Some(object("$exists", false));
    };
    let condition = Builder::doc().with_view("$eq", old);
    Some(
        match old.tag {
            Tag::Undefined => return None,
            Tag::Array => condition,
            Tag::Null | Tag::Int32 | Tag::Int64 | Tag::Double | Tag::Decimal128 => condition
                .with("$type", old.tag as i32)
                .with("$not", object("$type", 4)),
            _ => condition.with("$not", object("$type", 4)),
        }
        .finish(),
    )
}

/// The usual form. It touches only the changed paths, so another program's edit elsewhere survives.
fn by_operators(
    write: &DocumentWrite,
    prior: &StoredDocument,
    append: Option<&Append<'_>>,
) -> Option<Statement> {
    let (mut filter, mut set, mut unset, mut push) = (
        unchanged_head(prior),
        layout::with_state(Builder::doc(), &write.next),
        Builder::doc(),
        Builder::doc(),
    );
    for (unit, edits) in units(write) {
        let (depth, path) = (unit.len(), Path::from_iter(unit));
        let (old, new, dotted) = (
            prior.fields.view().at(&path),
            write.next.fields.view().at(&path),
            path.parts().join("."),
        );
        filter.put(&dotted, still_holds(old).filter(|_| depth > 0)?.view());
        let is_in_list = |edit: &Edit| matches!(edit.path.get(depth), Some(Step::Index(_)));
        let inner_path = |edit: &Edit| {
            Some(Path::from_steps(&edit.path))
                .filter(Path::is_addressable)
                .map(|path| path.parts().join("."))
        };
        let is_in_place = |edit: &&Edit| {
            is_in_list(edit)
                && edit.before.is_some()
                && edit.after.is_some()
                && inner_path(edit).is_some()
        };
        let first_index = edits
            .first()
            .and_then(|edit| index_of(&edit.path.last()?.to_part()))
            .unwrap_or(0);
        let is_next_insertion = |(offset, edit): (usize, &&Edit)| {
            edit.before.is_none()
                && edit.path.get(depth..) == Some(&[Step::Index(first_index + offset)])
        };
        match new {
            None => unset.put(&dotted, Value::from(true).view()),
            Some(_) if edits.iter().all(is_in_place) => edits
                .iter()
                .filter_map(|edit| inner_path(edit).zip(edit.after.as_ref()))
                .for_each(|(path, value)| set.put(path, value.view())),
            Some(_) if edits.iter().enumerate().all(is_next_insertion) => {
                let items = Value::list(
                    edits
                        .iter()
                        .filter_map(|edit| edit.after.as_ref().map(Value::view)),
                );
                push = push.with(
                    &dotted,
                    Builder::doc()
                        .with("$each", items)
                        .with("$position", first_index as i64),
                );
            }
            Some(new) => set.put(&dotted, new),
        }
    }
    if let Some(append) = append {
        set = set.with(QUEUED, true);
        push = push.with(
            PENDING,
            Builder::doc()
                .with("$each", Value::list([append.revision]))
                .with("$slice", -(append.keep as i32 + 1)),
        );
    } else {
        unset = unset.with(QUEUED, true).with(PENDING, true);
    }
    let operators = [("$set", set), ("$unset", unset), ("$push", push)]
        .into_iter()
        .filter(|(_, fields)| fields.count() > 0);
    Some(Statement::Update(
        statement(
            filter,
            operators
                .fold(Builder::doc(), |change, (name, fields)| {
                    change.with(name, fields)
                })
                .finish(),
        ),
        None,
    ))
}

fn literal(value: View<'_>) -> Value {
    Value::from_entries([("$literal", value)])
}

/// The form for all else. It rewrites the document, on condition that all its fields are unchanged.
fn by_pipeline(
    write: &DocumentWrite,
    prior: &StoredDocument,
    append: Option<&Append<'_>>,
) -> Statement {
    let stored_fields = RESERVED
        .into_iter()
        .fold(Value::from("$$ROOT"), |input, key| {
            object(
                "$unsetField",
                Builder::doc().with("field", key).with("input", input),
            )
        });
    let (old, new) = (prior.fields.view(), write.next.fields.view());
    // A large revision that holds both states is sent once, and both are read out of it.
    let is_shared = write.is_whole
        && write.revision.bytes.len() > LARGE
        && append.is_some_and(|append| !append.is_lean);
    let from_revision =
        |side: &str| object("$first", format!("$$revision.changes.{side}").as_str());
    let mut filter = unchanged_head(prior);
    if prior.is_live {
        filter = filter.with(
            "$expr",
            object(
                "$eq",
                list([
                    stored_fields.clone(),
                    if is_shared {
                        from_revision("before")
                    } else {
                        literal(old)
                    },
                ]),
            ),
        );
    } else {
        filter = filter.with(layout::ACTIVE, false);
    }
    let fields = match (write.next.is_live, is_shared) {
        (true, true) => from_revision("after"),
        (true, false) if prior.is_live => rebuilt(stored_fields, old, new, 0),
        _ => literal(new),
    };
    let mut state = layout::with_state(Builder::doc(), &write.next);
    state = match append {
        Some(append) => {
            let kept = if append.keep == 0 {
                list([0; 0])
            } else {
                object(
                    "$slice",
                    list([
                        object("$ifNull", list([Value::from("$__pending__"), list([0; 0])])),
                        Value::int(-(append.keep as i64)),
                    ]),
                )
            };
            let added = list([if is_shared {
                "$$revision".into()
            } else {
                literal(append.revision)
            }]);
            state
                .with(QUEUED, true)
                .with(PENDING, object("$concatArrays", list([kept, added])))
        }
        None => state,
    };
    let pipeline = list([object(
        "$replaceWith",
        object("$mergeObjects", list([fields, state.finish()])),
    )]);
    Statement::Update(
        statement(filter, pipeline),
        is_shared.then(|| object("revision", literal(write.revision.view()))),
    )
}

/// An expression for `new` that takes its large unchanged parts from `source`, which is `old`.
fn rebuilt(source: Value, old: View<'_>, new: View<'_>, level: usize) -> Value {
    const MAX_LEVELS: usize = 8;
    if old == new {
        return source;
    }
    if new.bytes.len() < LARGE || old.tag != new.tag || !new.is_container() || level > MAX_LEVELS {
        return literal(new);
    }
    let key_of = |(key, value)| (if new.is_doc() { key } else { &[][..] }, value);
    let positions: foldhash::HashMap<(&[u8], View<'_>), usize> =
        old.entries().map(key_of).zip(0..).collect();
    let old_entries: Vec<_> = old.entries().map(key_of).collect();
    let (mut pieces, mut run) = (Vec::new(), 0..0);
    let slice = |run: std::ops::Range<usize>| {
        (!run.is_empty()).then(|| {
            object(
                "$slice",
                list([
                    "$$items".into(),
                    Value::int(run.start as i64),
                    Value::int(run.len() as i64),
                ]),
            )
        })
    };
    for entry @ (key, value) in new.entries().map(key_of) {
        if old_entries.get(run.end) == Some(&entry) {
            run.end += 1;
            continue;
        }
        let replaced = if new.is_doc() {
            old_entries.iter().position(|(old_key, _)| *old_key == key)
        } else {
            Some(run.end).filter(|&next| next < old_entries.len())
        };
        let found = positions.get(&entry).copied();
        pieces.extend(slice(std::mem::replace(
            &mut run,
            found.map_or(0..0, |at| at..at + 1),
        )));
        if found.is_none() {
            let inner = |at: usize| {
                object(
                    "$arrayElemAt",
                    list([
                        Value::from(if new.is_doc() { "$$items.v" } else { "$$items" }),
                        Value::int(at as i64),
                    ]),
                )
            };
            let value = replaced.map_or_else(
                || literal(value),
                |at| rebuilt(inner(at), old_entries[at].1, value, level + 1),
            );
            pieces.push(list([if new.is_doc() {
                Builder::doc()
                    .with("k", literal(Value::text(Tag::String, key).view()))
                    .with("v", value)
                    .finish()
            } else {
                value
            }]));
        }
    }
    pieces.extend(slice(run));
    let (items, joined) = match object("$concatArrays", list(pieces)) {
        joined if new.is_doc() => (
            object("$objectToArray", source),
            object("$arrayToObject", joined),
        ),
        joined => (source, joined),
    };
    object(
        "$let",
        Builder::doc()
            .with("vars", object("items", items))
            .with("in", joined),
    )
}
