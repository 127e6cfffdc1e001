//! The calls that change documents. Each works out what its documents should become, and hands
//! that to `write/`.

mod apply;
pub(super) mod bulk;
mod comeback;
pub(super) mod condition;
pub(super) mod create;
mod dangling;
pub(super) mod delete;
mod delete_rules;
pub(super) mod import;
pub(super) mod modify;
mod reversal;
pub(super) mod revert;
mod revert_path;
pub(super) mod save;
pub(super) mod single;
pub(super) mod undo;
pub(super) mod unique_values;
pub(super) mod update;
pub(super) mod upload;
pub(super) mod working_copy;
