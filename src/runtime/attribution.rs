//! Who a handle's writes are recorded as made by.

use std::sync::{Arc, Weak};

use crate::revision::Attribution;

/// Lives as long as one call.
pub(super) type Call = Arc<()>;

/// A call hands out handles: in the documents that it returns, to hooks, and to a transaction's
/// closure. They may outlive it, and its author and message must not.
#[derive(Clone, Default)]
pub(super) struct Attributions {
    own: Attribution,
    /// The innermost call is last.
    of_calls: Vec<(Weak<()>, Attribution)>,
}

impl Attributions {
    pub fn current(&self) -> &Attribution {
        let running = self
            .of_calls
            .iter()
            .rfind(|(call, _)| call.strong_count() > 0);
        running.map_or(&self.own, |(_, attribution)| attribution)
    }

    /// Changes it for the length of `call`, or without one for good.
    pub fn change(&mut self, call: Option<&Call>, change: impl Fn(&mut Attribution)) {
        self.of_calls.retain(|(call, _)| call.strong_count() > 0);
        match call {
            Some(call) => {
                let mut changed = self.current().clone();
                change(&mut changed);
                self.of_calls.push((Arc::downgrade(call), changed));
            }
            None => self
                .of_calls
                .iter_mut()
                .map(|(_, attribution)| attribution)
                .chain([&mut self.own])
                .for_each(change),
        }
    }
}
