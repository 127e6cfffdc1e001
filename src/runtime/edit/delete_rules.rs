//! What deleting some documents does to those that refer to them.

use indexmap::IndexMap;

use crate::codec::json;
use crate::revision::RevisionKind;
use crate::runtime::context::batch::BATCH_DOCUMENTS;
use crate::runtime::context::{CollectionContext, LoadedDocument};
use crate::runtime::read::referrers::{Among, Referrer, Search, find_referrers};
use crate::runtime::write::stage::{Proposal, StagedChange, stage, stage_deletion};
use crate::schema::{OnDelete, TypeId};
use crate::validate::{Address, Reference};
use crate::value::{Path, Step, Tree, Value, key_of, show_steps};
use crate::{Error, Result};

/// One change of a plan that may span collections.
pub(super) struct PlannedChange {
    pub collection: CollectionContext,
    pub change: StagedChange,
}

/// In the order that they were found.
type Documents = IndexMap<Address, Referrer>;

/// Whether any reference to this collection has a rule. References know a type only by the
/// collection that its schema names.
pub(super) fn has_delete_rules(collection: &CollectionContext) -> bool {
    let model = collection.model();
    let search = search_for_rules(collection.family());
    collection.name() == collection.schema().def().collection
        && model.nodes.iter().any(|node| search.may_find(model, node))
}

pub(super) fn search_for_rules(family: TypeId) -> Search {
    Search {
        family,
        among: Among::ThoseWithDeleteRules,
    }
}

/// Every change that deleting `roots` takes, validated. Referrers come before what they refer to,
/// so that an interrupted deletion leaves no reference dangling.
pub(super) async fn plan_deletion(
    collection: &CollectionContext,
    roots: Vec<LoadedDocument>,
) -> Result<Vec<PlannedChange>> {
    let mut reach = Reach::default();
    for document in roots {
        let collection = collection.clone();
        reach.doom(Referrer {
            collection,
            document,
        });
    }
    if has_delete_rules(collection) {
        reach.follow_cascades(collection).await?;
    }

    let mut plan = Vec::new();
    for (address, survivor) in &reach.referring {
        // A cascade that was found later may have reached it after all.
        if reach.doomed.contains_key(address) {
            continue;
        }
        let fields = without_references(survivor, &reach.doomed)?;
        let proposal = Proposal::update(&survivor.document, fields.view());
        if let Some(change) = stage(&survivor.collection, proposal)? {
            let collection = survivor.collection.clone();
            plan.push(PlannedChange { collection, change });
        }
    }
    for doomed in reach.doomed.values().rev() {
        plan.push(PlannedChange {
            collection: doomed.collection.clone(),
            change: stage_deletion(&doomed.collection, &doomed.document, RevisionKind::Delete)?,
        });
    }
    Ok(plan)
}

/// The documents that a deletion touches.
#[derive(Default)]
struct Reach {
    /// Each comes after the one whose deletion cascades to it.
    doomed: Documents,
    /// They refer to a doomed document under another rule.
    referring: Documents,
}

impl Reach {
    fn doom(&mut self, found: Referrer) {
        self.doomed.entry(address_of(&found)).or_insert(found);
    }

    /// Searches for the referrers of every doomed document, and so of those that the search dooms.
    async fn follow_cascades(&mut self, roots: &CollectionContext) -> Result<()> {
        let mut searched = 0;
        while let Some((family, ids)) = self.batch_from(searched) {
            searched += ids.len();
            for referrer in find_referrers(roots.db(), search_for_rules(family), &ids).await? {
                if self.cascades_to(&referrer) {
                    self.doom(referrer);
                } else {
                    let address = address_of(&referrer);
                    self.referring.entry(address).or_insert(referrer);
                }
            }
        }
        Ok(())
    }

    /// The ids of the doomed documents from `first` on, as far as they are of one family.
    fn batch_from(&self, first: usize) -> Option<(TypeId, Vec<Value>)> {
        let ((family, _), _) = self.doomed.get_index(first)?;
        let mut ids = Vec::new();
        for ((other_family, _), doomed) in self.doomed[first..].iter().take(BATCH_DOCUMENTS) {
            if other_family != family {
                break;
            }
            ids.push(doomed.document.stored.id().to_value());
        }
        Some((*family, ids))
    }

    fn cascades_to(&self, referrer: &Referrer) -> bool {
        references_in(referrer).iter().any(|reference| {
            reference.on_delete == OnDelete::Cascade && target_of(reference, &self.doomed).is_some()
        })
    }
}

fn address_of(found: &Referrer) -> Address {
    (
        found.collection.family(),
        key_of(found.document.stored.id()),
    )
}

fn references_in(referrer: &Referrer) -> Vec<Reference> {
    let model = referrer.collection.model();
    model.references(referrer.collection.root(), referrer.document.view())
}

fn target_of<'a>(reference: &Reference, among: &'a Documents) -> Option<&'a Referrer> {
    reference
        .addresses()
        .find_map(|address| among.get(&address))
}

/// The survivor's fields once its rules are applied, or the error of a `deny`.
fn without_references(survivor: &Referrer, doomed: &Documents) -> Result<Value> {
    let mut tree = Tree::from(survivor.document.view());
    let mut pulled_items = Vec::new();

    for reference in references_in(survivor) {
        let Some(target) = target_of(&reference, doomed) else {
            continue;
        };
        match (reference.on_delete, enclosing_item(&reference.steps)) {
            (OnDelete::Nothing | OnDelete::Cascade, _) => {}
            (OnDelete::Deny, _) => return Err(denied(survivor, &reference, &target.collection)),
            (OnDelete::Pull, Some(item)) => pulled_items.push(item.to_vec()),
            (OnDelete::Pull, None) | (OnDelete::Nullify, _) => {
                let path = Path::from_steps(&reference.steps);
                tree.set(path.parts(), Value::null())
                    .map_err(Error::Refused)?;
            }
        }
    }

    for item in in_order_of_removal(pulled_items) {
        tree.remove(Path::from_steps(&item).parts());
    }
    Ok(tree.into_value())
}

/// The innermost item of a list that holds the value at `steps`.
fn enclosing_item(steps: &[Step]) -> Option<&[Step]> {
    let last_index = steps
        .iter()
        .rposition(|step| matches!(step, Step::Index(_)))?;
    Some(&steps[..=last_index])
}

/// Each once, from the back and inner items first, so that no removal shifts another.
fn in_order_of_removal(mut items: Vec<Vec<Step>>) -> Vec<Vec<Step>> {
    items.sort_by_cached_key(|steps| steps.iter().map(sort_key).collect::<Vec<_>>());
    items.dedup();
    items.reverse();
    items
}

fn sort_key(step: &Step) -> (usize, String) {
    match step {
        Step::Index(index) => (*index, String::new()),
        Step::Key(key) => (0, key.clone()),
    }
}

pub(super) fn denied(
    referrer: &Referrer,
    reference: &Reference,
    target: &CollectionContext,
) -> Error {
    let document = &referrer.document;
    Error::Refused(format!(
        "cannot delete {}: {} {} refers to it at `{}`",
        target.label(reference.id.view()),
        referrer
            .collection
            .schema()
            .class_of(document.view())
            .name(),
        json::show(document.stored.id()),
        show_steps(&reference.steps)
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn item(indexes: &[usize]) -> Vec<Step> {
        indexes.iter().copied().map(Step::Index).collect()
    }

    #[test]
    fn items_are_removed_from_the_back_and_from_the_inside() {
        let found = vec![item(&[2]), item(&[10]), item(&[2, 1]), item(&[2])];
        let expected = vec![item(&[10]), item(&[2, 1]), item(&[2])];
        assert_eq!(in_order_of_removal(found), expected);
    }
}
