//! What an index holds for a document, and which part of which index a query reads.

mod bounds;
mod implication;
mod keys;
mod planner;

pub(crate) use keys::{each_key, index_keys};
pub(crate) use planner::{IndexShape, PlanOrder, plan};
