//! Warnings about what a write that succeeded has left.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use coconut::Notice;

use crate::messages;

/// An undo can have one for each of a million documents.
const MOST_SHOWN: u64 = 20;

#[derive(Default)]
pub struct Notices(Arc<AtomicU64>);

impl Notices {
    /// What a call's `on_notice` takes.
    pub fn listener(&self) -> impl FnMut(&Notice) + Send + use<> {
        let count = self.0.clone();
        move |notice| {
            if count.fetch_add(1, Ordering::Relaxed) < MOST_SHOWN {
                messages::warning(notice);
            }
        }
    }

    pub fn finish(self) {
        let unshown = self.0.load(Ordering::Relaxed).saturating_sub(MOST_SHOWN);
        if unshown > 0 {
            messages::warning(format!(
                "and {unshown} more; `verify` lists every dangling reference"
            ));
        }
    }
}
