//! Futures that are dropped at each of their awaits in turn.

use std::task::Poll;

use futures_util::FutureExt;

use super::Tally;
use super::audit::audit;
use super::writer::{Work, Writer};
use crate::support::{Site, TestResult};

on_every_store!(every_write_may_be_cancelled_at_every_await);

/// Lets `work` wait `waits` times, and drops it at the next wait. Returns whether it finished first.
async fn finishes_within(
    mut waits: usize,
    work: impl Future<Output = coconut::Result<()>>,
) -> coconut::Result<bool> {
    let mut work = Box::pin(work);
    std::future::poll_fn(|context| match work.poll_unpin(context) {
        Poll::Pending if waits == 0 => Poll::Ready(Ok(false)),
        polled => {
            waits = waits.saturating_sub(1);
            polled.map_ok(|()| true)
        }
    })
    .await
}

async fn every_write_may_be_cancelled_at_every_await(site: Site) -> TestResult {
    let journal = Writer::begin(&site).await?;
    let (mut writer, mut faults) = (Writer::open(&site.location, &journal).await?, 0);
    for work in Work::all_on(site.kind) {
        for waits in 0.. {
            if finishes_within(waits, writer.run(work)).await? {
                break;
            }
            faults += 1;
            // This one has to get past whatever the cancelled one left running.
            writer.run(work).await?;
        }
    }
    writer.db.close().await?;
    println!(
        "{}",
        Tally {
            faults,
            ..audit(&site.location, &journal).await?
        }
    );
    Ok(())
}
