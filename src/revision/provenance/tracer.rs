//! Carries a provenance from one state of a document to the next.

use std::iter::repeat_n;

use super::doubt::{Suspects, agreed};
use super::scope::{Extent, Run, Scope, Turn};
use super::{Items, Provenance, Stamp};
use crate::revision::Mark;
use crate::value::{Lists, Matching, Origin, Step, Value, View, by_key, same};

/// Carries a provenance over one revision. Each method returns whether anything changed.
pub(super) struct Tracer<'a> {
    path: Vec<Step>,
    version: u64,
    lists: &'a dyn Lists,
}

impl<'a> Tracer<'a> {
    pub fn new(version: u64, lists: &'a dyn Lists) -> Self {
        Tracer {
            path: Vec::new(),
            version,
            lists,
        }
    }

    /// `provenance` is that of the whole document.
    pub fn trace(mut self, provenance: &mut Provenance, scope: &Scope) {
        self.descend(provenance, &scope.way, &scope.extent);
    }

    fn descend(&mut self, provenance: &mut Provenance, way: &[Turn], extent: &Extent) -> bool {
        let is_changed = match (way.split_first(), extent) {
            (Some((Turn::Field(key), rest)), _) => {
                self.path.push(Step::Key(key.clone()));
                self.descend(provenance.field_mut(key), rest, extent)
            }
            (Some((&Turn::Item { index, count }, rest)), _) => {
                self.path.push(Step::Index(index));
                let items = provenance.items_mut(count);
                self.descend(&mut items.provenances[index], rest, extent)
            }
            (None, Extent::Value { old, new }) => {
                let old = old.as_ref().map(Value::view);
                let new = new.as_ref().map(Value::view);
                self.values(provenance, old, new)
            }
            (None, Extent::Run(run)) => {
                self.run(provenance.items_mut(run.count), run);
                true
            }
            (None, Extent::MixedUp { count, indexes }) => {
                self.mix_up(provenance.items_mut(*count), indexes);
                true
            }
        };
        if is_changed {
            provenance.changed = Stamp::Version(self.version);
        }
        is_changed
    }

    fn run(&self, items: &mut Items, run: &Run) {
        let removed = run.start..run.start + run.removed;
        let added = Provenance::new(Stamp::Version(self.version));
        (items.provenances).splice(removed.clone(), repeat_n(added, run.inserted));
        items.sources.splice(removed, repeat_n(None, run.inserted));
        items.reshaped_at.get_or_insert(run.start);
    }

    fn mix_up(&self, items: &mut Items, indexes: &[usize]) {
        for &index in indexes {
            items.provenances[index] = Provenance::new(Stamp::Doubt(self.version));
            items.lost.extend(items.sources[index].take());
        }
    }

    fn values(
        &mut self,
        provenance: &mut Provenance,
        old: Option<View<'_>>,
        new: Option<View<'_>>,
    ) -> bool {
        if old == new {
            return false;
        }
        let stamp = Stamp::Version(self.version);
        let is_changed = match (old, new) {
            // A redaction takes the value away, and is in nobody's way.
            (Some(old), new)
                if old == Mark::Redacted.view() && !new.is_some_and(View::is_container) =>
            {
                true
            }
            (Some(old), Some(new)) if old.is_list() && new.is_list() => {
                self.lists(provenance, old, new)
            }
            (Some(old), Some(new)) if let Some(is_changed) = self.dicts(provenance, old, new) => {
                is_changed
            }
            _ => {
                *provenance = Provenance::new(stamp);
                true
            }
        };
        if is_changed {
            provenance.changed = stamp;
        }
        is_changed
    }

    /// `None` unless both are dicts whose keys a path can tell apart.
    fn dicts(&mut self, provenance: &mut Provenance, old: View<'_>, new: View<'_>) -> Option<bool> {
        let old = by_key(old)?;
        let new = by_key(new)?;
        let added = new.keys().filter(|key| !old.contains_key(*key));

        let mut is_changed = false;
        for &key in old.keys().chain(added) {
            let before = old.get(key).copied();
            let after = new.get(key).copied();
            if before != after {
                self.path.push(Step::Key(key.into()));
                is_changed |= self.values(provenance.field_mut(key), before, after);
                self.path.pop();
            }
        }
        Some(is_changed)
    }

    fn lists(&mut self, provenance: &mut Provenance, old: View<'_>, new: View<'_>) -> bool {
        if same(old, new) {
            return false;
        }
        let old: Vec<_> = old.items().collect();
        let new: Vec<_> = new.items().collect();
        let matching = Matching::new(&old, &new, &self.lists.identity(&self.path));
        let items = provenance.items_mut(old.len());

        let twins = self.of_twins(&matching, &items.provenances, &new);
        let suspects = Suspects::new(matching.suspects.iter().map(|&from| old[from]));
        let mut provenances = Vec::with_capacity(new.len());
        for (to, &origin) in matching.origins.iter().enumerate() {
            provenances.push(match origin {
                Origin::Same(from) => {
                    let mut provenance = std::mem::replace(
                        &mut items.provenances[from],
                        Provenance::new(Stamp::Start),
                    );
                    self.path.push(Step::Index(to));
                    self.values(&mut provenance, Some(old[from]), Some(new[to]));
                    self.path.pop();
                    provenance
                }
                Origin::Added => Provenance::new(Stamp::Version(self.version)),
                Origin::Twin(group) => twins[group].clone(),
                Origin::Unknown => suspects.of_item(new[to], self.version),
            });
        }

        let sources = matching.sources();
        let out_of_place =
            (0..old.len().max(new.len())).find(|&index| sources.get(index) != Some(&Some(index)));
        items.reshaped_at = items.reshaped_at.or(out_of_place);
        items
            .lost
            .extend(matching.lost().filter_map(|from| items.sources[from]));
        items.sources = sources.iter().map(|&from| items.sources[from?]).collect();
        items.provenances = provenances;
        true
    }

    /// One provenance for each group. It does not matter which twin is which where their provenances agree.
    fn of_twins(
        &self,
        matching: &Matching,
        old: &[Provenance],
        new: &[View<'_>],
    ) -> Vec<Provenance> {
        let doubt = Stamp::Doubt(self.version);
        let mut provenances = Vec::new();
        for twins in &matching.twins {
            if twins.new.len() > twins.old.len() {
                // Any of them may be the one that this revision added.
                provenances.push(Provenance::new(doubt));
            } else {
                let candidates: Vec<_> = twins.old.iter().map(|&from| &old[from]).collect();
                provenances.push(agreed(&candidates, new[twins.new[0]], doubt));
            }
        }
        provenances
    }
}
