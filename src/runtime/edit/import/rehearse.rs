//! The second pass: holding every record against what is stored, without writing.

use super::losses::Losses;
use super::options::{Imported, Mode, Progress, ProgressNotice, Rejects, at_record};
use super::spool::{Item, Spool};
use super::sync::Aftermath;
use super::undeclared::Undeclared;
use super::unique::{Claim, claims_of, holders};
use super::write::{Effect, effect_of, effects_of};
use crate::codec::Place;
use crate::revision::RevisionKind;
use crate::runtime::context::batch::{Digest, digest_of};
use crate::runtime::context::{CollectionContext, Operation};
use crate::runtime::write::approve::{Foresight, ask_hooks};
use crate::runtime::write::attachments::check_attachments;
use crate::runtime::write::revision::date_after;
use crate::runtime::write::stage::StagedChange;
use crate::value::{Value, View, same};
use crate::{Error, Result};

type IdMap<T> = foldhash::HashMap<Digest, T>;

/// What writing would do.
pub(super) struct Foreseen {
    pub report: Imported,
    /// The ids of the items that it would refuse.
    pub refused: foldhash::HashSet<Digest>,
    pub losses: Losses,
}

impl Foreseen {
    pub fn nothing_yet(report: Imported) -> Self {
        Foreseen {
            report,
            refused: foldhash::HashSet::default(),
            losses: Losses::default(),
        }
    }
}

/// An item that wants unique values which other items' documents must first give up.
struct Waiter {
    item: Item,
    kind: RevisionKind,
    wants: Vec<Want>,
}

struct Want {
    claim: Digest,
    holder: Digest,
    /// What the item is refused with if the holder keeps the value.
    duplicate: Error,
}

/// What the earlier steps of the import have found.
pub(super) struct Setting<'a> {
    pub collection: &'a CollectionContext,
    pub operation: &'a Operation,
    pub mode: Mode,
    pub named_ids: &'a foldhash::HashSet<Digest>,
    pub undeclared: &'a Undeclared,
    pub aftermath: &'a Aftermath,
}

pub(super) struct Rehearsal<'a> {
    setting: Setting<'a>,
    targets: Foresight,
    rejects: &'a mut Rejects,
    foreseen: Foreseen,
    /// The unique values that items have taken, where admission could not compare them.
    taken: foldhash::HashSet<Digest>,
    /// Those that their documents have given up.
    released: foldhash::HashSet<Digest>,
    waiters: Vec<Waiter>,
}

impl<'a> Rehearsal<'a> {
    pub fn new(
        setting: Setting<'a>,
        targets: Foresight,
        rejects: &'a mut Rejects,
        report: Imported,
    ) -> Self {
        Rehearsal {
            setting,
            targets,
            rejects,
            foreseen: Foreseen::nothing_yet(report),
            taken: foldhash::HashSet::default(),
            released: foldhash::HashSet::default(),
            waiters: Vec::new(),
        }
    }

    pub async fn run(
        mut self,
        spool: &mut Spool,
        mut on_progress: Option<ProgressNotice>,
    ) -> Result<Foreseen> {
        let mut progress = Progress {
            done: 0,
            total: spool.count,
        };
        spool.rewind()?;
        while let Some(items) = spool.next_batch().await? {
            progress.done += items.len() as u64;
            self.rehearse_batch(items).await?;
            if let Some(notice) = &mut on_progress {
                notice(progress);
            }
        }

        self.settle_waiters()?;
        Ok(self.foreseen)
    }

    async fn rehearse_batch(&mut self, items: Vec<Item>) -> Result<()> {
        let collection = self.setting.collection;
        let mut effects = effects_of(collection, &items, self.setting.mode).await?;
        for (item, effect) in items.iter().zip(&mut effects) {
            self.allow_for_delete_rules(item, effect);
        }

        let mut changes = Vec::new();
        for effect in &effects {
            if let Effect::Change(change) = effect {
                changes.push(&**change);
            }
        }
        self.targets.look_up(collection, &changes).await?;
        let bodies: Vec<View<'_>> = changes.into_iter().map(body_of).collect();
        let holders = holders(collection, &bodies).await?;

        for (item, effect) in items.into_iter().zip(effects) {
            match effect {
                Effect::Nothing if self.is_changed_by_a_rule(&item) => {
                    self.foreseen.report.changed += 1;
                }
                Effect::Nothing => self.foreseen.report.unchanged += 1,
                Effect::Refused(error) => self.refuse(&item, error),
                Effect::Change(change) => {
                    // A date that cannot be is the call's fault, not the record's.
                    let last = change.prior.as_ref().and_then(|prior| prior.stored.head);
                    date_after(collection, last, item.id.view(), None)?;

                    let approval = self.approve(&change).await;
                    match approval.and_then(|()| self.claim(&change, &holders)) {
                        Ok(wants) => self.accept(item, &change, wants),
                        Err(error) => self.refuse(&item, error),
                    }
                }
            }
        }
        Ok(())
    }

    /// The checks that a commit makes before it sends anything.
    async fn approve(&mut self, change: &StagedChange) -> Result<()> {
        let collection = self.setting.collection;
        ask_hooks(collection, self.setting.operation, change).await?;
        check_attachments(collection, std::slice::from_ref(change)).await?;
        self.targets.check(collection, change)
    }

    /// The deletions come first, and their rules may reach documents that the input names.
    fn allow_for_delete_rules(&self, item: &Item, effect: &mut Effect) {
        let setting = &self.setting;
        if setting.aftermath.is_empty() {
            return;
        }
        if let Some(None) = setting.aftermath.get(&digest_of(item.id.view())) {
            *effect = effect_of(setting.collection, item, None, setting.mode);
        }
    }

    /// The fields that a delete rule will have left the item's document with.
    fn after_a_rule(&self, item: &Item) -> Option<View<'a>> {
        let aftermath = self.setting.aftermath;
        if aftermath.is_empty() {
            return None;
        }
        let fields = aftermath.get(&digest_of(item.id.view()))?;
        fields.as_ref().map(Value::view)
    }

    /// A record that equals its document today puts back what the rule takes.
    fn is_changed_by_a_rule(&self, item: &Item) -> bool {
        self.setting.mode == Mode::Replace && self.after_a_rule(item).is_some()
    }

    fn all_claims(&self, fields: View<'_>) -> Vec<Claim> {
        let mut claims = claims_of(self.setting.collection, fields);
        claims.extend(self.setting.undeclared.claims_of(fields));
        claims
    }

    /// Takes the change's unique values, and returns those that it has to wait for.
    fn claim(&mut self, change: &StagedChange, holders: &IdMap<Digest>) -> Result<Vec<Want>> {
        let setting = &self.setting;
        let body = body_of(change);
        let claims = self.all_claims(body);
        let mut wants = Vec::new();

        for claim in &claims {
            let duplicate = || setting.collection.duplicate(&claim.paths, body);
            if self.taken.contains(&claim.digest) {
                return Err(duplicate());
            }

            let is_deleted = |id: &Digest| matches!(setting.aftermath.get(id), Some(None));
            let declared = holders.get(&claim.digest).copied();
            let holder = declared
                .filter(|holder| !is_deleted(holder))
                .or_else(|| setting.undeclared.holder_of(claim));
            let Some(holder) = holder.filter(|holder| *holder != digest_of(change.id.view()))
            else {
                continue;
            };

            // A clash of absent values stops the writing, so it cannot be waited out.
            let has_value = |path| body.at(path).is_some_and(|value| !value.is_null());
            let can_wait = declared.is_some()
                || claim.paths.iter().any(has_value)
                || self.released.contains(&claim.digest);
            if !can_wait || !setting.named_ids.contains(&holder) {
                return Err(duplicate());
            }
            wants.push(Want {
                claim: claim.digest,
                holder,
                duplicate: duplicate(),
            });
        }

        if setting.mode == Mode::Merge || !setting.undeclared.is_empty() {
            self.taken.extend(claims.iter().map(|claim| claim.digest));
        }
        if let Some(prior) = &change.prior {
            for old in self.all_claims(prior.stored.fields.view()) {
                if !claims.iter().any(|claim| claim.digest == old.digest) {
                    self.released.insert(old.digest);
                }
            }
        }
        Ok(wants)
    }

    fn accept(&mut self, item: Item, change: &StagedChange, wants: Vec<Want>) {
        self.targets.note(self.setting.collection, change);
        if self.setting.mode == Mode::Replace {
            let collection = self.setting.collection;
            self.foreseen.losses.add(collection, &item, change);
        }

        let is_as_the_rule_leaves_it = self
            .after_a_rule(&item)
            .is_some_and(|fields| same(fields, body_of(change)));
        if is_as_the_rule_leaves_it {
            self.foreseen.report.unchanged += 1;
        } else if wants.is_empty() {
            self.foreseen.report.count(change.kind);
        } else {
            let kind = change.kind;
            self.waiters.push(Waiter { item, kind, wants });
        }
    }

    fn refuse(&mut self, item: &Item, error: Error) {
        self.rejects
            .add_document(item.place, error, item.fields.view());
        self.foreseen.refused.insert(digest_of(item.id.view()));
    }

    /// Only now is it known which values are given up.
    fn settle_waiters(&mut self) -> Result<()> {
        let waiters = std::mem::take(&mut self.waiters);
        let mut waits = Vec::new();
        for waiter in &waiters {
            let wants = waiter.wants.iter();
            waits.push(Wait {
                id: digest_of(waiter.item.id.view()),
                holders: wants
                    .map(|want| self.released.contains(&want.claim).then_some(want.holder))
                    .collect(),
            });
        }

        for (mut waiter, fate) in waiters.into_iter().zip(fates(&waits)) {
            match fate {
                Fate::Written => self.foreseen.report.count(waiter.kind),
                Fate::Refused { want } => {
                    let duplicate = waiter.wants.swap_remove(want).duplicate;
                    self.refuse(&waiter.item, duplicate);
                }
                Fate::Stuck => return Err(swapped(waiter.item.place)),
            }
        }
        Ok(())
    }
}

fn body_of(change: &StagedChange) -> View<'_> {
    change.body.as_ref().map_or(View::EMPTY_DOC, Value::view)
}

fn swapped(place: Place) -> Error {
    let why =
        "records swap unique values with each other; import in two steps, through a free value";
    at_record(place, Error::Refused(why.into()))
}

struct Wait {
    id: Digest,
    /// For each value that it wants, the document that gives it up. `None` if that keeps it.
    holders: Vec<Option<Digest>>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Fate {
    Written,
    /// This one of the values that it wants stays taken.
    Refused {
        want: usize,
    },
    /// It waits for items that wait for each other, and so cannot be written in any order.
    Stuck,
}

/// A holder that does not itself wait is written. An item that is refused keeps its own values.
fn fates(waits: &[Wait]) -> Vec<Fate> {
    let positions: IdMap<usize> = waits.iter().map(|wait| wait.id).zip(0..).collect();
    let mut fates = vec![Fate::Stuck; waits.len()];
    let mut open_wants = vec![0_usize; waits.len()];
    let mut followers = vec![Vec::new(); waits.len()];
    let mut decided = Vec::new();

    for (position, wait) in waits.iter().enumerate() {
        for (want, holder) in wait.holders.iter().enumerate() {
            if let Some(&holder) = holder.and_then(|holder| positions.get(&holder)) {
                followers[holder].push((position, want));
                open_wants[position] += 1;
            }
        }
        if let Some(want) = wait.holders.iter().position(Option::is_none) {
            decided.push((position, Fate::Refused { want }));
        } else if open_wants[position] == 0 {
            decided.push((position, Fate::Written));
        }
    }

    while let Some((position, fate)) = decided.pop() {
        if fates[position] != Fate::Stuck {
            continue;
        }
        fates[position] = fate;
        for &(follower, want) in &followers[position] {
            if fate != Fate::Written {
                decided.push((follower, Fate::Refused { want }));
                continue;
            }
            open_wants[follower] -= 1;
            if open_wants[follower] == 0 && !waits[follower].holders.contains(&None) {
                decided.push((follower, Fate::Written));
            }
        }
    }
    fates
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fates_of(pairs: &[(u32, Option<u32>)]) -> Vec<Fate> {
        let wait = |&(id, holder): &(u32, Option<u32>)| Wait {
            id: [id; 3],
            holders: vec![holder.map(|holder| [holder; 3])],
        };
        fates(&pairs.iter().map(wait).collect::<Vec<_>>())
    }

    #[test]
    fn a_chain_is_written_and_a_ring_is_not() {
        let chain = [(1, Some(2)), (2, Some(3)), (4, Some(2))];
        assert_eq!(fates_of(&chain), [Fate::Written; 3]);
        assert_eq!(
            fates_of(&[(1, Some(9)), (2, Some(3)), (3, Some(2))]),
            [Fate::Written, Fate::Stuck, Fate::Stuck]
        );
    }

    #[test]
    fn a_refusal_passes_down_a_chain() {
        let chain = [(1, Some(2)), (2, Some(3)), (3, None)];
        assert_eq!(fates_of(&chain), [Fate::Refused { want: 0 }; 3]);
    }
}
