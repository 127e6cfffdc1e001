//! Work that goes on if its caller hangs up, and that others can wait for.

use std::collections::BTreeSet;

use tokio::sync::watch;

use crate::store::uncancellable;

tokio::task_local! {
    /// Set while such work is being polled.
    static IS_UNDERWAY: ();
}

#[derive(Clone, Default)]
pub(crate) struct Underway(watch::Sender<Tickets>);

#[derive(Default)]
struct Tickets {
    issued: u64,
    running: BTreeSet<u64>,
}

/// Given back when its work ends, even by a panic.
struct Ticket {
    number: u64,
    issuer: Underway,
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.issuer.0.send_modify(|tickets| {
            tickets.running.remove(&self.number);
        });
    }
}

impl Underway {
    /// Runs `work` to its end, in a task of its own if the returned future is dropped.
    pub fn see_through<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> impl Future<Output = T> + Send + 'static {
        let mut number = 0;
        self.0.send_modify(|tickets| {
            tickets.issued += 1;
            number = tickets.issued;
            tickets.running.insert(number);
        });
        let ticket = Ticket {
            number,
            issuer: self.clone(),
        };

        uncancellable(IS_UNDERWAY.scope((), async move {
            let _ticket = ticket;
            work.await
        }))
    }

    /// Waits for the work that has begun so far. Later work cannot keep it waiting.
    pub async fn wait(&self) {
        let last = self.0.borrow().issued;
        let mut tickets = self.0.subscribe();
        let ended = tickets.wait_for(|now| now.running.first().is_none_or(|&first| first > last));
        // It fails only without a sender, and `self` is one.
        let _ = ended.await;
    }

    /// The same, unless the caller is itself such work, which would wait for itself.
    pub async fn wait_from_outside(&self) {
        if IS_UNDERWAY.try_with(|()| ()).is_err() {
            self.wait().await;
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn abandoned_work_is_waited_for_and_later_work_is_not() {
        let underway = Underway::default();
        let (release, released) = oneshot::channel::<()>();
        drop(underway.see_through(released));

        let mut waiting = Box::pin(underway.wait());
        assert!((&mut waiting).now_or_never().is_none());

        drop(underway.see_through(std::future::pending::<()>()));
        release.send(()).unwrap();
        waiting.await;
    }
}
