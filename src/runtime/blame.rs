//! Which revision last changed each value of a document.

use super::{Collection, HistoryEntry};
use crate::Result;
use crate::revision::{RevisionRecord, is_mark, without_marks};
use crate::schema::Naming;
use crate::store::Order;
use crate::value::{Edit, Step, View};
use bson::Bson;

/// The revision that gave one leaf of a document its present value.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Blame {
    /// The leaf's dot path.
    pub path: String,
    /// The revision, with the leaf's value.
    pub entry: HistoryEntry,
}

impl Collection {
    /// For each leaf of a live document, the revision that gave it its value. A list's item keeps
    /// its blame when others shift it.
    pub async fn blame(&self, id: impl Into<Bson>) -> Result<Vec<Blame>> {
        let id = id.into();
        let ledger = self.ledger(&id).await?;
        let newest = match self.db().scope.as_of {
            Some(moment) => ledger
                .entry_at(moment)
                .await?
                .ok_or_else(|| self.not_found(&id))?
                .version(),
            None => ledger.head.version,
        };
        let fields = ledger
            .state_at(newest)
            .await?
            .and_then(|fields| without_marks(fields.view(), None));
        let fields = fields.ok_or_else(|| self.not_found(&id))?;
        let mut leaves = Vec::new();
        collect_leaves(fields.view(), &mut Vec::new(), &mut leaves);
        let mut blamed: Vec<Option<HistoryEntry>> = vec![None; leaves.len()];
        let mut open: Vec<(usize, Vec<Step>)> = leaves.iter().cloned().enumerate().collect();
        let mut entries = ledger.entries(1..=newest, Order::NewestFirst);
        while let Some(entry) = if open.is_empty() {
            None
        } else {
            entries.next().await?
        } {
            let edits = leaf_edits(&entry);
            open.retain_mut(|(leaf, steps)| {
                let is_older =
                    !entry.is_first() && edits.iter().rev().all(|edit| trace_back(steps, edit));
                blamed[*leaf] = (!is_older).then(|| HistoryEntry::new(&entry, None, false));
                is_older
            });
        }
        let blame = |(steps, entry): (Vec<Step>, Option<HistoryEntry>)| {
            let (declared, node) =
                self.schema()
                    .model()
                    .follow(self.schema().def().root, &steps, Naming::Declared);
            Some(Blame {
                path: crate::value::show_steps(&declared),
                entry: entry?.with_value(self.shown(node, fields.view().at_steps(&steps)?)),
            })
        };
        Ok(leaves.into_iter().zip(blamed).filter_map(blame).collect())
    }
}

fn collect_leaves(value: View<'_>, steps: &mut Vec<Step>, leaves: &mut Vec<Vec<Step>>) {
    if value.is_empty() || crate::codec::DbRef::parts(value).is_some() {
        return leaves.push(steps.clone());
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

/// A revision's edits down to the leaves, opaque values too.
pub(super) fn leaf_edits(entry: &RevisionRecord) -> Vec<Edit> {
    crate::value::unpack(
        &entry
            .edits
            .iter()
            .map(|edit| Edit {
                packed: !edit.before.iter().any(|value| is_mark(value.view())),
                ..edit.clone()
            })
            .collect::<Vec<_>>(),
    )
}

/// Moves `steps` to where that value stood before `edit`. `false` if the edit made the value.
fn trace_back(steps: &mut [Step], edit: &Edit) -> bool {
    if let (true, Some((Step::Index(edited), list))) =
        (edit.shifts_a_list(), edit.path.split_last())
        && steps.starts_with(list)
        && let Some(Step::Index(index)) = steps.get_mut(list.len())
    {
        match (edit.after.is_some(), (*index).cmp(edited)) {
            (true, std::cmp::Ordering::Equal) => return false,
            (true, std::cmp::Ordering::Greater) => *index -= 1,
            (false, order) if order.is_ge() => *index += 1,
            _ => {}
        }
        return true;
    }
    !steps.starts_with(&edit.path) && !edit.path.starts_with(steps)
}
