//! `$fill`, which is short for window functions and `$ifNull`.

use super::stage::Longhand;
use crate::query::error::{Result, invalid, require};
use crate::query::operand::{self, Options};
use crate::value::{Builder, Value, View};

pub(super) fn as_window(spec: View<'_>) -> Result<Longhand> {
    let options = Options::parse(
        "$fill",
        spec,
        &["output"],
        &["sortBy", "partitionBy", "partitionByFields"],
    )?;
    let mut by_method = Builder::doc();
    let mut by_value = Builder::doc();
    for (path, how) in operand::doc("output", options.value("output")?)?.fields() {
        let how = Options::parse("$fill", how, &[], &["method", "value"])?;
        let field = Value::from(&*format!("${path}"));
        match (how.optional_text("method")?, how.get("value")) {
            (Some("locf"), None) => {
                by_method = by_method.with(&path, Builder::doc().with("$locf", field))
            }
            (Some("linear"), None) => {
                by_method = by_method.with(&path, Builder::doc().with("$linearFill", field))
            }
            (None, Some(value)) => {
                by_value = by_value.with(
                    &path,
                    Builder::doc().with("$ifNull", Value::list([field.view(), value])),
                )
            }
            _ => {
                return Err(invalid!(
                    "`$fill` needs for `{path}` either a `value`, or \"locf\" or \"linear\" as its `method`"
                ));
            }
        }
    }

    let partition = partition(&options)?;
    let mut stages = Longhand::new();
    if by_method.count() > 0 {
        let window = Builder::doc()
            .with_some("partitionBy", partition.as_ref().map(Value::view))
            .with_some("sortBy", options.get("sortBy"));
        stages.push((
            "$setWindowFields",
            window.with("output", by_method).finish(),
        ));
    }
    if by_value.count() > 0 {
        stages.push(("$addFields", by_value.finish()));
    }
    Ok(stages)
}

fn partition(options: &Options<'_>) -> Result<Option<Value>> {
    let expression = options.get("partitionBy");
    let Some(fields) = options.get("partitionByFields") else {
        return Ok(expression.map(View::to_value));
    };
    require!(
        expression.is_none(),
        "`$fill` cannot have both `partitionBy` and `partitionByFields`"
    );

    let mut key = Value::from(Builder::doc());
    for field in operand::list("partitionByFields", fields)?.items() {
        let field = operand::text("partitionByFields", field)?;
        let reference = Value::from(&*format!("${field}"));
        key = crate::query::field_edit::with_field(
            key.view(),
            operand::field_path(field)?.parts(),
            Some(reference.view()),
        );
    }
    Ok(Some(key))
}
