//! Spacing out the tries of a write that rivals keep winning.

use std::time::{Duration, Instant};

use crate::{Error, Result};

/// How long a write goes on trying.
const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) struct Retries {
    started: Instant,
    failures: u32,
}

impl Retries {
    pub fn new() -> Self {
        Retries {
            started: Instant::now(),
            failures: 0,
        }
    }

    /// Waits a little, or gives `error` back once it has been too long.
    pub async fn after(&mut self, error: Error) -> Result<()> {
        if self.started.elapsed() > PATIENCE {
            return Err(error);
        }

        self.failures += 1;
        if let Some(longest) = longest_wait_micros(self.failures) {
            // At random, so that rivals who failed together do not try again together.
            let random = uuid::Uuid::new_v4().as_u64_pair().0 >> 32;
            tokio::time::sleep(Duration::from_micros(random % longest)).await;
        }
        Ok(())
    }
}

/// One lost race is common, and costs no wait. After that the wait doubles, up to a ceiling.
fn longest_wait_micros(failures: u32) -> Option<u64> {
    const UNIT_MICROS: u64 = 500;
    const MOST_DOUBLINGS: u32 = 6;
    (failures > 1).then(|| UNIT_MICROS << failures.min(MOST_DOUBLINGS))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_starts_at_the_second_failure_and_has_a_ceiling() {
        let waits = [1, 2, 3, 6, 1000].map(longest_wait_micros);
        let expected = [None, Some(2000), Some(4000), Some(32_000), Some(32_000)];
        assert_eq!(waits, expected);
    }
}
