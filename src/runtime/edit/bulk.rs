//! Creations, updates, replacements and deletions in one call, in order and under one operation.
//!
//! Neighbours that each name a document of their own by its id share one read and one write. Any
//! other may depend on what came before it, and so runs alone.

use std::collections::BTreeMap;
use std::iter::Peekable;

use bson::Bson;

use super::condition::VersionCondition;
use super::create::create_one;
use super::delete::delete_selected;
use super::single::{SingleWrite, Wish};
use super::update::{Changes, Update, update_or_insert};
use super::working_copy::record;
use crate::codec::Place;
use crate::runtime::context::batch::is_full;
use crate::runtime::context::{CollectionContext, LoadedDocument, Operation, fetch};
use crate::runtime::read::query::QuerySpec;
use crate::runtime::write::commit::commit;
use crate::runtime::write::send::Committed;
use crate::runtime::write::stage::{Proposal, StagedChange, stage};
use crate::validate::Purpose;
use crate::value::{Key, Tag, Value, key_of};
use crate::{Error, OperationId, Result};

/// One write of [`Collection::bulk_write`](crate::Collection::bulk_write). Each is like the
/// collection's call of the same name.
#[derive(Debug, Clone)]
#[must_use]
pub struct BulkWrite {
    kind: Kind,
    upserts: bool,
    array_filters: Vec<bson::Document>,
    condition: VersionCondition,
}

/// Where there are two documents, the first is the filter.
#[derive(Debug, Clone)]
enum Kind {
    Create(bson::Document),
    UpdateOne(bson::Document, bson::Document),
    UpdateMany(bson::Document, bson::Document),
    ReplaceOne(bson::Document, bson::Document),
    DeleteOne(bson::Document),
    DeleteMany(bson::Document),
}

impl BulkWrite {
    fn of(kind: Kind) -> Self {
        BulkWrite {
            kind,
            upserts: false,
            array_filters: Vec::new(),
            condition: VersionCondition::default(),
        }
    }

    /// Stores a new document.
    pub fn create(fields: bson::Document) -> Self {
        Self::of(Kind::Create(fields))
    }

    /// Applies update operators to the first match.
    pub fn update_one(filter: bson::Document, update: bson::Document) -> Self {
        Self::of(Kind::UpdateOne(filter, update))
    }

    /// Applies update operators to every match.
    pub fn update_many(filter: bson::Document, update: bson::Document) -> Self {
        Self::of(Kind::UpdateMany(filter, update))
    }

    /// Replaces the fields of the first match.
    pub fn replace_one(filter: bson::Document, fields: bson::Document) -> Self {
        Self::of(Kind::ReplaceOne(filter, fields))
    }

    /// Deletes the first match.
    pub fn delete_one(filter: bson::Document) -> Self {
        Self::of(Kind::DeleteOne(filter))
    }

    /// Deletes every match.
    pub fn delete_many(filter: bson::Document) -> Self {
        Self::of(Kind::DeleteMany(filter))
    }

    /// An update or replacement creates a document if nothing matches.
    pub fn upsert(mut self) -> Self {
        self.upserts = true;
        self
    }

    /// The conditions for the `$[name]` parts of an update's paths.
    pub fn array_filters(mut self, filters: impl IntoIterator<Item = bson::Document>) -> Self {
        self.array_filters = filters.into_iter().collect();
        self
    }

    /// A match at any other version is an [`Error::Conflict`].
    pub fn if_version(mut self, version: u64) -> Self {
        self.condition = VersionCondition::exactly(version);
        self
    }
}

/// What [`Collection::bulk_write`](crate::Collection::bulk_write) did.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct BulkWritten {
    /// The operation that its revisions share.
    pub operation: OperationId,
    /// How many documents its filters matched.
    pub matched: u64,
    /// How many it created, changed or deleted, delete rules included.
    pub written: u64,
    /// The id of each document that was created or upserted, by the index of its write.
    pub created_ids: BTreeMap<usize, Bson>,
}

/// A write whose filter and update have been checked.
enum Task {
    Create(Value),
    One(Box<SingleWrite>),
    UpdateMany(Box<(QuerySpec, Changes, Update)>),
    DeleteMany(Box<QuerySpec>, VersionCondition),
}

impl Task {
    fn new(collection: &CollectionContext, write: BulkWrite) -> Result<Task> {
        let options = Update {
            upserts: write.upserts,
            array_filters: write.array_filters,
            condition: write.condition,
            ..Update::default()
        };
        let matching = |filter: &bson::Document| {
            let mut query = QuerySpec::all(collection);
            query.add_filter(filter);
            query
        };

        let (filter, wish) = match write.kind {
            Kind::Create(fields) => return collection.encode_new(&fields).map(Task::Create),
            Kind::UpdateMany(filter, update) => {
                let update = Changes::Operators(update);
                return Ok(Task::UpdateMany(Box::new((
                    matching(&filter),
                    update,
                    options,
                ))));
            }
            Kind::DeleteMany(filter) => {
                return Ok(Task::DeleteMany(matching(&filter).into(), write.condition));
            }
            Kind::UpdateOne(filter, update) => (filter, Wish::Update(update)),
            Kind::ReplaceOne(filter, fields) => {
                let given = record(collection.schema(), &fields)?;
                (filter, Wish::Replace(given))
            }
            Kind::DeleteOne(filter) => (filter, Wish::Delete),
        };
        let write = SingleWrite::new(&matching(&filter), wish, &options)?;
        Ok(Task::One(write.into()))
    }

    /// The one document that it can touch, if that is known without a query. A creation without an
    /// id touches one that no other write can name.
    fn reach(&self, collection: &CollectionContext) -> Reach {
        match self {
            Task::Create(fields) => {
                let schema = collection.schema();
                let fields = fields.view();
                let Some(id) = fields.get(schema.id_name()).or(fields.get("_id")) else {
                    return Reach::New;
                };
                let model = collection.model();
                Reach::Id(model.convert(model.id_node(schema.id), id, None, Purpose::Compare))
            }
            Task::One(write) if !write.follows_rules(collection) => {
                let filter = write.select.filter.as_ref().map(Value::view);
                let id = filter.filter(|filter| filter.entries().count() == 1);
                match id.and_then(|filter| filter.get("_id")) {
                    Some(id) if !id.is_container() && id.tag != Tag::RegularExpression => {
                        Reach::Id(id.to_value())
                    }
                    _ => Reach::Unknown,
                }
            }
            _ => Reach::Unknown,
        }
    }
}

enum Reach {
    New,
    Id(Value),
    Unknown,
}

/// A task, with its index among the caller's writes.
struct Job {
    index: usize,
    task: Task,
    reach: Reach,
}

fn at(index: usize) -> impl FnOnce(Error) -> Error {
    move |cause| Error::Record {
        place: Place::Record(index as u64 + 1),
        cause: Box::new(cause),
    }
}

pub(crate) async fn bulk_write(
    collection: &CollectionContext,
    writes: Vec<BulkWrite>,
) -> Result<BulkWritten> {
    let mut run = Run {
        collection,
        operation: Operation::begin(collection.db())?,
        matched: 0,
        created_ids: BTreeMap::new(),
    };
    let mut jobs = Vec::with_capacity(writes.len());
    for (index, write) in writes.into_iter().enumerate() {
        let task = Task::new(collection, write).map_err(at(index))?;
        let reach = task.reach(collection);
        jobs.push(Job { index, task, reach });
    }

    let mut jobs = jobs.into_iter().peekable();
    while let Some(first) = jobs.next() {
        let outcome = match first.reach {
            Reach::Unknown => run.alone(&first, None).await,
            _ => run.together(&neighbours(first, &mut jobs)).await,
        };
        outcome.map_err(|error| run.operation.stopped_by(collection.db(), error))?;
    }
    Ok(BulkWritten {
        operation: run.operation.id,
        matched: run.matched,
        written: run.operation.written,
        created_ids: run.created_ids,
    })
}

/// `first`, and the jobs after it as long as each has a document of its own.
fn neighbours(first: Job, jobs: &mut Peekable<impl Iterator<Item = Job>>) -> Vec<Job> {
    let mut seen = foldhash::HashSet::<Key>::default();
    let mut is_apart = |job: &Job| match &job.reach {
        Reach::New => true,
        Reach::Id(id) => seen.insert(key_of(id.view())),
        Reach::Unknown => false,
    };
    is_apart(&first);

    let mut batch = vec![first];
    while !is_full(batch.len(), 0)
        && let Some(next) = jobs.next_if(&mut is_apart)
    {
        batch.push(next);
    }
    batch
}

struct Run<'a> {
    collection: &'a CollectionContext,
    operation: Operation,
    matched: u64,
    created_ids: BTreeMap<usize, Bson>,
}

impl Run<'_> {
    /// `lost` is what an earlier try was made on, if a rival changed that first.
    async fn alone(&mut self, job: &Job, lost: Option<LoadedDocument>) -> Result<()> {
        let outcome = self.perform(&job.task, lost).await;
        let (matched, created_id) = outcome.map_err(at(job.index))?;
        self.matched += matched;
        self.created_ids
            .extend(created_id.map(|id| (job.index, id)));
        Ok(())
    }

    /// Returns how many matched, and the id of what it created.
    async fn perform(
        &mut self,
        task: &Task,
        lost: Option<LoadedDocument>,
    ) -> Result<(u64, Option<Bson>)> {
        let operation = &mut self.operation;
        match task {
            Task::Create(fields) => {
                let created = create_one(self.collection, operation, fields.clone()).await?;
                Ok((0, Some(created.stored.id().to_bson())))
            }
            Task::One(write) => {
                let sides = write.run(self.collection, operation, lost).await?;
                Ok((sides.before.is_some().into(), sides.created_id()))
            }
            Task::UpdateMany(parts) => {
                let (query, update, options) = &**parts;
                update_or_insert(query, operation, update, options).await
            }
            Task::DeleteMany(query, condition) => {
                Ok((delete_selected(query, operation, *condition).await?, None))
            }
        }
    }

    async fn together(&mut self, jobs: &[Job]) -> Result<()> {
        let ids = jobs.iter().filter_map(|job| match &job.reach {
            Reach::Id(id) => Some(id.clone()),
            _ => None,
        });
        let mut found = fetch::load_many(self.collection, ids.collect()).await?;

        let mut staged = Staged::default();
        for job in jobs {
            let old = match &job.reach {
                Reach::Id(id) => found.remove(&key_of(id.view())),
                _ => None,
            };
            match self.stage(&job.task, old) {
                Ok(change) => staged.extend(job, change),
                Err(cause) => {
                    self.send(staged).await?;
                    return Err(at(job.index)(cause));
                }
            }
            if is_full(0, staged.bytes) {
                self.send(std::mem::take(&mut staged)).await?;
            }
        }
        self.send(staged).await
    }

    /// `old` is what is stored under the task's id, which may be a tombstone.
    fn stage(&mut self, task: &Task, old: Option<LoadedDocument>) -> Result<Option<StagedChange>> {
        let live = old.as_ref().filter(|old| old.stored.is_live);
        let fields = match (task, live) {
            (Task::One(write), Some(live)) => {
                let change = write.stage(self.collection, live)?;
                // A change is counted once it is stored.
                self.matched += u64::from(change.is_none());
                return Ok(change);
            }
            (Task::One(write), None) => write.insertion(self.collection)?,
            (Task::Create(_), Some(live)) => {
                return Err(self.collection.duplicate_id(live.stored.fields.view()));
            }
            (Task::Create(fields), None) => Some(fields.clone()),
            (Task::UpdateMany(_) | Task::DeleteMany(..), _) => None,
        };
        let Some(fields) = fields else {
            return Ok(None);
        };

        let mut change = stage(self.collection, Proposal::creation(fields.view()))?;
        if let Some(change) = &mut change {
            // A hook may have given it another id.
            change.prior = old.filter(|old| key_of(old.stored.id()) == key_of(change.id.view()));
            change.keep_first_id();
        }
        Ok(change)
    }

    async fn send(&mut self, mut staged: Staged<'_>) -> Result<()> {
        let mut failure = None;
        while !staged.jobs.is_empty() {
            let outcomes = commit(self.collection, &mut self.operation, &mut staged.changes);
            let outcomes = outcomes.await.map_err(at(staged.jobs[0].index))?;

            let sent = std::iter::zip(staged.jobs, staged.changes).zip(outcomes);
            staged = Staged::default();
            let mut stale = Vec::new();
            let mut refusal = None;
            for ((job, change), outcome) in sent {
                match outcome {
                    Committed::Stored(_) if change.live_prior().is_some() => self.matched += 1,
                    Committed::Stored(new) => {
                        self.created_ids
                            .insert(job.index, new.stored.id().to_bson());
                    }
                    Committed::Stale => stale.push((job, change.live_prior().cloned())),
                    // It may have been refused for what a stale one has yet to do.
                    Committed::Refused(_) if !stale.is_empty() => staged.extend(job, Some(change)),
                    Committed::Refused(cause) => refusal = refusal.or(Some(at(job.index)(cause))),
                    Committed::NotTried if refusal.is_some() => {}
                    Committed::NotTried => staged.extend(job, Some(change)),
                }
            }

            for (job, lost) in stale {
                self.alone(job, lost).await?;
            }
            // A hook refuses before any is tried, so those before it may still be waiting.
            failure = refusal.or(failure);
        }
        failure.map_or(Ok(()), Err)
    }
}

/// Changes that are to be committed together, each with its job.
#[derive(Default)]
struct Staged<'j> {
    jobs: Vec<&'j Job>,
    changes: Vec<StagedChange>,
    bytes: usize,
}

impl<'j> Staged<'j> {
    fn extend(&mut self, job: &'j Job, change: Option<StagedChange>) {
        if let Some(change) = change {
            self.bytes += change.body.as_ref().map_or(0, |body| body.bytes.len());
            self.jobs.push(job);
            self.changes.push(change);
        }
    }
}
