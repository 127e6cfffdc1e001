//! What each operator does to the value at the end of its path.

use std::cmp::Ordering;

use super::edit::{Change, Editor};
use super::lists::ListAction;
use crate::codec::json::show;
use crate::query::arithmetic::Operation;
use crate::query::error::{Result, invalid, require};
use crate::query::operand::{is_digits, wrong};
use crate::value::{Number, Path, Tag, Value, View, compare};

pub(super) const OPERATORS: &[&str] = &[
    "$set",
    "$setOnInsert",
    "$unset",
    "$inc",
    "$mul",
    "$min",
    "$max",
    "$rename",
    "$currentDate",
    "$push",
    "$addToSet",
    "$pop",
    "$pull",
    "$pullAll",
];

#[derive(Debug, Clone)]
pub(super) enum Action {
    Set(Value),
    SetOnInsert(Value),
    Unset,
    Arithmetic(Operation, Value),
    /// `$min` and `$max`: sets the value if it compares so with the current one.
    SetIf(Ordering, Value),
    /// Sits at `to`. An `Unset` at `from` goes with it.
    Rename {
        from: Path,
        to: Path,
    },
    CurrentDate,
    CurrentTimestamp,
    List(ListAction),
}

impl Action {
    pub fn parse(operator: &str, operand: View<'_>) -> Result<Action> {
        Ok(match operator {
            "$set" => Action::Set(operand.to_value()),
            "$setOnInsert" => Action::SetOnInsert(operand.to_value()),
            "$unset" => Action::Unset,
            "$inc" | "$mul" if operand.as_number().is_none() => {
                return Err(wrong(operator, "a number", operand));
            }
            "$inc" => Action::Arithmetic(Operation::Add, operand.to_value()),
            "$mul" => Action::Arithmetic(Operation::Multiply, operand.to_value()),
            "$min" => Action::SetIf(Ordering::Less, operand.to_value()),
            "$max" => Action::SetIf(Ordering::Greater, operand.to_value()),
            "$currentDate" if operand.tag == Tag::Boolean => Action::CurrentDate,
            "$currentDate" => match (
                operand.get("$type").and_then(View::as_str),
                operand.entries().count(),
            ) {
                (Some("date"), 1) => Action::CurrentDate,
                (Some("timestamp"), 1) => Action::CurrentTimestamp,
                _ => {
                    return Err(wrong(
                        operator,
                        r#"true, or a `$type` of "date" or "timestamp""#,
                        operand,
                    ));
                }
            },
            _ => Action::List(ListAction::parse(operator, operand)?),
        })
    }

    /// Whether a path that runs into a scalar is an error even though nothing would be created.
    pub fn needs_a_way_in(&self) -> bool {
        matches!(self, Action::List(_))
    }

    pub fn apply(&self, current: Option<View<'_>>, editor: &Editor<'_>) -> Result<Change> {
        Ok(match self {
            Action::SetOnInsert(_) if !editor.is_insert => Change::Keep,
            Action::Set(value) | Action::SetOnInsert(value) => Change::Set(value.clone()),
            Action::Unset if current.is_some() => Change::Remove,
            Action::Unset => Change::Keep,
            Action::Arithmetic(operation, operand) => calculate(*operation, current, operand)?,
            Action::SetIf(order, value) => match current {
                Some(current) if compare(value.view(), current) != *order => Change::Keep,
                _ => Change::Set(value.clone()),
            },
            Action::Rename { from, to } => rename(editor.root, from, to)?,
            Action::CurrentDate => Change::Set(Value::date(editor.now_millis)),
            Action::CurrentTimestamp => {
                let seconds = (editor.now_millis / 1000).clamp(0, u32::MAX.into()) as u64;
                Change::Set(Value {
                    tag: Tag::Timestamp,
                    bytes: (seconds << 32 | 1).to_le_bytes().into(),
                })
            }
            Action::List(action) => action.apply(current)?,
        })
    }
}

fn calculate(operation: Operation, current: Option<View<'_>>, operand: &Value) -> Result<Change> {
    let zero = Value::from(0);
    let start = match (current, operation) {
        (Some(current), _) => current,
        (None, Operation::Add) => return Ok(Change::Set(operand.clone())),
        (None, Operation::Multiply) => zero.view(),
    };
    require!(
        start.as_number().is_some(),
        "{} is not a number",
        show(start)
    );
    let result = operation
        .apply(operand.view(), start)
        .ok_or_else(|| invalid!("the result does not fit in a 64-bit integer"))?;

    // An equal result is not written, so a decimal keeps its zeros and a zero its sign.
    let is_same = current.is_some_and(|current| {
        current.tag == result.tag
            && compare(current, result.view()).is_eq()
            && !current.as_number().is_some_and(Number::is_nan)
    });
    Ok(if is_same {
        Change::Keep
    } else {
        Change::Set(result)
    })
}

fn rename(root: View<'_>, from: &Path, to: &Path) -> Result<Change> {
    let mut value = root;
    for part in from.parts() {
        require!(
            value.is_doc() || (value.is_list() && is_digits(part)),
            "`{from}` cannot be reached through {}",
            show(value)
        );
        let Some(child) = value.child(part) else {
            return Ok(Change::Keep);
        };
        value = child;
    }

    for path in [from, to] {
        require!(
            !is_inside_list(root, path),
            "`$rename` cannot reach `{path}`, which is inside a list"
        );
    }
    Ok(Change::Set(value.to_value()))
}

fn is_inside_list(root: View<'_>, path: &Path) -> bool {
    let mut parent = root;
    for part in path.parts() {
        if parent.is_list() {
            return true;
        }
        let Some(child) = parent.get(part) else {
            return false;
        };
        parent = child;
    }
    false
}
