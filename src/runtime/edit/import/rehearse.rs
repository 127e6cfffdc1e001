//! The second pass: holding every record against what is stored, without writing.

use super::options::{Imported, Rejects, at_record};
use super::spool::{Item, Spool};
use super::unique::{claims_of, holders};
use super::write::{Effect, effects_of};
use crate::codec::Place;
use crate::runtime::context::CollectionContext;
use crate::runtime::context::batch::{Digest, digest_of};
use crate::runtime::write::attachments::check_attachments;
use crate::runtime::write::revision::date_after;
use crate::runtime::write::stage::StagedChange;
use crate::value::{Value, View};
use crate::{Error, Result};

/// What writing would do.
pub(super) struct Foreseen {
    pub report: Imported,
    /// The ids of the items that it would refuse.
    pub refused: foldhash::HashSet<Digest>,
}

/// An item wants a unique value that another item's document must first give up.
struct Wait {
    holder: Digest,
    place: Place,
}

pub(super) struct Rehearsal<'a> {
    collection: &'a CollectionContext,
    named_ids: &'a foldhash::HashSet<Digest>,
    syncs: bool,
    rejects: &'a mut Rejects,
    foreseen: Foreseen,
    /// By the id of the item that waits.
    waits: foldhash::HashMap<Digest, Wait>,
}

impl<'a> Rehearsal<'a> {
    pub fn new(
        collection: &'a CollectionContext,
        named_ids: &'a foldhash::HashSet<Digest>,
        syncs: bool,
        rejects: &'a mut Rejects,
        report: Imported,
    ) -> Self {
        Rehearsal {
            collection,
            named_ids,
            syncs,
            rejects,
            foreseen: Foreseen {
                report,
                refused: foldhash::HashSet::default(),
            },
            waits: foldhash::HashMap::default(),
        }
    }

    pub async fn run(mut self, spool: &mut Spool) -> Result<Foreseen> {
        spool.rewind()?;
        while let Some(items) = spool.next_batch().await? {
            self.rehearse_batch(&items).await?;
        }

        if let Some(place) = find_ring(self.waits) {
            let why = "records swap unique values with each other; import in two steps, through a free value";
            return Err(at_record(place, Error::Refused(why.into())));
        }
        Ok(self.foreseen)
    }

    async fn rehearse_batch(&mut self, items: &[Item]) -> Result<()> {
        let effects = effects_of(self.collection, items).await?;
        let mut bodies = Vec::new();
        for effect in &effects {
            if let Effect::Change(change) = effect {
                bodies.push(body_of(change));
            }
        }
        let holders = holders(self.collection, &bodies).await?;

        for (item, effect) in items.iter().zip(effects) {
            match effect {
                Effect::Nothing => self.foreseen.report.unchanged += 1,
                Effect::Refused(error) => self.refuse(item, error),
                Effect::Change(change) => {
                    // A date that cannot be is the call's fault, not the record's.
                    let last = change.prior.as_ref().and_then(|prior| prior.stored.head);
                    date_after(self.collection, last, item.id.view(), None)?;

                    let alone = std::slice::from_ref(&*change);
                    let attachments = check_attachments(self.collection, alone).await;
                    match self.check_claims(item, &change, &holders).and(attachments) {
                        Ok(()) => self.foreseen.report.count(change.kind),
                        Err(error) => self.refuse(item, error),
                    }
                }
            }
        }
        Ok(())
    }

    /// A value that a stored document holds is free if the import replaces or deletes that document.
    fn check_claims(
        &mut self,
        item: &Item,
        change: &StagedChange,
        holders: &foldhash::HashMap<Digest, Digest>,
    ) -> Result<()> {
        let id = digest_of(item.id.view());
        let mut verdict = Ok(());

        for claim in claims_of(self.collection, body_of(change)) {
            let Some(&holder) = holders.get(&claim.digest).filter(|holder| **holder != id) else {
                continue;
            };
            if self.named_ids.contains(&holder) {
                let place = item.place;
                self.waits.insert(id, Wait { holder, place });
            } else if !self.syncs {
                verdict = Err(self.collection.duplicate(&claim.paths, body_of(change)));
            }
        }
        verdict
    }

    fn refuse(&mut self, item: &Item, error: Error) {
        self.rejects
            .add_document(item.place, error, item.fields.view());
        self.foreseen.refused.insert(digest_of(item.id.view()));
    }
}

fn body_of(change: &StagedChange) -> View<'_> {
    change.body.as_ref().map_or(View::EMPTY_DOC, Value::view)
}

/// The place of an item that waits, through others, for itself. Such items cannot be written in any order.
fn find_ring(mut waits: foldhash::HashMap<Digest, Wait>) -> Option<Place> {
    while let Some(&start) = waits.keys().next() {
        // Each wait is followed once, since it is taken out on the way.
        let mut chain = foldhash::HashMap::default();
        let mut id = start;
        while let Some(wait) = waits.remove(&id) {
            chain.insert(id, wait.place);
            id = wait.holder;
        }
        if let Some(&place) = chain.get(&id) {
            return Some(place);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ring_among(pairs: &[(u32, u32)]) -> Option<Place> {
        let mut waits = foldhash::HashMap::default();
        for &(id, holder) in pairs {
            let wait = Wait {
                holder: [holder; 3],
                place: Place::Line(id.into()),
            };
            waits.insert([id; 3], wait);
        }
        find_ring(waits)
    }

    #[test]
    fn a_chain_is_no_ring() {
        assert_eq!(ring_among(&[(1, 2), (2, 3), (4, 2)]), None);
    }

    #[test]
    fn the_place_named_is_in_the_ring() {
        let place = ring_among(&[(1, 2), (2, 3), (3, 2)]);
        assert!(matches!(place, Some(Place::Line(2 | 3))), "{place:?}");
    }
}
