//! The public handles. They carry the documentation and forward; the machinery is in the other rooms.

mod action;
mod attachment;
mod blocking;
mod collection;
mod database;
mod document;
mod history;
mod hooks;
mod json;
mod log;
pub mod options;
mod query;
mod stream;
mod typed;

pub use action::Action;
pub use attachment::Attachment;
pub use blocking::Blocking;
pub use collection::Collection;
pub use database::{Database, Open};
pub use document::{Document, Link, Part, PartIter};
pub use history::{History, HistoryIter};
pub use hooks::{Hooks, PendingWrite, StoredWrite};
pub use log::Log;
pub use query::Query;
pub use stream::Stream;
pub use typed::{Typed, TypedCollection, TypedQuery};
