//! The keys of a document in an index or a sort.

use crate::query::Direction;
use crate::query::error::{Result, require};
use crate::query::operand::{entry, until_list};
use crate::value::{Collator, Key, Path, Tag, View, write_key};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct IndexKeys {
    /// Ascending, distinct and never empty.
    pub keys: Vec<Key>,
    /// Whether a path met a list, even one that gave a single key.
    pub is_multikey: bool,
}

pub(crate) fn index_keys(
    doc: View<'_>,
    fields: &[(Path, Direction)],
    collator: Option<&Collator>,
) -> Result<IndexKeys> {
    let mut keys = Vec::new();
    let is_multikey = each_key(doc, fields, collator, &mut |key| keys.push(key))?;
    keys.sort_unstable();
    keys.dedup();
    Ok(IndexKeys { keys, is_multikey })
}

/// Emits at least one key, and tells whether a path met a list.
pub(crate) fn each_key(
    doc: View<'_>,
    fields: &[(Path, Direction)],
    collator: Option<&Collator>,
    emit: &mut dyn FnMut(Key),
) -> Result<bool> {
    let cursors = fields.iter().map(|(path, _)| Cursor {
        value: View::NULL,
        rest: path.parts(),
        indexed: None,
    });
    Expansion {
        fields,
        collator,
        emit,
    }
    .expand(doc, cursors.collect())
}

pub(super) fn invert(bytes: &mut [u8]) {
    for byte in bytes {
        *byte = !*byte;
    }
}

/// How far one field's path has been followed.
#[derive(Clone, Copy)]
struct Cursor<'a> {
    value: View<'a>,
    rest: &'a [String],
    /// Set if the next part is a position in the list under expansion.
    indexed: Option<Indexed<'a>>,
}

#[derive(Clone, Copy)]
struct Indexed<'a> {
    item_is_list: bool,
    found: Option<(View<'a>, &'a [String])>,
}

/// Whether the item has a key that one of the paths takes for a position, which is an error.
fn could_clash(cursors: &[Cursor<'_>], item: View<'_>) -> bool {
    let mut next_parts = cursors.iter().filter_map(|cursor| cursor.rest.first());
    next_parts.any(|part| item.get(part).is_some())
}

struct Expansion<'e> {
    fields: &'e [(Path, Direction)],
    collator: Option<&'e Collator>,
    emit: &'e mut dyn FnMut(Key),
}

impl Expansion<'_> {
    /// Follows all paths into `doc`. Those that meet a list go through its items in step.
    fn expand<'a>(&mut self, doc: View<'a>, mut cursors: Vec<Cursor<'a>>) -> Result<bool> {
        let mut met: Option<(View<'a>, &Path)> = None;
        let mut ending_in_list = Vec::new();
        // A list that is picked out of another by position is a key as it stands.
        let mut keeps_whole = false;
        for (place, (cursor, (path, _))) in cursors.iter_mut().zip(self.fields).enumerate() {
            let Some(part) = cursor.rest.first() else {
                continue;
            };
            let indexed = cursor.indexed.take();
            require!(
                indexed.is_none() || doc.get(part).is_none(),
                "in `{path}`, `{part}` is both a position in a list and a key of one of its items"
            );
            let found = match indexed {
                Some(indexed) => indexed.found,
                None if doc.is_doc() => until_list(doc, cursor.rest),
                None => None,
            };
            (cursor.value, cursor.rest) = found.unwrap_or((View::NULL, &[]));
            if cursor.value.is_list() {
                let (list, other) = *met.get_or_insert((cursor.value, path));
                require!(
                    std::ptr::eq(list.bytes, cursor.value.bytes),
                    "`{other}` and `{path}` are parallel lists, which cannot be indexed or sorted together"
                );
                keeps_whole |= indexed.is_some_and(|indexed| indexed.item_is_list);
                if cursor.rest.is_empty() {
                    ending_in_list.push(place);
                }
            }
        }

        let Some((list, _)) = met else {
            self.write(&cursors);
            return Ok(false);
        };
        for cursor in &mut cursors {
            let item = cursor.rest.first().and_then(|part| entry(list, part));
            cursor.indexed = item.map(|item| Indexed {
                item_is_list: item.is_list(),
                found: until_list(list, cursor.rest),
            });
        }

        // When every path picks its item by position, all items give the same keys.
        let is_uniform = (keeps_whole || ending_in_list.is_empty())
            && cursors
                .iter()
                .all(|cursor| cursor.rest.is_empty() || cursor.indexed.is_some());
        // An empty list has the one key `undefined`.
        let placeholder = list.is_empty().then_some(View::unit(Tag::Undefined));
        for (index, item) in list.items().chain(placeholder).enumerate() {
            if is_uniform && index > 0 && !could_clash(&cursors, item) {
                continue;
            }
            let mut next = cursors.clone();
            if !keeps_whole || placeholder.is_some() {
                for &place in &ending_in_list {
                    next[place].value = item;
                }
            }
            self.expand(item, next)?;
        }
        Ok(true)
    }

    fn write(&mut self, cursors: &[Cursor<'_>]) {
        let mut key = Key::with_capacity(16 * cursors.len());
        for (cursor, (_, direction)) in cursors.iter().zip(self.fields) {
            let start = key.len();
            write_key(&mut key, cursor.value, self.collator);
            if *direction == Direction::Descending {
                invert(&mut key[start..]);
            }
        }
        (self.emit)(key);
    }
}
