//! What the tries of one command leave in doubt, and what to do next.

use std::time::{Duration, Instant};

use bson::Document;

use crate::Error;
use crate::store::mongo::server::{Refusal, codes, write_errors, written_count};

/// How long to go on resending after interruptions; an election takes about 12 seconds.
const PATIENCE: Duration = Duration::from_secs(30);
const RESEND_DELAY: Duration = Duration::from_millis(100);
/// How often to resend after an unmet write concern, each of which has had its own timeout.
const MAX_UNCONFIRMED: usize = 2;

/// How a command's writes come to be sent.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Sending {
    Plain,
    InTransaction,
    /// They are different callers', and get one try together.
    Shared,
    /// They may have run already, in a shared command.
    InDoubt,
}

/// What a reply says of its statements.
#[derive(Debug, Clone, Copy)]
pub(super) struct Tally {
    sent: usize,
    /// How many ran without an error. In an ordered command they are the first ones.
    pub tried: usize,
    /// How many of those found their document as they expected it, and changed it.
    pub matched: usize,
}

impl Tally {
    pub fn of(reply: &Document, sent: usize) -> Tally {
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
pub(super) enum Next {
    Resend(Duration),
    /// Nothing that is open was stored.
    Fail,
    /// Something may have been stored, and there is no way to find out now.
    Unknown,
}

/// What the tries so far leave in doubt.
pub(super) struct Tries {
    sending: Sending,
    started: Instant,
    /// An earlier try may have run.
    pub is_in_doubt: bool,
    /// How many tries ran, but did not reach the members that the write concern asks for.
    unconfirmed: usize,
}

impl Tries {
    pub fn new(sending: Sending) -> Tries {
        Tries {
            sending,
            started: Instant::now(),
            is_in_doubt: sending == Sending::InDoubt,
            unconfirmed: 0,
        }
    }

    pub fn is_in_transaction(&self) -> bool {
        self.sending == Sending::InTransaction
    }

    pub fn is_shared(&self) -> bool {
        self.sending == Sending::Shared
    }

    /// Whether the command may have run in part. Only a shared one has a time limit of ours.
    fn was_cut_short(&self, refusal: &Refusal) -> bool {
        refusal.is_interruption
            || self.is_shared() && refusal.code == Some(codes::MAX_TIME_MS_EXPIRED)
    }

    /// Why a reply that did arrive settles nothing, if that is so.
    pub fn interruption_in(&mut self, reply: &Document) -> Option<Refusal> {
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
        errors.find(|error| self.was_cut_short(error)).or(unmet)
    }

    pub fn after(&mut self, refusal: &Refusal) -> Next {
        // The transaction is aborted, and takes with it whatever did run.
        if self.is_in_transaction() {
            return Next::Fail;
        }
        // Each write goes on alone, and takes the doubt with it.
        if self.is_shared() {
            self.is_in_doubt = self.was_cut_short(refusal);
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
    pub fn without_evidence(&self, error: Error) -> Error {
        if self.is_in_transaction() {
            return error;
        }
        Error::unknown_outcome(error.to_string())
    }

    /// Whether the first `matched` statements without an error can be taken as stored, and the others as not.
    pub fn can_trust(&self, tally: Tally) -> bool {
        let is_all_or_none = tally.matched == tally.tried || tally.matched == 0;
        // Nothing can be looked up in an aborted transaction, and none of its writes will stay.
        let is_aborted = self.is_in_transaction() && tally.tried < tally.sent;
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
        assert_eq!(Tries::new(Sending::Plain).after(&refusal), Next::Fail);

        let mut tries = Tries::new(Sending::Plain);
        assert_eq!(tries.after(&interruption()), Next::Resend(Duration::ZERO));
        assert_eq!(tries.after(&interruption()), Next::Resend(RESEND_DELAY));
        assert_eq!(tries.after(&refusal), Next::Unknown);
    }

    #[test]
    fn a_shared_command_gets_one_try_and_leaves_doubt_only_if_it_may_have_run() {
        let out_of_time = Refusal::from_reply(&doc! { "code": codes::MAX_TIME_MS_EXPIRED });
        let refused = Refusal::lasting("not authorized");

        for (refusal, is_in_doubt) in [
            (interruption(), true),
            (out_of_time, true),
            (refused, false),
        ] {
            let mut tries = Tries::new(Sending::Shared);
            assert_eq!(tries.after(&refusal), Next::Fail);
            assert_eq!(tries.is_in_doubt, is_in_doubt);
        }
    }

    #[test]
    fn a_transaction_resends_nothing() {
        assert_eq!(
            Tries::new(Sending::InTransaction).after(&interruption()),
            Next::Fail
        );
    }

    #[test]
    fn a_write_concern_that_stays_unmet_leaves_the_outcome_unknown() {
        let reply = doc! { "n": 1, "writeConcernError": { "code": 64, "errmsg": "timed out" } };
        let mut tries = Tries::new(Sending::Plain);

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

        let mut tries = Tries::new(Sending::Plain);
        assert!(tries.can_trust(all));
        assert!(tries.can_trust(none));
        assert!(tries.can_trust(all_before_an_error));
        assert!(!tries.can_trust(some));

        tries.after(&interruption());
        assert!(!tries.can_trust(all));
        assert!(!tries.can_trust(none));
    }
}
