//! Filters, sorts, projections, updates, expressions, indexes and pipelines that give MongoDB 8.0's answers.
//!
//! Each part walks a dot path by its own rules, because MongoDB's do: a filter, a sort, `distinct`
//! and an expression all disagree about nested lists and numeric parts.

mod accumulator;
mod budget;
mod calendar;
mod check;
mod check_stages;
mod context;
mod datum;
mod distinct;
mod error;
mod expression;
mod field_edit;
mod field_tree;
mod filter;
mod index;
mod number;
mod operand;
mod pattern;
mod pipeline;
mod projection;
mod reshape;
mod sort;
#[cfg(test)]
mod tests;
mod type_names;
mod update;
mod variables;

pub(crate) use check::{Checker, refuse_code, refuse_code_in_expression};
pub(crate) use context::Context;
pub(crate) use distinct::distinct_values;
pub(crate) use error::QueryError;
pub(crate) use filter::Filter;
pub(crate) use index::{IndexShape, PlanOrder, each_key, index_keys, plan};
pub(crate) use pipeline::{PathsRead, Pipeline, Source, Visit, collect_paths, paths_read};
pub(crate) use projection::{Projection, is_computed};
pub(crate) use sort::{Direction, Sort};
pub(crate) use update::Update;
