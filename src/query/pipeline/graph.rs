//! `$graphLookup`: a join that goes on from what it finds, nearest first.

use std::collections::HashSet;
use std::ops::ControlFlow;

use super::Source;
use super::join::Joins;
use super::lookup::values_at;
use crate::query::budget::{self, check_depth};
use crate::query::error::Result;
use crate::query::expression::Expression;
use crate::query::field_edit::with_field;
use crate::query::operand::{self, Options};
use crate::query::{Context, Filter};
use crate::value::{Builder, Path, Value, View, key_of};

#[derive(Debug, Clone)]
pub(super) struct GraphLookup {
    from: String,
    start: Expression,
    connect_from: Path,
    connect_to: Path,
    max_depth: u64,
    depth_field: Option<Path>,
    restriction: Filter,
    output: Path,
    context: Context,
}

impl GraphLookup {
    pub fn parse(spec: View<'_>, context: &Context) -> Result<GraphLookup> {
        let options = Options::parse(
            "$graphLookup",
            spec,
            &[
                "from",
                "startWith",
                "connectFromField",
                "connectToField",
                "as",
            ],
            &["maxDepth", "depthField", "restrictSearchWithMatch"],
        )?;
        Ok(GraphLookup {
            from: operand::collection("$graphLookup", options.value("from")?)?,
            start: options.expression("startWith", context)?,
            connect_from: options.path("connectFromField")?,
            connect_to: options.path("connectToField")?,
            max_depth: options
                .get("maxDepth")
                .map_or(Ok(u64::MAX), |depth| operand::count("maxDepth", depth))?,
            depth_field: options.optional_path("depthField")?,
            restriction: Filter::parse_in(
                options
                    .get("restrictSearchWithMatch")
                    .unwrap_or(View::EMPTY_DOC),
                context,
            )?,
            output: options.path("as")?,
            context: context.clone(),
        })
    }

    pub fn apply<S: Source>(&self, joins: &Joins<'_, S>, doc: View<'_>) -> Result<Value, S::Error> {
        let start = self.start.evaluate(doc)?;
        let mut frontier: Vec<Value> = start
            .present()
            .into_iter()
            .flat_map(operand::one_or_many)
            .map(View::to_value)
            .collect();
        let mut visited = HashSet::new();
        let mut found = Builder::list();

        let mut depth = 0;
        while !frontier.is_empty() && depth <= self.max_depth {
            let filter = self.filter_for(std::mem::take(&mut frontier));
            joins.scan(&self.from, &filter, Some(&self.connect_to), &mut |other| {
                if visited.insert(key_of(other.get("_id").unwrap_or(other))) {
                    frontier.extend(values_at(other, &self.connect_from));
                    budget::push(&mut found, self.with_depth(other, depth).view())?;
                }
                Ok(ControlFlow::Continue(()))
            })?;
            depth += 1;
        }

        let joined = with_field(doc, self.output.parts(), Some(found.finish().view()));
        check_depth(joined.view())?;
        Ok(joined)
    }

    fn filter_for(&self, values: Vec<Value>) -> Filter {
        let mut filter = Filter::one_of(self.connect_to.clone(), values, &self.context);
        // Unlike in `$lookup`, null does not lead to a document that lacks the field.
        filter.narrow(Filter::has(self.connect_to.clone()));
        filter.narrow(self.restriction.clone());
        filter
    }

    fn with_depth(&self, doc: View<'_>, depth: u64) -> Value {
        match &self.depth_field {
            Some(path) => with_field(doc, path.parts(), Some(Value::from(depth as i64).view())),
            None => doc.to_value(),
        }
    }
}
