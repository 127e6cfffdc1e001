//! `$lookup`.

use std::borrow::Cow;

use super::run::Runner;
use super::{Pipeline, Source};
use crate::query::budget::{self, check_depth};
use crate::query::context::check_variable_name;
use crate::query::error::{Result, invalid, require};
use crate::query::expression::Expression;
use crate::query::field_edit::with_field;
use crate::query::operand::{self, Options};
use crate::query::{Context, Filter};
use crate::value::{Builder, Path, Value, View, index_of};

#[derive(Debug, Clone)]
pub(super) struct Lookup {
    from: String,
    /// The local and the foreign field.
    fields: Option<(Path, Path)>,
    variables: Vec<(String, Expression)>,
    /// With variables it is parsed anew for each document. They are constants then, which an
    /// index or a table can look up.
    stages: Value,
    pipeline: Pipeline,
    output: Path,
    context: Context,
}

impl Lookup {
    pub fn parse(spec: View<'_>, context: &Context) -> Result<Lookup> {
        let options = Options::parse(
            "$lookup",
            spec,
            &["as"],
            &["from", "localField", "foreignField", "let", "pipeline"],
        )?;
        let from = options
            .get("from")
            .map(|name| operand::collection("$lookup", name))
            .transpose()?;
        let stages = options.get("pipeline");
        let fields = match (
            options.optional_path("localField")?,
            options.optional_path("foreignField")?,
        ) {
            (Some(local), Some(foreign)) => Some((local, foreign)),
            (None, None) if stages.is_some() => None,
            _ => {
                return Err(invalid!(
                    "`$lookup` needs both `localField` and `foreignField`, or a `pipeline` and neither"
                ));
            }
        };
        require!(
            stages.is_some() || options.get("let").is_none(),
            "`let` of `$lookup` needs a `pipeline`"
        );

        let mut inner = context.clone();
        let mut variables = Vec::new();
        for (name, value) in
            operand::doc("let", options.get("let").unwrap_or(View::EMPTY_DOC))?.fields()
        {
            check_variable_name(&name)?;
            inner.declare(&name);
            variables.push((name.into(), Expression::parse(value, context)?));
        }

        let stages = stages.unwrap_or(View::EMPTY_LIST);
        Ok(Lookup {
            pipeline: Pipeline::nested(stages, from.is_some(), &inner)?,
            from: from.unwrap_or_default(),
            fields,
            variables,
            stages: stages.to_value(),
            output: options.path("as")?,
            context: context.clone(),
        })
    }

    /// `shared` keeps the matches of a pipeline that is the same for every document.
    pub fn apply<S: Source>(
        &self,
        runner: &Runner<'_, S>,
        doc: View<'_>,
        shared: &mut Option<Value>,
    ) -> Result<Value, S::Error> {
        let found = match shared.take() {
            Some(found) => found,
            None => self.matches(runner, doc)?,
        };
        let joined = with_field(doc, self.output.parts(), Some(found.view()));
        check_depth(joined.view())?;

        if self.fields.is_none() && self.variables.is_empty() && !is_random(self.stages.view()) {
            *shared = Some(found);
        }
        Ok(joined)
    }

    fn matches<S: Source>(&self, runner: &Runner<'_, S>, doc: View<'_>) -> Result<Value, S::Error> {
        let pipeline = self.pipeline_for(doc)?;
        let mut filter = pipeline.filter.clone();
        if let Some((local, foreign)) = &self.fields {
            let mut values = values_at(doc, local);
            if values.is_empty() {
                values.push(Value::null());
            }
            filter.narrow(Filter::one_of(foreign.clone(), values, &self.context));
        }

        // A path that is compared with a variable tells documents apart better than one that is compared with a constant.
        let key = match &self.fields {
            Some((_, foreign)) => Some(foreign),
            None => filter
                .equality_paths()
                .find(|path| self.pipeline.filter.equality(Some(path)).is_none()),
        };
        let mut found = Builder::list();
        for other in runner.joined(&pipeline, &self.from, &filter, key)? {
            budget::push(&mut found, other.view())?;
        }
        Ok(found.finish())
    }

    fn pipeline_for(&self, doc: View<'_>) -> Result<Cow<'_, Pipeline>> {
        if self.variables.is_empty() {
            return Ok(Cow::Borrowed(&self.pipeline));
        }
        let mut context = self.context.clone();
        for (name, expression) in &self.variables {
            context.bind(name, expression.evaluate(doc)?.into_owned());
        }
        Pipeline::nested(self.stages.view(), !self.from.is_empty(), &context).map(Cow::Owned)
    }
}

fn is_random(stages: View<'_>) -> bool {
    stages.entries().any(|(key, inner)| {
        matches!(key, b"$sample" | b"$sampleRate" | b"$rand") || is_random(inner)
    })
}

/// The values by which a document joins others. A list at the end gives its items.
pub(super) fn values_at(doc: View<'_>, path: &Path) -> Vec<Value> {
    let mut values = Vec::new();
    collect(doc, path.parts(), &mut values);
    values
}

fn collect(value: View<'_>, parts: &[String], values: &mut Vec<Value>) {
    let Some((part, rest)) = parts.split_first() else {
        values.extend(operand::one_or_many(value).into_iter().map(View::to_value));
        return;
    };
    if value.is_list() && index_of(part).is_none() {
        for child in value.items().filter_map(|item| item.get(part)) {
            collect(child, rest, values);
        }
    } else if let Some(child) = value.child(part) {
        collect(child, rest, values);
    }
}
