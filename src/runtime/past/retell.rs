//! A revision's changes as people should read them.
//!
//! Stored edits are made for replay. They name positions, so a sort may be stored as edits of
//! items' keys, and they hold only the changed stretches of a long text. Most say all there is to
//! say. The others are worked out again from the document as the revision left it.

use std::sync::Arc;

use foldhash::HashMap;

use super::change::{Change, differences_between, is_shown};
use super::items::lists_across;
use super::ledger::Ledger;
use super::read_ahead::read_ahead_to_rebuild;
use crate::revision::{Head, Lineage, RevisionRecord, State, is_mark, is_masked_change};
use crate::runtime::context::DatabaseContext;
use crate::store::{StoredDocument, Target};
use crate::value::{Difference, Edit, Identity, Lists, Step, Value, differences, key_of};
use crate::{Error, Result, Schema};

/// Tells the changes of revisions that come newest first. It keeps each document that it has had to
/// rebuild, and takes that back one revision at a time.
pub(crate) struct Reteller {
    db: DatabaseContext,
    /// A version of a document, and the document then.
    states: HashMap<Lineage, (u64, State)>,
}

impl Reteller {
    pub fn new(db: &DatabaseContext) -> Reteller {
        Reteller {
            db: db.clone(),
            states: HashMap::default(),
        }
    }

    /// Rebuilds together the documents that the `coming` revisions will need, and forgets the others.
    pub async fn prepare(&mut self, coming: &[&RevisionRecord]) -> Result<()> {
        let mut kept = HashMap::default();
        let mut wanted: HashMap<&str, HashMap<Lineage, &RevisionRecord>> = HashMap::default();
        for &record in coming {
            let lineage = record.key.lineage();
            if let Some(state) = self.states.remove(&lineage) {
                kept.insert(lineage, state);
            } else if !kept.contains_key(&lineage) && self.needs_document(record) {
                wanted
                    .entry(&record.collection)
                    .or_default()
                    .entry(lineage)
                    .or_insert(record);
            }
        }
        self.states = kept;

        for (collection, records) in wanted {
            let records: Vec<_> = records.into_values().collect();
            let versions: Vec<_> = records.iter().map(|record| record.version()).collect();
            let mut ledgers = self.ledgers(collection, &records).await?;
            read_ahead_to_rebuild(&*self.db.store, &mut ledgers, &versions).await?;

            for (ledger, version) in ledgers.iter().zip(versions) {
                // One that fails is tried again when its turn comes, and reported there.
                if let Ok(state) = ledger.state_at(version).await {
                    self.states
                        .insert(ledger.lineage(), (version, State::new(state)));
                }
            }
        }
        Ok(())
    }

    pub async fn changes(&mut self, record: &RevisionRecord) -> Result<Vec<Change>> {
        let whole = match self.whole_edits(record).await {
            Ok(whole) => whole,
            // Beside a gap the stored edits are still true, if harder to read. Splices alone are not.
            Err(Error::Corrupt { .. } | Error::NoHistory { .. })
                if !record.edits.iter().any(Edit::is_spliced) =>
            {
                Vec::new()
            }
            Err(error) => return Err(error),
        };

        Ok(self.told(record, &whole))
    }

    /// The same without a read, where the stored `fields` that it left are at hand.
    pub fn changes_leading_to(
        &self,
        record: &RevisionRecord,
        fields: Option<&Value>,
    ) -> Result<Vec<Change>> {
        let mut whole = Vec::new();
        let can_do_without = fields.is_none() && !record.edits.iter().any(Edit::is_spliced);
        if self.needs_document(record) && !can_do_without {
            whole = State::new(fields.cloned()).retreat_whole(record)?;
        }
        Ok(self.told(record, &whole))
    }

    fn told(&self, record: &RevisionRecord, whole: &[Edit]) -> Vec<Change> {
        // The schemas may no longer have the type.
        let class = self.class_of(record);
        let found = retell(record, whole, class.as_ref());
        match class {
            Some(class) => {
                let collection = self.db.collection_of(class.id);
                found
                    .iter()
                    .map(|found| Change::from_stored(&collection, found))
                    .collect()
            }
            None => found.iter().map(Change::from_declared).collect(),
        }
    }

    fn class_of(&self, record: &RevisionRecord) -> Option<Schema> {
        self.db
            .schemas()
            .of_revision(&record.type_name, &record.collection)
    }

    fn needs_document(&self, record: &RevisionRecord) -> bool {
        if record.edits.iter().all(is_outside_lists_and_whole) {
            return false;
        }
        let class = self.class_of(record);
        !are_plain(&record.edits, 0, &*lists_of(class.as_ref(), record))
    }

    /// What `record` changed, as whole values outside lists. Empty if that is not needed.
    async fn whole_edits(&mut self, record: &RevisionRecord) -> Result<Vec<Edit>> {
        let lineage = record.key.lineage();
        let version = record.version();
        let is_needed = self.needs_document(record);

        let mut state = match self.states.get(&lineage) {
            Some((at, _)) if *at == version => self.states.remove(&lineage).unwrap_or_default().1,
            _ if !is_needed => return Ok(Vec::new()),
            _ => {
                let ledgers = self.ledgers(&record.collection, &[record]).await?;
                State::new(ledgers[0].state_at(version).await?)
            }
        };

        let mut whole = Vec::new();
        if is_needed {
            whole = state.retreat_whole(record)?;
        } else {
            state.retreat(record)?;
        }
        if !record.is_reframed {
            self.states.insert(lineage, (version - 1, state));
        }
        Ok(whole)
    }

    /// The history that each of `records` is part of.
    async fn ledgers(&self, collection: &str, records: &[&RevisionRecord]) -> Result<Vec<Ledger>> {
        let ids = records.iter().map(|record| record.id.clone()).collect();
        let mut found = HashMap::default();
        for stored in self.db.store.fetch(&Target::named(collection), ids).await? {
            found.insert(key_of(stored.id()), Arc::new(stored));
        }

        let mut ledgers = Vec::with_capacity(records.len());
        for record in records {
            let own = found
                .get(&key_of(record.id.view()))
                .and_then(|stored| Some((stored, own_head(stored, record)?)));
            ledgers.push(match own {
                Some((stored, head)) => Ledger::of_record(&self.db, record, stored.clone(), head),
                None => Ledger::ending_with(&self.db, record),
            });
        }
        Ok(ledgers)
    }
}

/// The head of `stored`, unless another program has replaced the document that `record` was of.
fn own_head(stored: &StoredDocument, record: &RevisionRecord) -> Option<Head> {
    let head = stored.head?;
    let is_own =
        head.incarnation == record.key.lineage().incarnation() && head.version >= record.version();
    is_own.then_some(head)
}

fn lists_of<'a>(class: Option<&'a Schema>, record: &RevisionRecord) -> Box<dyn Lists + 'a> {
    match class {
        // Which version a migration began at is not known here, so it may have been any.
        Some(class) => lists_across(class, record, 1),
        None => Box::new(Identity::default()),
    }
}

fn is_outside_lists_and_whole(edit: &Edit) -> bool {
    !edit.is_spliced() && edit.outside_lists().len() == edit.path.len()
}

/// Whether `edits`, whose paths share `depth` steps, can be told as they are: each list on the way
/// only gained items, only lost some, or had one item edited and not in its key.
fn are_plain(edits: &[Edit], depth: usize, lists: &dyn Lists) -> bool {
    let Some(first) = edits.first() else {
        return true;
    };
    let Some(step) = first.path.get(depth) else {
        return !first.is_spliced();
    };
    if let Step::Key(_) = step {
        let mut fields = edits.chunk_by(|a, b| a.path.get(depth) == b.path.get(depth));
        return fields.all(|edits| are_plain(edits, depth + 1, lists));
    }

    let of_items = edits.iter().filter(|edit| edit.path.len() == depth + 1);
    let insertions = of_items
        .clone()
        .filter(|edit| edit.before.is_none())
        .count();
    let removals = of_items.filter(|edit| edit.after.is_none()).count();
    if insertions + removals > 0 {
        return insertions == edits.len() || removals == edits.len();
    }

    let identity = lists.identity(&first.path[..depth]);
    edits
        .iter()
        .all(|edit| edit.path.get(depth) == Some(step) && identity.is_kept_by(edit, depth))
        && are_plain(edits, depth + 1, lists)
}

/// `whole` holds the values at the places that `record` changed, if they were needed and could be had.
fn retell(record: &RevisionRecord, whole: &[Edit], class: Option<&Schema>) -> Vec<Difference> {
    let lists = lists_of(class, record);
    let whole: HashMap<&[Step], &Edit> = whole.iter().map(|edit| (&edit.path[..], edit)).collect();

    let masked_from = record.edits.iter().position(is_masked_change);
    let (edits, masked) = record
        .edits
        .split_at(masked_from.unwrap_or(record.edits.len()));

    let mut found = Vec::new();
    for edits in edits.chunk_by(|a, b| a.outside_lists() == b.outside_lists()) {
        let place = edits[0].outside_lists();
        let Some(edit) = whole
            .get(place)
            .filter(|_| !are_plain(edits, place.len(), &*lists))
        else {
            for edit in edits {
                tell_as_stored(edit, &*lists, &mut found);
            }
            continue;
        };

        let before = edit.before.as_ref().map(Value::view);
        let after = edit.after.as_ref().map(Value::view);
        found.extend(differences(place, before, after, &*lists, &|steps| {
            class.is_some_and(|class| class.is_opaque_at(steps))
        }));
        // Two erased values look alike, but the revision still says that it changed one.
        found.extend(
            edits
                .iter()
                .filter(|edit| is_between_marks(edit))
                .cloned()
                .map(Difference::from),
        );
    }
    found.extend(masked.iter().cloned().map(Difference::from));
    found.retain(is_shown);
    found
}

fn tell_as_stored(edit: &Edit, lists: &dyn Lists, found: &mut Vec<Difference>) {
    let before = edit.before.as_ref().map(Value::view);
    let after = edit.after.as_ref().map(Value::view);
    if edit.path.is_empty() {
        found.extend(differences_between(before, after, lists));
    } else if edit.packed {
        found.extend(differences(&edit.path, before, after, lists, &|_| false));
    } else {
        found.push(edit.clone().into());
    }
}

fn is_between_marks(edit: &Edit) -> bool {
    edit.before == edit.after
        && edit
            .before
            .as_ref()
            .is_some_and(|value| is_mark(value.view()))
}

#[cfg(test)]
mod tests {
    use bson::{Bson, bson};

    use super::*;
    use crate::value::diff;

    fn is_plain(old: Bson, new: Bson) -> bool {
        let old = Value::from_bson(&bson!({ "list": old, "n": 1 })).unwrap();
        let new = Value::from_bson(&bson!({ "list": new, "n": 2 })).unwrap();
        are_plain(&diff(old.view(), new.view()), 0, &Identity::default())
    }

    #[test]
    fn the_usual_edits_of_a_list_need_no_document() {
        assert!(is_plain(bson!([1]), bson!([0, 1, 2])));
        assert!(is_plain(bson!([0, 1, 2]), bson!([1])));
        assert!(is_plain(
            bson!([{ "_id": 1, "a": 1, "b": [] }]),
            bson!([{ "_id": 1, "a": 2, "b": [1] }])
        ));
    }

    #[test]
    fn what_may_be_a_move_or_another_item_needs_it() {
        assert!(!is_plain(bson!([1, 2]), bson!([2, 1])));
        assert!(!is_plain(bson!([{ "_id": 1 }]), bson!([{ "_id": 2 }])));
        assert!(!is_plain(
            bson!([{ "a": 1 }, { "a": 2 }]),
            bson!([{ "a": 3 }, { "a": 4 }])
        ));
    }
}
