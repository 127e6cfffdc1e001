//! Builds the server's commands as raw BSON, so that documents go out without being parsed.

use crate::value::{Builder, Encode, Value, View};

/// How many bytes of documents or statements one command carries, unless it has only one.
const BATCH_BYTES: usize = 4 << 20;
/// What an item takes in a command beyond its own bytes: its number, and a statement's few keys.
const ITEM_OVERHEAD: usize = 64;

/// `{key: value}`
pub(super) fn object(key: &str, value: impl Encode) -> Value {
    Builder::doc().with(key, value).finish()
}

pub(super) fn list(items: impl IntoIterator<Item = impl Into<Value>>) -> Value {
    let mut list = Builder::list();
    for item in items {
        list.push(item.into().view());
    }
    list.finish()
}

pub(super) fn empty_list() -> Value {
    View::EMPTY_LIST.to_value()
}

pub(super) fn bytes(bytes: &[u8]) -> Value {
    Value::binary(0, bytes)
}

/// The condition that a value is one of these.
pub(super) fn among(values: impl IntoIterator<Item = impl Into<Value>>) -> Value {
    object("$in", list(values))
}

/// The condition that a value lies from `first` to `last`, both included.
pub(super) fn between(first: Value, last: Value) -> Value {
    Builder::doc()
        .with("$gte", first)
        .with("$lte", last)
        .finish()
}

/// The filter for one document. With `$eq`, an id that is a dict is never read as operators.
pub(super) fn with_id(id: View<'_>) -> Builder {
    Builder::doc().with("_id", Builder::doc().with_view("$eq", id))
}

/// A hint for the index on ids. It goes by keys, since a clustered collection may call it anything.
pub(super) fn id_index() -> Value {
    object("_id", 1)
}

/// An expression for `value` as it is, in which a `$` means nothing.
pub(super) fn literal(value: View<'_>) -> Value {
    Value::from_entries([("$literal", value)])
}

pub(super) fn find(collection: &str, filter: impl Encode) -> Builder {
    Builder::doc()
        .with("find", collection)
        .with("filter", filter)
}

/// The server stores them in order, and stops at the first that it refuses.
pub(super) fn insert(collection: &str, documents: impl Encode) -> Builder {
    Builder::doc()
        .with("insert", collection)
        .with("documents", documents)
}

/// `command` such that the server tries every statement, in any order. A router can then send each
/// shard its share at once. To keep an order it goes to and fro, as often as the shard changes.
pub(super) fn unordered(command: Builder) -> Builder {
    command.with("ordered", false)
}

/// A statement for [`update`]: the first document that `filter` finds gets `change`.
pub(super) fn changing(filter: impl Encode, change: impl Encode) -> Builder {
    Builder::doc().with("q", filter).with("u", change)
}

pub(super) fn update(collection: &str, statements: impl Encode) -> Builder {
    Builder::doc()
        .with("update", collection)
        .with("updates", statements)
}

pub(super) fn update_one(collection: &str, filter: impl Encode, change: impl Encode) -> Builder {
    update(collection, list([changing(filter, change)]))
}

pub(super) fn update_many(collection: &str, filter: impl Encode, change: impl Encode) -> Builder {
    let statement = changing(filter, change).with("multi", true);
    update(collection, list([statement]))
}

pub(super) fn upsert(collection: &str, filter: impl Encode, change: impl Encode) -> Builder {
    let statement = changing(filter, change).with("upsert", true);
    update(collection, list([statement]))
}

/// Deletes every document that any of the filters finds.
pub(super) fn delete(collection: &str, filters: impl IntoIterator<Item = impl Encode>) -> Builder {
    const NO_LIMIT: i32 = 0;
    let statements = filters
        .into_iter()
        .map(|filter| Builder::doc().with("q", filter).with("limit", NO_LIMIT));
    Builder::doc()
        .with("delete", collection)
        .with("deletes", list(statements))
}

/// Splits `items` into runs that each fit one command. An item that is too large goes alone.
pub(super) fn in_batches<T>(items: &[T], size: impl Fn(&T) -> usize) -> Vec<&[T]> {
    let mut batches = Vec::new();
    let mut start = 0;
    let mut total = 0;
    for (index, item) in items.iter().enumerate() {
        let item_bytes = size(item) + ITEM_OVERHEAD;
        if total + item_bytes > BATCH_BYTES && index > start {
            batches.push(&items[start..index]);
            start = index;
            total = 0;
        }
        total += item_bytes;
    }

    if start < items.len() {
        batches.push(&items[start..]);
    }
    batches
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn batches_keep_the_order_and_a_large_item_goes_alone() {
        const MIB: usize = 1 << 20;
        let sizes = [9 * MIB, MIB, 2 * MIB, 2 * MIB, 9 * MIB, 1];

        let batches = in_batches(&sizes, |size| *size);

        let lengths: Vec<usize> = batches.iter().map(|batch| batch.len()).collect();
        assert_eq!(lengths, [1, 2, 1, 1, 1]);
        assert_eq!(batches.concat(), sizes);
        assert!(in_batches(&sizes[..0], |size| *size).is_empty());
    }
}
