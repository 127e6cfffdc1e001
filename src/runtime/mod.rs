//! Databases, collections and documents. Every write goes through `commit`.

mod action;
mod as_of;
mod attachment;
mod blocking;
mod bulk;
mod catch_up;
mod collection;
mod commit;
mod copy;
mod database;
mod delete;
mod document;
mod erase;
mod fork;
mod history;
mod hooks;
mod import;
mod ledger;
mod link;
mod loaded;
mod log;
mod maintenance;
mod query;
mod redact;
mod revert;
mod save;
mod stream;
mod transaction;
mod undo;
mod verify;

pub use action::{Action, Written};
pub use attachment::{Attachment, ImageInfo};
pub use blocking::Blocking;
pub use collection::Collection;
pub use copy::Copied;
pub use database::{Database, Open};
pub use document::Document;
pub use erase::Pruned;
pub use history::{Blame, History, HistoryEntry};
pub use hooks::Hooks;
pub use import::{Imported, Reject};
pub use link::Link;
pub use log::{Change, Log, Revision};
pub use maintenance::Migrated;
pub use query::Query;
pub use stream::Stream;
pub use verify::{Fault, FaultKind, Verification};

/// The types that tell one kind of [`Action`] from another, and so which options it takes.
pub mod options {
    pub use super::bulk::Update;
    pub use super::erase::Prune;
    pub use super::import::Import;
    pub use super::maintenance::{ApplyIndexes, Migrate};
    pub use super::revert::Revert;
    pub use super::save::Save;
    pub use super::verify::Verify;
}
