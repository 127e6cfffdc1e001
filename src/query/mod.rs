//! Filters, sorts, projections, updates, indexes and pipelines that give MongoDB 6.0's answers.
//!
//! Each part walks a dot path by its own rules, because MongoDB's do: a filter, a sort, `distinct`
//! and an expression all disagree about nested lists and numeric parts.

mod arithmetic;
mod check;
mod decimal;
mod distinct;
mod error;
mod field_tree;
mod filter;
mod index;
mod operand;
mod pipeline;
mod projection;
mod sort;
#[cfg(test)]
mod tests;
mod update;

pub(crate) use check::{Checker, refuse_code, refuse_code_in_expression};
pub(crate) use distinct::distinct_values;
pub(crate) use error::QueryError;
pub(crate) use filter::Filter;
pub(crate) use index::{IndexShape, PlanOrder, each_key, index_keys, plan};
pub(crate) use pipeline::{Pipeline, Source};
pub(crate) use projection::Projection;
pub(crate) use sort::{Direction, Sort};
pub(crate) use update::Update;
