//! Reads one stage.

use super::bucket::{self, AutoBuckets};
use super::densify::Densify;
use super::graph::GraphLookup;
use super::group::Group;
use super::lookup::Lookup;
use super::transform::{Redact, Transform};
use super::unwind::Unwind;
use super::window::WindowFields;
use super::{Pipeline, fill};
use crate::query::error::{Result, invalid, require};
use crate::query::number::Numeric;
use crate::query::operand::{self, Options, field_name, leading_operator, wrong};
use crate::query::{Context, Filter, QueryError, Sort};
use crate::value::{Builder, Value, View};

const LACKING: &[&str] = &[
    "$changeStream",
    "$changeStreamSplitLargeEvent",
    "$collStats",
    "$currentOp",
    "$geoNear",
    "$indexStats",
    "$listLocalSessions",
    "$listSampledQueries",
    "$listSearchIndexes",
    "$listSessions",
    "$merge",
    "$out",
    "$planCacheStats",
    "$querySettings",
    "$queryStats",
    "$rankFusion",
    "$search",
    "$searchMeta",
    "$shardedDataDistribution",
    "$vectorSearch",
];

#[derive(Debug, Clone)]
pub(super) enum Stage {
    Match(Filter),
    Transform(Transform),
    Redact(Redact),
    Unwind(Unwind),
    Lookup(Box<Lookup>),
    GraphLookup(Box<GraphLookup>),
    UnionWith(String, Box<Pipeline>),
    Facet(Vec<(String, Pipeline)>),
    Group(Group),
    AutoBuckets(AutoBuckets),
    WindowFields(WindowFields),
    Densify(Densify),
    Sort(Sort),
    Sample(u64),
    Skip(u64),
    Limit(u64),
    Count(String),
}

/// The name of a stage and what it takes.
pub(super) fn name_and_spec(stage: View<'_>) -> Result<(&str, View<'_>)> {
    let only = leading_operator(stage).filter(|_| stage.entries().count() == 1);
    only.ok_or_else(|| invalid!("a stage must be a dict with one key, such as `$match`"))
}

impl Stage {
    /// Some stages are short for several, so this adds to a list.
    pub fn parse(stage: View<'_>, context: &Context, stages: &mut Vec<Stage>) -> Result<()> {
        let (name, spec) = name_and_spec(stage)?;
        let longhand = match name {
            "$sortByCount" => sort_by_count(spec)?,
            "$bucket" => bucket::as_group(spec, context)?,
            "$fill" => fill::as_window(spec)?,
            _ => {
                stages.push(Self::single(name, spec, context)?);
                return Ok(());
            }
        };
        for (name, spec) in longhand {
            stages.push(Self::single(name, spec.view(), context)?);
        }
        Ok(())
    }

    fn single(name: &str, spec: View<'_>, context: &Context) -> Result<Stage> {
        if let Some(transform) = Transform::parse(name, spec, context)? {
            return Ok(Stage::Transform(transform));
        }
        Ok(match name {
            "$match" => Stage::Match(Filter::parse_in(spec, context)?),
            "$redact" => Stage::Redact(Redact::parse(spec, context)?),
            "$unwind" => Stage::Unwind(Unwind::parse(spec)?),
            "$lookup" => Stage::Lookup(Box::new(Lookup::parse(spec, context)?)),
            "$graphLookup" => Stage::GraphLookup(Box::new(GraphLookup::parse(spec, context)?)),
            "$unionWith" => union_with(spec, context)?,
            "$facet" => facet(spec, context)?,
            "$group" => Stage::Group(Group::parse(spec, context)?),
            "$bucketAuto" => Stage::AutoBuckets(AutoBuckets::parse(spec, context)?),
            "$setWindowFields" => Stage::WindowFields(WindowFields::parse(spec, context)?),
            "$densify" => Stage::Densify(Densify::parse(spec, context)?),
            "$sort" if spec == View::EMPTY_DOC => {
                return Err(wrong(name, "at least one field", spec));
            }
            "$sort" => Stage::Sort(Sort::parse(spec, context.collator.clone())?),
            "$sample" => sample(spec)?,
            "$skip" => Stage::Skip(operand::count(name, spec)?),
            "$limit" => match operand::count(name, spec)? {
                0 => return Err(wrong(name, "1 or more", spec)),
                limit => Stage::Limit(limit),
            },
            "$count" => {
                let field = field_name(operand::text(name, spec)?)?;
                require!(field != "_id", "`$count` cannot write to `_id`");
                Stage::Count(field)
            }
            "$documents" => {
                return Err(invalid!(
                    "`$documents` can only start the `pipeline` of a `$lookup` or a `$unionWith`"
                ));
            }
            _ if LACKING.contains(&name) => return Err(QueryError::Unsupported(name.into())),
            _ => return Err(invalid!("`{name}` is not a pipeline stage")),
        })
    }
}

/// Stages by name and spec.
pub(super) type Longhand = Vec<(&'static str, Value)>;

/// Whether a value is a path or an operator, and so not a constant.
pub(super) fn is_computed(value: View<'_>) -> bool {
    value.as_str().is_some_and(|text| text.starts_with('$')) || leading_operator(value).is_some()
}

/// The output of the stages that count unless they are told otherwise.
pub(super) fn counting() -> Builder {
    Builder::doc().with("count", Builder::doc().with("$sum", 1))
}

fn sort_by_count(spec: View<'_>) -> Result<Longhand> {
    if !is_computed(spec) {
        return Err(wrong(
            "$sortByCount",
            "a path that starts with `$`, or an operator",
            spec,
        ));
    }
    Ok(vec![
        ("$group", counting().with_view("_id", spec).finish()),
        ("$sort", Builder::doc().with("count", -1).finish()),
    ])
}

fn sample(spec: View<'_>) -> Result<Stage> {
    let size = Options::parse("$sample", spec, &["size"], &[])?.value("size")?;
    match Numeric::of(size).map(Numeric::to_f64) {
        Some(count) if count > -1.0 => Ok(Stage::Sample(count as u64)),
        _ => Err(wrong("$sample", "a size of 0 or more", size)),
    }
}

fn union_with(spec: View<'_>, context: &Context) -> Result<Stage> {
    let (name, stages) = if spec.is_doc() {
        let options = Options::parse("$unionWith", spec, &[], &["coll", "pipeline"])?;
        (options.get("coll"), options.get("pipeline"))
    } else {
        (Some(spec), None)
    };
    let name = name
        .map(|name| operand::collection("$unionWith", name))
        .transpose()?;
    let pipeline = Pipeline::nested(stages.unwrap_or(View::EMPTY_LIST), name.is_some(), context)?;
    Ok(Stage::UnionWith(
        name.unwrap_or_default(),
        Box::new(pipeline),
    ))
}

fn facet(spec: View<'_>, context: &Context) -> Result<Stage> {
    let mut facets = Vec::new();
    for (name, stages) in operand::doc("$facet", spec)?.fields() {
        let stages: Vec<View<'_>> = operand::list(&name, stages)?.items().collect();
        require!(
            stages.iter().all(|stage| stage.get("$facet").is_none()),
            "a `$facet` cannot hold another"
        );
        facets.push((
            field_name(&name)?,
            Pipeline::on_collection(&stages, context)?,
        ));
    }
    require!(!facets.is_empty(), "`$facet` needs at least one field");
    Ok(Stage::Facet(facets))
}
