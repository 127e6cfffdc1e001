//! Stores changes with their revisions.
//!
//! Every statement is conditional on the head that it replaces, and puts a new one in its place. So
//! sending it again can never apply it twice. The danger lies one level up: a write that is reported
//! as stale is made anew by the runtime, on the document as it then is. "Stale" must therefore mean
//! that the write is certainly not stored. [`delivery`] sees to that.

mod bulk;
mod company;
mod delivery;
mod evidence;
mod outgoing;
mod refused;
mod tries;

use std::sync::Arc;

use async_trait::async_trait;

pub(super) use self::company::Lanes;
use self::outgoing::{Outgoing, needs_room, uncopied};
use self::tries::Sending;
use super::command::{changing, delete, in_batches, list, object, unordered, update, with_id};
use super::server::{Refusal, uncancellable, write_errors};
use super::{Mongo, layout, revisions, statement};
use crate::limits::MAX_STORED_BYTES;
use crate::store::{DocumentWrite, Outcome, StoredDocument, Target, Writes};
use crate::value::Value;
use crate::{Error, Result};

#[async_trait]
impl Writes for Mongo {
    async fn commit(
        &self,
        target: &Target,
        writes: Arc<Vec<DocumentWrite>>,
    ) -> Result<Vec<Outcome>> {
        let store = self.clone();
        let target = target.clone();
        uncancellable(async move {
            if store.server.session.is_some() {
                store.commit_through_gate(&target, &writes).await
            } else if bulk::is_bulk_creation(&writes) {
                bulk::create(&store, &target, &writes).await
            } else if company::may_share(&writes) {
                let outcome = company::commit(&store, &target, writes).await;
                store.copier.keep_up().await;
                Ok(vec![outcome])
            } else {
                store.commit_with_pending(&target, &writes).await
            }
        })
        .await
    }

    async fn graft_documents(&self, target: &Target, documents: Vec<StoredDocument>) -> Result<()> {
        // The id is sent twice, and may be nearly all of the document.
        for batch in in_batches(&documents, |stored| 2 * stored.fields.bytes.len() + 400) {
            let statements = batch.iter().map(|stored| {
                // A plain replacement would refuse keys that start with `$`.
                let whole = object("$literal", layout::whole(stored));
                let pipeline = list([object("$replaceWith", whole)]);
                changing(with_id(stored.id()), pipeline).with("upsert", true)
            });
            let command = unordered(update(&target.name, list(statements)));

            let reply = self.server.write(command).await?;
            if let Some(error) = write_errors(&reply).next() {
                return Err(Error::Refused(Refusal::from_reply(error).message));
            }
        }
        Ok(())
    }

    async fn remove_documents(
        &self,
        target: &Target,
        documents: Vec<StoredDocument>,
    ) -> Result<()> {
        for batch in in_batches(&documents, |stored| stored.id().bytes.len() + 400) {
            let filters = batch.iter().map(statement::with_unchanged_head);
            let reply = self.server.write(delete(&target.name, filters)).await?;
            if let Some(error) = write_errors(&reply).next() {
                return Err(Error::store(Refusal::from_reply(error).message));
            }
        }
        Ok(())
    }
}

impl Mongo {
    /// For a store that is a transaction, or was one.
    async fn commit_through_gate(
        &self,
        target: &Target,
        writes: &[DocumentWrite],
    ) -> Result<Vec<Outcome>> {
        // It takes its place in the queue at the first poll, ahead of the abort of a cancelled transaction.
        let mut failure = tokio::task::unconstrained(self.write_gate.lock()).await;
        let outcomes = if self.server.is_in_transaction().await {
            self.commit_in_transaction(target, writes).await
        } else {
            self.commit_with_pending(target, writes).await
        };

        // The caller may have been cancelled, so the transaction itself must learn of a failure.
        match outcomes.as_deref() {
            Err(error) | Ok([.., Outcome::Failed(error)]) => *failure = Some(error.clone()),
            Ok([.., Outcome::Duplicate(_)]) => {
                *failure = Some(Error::Refused("a write broke a unique index".into()));
            }
            Ok(_) => {}
        }
        outcomes
    }

    /// Each revision goes into its document, and the copier takes it from there.
    async fn commit_with_pending(
        &self,
        target: &Target,
        writes: &[DocumentWrite],
    ) -> Result<Vec<Outcome>> {
        // A write drops the copied revisions from the list, so a full list is copied first.
        let crowded: Vec<&StoredDocument> = writes
            .iter()
            .filter(|write| needs_room(write))
            .filter_map(|write| write.prior.as_deref())
            .collect();
        self.copier.secure(target, &crowded).await?;

        // A list that is still full has left its document, so that write is stale and is not sent.
        let is_in_bulk = writes.len() > 1;
        let mut is_sent = Vec::with_capacity(writes.len());
        let mut outgoing = Vec::with_capacity(writes.len());
        for write in writes {
            let has_room = !needs_room(write);
            is_sent.push(has_room);
            if has_room {
                outgoing.push(Outgoing::with_pending(write, is_in_bulk));
            }
        }

        let mut outcomes = Vec::with_capacity(outgoing.len());
        for batch in into_commands(&outgoing)? {
            let delivered = delivery::deliver(self, target, batch, Sending::Plain).await;
            self.hand_to_copier(target, batch, &delivered);

            let is_stopped = delivered.iter().any(Outcome::stops_the_commit);
            outcomes.extend(delivered);
            if is_stopped {
                break;
            }
        }

        self.copier.keep_up().await;
        Ok(with_unsent_as_stale(outcomes, &is_sent))
    }

    fn hand_to_copier(&self, target: &Target, batch: &[Outgoing<'_>], outcomes: &[Outcome]) {
        let lists = stored(batch, outcomes)
            .filter(|sent| !sent.pending.is_empty())
            .map(|sent| (&sent.write.next, &sent.pending[..]));
        self.copier.enqueue(&target.name, lists);
    }

    /// The transaction keeps a change and its revision together, so revisions go straight to
    /// `Revision`. Nothing here may wait for the copier, which may be waiting for this transaction.
    async fn commit_in_transaction(
        &self,
        target: &Target,
        writes: &[DocumentWrite],
    ) -> Result<Vec<Outcome>> {
        let outgoing: Vec<_> = writes.iter().map(Outgoing::without_pending).collect();

        let mut outcomes = Vec::with_capacity(writes.len());
        for batch in into_commands(&outgoing)? {
            let delivered = delivery::deliver(self, target, batch, Sending::InTransaction).await;
            // A refused write has aborted the transaction, so there is nothing left to record.
            if delivered.last().is_some_and(Outcome::stops_the_commit) {
                outcomes.extend(delivered);
                break;
            }

            // The writes have emptied their pending lists, so those revisions are stored here too.
            let mut inherited = Vec::new();
            let mut own = Vec::new();
            for sent in stored(batch, &delivered) {
                for entry in uncopied(sent.write) {
                    inherited.push(entry.revision.view());
                }
                own.extend(sent.write.revision.as_ref().map(Value::view));
            }
            revisions::insert_unless_there(&self.server, &inherited).await?;
            revisions::insert(&self.server, &own).await?;
            outcomes.extend(delivered);
        }
        Ok(outcomes)
    }
}

/// Splits writes into runs that each go in one command, keeping their order.
fn into_commands<'a, 'w>(outgoing: &'a [Outgoing<'w>]) -> Result<Vec<&'a [Outgoing<'w>]>> {
    let mut sizes = outgoing.iter().map(|write| write.statement.size());
    if sizes.any(|size| size > MAX_STORED_BYTES) {
        return Err(Error::Refused(
            "the change and the values that it replaces do not fit in 16 MiB; make it in smaller steps".into(),
        ));
    }

    let mut commands = Vec::new();
    for run in outgoing.chunk_by(|a, b| a.statement.travels_with(&b.statement)) {
        commands.extend(in_batches(run, |write| write.statement.size()));
    }
    Ok(commands)
}

/// Those of a batch that were stored.
fn stored<'a, 'w>(
    batch: &'a [Outgoing<'w>],
    outcomes: &'a [Outcome],
) -> impl Iterator<Item = &'a Outgoing<'w>> {
    batch
        .iter()
        .zip(outcomes)
        .filter(|(_, outcome)| matches!(outcome, Outcome::Stored(_)))
        .map(|(write, _)| write)
}

/// The outcomes of all writes, from those of the writes that were sent. It ends where they do.
fn with_unsent_as_stale(of_sent: Vec<Outcome>, is_sent: &[bool]) -> Vec<Outcome> {
    let mut of_sent = of_sent.into_iter();
    let mut outcomes = Vec::with_capacity(is_sent.len());
    for &is_sent in is_sent {
        if !is_sent {
            outcomes.push(Outcome::Stale);
        } else if let Some(outcome) = of_sent.next() {
            outcomes.push(outcome);
        } else {
            break;
        }
    }
    outcomes
}
