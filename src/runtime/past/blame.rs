//! Which revision last changed each value of a document.

use std::cmp::Ordering;

use bson::Bson;

use super::entry::HistoryEntry;
use super::ledger::Ledger;
use super::names::shown;
use crate::Result;
use crate::codec::DbRef;
use crate::revision::{RevisionRecord, is_mark, without_marks};
use crate::runtime::context::CollectionContext;
use crate::schema::Naming;
use crate::store::Order;
use crate::value::{Edit, Step, View, show_steps, unpack};

/// The revision that gave one leaf of a document its present value.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Blame {
    /// The leaf's dot path.
    pub path: String,
    /// The revision, with the leaf's value.
    pub entry: HistoryEntry,
}

/// A leaf whose revision has not been found yet.
struct Unblamed {
    /// Its number among the document's leaves.
    leaf: usize,
    /// Where it stood at the version that the walk has come back to.
    steps: Vec<Step>,
}

pub(crate) async fn blame(collection: &CollectionContext, id: &Bson) -> Result<Vec<Blame>> {
    let ledger = Ledger::of_id(collection, id).await?;
    let newest = match collection.db().as_of() {
        Some(moment) => match ledger.revision_at(moment).await? {
            Some(revision) => revision.version(),
            None => return Err(collection.not_found(id)),
        },
        None => ledger.head.version,
    };
    let state = ledger.state_at(newest).await?;
    let Some(fields) = state.and_then(|fields| without_marks(fields.view(), None)) else {
        return Err(collection.not_found(id));
    };

    let mut leaves = Vec::new();
    collect_leaves(fields.view(), &mut Vec::new(), &mut leaves);
    let entries = find_revisions(&ledger, newest, &leaves).await?;

    let model = collection.model();
    let mut blames = Vec::with_capacity(leaves.len());
    for (steps, entry) in leaves.iter().zip(entries) {
        let (Some(entry), Some(value)) = (entry, fields.view().at_steps(steps)) else {
            continue;
        };
        let (declared, node) = model.follow(collection.root(), steps, Naming::Declared);
        blames.push(Blame {
            path: show_steps(&declared),
            entry: entry.with_value(shown(collection, node, value)),
        });
    }
    Ok(blames)
}

/// Walks back from `newest` until every leaf has met the revision that made it.
async fn find_revisions(
    ledger: &Ledger,
    newest: u64,
    leaves: &[Vec<Step>],
) -> Result<Vec<Option<HistoryEntry>>> {
    let mut found = vec![None; leaves.len()];
    let mut unblamed = Vec::with_capacity(leaves.len());
    for (leaf, steps) in leaves.iter().cloned().enumerate() {
        unblamed.push(Unblamed { leaf, steps });
    }

    let mut walk = ledger.walk(1..=newest, Order::NewestFirst);
    while !unblamed.is_empty()
        && let Some(revision) = walk.next().await?
    {
        let edits = leaf_edits(&revision);
        unblamed.retain_mut(|Unblamed { leaf, steps }| {
            let is_older = !revision.is_first()
                && edits
                    .iter()
                    .rev()
                    .all(|edit| trace_back(steps, edit) == Traced::WasThere);
            if !is_older {
                found[*leaf] = Some(HistoryEntry::new(&revision, None, false));
            }
            is_older
        });
    }
    Ok(found)
}

/// A leaf is a scalar, an empty container or a DBRef.
fn collect_leaves(value: View<'_>, steps: &mut Vec<Step>, leaves: &mut Vec<Vec<Step>>) {
    if value.is_empty() || DbRef::parts(value).is_some() {
        leaves.push(steps.clone());
        return;
    }

    for (index, (key, child)) in value.fields().enumerate() {
        steps.push(if value.is_list() {
            Step::Index(index)
        } else {
            Step::Key(key.into_owned())
        });
        collect_leaves(child, steps, leaves);
        steps.pop();
    }
}

/// A revision's edits down to the leaves, inside opaque values too.
pub(crate) fn leaf_edits(revision: &RevisionRecord) -> Vec<Edit> {
    let mut edits = revision.edits.clone();
    for edit in &mut edits {
        // Two erased values look alike, so unpacking would lose the edit between them.
        let was_erased = edit.before.as_ref().is_some_and(|old| is_mark(old.view()));
        edit.packed = !was_erased;
    }
    unpack(&edits)
}

#[derive(Debug, PartialEq)]
enum Traced {
    WasThere,
    MadeByEdit,
}

/// Moves `steps` to where that value stood before `edit`.
fn trace_back(steps: &mut [Step], edit: &Edit) -> Traced {
    if edit.shifts_a_list()
        && let Some((Step::Index(edited), list)) = edit.path.split_last()
        && steps.starts_with(list)
        && let Some(Step::Index(index)) = steps.get_mut(list.len())
    {
        let is_insertion = edit.after.is_some();
        match (*index).cmp(edited) {
            Ordering::Less => {}
            Ordering::Equal if is_insertion => return Traced::MadeByEdit,
            Ordering::Greater if is_insertion => *index -= 1,
            Ordering::Equal | Ordering::Greater => *index += 1,
        }
        return Traced::WasThere;
    }

    if steps.starts_with(&edit.path) || edit.path.starts_with(steps) {
        Traced::MadeByEdit
    } else {
        Traced::WasThere
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::value::Value;

    fn item(index: usize) -> Vec<Step> {
        vec![Step::Key("tags".into()), Step::Index(index)]
    }

    #[test]
    fn an_item_is_followed_back_through_an_insertion() {
        let insertion = Edit::new(item(1), None, Some(Value::from(7).view()));
        assert_eq!(trace_back(&mut item(1), &insertion), Traced::MadeByEdit);

        for (now, before) in [(0, 0), (2, 1)] {
            let mut steps = item(now);
            assert_eq!(trace_back(&mut steps, &insertion), Traced::WasThere);
            assert_eq!(steps, item(before));
        }
    }

    #[test]
    fn an_item_is_followed_back_through_a_removal() {
        let removal = Edit::new(item(1), Some(Value::from(7).view()), None);
        for (now, before) in [(0, 0), (1, 2)] {
            let mut steps = item(now);
            assert_eq!(trace_back(&mut steps, &removal), Traced::WasThere);
            assert_eq!(steps, item(before));
        }
    }
}
