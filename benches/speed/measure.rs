//! Runs two sides in turn and prints a row of a Markdown table.

use std::time::{Duration, Instant};

use crate::Outcome;

/// A machine's speed drifts, so short rounds are repeated more often.
const ROUNDS: std::ops::RangeInclusive<usize> = 5..=31;
const TIME_FOR_A_ROW: Duration = Duration::from_secs(5);

pub struct Table {
    filters: Vec<String>,
}

/// How long `work` takes.
pub async fn timed(work: impl Future<Output = Outcome>) -> Outcome<Duration> {
    let start = Instant::now();
    work.await?;
    Ok(start.elapsed())
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

impl Table {
    pub fn new(filters: Vec<String>) -> Self {
        println!(
            "| work | ours, µs each | baseline, µs each | ours ÷ baseline |\n| --- | --- | --- | --- |"
        );
        Table { filters }
    }

    pub fn wants(&self, name: &str) -> bool {
        self.filters.is_empty() || self.filters.iter().any(|filter| name.contains(filter))
    }

    /// Each side does `count` operations, and returns how long they took without its set-up.
    pub async fn row(
        &self,
        name: &str,
        count: usize,
        mut ours: impl AsyncFnMut() -> Outcome<Duration>,
        mut baseline: impl AsyncFnMut() -> Outcome<Duration>,
    ) -> Outcome {
        if !self.wants(name) {
            return Ok(());
        }
        let micros = |time: Duration| time.as_secs_f64() * 1e6 / count as f64;
        let (mut pairs, start) = (Vec::new(), Instant::now());
        while pairs.len() < *ROUNDS.start()
            || pairs.len() < *ROUNDS.end() && start.elapsed() < TIME_FOR_A_ROW
        {
            pairs.push((micros(ours().await?), micros(baseline().await?)));
        }
        let ratio = median(pairs.iter().map(|(ours, theirs)| ours / theirs).collect());
        let (ours, theirs) = pairs.into_iter().unzip();
        println!(
            "| {name} | {:.3} | {:.3} | {ratio:.2} |",
            median(ours),
            median(theirs)
        );
        Ok(())
    }
}
