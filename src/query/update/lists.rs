//! The operators that add items to a list or take them out.

use std::collections::HashSet;

use super::edit::Change;
use super::parse_filter;
use crate::codec::json::show;
use crate::query::Filter;
use crate::query::error::{Result, invalid, require};
use crate::query::filter::is_field_operator;
use crate::query::operand::{self, leading_operator, wrong};
use crate::query::sort::ItemOrder;
use crate::value::{Builder, Key, Value, View, key_of};

/// The key under which an item is shown to a condition that has no field of its own.
const ITEM: &str = "item";

#[derive(Debug, Clone)]
pub(super) enum ListAction {
    Push(Push),
    /// Holds a list.
    AddToSet(Value),
    PopFirst,
    PopLast,
    PullEqual(HashSet<Key>),
    PullDicts(Filter),
    PullItems(Filter),
}

#[derive(Debug, Clone)]
pub(super) struct Push {
    items: Value,
    position: Option<i64>,
    sort: ItemOrder,
    slice: Option<i64>,
}

impl ListAction {
    pub fn parse(operator: &str, operand: View<'_>) -> Result<ListAction> {
        let leading = leading_operator(operand);
        Ok(match operator {
            "$push" => ListAction::Push(Push::parse(operand)?),
            "$addToSet" => ListAction::AddToSet(match leading {
                Some(("$each", items)) => {
                    require!(
                        operand.entries().count() == 1,
                        "`$addToSet` takes nothing beside `$each`"
                    );
                    operand::list("$each", items)?.to_value()
                }
                _ => Value::list([operand]),
            }),
            "$pop" => match operand::integer(operator, operand) {
                Ok(1) => ListAction::PopLast,
                Ok(-1) => ListAction::PopFirst,
                _ => return Err(wrong(operator, "1 or -1", operand)),
            },
            "$pullAll" => ListAction::PullEqual(
                operand::list(operator, operand)?
                    .items()
                    .map(key_of)
                    .collect(),
            ),
            _ if operand.as_regex().is_some()
                || leading.is_some_and(|(name, _)| name != "$not" && is_field_operator(name)) =>
            {
                ListAction::PullItems(parse_filter(Value::from_entries([(ITEM, operand)]).view())?)
            }
            _ if operand.is_doc() => ListAction::PullDicts(parse_filter(operand)?),
            _ => ListAction::PullEqual([key_of(operand)].into()),
        })
    }

    pub fn apply(&self, current: Option<View<'_>>) -> Result<Change> {
        if current.is_none() && !matches!(self, ListAction::Push(_) | ListAction::AddToSet(_)) {
            return Ok(Change::Keep);
        }
        let list = current.unwrap_or(View::EMPTY_LIST);
        require!(list.is_list(), "{} is not a list", show(list));
        Ok(Change::Set(match self {
            ListAction::Push(push) => push.apply(list),
            ListAction::AddToSet(items) => {
                let mut known: HashSet<Key> = list.items().map(key_of).collect();
                let new = items
                    .view()
                    .items()
                    .filter(|&item| known.insert(key_of(item)));
                Value::list(list.items().chain(new))
            }
            ListAction::PopFirst => Value::list(list.items().skip(1)),
            ListAction::PopLast => {
                Value::list(list.items().take(list.items().count().saturating_sub(1)))
            }
            ListAction::PullEqual(keys) => without(list, |item| Ok(keys.contains(&key_of(item))))?,
            ListAction::PullDicts(filter) => {
                without(list, |item| Ok(item.is_doc() && filter.matches(item)?))?
            }
            ListAction::PullItems(filter) => without(list, |item| {
                filter.matches(Value::from_entries([(ITEM, item)]).view())
            })?,
        }))
    }
}

fn without(list: View<'_>, is_pulled: impl Fn(View<'_>) -> Result<bool>) -> Result<Value> {
    let mut kept = Builder::like(list);
    for item in list.items() {
        if !is_pulled(item)? {
            kept.push(item);
        }
    }
    Ok(kept.finish())
}

impl Push {
    fn parse(operand: View<'_>) -> Result<Push> {
        let mut push = Push {
            items: Value::list([operand]),
            position: None,
            sort: ItemOrder::default(),
            slice: None,
        };
        // Without `$each`, a dict is the item itself.
        if operand.get("$each").is_none() {
            return Ok(push);
        }

        for (name, value) in operand.fields() {
            match &*name {
                "$each" => push.items = operand::list(&name, value)?.to_value(),
                "$position" => push.position = Some(operand::integer(&name, value)?),
                "$slice" => push.slice = Some(operand::integer(&name, value)?),
                "$sort" => push.sort = ItemOrder::parse(value)?,
                _ => return Err(invalid!("`{name}` is not a modifier of `$push`")),
            }
        }
        Ok(push)
    }

    fn apply(&self, list: View<'_>) -> Value {
        let mut items: Vec<View<'_>> = list.items().collect();
        let place = self
            .position
            .map_or(items.len(), |position| offset(position, items.len()));
        items.splice(place..place, self.items.view().items());
        items.sort_by(|left, right| self.sort.compare(*left, *right, None));

        let kept = match self.slice {
            None => &items[..],
            Some(slice) if slice < 0 => &items[offset(slice, items.len())..],
            Some(slice) => &items[..offset(slice, items.len())],
        };
        Value::list(kept.iter().copied())
    }
}

/// A place in a list of `length` items. A negative one counts from the end.
fn offset(position: i64, length: usize) -> usize {
    let distance = usize::try_from(position.unsigned_abs())
        .unwrap_or(usize::MAX)
        .min(length);
    if position < 0 {
        length - distance
    } else {
        distance
    }
}
