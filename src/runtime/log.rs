//! Revisions across documents, and the changes in them.

use std::future::IntoFuture;

use bson::Bson;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};

use super::{Collection, Database, Stream};
use crate::revision::{RevisionKey, RevisionRecord, has_mark};
use crate::schema::Naming;
use crate::store::{Batches, LogFilter, Order};
use crate::value::{Edit, Step, Value, View, diff, show_steps, unpack};
use crate::{OperationId, Result, RevisionKind};

/// One change to one path.
#[derive(Debug, Clone, PartialEq)]
pub struct Change {
    path: String,
    steps: Vec<Step>,
    before: Option<Bson>,
    after: Option<Bson>,
    is_redacted: bool,
}

impl Change {
    pub(super) fn from_edit(edit: &Edit) -> Change {
        let [before, after] = [&edit.before, &edit.after]
            .map(|value| value.as_ref().map(|value| value.view().to_bson()));
        Change {
            path: show_steps(&edit.path),
            steps: edit.path.clone(),
            before,
            after,
            is_redacted: false,
        }
    }

    /// The dot path. An index counts its list as the earlier changes of the revision left it.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// The same path, with keys and indexes told apart.
    pub fn steps(&self) -> &[Step] {
        &self.steps
    }

    /// The value before. `None` if it was added, or redacted.
    pub fn before(&self) -> Option<&Bson> {
        self.before.as_ref()
    }

    /// The value after. `None` if it was removed, or redacted.
    pub fn after(&self) -> Option<&Bson> {
        self.after.as_ref()
    }

    /// Whether either value, or part of one, has been erased.
    pub fn is_redacted(&self) -> bool {
        self.is_redacted
    }
}

/// One revision of one document.
#[derive(Debug, Clone)]
pub struct Revision {
    entry: RevisionRecord,
    id: Bson,
    changes: Vec<Change>,
}

impl Revision {
    /// The document's type when the revision was made.
    pub fn type_name(&self) -> &str {
        &self.entry.type_name
    }

    /// The document's id.
    pub fn id(&self) -> &Bson {
        &self.id
    }

    /// The version that it made.
    pub fn version(&self) -> u64 {
        self.entry.version()
    }

    /// What made it.
    pub fn kind(&self) -> RevisionKind {
        self.entry.kind
    }

    /// The operation that it was part of.
    pub fn operation(&self) -> OperationId {
        self.entry.operation
    }

    /// When it was made, by its writer's clock.
    pub fn date(&self) -> bson::DateTime {
        bson::DateTime::from_millis(self.entry.date)
    }

    /// Who made it.
    pub fn author(&self) -> Option<&str> {
        self.entry.attribution.author.as_deref()
    }

    /// Why.
    pub fn message(&self) -> Option<&str> {
        self.entry.attribution.message.as_deref()
    }

    /// What else was recorded with it.
    pub fn metadata(&self) -> Option<bson::Document> {
        self.entry
            .attribution
            .metadata
            .as_ref()
            .map(|metadata| metadata.view().to_document())
    }

    /// The stored paths that it erased, if it is a redaction.
    pub fn redacted_paths(&self) -> Vec<String> {
        self.entry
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

/// A query on revisions, which come newest first. Narrow it, then `.await` or stream it.
#[derive(Debug, Clone)]
#[must_use = "nothing is read until this is awaited"]
pub struct Log {
    db: Database,
    type_name: Option<String>,
    id: Option<Bson>,
    filter: LogFilter,
    limit: usize,
}

impl Database {
    /// Every revision of every document.
    pub fn log(&self) -> Log {
        Log {
            db: self.clone(),
            type_name: None,
            id: None,
            filter: LogFilter {
                until: self.scope.as_of,
                ..LogFilter::default()
            },
            limit: usize::MAX,
        }
    }

    fn revision(&self, mut entry: RevisionRecord) -> Revision {
        let collection = self
            .schemas()
            .get(&entry.type_name)
            .ok()
            .map(|schema| self.collection_of(schema.id));
        let edits = unpack(&std::mem::take(&mut entry.edits))
            .into_iter()
            .flat_map(|edit| match edit.path.is_empty() {
                true => between(edit.before.as_ref(), edit.after.as_ref()),
                false => vec![edit],
            });
        let changes = edits
            .map(|edit| {
                collection.as_ref().map_or_else(
                    || Change::from_edit(&edit),
                    |collection| collection.change(&edit),
                )
            })
            .collect();
        entry.snapshot = None;
        Revision {
            id: entry.id.view().to_bson(),
            entry,
            changes,
        }
    }
}

fn between(old: Option<&Value>, new: Option<&Value>) -> Vec<Edit> {
    diff(
        old.map_or(View::EMPTY_DOC, Value::view),
        new.map_or(View::EMPTY_DOC, Value::view),
    )
}

impl Collection {
    fn change(&self, edit: &Edit) -> Change {
        let (steps, node) =
            self.schema()
                .model()
                .follow(self.schema().def().root, &edit.path, Naming::Declared);
        let [before, after] =
            [&edit.before, &edit.after].map(|value| self.shown(node, value.as_ref()?.view()));
        let is_redacted = edit
            .before
            .iter()
            .chain(&edit.after)
            .any(|value| has_mark(value.view()));
        Change {
            path: show_steps(&steps),
            steps,
            before,
            after,
            is_redacted,
        }
    }

    /// The changes that lead from one version of a document to another, in either direction.
    /// Version 0 is the document before it existed.
    pub async fn diff(&self, id: impl Into<Bson>, from: u64, to: u64) -> Result<Vec<Change>> {
        let ledger = self.ledger(&id.into()).await?;
        let state = async |version| {
            if version == 0 {
                Ok(None)
            } else {
                ledger.state_at(version).await
            }
        };
        Ok(
            between(state(from).await?.as_ref(), state(to).await?.as_ref())
                .iter()
                .map(|edit| self.change(edit))
                .collect(),
        )
    }
}

impl Log {
    /// Only those of a type, or of one that extends it.
    pub fn of_type(mut self, type_name: &str) -> Self {
        self.type_name = Some(type_name.into());
        self
    }

    /// Only those of one document.
    pub fn of_document(mut self, type_name: &str, id: impl Into<Bson>) -> Self {
        self.id = Some(id.into());
        self.of_type(type_name)
    }

    /// Only those dated `moment` or later.
    pub fn since(mut self, moment: impl Into<bson::DateTime>) -> Self {
        self.filter.since = Some(moment.into().timestamp_millis());
        self
    }

    /// Only those dated `moment` or earlier.
    pub fn until(mut self, moment: impl Into<bson::DateTime>) -> Self {
        self.filter.until = Some(
            moment
                .into()
                .timestamp_millis()
                .min(self.db.scope.as_of.unwrap_or(i64::MAX)),
        );
        self
    }

    /// Only those by `author`.
    pub fn author(mut self, author: impl Into<String>) -> Self {
        self.filter.author = Some(author.into());
        self
    }

    /// Only those of one operation.
    pub fn operation(mut self, operation: OperationId) -> Self {
        self.filter.operation = Some(operation);
        self
    }

    /// Only the newest so many.
    pub fn limit(mut self, count: u64) -> Self {
        self.limit = count.try_into().unwrap_or(usize::MAX);
        self
    }

    async fn entries(self) -> Result<Batches<RevisionRecord>> {
        let Log {
            db,
            type_name,
            id,
            mut filter,
            ..
        } = self;
        let collection = type_name.map(|name| db.collection(&name)).transpose()?;
        if let (Some(collection), Some(id)) = (&collection, id) {
            let entries = collection
                .ledger(&id)
                .await?
                .entries(1..=u64::MAX, Order::NewestFirst);
            let each = stream::try_unfold(entries, async |mut entries| {
                Ok(entries.next().await?.map(|entry| (vec![entry], entries)))
            });
            return Ok(each
                .map_ok(move |batch| {
                    batch
                        .into_iter()
                        .filter(|entry| filter.accepts(entry.encode().view()))
                        .collect()
                })
                .boxed());
        }
        filter.keys = collection
            .as_ref()
            .map(|collection| RevisionKey::of_collection(&collection.target().name));
        let child = collection
            .map(|collection| collection.schema().clone())
            .filter(|schema| schema.parent_name().is_some());
        let is_wanted = move |entry: &RevisionRecord| {
            child.as_ref().is_none_or(|child| {
                child
                    .model()
                    .class_named(child.id, entry.type_name.as_bytes())
                    .is_some()
            })
        };
        let decode = move |batch: Result<Vec<Value>>| {
            batch?
                .iter()
                .map(|record| RevisionRecord::decode(record.view()))
                .filter(|entry| entry.as_ref().map_or(true, &is_wanted))
                .collect()
        };
        Ok(db.store.log(filter).await?.map(decode).boxed())
    }

    /// The revisions, as they are read.
    pub fn stream(self) -> Stream<Revision> {
        let (db, limit) = (self.db.clone(), self.limit);
        Stream::new(
            Stream::of_batches(self.entries())
                .take(limit)
                .map_ok(move |entry| db.revision(entry)),
        )
    }
}

impl IntoFuture for Log {
    type Output = Result<Vec<Revision>>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        self.stream().all().boxed()
    }
}
