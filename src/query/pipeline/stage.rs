//! Reads one stage.

use super::expression::field_name;
use super::group::Group;
use super::lookup::Lookup;
use super::reshape::Reshape;
use super::unwind::Unwind;
use crate::query::error::{Result, invalid, require};
use crate::query::field_tree::flatten;
use crate::query::operand::{self, leading_operator, wrong};
use crate::query::projection::flag;
use crate::query::{Filter, Projection, QueryError, Sort};
use crate::value::{Value, View};

const LACKING: &[&str] = &[
    "$bucket",
    "$bucketAuto",
    "$changeStream",
    "$collStats",
    "$currentOp",
    "$densify",
    "$documents",
    "$facet",
    "$fill",
    "$geoNear",
    "$graphLookup",
    "$indexStats",
    "$listLocalSessions",
    "$listSessions",
    "$merge",
    "$out",
    "$planCacheStats",
    "$redact",
    "$replaceRoot",
    "$replaceWith",
    "$sample",
    "$search",
    "$searchMeta",
    "$setWindowFields",
    "$sortByCount",
    "$unionWith",
    "$vectorSearch",
];

#[derive(Debug, Clone)]
pub(super) enum Stage {
    Match(Filter),
    Project(Projection),
    Reshape(Reshape),
    Unwind(Unwind),
    Lookup(Lookup),
    Group(Group),
    Sort(Sort),
    Skip(u64),
    Limit(u64),
    Count(String),
}

impl Stage {
    pub fn parse(stage: View<'_>) -> Result<Stage> {
        let (name, spec) = (leading_operator(stage).filter(|_| stage.entries().count() == 1))
            .ok_or_else(|| invalid!("a stage must be a dict with one key, such as `$match`"))?;
        Ok(match name {
            "$match" => Stage::Match(Filter::parse(spec, None)?),
            "$project" | "$sort" | "$unset" if spec.is_container() && spec.is_empty() => {
                return Err(wrong(name, "at least one field", spec));
            }
            "$project" => {
                let entries = flatten(operand::doc(name, spec)?)?;
                if entries.iter().all(|(_, value)| flag(*value).is_some()) {
                    Stage::Project(Projection::from_entries(&entries)?)
                } else {
                    Stage::Reshape(Reshape::project(&entries)?)
                }
            }
            "$addFields" | "$set" => {
                Stage::Reshape(Reshape::add_fields(operand::doc(name, spec)?)?)
            }
            "$unset" => {
                let paths = if spec.is_list() {
                    spec.items().collect()
                } else {
                    vec![spec]
                };
                let excluded = Value::from(false);
                let entries = (paths.into_iter()).map(|path| {
                    Ok((
                        operand::field_path(operand::text(name, path)?)?,
                        excluded.view(),
                    ))
                });
                Stage::Project(Projection::from_entries(
                    &entries.collect::<Result<Vec<_>>>()?,
                )?)
            }
            "$unwind" => Stage::Unwind(Unwind::parse(spec)?),
            "$lookup" => Stage::Lookup(Lookup::parse(spec)?),
            "$group" => Stage::Group(Group::parse(spec)?),
            "$sort" => Stage::Sort(Sort::parse(spec, None)?),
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
            _ if LACKING.contains(&name) => return Err(QueryError::Unsupported(name.into())),
            _ => return Err(invalid!("`{name}` is not a pipeline stage")),
        })
    }
}
