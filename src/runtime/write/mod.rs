//! The one path by which a change becomes a revision.
//!
//! 1. [`stage`] converts a change, runs the hooks and validates it.
//! 2. [`commit`] takes staged changes the rest of the way:
//!    - [`approve`] makes the checks that must wait for a read or for a hook;
//!    - [`catch_up`] records what happened to their documents unrecorded;
//!    - [`revision`] works out each change's edits, its revision and the document's new head;
//!    - [`send`] hands those to the store, which keeps a change and its revision together.

pub(super) mod approve;
pub(super) mod attachments;
pub(super) mod catch_up;
pub(super) mod commit;
mod hooks;
pub(super) mod masks;
pub(super) mod outside;
pub(super) mod positions;
mod rejoin;
pub(super) mod revision;
pub(super) mod rewrite;
pub(super) mod send;
mod sizes;
pub(super) mod stage;
pub(super) mod transaction;
pub(super) mod unique;
pub(super) mod versions;
mod withholding;
