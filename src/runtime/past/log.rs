//! Revisions across documents.

use bson::Bson;
use futures_util::stream::{self, BoxStream, ReadyChunks};
use futures_util::{StreamExt, TryFutureExt, TryStreamExt};

use super::change::Change;
use super::ledger::{ALL_VERSIONS, Ledger};
use super::lives;
use super::locate::history_of;
use super::retell::Reteller;
use super::sieve::{Conditions, Sieve};
use crate::revision::{RevisionKey, RevisionRecord};
use crate::runtime::context::{CollectionContext, DatabaseContext};
use crate::store::{LogFilter, Order};
use crate::value::Value;
use crate::{OperationId, Result, RevisionKind, Schema};

type Records = BoxStream<'static, Result<RevisionRecord>>;

/// One revision of one document.
#[derive(Debug, Clone)]
pub struct Revision {
    record: RevisionRecord,
    id: Bson,
    changes: Vec<Change>,
}

impl Revision {
    /// One that has just been stored, and that left its document with the stored `fields`.
    pub(crate) fn fresh(
        db: &DatabaseContext,
        record: RevisionRecord,
        fields: Option<&Value>,
    ) -> Result<Revision> {
        let changes = Reteller::new(db).changes_leading_to(&record, fields)?;
        Ok(Revision::new(record, changes))
    }

    fn new(mut record: RevisionRecord, changes: Vec<Change>) -> Revision {
        // Callers keep many of these, and never see a snapshot or the stored edits.
        record.snapshot = None;
        record.edits = Vec::new();
        Revision {
            id: record.id.view().to_bson(),
            record,
            changes,
        }
    }

    /// The document's type when the revision was made.
    pub fn type_name(&self) -> &str {
        &self.record.type_name
    }

    /// The document's id.
    pub fn id(&self) -> &Bson {
        &self.id
    }

    /// The version that it made.
    pub fn version(&self) -> u64 {
        self.record.version()
    }

    /// What made it.
    pub fn kind(&self) -> RevisionKind {
        self.record.kind
    }

    /// The operation that it was part of.
    pub fn operation(&self) -> OperationId {
        self.record.operation
    }

    /// When it was made, by its writer's clock.
    pub fn date(&self) -> bson::DateTime {
        bson::DateTime::from_millis(self.record.date)
    }

    /// Who made it.
    pub fn author(&self) -> Option<&str> {
        self.record.attribution.author.as_deref()
    }

    /// Why.
    pub fn message(&self) -> Option<&str> {
        self.record.attribution.message.as_deref()
    }

    /// What else was recorded with it.
    pub fn metadata(&self) -> Option<bson::Document> {
        self.record
            .attribution
            .metadata
            .as_ref()
            .map(|metadata| metadata.view().to_document())
    }

    /// The stored paths that it erased, if it is a redaction.
    pub fn redacted_paths(&self) -> Vec<String> {
        self.record
            .redacted
            .iter()
            .map(ToString::to_string)
            .collect()
    }

    /// What it changed. A creation or deletion lists every top-level field.
    pub fn changes(&self) -> &[Change] {
        &self.changes
    }
}

/// Which revisions a caller wants.
#[derive(Debug, Clone)]
pub(crate) struct LogRequest {
    pub db: DatabaseContext,
    pub type_name: Option<String>,
    /// Only with a `type_name`.
    pub id: Option<Bson>,
    pub filter: LogFilter,
    pub conditions: Conditions,
    pub limit: Option<u64>,
}

impl LogRequest {
    /// Every revision that `db` can see.
    pub fn all(db: &DatabaseContext) -> LogRequest {
        LogRequest {
            db: db.clone(),
            type_name: None,
            id: None,
            filter: LogFilter {
                until: db.as_of(),
                ..LogFilter::default()
            },
            conditions: Conditions::default(),
            limit: None,
        }
    }

    /// A view of the past never shows what came after its moment.
    pub fn set_until(&mut self, moment: i64) {
        self.filter.until = Some(self.db.as_of().map_or(moment, |view| moment.min(view)));
    }
}

/// The revisions, newest first.
pub(crate) fn revisions(request: LogRequest) -> BoxStream<'static, Result<Revision>> {
    let limit = request.limit.and_then(|limit| usize::try_from(limit).ok());
    LogWalk::start(request)
        .map_ok(|walk| stream::try_unfold(Box::new(walk), LogWalk::next))
        .try_flatten_stream()
        .take(limit.unwrap_or(usize::MAX))
        .boxed()
}

/// Changes are told one revision at a time, since a small revision of a long text stands for two
/// copies of it.
struct LogWalk {
    db: DatabaseContext,
    sieve: Sieve,
    reteller: Reteller,
    chunks: ReadyChunks<Records>,
    /// What is left of the last chunk.
    coming: std::vec::IntoIter<Result<RevisionRecord>>,
}

impl LogWalk {
    async fn start(mut request: LogRequest) -> Result<LogWalk> {
        /// How many revisions have their documents rebuilt together.
        const LOOK_AHEAD: u64 = 200;

        let look_ahead = request.limit.unwrap_or(LOOK_AHEAD).clamp(1, LOOK_AHEAD);
        Ok(LogWalk {
            db: request.db.clone(),
            sieve: Sieve::new(std::mem::take(&mut request.conditions))?,
            reteller: Reteller::new(&request.db),
            chunks: records(request).await?.ready_chunks(look_ahead as usize),
            coming: Vec::new().into_iter(),
        })
    }

    /// The next record that the sieve may keep.
    async fn next_record(&mut self) -> Result<Option<RevisionRecord>> {
        while self.coming.len() == 0 {
            let Some(chunk) = self.chunks.next().await else {
                return Ok(None);
            };
            let mut kept = Vec::with_capacity(chunk.len());
            for record in chunk {
                if record
                    .as_ref()
                    .map_or(Ok(true), |record| self.sieve.may_keep(record))?
                {
                    kept.push(record);
                }
            }

            let readable: Vec<_> = kept.iter().flatten().collect();
            self.reteller.prepare(&readable).await?;
            self.coming = kept.into_iter();
        }
        self.coming.next().transpose()
    }

    async fn next(mut self: Box<Self>) -> Result<Option<(Revision, Box<Self>)>> {
        while let Some(record) = self.next_record().await? {
            let changes = self.reteller.changes(&record).await?;
            let revision = Revision::new(record, changes);
            let is_kept = self
                .sieve
                .keeps(&self.db, &revision.record, &revision.changes);
            if is_kept.await? {
                return Ok(Some((revision, self)));
            }
        }
        Ok(None)
    }
}

async fn records(request: LogRequest) -> Result<Records> {
    let mut filter = request.filter;
    let Some(type_name) = &request.type_name else {
        return of_many_documents(&request.db, filter, None).await;
    };

    let collection = request.db.collection(type_name)?;
    if let Some(id) = &request.id {
        return of_one_document(&collection, id, filter).await;
    }

    filter.keys = Some(RevisionKey::of_collection(collection.name()));
    let schema = collection.schema();
    let child_type = schema.parent_name().map(|_| schema.clone());
    of_many_documents(&request.db, filter, child_type).await
}

async fn of_one_document(
    collection: &CollectionContext,
    id: &Bson,
    filter: LogFilter,
) -> Result<Records> {
    let ledger = history_of(collection, id).await?;
    let collection = collection.clone();
    let own = newest_first(&ledger);
    let earlier = async move {
        let earlier = lives::before(&collection, &ledger).await?;
        Ok(stream::iter(earlier).flat_map(|life| newest_first(&life)))
    };

    let all = own.chain(earlier.try_flatten_stream());
    Ok(all
        .try_filter(move |record| std::future::ready(filter.accepts(record.encode().view())))
        .boxed())
}

fn newest_first(ledger: &Ledger) -> Records {
    let walk = ledger.walk(ALL_VERSIONS, Order::NewestFirst);
    let records = stream::try_unfold(walk, async |mut walk| {
        Ok(walk.next().await?.map(|record| (record, walk)))
    });
    records.boxed()
}

/// A `child_type` shares its collection with its family, so the store cannot narrow to it.
async fn of_many_documents(
    db: &DatabaseContext,
    filter: LogFilter,
    child_type: Option<Schema>,
) -> Result<Records> {
    let batches = db.store.log(filter).await?;
    Ok(batches
        .map(move |batch| decode_batch(&batch?, child_type.as_ref()))
        .map_ok(|records| stream::iter(records).map(Ok))
        .try_flatten()
        .boxed())
}

fn decode_batch(batch: &[Value], child_type: Option<&Schema>) -> Result<Vec<RevisionRecord>> {
    let mut records = Vec::with_capacity(batch.len());
    for encoded in batch {
        let record = RevisionRecord::decode(encoded.view())?;
        let type_name = record.type_name.as_bytes();
        if child_type.is_none_or(|child| child.model().class_named(child.id, type_name).is_some()) {
            records.push(record);
        }
    }
    Ok(records)
}
