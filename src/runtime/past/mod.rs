//! Reading history: one document's revisions, the log, blame, and documents as they were.
//! Nothing here writes.

pub(super) mod as_of;
mod asked;
pub(super) mod blame;
pub(super) mod change;
pub(super) mod entry;
pub(super) mod fork;
pub(super) mod history;
mod item_path;
pub(super) mod items;
pub(super) mod ledger;
pub(super) mod lives;
pub(super) mod locate;
pub(super) mod log;
pub(super) mod names;
pub(crate) mod pipeline;
pub(super) mod policy;
pub(super) mod python;
pub(super) mod read_ahead;
pub(super) mod rebuild;
mod retell;
pub(super) mod sieve;
pub(super) mod trace;
pub(super) mod walk;
