//! Aggregation.

mod expression;
mod group;
mod lookup;
mod reshape;
mod run;
mod stage;
mod unwind;

use std::ops::ControlFlow;

use stage::Stage;

use super::error::{Result, require};
use super::{Filter, QueryError};
use crate::value::{Value, View};

const MAX_STAGES: usize = 1000;
/// Between stages a value may outgrow a document, as `$lookup` before `$unwind` needs.
const MAX_WORKING_BYTES: usize = 100 * 1024 * 1024;

/// Where a pipeline reads documents.
pub(crate) trait Source {
    type Error: From<QueryError>;

    /// Visits the documents that match, until `visit` breaks. `visit` may call `scan` again.
    #[expect(
        clippy::type_complexity,
        reason = "an alias would hide what implementors must write"
    )]
    fn scan(
        &self,
        collection: &str,
        filter: &Filter,
        visit: &mut dyn FnMut(View<'_>) -> Result<ControlFlow<()>, Self::Error>,
    ) -> Result<(), Self::Error>;
}

#[derive(Debug, Clone)]
pub(crate) struct Pipeline {
    /// The leading `$match` stages, which the source answers.
    filter: Filter,
    stages: Vec<Stage>,
}

impl Pipeline {
    pub fn parse(stages: &[Value]) -> Result<Pipeline> {
        require!(
            stages.len() <= MAX_STAGES,
            "a pipeline has at most {MAX_STAGES} stages"
        );
        let mut pipeline = Pipeline {
            filter: Filter::everything(),
            stages: Vec::new(),
        };
        for stage in stages {
            match Stage::parse(stage.view())? {
                // Filtering before a sort gives the same answer, and lets an index serve it.
                Stage::Match(next)
                    if pipeline
                        .stages
                        .iter()
                        .all(|stage| matches!(stage, Stage::Sort(_))) =>
                {
                    pipeline.filter.root =
                        super::filter::Node::all(vec![pipeline.filter.root, next.root]);
                }
                stage => pipeline.stages.push(stage),
            }
        }
        Ok(pipeline)
    }

    pub fn run<S: Source>(&self, source: &S, collection: &str) -> Result<Vec<Value>, S::Error> {
        run::run(self, source, collection)
    }
}

fn check_size(size: usize) -> Result<()> {
    require!(
        size <= MAX_WORKING_BYTES,
        "a value in the pipeline grew past {MAX_WORKING_BYTES} bytes"
    );
    Ok(())
}
