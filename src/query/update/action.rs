//! What each operator does to the value at the end of its path.

use std::cmp::Ordering;

use super::edit::{Change, Editor};
use super::lists::ListAction;
use crate::codec::json::show;
use crate::query::error::{Result, invalid, require};
use crate::query::number::{Numeric, Pair};
use crate::query::operand::{is_digits, wrong};
use crate::value::{Number, Path, Tag, Value, View, compare};

pub(super) const OPERATORS: &[&str] = &[
    "$set",
    "$setOnInsert",
    "$unset",
    "$inc",
    "$mul",
    "$bit",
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

#[derive(Debug, Clone, Copy)]
pub(super) enum Operation {
    Add,
    Multiply,
    And,
    Or,
    Xor,
}

impl Operation {
    /// Unlike in an expression, 64-bit integers that overflow are an error.
    fn apply(self, operand: Numeric, current: Numeric) -> Result<Numeric> {
        let result = match (self, operand.pair(current)) {
            (Operation::Add, _) => operand.plus(current),
            (Operation::Multiply, _) => operand.times(current),
            (_, Pair::Ints(left, right)) => Numeric::narrowest(self.on_bits(left, right)),
            (_, Pair::Longs(left, right)) => Numeric::Long(self.on_bits(left, right)),
            _ => return Err(invalid!("`$bit` works only on integers")),
        };
        let has_overflowed = matches!(
            (operand.pair(current), result),
            (Pair::Longs(..), Numeric::Double(_))
        );
        require!(
            !has_overflowed,
            "the result does not fit in a 64-bit integer"
        );
        Ok(result)
    }

    fn on_bits(self, left: i64, right: i64) -> i64 {
        match self {
            Operation::And => left & right,
            Operation::Or => left | right,
            _ => left ^ right,
        }
    }
}

#[derive(Debug, Clone)]
pub(super) enum Action {
    Set(Value),
    SetOnInsert(Value),
    Unset,
    Arithmetic(Operation, Numeric),
    /// `$bit`: its steps, in order.
    Bits(Vec<(Operation, Numeric)>),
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
            "$inc" => Action::Arithmetic(Operation::Add, number(operator, operand)?),
            "$mul" => Action::Arithmetic(Operation::Multiply, number(operator, operand)?),
            "$bit" => Action::Bits(bit_steps(operand)?),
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
            Action::Arithmetic(Operation::Add, operand) if current.is_none() => {
                Change::Set((*operand).into())
            }
            Action::Arithmetic(operation, operand) => {
                calculate(&[(*operation, *operand)], current)?
            }
            Action::Bits(steps) => calculate(steps, current)?,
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

fn number(operator: &str, operand: View<'_>) -> Result<Numeric> {
    Numeric::of(operand).ok_or_else(|| wrong(operator, "a number", operand))
}

fn bit_steps(operand: View<'_>) -> Result<Vec<(Operation, Numeric)>> {
    let mut steps = Vec::new();
    for (name, mask) in crate::query::operand::doc("$bit", operand)?.fields() {
        let operation = match &*name {
            "and" => Operation::And,
            "or" => Operation::Or,
            "xor" => Operation::Xor,
            _ => return Err(invalid!("`$bit` has `and`, `or` and `xor`, not `{name}`")),
        };
        if mask.as_int().is_none() {
            return Err(wrong("$bit", "an integer", mask));
        }
        steps.push((operation, number("$bit", mask)?));
    }
    require!(!steps.is_empty(), "`$bit` needs `and`, `or` or `xor`");
    Ok(steps)
}

/// A missing value counts as 0.
fn calculate(steps: &[(Operation, Numeric)], current: Option<View<'_>>) -> Result<Change> {
    let mut number = match current {
        Some(current) => {
            Numeric::of(current).ok_or_else(|| invalid!("{} is not a number", show(current)))?
        }
        None => Numeric::Int(0),
    };
    for (operation, operand) in steps {
        number = operation.apply(*operand, number)?;
    }
    let result = Value::from(number);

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
