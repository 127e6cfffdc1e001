//! Reads a path with `@KEY` in one version of a document after another.

use super::ledger::Ledger;
use crate::revision::{State, is_mark};
use crate::store::Order;
use crate::validate::{TypeLists, Unlocated};
use crate::value::{Edit, Lists, Path, Step, Value, View, index_of, key_text};
use crate::{Error, Result, Schema};

/// What a path led to in one version.
#[derive(Clone, Default)]
pub(super) struct Reading {
    pub value: Option<Value>,
    /// For a path with `@KEY`, that path with indexes. It stops at a list that lacks its item.
    pub place: Option<Path>,
}

/// A stored path that has a part `@KEY`.
pub(super) struct ItemPath<'a> {
    lists: TypeLists<'a>,
    path: &'a Path,
    /// How many parts come before the first such part, and the key that it spells.
    depth: usize,
    key: &'a str,
}

impl<'a> ItemPath<'a> {
    /// `path` has the names of `type_version`. `None` if it has no such part.
    pub fn new(class: &'a Schema, type_version: u32, path: &'a Path) -> Option<Self> {
        let mut parts = path.parts().iter().enumerate();
        let (depth, key) = parts.find_map(|(depth, part)| Some((depth, key_text(part)?)))?;
        Some(ItemPath {
            lists: class.stored_lists(type_version),
            path,
            depth,
            key,
        })
    }

    /// Searches the lists on the way.
    pub fn read(&self, state: &mut State) -> Result<Reading> {
        // Of the document, only the field that the path enters is put together.
        let first = &self.path.parts()[0];
        let Some(field) = state.read(&Path::from_iter([first])) else {
            return Ok(Reading::default());
        };
        let document = Value::from_entries([(first, field.view())]);

        match self.lists.locate(document.view(), self.path) {
            Ok(place) => Ok(Reading {
                value: state.read(&place),
                place: Some(place),
            }),
            Err(fault @ Unlocated::Several { .. }) => {
                let why = fault.explain(self.path);
                Err(Error::Refused(format!("in an earlier version, {why}")))
            }
            // The list may have been erased whole, and then its mark stands for the item.
            Err(Unlocated::Absent { depth } | Unlocated::Unkeyed { depth }) => {
                let list = Path::from_iter(&self.path.parts()[..depth - 1]);
                let place = self.lists.locate(document.view(), &list).ok();
                let value = place.as_ref().and_then(|place| state.read(place));
                let value = value.filter(|value| is_mark(value.view()));
                Ok(Reading { value, place })
            }
        }
    }

    /// The reading on the other side of `edits`, if they leave the item alone. That spares a search
    /// of the list for each revision that is about its other items.
    pub fn carry(&self, reading: &Reading, edits: &[Edit], order: Order) -> Option<Reading> {
        let mut place = reading.place.as_ref()?.parts().to_vec();
        let mut index = match place.get(self.depth) {
            Some(part) => Some(index_of(part)?),
            None => None,
        };

        let mut edits: Vec<&Edit> = edits.iter().collect();
        if order == Order::NewestFirst {
            edits.reverse();
        }
        for edit in edits {
            let Some(at) = self.index_in_list(edit)? else {
                continue;
            };
            let inserts = edit.before.is_none() == (order == Order::OldestFirst);
            let shifts = edit.shifts_a_list() && edit.path.len() == self.depth + 1;
            index = match index {
                Some(ours) if shifts && inserts && at <= ours => Some(ours + 1),
                Some(ours) if at == ours => return None,
                Some(ours) if shifts && at < ours => Some(ours - 1),
                unmoved => unmoved,
            };
        }

        if let Some(index) = index {
            place[self.depth] = index.to_string();
        }
        Some(Reading {
            value: reading.value.clone(),
            place: Some(place.into_iter().collect()),
        })
    }

    /// The index that `edit` has in the first list, or `Some(None)` if it is elsewhere. `None` if
    /// it may move that list, or give the key to an item or take it from one.
    fn index_in_list(&self, edit: &Edit) -> Option<Option<usize>> {
        for (step, part) in edit.path.iter().zip(&self.path.parts()[..self.depth]) {
            match step {
                Step::Key(key) if key == part => {}
                Step::Key(_) => return Some(None),
                Step::Index(_) => return None,
            }
        }
        let Some(&Step::Index(index)) = edit.path.get(self.depth) else {
            return None;
        };

        let list = &edit.path[..self.depth];
        let leaves_key_alone = if edit.path.len() == self.depth + 1 {
            let items = edit.before.iter().chain(&edit.after).map(Value::view);
            let found = self
                .lists
                .find_item(list, Value::list(items).view(), self.key);
            matches!(found, Err(Unlocated::Absent { .. }))
        } else {
            self.lists.identity(list).is_kept_by(edit, self.depth)
        };
        leaves_key_alone.then_some(Some(index))
    }
}

/// An empty history would be a wrong answer for a path that cannot name an item at all.
pub(super) async fn check_keyed(
    class: &Schema,
    ledger: &Ledger,
    version: u64,
    path: &Path,
) -> Result<()> {
    let revision = ledger.revision(version).await?;
    let state = ledger.state_at(version).await?;
    let fields = state.as_ref().map_or(View::EMPTY_DOC, Value::view);

    let path = class.def().path_at_version(path, revision.schema);
    match class.stored_lists(revision.schema).locate(fields, &path) {
        Ok(_) | Err(Unlocated::Absent { .. }) => Ok(()),
        Err(fault) => Err(Error::Usage(fault.explain(&path))),
    }
}
