//! Futures that are dropped at each of their awaits in turn.

use std::task::Poll;

use futures_util::FutureExt;

use super::Tally;
use super::audit::audit;
use super::journal::{Answer, Journal};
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

/// Cancels `work` at its first wait, then at its second, and so on until it finishes. Returns how often.
async fn cancel_at_each_wait(writer: &mut Writer, work: Work) -> TestResult<usize> {
    let mut waits = 0;
    while !finishes_within(waits, writer.run(work)).await? {
        // This one has to get past whatever the cancelled one left running.
        writer.run(work).await?;
        waits += 1;
    }
    Ok(waits)
}

/// The calls that began and never ended.
fn cut_short(journal: &Journal) -> TestResult<usize> {
    let calls = journal.calls()?;
    Ok(calls
        .values()
        .filter(|(_, answer)| *answer == Answer::Unknown)
        .count())
}

async fn every_write_may_be_cancelled_at_every_await(site: Site) -> TestResult {
    // On a busy machine the store can answer before it is waited for, and a whole round then cancels nothing.
    const MAX_ROUNDS: usize = 50;
    let journal = Writer::begin(&site).await?;
    let mut writer = Writer::open(&site.location, &journal).await?;

    let mut faults = 0;
    for work in Work::all_on(site.kind) {
        let before = cut_short(&journal)?;
        let mut rounds = 0;
        while cut_short(&journal)? == before {
            assert!(rounds < MAX_ROUNDS, "no {work:?} was cancelled midway");
            faults += cancel_at_each_wait(&mut writer, work).await?;
            rounds += 1;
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
