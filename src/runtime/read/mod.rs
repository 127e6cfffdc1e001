//! Reading the present, or a view of the past: queries, pipelines, references and attachments.

pub(super) mod aggregate;
pub(super) mod attachments;
pub(super) mod find;
pub(super) mod query;
pub(super) mod referrers;
pub(super) mod targets;
