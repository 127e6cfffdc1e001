//! The checks of a valid change that must wait for something: `must_exist`, and a program's hooks.

use super::stage::StagedChange;
use crate::codec::json;
use crate::revision::RevisionKind;
use crate::runtime::context::{CollectionContext, Intent, LoadedDocument, Operation};
use crate::runtime::read::targets::{WantedTargets, load_targets};
use crate::schema::{Kind, Naming, TypeId};
use crate::validate::{Address, Reference};
use crate::value::{Key, Step, Value, View, key_of};
use crate::{Error, Result, Schema, Violation, ViolationCode};

/// Why one of several changes may not be stored.
pub(crate) struct Objection {
    pub place: usize,
    pub cause: Error,
}

/// Asks the hooks that may await. Like all hooks, they hear nothing of a redaction.
pub(crate) async fn ask_hooks(
    collection: &CollectionContext,
    operation: &Operation,
    change: &StagedChange,
) -> Result<()> {
    if !collection.db().has_hooks() || change.kind == RevisionKind::Redact {
        return Ok(());
    }

    let after = declared_body(collection, change);
    let intent = Intent {
        before: change.live_prior(),
        after: after.as_ref(),
        kind: change.kind,
        attribution: &operation.attribution,
    };
    let mut calls = Vec::new();
    for hooks in collection.db().hooks_of(&change.class) {
        calls.extend(hooks.before_write(collection, &intent));
    }
    for call in calls {
        call.await?;
    }
    Ok(())
}

fn declared_body(collection: &CollectionContext, change: &StagedChange) -> Option<Value> {
    let body = change.body.as_ref()?;
    let renamed = collection.schema().rename(body.view(), Naming::Declared);
    Some(renamed.unwrap_or_else(|| body.clone()))
}

/// A reference whose field says `must_exist`.
struct Demand {
    reference: Reference,
    /// The type that the field names, which may be a child in its collection.
    declared: Option<TypeId>,
}

/// The first change that brings in a `must_exist` reference to nothing. It takes one read for each
/// type of target.
pub(super) async fn first_dangling(
    collection: &CollectionContext,
    changes: &[StagedChange],
) -> Result<Option<Objection>> {
    if !collection.model().nodes.iter().any(|node| node.must_exist) {
        return Ok(None);
    }

    let demands: Vec<Vec<Demand>> = changes
        .iter()
        .map(|change| new_demands(collection, change))
        .collect();
    let references = demands.iter().flatten().map(|demand| &demand.reference);
    let wanted = WantedTargets::of(references);

    let mut live = live_targets(collection, wanted).await?;
    // An undo may bring back documents that refer to each other.
    for change in changes {
        if change.kind == RevisionKind::Undo && !change.is_deletion() {
            note_effect(collection, change, &mut live);
        }
    }

    for (place, (change, demands)) in changes.iter().zip(demands).enumerate() {
        // Changes are stored in order, so one may refer to itself or to an earlier one.
        note_effect(collection, change, &mut live);

        let mut violations = Vec::new();
        for demand in demands {
            if !is_met(collection, &demand, &live) {
                violations.push(unmet(collection, demand));
            }
        }
        if !violations.is_empty() {
            let cause = change.class.invalid(violations);
            return Ok(Some(Objection { place, cause }));
        }
    }
    Ok(None)
}

async fn live_targets(
    collection: &CollectionContext,
    wanted: WantedTargets,
) -> Result<foldhash::HashMap<Address, Schema>> {
    let mut live = foldhash::HashMap::default();
    for (address, found) in load_targets(collection.db(), wanted).await? {
        if let Some(target) = found.origin.loaded() {
            live.insert(address, found.collection.schema().class_of(target.view()));
        }
    }
    Ok(live)
}

fn note_effect(
    collection: &CollectionContext,
    change: &StagedChange,
    live: &mut foldhash::HashMap<Address, Schema>,
) {
    // References know a type only by the collection that its schema names.
    if collection.name() != collection.schema().def().collection {
        return;
    }
    let address = (collection.family(), key_of(change.id.view()));
    if change.is_deletion() {
        live.remove(&address);
    } else {
        live.insert(address, change.class.clone());
    }
}

/// Only new references count, so that a document whose target has gone can still be saved.
fn new_demands(collection: &CollectionContext, change: &StagedChange) -> Vec<Demand> {
    let Some(body) = declared_body(collection, change) else {
        return Vec::new();
    };
    let old = change.live_prior().map(LoadedDocument::view);
    // A deletion can always be taken back. What then dangles is reported as a notice.
    if old.is_none() && matches!(change.kind, RevisionKind::Restore | RevisionKind::Undo) {
        return Vec::new();
    }
    let old = demands_in(collection, old.unwrap_or(View::NULL));
    let known: foldhash::HashSet<_> = old.iter().map(identity).collect();

    let mut demands = demands_in(collection, body.view());
    demands.retain(|demand| !known.contains(&identity(demand)));
    demands
}

/// What stays the same while lists shift around a reference: its keys, and where it leads.
fn identity(demand: &Demand) -> (Vec<Step>, Option<TypeId>, Key) {
    let reference = &demand.reference;
    let mut keys = reference.steps.clone();
    keys.retain(|step| matches!(step, Step::Key(_)));
    (keys, reference.target, key_of(reference.id.view()))
}

fn demands_in(collection: &CollectionContext, fields: View<'_>) -> Vec<Demand> {
    let model = collection.model();
    let mut demands = Vec::new();
    model.visit_values(
        collection.root(),
        fields,
        &mut Vec::new(),
        &mut |node, value, steps| {
            if node.must_exist
                && let Kind::Reference { target, .. } = node.kind
                && let Some(reference) = model.reference_in(node, value, steps)
            {
                demands.push(Demand {
                    reference,
                    declared: target,
                });
            }
        },
    );
    demands
}

fn is_met(
    collection: &CollectionContext,
    demand: &Demand,
    live: &foldhash::HashMap<Address, Schema>,
) -> bool {
    let mut addresses = demand.reference.addresses();
    let Some(class) = addresses.find_map(|address| live.get(&address)) else {
        return false;
    };
    let model = collection.model();
    demand
        .declared
        .is_none_or(|declared| model.is_a(class.id, declared))
}

fn unmet(collection: &CollectionContext, demand: Demand) -> Violation {
    let target = demand.declared.or(demand.reference.target);
    let name = target.map_or("document", |id| &collection.model().types[id].name);
    Violation::new(
        demand.reference.steps,
        ViolationCode::Reference,
        format!("a reference to an existing {name}"),
        json::show(demand.reference.id.view()),
    )
}

/// Judges `must_exist` for changes that are only rehearsed, and so are not in the store.
pub(crate) struct Foresight {
    is_needed: bool,
    /// Whether a `must_exist` reference can lead into the collection that is written.
    is_a_target: bool,
    /// The targets of the batch in hand, as they are stored.
    live: foldhash::HashMap<Address, Schema>,
    /// What the rehearsed changes have left at each address.
    rehearsed: foldhash::HashMap<Address, Option<Schema>>,
}

impl Foresight {
    pub fn new(collection: &CollectionContext) -> Self {
        let model = collection.model();
        let mut demanding = model.nodes.iter().filter(|node| node.must_exist).peekable();
        Foresight {
            is_needed: demanding.peek().is_some(),
            is_a_target: demanding.any(|node| match node.kind {
                Kind::Reference {
                    target: Some(id), ..
                } => model.family_of(id) == collection.family(),
                _ => true,
            }),
            live: foldhash::HashMap::default(),
            rehearsed: foldhash::HashMap::default(),
        }
    }

    /// For changes to several collections, any of which a reference may lead into.
    pub fn across_collections(collection: &CollectionContext) -> Self {
        let foresight = Foresight::new(collection);
        Foresight {
            is_a_target: foresight.is_needed,
            ..foresight
        }
    }

    pub fn is_needed(&self) -> bool {
        self.is_needed
    }

    /// Reads the targets of the next batch.
    pub async fn look_up(
        &mut self,
        collection: &CollectionContext,
        changes: &[&StagedChange],
    ) -> Result<()> {
        if !self.is_needed {
            return Ok(());
        }
        let demands: Vec<Demand> = changes
            .iter()
            .flat_map(|change| new_demands(collection, change))
            .collect();
        let wanted = WantedTargets::of(demands.iter().map(|demand| &demand.reference));
        self.live = live_targets(collection, wanted).await?;
        Ok(())
    }

    pub fn check(&self, collection: &CollectionContext, change: &StagedChange) -> Result<()> {
        if !self.is_needed {
            return Ok(());
        }
        let mut violations = Vec::new();
        for demand in new_demands(collection, change) {
            let mut live = foldhash::HashMap::default();
            for address in demand.reference.addresses() {
                let class = match self.rehearsed.get(&address) {
                    Some(class) => class.as_ref(),
                    None => self.live.get(&address),
                };
                live.extend(class.map(|class| (address, class.clone())));
            }
            note_effect(collection, change, &mut live);
            if !is_met(collection, &demand, &live) {
                violations.push(unmet(collection, demand));
            }
        }
        if violations.is_empty() {
            Ok(())
        } else {
            Err(change.class.invalid(violations))
        }
    }

    /// Takes a change of any collection for done.
    pub fn note(&mut self, collection: &CollectionContext, change: &StagedChange) {
        let matters = self.is_a_target || self.is_needed && change.is_deletion();
        if matters && collection.name() == collection.schema().def().collection {
            let address = (collection.family(), key_of(change.id.view()));
            let class = (!change.is_deletion()).then(|| change.class.clone());
            self.rehearsed.insert(address, class);
        }
    }
}
