//! Finding references that lead to no live document.

use std::sync::Arc;

use super::report::{Fault, FaultKind};
use crate::Result;
use crate::codec::json;
use crate::runtime::context::CollectionContext;
use crate::runtime::read::targets::{WantedTargets, load_targets};
use crate::store::StoredDocument;
use crate::value::show_steps;

pub(super) async fn dangling_references(
    collection: &CollectionContext,
    batch: &[Arc<StoredDocument>],
) -> Result<Vec<Fault>> {
    let mut held = Vec::new();
    for stored in batch {
        // One that cannot be read has no references to check.
        if stored.is_live
            && let Ok(loaded) = collection.load(stored.clone())
        {
            let model = collection.model();
            for reference in model.references(collection.root(), loaded.view()) {
                held.push((stored, reference));
            }
        }
    }
    let wanted = WantedTargets::of(held.iter().map(|(_, reference)| reference));
    let targets = load_targets(collection.db(), wanted).await?;

    let mut faults = Vec::new();
    for (holder, reference) in held {
        // Of a collection that no type has, nothing is known.
        if reference.target.is_none() || reference.addresses().any(|to| targets.contains_key(&to)) {
            continue;
        }
        let message = format!(
            "`{}` refers to {}, which is not there",
            show_steps(&reference.steps),
            json::show(reference.id.view())
        );
        let kind = FaultKind::DanglingReference;
        faults.push(Fault::of_document(collection, holder.id(), kind, message));
    }
    Ok(faults)
}
