//! The declared indexes that a collection's documents keep from being built.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::store::UnbuiltIndex;

/// A try reads the whole collection, so the wait for the next is this many times what it took.
const WAIT_FACTOR: u32 = 20;

/// What the last try found, for each collection in which it left an index unbuilt.
#[derive(Default)]
pub(super) struct FailedBuilds(Mutex<foldhash::HashMap<Arc<str>, FailedBuild>>);

#[derive(Clone)]
pub(super) struct FailedBuild {
    pub unbuilt: Vec<UnbuiltIndex>,
    next_try: Instant,
}

impl FailedBuild {
    pub fn is_due(&self) -> bool {
        Instant::now() >= self.next_try
    }
}

impl FailedBuilds {
    pub fn of(&self, collection: &str) -> Option<FailedBuild> {
        self.lock().get(collection).cloned()
    }

    pub fn note(&self, collection: &Arc<str>, unbuilt: &[UnbuiltIndex], took: Duration) {
        if unbuilt.is_empty() {
            self.lock().remove(collection);
            return;
        }
        let failed = FailedBuild {
            unbuilt: unbuilt.to_vec(),
            next_try: Instant::now() + took * WAIT_FACTOR,
        };
        self.lock().insert(collection.clone(), failed);
    }

    fn lock(&self) -> MutexGuard<'_, foldhash::HashMap<Arc<str>, FailedBuild>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
