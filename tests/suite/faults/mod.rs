//! Faults are injected while writers keep a journal outside the database; an audit then holds the
//! database to that journal. `scripts/faults.sh` runs these at full length.

mod audit;
#[cfg(feature = "mongodb")]
mod backup;
mod cancellation;
#[cfg(feature = "mongodb")]
mod defaults;
mod disk;
#[cfg(feature = "mongodb")]
mod fail_points;
#[cfg(feature = "mongodb")]
mod failover;
#[cfg(feature = "mongodb")]
mod intents;
mod journal;
mod kills;
#[cfg(feature = "mongodb")]
mod lifetime;
#[cfg(feature = "mongodb")]
mod logins;
#[cfg(feature = "mongodb")]
mod races;
#[cfg(feature = "mongodb")]
pub mod server;
#[cfg(feature = "mongodb")]
mod sharding;
mod tampering;
mod writer;

use std::fmt;

use rand::SeedableRng;
use rand::rngs::StdRng;

/// `quick` in an ordinary run, and `full` when `COCONUT_FAULTS` is `full`.
fn effort(quick: usize, full: usize) -> usize {
    if std::env::var("COCONUT_FAULTS").is_ok_and(|effort| effort == "full") {
        full
    } else {
        quick
    }
}

fn random() -> StdRng {
    StdRng::seed_from_u64(
        std::env::var("COCONUT_FAULTS_SEED").map_or(1, |seed| seed.parse().unwrap()),
    )
}

/// What a test did, for `docs/reliability.md`. A lost write fails the test before this is printed.
#[derive(Debug, Default, Clone, Copy)]
struct Tally {
    faults: usize,
    acknowledged: usize,
    unknown: usize,
}

impl Tally {
    fn add(&mut self, audited: Tally) {
        self.acknowledged += audited.acknowledged;
        self.unknown += audited.unknown;
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Tally {
            faults,
            acknowledged,
            unknown,
        } = self;
        let test = std::thread::current()
            .name()
            .unwrap_or_default()
            .replace("faults::", "");
        write!(
            f,
            "tally: {test}: {faults} faults, {acknowledged} writes acknowledged, {unknown} calls unknown"
        )
    }
}
