//! Looking after a database: erasing history, checking it, and moving it on.

pub(super) mod adopt;
pub(super) mod copy;
mod erase;
pub(super) mod indexes;
pub(super) mod migrate;
pub(super) mod prune;
pub(super) mod purge;
pub(super) mod redact;
mod redact_history;
pub(super) mod redact_withheld;
mod redacted_keys;
mod rename;
mod unused_files;
pub(super) mod verify;
