//! Sends one command's worth of writes until the outcome of each is known.
//!
//! Two things stand in the way. A try may be interrupted, after which it may or may not have run.
//! And a reply gives only a count of matches, not which statements they were.
//!
//! An interrupted try is sent again unchanged. A statement that did run then matches nothing, which
//! looks just like a stale one. So once any try is in doubt, or when a count leaves open which
//! statements matched, the [`evidence`] decides, and not the reply.
//!
//! A sharded collection's statements go [`unordered`], so there a refusal does not stop the later ones.

use bson::Document;
use foldhash::HashMap;

use super::evidence::{self, Fate};
use super::outgoing::Outgoing;
use super::refused;
use super::tries::{Next, Sending, Tally, Tries};
use crate::store::mongo::command::unordered;
use crate::store::mongo::server::{
    Acknowledgement, Refusal, codes, refused_place, write_errors, written_count,
};
use crate::store::mongo::{Mongo, statement};
use crate::store::{Outcome, Target};
use crate::value::Value;
use crate::{Error, Result};

/// How long the server may spend on a shared command, one of whose documents a transaction may hold.
const SHARED_TIME_LIMIT_MS: i32 = 1000;
/// How often one command finds its collection dropped before that is its error.
const MAX_RENEWALS: usize = 3;

/// The outcomes, in order, up to the first that stops the commit. Where the writes after that one were
/// tried all the same, theirs follow.
pub(super) async fn deliver(
    store: &Mongo,
    target: &Target,
    batch: &[Outgoing<'_>],
    sending: Sending,
) -> Vec<Outcome> {
    let mut delivery = Delivery::new(store, target, batch, sending);
    let goes_past_refusals = delivery.is_unordered && sending != Sending::InTransaction;
    if let Err(error) = delivery.resolve().await {
        delivery.give_up(error);
    }

    let mut outcomes = Vec::with_capacity(batch.len());
    for outcome in delivery.outcomes {
        let Some(outcome) = outcome else { break };
        // A refusal aborts a transaction, so there no later write stays stored.
        let is_last = outcome.stops_the_commit() && !goes_past_refusals;
        outcomes.push(outcome);
        if is_last {
            break;
        }
    }
    outcomes
}

/// One try for writes that have nothing to do with each other. It gives an outcome for each, or
/// else says how each is to be sent alone.
pub(super) async fn deliver_shared(
    store: &Mongo,
    target: &Target,
    batch: &[Outgoing<'_>],
) -> Result<Vec<Outcome>, Sending> {
    let mut delivery = Delivery::new(store, target, batch, Sending::Shared);
    let open = delivery.open_places();
    let sent: Vec<&Outgoing<'_>> = batch.iter().collect();

    let reply = match delivery.send_until_answered(&sent).await {
        Ok(reply) => reply,
        Err(_) if delivery.tries.is_in_doubt => return Err(Sending::InDoubt),
        Err(_) => return Err(Sending::Plain),
    };
    if let Err(error) = delivery.take_reply(&open, &sent, &reply).await {
        delivery.give_up(error.clone());
        return Ok(batch
            .iter()
            .map(|_| Outcome::Failed(error.clone()))
            .collect());
    }
    Ok(delivery.outcomes.into_iter().flatten().collect())
}

struct Delivery<'a> {
    store: &'a Mongo,
    target: &'a Target,
    acknowledgement: Acknowledgement,
    tries: Tries,
    /// The server tries every statement, even after one has failed.
    is_unordered: bool,
    batch: &'a [Outgoing<'a>],
    /// One for each of the batch. `None` while it is open.
    outcomes: Vec<Option<Outcome>>,
}

impl<'a> Delivery<'a> {
    fn new(
        store: &'a Mongo,
        target: &'a Target,
        batch: &'a [Outgoing<'a>],
        sending: Sending,
    ) -> Self {
        // Deletions keep their order, in which a cascade has put referrers before their targets.
        let may_spread = store.sharded.contains(&target.name)
            && batch.iter().all(|sent| sent.write.next.is_live);
        Delivery {
            store,
            target,
            acknowledgement: store.server.acknowledgement(target.concerns.write),
            tries: Tries::new(sending),
            is_unordered: may_spread || sending == Sending::Shared,
            batch,
            outcomes: batch.iter().map(|_| None).collect(),
        }
    }

    /// The places in the batch that have no outcome yet.
    fn open_places(&self) -> Vec<usize> {
        let places = 0..self.batch.len();
        places
            .filter(|&place| self.outcomes[place].is_none())
            .collect()
    }

    /// Goes on until every write has an outcome, or one is refused.
    ///
    /// The server stops at a statement that fails. If that only shows the write to be stale, as an
    /// insert of a taken id does, the writes after it are still open and go in another round.
    async fn resolve(&mut self) -> Result<()> {
        loop {
            let open = self.open_places();
            let is_stopped = self
                .outcomes
                .iter()
                .flatten()
                .any(Outcome::stops_the_commit);
            if open.is_empty() || is_stopped {
                return Ok(());
            }

            let sent: Vec<&Outgoing<'_>> = open.iter().map(|&place| &self.batch[place]).collect();
            let reply = self.send_until_answered(&sent).await?;
            self.take_reply(&open, &sent, &reply).await?;
        }
    }

    /// Gives an outcome to each of `sent` that the server tried. `open` has their places.
    async fn take_reply(
        &mut self,
        open: &[usize],
        sent: &[&Outgoing<'_>],
        reply: &Document,
    ) -> Result<()> {
        let errors: Errors<'_> = write_errors(reply)
            .map(|error| (refused_place(error, sent.len()), error))
            .collect();
        let mut tally = Tally::of(reply, sent.len());
        if self.is_unordered {
            tally.tried = sent.len() - errors.len();
        }
        let is_stored = self.which_are_stored(sent, tally, &errors).await?;

        for (position, &place) in open.iter().enumerate() {
            // Being stored comes first: an insert that ran in an earlier try fails in this one.
            if is_stored[position] {
                self.outcomes[place] = Some(self.stored(sent[position]));
            } else if let Some(error) = errors.get(&position) {
                self.outcomes[place] = Some(self.refused(sent[position], error));
            } else if self.is_unordered || position < tally.tried {
                self.outcomes[place] = Some(Outcome::Stale);
            }
        }
        Ok(())
    }

    /// Returns a reply that was not interrupted, and whose write concern was met.
    async fn send_until_answered(&mut self, sent: &[&Outgoing<'_>]) -> Result<Document> {
        let server = &self.store.server;
        let mut renewals = 0;
        loop {
            let statements: Vec<_> = sent.iter().map(|write| &write.statement).collect();
            let uuid = self.store.prepared.uuid(&self.target.name);
            let mut command = statement::command(&self.target.name, &statements)
                .with_some("collectionUUID", uuid.as_ref().map(Value::view));
            if self.is_unordered {
                command = unordered(command);
            }
            if self.tries.is_shared() {
                command = command.with("maxTimeMS", SHARED_TIME_LIMIT_MS);
            }
            let refusal = match server.write_once(command, &self.acknowledgement).await {
                Ok(reply) => match self
                    .tries
                    .interruption_in(&reply)
                    .or_else(|| drop_in(&reply))
                {
                    Some(interruption) => interruption,
                    None => return Ok(reply),
                },
                Err(refusal) => refusal,
            };

            if uuid.is_some() && renewals < MAX_RENEWALS && self.renew_uuid(&refusal).await? {
                renewals += 1;
                continue;
            }
            match self.tries.after(&refusal) {
                Next::Resend(delay) => tokio::time::sleep(delay).await,
                Next::Fail => return Err(server.explain(refusal)),
                Next::Unknown => return Err(server.unknown_outcome(&refusal)),
            }
        }
    }

    /// Sees to a refusal that is about the collection's UUID, so that nothing ran. Returns whether
    /// it was one.
    async fn renew_uuid(&self, refusal: &Refusal) -> Result<bool> {
        let renewed = match refusal.code {
            Some(codes::COLLECTION_UUID_MISMATCH) => self.store.prepare_again(self.target).await,
            Some(codes::API_STRICT_ERROR) => {
                self.store.prepared.go_without_uuids();
                Ok(())
            }
            _ => return Ok(false),
        };

        match renewed {
            Err(error) if self.tries.is_in_doubt => Err(Error::unknown_outcome(error.to_string())),
            Err(error) => Err(error),
            // The refusal has aborted the transaction.
            Ok(()) if self.tries.is_in_transaction() => Err(Error::transient(&refusal.message)),
            Ok(()) => Ok(true),
        }
    }

    /// One answer for each of `sent`. A `false` is certain, or this fails.
    async fn which_are_stored(
        &self,
        sent: &[&Outgoing<'_>],
        tally: Tally,
        errors: &Errors<'_>,
    ) -> Result<Vec<bool>> {
        if self.tries.can_trust(tally) {
            let mut is_stored = vec![false; sent.len()];
            let without_error = (0..sent.len()).filter(|position| !errors.contains_key(position));
            for position in without_error.take(tally.matched) {
                is_stored[position] = true;
            }
            return Ok(is_stored);
        }

        let fates = evidence::look_up(self.store, self.target, sent)
            .await
            .map_err(|error| self.tries.without_evidence(error))?;
        let is_stored: Vec<bool> = fates.iter().map(|&fate| fate == Fate::Stored).collect();

        // If the writes that were found make up the whole count, none of the others can be stored.
        let found = is_stored.iter().filter(|&&is_stored| is_stored).count();
        let is_accounted_for = !self.tries.is_in_doubt && found == tally.matched;
        if !is_accounted_for && fates.contains(&Fate::Untraceable) {
            return Err(Error::unknown_outcome(
                "its revision would have been erased since",
            ));
        }
        // The server has counted a write that we cannot find. Calling it stale might apply it twice.
        if found < tally.matched {
            return Err(Error::unknown_outcome(
                "the server counted it, but it has been overwritten or rolled back since",
            ));
        }
        Ok(is_stored)
    }

    fn stored(&self, write: &Outgoing<'_>) -> Outcome {
        // An acknowledgement covers every earlier write too, and so the whole list.
        if self.acknowledgement.is_settling {
            for entry in &write.pending {
                entry.mark_settled();
            }
        }
        Outcome::Stored(write.pending.clone())
    }

    fn refused(&self, write: &Outgoing<'_>, error: &Document) -> Outcome {
        let server = &self.store.server;
        refused::outcome(
            server,
            self.target,
            &write.write.next,
            error,
            self.tries.is_in_transaction(),
        )
    }

    /// Gives `error` to the first open write.
    fn give_up(&mut self, error: Error) {
        // Any open write may be stored after all, and have left a revision for the copier.
        let open = self.open_places();
        let ids = open.iter().map(|&place| self.batch[place].write.next.id());
        self.store.copier.revisit(&self.target.name, ids);

        if let Some(&first) = open.first() {
            self.outcomes[first] = Some(Outcome::Failed(error));
        }
    }
}

/// A reply's write errors, by the position of their statements.
type Errors<'r> = HashMap<usize, &'r Document>;

/// The refusal of a whole command over its collection's UUID, if `reply` is that. A router passes
/// on a shard's refusal as the error of a statement.
fn drop_in(reply: &Document) -> Option<Refusal> {
    let refusal = Refusal::from_reply(write_errors(reply).next()?);
    let is_about_uuid = matches!(
        refusal.code,
        Some(codes::COLLECTION_UUID_MISMATCH | codes::API_STRICT_ERROR)
    );
    (is_about_uuid && written_count(reply) == 0).then_some(refusal)
}
