//! Aggregation.

mod bucket;
mod densify;
mod fill;
mod granularity;
mod graph;
mod group;
mod join;
mod lookup;
mod reads;
mod run;
mod stage;
mod transform;
mod unwind;
mod window;

use std::ops::ControlFlow;

pub(crate) use reads::{PathsRead, collect_paths, paths_read};
use stage::Stage;
pub(super) use transform::Transform;

use super::error::{Result, require};
use super::expression::Expression;
use super::operand::{self, leading_operator};
use super::{Context, Filter, QueryError};
use crate::value::{Value, View};

const MAX_STAGES: usize = 1000;

/// Takes documents until it breaks.
pub(crate) type Visit<'v, E> = &'v mut dyn FnMut(View<'_>) -> Result<ControlFlow<()>, E>;

/// Where a pipeline reads documents.
pub(crate) trait Source {
    type Error: From<QueryError>;

    /// Visits the documents that match, until `visit` breaks. `visit` may call `scan` again.
    fn scan(
        &self,
        collection: &str,
        filter: &Filter,
        visit: Visit<'_, Self::Error>,
    ) -> Result<(), Self::Error>;

    /// Whether `scan` finds the matches about as quickly as a table in memory would.
    fn has_index_for(&self, _collection: &str, _filter: &Filter) -> Result<bool, Self::Error> {
        Ok(false)
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Pipeline {
    /// A leading `$documents`, which stands in for the collection.
    documents: Option<Expression>,
    /// The leading `$match` stages, which the source answers.
    filter: Filter,
    stages: Vec<Stage>,
}

impl Pipeline {
    pub fn parse(stages: &[Value], context: &Context) -> Result<Pipeline> {
        let stages: Vec<View<'_>> = stages.iter().map(Value::view).collect();
        Self::on_collection(&stages, context)
    }

    /// The `pipeline` of a stage. It starts with `$documents` if the stage names no collection.
    fn nested(list: View<'_>, has_collection: bool, context: &Context) -> Result<Pipeline> {
        let stages: Vec<View<'_>> = operand::list("pipeline", list)?.items().collect();
        let first = stages.first().and_then(|stage| leading_operator(*stage));
        let Some(("$documents", documents)) = first else {
            require!(
                has_collection,
                "a `pipeline` needs a collection to read, or must start with `$documents`"
            );
            return Self::on_collection(&stages, context);
        };

        let documents = Expression::parse(documents, context)?;
        require!(
            !documents.reads_document(),
            "`$documents` cannot read the fields of a document"
        );
        Ok(Pipeline {
            documents: Some(documents),
            ..Self::on_collection(&stages[1..], context)?
        })
    }

    fn on_collection(stages: &[View<'_>], context: &Context) -> Result<Pipeline> {
        require!(
            stages.len() <= MAX_STAGES,
            "a pipeline has at most {MAX_STAGES} stages"
        );
        let mut parsed = Vec::new();
        for stage in stages {
            Stage::parse(*stage, context, &mut parsed)?;
        }

        let mut pipeline = Pipeline {
            documents: None,
            filter: Filter::everything(context),
            stages: Vec::new(),
        };
        for stage in parsed {
            match stage {
                // Filtering before a sort gives the same answer, and lets an index serve it.
                Stage::Match(filter)
                    if pipeline
                        .stages
                        .iter()
                        .all(|stage| matches!(stage, Stage::Sort(_))) =>
                {
                    pipeline.filter.narrow(filter)
                }
                stage => pipeline.stages.push(stage),
            }
        }
        Ok(pipeline)
    }

    pub fn run<S: Source>(&self, source: &S, collection: &str) -> Result<Vec<Value>, S::Error> {
        run::Runner::new(source).results(self, collection)
    }
}
