//! Who a handle's writes are recorded as made by.

use std::sync::{Arc, Weak};

use crate::revision::Attribution;

/// Lives as long as one call.
pub(crate) type Call = Arc<()>;

/// A handle's own attribution, and those of the calls that it was made in.
///
/// A call hands out handles: in the documents that it returns, to hooks, and to a transaction's
/// closure. They may outlive it, and its author and message must not.
#[derive(Clone, Default)]
pub(super) struct Attributions {
    own: Attribution,
    /// The innermost call is last.
    of_calls: Vec<(Weak<()>, Attribution)>,
}

impl Attributions {
    /// That of the innermost call that is still running, or else the handle's own.
    pub fn current(&self) -> &Attribution {
        let running = self.of_calls.iter().rfind(|(call, _)| is_running(call));
        running.map_or(&self.own, |(_, attribution)| attribution)
    }

    /// Changes it for the length of `call`, or without one for good.
    pub fn change(&mut self, call: Option<&Call>, change: impl Fn(&mut Attribution)) {
        self.of_calls.retain(|(call, _)| is_running(call));

        if let Some(call) = call {
            let mut changed = self.current().clone();
            change(&mut changed);
            self.of_calls.push((Arc::downgrade(call), changed));
            return;
        }

        // It must show now, whichever call is running, and still after they have all ended.
        for (_, attribution) in &mut self.of_calls {
            change(attribution);
        }
        change(&mut self.own);
    }
}

fn is_running(call: &Weak<()>) -> bool {
    call.strong_count() > 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_calls_author_ends_with_the_call() {
        let mut attributions = Attributions::default();
        attributions.change(None, |who| who.author = Some("service".into()));

        let call = Call::default();
        attributions.change(Some(&call), |who| who.author = Some("ann".into()));
        assert_eq!(attributions.current().author.as_deref(), Some("ann"));

        drop(call);
        assert_eq!(attributions.current().author.as_deref(), Some("service"));
    }

    #[test]
    fn a_change_for_good_shows_during_a_call_and_after_it() {
        let mut attributions = Attributions::default();
        let call = Call::default();
        attributions.change(Some(&call), |who| who.author = Some("ann".into()));
        attributions.change(None, |who| who.message = Some("why".into()));
        assert_eq!(attributions.current().message.as_deref(), Some("why"));

        drop(call);
        assert_eq!(attributions.current().message.as_deref(), Some("why"));
        assert_eq!(attributions.current().author, None);
    }
}
