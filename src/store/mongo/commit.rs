//! Sends writes, and finds out what became of each.
//!
//! Every statement is conditional on the head that it replaces, so sending it again can never
//! apply it twice. A reply gives only a count; in any doubt each token is looked up.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::layout::{self, in_batches};
use super::server::{DUPLICATE_KEY, Refusal, write_errors};
use super::statement::{self, Append, Statement};
use super::{Mongo, revisions};
use crate::limits::MAX_STORED_BYTES;
use crate::revision::RevisionKey;
use crate::store::{DocumentWrite, Outcome, PendingRevision, Target, log_position, rival_revision};
use crate::value::{Builder, Path, Value};
use crate::{Error, Result};

/// The bounds of a document's pending list.
const MAX_PENDING: usize = 64;
const MAX_PENDING_BYTES: usize = 256 << 10;
/// A single creation up to this size carries its first snapshot, so the next save need not wait for the copy.
const MAX_CARRIED_BYTES: usize = 64 << 10;
/// How long to go on resending after interruptions; an election takes about 12 seconds.
const PATIENCE: Duration = Duration::from_secs(30);

struct Prepared<'w> {
    write: &'w DocumentWrite,
    statement: Statement,
    /// What the document's pending list will be.
    pending: Vec<Arc<PendingRevision>>,
}

fn uncopied(write: &DocumentWrite) -> &[Arc<PendingRevision>] {
    let pending = write.prior.as_ref().map_or(&[][..], |prior| &prior.pending);
    &pending[pending
        .iter()
        .take_while(|entry| entry.is_copied.load(SeqCst))
        .count()..]
}

fn needs_room(write: &DocumentWrite) -> bool {
    let waiting = uncopied(write);
    let size: usize = waiting.iter().map(|entry| entry.revision.bytes.len()).sum();
    let total = size + write.revision.bytes.len() + write.next.fields.bytes.len() + 4096;
    !waiting.is_empty()
        && (waiting.len() >= MAX_PENDING
            || size > MAX_PENDING_BYTES
            || total > MAX_STORED_BYTES
            || waiting.iter().any(|entry| entry.is_lean))
}

fn prepare(write: &DocumentWrite, is_in_bulk: bool, is_in_transaction: bool) -> Prepared<'_> {
    if is_in_transaction {
        return Prepared {
            write,
            statement: statement::build(write, None),
            pending: Vec::new(),
        };
    }
    let mut pending = uncopied(write).to_vec();
    let is_first_snapshot = write.is_whole
        && write.next.is_live
        && write
            .prior
            .as_ref()
            .is_none_or(|prior| !prior.is_live || prior.head.is_none());
    let is_lean = is_first_snapshot
        && (write.next.fields.bytes.len() > MAX_CARRIED_BYTES
            || is_in_bulk && write.prior.is_none());
    let lean = is_lean.then(|| layout::lean(write.revision.view()));
    let append = Append {
        revision: lean.as_ref().unwrap_or(&write.revision).view(),
        is_lean,
        keep: pending.len(),
    };
    let statement = statement::build(write, Some(append));
    pending.push(Arc::new(PendingRevision {
        revision: write.revision.clone(),
        is_lean,
        was_read: false,
        is_settled: false.into(),
        is_copied: false.into(),
    }));
    Prepared {
        write,
        statement,
        pending,
    }
}

fn command(target: &Target, batch: &[&Prepared<'_>]) -> Builder {
    let mut statements = Builder::with_capacity(
        crate::value::Tag::Array,
        batch
            .iter()
            .map(|prepared| prepared.statement.size() + 8)
            .sum(),
    );
    batch.iter().for_each(
        |Prepared {
             statement: Statement::Insert(item) | Statement::Update(item, _),
             ..
         }| { statements.push(item.view()) },
    );
    match &batch[0].statement {
        Statement::Insert(_) => Builder::doc()
            .with("insert", &*target.name)
            .with("documents", statements),
        Statement::Update(_, variables) => Builder::doc()
            .with("update", &*target.name)
            .with("updates", statements)
            .with_some("let", variables.as_ref().map(Value::view)),
    }
}

impl Mongo {
    pub(super) async fn commit_writes(
        &self,
        target: &Target,
        writes: &[DocumentWrite],
    ) -> Result<Vec<Outcome>> {
        if self.server.session.is_none() {
            return self.send_writes(target, writes).await;
        }
        // It takes its place in the queue at the first poll, ahead of the abort of a cancelled transaction.
        let mut failure = tokio::task::unconstrained(self.writing.lock()).await;
        // The caller may have been cancelled, so the transaction itself must learn of a failure.
        let outcomes = self.send_writes(target, writes).await;
        match outcomes.as_deref() {
            Err(error) | Ok([.., Outcome::Failed(error)]) => *failure = Some(error.clone()),
            Ok([.., Outcome::Duplicate(_)]) => {
                *failure = Some(Error::Refused("a write broke a unique index".into()))
            }
            Ok(_) => {}
        }
        outcomes
    }

    async fn send_writes(&self, target: &Target, writes: &[DocumentWrite]) -> Result<Vec<Outcome>> {
        let is_in_transaction = self.server.is_in_transaction().await;
        if !is_in_transaction {
            let crowded = writes
                .iter()
                .filter(|write| needs_room(write))
                .filter_map(|write| write.prior.as_deref());
            self.copier.secure(target, crowded.collect()).await?;
        }
        // Revisions that could not be secured have left their document, so the write is stale.
        let is_stale: Vec<bool> = writes
            .iter()
            .map(|write| !is_in_transaction && needs_room(write))
            .collect();
        let current = writes
            .iter()
            .zip(&is_stale)
            .filter(|(_, is_stale)| !**is_stale);
        let prepared: Vec<Prepared<'_>> = current
            .map(|(write, _)| prepare(write, writes.len() > 1, is_in_transaction))
            .collect();
        if prepared
            .iter()
            .any(|prepared| prepared.statement.size() > MAX_STORED_BYTES)
        {
            let refusal = "the change and the values that it replaces do not fit in 16 MiB; make it in smaller steps";
            return Err(Error::Refused(refusal.into()));
        }
        let travel_together = |a: &Prepared<'_>, b: &Prepared<'_>| {
            matches!(
                (&a.statement, &b.statement),
                (Statement::Insert(_), Statement::Insert(_))
                    | (Statement::Update(_, None), Statement::Update(_, None))
            )
        };
        let mut outcomes = Vec::with_capacity(writes.len());
        let batches: Vec<_> = prepared
            .chunk_by(travel_together)
            .flat_map(|run| in_batches(run, |prepared| prepared.statement.size()))
            .collect();
        for batch in batches {
            let settled = self.send_batch(target, batch, is_in_transaction).await;
            let stored = || {
                batch
                    .iter()
                    .zip(&settled)
                    .filter(|(_, outcome)| matches!(outcome, Outcome::Stored(_)))
                    .map(|(prepared, _)| prepared)
            };
            let is_stopped = matches!(
                settled.last(),
                Some(Outcome::Duplicate(_) | Outcome::Failed(_))
            );
            if !is_in_transaction {
                self.copier.enqueue(
                    &target.name,
                    stored().map(|prepared| (&prepared.write.next, &prepared.pending[..])),
                );
            } else if !is_stopped {
                self.record_in_transaction(stored().map(|prepared| prepared.write).collect())
                    .await?;
            }
            outcomes.extend(settled);
            if is_stopped {
                break;
            }
        }
        // The copier may be waiting for this very transaction.
        if !is_in_transaction {
            self.copier.keep_up().await;
        }
        let mut outcomes = outcomes.into_iter();
        Ok(is_stale
            .iter()
            .map_while(|&is_stale| {
                if is_stale {
                    Some(Outcome::Stale)
                } else {
                    outcomes.next()
                }
            })
            .collect())
    }

    /// A transaction's writes empty their pending lists, so it stores those revisions with its own.
    async fn record_in_transaction(&self, writes: Vec<&DocumentWrite>) -> Result<()> {
        let inherited: Vec<_> = writes
            .iter()
            .flat_map(|write| uncopied(write))
            .map(|entry| entry.revision.view())
            .collect();
        for batch in
            in_batches(&inherited, |revision| revision.bytes.len() + 128).collect::<Vec<_>>()
        {
            // A copier may have been first, and a failed insert would abort the transaction.
            let unless_there = batch.iter().map(|revision| {
                let identity = Builder::doc()
                    .with_some("_id", revision.get("_id"))
                    .with_some("token", revision.get("token"));
                Builder::doc()
                    .with("q", identity)
                    .with("u", Builder::doc().with_view("$setOnInsert", *revision))
                    .with("upsert", true)
            });
            let reply = self
                .server
                .write(
                    Builder::doc()
                        .with("update", layout::REVISIONS)
                        .with("updates", layout::list(unless_there)),
                )
                .await?;
            if let Some(error) = write_errors(&reply).next() {
                return Err(rival_revision(
                    batch[(error.get_i32("index").unwrap_or(0) as usize).min(batch.len() - 1)],
                ));
            }
        }
        revisions::insert(
            &self.server,
            &writes
                .iter()
                .map(|write| write.revision.view())
                .collect::<Vec<_>>(),
        )
        .await
    }

    /// The outcomes, in order, up to the first that stops the batch.
    async fn send_batch(
        &self,
        target: &Target,
        batch: &[Prepared<'_>],
        is_in_transaction: bool,
    ) -> Vec<Outcome> {
        let mut outcomes: Vec<Option<Outcome>> = batch.iter().map(|_| None).collect();
        if let Err(error) = self
            .resolve(target, batch, &mut outcomes, is_in_transaction)
            .await
        {
            // An unknown outcome may have left revisions for the copier.
            let open = batch
                .iter()
                .zip(&outcomes)
                .filter(|(_, outcome)| outcome.is_none());
            self.copier.revisit(
                open.map(|(prepared, _)| {
                    (target.name.clone(), prepared.write.next.id().to_value())
                }),
            );
            outcomes
                .iter_mut()
                .find(|outcome| outcome.is_none())
                .map(|first| first.insert(Outcome::Failed(error)));
        }
        let stop = outcomes.iter().position(|outcome| {
            matches!(outcome, Some(Outcome::Duplicate(_) | Outcome::Failed(_)))
        });
        outcomes
            .into_iter()
            .take(stop.map_or(usize::MAX, |stop| stop + 1))
            .map_while(|outcome| outcome)
            .collect()
    }

    async fn resolve(
        &self,
        target: &Target,
        batch: &[Prepared<'_>],
        outcomes: &mut [Option<Outcome>],
        is_in_transaction: bool,
    ) -> Result<()> {
        let (concern, is_settling) = self.server.write_concern(target.concerns.write);
        let (started, mut doubt, mut unconfirmed) = (Instant::now(), None::<Refusal>, 0);
        loop {
            let open: Vec<usize> = (0..batch.len())
                .filter(|&index| outcomes[index].is_none())
                .collect();
            let sent: Vec<&Prepared<'_>> = open.iter().map(|&index| &batch[index]).collect();
            if sent.is_empty() {
                return Ok(());
            }
            let reply = self
                .server
                .write_once(command(target, &sent), concern.clone())
                .await
                .and_then(|reply| {
                    let unmet = reply
                        .get_document("writeConcernError")
                        .ok()
                        .map(|error| Refusal {
                            is_interruption: true,
                            ..Refusal::from_reply(error)
                        });
                    unconfirmed += usize::from(unmet.is_some());
                    let interrupted = write_errors(&reply)
                        .map(Refusal::from_reply)
                        .find(|refusal| refusal.is_interruption);
                    interrupted.or(unmet).map_or(Ok(reply), Err)
                });
            let reply = match reply {
                Ok(reply) => reply,
                Err(refusal)
                    if is_in_transaction || !refusal.is_interruption && doubt.is_none() =>
                {
                    return Err(self.server.explain(refusal));
                }
                Err(refusal)
                    if !refusal.is_interruption
                        || unconfirmed > 2
                        || started.elapsed() > PATIENCE =>
                {
                    return Err(self.server.unknown_outcome(&refusal));
                }
                Err(refusal) => {
                    tokio::time::sleep(if doubt.replace(refusal).is_some() {
                        Duration::from_millis(100)
                    } else {
                        Duration::ZERO
                    })
                    .await;
                    continue;
                }
            };
            let error = write_errors(&reply).next();
            let tried = error
                .and_then(|error| error.get_i32("index").ok())
                .map_or(sent.len(), |index| index as usize);
            let count = reply.get_i32("n").map_or(0, |count| count as usize);
            let applied = if doubt.is_none()
                && (count == tried || count == 0 || is_in_transaction && error.is_some())
            {
                (0..sent.len()).map(|place| place < count).collect()
            } else {
                let found = self.look_up(target, &sent).await;
                let found = found.map_err(|error| Error::unknown_outcome(error.to_string()))?;
                let is_counted = doubt.is_none()
                    && found.iter().filter(|fate| **fate == Some(true)).count() == count;
                if !is_counted && found.contains(&None) {
                    return Err(Error::unknown_outcome(
                        "its revision would have been erased since",
                    ));
                }
                found
                    .into_iter()
                    .map(|fate| fate == Some(true))
                    .collect::<Vec<_>>()
            };
            for (place, &index) in open.iter().enumerate() {
                outcomes[index] = if applied[place] {
                    batch[index]
                        .pending
                        .iter()
                        .for_each(|entry| _ = entry.is_settled.fetch_or(is_settling, SeqCst));
                    Some(Outcome::Stored(batch[index].pending.clone()))
                } else if place < tried {
                    Some(Outcome::Stale)
                } else {
                    error
                        .filter(|_| place == tried)
                        .map(|error| self.refused(target, error, is_in_transaction))
                };
            }
            if outcomes
                .iter()
                .any(|outcome| matches!(outcome, Some(Outcome::Duplicate(_) | Outcome::Failed(_))))
            {
                return Ok(());
            }
        }
    }

    /// Whether each write was stored, or `None` where an erasure has taken the evidence. Documents are
    /// read before `Revision`, the way that revisions move.
    async fn look_up(&self, target: &Target, sent: &[&Prepared<'_>]) -> Result<Vec<Option<bool>>> {
        let found = self
            .fetch_newest(
                target,
                sent.iter()
                    .map(|prepared| prepared.write.next.id().to_value())
                    .collect(),
            )
            .await?;
        let (mut tokens, mut newest) = (foldhash::HashMap::default(), foldhash::HashMap::default());
        for (stored, head) in found
            .iter()
            .filter_map(|stored| Some((stored, stored.head?)))
        {
            let lineage = head.lineage(&target.name, stored.id());
            newest.insert(lineage, head.version);
            tokens.insert(lineage.at(head.version), head.token.bytes());
            let revisions = stored.pending.iter().map(|entry| entry.revision.view());
            tokens.extend(revisions.filter_map(|revision| {
                Some((RevisionKey::of(revision)?, log_position(revision).1))
            }));
        }
        let ours = sent.iter().map(|prepared| prepared.write.revision.view());
        let unseen = ours
            .filter_map(RevisionKey::of)
            .filter(|key| !tokens.contains_key(key))
            .collect();
        tokens.extend(revisions::tokens_of(&self.server, unseen, None).await?);
        let fate = |prepared: &&Prepared<'_>| {
            let revision = prepared.write.revision.view();
            let (key, had_history) = (
                RevisionKey::of(revision)?,
                prepared.write.next.version() > 1,
            );
            let may_be_erased = newest
                .get(&key.lineage())
                .map_or(had_history, |&version| version > key.version());
            tokens
                .get(&key)
                .map(|token| *token == log_position(revision).1)
                .or((!may_be_erased).then_some(false))
        };
        Ok(sent.iter().map(fate).collect())
    }

    fn refused(&self, target: &Target, error: &bson::Document, is_in_transaction: bool) -> Outcome {
        const PATH_NOT_VIABLE: i32 = 28;
        let refusal = Refusal::from_reply(error);
        let paths: Vec<Path> = error
            .get_document("keyPattern")
            .into_iter()
            .flat_map(|keys| keys.keys())
            .map(|path| path.split('.').collect())
            .collect();
        let is_on_nulls = error
            .get_document("keyValue")
            .is_ok_and(|values| values.values().all(|value| *value == bson::Bson::Null));
        let is_stale = refusal.code == Some(PATH_NOT_VIABLE)
            || refusal.code == Some(DUPLICATE_KEY)
                && matches!(&paths[..], [path] if path.parts() == ["_id"]);
        match refusal.code {
            // Any write error has aborted a transaction, so it has to start again.
            _ if is_stale && is_in_transaction => {
                Outcome::Failed(Error::transient(refusal.message))
            }
            _ if is_stale => Outcome::Stale,
            Some(DUPLICATE_KEY) if is_on_nulls => {
                let index = refusal
                    .message
                    .split("index: ")
                    .nth(1)
                    .and_then(|rest| rest.split(" dup key").next())
                    .unwrap_or("?");
                Outcome::Failed(Error::Refused(format!(
                    "the unique index `{index}` of {} counts absent values, so it refuses a second deleted document or a second without the field; declare the field `index: unique`, and `indexes --apply` replaces it",
                    target.name
                )))
            }
            Some(DUPLICATE_KEY) => Outcome::Duplicate(paths),
            // A validator, parallel lists in one index, or a geometry that an index cannot take.
            Some(121 | 171 | 16755) => Outcome::Failed(Error::Refused(format!(
                "{} refuses the document: {}",
                target.name, refusal.message
            ))),
            _ => Outcome::Failed(self.server.explain(refusal)),
        }
    }
}
