//! How MongoDB reads and acknowledges. The embedded store is always durable and current, and ignores these.

use std::time::Duration;

use crate::words::words;

words! {
    /// Which writes a read on MongoDB may see.
    #[non_exhaustive]
    pub enum ReadConcern {
        /// Whatever the server has.
        Local = "local",
        /// The same, without a shard's check for orphans.
        Available = "available",
        /// Only what a majority has committed.
        Majority = "majority",
        /// Everything that a majority committed before the read began.
        Linearizable = "linearizable",
    }
}

words! {
    /// Which member of a replica set answers queries. History is always read on the primary.
    #[non_exhaustive]
    pub enum ReadPreference {
        /// The primary.
        Primary = "primary",
        /// The primary, or a secondary while there is none.
        PrimaryPreferred = "primary_preferred",
        /// A secondary.
        Secondary = "secondary",
        /// A secondary, or the primary while there is none.
        SecondaryPreferred = "secondary_preferred",
        /// The member that answers soonest.
        Nearest = "nearest",
    }
}

/// When MongoDB acknowledges a write. There is no unacknowledged form: a save must learn of a conflict.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub struct WriteConcern {
    /// `None` for a majority.
    pub(crate) members: Option<std::num::NonZeroU32>,
    pub(crate) journal: Option<bool>,
    pub(crate) timeout: Option<Duration>,
}

impl WriteConcern {
    /// When a majority of members has the write.
    pub fn majority() -> Self {
        WriteConcern {
            members: None,
            journal: None,
            timeout: None,
        }
    }

    /// When this many members have the write. Zero counts as one.
    pub fn members(count: u32) -> Self {
        WriteConcern {
            members: std::num::NonZeroU32::new(count.max(1)),
            ..Self::majority()
        }
    }

    /// Whether the write must be in their journals too.
    pub fn journal(mut self, journal: bool) -> Self {
        self.journal = Some(journal);
        self
    }

    /// How long to wait for them.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }
}

/// Each is `None` where the client's own setting holds.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Concerns {
    pub read: Option<ReadConcern>,
    pub write: Option<WriteConcern>,
    pub preference: Option<ReadPreference>,
}
