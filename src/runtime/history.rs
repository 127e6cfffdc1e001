//! The values that a path has had.

use std::pin::Pin;
use std::task::{Context, Poll};

use bson::Bson;
use futures_util::{StreamExt, TryFutureExt, stream};

use super::document::Origin;
use super::ledger::{Entries, Ledger};
use super::{Collection, Document, Stream};
use crate::revision::{Attribution, RevisionRecord, State, has_mark, is_mark, without_marks};
use crate::schema::{ANY, Naming, NodeId};
use crate::store::Order;
use crate::validate::parse_path;
use crate::value::{Edit, Path, Value, View, same};
use crate::{Error, OperationId, Result, RevisionKind};

/// The revisions that changed the value at one path, newest first. It is a `futures::Stream`, and
/// [`Blocking::iter`](super::Blocking::iter) makes it an iterator.
///
/// ```
/// # use coconut::{Database, Schemas, bson::doc};
/// # coconut::Blocking::new()?.run(async {
/// # let db = Database::open(":memory:", Schemas::from_yaml("Person: {age: int}")?).await?;
/// let mut john = db.collection("Person")?.create(doc! { "age": 32 }).await?;
/// john.set("age", 33)?;
/// john.save().await?;
///
/// let mut history = john.history("age");
/// let newest = history.next().await.unwrap()?;
/// assert_eq!((newest.version(), newest.value()), (2, Some(&33.into())));
/// # Ok::<(), coconut::Error>(()) })?;
/// # Ok::<(), coconut::Error>(())
/// ```
#[derive(Debug)]
#[must_use = "nothing is read until this is polled"]
pub struct History {
    request: Request,
    entries: Option<Stream<HistoryEntry>>,
}

#[derive(Debug, Clone)]
struct Request {
    collection: Collection,
    /// `None` for a document that was never saved.
    id: Option<Bson>,
    path: String,
    order: Order,
    newest: u64,
}

/// One revision, with the value that it left at a path.
#[derive(Debug, Clone)]
pub struct HistoryEntry {
    version: u64,
    date: i64,
    kind: RevisionKind,
    operation: OperationId,
    attribution: Attribution,
    value: Option<Bson>,
    is_redacted: bool,
}

impl HistoryEntry {
    pub(super) fn with_value(self, value: Option<Bson>) -> Self {
        HistoryEntry { value, ..self }
    }

    pub(super) fn new(entry: &RevisionRecord, value: Option<Bson>, is_redacted: bool) -> Self {
        let RevisionRecord {
            date,
            kind,
            operation,
            ..
        } = *entry;
        HistoryEntry {
            version: entry.version(),
            date,
            kind,
            operation,
            attribution: entry.attribution.clone(),
            value,
            is_redacted,
        }
    }

    /// The version that the revision made.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// The value after it. `None` if it removed the value, or if that was redacted.
    pub fn value(&self) -> Option<&Bson> {
        self.value.as_ref()
    }

    /// Whether the value, or part of it, has been erased.
    pub fn is_redacted(&self) -> bool {
        self.is_redacted
    }

    /// When it was made, by its writer's clock.
    pub fn date(&self) -> bson::DateTime {
        bson::DateTime::from_millis(self.date)
    }

    /// What made it.
    pub fn kind(&self) -> RevisionKind {
        self.kind
    }

    /// The operation that it was part of.
    pub fn operation(&self) -> OperationId {
        self.operation
    }

    /// Who made it.
    pub fn author(&self) -> Option<&str> {
        self.attribution.author.as_deref()
    }

    /// Why.
    pub fn message(&self) -> Option<&str> {
        self.attribution.message.as_deref()
    }

    /// What else was recorded with it.
    pub fn metadata(&self) -> Option<bson::Document> {
        self.attribution
            .metadata
            .as_ref()
            .map(|metadata| metadata.view().to_document())
    }
}

impl Document {
    /// The stored history of a dot path, or with `""` of the whole document.
    pub fn history(&self, path: &str) -> History {
        let mut history = self.collection.history(Bson::Null, path);
        history.request.id = self.loaded().map(|loaded| loaded.stored.id().to_bson());
        if let Origin::Past(_) = self.origin {
            history.request.newest = self.version();
        }
        history
    }
}

impl Collection {
    /// The history of a dot path, or with `""` of the whole document, which may be deleted.
    pub fn history(&self, id: impl Into<Bson>, path: &str) -> History {
        let request = Request {
            collection: self.clone(),
            id: Some(id.into()),
            path: path.into(),
            order: Order::NewestFirst,
            newest: u64::MAX,
        };
        History {
            request,
            entries: None,
        }
    }

    pub(super) async fn ledger(&self, id: &Bson) -> Result<Ledger> {
        let stored = self
            .find_stored(id)
            .await?
            .ok_or_else(|| self.not_found(id))?;
        let name = crate::codec::json::show(stored.id());
        let unknown = || {
            Error::no_history(format!(
                "{} {name} has no history yet: another program wrote it, and `adopt` has not run",
                self.schema().name()
            ))
        };
        Ledger::open(self, stored).await?.ok_or_else(unknown)
    }

    /// The stored form of a declared path, and its node. A path that today's schema lacks is taken
    /// as it is, since it may have had values once.
    pub(super) fn stored_path(&self, text: &str) -> Result<(Path, NodeId)> {
        let path = parse_path(text)?;
        Ok(self
            .schema()
            .model()
            .resolve(self.schema().def().root, &path)
            .map_or((path, ANY), |place| (place.stored, place.nodes[0])))
    }

    /// A stored value as the caller should see it.
    pub(super) fn shown(&self, node: NodeId, value: View<'_>) -> Option<Bson> {
        if !self.schema().def().has_renames && !has_mark(value) {
            return Some(value.to_bson());
        }
        Some(
            self.schema()
                .model()
                .rename(node, without_marks(value, None)?.view(), Naming::Declared)
                .view()
                .to_bson(),
        )
    }
}

/// Whether `edit` could change the value at `path`: it is at, above or below it, or shifts a list on the way.
fn may_touch(edit: &Edit, path: &Path) -> bool {
    let steps = &edit.path[..edit.path.len() - usize::from(edit.shifts_a_list())];
    steps
        .iter()
        .zip(path.parts())
        .all(|(step, part)| step.is_named_by(part))
}

/// Reads the value at each version in turn, and yields the versions at which it differs from the one before.
struct Walk {
    collection: Collection,
    path: Path,
    node: NodeId,
    order: Order,
    entries: Entries,
    state: State,
    /// The path under the name that it had in one version of the type.
    named: (u32, Path),
    /// The revision read last, and the value after it.
    held: Option<(RevisionRecord, Option<Value>)>,
}

impl Walk {
    async fn start(request: Request) -> Result<Option<Walk>> {
        let Request {
            collection,
            id,
            path,
            order,
            mut newest,
        } = request;
        let (path, node) = collection.stored_path(&path)?;
        let Some(id) = id else { return Ok(None) };
        let stored = collection
            .find_stored(&id)
            .await?
            .ok_or_else(|| collection.not_found(&id))?;
        let Some(ledger) = Ledger::open(&collection, stored).await? else {
            return Ok(None);
        };
        if let (Some(moment), u64::MAX) = (collection.db().scope.as_of, newest) {
            newest = ledger
                .entry_at(moment)
                .await?
                .map_or(0, |entry| entry.version());
        }
        let newest = newest.min(ledger.head.version);
        if newest == 0 {
            return Ok(None);
        }
        let state = State::new(if order == Order::NewestFirst {
            ledger.state_at(newest).await?
        } else {
            None
        });
        Ok(Some(Walk {
            named: (u32::MAX, path.clone()),
            entries: ledger.entries(1..=newest, order),
            collection,
            path,
            node,
            order,
            state,
            held: None,
        }))
    }

    /// The value after `entry`. `edited` is the revision that lies between it and the held value.
    fn read(
        &mut self,
        entry: &RevisionRecord,
        edited: Option<&RevisionRecord>,
        held: Option<&Option<Value>>,
    ) -> Option<Value> {
        if self.named.0 != entry.schema {
            self.named = (
                entry.schema,
                self.collection
                    .schema()
                    .def()
                    .path_at_version(&self.path, entry.schema),
            );
        } else if let (Some(edited), Some(held)) = (edited, held)
            && !edited
                .edits
                .iter()
                .any(|edit| may_touch(edit, &self.named.1))
        {
            return held.clone();
        }
        self.state.read(&self.named.1)
    }

    fn yielded(
        &self,
        entry: &RevisionRecord,
        before: Option<&Value>,
        after: Option<&Value>,
    ) -> Option<HistoryEntry> {
        let is_redacted = after.is_some_and(|value| has_mark(value.view()));
        // Two erased values look alike, but the revision still says that it changed one.
        let changed_the_erased = || {
            entry.kind != RevisionKind::Migrate
                && entry.edits.iter().any(|edit| {
                    may_touch(edit, &self.named.1)
                        && edit
                            .after
                            .as_ref()
                            .is_some_and(|value| is_mark(value.view()))
                })
        };
        let is_same = before
            .zip(after)
            .map_or(before.is_none() && after.is_none(), |(before, after)| {
                same(before.view(), after.view())
            });
        (!is_same || is_redacted && changed_the_erased()).then(|| {
            HistoryEntry::new(
                entry,
                after.and_then(|value| self.collection.shown(self.node, value.view())),
                is_redacted,
            )
        })
    }

    async fn next(&mut self) -> Result<Option<HistoryEntry>> {
        loop {
            let (held, next) = (self.held.take(), self.entries.next().await?);
            let (last, last_value) = held.as_ref().map(|(entry, value)| (entry, value)).unzip();
            let Some(entry) = next else {
                return Ok(last
                    .filter(|_| self.order == Order::NewestFirst)
                    .and_then(|oldest| self.yielded(oldest, None, last_value?.as_ref())));
            };
            let (value, found);
            if self.order == Order::NewestFirst {
                last.map_or(Ok(()), |later| self.state.retreat(later))?;
                value = self.read(&entry, last, last_value);
                found = last
                    .and_then(|later| self.yielded(later, value.as_ref(), last_value?.as_ref()));
            } else {
                if last.is_none() && !entry.is_first() {
                    return Err(self.entries.gap_before(&entry));
                }
                self.state.advance(&entry)?;
                value = self.read(&entry, Some(&entry), last_value);
                found = self.yielded(&entry, last_value.and_then(Option::as_ref), value.as_ref());
            }
            self.held = Some((entry, value));
            if found.is_some() {
                return Ok(found);
            }
        }
    }
}

impl History {
    /// Walks from the oldest entry to the newest instead.
    pub fn oldest_first(self) -> Self {
        History {
            request: Request {
                order: Order::OldestFirst,
                ..self.request
            },
            entries: None,
        }
    }

    /// The first value that the path had, which is the oldest entry.
    pub async fn first(self) -> Result<Option<HistoryEntry>> {
        self.oldest_first().next().await.transpose()
    }

    /// The next entry, or `None` at the end.
    pub async fn next(&mut self) -> Option<Result<HistoryEntry>> {
        self.stream().next().await
    }

    /// All the entries.
    pub async fn all(self) -> Result<Vec<HistoryEntry>> {
        futures_util::TryStreamExt::try_collect(self).await
    }

    fn stream(&mut self) -> &mut Stream<HistoryEntry> {
        self.entries.get_or_insert_with(|| {
            let step = |walk: Option<Box<Walk>>| async move {
                let Some(mut walk) = walk else {
                    return Ok(None);
                };
                Ok(walk.next().await?.map(|entry| (entry, Some(walk))))
            };
            Stream::new(
                Walk::start(self.request.clone())
                    .map_ok(move |walk| stream::try_unfold(walk.map(Box::new), step))
                    .try_flatten_stream(),
            )
        })
    }
}

impl futures_util::Stream for History {
    type Item = Result<HistoryEntry>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.stream().poll_next_unpin(context)
    }
}
