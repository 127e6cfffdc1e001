//! The last pass: writing the records.

use super::options::{Imported, Mode, Progress, ProgressNotice, Rejects, at_record};
use super::overlay::overlay_dict;
use super::spool::{Item, Spool};
use crate::revision::RevisionKind;
use crate::runtime::context::batch::{Digest, digest_of};
use crate::runtime::context::{CollectionContext, LoadedDocument, Operation, Retries, fetch};
use crate::runtime::write::commit::commit;
use crate::runtime::write::send::Committed;
use crate::runtime::write::stage::{Proposal, StagedChange, stage};
use crate::validate::Purpose;
use crate::value::{Value, key_of};
use crate::{Error, Result};

/// What an item would do to its document as that is now.
pub(super) enum Effect {
    Change(Box<StagedChange>),
    Nothing,
    Refused(Error),
}

/// One effect for each item.
pub(super) async fn effects_of(
    collection: &CollectionContext,
    items: &[Item],
    mode: Mode,
) -> Result<Vec<Effect>> {
    let may_be_stored = items.iter().filter(|item| !item.is_new);
    let ids = may_be_stored.map(|item| item.id.clone()).collect();
    let found = fetch::load_many(collection, ids).await?;

    Ok(items
        .iter()
        .map(|item| effect_of(collection, item, found.get(&key_of(item.id.view())), mode))
        .collect())
}

pub(super) fn effect_of(
    collection: &CollectionContext,
    item: &Item,
    prior: Option<&LoadedDocument>,
    mode: Mode,
) -> Effect {
    let old = prior.and_then(LoadedDocument::live_view);
    let kind = match old {
        None => RevisionKind::Create,
        Some(old) if collection.includes(old) => RevisionKind::Update,
        // Another type of the family has the id.
        Some(_) => {
            let id = Value::from_entries([("_id", item.id.view())]);
            return Effect::Refused(collection.duplicate_id(id.view()));
        }
    };

    let outline = item.outline.as_ref().map(Value::view);
    let merged = old
        .filter(|_| mode == Mode::Merge)
        .map(|old| overlay_dict(old, item.fields.view(), outline));
    let (fields, purpose) = match &merged {
        Some(merged) => (merged.view(), Purpose::Edit),
        None => (item.fields.view(), Purpose::Replace),
    };

    let proposal = Proposal {
        prior,
        fields,
        purpose,
        kind,
        erased: &[],
        revives: None,
    };
    match stage(collection, proposal) {
        Ok(Some(change)) => Effect::Change(Box::new(change)),
        Ok(None) => Effect::Nothing,
        Err(error) => Effect::Refused(error),
    }
}

/// An item that a unique index refused. A later record may yet give the value up.
struct Waiting {
    item: Item,
    duplicate: Error,
}

pub(super) struct Writer<'a> {
    pub collection: &'a CollectionContext,
    pub mode: Mode,
    pub operation: &'a mut Operation,
    pub rejects: &'a mut Rejects,
    pub report: &'a mut Imported,
}

impl Writer<'_> {
    /// Writes all items but those whose ids the rehearsal has `refused`.
    pub async fn run(
        mut self,
        spool: &mut Spool,
        refused: &foldhash::HashSet<Digest>,
        mut on_progress: Option<ProgressNotice>,
    ) -> Result<()> {
        let mut waiting = Vec::new();
        let mut progress = Progress {
            done: 0,
            total: spool.count,
        };

        spool.rewind()?;
        while let Some(mut items) = spool.next_batch().await? {
            progress.done += items.len() as u64;
            items.retain(|item| !refused.contains(&digest_of(item.id.view())));
            waiting.extend(self.write(items).await?);
            if let Some(notice) = &mut on_progress {
                notice(progress);
            }
        }

        for Waiting { item, duplicate } in self.write_while_any_succeeds(waiting).await? {
            self.rejects
                .add_document(item.place, duplicate, item.fields.view());
        }
        self.rejects.verdict()
    }

    /// Returns those that are refused for good.
    async fn write_while_any_succeeds(
        &mut self,
        mut waiting: Vec<Waiting>,
    ) -> Result<Vec<Waiting>> {
        while !waiting.is_empty() {
            let count = waiting.len();
            // Each waits for a record after it, so backwards a whole chain goes in one round.
            let items = waiting.into_iter().rev().map(|waits| waits.item).collect();
            waiting = self.write(items).await?;
            if waiting.len() == count {
                break;
            }
        }
        Ok(waiting)
    }

    async fn write(&mut self, mut items: Vec<Item>) -> Result<Vec<Waiting>> {
        let mut waiting = Vec::new();
        let mut retries = Retries::new();

        while !items.is_empty() {
            let (changing, mut changes) = self.stage(std::mem::take(&mut items)).await?;
            let outcomes = commit(self.collection, self.operation, &mut changes).await?;

            let mut conflict = None;
            for ((mut item, change), outcome) in changing.into_iter().zip(changes).zip(outcomes) {
                match outcome {
                    Committed::Stored(_) => self.report.count(change.kind),
                    Committed::Refused(duplicate @ Error::Duplicate { .. }) => {
                        waiting.push(Waiting { item, duplicate });
                    }
                    Committed::Refused(cause) => return Err(at_record(item.place, cause)),
                    Committed::Stale => {
                        conflict = change
                            .prior
                            .map(|old| self.collection.conflict(&old.stored));
                        item.is_new = false;
                        items.push(item);
                    }
                    Committed::NotTried => items.push(item),
                }
            }
            if let Some(conflict) = conflict {
                retries.after(conflict).await?;
            }
        }
        Ok(waiting)
    }

    /// The items that change something, and their changes.
    async fn stage(&mut self, items: Vec<Item>) -> Result<(Vec<Item>, Vec<StagedChange>)> {
        let effects = effects_of(self.collection, &items, self.mode).await?;

        let mut changing = Vec::with_capacity(items.len());
        let mut changes = Vec::with_capacity(items.len());
        for (item, effect) in items.into_iter().zip(effects) {
            match effect {
                Effect::Change(change) => {
                    changing.push(item);
                    changes.push(*change);
                }
                Effect::Nothing => self.report.unchanged += 1,
                Effect::Refused(cause) => return Err(at_record(item.place, cause)),
            }
        }
        Ok((changing, changes))
    }
}
