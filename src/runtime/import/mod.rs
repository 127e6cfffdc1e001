//! Loading records: everything is checked before anything is written, in bounded memory.
//!
//! The input is read once, into a temporary file. That is then read once to hold it against what
//! is stored, and once more to write it.

mod keys;
mod options;
mod spool;

use futures_util::TryStreamExt;

use self::keys::{Identities, unique_keys};
use self::options::Rejects;
pub use self::options::{Import, Imported, Progress, Reject};
use self::spool::{Item, Spool};
use super::batch::{Digest, digest};
use super::commit::BATCH;
use super::operation::Operation;
use super::stage::Staged;
use super::transaction::Retries;
use super::{Action, Collection};
use crate::codec::{CodecError, Place, Record};
use crate::revision::RevisionKind;
use crate::store::{Select, gather};
use crate::validate::Purpose;
use crate::value::{Builder, Value, View, key_of};
use crate::{Error, Result};

type Records = Box<dyn Iterator<Item = std::result::Result<Record, CodecError>> + Send>;

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|error| Error::store(format!("the import was cut short: {error}")))?
}

impl Collection {
    /// Creates or replaces a document for each record, revising only what differs.
    ///
    /// All the input is checked first, duplicates included, so a bad one changes nothing. After an
    /// interruption, importing the same records again finishes the job, if they have keys.
    ///
    /// ```
    /// use coconut::codec::{ReadOptions, Reader};
    /// # use coconut::{Database, Schemas};
    /// # coconut::Blocking::new()?.run(async {
    /// # let db = Database::open(":memory:", Schemas::from_yaml("Person: {name: str, age: int}")?).await?;
    ///
    /// let records = Reader::new(&b"name,age\nAnn,29\nBo,41\n"[..], ReadOptions::new())?;
    /// let imported = db.collection("Person")?.import(records).key("name").await?;
    /// assert_eq!(imported.created, 2);
    /// # Ok::<(), coconut::Error>(()) })?;
    /// # Ok::<(), coconut::Error>(())
    /// ```
    pub fn import(
        &self,
        records: impl Iterator<Item = std::result::Result<Record, CodecError>> + Send + 'static,
    ) -> Action<'static, Imported, Import> {
        self.act(|collection, options| async move {
            collection.run_import(Box::new(records), options).await
        })
    }

    async fn run_import(&self, records: Records, mut options: Import) -> Result<Imported> {
        let db = self.db();
        let mut operation = if options.is_dry_run {
            db.unattributed()
        } else {
            db.operation()?
        };
        let mut identities = Identities::load(self, options.key.as_deref()).await?;
        let (collection, mut rejects, syncs) = (
            self.clone(),
            std::mem::take(&mut options.rejects),
            options.syncs,
        );
        let read = move || {
            Ok((
                identities.read(&collection, records, &mut rejects, syncs)?,
                identities.into_named(),
                rejects,
            ))
        };
        let (mut spool, named, rejects) = blocking(read).await?;
        options.rejects = rejects;
        options.rejects.verdict()?;

        let mut report = Imported {
            operation: operation.id,
            created: 0,
            changed: 0,
            unchanged: 0,
            deleted: 0,
            rejected: 0,
        };
        let doomed = if options.syncs {
            self.absent_from(&named, options.allows_mass_delete).await?
        } else {
            Vec::new()
        };
        let is_empty = gather(
            db.store
                .select(
                    self.target(),
                    Select {
                        limit: Some(1),
                        with_tombstones: true,
                        needs_primary: true,
                        ..Select::default()
                    },
                )
                .await?,
        )
        .await?
        .is_empty();
        let mut refused = foldhash::HashSet::default();
        if !is_empty || options.is_dry_run || self.has_hooks() || self.has_attachments() {
            let is_replaced = |id: &Digest| options.syncs || named.contains(id);
            refused = self
                .rehearse(
                    &mut spool,
                    &is_replaced,
                    &named,
                    &mut options.rejects,
                    &mut report,
                )
                .await?;
            options.rejects.verdict()?;
        }
        drop(named);
        if options.is_dry_run {
            return Ok(Imported {
                deleted: doomed.len() as u64,
                rejected: options.rejects.count,
                ..report
            });
        }
        report = Imported {
            created: 0,
            changed: 0,
            unchanged: 0,
            deleted: doomed.len() as u64,
            ..report
        };
        let outcome = async {
            self.delete_ids(&mut operation, &doomed).await?;
            self.write_spool(
                &mut operation,
                &mut spool,
                &refused,
                &mut options,
                &mut report,
            )
            .await
        };
        outcome
            .await
            .map_err(|error| db.stopped(&operation, error))
            .map(|()| Imported {
                rejected: options.rejects.count,
                ..report
            })
    }

    /// The ids of the live documents that the input does not name.
    async fn absent_from(
        &self,
        named: &foldhash::HashSet<Digest>,
        allows_mass_delete: bool,
    ) -> Result<Vec<Value>> {
        let select = Select {
            projection: Some(Builder::doc().with("_id", 1).finish()),
            needs_primary: true,
            ..self.all().select()?
        };
        let (mut batches, mut doomed, mut total) = (
            self.db().store.select(self.target(), select).await?,
            Vec::new(),
            0,
        );
        while let Some(batch) = batches.try_next().await? {
            for stored in &batch {
                total += 1;
                if !named.contains(&digest(&key_of(stored.id()))) {
                    self.date_after(stored.head.map_or(i64::MIN, |head| head.date), stored.id())?;
                    doomed.push(stored.id().to_value());
                }
            }
        }
        if 2 * doomed.len() as u64 > total && !allows_mass_delete {
            Err(Error::MassDelete {
                to_delete: doomed.len() as u64,
                total,
            })
        } else {
            Ok(doomed)
        }
    }

    async fn delete_ids(&self, operation: &mut Operation, doomed: &[Value]) -> Result<()> {
        // With delete rules all is planned at once, so that a `deny` is found before anything changes.
        for ids in doomed.chunks(if self.has_delete_rules() {
            usize::MAX
        } else {
            BATCH
        }) {
            let mut retries = Retries::new();
            loop {
                let live = self
                    .load_many(ids.to_vec())
                    .await?
                    .into_values()
                    .filter(|loaded| loaded.stored.is_live)
                    .collect();
                match self
                    .db()
                    .apply_changes(
                        operation,
                        self.plan_deletion(live, RevisionKind::Delete).await?,
                    )
                    .await?
                {
                    Some(conflict) => retries.after(conflict).await?,
                    None => break,
                }
            }
        }
        Ok(())
    }

    /// What each item would change, if anything.
    async fn stage_items(&self, items: &[Item]) -> Result<Vec<Result<Option<Staged>>>> {
        let found = self
            .load_many(
                items
                    .iter()
                    .filter(|item| !item.is_new)
                    .map(|item| item.id.clone())
                    .collect(),
            )
            .await?;
        let stage = |item: &Item| {
            let prior = found.get(&key_of(item.id.view()));
            let is_live = prior.is_some_and(|prior| prior.stored.is_live);
            if prior
                .and_then(|prior| prior.live_view())
                .is_some_and(|view| !self.includes(view))
            {
                return Err(self.duplicate(
                    &[crate::value::Path::from_iter(["_id"])],
                    Value::from_entries([("_id", item.id.view())]).view(),
                ));
            }
            self.stage(
                prior,
                item.fields.view(),
                Purpose::Replace,
                if is_live {
                    RevisionKind::Update
                } else {
                    RevisionKind::Create
                },
            )
        };
        Ok(items.iter().map(stage).collect())
    }

    /// Holds every item against what is stored. Returns the ids of those that it refuses.
    async fn rehearse(
        &self,
        spool: &mut Spool,
        is_replaced: &(impl Fn(&Digest) -> bool + Sync),
        named: &foldhash::HashSet<Digest>,
        rejects: &mut Rejects,
        report: &mut Imported,
    ) -> Result<foldhash::HashSet<Digest>> {
        let (mut refused, mut waits_for) = (
            foldhash::HashSet::default(),
            foldhash::HashMap::<Digest, (Digest, Place)>::default(),
        );
        spool.rewind()?;
        while let Some(items) = spool.next_batch().await? {
            let mut staged = self.stage_items(&items).await?;
            let holders = self
                .holders(staged.iter().flatten().flatten().collect())
                .await?;
            for (item, outcome) in items.iter().zip(staged.drain(..)) {
                let id = digest(&key_of(item.id.view()));
                let change = match outcome {
                    Ok(Some(change)) => change,
                    Ok(None) => {
                        report.unchanged += 1;
                        continue;
                    }
                    Err(error) => {
                        rejects.add_document(item.place, error, item.fields.view());
                        refused.insert(id);
                        continue;
                    }
                };
                self.date_after(
                    change
                        .prior
                        .as_ref()
                        .and_then(|prior| prior.stored.head)
                        .map_or(i64::MIN, |head| head.date),
                    item.id.view(),
                )?;
                let body = change.body.as_ref().map_or(View::EMPTY_DOC, Value::view);
                let mut verdict = self.check_attachments(std::slice::from_ref(&change)).await;
                for (paths, key) in unique_keys(self, body) {
                    match holders.get(&key).filter(|holder| **holder != id) {
                        Some(holder) if !is_replaced(holder) => {
                            verdict = Err(self.duplicate(&paths, body))
                        }
                        Some(holder) if named.contains(holder) => {
                            waits_for.insert(id, (*holder, item.place));
                        }
                        _ => {}
                    }
                }
                match verdict {
                    Ok(()) => {
                        *if change.kind == RevisionKind::Create {
                            &mut report.created
                        } else {
                            &mut report.changed
                        } += 1
                    }
                    Err(error) => {
                        rejects.add_document(item.place, error, item.fields.view());
                        refused.insert(id);
                    }
                }
            }
        }
        // Documents that trade unique values in a ring cannot be written in any order.
        while let Some(&start) = waits_for.keys().next() {
            let (mut chain, mut at) = (foldhash::HashMap::default(), start);
            while let Some((holder, place)) = waits_for.remove(&at) {
                chain.insert(std::mem::replace(&mut at, holder), place);
            }
            if let Some(&place) = chain.get(&at) {
                let cause = Error::Refused(
                    "records swap unique values with each other; import in two steps, through a free value"
                        .into(),
                );
                return Err(Error::Record {
                    place,
                    cause: Box::new(cause),
                });
            }
        }
        Ok(refused)
    }

    async fn write_spool(
        &self,
        operation: &mut Operation,
        spool: &mut Spool,
        refused: &foldhash::HashSet<Digest>,
        options: &mut Import,
        report: &mut Imported,
    ) -> Result<()> {
        let (mut waiting, mut done) = (Vec::new(), 0);
        spool.rewind()?;
        while let Some(mut items) = spool.next_batch().await? {
            done += items.len() as u64;
            items.retain(|item| !refused.contains(&digest(&key_of(item.id.view()))));
            waiting.extend(self.write_items(operation, items, report).await?);
            options.on_progress.iter_mut().for_each(|notice| {
                notice(Progress {
                    done,
                    total: spool.count,
                })
            });
        }
        // These wanted a unique value that a later record has given up by now.
        while !waiting.is_empty() {
            let count = waiting.len();
            waiting = self
                .write_items(
                    operation,
                    waiting.into_iter().rev().map(|(item, _)| item).collect(),
                    report,
                )
                .await?;
            if waiting.len() == count {
                waiting.drain(..).for_each(|(item, error)| {
                    options
                        .rejects
                        .add_document(item.place, error, item.fields.view())
                });
            }
        }
        options.rejects.verdict()
    }

    /// Returns the items that a unique index refused.
    async fn write_items(
        &self,
        operation: &mut Operation,
        mut items: Vec<Item>,
        report: &mut Imported,
    ) -> Result<Vec<(Item, Error)>> {
        let (mut duplicates, mut retries) = (Vec::new(), Retries::new());
        while !items.is_empty() {
            let (mut changing, mut staged) = (Vec::new(), Vec::new());
            for (outcome, item) in self
                .stage_items(&items)
                .await?
                .into_iter()
                .zip(std::mem::take(&mut items))
            {
                match outcome.map_err(|cause| Error::Record {
                    place: item.place,
                    cause: Box::new(cause),
                })? {
                    Some(change) => {
                        changing.push(item);
                        staged.push(change);
                    }
                    None => report.unchanged += 1,
                }
            }
            let (mut outcomes, mut conflict) =
                (self.commit(operation, &mut staged).await?.into_iter(), None);
            for (item, change) in changing.into_iter().zip(staged) {
                match outcomes.next() {
                    Some(Ok(Some(_))) => {
                        *if change.kind == RevisionKind::Create {
                            &mut report.created
                        } else {
                            &mut report.changed
                        } += 1
                    }
                    Some(Err(error @ Error::Duplicate { .. })) => duplicates.push((item, error)),
                    Some(Err(cause)) => {
                        return Err(Error::Record {
                            place: item.place,
                            cause: Box::new(cause),
                        });
                    }
                    Some(Ok(None)) => {
                        conflict = change.prior.map(|prior| self.conflict(&prior.stored));
                        items.push(Item {
                            is_new: false,
                            ..item
                        });
                    }
                    None => items.push(item),
                }
            }
            if let Some(conflict) = conflict {
                retries.after(conflict).await?;
            }
        }
        Ok(duplicates)
    }
}
