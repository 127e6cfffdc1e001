//! Which revision last changed each value of a document.
//!
//! History is replayed once from its start, with a [`Provenance`] carried along. So the work grows
//! with the sizes of what the revisions changed, and not with their product with the leaves.

use bson::Bson;
use foldhash::HashMap;

use super::entry::HistoryEntry;
use super::items::lists_across;
use super::ledger::Ledger;
use super::locate::history_of;
use super::names::shown;
use crate::codec::DbRef;
use crate::revision::{Provenance, Stamp, State, with_masks_only};
use crate::runtime::context::CollectionContext;
use crate::schema::{Migration, Naming, shared_steps};
use crate::store::Order;
use crate::validate::rename;
use crate::value::{Step, Tree, Value, View, show_steps};
use crate::{Error, Result, Schema};

/// The revision that gave one leaf of a document its present value.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Blame {
    /// The leaf's dot path.
    pub path: String,
    /// The revision, with the leaf's value.
    pub entry: HistoryEntry,
    /// Only [`blame_with_doubts`](crate::Collection::blame_with_doubts) gives `false`. Then `entry`
    /// is the revision that left unclear which item of a list this is, and the value may be older.
    pub is_certain: bool,
}

/// Fails unless every leaf's revision is certain.
pub(crate) async fn blame(collection: &CollectionContext, id: &Bson) -> Result<Vec<Blame>> {
    let blames = blame_with_doubts(collection, id).await?;
    let Some(doubt) = blames.iter().find(|blame| !blame.is_certain) else {
        return Ok(blames);
    };
    Err(Error::Refused(format!(
        "cannot tell who wrote `{}` of {}: its list has no key, and version {} left unclear which item became which",
        doubt.path,
        collection.label(Value::from_bson(id)?.view()),
        doubt.entry.version(),
    )))
}

pub(crate) async fn blame_with_doubts(
    collection: &CollectionContext,
    id: &Bson,
) -> Result<Vec<Blame>> {
    let ledger = history_of(collection, id).await?;
    let newest = match collection.db().as_of() {
        Some(moment) => match ledger.revision_at(moment).await? {
            Some(revision) => revision.version(),
            None => return Err(collection.not_found(id)),
        },
        None => ledger.head.version,
    };
    let state = ledger.state_at(newest).await?;
    let Some(fields) = state.and_then(|fields| with_masks_only(fields.view())) else {
        return Err(collection.not_found(id));
    };

    let class = collection.schema().class_of(fields.view());
    let traced = trace(&ledger, &class, newest).await?;
    let mut leaves = Vec::new();
    collect_leaves(
        fields.view(),
        &traced.provenance,
        &mut Vec::new(),
        &mut leaves,
    );

    let mut blames = Vec::with_capacity(leaves.len());
    for leaf in leaves {
        let (Stamp::Version(version) | Stamp::Doubt(version)) = leaf.stamp else {
            continue;
        };
        let (declared, node) =
            collection
                .model()
                .follow(collection.root(), &leaf.steps, Naming::Declared);
        blames.push(Blame {
            path: show_steps(&declared),
            entry: traced.entries[&version]
                .clone()
                .with_value(shown(collection, node, leaf.value))
                .noting_masks(Some(leaf.value)),
            is_certain: leaf.stamp == Stamp::Version(version),
        });
    }
    Ok(blames)
}

struct Traced {
    provenance: Provenance,
    /// The revision of each version that a stamp may name.
    entries: HashMap<u64, HistoryEntry>,
}

async fn trace(ledger: &Ledger, class: &Schema, newest: u64) -> Result<Traced> {
    let mut provenance = Provenance::new(Stamp::Start);
    let mut entries = HashMap::default();
    let mut state = State::default();
    let mut type_version = 1;

    let mut walk = ledger.walk(1..=newest, Order::OldestFirst);
    while let Some(revision) = walk.next().await? {
        if entries.is_empty() && !revision.is_first() {
            return Err(walk.gap_before(&revision));
        }
        if revision.is_first() {
            state = State::default();
        }

        let version = revision.version();
        let lists = lists_across(class, &revision, type_version);
        if revision.schema > type_version
            && let Some(old) = state.to_value()
        {
            let steps = class.steps_between(type_version, revision.schema);
            let renamed = carry_over_renames(&mut provenance, old, steps);
            state.advance(&revision)?;
            let new = state.to_value();
            let new = new.as_ref().map(Value::view);
            provenance.compare(Some(renamed.view()), new, version, &*lists);
        } else {
            provenance.advance(&mut state, &revision, &*lists)?;
        }
        entries.insert(version, HistoryEntry::new(&revision, None, false));
        type_version = revision.schema;
    }
    Ok(Traced {
        provenance,
        entries,
    })
}

/// Makes the renames among `steps` in both `fields` and their provenance, so that a migration is
/// blamed only for the values that it set or converted.
fn carry_over_renames<'a>(
    provenance: &mut Provenance,
    mut fields: Value,
    steps: impl Iterator<Item = &'a Migration>,
) -> Value {
    for step in steps {
        let Migration::Rename { from, to } = step else {
            continue;
        };
        let mut tree = Tree::from(fields.view());
        // It may rest on a step that was passed over, and then it counts as the migration's own work.
        if rename(&mut tree, from, to).is_ok() {
            provenance.rename(
                fields.view(),
                from.parts(),
                to.parts(),
                shared_steps(from, to),
            );
            fields = tree.into_value();
        }
    }
    fields
}

/// A scalar, an empty container or a DBRef.
struct Leaf<'a> {
    steps: Vec<Step>,
    value: View<'a>,
    stamp: Stamp,
}

fn collect_leaves<'a>(
    value: View<'a>,
    provenance: &Provenance,
    steps: &mut Vec<Step>,
    leaves: &mut Vec<Leaf<'a>>,
) {
    if value.is_empty() || DbRef::parts(value).is_some() {
        leaves.push(Leaf {
            steps: steps.clone(),
            value,
            stamp: provenance.changed,
        });
        return;
    }

    for (index, (key, child)) in value.fields().enumerate() {
        let step = if value.is_list() {
            Step::Index(index)
        } else {
            Step::Key(key.into_owned())
        };
        let inner = provenance.child(&step);
        steps.push(step);
        collect_leaves(child, &inner, steps, leaves);
        steps.pop();
    }
}
