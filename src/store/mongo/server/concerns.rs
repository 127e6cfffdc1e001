//! Which member answers a read and what it may see, and when a write is acknowledged.

use std::time::Duration;

use mongodb::options::{Acknowledgment, ReadPreference as DriverPreference, SelectionCriteria};

use super::Server;
use crate::schema::{Concerns, ReadConcern, ReadPreference, WriteConcern};
use crate::value::{Builder, Value};

/// How long a write waits for other members, unless the URL or the schema says.
pub const CONCERN_TIMEOUT: Duration = Duration::from_secs(10);
/// The same for a write of our own records, on which no user waits.
const OWN_WRITE_TIMEOUT: Duration = Duration::from_secs(30);

/// What a read needs to see. Only [`Asked`](Reading::Asked) is open to the defaults of the URL and
/// of the cluster, so nothing that we decide may rest on it.
#[derive(Debug, Clone, Copy)]
pub enum Reading {
    /// Every write that the primary has taken, our own among them.
    Newest,
    /// Only what a rollback cannot take away.
    Durable,
    /// What the primary knows of itself, its collections and their indexes. It takes no read concern.
    Catalog,
    /// A user's query: what the schema or the handle asks for, and otherwise what the client does.
    Asked(Concerns),
}

/// A [`Reading`] as the driver takes it.
#[derive(Clone)]
pub(super) struct Route {
    pub read_concern: Option<Value>,
    pub member: SelectionCriteria,
}

/// A write concern as it is sent.
#[derive(Clone)]
pub struct Acknowledgement {
    pub(super) write_concern: Value,
    /// Once it is given, no crash or rollback can take the write away.
    pub is_settling: bool,
}

pub(super) fn primary() -> SelectionCriteria {
    DriverPreference::Primary.into()
}

fn level(concern: ReadConcern) -> Value {
    Builder::doc().with("level", concern.word()).finish()
}

fn member(preference: ReadPreference) -> SelectionCriteria {
    let options = None;
    SelectionCriteria::from(match preference {
        ReadPreference::Primary => DriverPreference::Primary,
        ReadPreference::PrimaryPreferred => DriverPreference::PrimaryPreferred { options },
        ReadPreference::Secondary => DriverPreference::Secondary { options },
        ReadPreference::SecondaryPreferred => DriverPreference::SecondaryPreferred { options },
        ReadPreference::Nearest => DriverPreference::Nearest { options },
    })
}

/// The `w` of a write concern.
enum Members {
    Majority,
    Count(u32),
    /// A rule from the replica set's own configuration.
    Named(String),
}

impl Server {
    pub(super) fn route(&self, reading: Reading) -> Route {
        let read_concern = match reading {
            Reading::Asked(concerns) => return self.asked_route(concerns),
            Reading::Durable if self.is_replicated => Some(level(ReadConcern::Majority)),
            // Without a level the cluster's default would hold. Under `majority` we would miss a
            // write of our own that fewer members have yet, take it for lost, and make it again.
            Reading::Newest | Reading::Durable => Some(level(ReadConcern::Local)),
            Reading::Catalog => None,
        };
        Route {
            read_concern,
            member: primary(),
        }
    }

    fn asked_route(&self, asked: Concerns) -> Route {
        let read_concern = match (asked.read, self.database.read_concern()) {
            (Some(asked), _) => Some(level(asked)),
            (None, Some(clients)) => bson::serialize_to_vec(clients).ok().map(Value::doc),
            (None, None) => None,
        };
        let member = match (asked.preference, self.database.selection_criteria()) {
            (Some(asked), _) => member(asked),
            (None, Some(clients)) => clients.clone(),
            (None, None) => primary(),
        };
        Route {
            read_concern,
            member,
        }
    }

    /// For a user's write: what the schema or the handle asks for, else what the client does, and
    /// else a durable one.
    pub fn acknowledgement(&self, asked: Option<WriteConcern>) -> Acknowledgement {
        if let Some(asked) = asked {
            let members = match asked.members {
                Some(count) => Members::Count(count.get()),
                None => Members::Majority,
            };
            let timeout = asked.timeout.unwrap_or(CONCERN_TIMEOUT);
            return acknowledgement(self.is_replicated, members, asked.journal, timeout);
        }

        let clients = self.database.write_concern().cloned().unwrap_or_default();
        let members = match clients.w {
            // With no acknowledgement at all, a save would not learn of a conflict.
            Some(Acknowledgment::Nodes(count)) => Members::Count(count.max(1)),
            Some(Acknowledgment::Custom(name)) => Members::Named(name),
            _ => Members::Majority,
        };
        let timeout = clients.w_timeout.unwrap_or(CONCERN_TIMEOUT);
        acknowledgement(self.is_replicated, members, clients.journal, timeout)
    }

    /// For our own records, whatever the user asks for theirs.
    pub(super) fn durable_acknowledgement(&self) -> Acknowledgement {
        acknowledgement(
            self.is_replicated,
            Members::Majority,
            None,
            OWN_WRITE_TIMEOUT,
        )
    }
}

fn acknowledgement(
    is_replicated: bool,
    members: Members,
    mut journal: Option<bool>,
    timeout: Duration,
) -> Acknowledgement {
    // A majority's acknowledgement includes their journals. One server's does not, unless it is asked.
    let is_settling = if is_replicated {
        matches!(members, Members::Majority)
    } else {
        *journal.get_or_insert(true)
    };

    let mut concern = match members {
        Members::Majority if is_replicated => Builder::doc().with("w", "majority"),
        Members::Majority => Builder::doc().with("w", 1),
        Members::Count(count) => Builder::doc().with("w", Value::int(count.into())),
        Members::Named(name) => Builder::doc().with("w", name.as_str()),
    };
    if let Some(journal) = journal {
        concern = concern.with("j", journal);
    }
    let milliseconds = Value::int(timeout.as_millis() as i64);
    Acknowledgement {
        write_concern: concern.with("wtimeout", milliseconds).finish(),
        is_settling,
    }
}

#[cfg(test)]
mod tests {
    use bson::bson;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn on_a_replica_set_only_a_majority_settles_a_write() {
        let majority = acknowledgement(true, Members::Majority, None, SECOND);
        assert!(majority.is_settling);
        let expected = bson!({ "w": "majority", "wtimeout": 1000 });
        assert_eq!(majority.write_concern, Value::from_bson(&expected).unwrap());

        assert!(!acknowledgement(true, Members::Count(3), Some(true), SECOND).is_settling);
    }

    #[test]
    fn on_one_server_only_the_journal_settles_a_write() {
        let usual = acknowledgement(false, Members::Majority, None, SECOND);
        assert!(usual.is_settling);
        let expected = bson!({ "w": 1, "j": true, "wtimeout": 1000 });
        assert_eq!(usual.write_concern, Value::from_bson(&expected).unwrap());

        assert!(!acknowledgement(false, Members::Majority, Some(false), SECOND).is_settling);
    }
}
