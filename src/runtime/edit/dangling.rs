//! The references that putting documents back would leave without a target.

use foldhash::{HashMap, HashSet};

use super::delete_rules::{PlannedChange, denied, has_delete_rules, search_for_rules};
use crate::Result;
use crate::codec::json;
use crate::runtime::context::batch::BATCH_DOCUMENTS;
use crate::runtime::context::{CollectionContext, DatabaseContext, Notice, NoticeKind};
use crate::runtime::read::referrers::find_referrers;
use crate::runtime::read::targets::{WantedTargets, load_targets};
use crate::runtime::write::stage::StagedChange;
use crate::schema::{Naming, OnDelete};
use crate::validate::{Address, Reference};
use crate::value::{Value, View, key_of, show_steps};

/// The references that some changes bring back, before those are stored.
#[derive(Default)]
pub(super) struct NewReferences {
    held: Vec<Held>,
    /// Whether each changed document will be live.
    fates: HashMap<Address, bool>,
}

struct Held {
    collection: CollectionContext,
    id: Value,
    reference: Reference,
}

impl NewReferences {
    pub fn note(&mut self, collection: &CollectionContext, change: &StagedChange) {
        self.fates.insert(
            address_of(collection, change.id.view()),
            !change.is_deletion(),
        );

        let mut known = HashSet::default();
        if let Some(now) = change.prior.as_ref().and_then(|prior| prior.live_view()) {
            for reference in collection.model().references(collection.root(), now) {
                known.extend(reference.addresses());
            }
        }
        for reference in references_after(collection, change) {
            // Of a collection that no type has, nothing is known.
            if reference
                .addresses()
                .any(|address| !known.contains(&address))
            {
                self.held.push(Held {
                    collection: collection.clone(),
                    id: change.id.clone(),
                    reference,
                });
            }
        }
    }

    pub async fn dangling(self, db: &DatabaseContext) -> Result<Vec<Notice>> {
        let mut notices = Vec::new();
        for batch in self.held.chunks(BATCH_DOCUMENTS) {
            let wanted = WantedTargets::of(batch.iter().map(|held| &held.reference));
            let live = load_targets(db, wanted).await?;

            for held in batch {
                let has_target =
                    held.reference
                        .addresses()
                        .any(|address| match self.fates.get(&address) {
                            Some(&will_be_live) => will_be_live,
                            None => live.contains_key(&address),
                        });
                if !has_target {
                    notices.push(dangles(&held.collection, held.id.view(), &held.reference));
                }
            }
        }
        Ok(notices)
    }
}

/// Holds the deletions of an undo to the rules of the references that will be left. `deny` refuses
/// them. The other rules would change documents that the undone operation never touched, so their
/// references stay, and are named.
pub(super) async fn check_deletions(
    db: &DatabaseContext,
    plan: &[PlannedChange],
) -> Result<Vec<Notice>> {
    let mut deletions: Vec<&PlannedChange> = plan
        .iter()
        .filter(|planned| planned.change.is_deletion())
        .collect();
    if deletions.is_empty() {
        return Ok(Vec::new());
    }
    deletions.sort_by(|a, b| a.collection.name().cmp(b.collection.name()));

    let mut planned = HashMap::default();
    for PlannedChange { collection, change } in plan {
        planned.insert(address_of(collection, change.id.view()), change);
    }

    let mut notices = Vec::new();
    for run in deletions
        .chunk_by(|a, b| a.collection.name() == b.collection.name())
        .collect::<Vec<_>>()
    {
        let collection = &run[0].collection;
        if !has_delete_rules(collection) {
            continue;
        }
        for batch in run.chunks(BATCH_DOCUMENTS) {
            let ids: Vec<Value> = batch
                .iter()
                .map(|doomed| doomed.change.id.clone())
                .collect();
            let doomed: HashSet<Address> = ids
                .iter()
                .map(|id| address_of(collection, id.view()))
                .collect();

            for referrer in find_referrers(db, search_for_rules(collection.family()), &ids).await? {
                let holder = &referrer.collection;
                let id = referrer.document.stored.id();
                let references = match planned.get(&address_of(holder, id)) {
                    Some(change) => references_after(holder, change),
                    None => holder
                        .model()
                        .references(holder.root(), referrer.document.view()),
                };

                for reference in references {
                    if !reference
                        .addresses()
                        .any(|address| doomed.contains(&address))
                    {
                        continue;
                    }
                    if reference.on_delete == OnDelete::Deny {
                        return Err(denied(&referrer, &reference, collection));
                    }
                    notices.push(dangles(holder, id, &reference));
                }
            }
        }
    }
    Ok(notices)
}

fn address_of(collection: &CollectionContext, id: View<'_>) -> Address {
    (collection.family(), key_of(id))
}

fn references_after(collection: &CollectionContext, change: &StagedChange) -> Vec<Reference> {
    let Some(body) = &change.body else {
        return Vec::new();
    };
    let renamed = collection.schema().rename(body.view(), Naming::Declared);
    collection
        .model()
        .references(collection.root(), renamed.as_ref().unwrap_or(body).view())
}

fn dangles(collection: &CollectionContext, id: View<'_>, reference: &Reference) -> Notice {
    let target = reference
        .target
        .map_or("", |target| &collection.model().types[target].name);
    let what = format!(
        "is a dangling reference: {target} {} is not there",
        json::show(reference.id.view())
    );
    Notice::new(
        NoticeKind::DanglingReference,
        collection,
        id,
        show_steps(&reference.steps),
        &what,
    )
}
