//! The stages that make one document of each.

use crate::query::budget::check_depth;
use crate::query::datum::Datum;
use crate::query::error::{Result, invalid, require};
use crate::query::expression::Expression;
use crate::query::operand::{self, Options, wrong};
use crate::query::reshape::Reshape;
use crate::query::{Context, Projection};
use crate::value::{Builder, Value, View};

/// These are also the stages that an update may have.
#[derive(Debug, Clone)]
pub(in crate::query) enum Transform {
    Project(Projection),
    AddFields(Reshape),
    Replace(Expression),
}

impl Transform {
    /// `None` for a stage of another kind.
    pub fn parse(name: &str, spec: View<'_>, context: &Context) -> Result<Option<Transform>> {
        Ok(Some(match name {
            "$project" | "$unset" if spec.is_container() && spec.is_empty() => {
                return Err(wrong(name, "at least one field", spec));
            }
            "$project" => {
                Transform::Project(Projection::of_stage(operand::doc(name, spec)?, context)?)
            }
            "$unset" => {
                let mut paths = Builder::doc();
                for path in operand::one_or_many(spec) {
                    let path = operand::text(name, path)?;
                    operand::field_path(path)?;
                    paths = paths.with(path, false);
                }
                Transform::Project(Projection::of_stage(paths.finish().view(), context)?)
            }
            "$addFields" | "$set" => {
                Transform::AddFields(Reshape::add_fields(operand::doc(name, spec)?, context)?)
            }
            "$replaceRoot" => Transform::Replace(
                Options::parse(name, spec, &["newRoot"], &[])?.expression("newRoot", context)?,
            ),
            "$replaceWith" => Transform::Replace(Expression::parse(spec, context)?),
            _ => return Ok(None),
        }))
    }

    /// A stage of an update by pipeline.
    pub fn in_update(stage: View<'_>, context: &Context) -> Result<Transform> {
        let (name, spec) = super::stage::name_and_spec(stage)?;
        Self::parse(name, spec, context)?
            .ok_or_else(|| invalid!("`{name}` cannot be a stage of an update"))
    }

    pub fn apply(&self, doc: View<'_>) -> Result<Value> {
        let result = match self {
            Transform::Project(projection) => projection.apply(doc)?,
            Transform::AddFields(reshape) => reshape.apply(doc)?,
            Transform::Replace(expression) => {
                let root = expression.evaluate(doc)?;
                require!(
                    root.present().is_some(),
                    "the new root must be a dict, but it is missing"
                );
                operand::doc("newRoot", root.view())?;
                root.into_value()
            }
        };
        check_depth(result.view())?;
        Ok(result)
    }
}

/// `$redact`: asks of the document, and of each dict inside it, whether it stays.
#[derive(Debug, Clone)]
pub(super) struct Redact(Expression);

impl Redact {
    pub fn parse(spec: View<'_>, context: &Context) -> Result<Redact> {
        let mut context = context.clone();
        context.declare("CURRENT");
        for verdict in ["keep", "prune", "descend"] {
            context.bind(&verdict.to_ascii_uppercase(), Datum::text(verdict));
        }
        Expression::parse(spec, &context).map(Redact)
    }

    /// `None` if the value is pruned.
    pub fn apply(&self, value: View<'_>, root: View<'_>) -> Result<Option<Value>> {
        if !value.is_container() {
            return Ok(Some(value.to_value()));
        }
        if value.is_doc() {
            let verdict = self.0.evaluate_with(root, "CURRENT", value)?;
            match verdict.view().as_str() {
                Some("keep") => return Ok(Some(value.to_value())),
                Some("prune") => return Ok(None),
                Some("descend") => {}
                _ => {
                    return Err(wrong(
                        "$redact",
                        "`$$KEEP`, `$$PRUNE` or `$$DESCEND`",
                        verdict.view(),
                    ));
                }
            }
        }

        let mut kept = Builder::like(value);
        for (key, child) in value.entries() {
            if let Some(child) = self.apply(child, root)? {
                kept.put(key, child.view());
            }
        }
        Ok(Some(kept.finish()))
    }
}
