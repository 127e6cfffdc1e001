//! What a call runs with: store, schemas, moment, attribution, operation and open transaction.
//!
//! The rooms above take a [`DatabaseContext`] or a [`CollectionContext`], never a public handle.

mod attribution;
pub(super) mod batch;
mod collection;
mod database;
pub(super) mod fetch;
mod hooks;
mod loaded;
mod notice;
mod open;
mod operation;
mod renamed;
mod retries;
pub(super) mod trace;
mod transaction;
mod turns;
mod unbuilt;
mod underway;

pub(super) use attribution::Call;
pub(super) use collection::CollectionContext;
pub(super) use database::DatabaseContext;
pub(super) use hooks::{Announcement, Intent, WriteHooks};
pub(super) use loaded::{LoadedDocument, Origin};
pub(super) use notice::Listener;
pub use notice::{Notice, NoticeKind};
pub(super) use open::{OpenRequest, Place};
pub(super) use operation::Operation;
pub use operation::{Erased, Written};
pub(super) use retries::Retries;
pub(super) use transaction::OpenTransaction;
