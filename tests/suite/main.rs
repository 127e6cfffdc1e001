//! Behaviour tests. Each is written once and runs on every store; `scripts/test.sh` starts the servers.

#[macro_use]
mod support;

mod attachments;

mod bulk;

#[cfg(feature = "cli")]
mod cli;

#[cfg(all(unix, feature = "mongodb"))]
mod connecting;

#[cfg(feature = "mongodb")]
mod differential;

mod documents;

#[cfg(unix)]
mod faults;

mod format_1;

mod importing;

mod indexing;

mod items;

mod outsiders;

mod pipelines;

mod policy;

#[cfg(all(unix, feature = "cli"))]
mod readme;

mod service;

#[cfg(feature = "mongodb")]
mod sharding;

mod time_travel;
