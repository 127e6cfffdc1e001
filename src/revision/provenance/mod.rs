//! Which revision last wrote each part of a document, and where each item of a list came from.
//!
//! A provenance has the shape of the document, and is carried forward from one state to the next. An
//! item's provenance goes with the item. Blame reads the versions off it, and undo reads what was touched.

mod doubt;
mod scope;
mod tracer;

use std::borrow::Cow;

use foldhash::HashSet;
use indexmap::IndexMap;

use self::scope::{Scope, scopes};
use self::tracer::Tracer;
use super::{Lookalikes, RevisionRecord, State, is_masked_change};
use crate::Result;
use crate::value::{Lists, Step, View};

/// Who wrote a value.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Stamp {
    /// It has stood since the provenance began.
    Start,
    Version(u64),
    /// This version or an earlier one: it left unclear which item of a list the value belongs to.
    Doubt(u64),
}

#[derive(Debug, Clone)]
pub(crate) struct Provenance {
    /// When the value was written whole, or removed. It holds for each part that `inside` lacks.
    pub written: Stamp,
    /// When it last changed, whole or in part.
    pub changed: Stamp,
    inside: Inside,
}

/// A container is opened only once something in it changes.
#[derive(Debug, Clone)]
enum Inside {
    Unopened,
    Fields(Box<IndexMap<String, Provenance>>),
    Items(Box<Items>),
}

#[derive(Debug, Clone, Default)]
pub(super) struct Items {
    pub provenances: Vec<Provenance>,
    /// For each item, its index when the list was `written`. `None` if it came later, or may have.
    pub sources: Vec<Option<usize>>,
    /// The indexes back then of the items that may or may not still be there.
    pub lost: HashSet<usize>,
    /// Where an item was first added, removed or moved.
    reshaped_at: Option<usize>,
}

impl Items {
    fn untouched(count: usize, written: Stamp) -> Items {
        Items {
            provenances: vec![Provenance::new(written); count],
            sources: (0..count).map(Some).collect(),
            ..Items::default()
        }
    }
}

impl Provenance {
    pub fn new(written: Stamp) -> Provenance {
        Provenance {
            written,
            changed: written,
            inside: Inside::Unopened,
        }
    }

    /// Takes in `record`, and moves `state` on to its version.
    pub fn advance(
        &mut self,
        state: &mut State,
        record: &RevisionRecord,
        lists: &dyn Lists,
    ) -> Result<()> {
        state.reframe_for(record)?;
        let mut scopes = scopes(&record.edits, state, lists);
        state.advance(record)?;
        for scope in &mut scopes {
            scope.read_new(state);
            Tracer::new(record.version(), lists).trace(self, scope);
        }
        self.take_in_masked_changes(state, record, lists);

        for lookalikes in Lookalikes::find(state, record, lists) {
            if let Some(scope) = Scope::mixed_up(lookalikes, state) {
                Tracer::new(record.version(), lists).trace(self, &scope);
            }
        }
        Ok(())
    }

    /// Two masks look alike, so no comparison finds these. `state` is the document after `record`.
    pub fn take_in_masked_changes(
        &mut self,
        state: &mut State,
        record: &RevisionRecord,
        lists: &dyn Lists,
    ) {
        for edit in record.edits.iter().filter(|edit| is_masked_change(edit)) {
            if let Some(scope) = Scope::written_anew(&edit.path, state) {
                Tracer::new(record.version(), lists).trace(self, &scope);
            }
        }
    }

    /// Takes in all that differs between two whole documents, as the work of `version`.
    pub fn compare(
        &mut self,
        old: Option<View<'_>>,
        new: Option<View<'_>>,
        version: u64,
        lists: &dyn Lists,
    ) {
        Tracer::new(version, lists).trace(self, &Scope::document(old, new));
    }

    /// Takes in a migration's rename, which is yet to be made in `value`. What is renamed was not
    /// written anew. The first `shared` keys are the same in both paths, and may run through lists.
    pub fn rename(&mut self, value: View<'_>, from: &[String], to: &[String], shared: usize) {
        if value.is_list() {
            let items = self.items_mut(value.items().count());
            for (provenance, item) in items.provenances.iter_mut().zip(value.items()) {
                provenance.rename(item, from, to, shared);
            }
        } else if shared > 0 {
            if let Some(child) = value.get(&from[0]) {
                (self.field_mut(&from[0])).rename(child, &from[1..], &to[1..], shared - 1);
            }
        } else if let Some(moved) = self.at(value, from) {
            let place = to.iter().fold(self, |place, key| place.field_mut(key));
            *place = moved;
        }
    }

    /// That of what `value` has at `keys`, if anything.
    fn at(&self, value: View<'_>, keys: &[String]) -> Option<Provenance> {
        let Some((key, rest)) = keys.split_first() else {
            return Some(self.clone());
        };
        let child = value.get(key).filter(|_| value.is_doc())?;
        self.field(key).at(child, rest)
    }

    pub fn field(&self, key: &str) -> Cow<'_, Provenance> {
        match &self.inside {
            Inside::Fields(fields) if let Some(provenance) = fields.get(key) => {
                Cow::Borrowed(provenance)
            }
            _ => Cow::Owned(Provenance::new(self.written)),
        }
    }

    pub fn item(&self, index: usize) -> Cow<'_, Provenance> {
        match &self.inside {
            Inside::Items(items) if let Some(provenance) = items.provenances.get(index) => {
                Cow::Borrowed(provenance)
            }
            _ => Cow::Owned(Provenance::new(self.written)),
        }
    }

    /// The items of a list that has `count` of them.
    pub(super) fn items(&self, count: usize) -> Cow<'_, Items> {
        match &self.inside {
            Inside::Items(items) => Cow::Borrowed(items),
            _ => Cow::Owned(Items::untouched(count, self.written)),
        }
    }

    /// Whether the value at `steps` has been written since the provenance began.
    pub fn is_written_at(&self, steps: &[Step]) -> bool {
        match steps.split_first() {
            Some((step, rest)) => self.child(step).is_written_at(rest),
            None => self.written != Stamp::Start,
        }
    }

    /// The way to something that has changed since the provenance began. What was erased does not count.
    pub fn first_change(&self) -> Option<Vec<Step>> {
        if self.written != Stamp::Start {
            return Some(Vec::new());
        }
        let (step, mut below) = match &self.inside {
            Inside::Unopened => return None,
            Inside::Fields(fields) => fields.iter().find_map(|(key, provenance)| {
                Some((Step::Key(key.clone()), provenance.first_change()?))
            })?,
            Inside::Items(items) if let Some(index) = items.reshaped_at => {
                (Step::Index(index), Vec::new())
            }
            Inside::Items(items) => {
                (items.provenances.iter().enumerate()).find_map(|(index, provenance)| {
                    Some((Step::Index(index), provenance.first_change()?))
                })?
            }
        };
        below.insert(0, step);
        Some(below)
    }

    fn field_mut(&mut self, key: &str) -> &mut Provenance {
        if !matches!(self.inside, Inside::Fields(_)) {
            self.inside = Inside::Fields(Box::default());
        }
        let Inside::Fields(fields) = &mut self.inside else {
            unreachable!("it was opened just above");
        };
        fields
            .entry(key.to_owned())
            .or_insert(Provenance::new(self.written))
    }

    /// The items of a list that has `count` of them.
    fn items_mut(&mut self, count: usize) -> &mut Items {
        if !matches!(&self.inside, Inside::Items(items) if items.provenances.len() == count) {
            self.inside = Inside::Items(Box::new(Items::untouched(count, self.written)));
        }
        let Inside::Items(items) = &mut self.inside else {
            unreachable!("it was opened just above");
        };
        items
    }

    /// The provenance of `value`, with `part` giving that of each of its parts.
    fn of_parts(
        value: View<'_>,
        changed: Stamp,
        mut part: impl FnMut(&Step, View<'_>) -> Provenance,
    ) -> Provenance {
        let inside = if value.is_list() {
            let mut items = Items::default();
            for (index, item) in value.items().enumerate() {
                items.provenances.push(part(&Step::Index(index), item));
                items.sources.push(None);
            }
            Inside::Items(Box::new(items))
        } else if value.is_doc() {
            let mut fields = IndexMap::new();
            for (key, child) in value.fields() {
                fields.insert(key.to_string(), part(&Step::Key(key.into()), child));
            }
            Inside::Fields(Box::new(fields))
        } else {
            Inside::Unopened
        };
        Provenance {
            written: changed,
            changed,
            inside,
        }
    }

    pub fn child(&self, step: &Step) -> Cow<'_, Provenance> {
        match step {
            Step::Key(key) => self.field(key),
            Step::Index(index) => self.item(*index),
        }
    }
}

#[cfg(test)]
pub(super) mod tests {
    use bson::{Bson, bson};

    use super::Stamp::*;
    use super::*;
    use crate::revision::samples::value;
    use crate::value::Identity;

    /// The provenance that begins at the first of `states`. The others are versions 1, 2 and so on.
    pub fn through(states: &[Bson]) -> Provenance {
        let mut provenance = Provenance::new(Start);
        for (version, pair) in (1..).zip(states.windows(2)) {
            let old = value(pair[0].clone());
            let new = value(pair[1].clone());
            let lists = Identity::default();
            provenance.compare(Some(old.view()), Some(new.view()), version, &lists);
        }
        provenance
    }

    #[test]
    fn an_item_takes_its_trail_along() {
        let provenance = through(&[
            bson!([{ "_id": 1, "n": 1 }, { "_id": 2, "n": 1 }]),
            bson!([{ "_id": 1, "n": 2 }, { "_id": 2, "n": 1 }]),
            bson!([{ "_id": 2, "n": 1 }, { "_id": 3, "n": 1 }, { "_id": 1, "n": 2 }]),
        ]);
        let stamps: Vec<_> = (0..3)
            .map(|index| provenance.item(index).field("n").changed)
            .collect();
        assert_eq!(stamps, [Start, Version(2), Version(1)]);
        assert_eq!(provenance.items(3).sources, [Some(1), None, Some(0)]);
    }

    #[test]
    fn twins_are_in_doubt_only_where_their_trails_differ() {
        let provenance = through(&[
            bson!([{ "a": 1, "b": 1 }, { "a": 1, "b": 2 }]),
            bson!([{ "a": 1, "b": 1 }, { "a": 1, "b": 1 }]),
            bson!([{ "a": 1, "b": 1 }]),
        ]);
        assert_eq!(provenance.item(0).field("a").changed, Start);
        assert_eq!(provenance.item(0).field("b").changed, Doubt(2));
    }

    #[test]
    fn an_unknown_item_is_in_doubt_only_for_values_that_it_may_have_had() {
        let provenance = through(&[
            bson!([{ "sku": "a", "n": 1 }, "x", "y"]),
            bson!(["x", "y", { "sku": "a", "n": 2 }]),
        ]);
        assert_eq!(provenance.item(2).field("sku").changed, Doubt(1));
        assert_eq!(provenance.item(2).field("n").changed, Version(1));
    }

    #[test]
    fn a_change_that_was_taken_back_is_still_a_change() {
        let provenance = through(&[
            bson!({ "a": [1] }),
            bson!({ "a": [1, 2] }),
            bson!({ "a": [1] }),
        ]);
        assert_eq!(
            provenance.first_change(),
            Some(vec![Step::Key("a".into()), Step::Index(1)])
        );
    }
}
