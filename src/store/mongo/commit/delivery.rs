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

use std::time::{Duration, Instant};

use bson::Document;
use foldhash::HashMap;

use super::evidence::{self, Fate};
use super::outgoing::Outgoing;
use super::refused;
use crate::store::mongo::command::unordered;
use crate::store::mongo::server::{
    Acknowledgement, Refusal, codes, refused_place, write_errors, written_count,
};
use crate::store::mongo::{Mongo, statement};
use crate::store::{Outcome, Target};
use crate::value::Value;
use crate::{Error, Result};

/// How long to go on resending after interruptions; an election takes about 12 seconds.
const PATIENCE: Duration = Duration::from_secs(30);
const RESEND_DELAY: Duration = Duration::from_millis(100);
/// How often to resend after an unmet write concern, each of which has had its own timeout.
const MAX_UNCONFIRMED: usize = 2;
/// How often one command finds its collection dropped before that is its error.
const MAX_RENEWALS: usize = 3;

/// The outcomes, in order, up to the first that stops the commit. Where the writes after that one were
/// tried all the same, theirs follow.
pub(super) async fn deliver(
    store: &Mongo,
    target: &Target,
    batch: &[Outgoing<'_>],
    is_in_transaction: bool,
) -> Vec<Outcome> {
    // Deletions keep their order, in which a cascade has put referrers before their targets.
    let is_unordered =
        store.sharded.contains(&target.name) && batch.iter().all(|sent| sent.write.next.is_live);
    let mut delivery = Delivery {
        store,
        target,
        acknowledgement: store.server.acknowledgement(target.concerns.write),
        tries: Tries::new(is_in_transaction),
        is_unordered,
        batch,
        outcomes: batch.iter().map(|_| None).collect(),
    };
    if let Err(error) = delivery.resolve().await {
        delivery.give_up(error);
    }

    let mut outcomes = Vec::with_capacity(batch.len());
    for outcome in delivery.outcomes {
        let Some(outcome) = outcome else { break };
        // A refusal aborts a transaction, so there no later write stays stored.
        let is_last = outcome.stops_the_commit() && (!is_unordered || is_in_transaction);
        outcomes.push(outcome);
        if is_last {
            break;
        }
    }
    outcomes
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
            let errors: Errors<'_> = write_errors(&reply)
                .map(|error| (refused_place(error, sent.len()), error))
                .collect();
            let mut tally = Tally::of(&reply, sent.len());
            if self.is_unordered {
                tally.tried = sent.len() - errors.len();
            }
            let is_stored = self.which_are_stored(&sent, tally, &errors).await?;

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
        }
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
            Ok(()) if self.tries.is_in_transaction => Err(Error::transient(&refusal.message)),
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
            self.tries.is_in_transaction,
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

/// The refusal of a whole command because its collection was dropped, if `reply` is that.
fn drop_in(reply: &Document) -> Option<Refusal> {
    let refusal = Refusal::from_reply(write_errors(reply).next()?);
    let is_drop = refusal.code == Some(codes::COLLECTION_UUID_MISMATCH);
    (is_drop && written_count(reply) == 0).then_some(refusal)
}

/// What a reply says of its statements.
#[derive(Debug, Clone, Copy)]
struct Tally {
    sent: usize,
    /// How many ran without an error. In an ordered command they are the first ones.
    tried: usize,
    /// How many of those found their document as they expected it, and changed it.
    matched: usize,
}

impl Tally {
    fn of(reply: &Document, sent: usize) -> Tally {
        let error = write_errors(reply).next();
        let failed_at = error.and_then(|error| error.get_i32("index").ok());
        Tally {
            sent,
            tried: failed_at.map_or(sent, |position| position as usize),
            matched: written_count(reply),
        }
    }
}

/// What to do after a try that gave no usable reply.
#[derive(Debug, PartialEq)]
enum Next {
    Resend(Duration),
    /// Nothing that is open was stored.
    Fail,
    /// Something may have been stored, and there is no way to find out now.
    Unknown,
}

/// What the tries so far leave in doubt.
struct Tries {
    is_in_transaction: bool,
    started: Instant,
    /// An earlier try may have run.
    is_in_doubt: bool,
    /// How many tries ran, but did not reach the members that the write concern asks for.
    unconfirmed: usize,
}

impl Tries {
    fn new(is_in_transaction: bool) -> Tries {
        Tries {
            is_in_transaction,
            started: Instant::now(),
            is_in_doubt: false,
            unconfirmed: 0,
        }
    }

    /// Why a reply that did arrive settles nothing, if that is so.
    fn interruption_in(&mut self, reply: &Document) -> Option<Refusal> {
        let mut unmet = None;
        if let Ok(error) = reply.get_document("writeConcernError") {
            self.unconfirmed += 1;
            // The writes ran, but may yet be rolled back. Another try waits for the members again.
            unmet = Some(Refusal {
                is_interruption: true,
                ..Refusal::from_reply(error)
            });
        }

        let mut errors = write_errors(reply).map(Refusal::from_reply);
        errors.find(|error| error.is_interruption).or(unmet)
    }

    fn after(&mut self, refusal: &Refusal) -> Next {
        // The transaction is aborted, and takes with it whatever did run.
        if self.is_in_transaction {
            return Next::Fail;
        }
        // This try did not run, which says nothing of an earlier one.
        if !refusal.is_interruption {
            return if self.is_in_doubt {
                Next::Unknown
            } else {
                Next::Fail
            };
        }
        if self.unconfirmed > MAX_UNCONFIRMED || self.started.elapsed() > PATIENCE {
            return Next::Unknown;
        }

        // Most often one connection was lost, and the next works at once.
        let delay = if self.is_in_doubt {
            RESEND_DELAY
        } else {
            Duration::ZERO
        };
        self.is_in_doubt = true;
        Next::Resend(delay)
    }

    /// What it means that the evidence could not be read. A transaction will not commit after that.
    fn without_evidence(&self, error: Error) -> Error {
        if self.is_in_transaction {
            return error;
        }
        Error::unknown_outcome(error.to_string())
    }

    /// Whether the first `matched` statements without an error can be taken as stored, and the others as not.
    fn can_trust(&self, tally: Tally) -> bool {
        let is_all_or_none = tally.matched == tally.tried || tally.matched == 0;
        // Nothing can be looked up in an aborted transaction, and none of its writes will stay.
        let is_aborted = self.is_in_transaction && tally.tried < tally.sent;
        !self.is_in_doubt && (is_all_or_none || is_aborted)
    }
}

#[cfg(test)]
mod tests {
    use bson::doc;

    use super::*;

    fn interruption() -> Refusal {
        Refusal {
            is_interruption: true,
            ..Refusal::lasting("the connection was lost")
        }
    }

    #[test]
    fn a_refusal_is_a_failure_only_if_no_earlier_try_may_have_run() {
        let refusal = Refusal::lasting("not authorized");
        assert_eq!(Tries::new(false).after(&refusal), Next::Fail);

        let mut tries = Tries::new(false);
        assert_eq!(tries.after(&interruption()), Next::Resend(Duration::ZERO));
        assert_eq!(tries.after(&interruption()), Next::Resend(RESEND_DELAY));
        assert_eq!(tries.after(&refusal), Next::Unknown);
    }

    #[test]
    fn a_transaction_resends_nothing() {
        assert_eq!(Tries::new(true).after(&interruption()), Next::Fail);
    }

    #[test]
    fn a_write_concern_that_stays_unmet_leaves_the_outcome_unknown() {
        let reply = doc! { "n": 1, "writeConcernError": { "code": 64, "errmsg": "timed out" } };
        let mut tries = Tries::new(false);

        for _ in 0..MAX_UNCONFIRMED {
            let unmet = tries.interruption_in(&reply).unwrap();
            assert!(matches!(tries.after(&unmet), Next::Resend(_)));
        }
        let unmet = tries.interruption_in(&reply).unwrap();
        assert_eq!(tries.after(&unmet), Next::Unknown);
    }

    #[test]
    fn a_count_is_trusted_only_if_it_is_all_or_none_and_nothing_is_in_doubt() {
        let all = Tally::of(&doc! { "n": 3 }, 3);
        let none = Tally::of(&doc! { "n": 0 }, 3);
        let some = Tally::of(&doc! { "n": 2 }, 3);
        let all_before_an_error = Tally::of(&doc! { "n": 2, "writeErrors": [{ "index": 2 }] }, 3);

        let mut tries = Tries::new(false);
        assert!(tries.can_trust(all));
        assert!(tries.can_trust(none));
        assert!(tries.can_trust(all_before_an_error));
        assert!(!tries.can_trust(some));

        tries.after(&interruption());
        assert!(!tries.can_trust(all));
        assert!(!tries.can_trust(none));
    }
}
