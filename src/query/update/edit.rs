//! Takes each operation down its path, and rebuilds the containers in which something changed.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::collections::BTreeMap;

use super::action::Action;
use super::target::{self, ItemFilters, Part};
use crate::codec::json::show;
use crate::limits::{MAX_LIST_PADDING, MAX_STORED_BYTES};
use crate::query::error::{Result, invalid, require};
use crate::query::operand::is_digits;
use crate::value::{Builder, Path, Value, View, index_of};

pub(super) enum Change {
    Keep,
    Set(Value),
    Remove,
}

pub(super) struct Editor<'a> {
    /// The document before the update.
    pub root: View<'a>,
    pub now_millis: i64,
    /// What `$` stands for.
    pub position: Option<usize>,
    pub is_insert: bool,
    pub filters: &'a ItemFilters,
}

type Operation = (Vec<Part>, Action);

/// The order in which MongoDB adds new fields.
fn key_order(left: &str, right: &str) -> Ordering {
    index_of(left)
        .zip(index_of(right))
        .map_or_else(|| left.cmp(right), |(left, right)| left.cmp(&right))
}

fn check_size(size: usize) -> Result<()> {
    require!(
        size < MAX_STORED_BYTES,
        "the update makes the document larger than {MAX_STORED_BYTES} bytes"
    );
    Ok(())
}

fn target_of(operations: &[&Operation], parts: usize) -> Path {
    operations
        .first()
        .map(|(path, _)| target::show(&path[..parts.min(path.len())]))
        .unwrap_or_default()
}

impl Editor<'_> {
    pub fn run(&self, operations: &[Operation]) -> Result<Change> {
        self.edit(Some(self.root), &operations.iter().collect::<Vec<_>>(), 0)
    }

    /// The first `level` parts of every operation's path lead to `current`.
    fn edit(
        &self,
        current: Option<View<'_>>,
        operations: &[&Operation],
        level: usize,
    ) -> Result<Change> {
        if let Some((_, action)) = operations.iter().find(|(parts, _)| parts.len() == level) {
            require!(
                operations.len() == 1,
                "two updates conflict at `{}`",
                target_of(operations, level)
            );
            return action.apply(current, self).map_err(|error| {
                invalid!("cannot update `{}`: {error}", target_of(operations, level))
            });
        }

        if operations
            .iter()
            .any(|(parts, _)| matches!(parts[level], Part::Items(_)))
        {
            let list = current.filter(|value| value.is_list()).ok_or_else(|| {
                invalid!(
                    "`{}` must be a list for its items to be updated",
                    target_of(operations, level)
                )
            })?;
            return self.edit_selected(list, operations, level);
        }

        let mut groups: BTreeMap<Cow<'_, str>, Vec<&Operation>> = BTreeMap::new();
        for &operation in operations {
            let key = match (&operation.0[level], self.position) {
                (Part::Key(key), _) => Cow::from(key),
                (_, Some(position)) => position.to_string().into(),
                _ => {
                    return Err(invalid!(
                        "the filter matched no item for the `$` in `{}.$`",
                        target_of(operations, level)
                    ));
                }
            };
            groups.entry(key).or_default().push(operation);
        }

        // `key_order` is not transitive ("2", "10", "1a"), which a library sort may panic over.
        let mut children: Vec<(&str, &[&Operation])> = Vec::with_capacity(groups.len());
        for (key, group) in &groups {
            let place = children.partition_point(|(other, _)| key_order(other, key).is_lt());
            children.insert(place, (key, group));
        }

        match current.unwrap_or(View::EMPTY_DOC) {
            doc if doc.is_doc() => self.edit_fields(doc, &children, level),
            list if list.is_list() => self.edit_positions(list, &children, level),
            scalar => {
                self.check_dead_end(scalar, operations, level)?;
                Ok(Change::Keep)
            }
        }
    }

    /// The paths go on where `obstacle` has no way in, which only an operation with nothing to do may.
    fn check_dead_end(
        &self,
        obstacle: View<'_>,
        operations: &[&Operation],
        level: usize,
    ) -> Result<()> {
        for &operation in operations {
            let is_idle = matches!(self.edit(None, &[operation], level + 1)?, Change::Keep);
            require!(
                is_idle && !operation.1.needs_a_way_in(),
                "cannot update `{}`: `{}` is {}",
                target::show(&operation.0),
                target_of(operations, level),
                show(obstacle)
            );
        }
        Ok(())
    }

    fn edit_fields(
        &self,
        doc: View<'_>,
        children: &[(&str, &[&Operation])],
        level: usize,
    ) -> Result<Change> {
        let mut replaced = BTreeMap::new();
        let mut added = Vec::new();
        let mut size = 0;
        for &(key, operations) in children {
            let current = doc.get(key);
            let change = self.edit(current, operations, level + 1)?;
            if let Change::Set(value) = &change {
                size += value.bytes.len();
                check_size(size)?;
            }
            match (change, current) {
                (Change::Set(_), _) if level == 0 && key.starts_with('$') => {
                    return Err(invalid!(
                        "an update cannot write `{key}`: a top-level key cannot start with `$`"
                    ));
                }
                (Change::Set(value), None) => added.push((key, value)),
                (Change::Keep, _) | (Change::Remove, None) => {}
                (change, Some(_)) => {
                    replaced.insert(key.as_bytes(), change);
                }
            }
        }
        if replaced.is_empty() && added.is_empty() {
            return Ok(Change::Keep);
        }

        // Fields that were there keep their places, and new ones follow.
        let mut result = Builder::like(doc);
        for (key, value) in doc.entries() {
            match replaced.remove(key).unwrap_or(Change::Keep) {
                Change::Keep => result.put(key, value),
                Change::Set(value) => result.put(key, value.view()),
                Change::Remove => {}
            }
        }
        for (key, value) in added {
            result.put(key, value.view());
        }
        check_size(result.size())?;
        Ok(Change::Set(result.finish()))
    }

    fn edit_positions(
        &self,
        list: View<'_>,
        children: &[(&str, &[&Operation])],
        level: usize,
    ) -> Result<Change> {
        let mut positions: BTreeMap<usize, Vec<&Operation>> = BTreeMap::new();
        for &(key, operations) in children {
            match key.parse().ok().filter(|_| is_digits(key)) {
                Some(position) => positions.entry(position).or_default().extend(operations),
                None => self.check_dead_end(list, operations, level)?,
            }
        }

        let mut result = Builder::like(list);
        for (position, item) in list.items().enumerate() {
            self.edit_item(
                &mut result,
                item,
                &positions.remove(&position).unwrap_or_default(),
                level,
            )?;
        }

        // What is left lies past the end of the list.
        for (position, operations) in positions {
            let Change::Set(value) = self.edit(None, &operations, level + 1)? else {
                continue;
            };
            let padding = position - result.count();
            require!(
                padding <= MAX_LIST_PADDING,
                "reaching `{}` would add more than {MAX_LIST_PADDING} nulls to the list",
                target_of(&operations, level + 1)
            );
            for _ in 0..padding {
                result.push(View::NULL);
            }
            result.push(value.view());
            check_size(result.size())?;
        }
        Ok(Change::Set(result.finish()))
    }

    fn edit_selected(
        &self,
        list: View<'_>,
        operations: &[&Operation],
        level: usize,
    ) -> Result<Change> {
        let mut result = Builder::like(list);
        let mut selected = Vec::new();
        for item in list.items() {
            selected.clear();
            for &operation in operations {
                let Part::Items(name) = &operation.0[level] else {
                    return Err(invalid!(
                        "two updates conflict at `{}`",
                        target_of(operations, level)
                    ));
                };
                if self.filters.selects(name, item)? {
                    selected.push(operation);
                }
            }
            self.edit_item(&mut result, item, &selected, level)?;
        }
        Ok(Change::Set(result.finish()))
    }

    fn edit_item(
        &self,
        list: &mut Builder,
        item: View<'_>,
        operations: &[&Operation],
        level: usize,
    ) -> Result<()> {
        let change = if operations.is_empty() {
            Change::Keep
        } else {
            self.edit(Some(item), operations, level + 1)?
        };
        match change {
            Change::Keep => list.push(item),
            Change::Set(value) => list.push(value.view()),
            // The later items keep their positions.
            Change::Remove => list.push(View::NULL),
        }
        check_size(list.size())
    }
}
